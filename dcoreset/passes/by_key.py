"""One pass that is many: each group's rows go to that group's own job, with no shuffle."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.budgets import BUDGETS
from dcoreset.engines.base import summarise
from dcoreset.errors import InputError, RowError
from dcoreset.maths.algebra.matrix import Ints
from dcoreset.passes.blockwise import BlockPass, Summary
from dcoreset.sources.base import Source, chained
from dcoreset.sources.columns.cells import from_numpy
from dcoreset.table.grouping import Grouping

MOST_GROUPS = 20_000
_GROUPS_IN_A_SPLIT = 16  # so many cost about as much as its rows do
_LONGEST_CHAIN, _LEAST_SPLITS = 16, 4
_JOINED_ROWS = 1 << 17
_CHUNK_SEEDS = 2**64  # beyond any seed of the user's


@dataclass(frozen=True)
class Budget:
    """What the driver will hold for each group."""

    rows: int  # at most
    values_per_row: float

    def check(self, rows: Mapping[str, int]) -> None:
        if len(rows) > MOST_GROUPS:
            raise InputError(
                f"--by gives over {MOST_GROUPS:,} groups, which is the limit. If the column is an "
                "ID, group by another; or take some groups at a time, with --where"
            )
        values = self.values_per_row * sum(min(n, self.rows) for n in rows.values())
        if values > BUDGETS.group_sample_values:
            raise InputError(
                f"{len(rows):,} groups of up to {self.rows:,} rows each are over the limit of "
                f"{BUDGETS.group_sample_values:,} values in all. Lower --size, or take some "
                "groups at a time, with --where"
            )


@dataclass(frozen=True)
class Keyed:
    summaries: dict[str, Summary[Any]]  # each is taken out when it is used, to free its memory
    rows: Counter[str]  # of every group, whether or not it had a job
    keyless: int
    budget: Budget

    def merge(self, other: Keyed) -> Keyed:
        self.budget.check(rows := self.rows + other.rows)
        summaries = dict(self.summaries)
        for key, own in other.summaries.items():
            summaries[key] = summaries[key].merge(own) if key in summaries else own
        return Keyed(summaries, rows, self.keyless + other.keyless, self.budget)


@dataclass(frozen=True)
class ByKey:
    schema: pa.Schema
    grouping: Grouping
    budget: Budget
    jobs: Mapping[str, BlockPass[Any]]
    otherwise: BlockPass[Any] | None = None  # the job of a key that has none

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> Keyed | None:
        found = None
        for count, held in enumerate(self._sorted_out(batches)):
            own = {key: self._summary(number, count, key, parts) for key, parts in held.drained()}
            keyed = Keyed(own, held.rows, held.read - held.rows.total(), self.budget)
            found = keyed if found is None else found.merge(keyed)
        if found is None:
            return None
        summaries = {
            k: replace(s, tally=s.tally.as_one(number)) for k, s in found.summaries.items()
        }
        return replace(found, summaries=summaries)

    def _job(self, key: str) -> BlockPass[Any] | None:
        return self.jobs.get(key, self.otherwise)

    def _sorted_out(self, batches: Iterator[pa.RecordBatch]) -> Iterator[_Held]:
        """Many batches at a time, or each group would get only a few rows."""
        held = _Held()
        for batch in batches:
            if held.read and not held.has_room(batch):
                yield held
                held = _Held()
            groups = self.grouping.split(batch)
            held.rows.update({key: len(places) for key, places in groups.items()})
            self.budget.check(held.rows)
            held.add(batch, {key: places for key, places in groups.items() if self._job(key)})
        if held.read:
            yield held

    def _summary(
        self, number: int, count: int, key: str, parts: list[pa.RecordBatch]
    ) -> Summary[Any]:
        job = self._job(key)
        assert job is not None
        job = replace(job, seed=job.seed + count * _CHUNK_SEEDS)
        try:
            return job.summarise(number, _joined(parts, job.schema.names))
        except RowError as error:
            group = self.grouping.describe(key)
            raise InputError(f"in the group {group}: {error.problem}") from None


@dataclass
class _Held:
    """The rows of some consecutive batches, by key."""

    parts: dict[str, list[pa.RecordBatch]] = field(default_factory=dict)
    rows: Counter[str] = field(default_factory=Counter)  # of those that are not wanted, too
    read: int = 0
    size: int = 0  # in bytes, and of all the rows: no group's chunks may depend on the others
    schema: pa.Schema | None = None  # None for a matrix's batches, which cannot be joined

    def has_room(self, batch: pa.RecordBatch) -> bool:
        is_alike = isinstance(batch, pa.RecordBatch) and batch.schema == self.schema
        return is_alike and self.size + batch.nbytes <= BUDGETS.group_sorting_bytes

    def add(self, batch: pa.RecordBatch, wanted: Mapping[str, Ints]) -> None:
        self.read, self.size = self.read + len(batch), self.size + batch.nbytes
        self.schema = batch.schema if isinstance(batch, pa.RecordBatch) else None
        if not wanted:
            return
        order, start = np.concatenate(list(wanted.values())), 0
        if len(wanted) > 1 or len(order) < len(batch):
            batch = batch.take(from_numpy(order))
        for key, places in wanted.items():
            self.parts.setdefault(key, []).append(batch.slice(start, len(places)))
            start += len(places)

    def drained(self) -> Iterator[tuple[str, list[pa.RecordBatch]]]:
        while self.parts:
            yield self.parts.popitem()


@dataclass(frozen=True)
class _Glimpse:
    """A pass that counts the groups in a split's first batch, and its summary."""

    schema: pa.Schema
    grouping: Grouping
    groups: int = 0

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> _Glimpse | None:
        batch = next(batches, None)
        return None if batch is None else replace(self, groups=len(self.grouping.split(batch)))

    def merge(self, other: _Glimpse) -> _Glimpse:
        return self


def mixed_groups(source: Source, grouping: Grouping) -> int:
    """How many a batch has, if the source is long enough for that to matter."""
    if source.frame is not None or len(source.splits) < 2 * _LEAST_SPLITS:
        return 0
    try:
        seen = summarise(_Glimpse(grouping.design.schema(source), grouping), 0, source.splits[0])
    except InputError:  # the pass will say so, unless its filter spares it that row
        return 0
    return 0 if seen is None else seen.groups


def with_longer_splits(source: Source, mixed: int) -> Source:
    """Each group costs some milliseconds in each split. Where many are mixed, make few splits."""
    wanted = mixed // _GROUPS_IN_A_SPLIT
    return chained(source, min(wanted, _LONGEST_CHAIN, len(source.splits) // _LEAST_SPLITS))


def _joined(parts: list[pa.RecordBatch], names: list[str]) -> Iterator[pa.RecordBatch]:
    """These columns, in batches that are long enough to repay their fixed costs."""
    if not isinstance(parts[0], pa.RecordBatch):
        yield from parts
        return
    step = max(len(parts) * _JOINED_ROWS // sum(map(len, parts)), 1)
    for start in range(0, len(parts), step):
        table = pa.Table.from_batches(parts[start : start + step]).select(names)
        yield from table.unify_dictionaries().combine_chunks().to_batches()
