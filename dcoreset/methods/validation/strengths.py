"""The strengths to try: from one that leaves no fit, to one that is as good as no penalty.

A fixed ratio between the two would stop short on a tall table, or on columns in different units.
"""

from __future__ import annotations

import numpy as np

from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.solvers.paths import Centred

COUNT = 50
_LEAST_NOISE = 1e-5  # of the target's spread, so that a perfect fit's path ends too


def lasso_strengths(problem: Centred, rows: int) -> Floats:
    """At the last, a lone coefficient would move by a hundredth of its standard error."""
    strongest = 2 * np.abs(problem.y @ problem.x).max(initial=0)
    if not strongest:
        return np.ones(1)
    norms, (noise, _) = problem.norms, _unpenalised(problem, rows)
    return np.geomspace(
        strongest, min(0.02 * noise * norms[norms > 0].min(), strongest / 1e3), COUNT
    )


def ridge_strengths(problem: Centred, rows: int) -> Floats:
    """Below noise^2 / |b|^2, more ridge always lowers the expected error. End well under that."""
    if not (problem.y @ problem.x).any():
        return np.ones(1)
    squares, (noise, b) = problem.norms**2, _unpenalised(problem, rows)
    least = squares[squares > 0].min()
    weakest = np.clip(0.01 * noise**2 / (b @ b), 1e-10 * least, 1e-3 * least)
    return np.geomspace(100 * squares.sum(), weakest, COUNT)


def _unpenalised(problem: Centred, rows: int) -> tuple[float, Floats]:
    """A typical weighted residual of the least-squares fit, and its coefficients."""
    b = problem.least_squares()
    left = np.linalg.norm(problem.y - problem.x @ b)
    return float(max(left, _LEAST_NOISE * np.linalg.norm(problem.y)) / np.sqrt(rows)), b
