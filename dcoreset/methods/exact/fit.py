"""Find the full table's optimum: from the factor for squared loss, and otherwise by refinement."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dcoreset.budgets import BUDGETS
from dcoreset.maths.algebra.matrix import Floats, Rows
from dcoreset.maths.objectives import precision
from dcoreset.maths.objectives.deviances import overflow
from dcoreset.maths.objectives.losses import Kind
from dcoreset.maths.objectives.precision import compensated_product
from dcoreset.maths.objectives.regression import Regression, Solution
from dcoreset.maths.sampling.pilot import PilotSize
from dcoreset.maths.solvers import audit, fit_pilot, least_squares, minimise
from dcoreset.maths.solvers.audit import FROM_FACTOR, Verdict, audited, has_precise_loss
from dcoreset.methods.exact.refine import refine
from dcoreset.methods.exact.search import Refined, is_resolved
from dcoreset.passes.runner import Passes
from dcoreset.passes.survey import Survey, take_survey
from dcoreset.results.model import ModelRecord, beta_of, model_from
from dcoreset.scoring.evaluation import SummingLosses
from dcoreset.table.design import Design
from dcoreset.table.problem import Problem
from dcoreset.threads import driver_algebra, map_fits


def fit_exactly(
    passes: Passes, design: Design, problem: Problem
) -> tuple[Survey, Problem, list[ModelRecord]]:
    """Find the optimum of a convex or squared problem. Also returns the problem with its scales."""
    survey = take_survey(passes, design, exact_pilot_size(problem))
    return survey, *fit_surveyed(passes, survey, problem)


def exact_pilot_size(problem: Problem) -> PilotSize | None:
    if problem.is_squared:
        return None
    is_kinked = bool(problem.kinks)
    return PilotSize(for_band=is_kinked, whole_values=BUDGETS.whole_table_values * is_kinked)


def fit_surveyed(
    passes: Passes, survey: Survey, problem: Problem
) -> tuple[Problem, list[ModelRecord]]:
    """Do as `fit_exactly`, from a survey that has a pilot unless the loss is squared."""
    if problem.is_squared:
        regressions = problem.regressions(survey.layout)
        return problem, [fit_squared(passes, survey, each) for each in regressions]
    with driver_algebra(survey.factor.factored_width):
        problem = problem.with_scales(survey.layout, survey.pilot, survey.origin)
        passes.notes += problem.notes
        regressions = problem.regressions(survey.layout)
        starts = map_fits(lambda each: (each, _start(survey, each)), regressions)
        if survey.pilot_is_whole and all(start.converged for _, start in starts):
            return problem, [_from_pilot(passes, survey, *each) for each in starts]
        ends = zip(starts, refine(passes, survey, starts), strict=True)
        return problem, [_refined(passes, survey, *start, end) for start, end in ends]


def fit_squared(passes: Passes, survey: Survey, regression: Regression) -> ModelRecord:
    factor, rows, ordinary = survey.factor, survey.factor.as_rows(), survey.ordinary_rows
    solution = least_squares(regression, factor)
    spread = survey.tally.used if survey.layout.design.weights is None else 1  # one may dwarf all
    is_precise = audit.has_precise_squares(factor, regression.contrast(solution.beta), spread)
    verdict = audited(FROM_FACTOR, regression, rows, solution, factor, ordinary)
    objective = regression.objective(rows, solution.beta)
    return _model(passes, survey, regression, solution, objective, verdict, is_precise)


def _start(survey: Survey, regression: Regression) -> Solution:
    """Fit the pilot. By chance, fill values may take over a level there, but not in the table."""
    pilot, unit = survey.pilot, regression.unit(survey.pilot.z)
    is_final = survey.pilot_is_whole or regression.kind is Kind.LINKED  # as to any separation
    start = (minimise if is_final else fit_pilot)(regression, pilot, survey.origin)
    if survey.pilot_is_whole or not unit or is_resolved(survey, regression, start.beta):
        return start
    dense, y = pilot.z.dense.copy(), regression.targets(pilot.z)
    limit = precision.horizon(unit, np.zeros(len(y)))
    wild = np.flatnonzero(np.abs(y) > limit)
    dense[wild, regression.target] = np.copysign(limit, y)[wild]
    tame = Rows(replace(pilot.z, dense=dense), pilot.weights)
    return minimise(regression, tame, survey.origin) if len(wild) else start


def _from_pilot(
    passes: Passes, survey: Survey, regression: Regression, solution: Solution
) -> ModelRecord:
    rows, beta, ordinary = survey.pilot, solution.beta, survey.ordinary_rows
    objective = regression.objective(rows, beta)
    verdict = audited("solved on every row", regression, rows, solution, survey.factor, ordinary)
    is_precise = verdict.certificate is None or has_precise_loss(regression, rows, beta)
    return _model(passes, survey, regression, solution, objective, verdict, is_precise)


def _refined(
    passes: Passes, survey: Survey, regression: Regression, start: Solution, end: Refined
) -> ModelRecord:
    if end.point.objective == math.inf:
        raise overflow()
    beta, verdict = end.point.beta, Verdict(end.certificate)
    if end.separation:
        verdict = Verdict()
    elif not is_resolved(survey, regression, beta):
        verdict = audit.UNRESOLVED
    elif end.certificate is None:
        verdict = Verdict(doubt=f"no certificate was reached in {BUDGETS.exact_passes} passes")
    objective = max(end.point.objective, 0.0)  # a perfect fit's may round to less
    features, redundant = regression.features, start.redundant
    if len(redundant):  # the pilot may have missed a level
        redundant = np.setdiff1d(features, survey.factor.triangle(features).independent)
    solution = Solution(beta, True, redundant, end.separation)
    is_precise = verdict.certificate is None or has_precise_loss(regression, survey.pilot, beta)
    return _model(passes, survey, regression, solution, objective, verdict, is_precise)


def _model(
    passes: Passes,
    survey: Survey,
    regression: Regression,
    solution: Solution,
    objective: float,
    verdict: Verdict,
    is_precise: bool,
) -> ModelRecord:
    """Record a solution. Unless `objective` is precise, a pass measures it again."""
    layout, tally, weights = survey.layout, survey.tally, survey.factor.norms**2
    model = model_from(layout, survey.origin, regression, solution, objective, verdict, weights)
    if not is_precise:
        objective = precise_objective(passes, survey, regression, beta_of(model, layout))
        model = model_from(layout, survey.origin, regression, solution, objective, verdict, weights)
    return replace(model, passes=passes.count, rows=tally.used, rows_dropped=tally.dropped)


def precise_objective(
    passes: Passes, survey: Survey, regression: Regression, beta: Floats
) -> float:
    """Measure the objective in a pass with exact residuals. `beta` is for unshifted columns."""
    unshifted = replace(survey, factor=survey.factor.shifted(0 * survey.origin))
    step = SummingLosses([(regression, beta)], compensated_product)
    [loss] = passes.again("objective", step, unshifted.first_pass).losses.tolist()
    return loss + regression.regulariser(beta)
