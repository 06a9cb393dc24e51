"""Fit a problem by the sparse method, and put the results in the user's terms."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from dcoreset.errors import InputError, Note, listing
from dcoreset.maths.algebra.matrix import Floats, Ints
from dcoreset.maths.objectives.deviances import Deviance
from dcoreset.maths.objectives.penalties import Penalty, net_strengths
from dcoreset.maths.objectives.regression import Regression, Separation, Solution
from dcoreset.maths.solvers.audit import Verdict
from dcoreset.maths.solvers.sparse_steps import undetermined
from dcoreset.methods.coreset.planning import memory_limit
from dcoreset.methods.sparse.arrangement import Arrangement
from dcoreset.methods.sparse.errors import with_absorbed_covariance
from dcoreset.methods.sparse.inventory import Inventory
from dcoreset.methods.sparse.newton import Optimum, Search
from dcoreset.options import FitOptions
from dcoreset.passes.blockwise import FirstPass
from dcoreset.passes.runner import Passes
from dcoreset.results.model import ModelRecord, model_from, with_notes
from dcoreset.table.problem import Problem
from dcoreset.threads import as_task

_COPIES = 15  # of a number for each level and each border column, that the driver holds at once
_NAME_BYTES = 400  # for each named coefficient
_MOST_BLAMED = 50


def fit_sparse(
    passes: Passes,
    inventory: Inventory,
    first_pass: FirstPass,
    problem: Problem,
    options: FitOptions,
) -> list[ModelRecord] | None:
    """Fit each target, loss and penalty.

    Returns None if some columns are collinear and a factor is possible, which can tell which.
    """
    layout, tally, models = inventory.layout, first_pass.tally, []
    may_factor = not (layout.is_too_wide or layout.design.absorbed)
    with as_task():
        for search, penalty, optimum in _optima(passes, inventory, first_pass, problem, options):
            loose = _loose_features(search, inventory) if optimum.verdict.certificate else []
            if may_factor and (loose or len(_redundant(search))):
                return None
            model = _model(search, inventory, optimum, penalty, _loose_notes(search, loose))
            if options.wants_covariance:
                model = with_absorbed_covariance(search, optimum.beta, model, options)
            models.append(model)
    used, dropped = tally.used, tally.dropped
    return [replace(own, passes=passes.count, rows=used, rows_dropped=dropped) for own in models]


def _optima(
    passes: Passes,
    inventory: Inventory,
    first_pass: FirstPass,
    problem: Problem,
    options: FitOptions,
) -> Iterator[tuple[Search, Penalty | None, Optimum]]:
    """Solve the problems in order. In a path of penalties, each starts from the last one's pass."""
    layout, unlisted = inventory.layout, np.zeros(0, np.intp)
    for target, loss in product(layout.design.targets, problem.losses):
        regression = Regression(unlisted, layout.target(target), loss, offset=layout.offset)
        search = None
        for penalty in list[Penalty | None](problem.penalties) or [None]:
            l1, l2 = net_strengths(penalty) or (0.0, 0.0)
            if not (search and search.arrangement.is_penalised and (l1 or l2)):
                arrangement = Arrangement.of(layout, bool(l1 or l2), options.wants_covariance)
                _check_memory(arrangement)
                search = Search(passes, inventory, first_pass, arrangement, regression)
            yield search, penalty, search.optimum(l1, l2)


def _check_memory(arrangement: Arrangement) -> None:
    layout, columns = arrangement.layout, len(arrangement.border)
    names = _NAME_BYTES * layout.without_absorbed().width
    if (needed := 8 * _COPIES * layout.width * columns + names) > (available := memory_limit()):
        raise InputError(
            f"{arrangement.count:,} levels beside {columns:,} other columns need about "
            f"{needed / 1e9:.1f} GB on the driver, which has {available / 1e9:.1f} GB. Use fewer "
            "numeric features, or --absorb the categories that need no coefficients"
        )


def _model(
    search: Search,
    inventory: Inventory,
    optimum: Optimum,
    penalty: Penalty | None,
    notes: Iterable[Note],
) -> ModelRecord:
    arrangement, thin, regression = search.arrangement, search.thin, search.regression
    count, beta = arrangement.count, optimum.beta.copy()
    weights = inventory.squares[arrangement.columns]
    weights[:count] *= ~thin.spent
    if isinstance(regression.loss, Deviance):
        far = thin.infinities(regression.loss, len(arrangement.plain), search.reach(beta))
        beta[:count] = np.where(thin.spent, far, beta[:count])
    beta = arrangement.with_baselines(beta, weights)
    separation = _separation(search, optimum, weights)
    solution = Solution(arrangement.in_z(beta), True, _redundant(search), separation)
    model = model_from(
        arrangement.layout,
        search.first_pass.origin,
        replace(regression, penalty=penalty),
        solution,
        optimum.objective,
        Verdict() if separation else optimum.verdict,
        arrangement.in_z(weights),
    )
    return with_notes(model, *thin.notes(arrangement, inventory.rows), *notes)


def _redundant(search: Search) -> Ints:
    """The columns of Z whose directions were dropped."""
    arrangement = search.arrangement
    places = arrangement.count + np.flatnonzero(arrangement.free[arrangement.count :])
    return arrangement.columns[np.setdiff1d(places, search.directions.own)]


def _separation(search: Search, optimum: Optimum, weights: Floats) -> Separation | None:
    """Find the columns that run to infinity. An absorbed level with no events is not counted."""
    arrangement, count = search.arrangement, search.arrangement.count
    moves: Floats = np.zeros(len(optimum.beta))
    if optimum.flight is not None:
        reach = search.point.found.reach
        moves = arrangement.with_baselines(optimum.flight, weights)
        sizes = np.abs(moves) * np.append(np.full(count, reach[0]), reach[1:])
        moves *= sizes > 1e-4 * sizes.max()
    is_named = ~arrangement.layout.absorbed[arrangement.columns[:count]]
    moves[:count] += search.thin.spent & is_named
    if not len(columns := np.flatnonzero(moves := arrangement.in_z(moves))):
        return None
    blamed = columns[1:] if columns[0] == 0 and len(columns) > 1 else columns
    named = moves[: arrangement.layout.without_absorbed().width, None]
    return Separation(tuple(blamed[:_MOST_BLAMED].tolist()), named)


def _loose_features(search: Search, inventory: Inventory) -> list[str]:
    """Name the features that have levels whose effects the table does not determine."""
    arrangement, count = search.arrangement, search.arrangement.count
    if arrangement.is_penalised or len(arrangement.features) < 2:
        return []
    weights = inventory.squares[arrangement.columns[:count]] * ~search.thin.spent
    marks = undetermined(
        search.point.hessian, arrangement.free, lambda own: arrangement.with_baselines(own, weights)
    )
    return [feature.name for feature, own in arrangement.spans.items() if marks[own].any()]


def _loose_notes(search: Search, names: list[str]) -> Iterator[Note]:
    text = (
        f"the effects of {listing(names)} are not unique, as when one category is nested in "
        "another or the levels fall into groups that share no row. Only their sums are known, for "
        "levels that occur together"
    )
    if names:
        is_absorbed = {*names} <= {*search.arrangement.layout.design.absorbed}
        yield Note.info(text) if is_absorbed else Note(text)
