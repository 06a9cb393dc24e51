"""A model or a coreset for each group, each as a run on its rows alone would give.

A census counts the groups' rows. Plain least squares needs only the moments that it can sum on the
way. Otherwise the workers gather and fit each group that suits a task, and the few larger ones
share passes over the whole table.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import pyarrow as pa

from dcoreset.budgets import BUDGETS
from dcoreset.errors import InputError, NoRows
from dcoreset.maths.algebra.matrix import Ints
from dcoreset.maths.objectives.losses import Squared
from dcoreset.methods.coreset.planning import check_size
from dcoreset.methods.coreset.sizes import default_size
from dcoreset.methods.covariance.estimate import check_has_covariance
from dcoreset.methods.fit import fit, is_from_factor, shrink
from dcoreset.methods.groups.gathering import GroupMethod, Outcome, check_held, gather, row_bytes
from dcoreset.methods.groups.least_squares import MOST_SUMMED_COLUMNS, GroupMoments, solve_groups
from dcoreset.methods.groups.sharing import share_passes
from dcoreset.options import FitOptions, ReduceOptions
from dcoreset.passes.blockwise import all_causes, keyless_note
from dcoreset.passes.census import Census, GroupSums
from dcoreset.passes.runner import Passes
from dcoreset.results.coreset import CoresetRecord, GroupedRecords, identity_of
from dcoreset.results.grouped_models import GroupedModels, map_models
from dcoreset.results.groups import left_out
from dcoreset.results.model import ModelRecord, context_of
from dcoreset.sources.base import Source
from dcoreset.sources.columns.kinds import plain
from dcoreset.table.design import Design
from dcoreset.table.grouping import Grouping
from dcoreset.table.problem import Problem

T = TypeVar("T")

_RESULT_BYTES, _COEFFICIENT_BYTES = 3_000, 300  # as Python objects


def fit_groups(
    passes: Passes, design: Design, problem: Problem, options: FitOptions, grouping: Grouping
) -> GroupedModels:
    """Fit each group. One that cannot be fitted is among the result's failures."""
    if options.wants_covariance:
        check_has_covariance(problem)
    census, parts = Census.of(passes, design, grouping), []
    if _is_plain(design, problem, options):
        check_size(options.size, len(design.numeric) + design.intercept)
        moments = passes.run("sum groups", replace(census, step=GroupMoments.of))
        census, order = _with_groups(census, moments.counts)
        counts = (moments := moments.take(order)).counts
        parts.append(solve_groups(moments, design, census.grouping))
    else:
        census, counts = _counted(passes, census)
    left = np.ones(len(counts.levels), bool)
    left[parts[0].groups if parts else []] = False
    method = GroupMethod(partial(_fit, design, problem, options), _models_bytes, passes)
    held = 0 if is_from_factor(problem, options) else _sample_rows(design, options)
    found, failures = _run(passes, census, counts, np.flatnonzero(left), method, 0, held)
    models = GroupedModels.concat([*parts, GroupedModels.of_codes(census.grouping, found)])
    _check_any(passes, counts, grouping, len(models), failures)
    models = map_models(lambda model: replace(model, passes=passes.count), models)
    reasons = {key: str(error) for key, error in failures.items()}
    return replace(models, failures=reasons, rows_read=counts.rows)


def shrink_groups(
    passes: Passes, design: Design, problem: Problem, options: ReduceOptions, grouping: Grouping
) -> GroupedRecords:
    """Reduce each group. One that cannot be reduced is left out, with a note."""
    census, counts = _counted(passes, Census.of(passes, design, grouping))
    method = GroupMethod(partial(_shrink, design, problem, options), _coreset_bytes, passes)
    kept = options.size or default_size(len(design.dense) + len(design.sparse))
    every, held = np.arange(len(counts.levels)), _sample_rows(design, options)
    found, failures = _run(passes, census, counts, every, method, kept, held)
    _check_any(passes, counts, grouping := census.grouping, len(found), failures)
    passes.notes += left_out(grouping, {key: str(error) for key, error in failures.items()})
    keys = list(grouping.codes)
    members = {keys[code]: own.with_header(passes=passes.count) for code, own in found.items()}
    headers = [member.header for member in members.values()]
    keyless = {"the group is missing": counts.keyless}
    whole = replace(
        headers[0],
        rows_dropped=counts.rows - sum(own.rows for own in headers),
        dropped_for=all_causes([*(own.dropped_for for own in headers), keyless]),
        parts=[identity_of(own.parts[0] for own in headers)],
    )
    absent = [n for n in grouping.names if n not in next(iter(found.values())).table.column_names]
    types = {name: _type(name, grouping, passes.source) for name in absent}
    return GroupedRecords.of(grouping, members, design, whole, types)


def _is_plain(design: Design, problem: Problem, options: FitOptions) -> bool:
    """Whether it is least squares on a few numbers, with nothing asked for but the fit."""
    has_more = design.sparse or problem.penalties or options.wants_covariance
    is_narrow = len(design.dense) <= MOST_SUMMED_COLUMNS
    is_one_loss = list(problem.losses) == [Squared()]
    return is_one_loss and is_from_factor(problem, options) and is_narrow and not has_more


def _counted(passes: Passes, census: Census) -> tuple[Census, GroupSums]:
    census, order = _with_groups(census, counts := passes.run("count groups", census))
    return census, counts.take(order)


def _with_groups(census: Census, counts: GroupSums) -> tuple[Census, Ints]:
    """Make the groups known. Also returns their order, as places among the counts."""
    grouping, order = census.grouping.knowing(counts.levels)
    return replace(census, grouping=grouping), order


def _run(
    passes: Passes,
    census: Census,
    counts: GroupSums,
    codes: Ints,
    method: GroupMethod[T],
    kept_rows: int,
    sample_rows: int,
) -> tuple[dict[int, T], dict[str, InputError]]:
    """Run a method on some groups. Returns the results by code, and the failures by key.

    The driver gets up to `kept_rows` of each group, and holds `sample_rows` of a large one.
    """
    read, size = counts.counts("read")[codes], row_bytes(census, counts)
    is_usable = counts.sums["used"][codes] > 0
    is_large = is_usable & (read * size > BUDGETS.group_task_bytes)
    rows = np.minimum(read, np.where(is_large, max(sample_rows, kept_rows), kept_rows)).sum()
    check_held(rows * (size + 16) + _RESULT_BYTES * len(codes), len(codes))
    outcomes: dict[int, Outcome[T]] = {}
    for code in codes[~is_usable].tolist():
        outcomes[code] = counts.tally(code).no_rows(method.source.name)
    if (is_small := is_usable & ~is_large).any():
        outcomes |= gather(passes, census, counts, codes[is_small], method)
    if is_large.any():
        outcomes |= share_passes(passes, census, codes[is_large], method)
    results, failures = {}, {}
    for code, outcome in sorted(outcomes.items()):
        if isinstance(outcome, InputError):
            failures[counts.levels.names[code].as_py()] = outcome
        else:
            results[code] = outcome
    return results, failures


def _check_any(
    passes: Passes,
    counts: GroupSums,
    grouping: Grouping,
    done: int,
    failures: Mapping[str, InputError],
) -> None:
    """Refuse a run in which no group has a result, and note the rows that have no group."""
    if not done:
        first = next(iter(failures.values()), None)
        if first is not None and not isinstance(first, NoRows):
            raise InputError(f"no group could be fitted: {first}")
        cause = first or f"no row has a value for {', '.join(grouping.names)}"
        raise NoRows(f"no group could be fitted: {cause}", counts.rows)
    if counts.keyless:
        passes.notes.append(keyless_note(grouping.names, counts.keyless, counts.rows))


def _fit(
    design: Design, problem: Problem, options: FitOptions, passes: Passes
) -> list[ModelRecord]:
    models = fit(passes, design, problem, options)
    return [replace(model, notes=(*passes.notes, *model.notes)) for model in models]


def _shrink(
    design: Design, problem: Problem, options: ReduceOptions, passes: Passes
) -> CoresetRecord:
    return shrink(passes, design, problem, options).with_notes(passes.notes)


def _models_bytes(models: Sequence[ModelRecord]) -> int:
    matrices = [own for m in models for own in (m.covariance, context_of(m).sampling_root)]
    objects = sum(_RESULT_BYTES + _COEFFICIENT_BYTES * len(model.coef) for model in models)
    return objects + sum(own.nbytes for own in matrices if own is not None)


def _coreset_bytes(coreset: CoresetRecord) -> int:
    return _RESULT_BYTES + coreset.table.nbytes + coreset.factor.matrix.nbytes


def _sample_rows(design: Design, options: ReduceOptions) -> int:
    """A large group's pilot is held too, however small its coreset."""
    width = len(design.features) + len(design.targets) + len(design.keep) + 3
    in_pilot = max(BUDGETS.pilot_rows, BUDGETS.whole_table_values // width)
    return max(options.size or default_size(width), in_pilot)


def _type(name: str, grouping: Grouping, source: Source) -> pa.DataType:
    if expression := grouping.design.expressions.get(name):
        return expression.on_no_rows(source.schema).to_arrow(0).type
    return plain(source.column(name).type)
