"""How many rows a coreset needs. The constants are fitted: see docs/accuracy.md."""

from __future__ import annotations

import math

from dcoreset.maths.objectives.losses import AnyLoss
from dcoreset.maths.sampling.calibration import MOST_SUMS
from dcoreset.methods.coreset.nearness import hardness


def default_size(coefficients: int) -> int:
    return max(10_000, min(200 * coefficients, 50_000), 10 * coefficients)


def rows_needed(
    loss: AnyLoss, dimension: float, epsilon: float, calibrated_width: int | None, anchors: int
) -> int:
    """For an excess loss under `epsilon`, in at least 19 runs of 20.

    The excess of a plain sample is about a chi-squared variable with d degrees of freedom, over
    the size. Calibration, of `calibrated_width` columns at each of `anchors` fits, removes that
    term. What is left falls with the square of the size.
    """
    d = max(dimension, 1.0)
    rows = _difficulty(loss, d) * _tail(d) / epsilon + _coverage(d)
    if (width := calibrated_width) and loss.convex and (anchors + 1) * width <= MOST_SUMS:
        for_each = math.sqrt(2 * _difficulty(loss, width) / epsilon) * _tail(width)
        rows = min(rows, (for_each + _coverage(width)) * (anchors + 1) / 2)
    return math.floor(rows)


def _tail(d: float) -> float:
    """A chi-squared variable with d degrees of freedom exceeds this less than once in 100."""
    return d + 4 * math.sqrt(d) + 8


def _coverage(d: float) -> float:
    """Enough rows that no direction is missed."""
    return 4 * d * math.log(d + 1)


def _difficulty(loss: AnyLoss, d: float) -> float:
    """How many more rows than squared loss this one needs for the same excess."""
    if loss.slopes is not None:
        return hardness(loss.slopes)
    return 2.0 if loss.power is None or loss.power < 2 else d ** (loss.power / 2 - 1)
