"""Models from a table, by the cheapest method that gives what was asked for."""

from __future__ import annotations

from dataclasses import replace

from dcoreset.errors import InputError
from dcoreset.methods.coreset.planning import check_size
from dcoreset.methods.coreset.reduce import reduce
from dcoreset.methods.coreset.solve import solve
from dcoreset.methods.exact.fit import fit_convex, fit_squared
from dcoreset.options import FitOptions
from dcoreset.passes.blockwise import Passes
from dcoreset.passes.survey import take_survey
from dcoreset.results.model import ModelRecord
from dcoreset.table.design import Design
from dcoreset.table.problem import Problem


def is_from_factor(problem: Problem, options: FitOptions) -> bool:
    return problem.is_squared and (options.exact or options.method != "uniform")


def fit(passes: Passes, design: Design, problem: Problem, options: FitOptions) -> list[ModelRecord]:
    if is_from_factor(problem, options):
        survey = take_survey(passes, design, None)
        check_size(options.size, len(survey.layout.features))
        return [fit_squared(passes, survey, each) for each in problem.regressions(survey.layout)]
    if options.exact and options.passes == 1:
        raise InputError("--exact needs more than --passes 1, except for squared loss")
    if options.exact and problem.convex:
        return fit_convex(passes, design, problem)
    coreset = reduce(passes, design, problem, options)
    refusal = ("not exact: only a convex problem has an optimum that can be certified",)
    models = solve(coreset, coreset.problem)
    return [replace(model, notes=model.notes + refusal * options.exact) for model in models]
