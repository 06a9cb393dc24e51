"""Shrink huge tall tables to small weighted coresets for regression.

`__all__`, `dcoreset.sklearn` and `dcoreset.sparkml` are the public interface. The rest is internal.
"""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from dcoreset.errors import GuaranteeWarning, InputError, ResultWarning

if TYPE_CHECKING:
    from dcoreset.api.coreset import Coreset, CoresetGroups
    from dcoreset.api.evaluate import evaluate
    from dcoreset.api.fitting import core_elements, fit, least_norm, load, reduce
    from dcoreset.api.graph import compare_cuts, sparsify_graph
    from dcoreset.api.model import Model, ModelGroups
    from dcoreset.api.predict import predict
    from dcoreset.api.solving import info, merge, plot, solve
    from dcoreset.cli.job import run
    from dcoreset.maths.objectives.deviances import Logistic, Poisson, Tweedie
    from dcoreset.maths.objectives.losses import (
        Absolute,
        Clipped,
        Gamma,
        Huber,
        Loss,
        Lp,
        Quantile,
        Squared,
        Tukey,
    )
    from dcoreset.maths.objectives.penalties import L1, L2, ElasticNet, L1Squared, LpPenalty
    from dcoreset.updating import update

__version__ = "0.3.0"

__all__ = [
    "L1",
    "L2",
    "Absolute",
    "Clipped",
    "Coreset",
    "CoresetGroups",
    "ElasticNet",
    "Gamma",
    "GuaranteeWarning",
    "Huber",
    "InputError",
    "L1Squared",
    "Logistic",
    "Loss",
    "Lp",
    "LpPenalty",
    "Model",
    "ModelGroups",
    "Poisson",
    "Quantile",
    "ResultWarning",
    "Squared",
    "Tukey",
    "Tweedie",
    "compare_cuts",
    "core_elements",
    "evaluate",
    "fit",
    "info",
    "least_norm",
    "load",
    "merge",
    "plot",
    "predict",
    "reduce",
    "run",
    "solve",
    "sparsify_graph",
    "update",
]

logging.getLogger(__name__).addHandler(logging.NullHandler())

# Each name loads its module on first use, so that a command or a worker imports only what it needs.
_MODULES = {
    name: module
    for module, names in {
        "api.coreset": "Coreset CoresetGroups _unpickle_coreset",
        "api.evaluate": "evaluate",
        "api.fitting": "core_elements fit least_norm load reduce",
        "api.graph": "compare_cuts sparsify_graph",
        "api.model": "Model ModelGroups _unpickle_model",
        "api.predict": "predict",
        "api.solving": "info merge plot solve",
        "cli.job": "run",
        "maths.objectives.deviances": "Logistic Poisson Tweedie",
        "maths.objectives.losses": "Absolute Clipped Gamma Huber Loss Lp Quantile Squared Tukey",
        "maths.objectives.penalties": "L1 L2 ElasticNet L1Squared LpPenalty",
        "updating": "update",
    }.items()
    for name in names.split()
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'dcoreset' has no attribute {name!r}")
    return getattr(importlib.import_module(f"dcoreset.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
