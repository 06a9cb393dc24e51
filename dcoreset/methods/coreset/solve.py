"""Models from a coreset's rows alone."""

from __future__ import annotations

from dataclasses import replace

from dcoreset.errors import InputError, RowError
from dcoreset.maths.algebra.threads import driver_threads
from dcoreset.maths.solvers import minimise
from dcoreset.maths.solvers.audit import Verdict, audited
from dcoreset.methods.coreset import guarantee
from dcoreset.results.coreset import CoresetRecord
from dcoreset.results.model import ModelRecord
from dcoreset.table.problem import Problem


def solve(coreset: CoresetRecord, problem: Problem) -> list[ModelRecord]:
    header = replace(coreset.header, layout=coreset.header.layout.within(problem.domain))
    try:
        rows, origin = replace(coreset, header=header).rows()
    except RowError as error:
        raise InputError(f"in the coreset, {error.problem}") from None
    problem, models = problem.with_scales(header.layout, rows, origin), []
    for regression in problem.regressions(header.layout):
        with driver_threads(rows.z.width):
            solution, verdict = minimise(regression, rows, origin), Verdict()
            if len(coreset) == header.rows:
                factor, witnesses = header.factor.shifted(origin), rows.z.shifted(origin)
                verdict = audited(
                    "solved on every row", regression, rows, solution, factor, witnesses
                )
        objective = regression.objective(rows, solution.beta)
        model = ModelRecord.of(header.layout, origin, regression, solution, objective, verdict)
        model = model.with_counts(header.passes, header.rows, header.rows_dropped)
        shortfall = guarantee.shortfall(header, len(coreset), regression.loss)
        notes = (*coreset.notes, *problem.notes, *model.notes, *filter(None, [shortfall]))
        models.append(replace(model, size=len(coreset), distortion=header.distortion, notes=notes))
    return models
