"""The sizes that tolerances are measured against, and sums that absurd targets cannot swamp.

A fill value of 1e30 adds a constant to a robust loss, beside which everything that the fit decides
is rounding error. So losses are compared through their changes, row by row, and a tolerance is a
share of the loss of the *deciding* rows: those whose residual a change of fit could remove.
"""

from __future__ import annotations

import numpy as np

from dcoreset.maths.algebra.matrix import Floats, Matrix
from dcoreset.maths.objectives.losses import Kind, Loss, kind_of

ROUNDING = 1e-15  # of a residual, as a share of the terms that it is summed from
_FAR = 100  # times the targets' unit and the row's own fitted value
_SLIGHT = 1e-6  # under this share of a residual, a move is measured by the slope at its middle
_SLIGHT_MOVE = 1e-4  # a move of a linear predictor under this is measured in the same way
_LEVELS = np.array([0.02, 0.1, 0.5])
_ENOUGH_ROWS = 2_000  # for a typical size


def evenly_spaced(values: Floats) -> Floats:
    """Pick evenly spaced values, enough to say what is typical of them all."""
    return values[:: len(values) // _ENOUGH_ROWS + 1]


def typical_size(values: Floats) -> float:
    """Estimate the median of the non-zero sizes, even if nearly all of them are wild.

    Low quantiles are scaled up as if the sizes were spread evenly, and the least result is taken.
    """
    sizes = np.abs(evenly_spaced(values[values != 0]))
    if not len(sizes):
        return 0.0
    levels = np.maximum(_LEVELS, 1 / (len(sizes) + 1))
    return float(np.min(np.quantile(sizes, _LEVELS, method="lower") * 0.5 / levels))


def horizon(unit: float, fitted: Floats) -> Floats:
    """Give each row the largest residual that counts as deciding. `unit` is the targets' size."""
    return _FAR * (unit + np.abs(fitted)) if unit else np.full(len(fitted), np.inf)


def total_loss(loss: Loss, weights: Floats, residuals: Floats) -> float:
    """Sum the rows' weighted losses. The sum is infinite if it overflows, and is never capped."""
    with np.errstate(over="ignore"):
        return float(weights @ loss.value(residuals))


def deciding_loss(loss: Loss, weights: Floats, residuals: Floats, limits: Floats) -> float:
    return total_loss(loss, weights, np.where(np.abs(residuals) <= limits, residuals, 0))


def loss_changes(loss: Loss, residuals: Floats, moves: Floats) -> Floats:
    """Compute loss(r - move) - loss(r) for each row, to 10 digits however large r is."""
    if (kind := kind_of(loss)) is Kind.KINKED:
        moved = residuals - moves
        before, after = loss.derivative(residuals), loss.derivative(moved)
        return (after - before) * moved - before * moves
    if kind is Kind.LINKED:  # these bend on a scale of 1, and hold their rows
        is_slight = np.abs(moves) < _SLIGHT_MOVE
        by_slope = -moves * loss.derivative(residuals - moves / 2)
        if is_slight.all():
            return by_slope
        return np.where(is_slight, by_slope, loss.value(residuals - moves) - loss.value(residuals))
    is_slight = np.abs(moves) < _SLIGHT * np.abs(residuals)
    if is_slight.all():
        return -moves * loss.derivative(residuals - moves / 2)
    changes = loss.value(residuals - moves) - loss.value(residuals)
    if len(slight := np.flatnonzero(is_slight)):
        changes[slight] = -moves[slight] * loss.derivative(residuals[slight] - moves[slight] / 2)
    return changes


def compensated_product(z: Matrix, coefficients: Floats) -> Floats:
    """Compute z . coefficients, with the dense terms summed as if in twice the precision.

    Each product and sum is split into its rounded value and its error, as in "Accurate sum and dot
    product".
    """
    total = np.zeros(len(z)) if z.sparse is None else z.sparse @ coefficients[z.dense_width :]
    lost = np.zeros(len(z))
    for column, factor in zip(z.dense.T, coefficients, strict=False):
        (a, b), (c, d), term = _halves(column), _halves(factor), column * factor
        lost += ((a * c - term) + a * d + b * c) + b * d
        before, total = total, total + term
        added = total - before
        lost += (before - (total - added)) + (term - added)
    return total + lost


def _halves(values: Floats) -> tuple[Floats, Floats]:
    """Split each value into two parts of 26 bits, whose products are exact."""
    scaled = values * (2**27 + 1)
    high = scaled - (scaled - values)
    return high, values - high


def term_sizes(z: Matrix, coefficients: Floats) -> Floats:
    """Sum the absolute terms of z . coefficients, for each row."""
    return z.absolute() @ np.abs(coefficients)


def typical_terms(z: Matrix, coefficients: Floats) -> float:
    """Average `term_sizes` over some of the rows, with the wild ones pulled in."""
    sizes = term_sizes(z.take(np.arange(0, len(z), len(z) // _ENOUGH_ROWS + 1)), coefficients)
    return float(np.minimum(sizes, _FAR**2 * typical_size(sizes)).mean())
