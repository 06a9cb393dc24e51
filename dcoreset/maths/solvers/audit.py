"""Two checks that a fit must pass to be called exact. Neither shares code with the solvers.

At the optimum the slopes of the loss balance: the features explain none of them. For a quantile,
that is the balance of the residuals' signs. And double precision must be able to resolve the fit.
See docs/exact.md.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dcoreset.maths.algebra.bordered import gram_of, plus_diagonal, principal
from dcoreset.maths.algebra.factor import COLLINEAR, Factor
from dcoreset.maths.algebra.level_triangle import Whitener, whitener_of
from dcoreset.maths.algebra.linalg import positive_solver
from dcoreset.maths.algebra.matrix import Floats, Matrix, Rows
from dcoreset.maths.algebra.metric import Metric
from dcoreset.maths.objectives import precision
from dcoreset.maths.objectives.losses import Kind
from dcoreset.maths.objectives.regression import Regression, Solution

TOLERANCE = 1e-8  # of the deciding rows' loss: a tenth of what `exact` promises
_NEAR = 1e-7  # of a typical residual. Within it, a row may take any slope of the loss nearby
_MOST_BLUR = 2e-8  # the share of the deciding rows' loss that rounding the fit may add
_MEAN_ROUNDING = 5e-17  # of a product of two doubles
_MOST_ROUNDING = 0.1  # of the targets' spread: a fit that misses by more is not a perfect one
_ROUNDS = 8
_RIDGE = 1e-12  # of the trace, for directions in which no row is loose


@dataclass(frozen=True)
class Verdict:
    """Why a fit is the table's optimum, or why that is in doubt. It has neither if unchecked."""

    certificate: str | None = None
    doubt: str | None = None


UNBALANCED = Verdict(doubt="the slopes of the loss do not balance at the solver's answer")
FROM_FACTOR = "solved from the factor R"
UNRESOLVED = Verdict(
    doubt="some weights or values dwarf the others by more than double precision can resolve"
    " (--na-values drops a fill value)"
)


def audited(
    certificate: str,
    regression: Regression,
    rows: Rows,
    solution: Solution,
    factor: Factor,
    ordinary: Matrix,
) -> Verdict:
    """Run both checks on a solution over `rows`, whose loss is the table's own."""
    if solution.separation or not (regression.convex and solution.converged):
        return Verdict()
    beta, whitener = solution.beta, whitener_of(factor.triangle(regression.features))
    if not is_resolved(regression, factor, ordinary, rows, beta):
        return UNRESOLVED
    size = regression.deciding_loss(rows, beta) + regression.penalty_at(beta)
    balances = is_balanced(regression, rows, beta, whitener, size)
    return Verdict(certificate) if balances else UNBALANCED


def is_balanced(
    regression: Regression, rows: Rows, beta: Floats, whitener: Whitener, size: float
) -> bool:
    """Whether the slopes balance, or else no step along their imbalance really gains.

    `size` is what the tolerance is a share of. `whitener` makes the table's features orthonormal.
    """
    z, weights, loss = rows.z, rows.weights, regression.loss_on(rows.z)
    residuals, terms = regression.residuals(z, beta), precision.typical_terms(z, beta)
    typical = size / float(weights @ np.abs(loss.derivative(residuals)) or 1.0)
    near = _NEAR * typical + 10 * precision.ROUNDING * terms
    low, high = (weights * loss.derivative(residuals + shift) for shift in (-near, near))
    pull = z.tdot((low + high) / 2) - (0 if regression.linear is None else regression.linear)
    free = np.flatnonzero(high - low > 1e-3 * np.abs(high + low))
    loose = Rows(z.take(free), (high - low)[free] / 2)
    holds = np.zeros(len(beta))
    if regression.penalty is not None:
        slopes, holds[regression.penalised] = _penalty_slopes(regression, beta)
        pull[regression.penalised] -= slopes
    settled = TOLERANCE * float(np.sum((low + high) ** 2 / weights)) / 400
    direction = whitener @ _least_imbalance(pull @ whitener, loose, holds, whitener, settled)
    if not direction.any():
        return True
    moves = z @ direction
    unit = typical / np.sqrt(np.average(moves**2, weights=weights) or 1.0)
    least = TOLERANCE * size + regression.rounding_loss(rows, terms)
    if regression.kind is Kind.SQUARED:  # the rows may be those of R, of which none is typical
        least += float(weights @ (precision.ROUNDING * precision.term_sizes(z, beta)) ** 2)
    # The objective is convex, so once a shorter step does worse, all still shorter ones do.
    last = math.inf
    for length in unit * 0.2 ** np.arange(-2, 10):
        with np.errstate(over="ignore", invalid="ignore"):
            change = float(weights @ precision.loss_changes(loss, residuals, length * moves))
        change += regression.regulariser_change(beta, beta + length * direction)
        if change < -least:
            return False
        if change > last:
            break
        last = change
    return True


def _penalty_slopes(regression: Regression, beta: Floats) -> tuple[Floats, Floats]:
    """The penalty's slope in each coefficient, and how far from it a zero one can be held."""
    b, local = beta[regression.penalised], regression.local_penalty(beta)
    return local.gradient + local.l1 * np.sign(b), local.l1 * (b == 0)


def _least_imbalance(
    imbalance: Floats, loose: Rows, holds: Floats, whitener: Whitener, settled: float
) -> Floats:
    """Return the imbalance that the loose rows and the zero coefficients cannot cancel.

    Each can add up to its weight, or its hold, either way. Zero if the square left is `settled`.
    """
    limits = np.concatenate([loose.weights, holds])
    is_free, left = limits > 0, imbalance

    def summed(amounts: Floats) -> Floats:
        return (loose.z.tdot(amounts[: len(loose)]) + amounts[len(loose) :]) @ whitener

    for _ in range(_ROUNDS):
        if left @ left <= settled or not is_free.any():
            break
        room = limits * is_free
        step = _balancing_step(loose.z, room, whitener, imbalance)
        amounts = room * np.concatenate([loose.z @ step, step])
        left, is_spent = imbalance - summed(amounts), np.abs(amounts) > limits
        if not is_spent.any():
            break
        imbalance = imbalance - summed(np.where(is_spent, np.sign(amounts) * limits, 0))
        is_free, left = is_free & ~is_spent, imbalance
    return left * (left @ left > settled)


def _balancing_step(z: Matrix, room: Floats, whitener: Whitener, imbalance: Floats) -> Floats:
    """Find the step whose moves, of rows and then coefficients, times `room` cancel `imbalance`."""
    of_rows, of_columns = np.split(room, [len(z)])
    if isinstance(whitener, np.ndarray):
        gram = whitener.T @ (z.gram(of_rows) + np.diag(of_columns)) @ whitener
        solve = positive_solver(gram + _RIDGE * np.trace(gram) * np.eye(len(gram)))
        return whitener @ solve(imbalance)
    # The same system, but not whitened, which would fill in the block of levels.
    table, free = whitener.triangle.gram, np.sort(whitener.triangle.independent)
    probes = whitener.triangle.projected_whitener()
    trace = of_rows @ Metric(probes)(z) + of_columns @ np.sum(probes**2, axis=1)
    gram = plus_diagonal(gram_of(z, of_rows), of_columns) + _RIDGE * float(trace) * table
    step = np.zeros(z.width)
    step[free] = positive_solver(principal(gram, free))((table @ (whitener @ imbalance))[free])
    return step


def is_resolved(
    regression: Regression, factor: Factor, ordinary: Matrix, sample: Rows, beta: Floats
) -> bool:
    """Whether double precision can tell this fit from a worse one.

    It cannot where a few rows, by their weights or their values, dwarf the rest. `ordinary` holds
    some typical rows, not shifted. `sample` stands for the table; squared loss needs none.
    """
    if regression.target is None:
        return True
    if regression.overflows(sample.z, beta):
        return False
    origin, contrast = factor.origin, regression.contrast(beta)
    dependences = factor.triangle(regression.features).dependences().items()
    if any(_share_left(ordinary, origin, *each) > 0.5 for each in dependences):
        return False
    if regression.kind is Kind.SQUARED:
        blur, size = _blur_of_squares(factor, contrast), factor.sum_of_squares(contrast)
    else:
        residuals, terms = sample.z @ contrast, precision.term_sizes(sample.z, beta)
        errors = _MEAN_ROUNDING * (terms + _intercept_size(origin, contrast))
        # A row that the fit should pass through is itself off by some roundings.
        residuals[np.abs(residuals) < 100 * errors] = 0
        loss = regression.loss_on(sample.z)
        bends = (precision.loss_changes(loss, residuals, e) for e in (-errors, errors))
        blur = float(sample.weights @ sum(bends)) / 2
        size = regression.deciding_loss(sample, beta)
    if blur <= _MOST_BLUR * (size + regression.penalty_at(beta)):
        return True
    if regression.kind is Kind.LINKED:  # or else the fit must be perfect
        return size <= regression.rounding_loss(sample, precision.typical_terms(sample.z, beta))
    return not _share_left(ordinary, origin, regression.target, contrast, _MOST_ROUNDING)


def has_precise_loss(regression: Regression, sample: Rows, beta: Floats) -> bool:
    """Whether the rounding of the residuals cancels in the objective, or is all that there is."""
    errors = _MEAN_ROUNDING * precision.term_sizes(sample.z, beta)
    noise = np.linalg.norm(sample.weights * regression.row_slopes(sample.z, beta) * errors)
    size = regression.objective(sample, beta)
    perfect = regression.rounding_loss(sample, precision.typical_terms(sample.z, beta))
    return bool(noise <= _MOST_BLUR / 2 * size or size <= 100 * perfect)


def has_precise_squares(factor: Factor, contrast: Floats, rows: int) -> bool:
    """Whether R gives this sum of squares closely, or a pass over the rows could do no better.

    R's rounding is spread over the rows, and so cancels but for the square root of their number.
    """
    share = _blur_of_squares(factor, contrast) / (factor.sum_of_squares(contrast) or 1e-300)
    return share > _MOST_BLUR or 2 * math.sqrt(share / rows) <= _MOST_BLUR


def _blur_of_squares(factor: Factor, contrast: Floats) -> float:
    norms = factor.norms
    terms = np.abs(contrast) @ norms + _intercept_size(factor.origin, contrast) * norms[0]
    return float(_MEAN_ROUNDING * terms) ** 2


def _intercept_size(origin: Floats, contrast: Floats) -> float:
    """Return the size of the intercept that a model stores, which is for unshifted columns."""
    return abs(float(contrast[0] - origin @ contrast[: len(origin)]))


def _share_left(
    ordinary: Matrix, origin: Floats, column: int, combination: Floats, most: float = math.inf
) -> float:
    """Find the share of the rows that have `column` on which a combination is not zero.

    Rounding excuses no more than `most` times the column's spread, however large the terms are.
    """
    combination = combination.copy()
    combination[0] -= origin @ combination[: len(origin)]
    values = ordinary @ np.eye(1, ordinary.width, column)[0]
    if not (filled := values != 0).any():
        return 0.0
    spread = precision.typical_size(values - np.median(values))
    allowed = 100 * precision.ROUNDING * precision.term_sizes(ordinary, combination)
    allowed = np.minimum(allowed, most * spread) if spread else allowed
    is_left = np.abs(ordinary @ combination) > allowed + 10 * COLLINEAR * spread
    return float(np.mean(is_left[filled]))
