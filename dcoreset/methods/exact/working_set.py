"""A kinked loss from a good start: only the rows near the fit need their kinks."""

from __future__ import annotations

import numpy as np

from dcoreset.maths.algebra.matrix import Floats, Rows
from dcoreset.maths.objectives.precision import typical_size
from dcoreset.maths.objectives.regression import Regression, Solution
from dcoreset.maths.sampling.priority import draw, uniform_stream
from dcoreset.maths.solvers import minimise, rough_minimum

_ROWS_PER_COLUMN = 250
_ROWS_PER_LEVEL = 70
_LEAST_ROWS = 5_000
_WORTHWHILE = 6  # with fewer times the set's rows, solving on them all is as fast
_MAX_ROUNDS = 5
_GAIN = 8  # each sample's step is about this many times shorter than the last


def minimise_near(
    regression: Regression, rows: Rows, lengths: Floats, origin: Floats, start: Floats, reach: float
) -> Solution:
    """`minimise`, with the far rows held to their side of the fit until one of them crosses it.

    Holding a row to one side can only lower its loss. So a solution that leaves every held row
    on its side is the solution for all the rows. A residual is expected to move by `reach` times
    the row's length; a wrong guess costs only time.
    """
    size = _set_size(rows)
    if len(rows) < _WORTHWHILE * size:
        return minimise(regression, rows, origin, start)
    beta = approach(regression, rows, lengths, origin, start, reach)
    residuals, is_free = regression.residuals(rows.z, beta), np.zeros(len(rows), bool)
    for attempt in range(_MAX_ROUNDS):
        distances = np.abs(residuals) / (lengths + 1e-150)
        is_free |= distances <= np.quantile(distances, min(size * 2**attempt / len(rows), 1))
        slopes = regression.loss_on(rows.z).derivative(residuals)
        held = regression.tilted(-rows.z.tdot(rows.weights * slopes * ~is_free))
        solution = minimise(held, rows.take(np.flatnonzero(is_free)), origin, beta)
        if not solution.converged or len(solution.redundant):
            continue
        moved = regression.residuals(rows.z, solution.beta)
        crossed = ~is_free & (slopes * moved < 0)
        if not crossed.any():
            return solution
        if np.count_nonzero(crossed) < size:  # or else the step went astray
            beta, residuals, is_free = solution.beta, moved, is_free | crossed
    return minimise(regression, rows, origin, start)


def approach(
    regression: Regression, rows: Rows, lengths: Floats, origin: Floats, start: Floats, reach: float
) -> Floats:
    """A fit close to the minimum, by steps on samples that are given the rows' exact gradient."""
    loss, size, stream = regression.loss_on(rows.z), _set_size(rows), uniform_stream(0)
    beta, residuals = start, regression.residuals(rows.z, start)
    slopes, idle = loss.derivative(residuals), 1e-12 * rows.weights.sum() * typical_size(residuals)
    for attempt in range(_MAX_ROUNDS):
        moves = (reach * lengths) ** 2
        nearness = moves / (moves + residuals**2 + 1e-300)
        kept, chances = draw(rows.weights * lengths * nearness**2, stream, size)
        if not len(kept):
            break
        sample = rows.take(kept).reweighted(1 / chances)
        model = regression.corrected(sample, beta, rows.z.tdot(rows.weights * slopes))
        step = rough_minimum(model, sample, origin, beta)
        shifts = rows.z @ (step - beta)
        moved = residuals - shifts
        new_slopes = loss.derivative(moved)
        gain = float(rows.weights @ (slopes * shifts - (new_slopes - slopes) * moved))
        gain -= regression.regulariser_change(beta, step)
        if not gain > -idle:
            reach *= 3  # the sample was too narrow to bound the step
            continue
        crossings = np.count_nonzero(new_slopes != slopes)
        beta, residuals, slopes, reach = step, moved, new_slopes, reach / _GAIN
        if gain <= idle or (attempt and crossings < size / 2):
            break
    return beta


def _set_size(rows: Rows) -> int:
    levels = 0 if rows.z.codes is None else rows.z.codes.width
    return max(_ROWS_PER_COLUMN * (rows.z.width - levels) + _ROWS_PER_LEVEL * levels, _LEAST_ROWS)
