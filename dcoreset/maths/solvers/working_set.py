"""Minimise many kinks by keeping those near the optimum, and holding the other rows to their side.

Holding a row to one side can only lower its loss. So the solution for the near rows is that for
all, to within what the held rows lose by crossing the fit.

The near rows are found by Newton's method on smoothed kinks. Each kink becomes a parabola over a
short stretch, so only the rows near the fit have curvature. The stretches narrow whenever a step
settles. A poor answer there costs time, and never accuracy.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dcoreset.maths.algebra.bordered import Symmetric
from dcoreset.maths.algebra.gram import triangle_of
from dcoreset.maths.algebra.linalg import positive_solver
from dcoreset.maths.algebra.matrix import Floats, Mask, Matrix
from dcoreset.maths.solvers.interior_point import Kinks, minimise_kinks

_ROWS_PER_COLUMN, _LEAST_ROWS = 8, 100  # near the fit, when the smoothing ends
_MARGIN = 2  # the first working set has this many times those rows
_GROWTH = 4  # a set that gave no good bound grows by this factor
_WORTHWHILE = 4  # with fewer times the set's rows, solving on them all is as fast
_DENSE_WIDTH = 64  # up to here, a few rows' levels cost less when they are spelled out

_MAX_STEPS = 20
_FIRST_SHARE = 0.4  # of the rows: those that have curvature in the first step
_NARROWING, _MOST_STAGES = 3, 3
_SETTLED = 0.5  # of their stretches: how far a step may move the near rows, on average
_FAR_CURVATURE = 0.1  # of the mean, for a direction that no near row has
_FLAT = 0.2  # a line search ends once the slope is this share of its first
_PROBES = 8  # random directions, which give a row's length to about a quarter


def minimise_many(
    kinks: Kinks, gradient: Floats, hessian: Symmetric, enough: float, slack: float = 0.0
) -> tuple[Floats, float]:
    """Do as `minimise_kinks`, on as few rows as give a bound under `enough` or `slack`."""
    near_rows = _ROWS_PER_COLUMN * len(gradient) + _LEAST_ROWS
    size, rows = _MARGIN * near_rows, len(kinks.residuals)
    if _WORTHWHILE * size <= rows:
        with np.errstate(all="ignore"):
            start, lengths = smoothed_minimum(kinks, gradient, hessian, near_rows)
            there = replace(kinks, residuals=kinks.residuals - kinks.times(start))
            distances = np.abs(there.residuals) / lengths
        while _WORTHWHILE * size <= rows and np.isfinite(distances).all():
            is_free = distances <= np.partition(distances, size)[size]
            step, gap = _minimise_held(
                there, is_free, gradient + hessian @ start, hessian, enough, slack
            )
            if gap <= max(enough, slack):
                return start + step, gap
            size = _GROWTH * int(is_free.sum())
    return minimise_kinks(kinks, gradient, hessian, 0.0, enough, slack)


def _minimise_held(
    kinks: Kinks,
    is_free: Mask,
    gradient: Floats,
    hessian: Symmetric,
    enough: float,
    slack: float = 0.0,
) -> tuple[Floats, float]:
    slopes = np.where(kinks.residuals < 0, kinks.low, kinks.high) * ~is_free
    free = kinks.take(np.flatnonzero(is_free))
    if free.x.width <= _DENSE_WIDTH:
        free = replace(free, x=Matrix(free.x.toarray()))
    step, gap = minimise_kinks(
        free, gradient - kinks.tdot(slopes), hessian, 0.0, enough / 2, slack / 2
    )
    moved = kinks.residuals - kinks.times(step)
    crossed = np.flatnonzero(slopes * moved < 0)
    return step, gap + float((kinks.high - kinks.low)[crossed] @ np.abs(moved[crossed]))


def smoothed_minimum(
    kinks: Kinks, gradient: Floats, hessian: Symmetric, near_rows: int
) -> tuple[Floats, Floats]:
    """Find a step near the optimum, and for each row a length in proportion to its error."""
    residuals, step = kinks.residuals, np.zeros(len(gradient))
    middle, half = (kinks.high + kinks.low) / 2, (kinks.high - kinks.low) / 2
    curvature = whole = kinks.gram(half) / half.sum()
    lengths = _lengths(kinks, whole)
    count = max(min(int(_FIRST_SHARE * len(half)), near_rows * _NARROWING**_MOST_STAGES), near_rows)
    for _ in range(_MAX_STEPS):
        distances = np.abs(residuals) / lengths
        if not (radius := np.partition(distances, count)[count]) > 1e-150:
            break  # so many rows are on the fit that it is likely the best
        near, scales = np.flatnonzero(distances <= radius), 1 / (radius * lengths)
        bends, ratios = (half * scales)[near], residuals * scales
        curvature = kinks.take(near).gram(bends) + _FAR_CURVATURE * bends.sum() * whole + hessian
        slopes = half * ratios.clip(-1, 1)
        descent = kinks.tdot(middle + slopes) - gradient - hessian @ step
        direction = positive_solver(curvature)(descent)
        moves = kinks.times(direction)
        shifts = moves * scales
        slope, bend = -float(descent @ direction), float(direction @ hessian @ direction)
        length = _line_search(slope, bend, moves * half, ratios, shifts)
        step, residuals = step + length * direction, residuals - length * moves
        if length > 0.3 and length * np.abs(shifts[near]).mean() < _SETTLED:
            if count == near_rows:
                break
            count = max(count // _NARROWING, near_rows)
    return step, _lengths(kinks, curvature)


def _line_search(
    first_slope: float, bend: float, pulls: Floats, ratios: Floats, shifts: Floats
) -> float:
    """Roughly minimise the smoothed objective along a line, by doubling and then false position.

    `bend` is the quadratic's. The residuals, `ratios`, and their `shifts` are in stretches.
    """
    low, low_slope, high, high_slope, length = 0.0, first_slope, np.inf, np.inf, 1.0
    level = first_slope + pulls @ ratios.clip(-1, 1)
    for _ in range(12):
        slope = level + length * bend
        slope -= pulls @ (ratios - length * shifts).clip(-1, 1)
        if not abs(slope) > _FLAT * abs(first_slope):
            break
        if slope < 0:
            low, low_slope = length, slope
        else:
            high, high_slope = length, slope
        share = min(max(low_slope / (low_slope - high_slope), 0.1), 0.9)
        length = 2 * low if high == np.inf else low + share * (high - low)
    return length


def _lengths(kinks: Kinks, curvature: Symmetric) -> Floats:
    triangle = triangle_of(curvature)
    probes = triangle.solve(np.random.default_rng(0).standard_normal((triangle.rank, _PROBES)))
    return np.sqrt(sum(kinks.times(probe) ** 2 for probe in probes.T)) + 1e-150
