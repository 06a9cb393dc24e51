"""The curvature of a loss summed over many rows, which smooths out a kink or a spike."""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np

from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.objectives.losses import AnyLoss, Kind, Loss, kind_of, kink_slopes

ON_THE_FIT = 1e-7  # of the bandwidth: a residual that is only the solver's error
_NORMAL = NormalDist()
_RANGE = 1.34  # a Gaussian's interquartile range, as R's quantreg rounds it


def is_rough(loss: AnyLoss) -> bool:
    """Whether a loss's second derivative at each row says little about that of the rows' sum."""
    return not loss.convex or (loss.power or 2) < 2


def bandwidth(
    loss: AnyLoss, residuals: Floats, weights: Floats, rows: float, deviation: float = math.inf
) -> float:
    """Compute Hall and Sheather's bandwidth for so many `rows`, in the residuals' units.

    It is zero if the middle half of the residuals are equal. `deviation` is their standard one.
    """
    left, right = kink_slopes(loss)
    level = right / (right - left)
    z = _NORMAL.inv_cdf(level)
    shape = 1.5 * _NORMAL.inv_cdf(0.975) ** 2 * _NORMAL.pdf(z) ** 2 / (2 * z * z + 1)
    share = (shape / rows) ** (1 / 3)
    while share >= min(level, 1 - level):
        share /= 2
    order = np.argsort(residuals)
    places = np.cumsum(weights[order]) - weights[order]
    low, high = np.interp(np.array([0.25, 0.75]) * places[-1], places, residuals[order])
    width = _NORMAL.inv_cdf(level + share) - _NORMAL.inv_cdf(level - share)
    return width * min(deviation, float(high - low) / _RANGE)


def smoothed_curvature(loss: Loss, residuals: Floats, width: Floats | float) -> Floats:
    """Return each row's curvature, smoothed over `width` if the loss is rough.

    A kink is spread by a Gaussian kernel, as in Powell's sandwich.
    """
    if not is_rough(loss):
        return loss.curvature(residuals)
    if kind_of(loss) is not Kind.KINKED:
        rise = loss.derivative(residuals + width) - loss.derivative(residuals - width)
        return rise / (2 * width)
    left, right = kink_slopes(loss)
    peak = (right - left) / math.sqrt(2 * math.pi) / width
    return peak * np.exp(-0.5 * np.minimum(np.abs(residuals) / width, 30) ** 2)
