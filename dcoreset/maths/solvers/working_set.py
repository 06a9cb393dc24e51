"""A kinked loss from a good start: only the rows near the fit need their kinks."""

from __future__ import annotations

import numpy as np

from dcoreset.maths.matrix import Floats, Rows
from dcoreset.maths.regression import Regression, Solution
from dcoreset.maths.solvers import minimise

_SHARE = 8  # of this many rows, one is in the set
_LEAST_ROWS = 10_000
_MAX_ROUNDS = 4


def minimise_near(
    regression: Regression, rows: Rows, lengths: Floats, origin: Floats, start: Floats
) -> Solution:
    """`minimise`, with the far rows held to their side of the fit until one of them crosses it.

    Holding a row to one side can only lower its loss. So a solution that leaves every held row
    on its side is the solution for all the rows.
    """
    beta, crossed = start, np.zeros(len(rows), bool)
    residuals = regression.residuals(rows.z, beta)
    for _ in range(_MAX_ROUNDS if len(rows) > _SHARE * _LEAST_ROWS else 0):
        distances = np.abs(residuals) / (lengths + 1e-150)
        is_free = crossed | (distances <= np.quantile(distances, 1 / _SHARE))
        slopes = regression.loss.derivative(residuals)
        held = regression.tilted(-rows.z.tdot(rows.weights * slopes * ~is_free))
        solution = minimise(held, rows.take(np.flatnonzero(is_free)), origin, beta)
        if not solution.converged or len(solution.redundant):
            break
        beta, residuals = solution.beta, regression.residuals(rows.z, solution.beta)
        if not (newly := ~is_free & (slopes * residuals < 0)).any():
            return solution
        crossed |= newly
    return minimise(regression, rows, origin, start)
