"""Detect separation, which leaves a deviance with no finite minimum.

That happens if some direction moves rows at the edge (a 0 or a 1, or a count of 0) outwards, and no
other row at all. A descent follows that direction until those rows' loss is spent. So the minimum
is finite if the other rows alone still determine every coefficient. If they do not, the direction
is looked for among those that they leave loose.
"""

from __future__ import annotations

import numpy as np

from dcoreset.maths.algebra.level_factor import factor_of
from dcoreset.maths.algebra.matrix import Floats, Ints, Mask, Rows
from dcoreset.maths.objectives.regression import Regression, Separation

_SPENT = 1e-9  # of the whole loss: a thousand times the gain at which a descent stops
_PERFECT = 1e-12  # of the total weight: what is left when every row is spent
_CERTAIN = 1e-3  # a row's own loss, so that a tiny weight alone does not make it spent
_STILL = 1e-9  # of the largest move: the rounding of a direction
_NAMED = 0.1  # of the largest term in a separating direction


def spent_rows(regression: Regression, rows: Rows, beta: Floats) -> Mask:
    """Mark the rows at the edge that a deviance's fit predicts with all but certainty."""
    loss = regression.deviance_on(rows.z)
    values = loss.value(regression.residuals(rows.z, beta))
    losses, unit = rows.weights * values, loss.unit
    limit = _SPENT * losses.sum() + _PERFECT * unit * (rows.weights @ loss.at_edge)
    return loss.at_edge & (losses <= limit) & (values <= _CERTAIN * unit)


def find_separation(
    regression: Regression, rows: Rows, beta: Floats, spent: Mask, redundant: Ints
) -> Separation | None:
    """Find the separation, if any, where a descent ended. Column 0 means all outcomes agree."""
    free = np.setdiff1d(regression.features, redundant)
    if spent.all():
        everywhere = np.eye(len(beta))[:, free]
        if 0 in free and not np.ptp(rows.z.dense[:, regression.target]):
            return Separation((0,), everywhere)
    if regression.penalty is not None:  # it holds all but the intercept
        return None
    if spent.all():
        return Separation(_largest_terms(rows, beta, free), everywhere)
    rest = rows.take(np.flatnonzero(~spent))
    if not (dependences := factor_of(rest.z).triangle(free).dependences()):
        return None
    loose = np.column_stack(list(dependences.values()))
    columns = _separating(regression, rows.take(np.flatnonzero(spent)), rest, loose, free)
    return Separation(columns, loose) if columns else None


def _separating(
    regression: Regression, rows: Rows, rest: Rows, loose: Floats, free: Ints
) -> tuple[int, ...]:
    """The chief columns of a loose direction that moves the spent `rows` outwards, if one does."""
    outwards = np.where(rows.z.dense[:, regression.target] > 0, 1.0, -1.0)
    # A level is named itself, even if it is the baseline and so has no coefficient.
    sizes, elsewhere = (own.z.absolute().tdot(np.ones(len(own))) for own in (rows, rest))
    is_lost = (sizes > 0) & (elsewhere == 0)
    is_lost[[regression.target, regression.offset or regression.target]] = False
    if (one_way := is_lost & (np.abs(rows.z.tdot(outwards)) >= (1 - 1e-12) * sizes)).any():
        return tuple(np.flatnonzero(one_way).tolist())
    amounts = _outward_mixture(outwards[:, None] * (rows.z @ loose))
    return () if amounts is None else _largest_terms(rows, loose @ amounts, free)


def _outward_mixture(moves: Floats) -> Floats | None:
    """Mix directions, given how far each moves each row outwards, so that no row moves in."""
    from scipy.optimize import linprog

    units = np.abs(moves).max(axis=0) + 1e-300
    moves = np.where(np.abs(moves) > _STILL * units, moves / units, 0)
    moves = moves[moves.any(axis=1)]
    found = linprog(-moves.sum(axis=0), -moves, np.zeros(len(moves)), bounds=(-1, 1))
    return found.x / units if found.success and found.fun < -1e3 * _STILL else None


def _largest_terms(rows: Rows, direction: Floats, columns: Ints) -> tuple[int, ...]:
    ones = np.ones(len(rows))
    counts = np.maximum(rows.z.absolute().tdot(ones), 1e-300)
    terms = np.abs(direction) * rows.z.squares().tdot(ones) / counts
    terms, columns = terms[columns[columns > 0]], columns[columns > 0]
    if terms.max(initial=0) <= 1e-3 * abs(direction[0]):
        return (0,)
    return tuple(columns[terms >= _NAMED * terms.max()].tolist())
