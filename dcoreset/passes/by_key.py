"""One pass that is many: each group's rows go to that group's own job, with no shuffle."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from dcoreset.engines.base import summarise
from dcoreset.errors import InputError, RowError
from dcoreset.passes.blockwise import BlockPass, Summary
from dcoreset.sources.base import Source
from dcoreset.sources.chains import chained
from dcoreset.sources.columns.cells import from_numpy
from dcoreset.table.grouping import Grouping

MOST_GROUPS = 20_000
MOST_VALUES = 400_000_000  # in all the groups' samples together: 3.2 GB
_GROUPS_IN_A_SPLIT = 16  # so many cost about as much as its rows do
_LONGEST_CHAIN, _LEAST_SPLITS = 16, 4
_CHUNK_BYTES = 128 << 20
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
        if self.values_per_row * sum(min(n, self.rows) for n in rows.values()) > MOST_VALUES:
            raise InputError(
                f"{len(rows):,} groups of up to {self.rows:,} rows each are over the limit of "
                f"{MOST_VALUES:,} values in all. Lower --size, or take some groups at a time, "
                "with --where"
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
        for count, chunk in enumerate(self._chunks(batches)):
            own = self._of_chunk(number, count, chunk)
            found = own if found is None else found.merge(own)
        if found is None:
            return None
        summaries = {
            k: replace(s, tally=s.tally.as_one(number)) for k, s in found.summaries.items()
        }
        return replace(found, summaries=summaries)

    def _chunks(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Small batches are joined, or each group would get only a few rows at a time."""
        held: list[pa.RecordBatch] = []
        for batch in batches:
            if not self.grouping.design.drop_missing:
                self.grouping.places(batch)  # while the row can still be told
            if held and not _fits(batch, held):
                yield _joined(held)
                held = []
            held.append(batch)
        if held:
            yield _joined(held)

    def _of_chunk(self, number: int, count: int, chunk: pa.RecordBatch) -> Keyed:
        groups, summaries = self.grouping.split(chunk), {}
        self.budget.check(rows := Counter({key: len(own) for key, own in groups.items()}))
        for key, places in groups.items():
            if (job := self.jobs.get(key, self.otherwise)) is None:
                continue
            part = chunk if len(places) == len(chunk) else chunk.take(from_numpy(places))
            part = part.select(job.schema.names) if isinstance(part, pa.RecordBatch) else part
            job = replace(job, seed=job.seed + count * _CHUNK_SEEDS) if count else job
            try:
                summaries[key] = job.summarise(number, iter([part]))
            except RowError as error:
                group = self.grouping.describe(key)
                raise InputError(f"in the group {group}: {error.problem}") from None
        return Keyed(summaries, rows, len(chunk) - rows.total(), self.budget)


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


def with_longer_splits(source: Source, grouping: Grouping) -> Source:
    """Each group costs some milliseconds in each split. Where many are mixed, make few splits."""
    if source.frame is not None or len(source.splits) < 2 * _LEAST_SPLITS:
        return source
    try:
        seen = summarise(_Glimpse(grouping.design.schema(source), grouping), 0, source.splits[0])
    except InputError:  # the pass will say so, unless its filter spares it that row
        return source
    wanted = 0 if seen is None else seen.groups // _GROUPS_IN_A_SPLIT
    return chained(source, min(wanted, _LONGEST_CHAIN, len(source.splits) // _LEAST_SPLITS))


def _fits(batch: pa.RecordBatch, held: list[pa.RecordBatch]) -> bool:
    is_alike = isinstance(batch, pa.RecordBatch) and batch.schema == held[0].schema
    return is_alike and sum(own.nbytes for own in (*held, batch)) <= _CHUNK_BYTES


def _joined(batches: list[pa.RecordBatch]) -> pa.RecordBatch:
    if len(batches) == 1:
        return batches[0]
    return pa.Table.from_batches(batches).unify_dictionaries().combine_chunks().to_batches()[0]
