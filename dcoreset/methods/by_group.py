"""A model or a coreset for each group, by the usual methods, in shared passes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import pyarrow as pa

from dcoreset.budgets import BUDGETS
from dcoreset.errors import InputError, NoRows
from dcoreset.methods.coreset.sizes import default_size
from dcoreset.methods.fit import fit, is_from_factor, shrink
from dcoreset.options import FitOptions, ReduceOptions
from dcoreset.passes.blockwise import all_causes, keyless_note
from dcoreset.passes.by_key import GroupBudget
from dcoreset.passes.members import Method
from dcoreset.passes.runner import Passes
from dcoreset.passes.sharing import ByGroup, for_each_group
from dcoreset.results.coreset import GroupedRecords, identity_of
from dcoreset.results.groups import left_out
from dcoreset.results.model import ModelRecord, of_group
from dcoreset.sources.base import Source
from dcoreset.sources.columns.kinds import plain
from dcoreset.table.design import Design
from dcoreset.table.grouping import Grouping
from dcoreset.table.problem import Problem

T = TypeVar("T")


@dataclass(frozen=True)
class _Alike(Generic[T]):
    """The same method for every group."""

    method: Callable[[Passes, Design, Problem, Any], T]
    design: Design
    problem: Problem
    options: ReduceOptions

    def __call__(self, passes: Passes, key: str) -> T:
        return self.method(passes, self.design, self.problem, self.options)


def fit_groups(
    passes: Passes, design: Design, problem: Problem, options: FitOptions, grouping: Grouping
) -> tuple[list[ModelRecord], dict[str, str], int]:
    """Fit each group. Also returns why any has no model, and the number of rows that were read."""
    budget = GroupBudget(0, 0) if is_from_factor(problem, options) else _budget(design, options)
    found = _run(passes, grouping, budget, _Alike(fit, design, problem, options))
    models = [
        of_group(
            replace(model, passes=passes.count, notes=(*found.notes[key], *model.notes)),
            found.grouping,
            key,
        )
        for key, own in found.results.items()
        for model in own
    ]
    return models, found.reasons, found.read


def shrink_groups(
    passes: Passes, design: Design, problem: Problem, options: ReduceOptions, grouping: Grouping
) -> GroupedRecords:
    budget = _budget(design, options)
    found = _run(passes, grouping, budget, _Alike(shrink, design, problem, options))
    members = {key: own.with_notes(found.notes[key]) for key, own in found.results.items()}
    headers = [member.header for member in members.values()]
    keyless = {"the group is missing": found.keyless}
    whole = replace(
        headers[0],
        rows_dropped=found.read - sum(own.rows for own in headers),
        dropped_for=all_causes([*(own.dropped_for for own in headers), keyless]),
        passes=passes.count,
        parts=[identity_of(own.parts[0] for own in headers)],
    )
    passes.notes += left_out(found.grouping, found.reasons)
    held = next(iter(members.values())).table.column_names
    types = {
        name: _type(name, grouping, passes.source) for name in grouping.names if name not in held
    }
    return GroupedRecords.of(found.grouping, members, design, whole, types)


def _type(name: str, grouping: Grouping, source: Source) -> pa.DataType:
    if expression := grouping.design.expressions.get(name):
        return expression.on_no_rows(source.schema).to_arrow(0).type
    return plain(source.column(name).type)


def _budget(design: Design, options: ReduceOptions) -> GroupBudget:
    width = len(design.features) + len(design.targets) + len(design.keep) + 3
    # A group's pilot is held too, however small its coreset.
    in_pilot = max(BUDGETS.pilot_rows, BUDGETS.whole_table_values // width)
    return GroupBudget(max(options.size or default_size(width), in_pilot), width)


def _run(passes: Passes, grouping: Grouping, budget: GroupBudget, method: Method[T]) -> ByGroup[T]:
    found = for_each_group(passes, grouping, budget, method)
    if not found.results:
        first = next(iter(found.failures.values()), None)
        if first is not None and not isinstance(first, NoRows):
            raise InputError(f"no group could be fitted: {first}")
        cause = first or f"no row has a value for {', '.join(grouping.names)}"
        raise NoRows(f"no group could be fitted: {cause}", found.read)
    if found.keyless:
        passes.notes.append(keyless_note(grouping.names, found.keyless, found.read))
    return found
