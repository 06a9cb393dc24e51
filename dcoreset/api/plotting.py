"""The picture that suits a result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from dcoreset.api.coreset import Coreset
from dcoreset.api.model import Model
from dcoreset.options import as_list


def plot(result: Coreset | Model | Sequence[Model]) -> Any:
    """A Matplotlib figure. Needs the `plot` extra.

    Models of several quantiles give each coefficient against the quantile, with its 95% band.

    Examples
    --------
    >>> levels = "quantile:0.1,0.3,0.5,0.7,0.9"
    >>> dcoreset.plot(dcoreset.fit(frame, target="y", loss=levels, covariance="robust"))
    """
    from dcoreset.results.quantile_plot import quantile_figure

    return result.plot() if isinstance(result, Coreset) else quantile_figure(as_list(result))
