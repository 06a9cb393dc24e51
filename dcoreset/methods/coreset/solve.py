"""Fit models on a coreset: on its rows, or for squared loss on the factor that it holds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dcoreset.errors import InputError, Note, RowError, listing
from dcoreset.maths.algebra.basis import unshifted
from dcoreset.maths.algebra.bordered import eliminated
from dcoreset.maths.algebra.level_factor import with_levels_eliminated
from dcoreset.maths.algebra.matrix import Floats, Rows
from dcoreset.maths.objectives.losses import Kind
from dcoreset.maths.objectives.regression import Regression, Solution
from dcoreset.maths.solvers import least_squares, minimise
from dcoreset.maths.solvers.audit import FROM_FACTOR, Verdict, audited
from dcoreset.methods.coreset.own_error import (
    LEAST_ROWS,
    own_error,
    replicate_weights,
    uniform_replicates,
)
from dcoreset.methods.coreset.recasting import Recast
from dcoreset.methods.coreset.sizes import shortfall
from dcoreset.results.coreset import CoresetRecord
from dcoreset.results.model import (
    ModelRecord,
    context_of,
    diverging,
    model_from,
    with_notes,
    with_sampling_errors,
)
from dcoreset.table.design import PROBABILITY
from dcoreset.table.layout import Layout
from dcoreset.table.problem import Problem
from dcoreset.threads import driver_algebra

_POOR_EXCESS = 0.01
_CLEARLY_WORSE = 1.5  # beyond the noise of two estimates of an excess
_UNSEEN_ROWS = Note.info(
    "`excess` assumes that the table has no row far beyond the uniform sample's. One such row can "
    "hold most of this loss"
)


def solve(
    coreset: CoresetRecord,
    problem: Problem,
    from_factor: bool = False,
    recast: Recast | None = None,
) -> list[ModelRecord]:
    """Fit each target, loss and penalty. `recast` is what made the coreset, if anything did."""
    header, layout, size = coreset.header, coreset.layout.within(problem.domain), len(coreset)
    try:
        rows, origin = coreset.rows(layout)
    except RowError as error:
        raise InputError(f"in the coreset, {error.problem}") from None
    problem, models = problem.with_scales(layout, rows, origin), []
    is_level = eliminated(rows.z)
    with driver_algebra(layout.width if is_level is None else int((~is_level).sum())):
        estimator = _Estimator(coreset, rows, origin, recast)
        weights, distortion = coreset.factor.norms**2, coreset.distortion
        for regression in problem.regressions(layout):
            is_from_factor = from_factor and regression.kind is Kind.SQUARED and size < header.rows
            if is_from_factor:
                solution, objective, verdict = _from_factor(coreset, regression, rows, origin)
            else:
                solution = minimise(regression, rows, origin)
                objective, verdict = _judged(coreset, regression, rows, origin, solution)
            model = model_from(layout, origin, regression, solution, objective, verdict, weights)
            model = replace(model, rows=header.rows, rows_dropped=header.rows_dropped)
            model = replace(model, passes=header.passes, size=size)
            model = replace(model, distortion=None if np.isnan(distortion) else distortion)
            if model.exact or is_from_factor or size == header.rows:
                model = _without_error(model)
            else:
                model = estimator.with_error(model, regression, solution)
            notes = [*coreset.notes, *problem.notes, *model.notes]
            if not model.exact:
                notes += filter(None, [shortfall(coreset, regression.loss, estimator.drawn)])
            models.append(replace(model, notes=tuple(notes)))
    return models


@dataclass(frozen=True)
class _Estimator:
    """Gives the fits on some rows of a coreset their own errors, or says why they have none."""

    coreset: CoresetRecord
    rows: Rows
    origin: Floats
    recast: Recast | None

    @property
    def drawn(self) -> CoresetRecord:
        """The coreset as `reduce` made it, to which any advice on the size applies."""
        return self.recast.original if self.recast else self.coreset

    @cached_property
    def replicates(self) -> Floats:
        return self.recast.replicates() if self.recast else replicate_weights(self.coreset)

    def with_error(
        self, model: ModelRecord, regression: Regression, solution: Solution
    ) -> ModelRecord:
        coreset, rows, drawn = self.coreset, self.rows, self.drawn
        reason = _no_estimate(coreset, regression, rows, solution)
        may_be_chance = self.recast and len(rows) < LEAST_ROWS * len(regression.features)
        if not may_be_chance and _is_perfect(regression, rows, solution):
            return _without_error(model)
        if reason:  # no one chose the size for a recast model, so this may come as a surprise
            return with_notes(model, (Note if self.recast else Note.info)(f"no `excess`: {reason}"))
        if warning := _missed_tail(coreset, regression, rows):
            return with_notes(model, warning)
        estimate = partial(
            own_error, regression, rows, solution.beta, table_rows=coreset.header.rows
        )
        found = estimate(self.replicates)
        root = unshifted(found.root, self.origin)
        root[diverging(model, coreset.factor)] = np.nan
        excess = found.excess / model.objective if model.objective > 0 else 0.0
        notes = _too_small(excess, drawn)
        if drawn.header.method == "uniform":
            notes += [_UNSEEN_ROWS] * _is_exponential(regression)
        elif self.recast:
            uniform = estimate(uniform_replicates(coreset, len(drawn) / drawn.header.rows))
            notes += _worse_than_uniform(found.excess, uniform.excess)
        return with_notes(with_sampling_errors(model, root, excess), *notes)


def _without_error(model: ModelRecord) -> ModelRecord:
    return with_sampling_errors(model, np.zeros((context_of(model).layout.width, 1)), 0.0)


def _from_factor(
    coreset: CoresetRecord, regression: Regression, rows: Rows, origin: Floats
) -> tuple[Solution, float, Verdict]:
    """Solve least squares for the whole table. Also returns its objective, and if it is exact."""
    factor = with_levels_eliminated(coreset.factor.shifted(origin), rows.z)
    solution, whole, ordinary = (
        least_squares(regression, factor),
        factor.as_rows(),
        rows.z.shifted(origin),
    )
    verdict = audited(FROM_FACTOR, regression, whole, solution, factor, ordinary)
    return solution, regression.objective(whole, solution.beta), verdict


def _worse_than_uniform(excess: float, uniform_excess: float) -> list[Note]:
    if not excess > _CLEARLY_WORSE * uniform_excess > 0:
        return []
    times = f"about {excess / uniform_excess:.1f} times the excess of a uniform sample of its size"
    return [Note(f"for this model the coreset has {times}. Reduce the table for this model")]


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
    if len(coreset) < LEAST_ROWS * len(regression.features):
        return f"it needs at least {LEAST_ROWS} rows for each coefficient"
    if (coreset.column(PROBABILITY) == 1).all():  # as may be so of a subset
        return "each of these rows was sure to be drawn, so they say nothing of those that were not"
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


def _too_small(excess: float, coreset: CoresetRecord) -> list[Note]:
    if excess <= _POOR_EXCESS:
        return []
    # The excess falls at least as fast as the size grows.
    size = min(int(float(f"{2 * len(coreset) * excess / _POOR_EXCESS:.1g}")), coreset.header.rows)
    gap = f"the loss is about {excess:.1%} above the least, by the coreset's own estimate"
    return [Note(f"{gap}. Use --size {size}, or --exact")]
