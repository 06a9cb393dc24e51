"""Solve a regression on rows that fit in memory, or on a factor."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dcoreset.maths.algebra.basis import Basis
from dcoreset.maths.algebra.bordered import is_worth_eliminating
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.level_factor import LevelFactor, factor_of
from dcoreset.maths.algebra.matrix import Floats, Ints, Rows
from dcoreset.maths.algebra.remainders import APART
from dcoreset.maths.objectives.losses import Absolute, Kind
from dcoreset.maths.objectives.penalties import L2
from dcoreset.maths.objectives.regression import Regression, Solution
from dcoreset.maths.solvers.descent import Descent
from dcoreset.maths.solvers.outliers import inlier_weights
from dcoreset.maths.solvers.separation import find_separation, spent_rows
from dcoreset.threads import fit_pool

_WILD = 100
_PILOT_SLACK = 0.02  # of a uniform sample's excess loss, which is about its columns over its rows


def minimise(
    regression: Regression,
    rows: Rows,
    origin: Floats | None = None,
    start: Floats | None = None,
    slack: float = 0.0,
) -> Solution:
    """Minimise a regression over `rows`, whose dense columns are less `origin`.

    The objective may be left above its least by about the share `slack`.
    """
    regression = _simplified(regression)
    if regression.kind is Kind.SQUARED and regression.linear is None:
        factor = factor_of(rows.z, rows.weights, origin)
        if isinstance(factor, LevelFactor) and regression.convex:  # the rows are sparser than R
            return _descend(regression, rows, factor, None)
        return least_squares(regression, factor)
    if regression.kind is Kind.LINKED and regression.linear is None:
        return _least_deviance(regression, rows, origin, start, slack)
    if start is not None or regression.convex:
        return _descend(regression, rows, factor_of(rows.z, rows.weights, origin), start, slack)
    if regression.loss.convex:
        start = minimise(replace(regression, penalty=None), rows, origin).beta
        return minimise(regression, rows, origin, start)
    ends = [
        _descend(regression, rows, factor_of(rows.z, weights, origin), beta)
        for beta, weights in median_fits(regression, rows, origin)
    ]
    return min(ends, key=lambda end: regression.change(rows, ends[0].beta, end.beta))


def fit_pilot(
    regression: Regression, pilot: Rows, origin: Floats, start: Floats | None = None
) -> Solution:
    """Fit a sample. A wide table's steps are costly, so stop well within the sampling error."""
    error = len(regression.features) / len(pilot) if is_worth_eliminating(pilot.z.width) else 0.0
    return minimise(regression, pilot, origin, start, _PILOT_SLACK * error)


def _least_deviance(
    regression: Regression, rows: Rows, origin: Floats | None, start: Floats | None, slack: float
) -> Solution:
    if start is None and not regression.convex:
        start = minimise(replace(regression, penalty=L2(1.0)), rows, origin).beta
    found = _descend(regression, rows, factor_of(rows.z, rows.weights, origin), start, slack)
    if not (spent := spent_rows(regression, rows, found.beta)).any():
        return found
    if separation := find_separation(regression, rows, found.beta, spent, found.redundant):
        return replace(found, separation=separation)
    if spent.all():
        return found
    # Far out, a row with a wild feature keeps a curvature that stalls Newton's method.
    rest = rows.take(np.flatnonzero(~spent))
    if slack and not _reaches_beyond(rows, rest, regression.features):
        return found
    beta = _descend(
        regression, rest, factor_of(rest.z, rest.weights, origin), found.beta, slack
    ).beta
    return replace(found, beta=beta) if regression.change(rows, found.beta, beta) < 0 else found


def _reaches_beyond(rows: Rows, rest: Rows, features: Ints) -> bool:
    """Whether a numeric feature has values in `rows` that dwarf all those in `rest`."""
    numbers = features[features < rows.z.dense_width]
    whole, part = (np.abs(own.z.dense[:, numbers]).max(axis=0) for own in (rows, rest))
    return bool((whole > _WILD * part).any())


def median_fits(
    regression: Regression, rows: Rows, origin: Floats | None
) -> list[tuple[Floats, Floats]]:
    """Find two robust starting fits, each with the weights that it was fitted with.

    A median fit withstands wild targets, but a few rows with wild features take it over. So the
    second start plays down the rows whose features are far from the rest.
    """
    median = replace(regression, loss=Absolute(), penalty=None, linear=None)

    def fit(own: Rows) -> tuple[Floats, Floats]:
        return minimise(median, own.take(np.flatnonzero(own.weights)), origin).beta, own.weights

    with fit_pool() as pool:
        plain = pool.submit(fit, rows)
        inliers = rows.reweighted(inlier_weights(rows, regression.features))
        resistant = pool.submit(fit, inliers)
        return [plain.result(), resistant.result()]


def least_squares(regression: Regression, factor: Factor) -> Solution:
    """Minimise squared loss, with any penalty, over all the rows that `factor` describes."""
    regression = _simplified(regression)
    assert regression.target is not None
    if isinstance(factor, LevelFactor) and (found := _by_elimination(regression, factor)):
        return found
    features, factor = regression.features, Factor(factor.matrix, factor.origin)
    if regression.offset is not None:
        matrix = factor.matrix.copy()
        matrix[:, regression.target] -= matrix[:, regression.offset]
        return least_squares(replace(regression, offset=None), replace(factor, matrix=matrix))
    triangle = factor.triangle(np.append(features, regression.target))
    explained = triangle.pivots < len(features)
    x_part = replace(triangle, r=triangle.r[explained], pivots=triangle.pivots[explained])
    beta = x_part.solve(x_part.r[:, -1])
    if regression.penalty is None or not triangle.rank:
        return Solution(beta, True, np.setdiff1d(features, x_part.independent))
    return _descend(regression, triangle.as_rows(), factor, None if regression.convex else beta)


def _by_elimination(regression: Regression, factor: LevelFactor) -> Solution | None:
    """Solve the normal equations of plain or ridge least squares, if that keeps enough digits."""
    ridge, features = np.zeros(factor.width), regression.features
    if isinstance(regression.penalty, L2):
        ridge[regression.penalised] = regression.penalty.strength
    elif regression.penalty is not None:
        return None
    triangle = factor.with_ridge(ridge).rough_triangle(features)
    y = regression.contrast(np.zeros(factor.width))
    beta = triangle.divide(factor.times(y))
    is_perfect = factor.sum_of_squares(y - beta) <= APART * factor.sum_of_squares(y)
    if is_perfect or not triangle.keeps_digits:
        return None
    return Solution(beta, True, np.setdiff1d(features, triangle.independent))


def _simplified(regression: Regression) -> Regression:
    """Drop a penalty that has no strength, or nothing to act on."""
    ones = np.ones(len(regression.penalised))
    if regression.penalty is not None and regression.penalty.value(ones) == 0:
        return replace(regression, penalty=None)
    return regression


def _descend(
    regression: Regression, rows: Rows, factor: Factor, start: Floats | None, slack: float = 0.0
) -> Solution:
    features = regression.features
    if regression.penalty is None:
        triangle = factor.triangle(features)
        basis = Basis.independent(triangle, rows.z)
        redundant = np.setdiff1d(features, triangle.independent)
    else:
        basis, redundant = _penalised_basis(regression, factor), features[:0]
    if not len(basis):
        return Solution(np.zeros(rows.z.width) if start is None else start, True, redundant)
    descent = Descent(regression, rows, basis, slack)
    if start is None or regression.overflows(rows.z, start):
        start = descent.first_guess()
    return Solution(*descent.run(start), redundant)


def _penalised_basis(regression: Regression, factor: Factor) -> Basis:
    basis = Basis.complete(factor.triangle(regression.features))
    if not basis.mixed.size:
        return basis
    # With the large columns first, a replaced one is a small multiple of them. A large multiple
    # would make the penalty as hard to handle as the columns were.
    sizes = np.where(regression.features == 0, np.inf, factor.norms[regression.features])
    return Basis.complete(factor.triangle(regression.features[np.argsort(-sizes, kind="stable")]))
