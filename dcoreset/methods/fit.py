"""Fit models to a table, or shrink it, by the cheapest method that gives what was asked for."""

from __future__ import annotations

from dataclasses import replace

from dcoreset.budgets import BUDGETS
from dcoreset.errors import InputError, Note
from dcoreset.methods.coreset.planning import check_size
from dcoreset.methods.coreset.reduce import reduce, reduce_surveyed, survey_for
from dcoreset.methods.coreset.solve import solve
from dcoreset.methods.covariance.estimate import check_has_covariance, with_covariances
from dcoreset.methods.exact.fit import fit_exactly, fit_surveyed
from dcoreset.methods.exact_coreset import reduce_exactly
from dcoreset.methods.validation.fit import fit_validated
from dcoreset.options import FitOptions, ReduceOptions
from dcoreset.passes.runner import Passes
from dcoreset.results.coreset import CoresetRecord
from dcoreset.results.model import ModelRecord
from dcoreset.table.design import Design
from dcoreset.table.problem import Problem

_NOT_CONVEX = Note("not exact: only a convex problem has an optimum that can be certified")


def is_from_factor(problem: Problem, options: FitOptions) -> bool:
    return problem.is_squared and (options.exact or options.method != "uniform")


def fit(passes: Passes, design: Design, problem: Problem, options: FitOptions) -> list[ModelRecord]:
    if options.wants_covariance:
        check_has_covariance(problem)
    if problem.auto:
        return fit_validated(passes, design, problem, options)
    if options.exact and options.passes == 1 and not problem.is_squared:
        raise InputError("--exact needs more than --passes 1, except for squared loss")
    if is_from_factor(problem, options) or (options.exact and problem.convex):
        survey, _, models = fit_exactly(passes, design, problem)
        if problem.is_squared:
            check_size(options.size, len(survey.layout.features))
    else:
        may_solve_whole = not passes.has_all_rows and problem.convex and not options.is_sized
        whole_values = BUDGETS.whole_table_values * may_solve_whole
        survey = survey_for(passes, design, problem, options, whole_values)
        if may_solve_whole and survey.pilot_is_whole:
            _, models = fit_surveyed(passes, survey, problem)
        else:
            coreset = reduce_surveyed(passes, survey, problem, options)
            refusal = (_NOT_CONVEX,) * options.exact
            models = [replace(m, notes=m.notes + refusal) for m in solve(coreset, coreset.problem)]
    return with_covariances(passes, survey, models, options) if options.wants_covariance else models


def shrink(
    passes: Passes, design: Design, problem: Problem, options: ReduceOptions
) -> CoresetRecord:
    if options.exact:
        return reduce_exactly(passes, design, problem, options)
    return reduce(passes, design, problem, options)
