"""Models from a table, by the cheapest route to what was asked for."""

from __future__ import annotations

from dataclasses import replace

from dcoreset.coreset import problem_of, solve_all
from dcoreset.maths.regression import Regression, Solution
from dcoreset.maths.solvers import least_squares, minimise
from dcoreset.maths.threads import driver_threads
from dcoreset.model import Model, fitted_model, with_counts
from dcoreset.options import FitOptions
from dcoreset.pipelines.planning import check_size
from dcoreset.pipelines.reduce import reduce
from dcoreset.pipelines.refine import MAX_PASSES, refine
from dcoreset.pipelines.scan import Passes
from dcoreset.pipelines.survey import Survey, take_survey
from dcoreset.problem import Problem
from dcoreset.table.design import Design


def fit(passes: Passes, design: Design, problem: Problem, options: FitOptions) -> list[Model]:
    if problem.is_squared and (options.exact or options.method != "uniform"):
        survey = take_survey(passes, design, with_pilot=False)
        check_size(options.size, len(survey.layout.features))
        return [
            _from_factor(survey, regression) for regression in problem.regressions(survey.layout)
        ]
    if options.exact and problem.convex:
        is_kinked = any(loss.slopes is not None for loss in problem.losses)
        survey = take_survey(passes, design, with_pilot=True, for_band=is_kinked)
        with driver_threads(survey.layout.width):
            return _exact(passes, survey, problem)
    coreset = reduce(passes, design, problem, options)
    models = solve_all(coreset, problem_of(coreset))
    refusal = ("not exact: only a convex problem has an optimum that can be certified",)
    return [replace(model, notes=model.notes + refusal * options.exact) for model in models]


def _from_factor(survey: Survey, regression: Regression) -> Model:
    solution = least_squares(regression, survey.factor)
    squares = survey.factor.sum_of_squares(regression.contrast(solution.beta))
    objective = squares + regression.regulariser(solution.beta)
    return _model(survey, regression, solution, objective, 1, "solved from the factor R")


def _exact(passes: Passes, survey: Survey, problem: Problem) -> list[Model]:
    pilot = survey.pilot
    regressions = problem.with_scales(survey.layout, pilot, survey.origin).regressions(
        survey.layout
    )
    starts = [
        (regression, minimise(regression, pilot, survey.origin)) for regression in regressions
    ]
    if survey.pilot_is_whole and all(start.converged for _, start in starts):
        return [
            _model(survey, r, start, r.objective(pilot, start.beta), 1, "solved on every row")
            for r, start in starts
        ]
    models = []
    results = refine(passes, survey, [(regression, start.beta) for regression, start in starts])
    for (regression, start), result in zip(starts, results, strict=True):
        point, solution = result.point, replace(start, beta=result.point.beta, converged=True)
        model = _model(
            survey, regression, solution, point.objective, passes.count, result.certificate
        )
        reason = (
            f"not exact: no certificate was reached in {MAX_PASSES} passes; this is the best fit"
        )
        models.append(model if model.exact else replace(model, notes=(*model.notes, reason)))
    return models


def _model(
    survey: Survey,
    regression: Regression,
    solution: Solution,
    objective: float,
    passes: int,
    certificate: str | None,
) -> Model:
    model = fitted_model(survey.layout, survey.origin, regression, solution, objective, certificate)
    return with_counts(model, passes, survey.tally.used, survey.tally.dropped)
