"""Many kinks: only the rows near the optimum need theirs. The others are held to their side.

Holding a row to one side can only lower its loss. So the solution for the near rows is that for
all, to within what the held rows lose by crossing the fit.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dcoreset.maths.algebra.matrix import Floats, Mask, Matrix
from dcoreset.maths.solvers.interior_point import Kinks, minimise_kinks
from dcoreset.maths.solvers.smoothing import smoothed_minimum

_ROWS_PER_COLUMN, _LEAST_ROWS = 8, 100  # near the fit, when the smoothing ends
_MARGIN = 2  # of the first set over those
_GROWTH = 4  # of a set that did not do
_WORTHWHILE = 4  # with fewer times the set's rows, solving on them all is as fast
_DENSE_WIDTH = 64  # up to here, a few rows' levels cost less when they are spelled out


def minimise_many(
    kinks: Kinks, gradient: Floats, hessian: Floats, enough: float
) -> tuple[Floats, float]:
    """`minimise_kinks`, on as few rows as give a bound that is `enough`."""
    near_rows = _ROWS_PER_COLUMN * len(gradient) + _LEAST_ROWS
    size, rows = _MARGIN * near_rows, len(kinks.residuals)
    if _WORTHWHILE * size <= rows:
        with np.errstate(all="ignore"):
            start, lengths = smoothed_minimum(kinks, gradient, hessian, near_rows)
            there = replace(kinks, residuals=kinks.residuals - kinks.times(start))
            distances = np.abs(there.residuals) / lengths
        while _WORTHWHILE * size <= rows and np.isfinite(distances).all():
            is_free = distances <= np.partition(distances, size)[size]
            step, gap = _minimise_held(there, is_free, gradient + hessian @ start, hessian, enough)
            if gap <= enough:
                return start + step, gap
            size = _GROWTH * int(is_free.sum())
    return minimise_kinks(kinks, gradient, hessian, 0.0, enough)


def _minimise_held(
    kinks: Kinks, is_free: Mask, gradient: Floats, hessian: Floats, enough: float
) -> tuple[Floats, float]:
    slopes = np.where(kinks.residuals < 0, kinks.low, kinks.high) * ~is_free
    free = kinks.take(np.flatnonzero(is_free))
    if free.x.width <= _DENSE_WIDTH:
        free = replace(free, x=Matrix(free.x.toarray()))
    step, gap = minimise_kinks(free, gradient - kinks.tdot(slopes), hessian, 0.0, enough / 2)
    moved = kinks.residuals - kinks.times(step)
    crossed = np.flatnonzero(slopes * moved < 0)
    return step, gap + float((kinks.high - kinks.low)[crossed] @ np.abs(moved[crossed]))
