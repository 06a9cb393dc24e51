"""Shrink huge tall tables to small weighted coresets for regression.

`__all__`, `dcoreset.sklearn` and `dcoreset.sparkml` are the public interface. The rest is internal.
"""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from dcoreset.api.coreset import Coreset, CoresetGroups, _unpickle_coreset
from dcoreset.api.evaluate import evaluate
from dcoreset.api.fitting import core_elements, fit, least_norm, load, reduce
from dcoreset.api.model import Model, ModelGroups, _unpickle_model
from dcoreset.api.predict import predict
from dcoreset.api.solving import info, merge, plot, solve
from dcoreset.errors import GuaranteeWarning, InputError, ResultWarning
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

if TYPE_CHECKING:
    from dcoreset.api.graph import compare_cuts, sparsify_graph
    from dcoreset.cli.job import run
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

# A pickle names the function that opens it. Named from here, that is free to move.
_unpickle_coreset.__module__ = _unpickle_model.__module__ = __name__

logging.getLogger(__name__).addHandler(logging.NullHandler())

# These load on first use. The graph functions import much of SciPy.
_LAZY = {
    "compare_cuts": "api.graph",
    "sparsify_graph": "api.graph",
    "update": "updating",
    "run": "cli.job",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(importlib.import_module(f"dcoreset.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'dcoreset' has no attribute {name!r}")
