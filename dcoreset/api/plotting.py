"""The picture that suits a result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from dcoreset.api.coreset import Coreset
from dcoreset.api.groups import Groups
from dcoreset.api.model import Model
from dcoreset.errors import InputError
from dcoreset.options import as_list
from dcoreset.results.curve import curve_figure
from dcoreset.results.quantile_plot import quantile_figure


def plot(result: Coreset | Model | Sequence[Model]) -> Any:
    """A Matplotlib figure. Needs the `plot` extra.

    Models of several quantiles give each coefficient against the quantile, with its 95% band.
    A cross-validated model gives its curve, and a coreset its weights and rows.

    Examples
    --------
    >>> levels = "quantile:0.1,0.3,0.5,0.7,0.9"
    >>> dcoreset.plot(dcoreset.fit(frame, target="y", loss=levels, covariance="robust"))
    """
    if isinstance(result, Groups):
        raise InputError("a plot is of one group; in Python, take that from the mapping")
    if isinstance(result, Coreset):
        return result.plot()
    models = as_list(result)
    if not all(isinstance(each, Model) for each in models):
        raise InputError("plot takes a coreset or models; `load` opens a file of them")
    is_curve = len(models) == 1 and models[0].cross_validation is not None
    return curve_figure(models[0]) if is_curve else quantile_figure(models)
