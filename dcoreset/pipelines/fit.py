"""Models from a table, by the cheapest route to what was asked for."""

from __future__ import annotations

from dataclasses import replace

from dcoreset.coreset import problem_of, solve_all
from dcoreset.maths.audit import UNRESOLVED, Verdict, audited, has_sharp_squares, is_resolved
from dcoreset.maths.pilot import PilotSize
from dcoreset.maths.regression import Regression, Solution
from dcoreset.maths.solvers import least_squares, minimise
from dcoreset.maths.threads import driver_threads
from dcoreset.model import Model, fitted_model, with_counts
from dcoreset.options import FitOptions
from dcoreset.pipelines.evaluate import Totalling
from dcoreset.pipelines.planning import check_size
from dcoreset.pipelines.reduce import reduce
from dcoreset.pipelines.refine import MAX_PASSES, refine
from dcoreset.pipelines.scan import Passes
from dcoreset.pipelines.survey import Survey, take_survey
from dcoreset.problem import Problem
from dcoreset.table.design import Design


def fit(passes: Passes, design: Design, problem: Problem, options: FitOptions) -> list[Model]:
    if problem.is_squared and (options.exact or options.method != "uniform"):
        survey = take_survey(passes, design, None)
        check_size(options.size, len(survey.layout.features))
        regressions = problem.regressions(survey.layout)
        return [_from_factor(survey, regression, passes) for regression in regressions]
    if options.exact and problem.convex:
        is_kinked = any(loss.slopes is not None for loss in problem.losses)
        survey = take_survey(passes, design, PilotSize(for_band=is_kinked))
        with driver_threads(survey.layout.width):
            problem = problem.with_scales(survey.layout, survey.pilot, survey.origin)
            passes.notes += problem.notes
            return _exact(passes, survey, problem.regressions(survey.layout))
    coreset = reduce(passes, design, problem, options)
    models = solve_all(coreset, problem_of(coreset))
    refusal = ("not exact: only a convex problem has an optimum that can be certified",)
    return [replace(model, notes=model.notes + refusal * options.exact) for model in models]


def _from_factor(survey: Survey, regression: Regression, passes: Passes) -> Model:
    factor = survey.factor
    solution, rows = least_squares(regression, factor), factor.as_rows()
    objective, contrast = (
        regression.objective(rows, solution.beta),
        regression.contrast(solution.beta),
    )
    if not has_sharp_squares(factor, contrast, survey.tally.used):
        totalling = Totalling([(regression, solution.beta)])
        [squares] = passes.again("objective", totalling, survey.baseline).losses
        objective = squares + regression.regulariser(solution.beta)
    verdict = audited(
        "solved from the factor R", regression, rows, solution, factor, survey.witnesses
    )
    return _model(survey, regression, solution, objective, passes.count, verdict)


def _exact(passes: Passes, survey: Survey, regressions: list[Regression]) -> list[Model]:
    pilot, factor, witnesses = survey.pilot, survey.factor, survey.witnesses
    starts = [
        (regression, minimise(regression, pilot, survey.origin)) for regression in regressions
    ]
    if survey.pilot_is_whole and all(start.converged for _, start in starts):
        return [
            _model(
                survey,
                r,
                start,
                r.objective(pilot, start.beta),
                passes.count,
                audited("solved on every row", r, pilot, start, factor, witnesses),
            )
            for r, start in starts
        ]
    models = []
    results = refine(passes, survey, [(regression, start.beta) for regression, start in starts])
    for (regression, start), result in zip(starts, results, strict=True):
        point, solution = result.point, replace(start, beta=result.point.beta, converged=True)
        verdict = Verdict(result.certificate)
        if not is_resolved(regression, factor, witnesses, pilot, point.beta):
            verdict = UNRESOLVED
        elif result.certificate is None:
            verdict = Verdict(doubt=f"no certificate was reached in {MAX_PASSES} passes")
        objective = max(point.objective, 0.0)  # a perfect fit's may round to less
        models.append(_model(survey, regression, solution, objective, passes.count, verdict))
    return models


def _model(
    survey: Survey,
    regression: Regression,
    solution: Solution,
    objective: float,
    passes: int,
    verdict: Verdict,
) -> Model:
    model = fitted_model(survey.layout, survey.origin, regression, solution, objective, verdict)
    return with_counts(model, passes, survey.tally.used, survey.tally.dropped)
