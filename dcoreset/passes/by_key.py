"""One pass that is many: each group's rows go to that group's own job, with no shuffle."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, count
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.budgets import BUDGETS
from dcoreset.engines.base import fold, summarise
from dcoreset.errors import InputError, RowError
from dcoreset.passes.blockwise import BlockPass, BlockSummary
from dcoreset.passes.keyed import Keyed
from dcoreset.sources.base import Source, chained
from dcoreset.sources.columns.cells import from_numpy
from dcoreset.table.grouping import Grouping
from dcoreset.table.reader import ColumnReader

MOST_GROUPS = 20_000

_GROUPS_IN_A_SPLIT = 16  # so many cost about as much as its rows do
_LONGEST_CHAIN, _LEAST_SPLITS = 16, 4
_JOINED_ROWS = 1 << 17
_CHUNK_SEEDS = 2**64  # beyond any seed of the user's


@dataclass(frozen=True)
class GroupPart:
    """Some of a group's rows: their number, and what there is of them if the group has a job."""

    rows: int
    batches: tuple[pa.RecordBatch, ...] = ()  # until they are summarised
    summary: BlockSummary[Any] | None = None

    def merge(self, other: GroupPart) -> GroupPart:
        summary = fold([self.summary, other.summary])
        return GroupPart(self.rows + other.rows, self.batches + other.batches, summary)


@dataclass(frozen=True)
class GroupBudget:
    """What the driver will hold for each group."""

    rows: int  # at most
    values_per_row: float

    def check(self, groups: Keyed[GroupPart]) -> None:
        if len(groups) > MOST_GROUPS:
            raise InputError(
                f"--by gives over {MOST_GROUPS:,} groups, which is the limit. If the column is an "
                "ID, group by another; or take some groups at a time, with --where"
            )
        values = self.values_per_row * sum(min(own.rows, self.rows) for own in groups.summaries)
        if values > BUDGETS.group_sample_values:
            raise InputError(
                f"{len(groups):,} groups of up to {self.rows:,} rows each are over the limit of "
                f"{BUDGETS.group_sample_values:,} values in all. Lower --size, or take some "
                "groups at a time, with --where"
            )


@dataclass(frozen=True)
class Groups:
    """The summary of a pass by group."""

    parts: Keyed[GroupPart]
    read: int  # rows, with those that have no group
    budget: GroupBudget

    def __post_init__(self) -> None:
        self.budget.check(self.parts)

    def merge(self, other: Groups) -> Groups:
        return Groups(self.parts.merge(other.parts), self.read + other.read, self.budget)

    def with_parts(self, parts: Iterable[GroupPart]) -> Groups:
        return replace(self, parts=Keyed(self.parts.levels, list(parts)))


@dataclass(frozen=True)
class ByKey:
    """A pass that runs each group's job on that group's rows."""

    schema: pa.Schema
    grouping: Grouping
    text: Mapping[str, pa.Field]  # the grouping's columns that come from text
    budget: GroupBudget
    jobs: Mapping[str | None, BlockPass[Any]]  # by key, and under None for the unknown groups

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> Groups | None:
        found = fold(map(partial(self._summarised, number), count(), self._sorted_out(batches)))

        def as_one(part: GroupPart) -> GroupPart:
            own = part.summary
            return replace(part, summary=own and replace(own, tally=own.tally.as_one(number)))

        return found and found.with_parts(map(as_one, found.parts.summaries))

    def _sorted_out(self, batches: Iterator[pa.RecordBatch]) -> Iterator[Groups]:
        """Many batches at a time, or each group would get only a few rows."""
        held, size, schema = None, 0, None
        for batch in batches:
            # The size is that of all the rows: no group's chunks may depend on the others.
            size += batch.nbytes
            own = batch.schema if isinstance(batch, pa.RecordBatch) else None  # a matrix's has none
            if held and (own is None or own != schema or size > BUDGETS.group_sorting_bytes):
                yield held
                held, size = None, batch.nbytes
            held, schema = fold([held, self._split(batch)]), own
        if held:
            yield held

    def _split(self, batch: pa.RecordBatch) -> Groups:
        levels, runs = self.grouping.split(batch, self.text)
        has_job = [key in self.jobs for key in self.grouping.keys_of(levels)]
        read, wanted, start, parts = len(batch), list(compress(runs, has_job)), 0, []
        if len(wanted) > 1 or 0 < sum(map(len, wanted)) < read:
            batch = batch.take(from_numpy(np.concatenate(wanted)))
        for rows, is_wanted in zip(map(len, runs), has_job, strict=True):
            parts.append(GroupPart(rows, (batch.slice(start, rows),) if is_wanted else ()))
            start += rows * is_wanted
        return Groups(Keyed(levels, parts), read, self.budget)

    def _summarised(self, number: int, chunk: int, held: Groups) -> Groups:
        def summarised(code: int, key: str | None, part: GroupPart) -> GroupPart:
            if (job := self.jobs.get(key)) is None:
                return part
            job = replace(job, seed=job.seed + chunk * _CHUNK_SEEDS)
            try:
                summary = job.summarise(number, _joined(part.batches, job.schema.names))
            except RowError as error:
                group = self.grouping.describe(held.parts.levels.names[code].as_py())
                raise InputError(f"in the group {group}: {error.problem}") from None
            return GroupPart(part.rows, summary=summary)

        keys = self.grouping.keys_of(held.parts.levels)
        return held.with_parts(map(summarised, range(len(keys)), keys, held.parts.summaries))


@dataclass(frozen=True)
class _CountingGroups:
    """A pass that counts the groups in a split's first batch. It is its own summary."""

    schema: pa.Schema
    grouping: Grouping
    groups: int = 0

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> _CountingGroups | None:
        batch = next(batches, None)
        return batch and replace(self, groups=len(self.grouping.split(batch, {})[0]))

    def merge(self, other: _CountingGroups) -> _CountingGroups:
        return self


def mixed_groups(source: Source, grouping: Grouping) -> int:
    """Count the groups in the first batch, if the source is long enough for that to matter."""
    if source.frame is not None or len(source.splits) < 2 * _LEAST_SPLITS:
        return 0
    try:
        job = _CountingGroups(ColumnReader(grouping.design).schema(source), grouping)
        seen = summarise(job, 0, source.splits[0])
    except InputError:  # the pass will say so, unless its filter spares it that row
        return 0
    return 0 if seen is None else seen.groups


def with_longer_splits(source: Source, mixed: int) -> Source:
    """Join splits where many groups are mixed, since each costs milliseconds in each split."""
    wanted = mixed // _GROUPS_IN_A_SPLIT
    return chained(source, min(wanted, _LONGEST_CHAIN, len(source.splits) // _LEAST_SPLITS))


def _joined(parts: Sequence[pa.RecordBatch], names: list[str]) -> Iterator[pa.RecordBatch]:
    """These columns, in batches that are long enough to repay their fixed costs."""
    if not isinstance(parts[0], pa.RecordBatch):
        yield from parts
        return
    step = max(len(parts) * _JOINED_ROWS // sum(map(len, parts)), 1)
    for start in range(0, len(parts), step):
        table = pa.Table.from_batches(parts[start : start + step]).select(names)
        yield from table.unify_dictionaries().combine_chunks().to_batches()
