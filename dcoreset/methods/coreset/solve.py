"""Fit models on a coreset's rows alone."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from dcoreset.errors import InputError, Note, RowError, listing
from dcoreset.maths.algebra.basis import unshifted
from dcoreset.maths.algebra.bordered import eliminated
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.matrix import Floats, Rows
from dcoreset.maths.objectives.losses import Kind
from dcoreset.maths.objectives.regression import Regression, Solution
from dcoreset.maths.solvers import minimise
from dcoreset.maths.solvers.audit import Verdict, audited
from dcoreset.methods.coreset.own_error import OwnError, own_error, replicate_weights
from dcoreset.methods.coreset.sizes import shortfall
from dcoreset.results.coreset import CoresetRecord
from dcoreset.results.model import (
    ModelRecord,
    diverging,
    model_from,
    with_notes,
    with_sampling_errors,
)
from dcoreset.table.layout import Layout
from dcoreset.table.problem import Problem
from dcoreset.threads import driver_algebra

_POOR_EXCESS = 0.01
_LEAST_ROWS = 4  # for each coefficient. With fewer, the fit has used up the evidence of its error
_UNSEEN_ROWS = Note.info(
    "`excess` assumes that the table has no row far beyond the uniform sample's. One such row can "
    "hold most of this loss"
)


def solve(coreset: CoresetRecord, problem: Problem) -> list[ModelRecord]:
    header, layout, size = coreset.header, coreset.layout.within(problem.domain), len(coreset)
    try:
        rows, origin = coreset.rows(layout)
    except RowError as error:
        raise InputError(f"in the coreset, {error.problem}") from None
    problem, models = problem.with_scales(layout, rows, origin), []
    is_level = eliminated(rows.z)
    with driver_algebra(layout.width if is_level is None else int((~is_level).sum())):
        changes, weights = cache(partial(replicate_weights, coreset)), coreset.factor.norms**2
        for regression in problem.regressions(layout):
            solution = minimise(regression, rows, origin)
            objective, verdict = _judged(coreset, regression, rows, origin, solution)
            model = model_from(layout, origin, regression, solution, objective, verdict, weights)
            model = replace(model, rows=header.rows, rows_dropped=header.rows_dropped)
            model = replace(model, passes=header.passes, size=size, distortion=coreset.distortion)
            if model.exact or size == header.rows or _is_perfect(regression, rows, solution):
                model = with_sampling_errors(model, np.zeros((layout.width, 1)), 0.0)
            elif reason := _no_estimate(coreset, regression, rows, solution):
                model = with_notes(model, Note.info(f"no `excess`: {reason}"))
            elif warning := _missed_tail(coreset, regression, rows):
                model = with_notes(model, warning)
            else:
                found = own_error(regression, rows, solution.beta, changes(), header.rows)
                model = _with_error(model, found, origin, coreset.factor)
                if header.method == "uniform" and _is_exponential(regression):
                    model = with_notes(model, _UNSEEN_ROWS)
            notes = [*coreset.notes, *problem.notes, *model.notes]
            if not model.exact:
                notes += filter(None, [shortfall(coreset, regression.loss)])
            models.append(replace(model, notes=tuple(notes)))
    return models


def _judged(
    coreset: CoresetRecord, regression: Regression, rows: Rows, origin: Floats, solution: Solution
) -> tuple[float, Verdict]:
    """The objective, and whether the solution is the table's own."""
    header, objective = coreset.header, regression.objective(rows, solution.beta)
    name = optimum_name(coreset.layout, regression)
    if len(coreset) == header.rows:
        certificate = "solved on every row"
    elif known := [own for own in coreset.optima if name.items() <= own.items()]:
        certificate, objective = "the coreset has the table's optimum", known[0]["objective"]
    else:
        return objective, Verdict()
    factor, ordinary_rows = coreset.factor.shifted(origin), rows.z.shifted(origin)
    return objective, audited(certificate, regression, rows, solution, factor, ordinary_rows)


def optimum_name(layout: Layout, regression: Regression) -> dict[str, Any]:
    penalty = regression.penalty and str(regression.penalty)
    target = layout.target_name(regression.target)
    return {"target": target, "loss": str(regression.loss), "penalty": penalty}


def _is_perfect(regression: Regression, rows: Rows, solution: Solution) -> bool:
    """Whether the fit passes through every row, so that its loss is only rounding."""
    if regression.kind is Kind.LINKED or regression.penalty is not None:
        return False
    return not regression.residual_scale(rows, solution.beta, off_fit=True)


def _no_estimate(
    coreset: CoresetRecord, regression: Regression, rows: Rows, solution: Solution
) -> str | None:
    if coreset.anchoring is None:
        return (
            "the coreset does not record how it was calibrated, as it or a part of it was saved by "
            "an earlier dcoreset, or for a loss of your own"
        )
    if len(coreset) < _LEAST_ROWS * len(regression.features):
        return f"it needs at least {_LEAST_ROWS} rows for each coefficient"
    if (regression.loss.power or 1) < 1:
        return "it cannot be estimated for a power below 1"
    is_robust = regression.kind in (Kind.SMOOTH, Kind.KINKED)
    if is_robust and not regression.residual_scale(rows, solution.beta):
        return "most rows lie exactly on the fit, so it has no density"
    layout = coreset.layout
    # Calibration vouches that a level with no events in the coreset has none in the table.
    separation, is_calibrated = solution.separation, coreset.calibration != "none"
    if separation and (min(separation.columns) < layout.dense_width or not is_calibrated):
        return "the outcomes are separated"
    if regression.kind is Kind.LINKED:
        return layout.within(regression.deviance.domain).offset_doubt(coreset.factor)
    return None


def _missed_tail(coreset: CoresetRecord, regression: Regression, rows: Rows) -> Note | None:
    """Warn of a long tail: under a steep loss, unseen rows can hold nearly all the excess."""
    is_steep = _is_exponential(regression) or (regression.loss.power or 1) >= 2
    if is_steep and coreset.header.method == "uniform" and (names := _long_tailed(coreset, rows)):
        return Note(
            f"no `excess`: a uniform sample misses the long tail of {listing(names)}, where this "
            "fit may be far off. Leave out --method uniform"
        )
    return None


def _is_exponential(regression: Regression) -> bool:
    return regression.kind is Kind.LINKED and regression.deviance.link_name == "log"


def _long_tailed(coreset: CoresetRecord, rows: Rows) -> list[str]:
    """The numbers that reach further than a Gaussian would, in a uniform sample or in the table."""
    design, factor, count = coreset.design, coreset.factor, len(rows)
    names = design.dense[: -len(design.targets)]
    columns = rows.z.dense[:, 1 : 1 + len(names)]
    deviations = np.abs(columns - np.average(columns, axis=0, weights=rows.weights))
    spread = np.sqrt(np.average(deviations**2, axis=0, weights=rows.weights))
    in_table = factor.deviations[1 : 1 + len(names)]
    is_long = deviations.max(axis=0) > (np.sqrt(2 * np.log(count)) + 1) * spread
    is_long |= in_table > (1 + 2.5 / np.sqrt(count)) * spread + 1e-9 * np.abs(columns[0])
    return [name for name, own in zip(names, is_long, strict=True) if own]


def _with_error(model: ModelRecord, found: OwnError, origin: Floats, factor: Factor) -> ModelRecord:
    excess = found.excess / model.objective if model.objective > 0 else 0.0
    root = unshifted(found.root, origin)
    root[diverging(model, factor)] = np.nan
    model = with_sampling_errors(model, root, excess)
    if excess <= _POOR_EXCESS:
        return model
    # The excess falls at least as fast as the size grows.
    assert model.size is not None
    size = min(int(float(f"{2 * model.size * excess / _POOR_EXCESS:.1g}")), model.rows)
    gap = f"the loss is about {excess:.1%} above the least, by the coreset's own estimate"
    return with_notes(model, Note(f"{gap}. Use --size {size}, or --exact"))
