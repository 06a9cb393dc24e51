"""The full table's optimum: from the factor for squared loss, and otherwise by refinement."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from dcoreset.maths.algebra.threads import driver_pool, driver_threads
from dcoreset.maths.objectives.regression import Regression, Solution
from dcoreset.maths.sampling.pilot import PilotSize
from dcoreset.maths.solvers import least_squares, minimise
from dcoreset.maths.solvers.audit import (
    UNRESOLVED,
    Verdict,
    audited,
    has_sharp_squares,
    is_resolved,
)
from dcoreset.methods.exact.refine import MAX_PASSES, Refined, refine
from dcoreset.passes.blockwise import Passes
from dcoreset.passes.evaluate import Totalling
from dcoreset.passes.survey import Survey, take_survey
from dcoreset.results.model import ModelRecord
from dcoreset.table.design import Design
from dcoreset.table.problem import Problem


def fit_squared(passes: Passes, survey: Survey, regression: Regression) -> ModelRecord:
    factor, rows = survey.factor, survey.factor.as_rows()
    solution = least_squares(regression, factor)
    objective = regression.objective(rows, solution.beta)
    spread = survey.tally.used if survey.layout.design.weights is None else 1  # one may dwarf all
    if not has_sharp_squares(factor, regression.contrast(solution.beta), spread):
        totalling = Totalling([(regression, solution.beta)])
        [squares] = passes.again("objective", totalling, survey.baseline).losses
        objective = squares + regression.regulariser(solution.beta)
    verdict = audited(
        "solved from the factor R", regression, rows, solution, factor, survey.witnesses
    )
    return _model(passes, survey, regression, solution, objective, verdict)


def fit_convex(passes: Passes, design: Design, problem: Problem) -> list[ModelRecord]:
    is_kinked = any(loss.slopes is not None for loss in problem.losses)
    survey = take_survey(passes, design, PilotSize(for_band=is_kinked))
    with driver_threads(survey.layout.width):
        problem = problem.with_scales(survey.layout, survey.pilot, survey.origin)
        passes.notes += problem.notes
        regressions = problem.regressions(survey.layout)
        with driver_pool() as pool:
            fitting = partial(minimise, rows=survey.pilot, origin=survey.origin)
            starts = list(zip(regressions, pool.map(fitting, regressions), strict=True))
        if survey.pilot_is_whole and all(start.converged for _, start in starts):
            return [_from_pilot(passes, survey, *each) for each in starts]
        ends = refine(passes, survey, [(regression, start.beta) for regression, start in starts])
        return [_refined(passes, survey, *a, end) for a, end in zip(starts, ends, strict=True)]


def _from_pilot(
    passes: Passes, survey: Survey, regression: Regression, solution: Solution
) -> ModelRecord:
    rows, objective = survey.pilot, regression.objective(survey.pilot, solution.beta)
    verdict = audited(
        "solved on every row", regression, rows, solution, survey.factor, survey.witnesses
    )
    return _model(passes, survey, regression, solution, objective, verdict)


def _refined(
    passes: Passes, survey: Survey, regression: Regression, start: Solution, end: Refined
) -> ModelRecord:
    beta, verdict = end.point.beta, Verdict(end.certificate)
    if not is_resolved(regression, survey.factor, survey.witnesses, survey.pilot, beta):
        verdict = UNRESOLVED
    elif end.certificate is None:
        verdict = Verdict(doubt=f"no certificate was reached in {MAX_PASSES} passes")
    objective = max(end.point.objective, 0.0)  # a perfect fit's may round to less
    solution = replace(start, beta=beta, converged=True)
    return _model(passes, survey, regression, solution, objective, verdict)


def _model(
    passes: Passes,
    survey: Survey,
    regression: Regression,
    solution: Solution,
    objective: float,
    verdict: Verdict,
) -> ModelRecord:
    model = ModelRecord.of(survey.layout, survey.origin, regression, solution, objective, verdict)
    return model.with_counts(passes.count, survey.tally.used, survey.tally.dropped)
