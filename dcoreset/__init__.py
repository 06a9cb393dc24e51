"""Shrink huge tall tables to small weighted coresets for regression.

`__all__` and `dcoreset.sklearn` are the public interface. Every other module is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from dcoreset.api import core_elements, evaluate, fit, info, least_norm, load, merge, reduce, solve
from dcoreset.coreset import Coreset
from dcoreset.errors import GuaranteeWarning, InputError
from dcoreset.maths.losses import (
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
from dcoreset.maths.penalties import L1, L2, ElasticNet, L1Squared, LpPenalty
from dcoreset.model import Model

if TYPE_CHECKING:
    from dcoreset.graphs.api import compare_cuts, sparsify_graph

__version__ = "0.1.0"

__all__ = [
    "L1",
    "L2",
    "Absolute",
    "Clipped",
    "Coreset",
    "ElasticNet",
    "Gamma",
    "GuaranteeWarning",
    "Huber",
    "InputError",
    "L1Squared",
    "Loss",
    "Lp",
    "LpPenalty",
    "Model",
    "Quantile",
    "Squared",
    "Tukey",
    "compare_cuts",
    "core_elements",
    "evaluate",
    "fit",
    "info",
    "least_norm",
    "load",
    "merge",
    "reduce",
    "solve",
    "sparsify_graph",
]


def __getattr__(name: str) -> Any:
    """The graph functions import much of SciPy, so they load on first use."""
    if name in ("compare_cuts", "sparsify_graph"):
        return getattr(importlib.import_module("dcoreset.graphs.api"), name)
    raise AttributeError(f"module 'dcoreset' has no attribute {name!r}")
