"""Fit models to a table, or shrink it, by the cheapest method that gives what was asked for."""

from __future__ import annotations

from dataclasses import replace

from dcoreset.budgets import BUDGETS
from dcoreset.errors import InputError, Note
from dcoreset.methods.coreset.planning import check_size, pilot_size
from dcoreset.methods.coreset.reduce import reduce, reduce_surveyed, survey_for
from dcoreset.methods.coreset.solve import solve
from dcoreset.methods.covariance.estimate import check_has_covariance, with_covariances
from dcoreset.methods.exact.fit import exact_pilot_size, fit_surveyed
from dcoreset.methods.sparse.inventory import survey_or_inventory
from dcoreset.options import FitOptions, ReduceOptions
from dcoreset.passes.runner import Passes
from dcoreset.passes.survey import Survey, take_survey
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
    if design.absorbed and (name := problem.unsuited_to_sparse):
        raise InputError(
            f"--absorb does not work with {name}. It takes squared, huber, logistic, poisson or "
            "tweedie loss, with no penalty or with l1, l2 or elastic-net of a given strength"
        )
    if problem.auto:
        from dcoreset.methods.validation.fit import fit_validated

        return fit_validated(passes, design, problem, options)
    if options.exact and options.passes == 1 and not problem.is_squared:
        raise InputError("--exact needs more than --passes 1, except for squared loss")
    is_exact = is_from_factor(problem, options) or (options.exact and problem.convex)
    may_solve_whole = not passes.has_all_rows and problem.convex and not options.is_sized
    whole_values = BUDGETS.whole_table_values * may_solve_whole
    pilot = exact_pilot_size(problem) if is_exact else pilot_size(problem, whole_values)
    survey = None
    if _may_be_sparse(design, problem, options, is_exact):
        if isinstance(found := survey_or_inventory(passes, design, pilot), Survey):
            survey = found
        else:
            from dcoreset.methods.sparse.fit import fit_sparse  # which needs SciPy

            if models := fit_sparse(passes, *found, problem, options):
                return models
    if is_exact:
        survey = survey or take_survey(passes, design, pilot)
        if problem.is_squared:
            check_size(options.size, len(survey.layout.features))
    else:
        survey = survey or survey_for(passes, design, problem, options, whole_values)
    if is_exact or (may_solve_whole and survey.pilot_is_whole):
        _, models = fit_surveyed(passes, survey, problem)
    else:
        coreset = reduce_surveyed(passes, survey, problem, options)
        refusal = (_NOT_CONVEX,) * options.exact
        models = [replace(m, notes=m.notes + refusal) for m in solve(coreset, coreset.problem)]
    return with_covariances(passes, survey, models, options) if options.wants_covariance else models


def _may_be_sparse(design: Design, problem: Problem, options: FitOptions, is_exact: bool) -> bool:
    """Whether the sparse method gives what was asked for, should the levels be many."""
    if design.absorbed:
        return True
    has_levels = any(feature.kind != "vector" for feature in design.sparse)
    needs_factor = options.passes == 1 or options.wants_covariance
    needs_coreset = options.is_sized and not is_exact
    return has_levels and not (needs_factor or needs_coreset or problem.unsuited_to_sparse)


def shrink(
    passes: Passes, design: Design, problem: Problem, options: ReduceOptions
) -> CoresetRecord:
    if options.exact:
        from dcoreset.methods.exact_coreset import reduce_exactly

        return reduce_exactly(passes, design, problem, options)
    return reduce(passes, design, problem, options)
