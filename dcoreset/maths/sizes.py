"""How many rows a coreset needs. The constants are fitted: see docs/accuracy.md."""

from __future__ import annotations

import math

from dcoreset.maths.losses import Loss
from dcoreset.maths.nearness import hardness


def default_size(coefficients: int) -> int:
    return max(10_000, min(200 * coefficients, 50_000), 10 * coefficients)


def rows_needed(loss: Loss, dimension: float, epsilon: float, is_calibrated: bool) -> int:
    """For an excess loss under `epsilon`, in at least 19 runs of 20.

    The excess of a plain sample is about a chi-squared variable with d degrees of freedom, over
    the size. Calibration removes that first-order term, and what is left falls faster with the
    size. The last term keeps every direction covered.
    """
    d = max(dimension, 1.0)
    tail = d + 4 * math.sqrt(d) + 8
    precision = epsilon ** (-2 / 3 if is_calibrated else -1)
    return math.floor(_difficulty(loss, d, is_calibrated) * tail * precision + 4 * d * math.log(d + 1))


def _difficulty(loss: Loss, d: float, is_calibrated: bool) -> float:
    """How many more rows than squared loss this one needs for the same excess."""
    if loss.slopes is not None:
        return 2 * (hardness(loss.slopes) / 2) ** (1 / 2 if is_calibrated else 3 / 4)
    return 2.0 if loss.power is None or loss.power < 2 else d ** (loss.power / 2 - 1)
