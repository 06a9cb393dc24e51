"""Solve a regression on rows that fit in memory, or on a factor."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dcoreset.maths.factor import Factor, Triangle
from dcoreset.maths.linalg import positive_solver
from dcoreset.maths.losses import Absolute
from dcoreset.maths.matrix import Floats, Ints, Matrix, Rows
from dcoreset.maths.regression import Regression, Solution
from dcoreset.maths.solvers.descent import Objective, descend

_NONE = np.zeros(0, dtype=np.intp)


def minimise(
    regression: Regression, rows: Rows, origin: Floats | None = None, start: Floats | None = None
) -> Solution:
    """Minimise over `rows`, whose dense columns are less `origin`."""
    regression = _simplified(regression)
    if regression.loss.power == 2 and regression.linear is None:
        return least_squares(regression, Factor.of(rows.z, rows.weights, origin))
    if start is None and not regression.convex:
        robust = regression.loss if regression.loss.convex else Absolute()
        start = minimise(replace(regression, loss=robust, penalty=None), rows, origin).beta
    if regression.penalty is not None:
        return _on_columns(regression, rows, regression.features, start)

    factor = Factor.of(rows.z, rows.weights, origin)
    triangle = factor.triangle(regression.features)
    redundant = np.setdiff1d(regression.features, triangle.independent)
    if not _worth_whitening(rows.z, factor, triangle):
        solution = _on_columns(regression, rows, triangle.independent, start)
        return replace(solution, redundant=redundant)
    # In whitened coordinates, the linear systems are as well conditioned as they can be.
    whitener = triangle.whitener()
    x = Matrix(np.asfortranarray(rows.z @ whitener))
    base = np.zeros(rows.z.width) if start is None else start
    y = regression.residuals(rows.z, base)
    linear = np.zeros(x.width) if regression.linear is None else regression.linear @ whitener
    objective = Objective(x, y, rows.weights, regression.loss, linear, None, _NONE)
    b, converged = descend(objective, _first_guess(objective) if start is None else 0 * linear)
    return Solution(base + whitener @ b, converged, redundant)


def _worth_whitening(z: Matrix, factor: Factor, triangle: Triangle) -> bool:
    """Whitening makes the rows dense. Many sparse columns are spared that if they can be."""
    if factor.squared or not triangle.rank:
        return False
    if z.width < 8 * z.values_per_row:
        return True
    return bool(
        np.linalg.cond(triangle.r[:, triangle.pivots] / factor.norms[triangle.independent]) > 1e4
    )


def least_squares(regression: Regression, factor: Factor) -> Solution:
    """Minimise squared loss, with any penalty, over all the rows that `factor` describes."""
    regression = _simplified(regression)
    assert regression.target is not None
    features = regression.features
    triangle = factor.triangle(np.append(features, regression.target))
    explained = triangle.pivots < len(features)
    x_part = replace(triangle, r=triangle.r[explained], pivots=triangle.pivots[explained])
    beta = x_part.solve(x_part.r[:, -1])
    if regression.penalty is None or not triangle.rank:
        return Solution(beta, True, np.setdiff1d(features, x_part.independent))
    # R's few rows have the same sums of squares as the table's many.
    z = np.zeros((triangle.rank, factor.width))
    z[:, triangle.columns] = triangle.r
    rows = Rows(Matrix(z), np.ones(len(z)))
    return _on_columns(regression, rows, features, None if regression.convex else beta)


def _simplified(regression: Regression) -> Regression:
    """Without a penalty that has no strength, or nothing to act on."""
    ones = np.ones(len(regression.penalised))
    if regression.penalty is not None and regression.penalty.value(ones) == 0:
        return replace(regression, penalty=None)
    return regression


def _on_columns(
    regression: Regression, rows: Rows, columns: Ints, start: Floats | None
) -> Solution:
    """Descend in the table's own coordinates, which keep penalties separable and rows sparse."""
    beta = np.zeros(rows.z.width) if start is None else start.copy()
    if not len(columns):
        return Solution(beta, True, _NONE)
    first, beta[columns] = beta[columns], 0
    objective = Objective(
        rows.z.select(columns),
        regression.residuals(rows.z, beta),
        rows.weights,
        regression.loss,
        np.zeros(len(columns)) if regression.linear is None else regression.linear[columns],
        regression.penalty,
        np.flatnonzero(columns),
    )
    beta[columns], converged = descend(
        objective, _first_guess(objective) if start is None else first
    )
    return Solution(beta, converged, _NONE)


def _first_guess(objective: Objective) -> Floats:
    """Least squares on a response with its wildest values pulled in, shrunk while that helps."""
    x, weights = objective.x, objective.weights
    y = objective.y
    if objective.loss.power is None or objective.loss.power < 2:
        limit = 100 * np.quantile(np.abs(y), 0.9)
        y = np.clip(y, -limit, limit)
    gram = x.gram(weights)
    b = positive_solver(gram + 1e-10 * np.diag(gram.diagonal()))(x.tdot(weights * y))
    if objective.penalty is None:
        return b
    return min((b * 0.01**k for k in range(10)), key=objective.value)
