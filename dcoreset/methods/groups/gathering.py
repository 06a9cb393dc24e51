"""Fit many groups on the workers: the engine brings each group's rows together, and a task runs
the ordinary method on them, as a table in memory. Only the results go to the driver.

A group's rows keep the table's order, so its result depends on no engine and on no other group.
"""

from __future__ import annotations

import math
import pickle
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeAlias, TypeVar, cast

import numpy as np
import pyarrow as pa

from dcoreset.budgets import BUDGETS
from dcoreset.engines.base import Engine, Pass, S, Shuffle, summarise_run
from dcoreset.errors import DataChanged, InputError, data_changed
from dcoreset.maths.algebra.matrix import Ints
from dcoreset.methods.coreset.planning import memory_limit
from dcoreset.passes.census import Census, GroupSums
from dcoreset.passes.runner import Passes
from dcoreset.sources.base import Source, chained
from dcoreset.sources.columns.cells import from_numpy, integers
from dcoreset.sources.joining import joined_batches
from dcoreset.table.grouping import rows_by_code
from dcoreset.threads import as_task, stop_if_asked, thread_limit

T = TypeVar("T")
Outcome: TypeAlias = T | InputError  # a group's result, or why it has none

_GROUP_BYTES = 100_000  # rows of this size take about as long to fit as a group's fixed costs
_LEAST_BUCKET_BYTES, _BUCKETS = 1 << 20, 32  # a table has so many buckets, if they fit in a task
_MANY_GROUPS = 64  # so many repay the second that a local process takes to start
_PARTS_OF_A_SPLIT, _LONGEST_CHAIN, _LEAST_SPLITS = 16, 16, 16
_CODE = "_group"  # the last column of the rows that are shuffled


class _GroupSource(Source):
    """One group's rows. It has no files, so it travels to a worker with no credentials."""

    @property
    def name(self) -> str:
        return "the group"


@dataclass(kw_only=True)
class _GroupPasses(Passes):
    """Passes that a function runs, in place of an engine."""

    runner: Callable[[Pass[Any]], Any]

    def run(self, label: str, job: Pass[S]) -> S:
        self.count += 1
        return self.runner(job)


class GroupMethod(Generic[T]):
    """A method, with all that it needs to run on one group's rows in any process."""

    def __init__(
        self, method: Callable[[Passes], T], size_of: Callable[[T], int], like: Passes
    ) -> None:
        """`method` puts its passes' notes in its result, whose bytes `size_of` gives."""
        self.source = _GroupSource(like.source.schema, (), snapshots=like.source.snapshots)
        self.size_of, self._method = size_of, method
        self._seed, self._keys, self._provenance = like.seed, like.keys, like.provenance

    def __call__(self, runner: Callable[[Pass[Any]], Any]) -> Outcome[T]:
        passes = _GroupPasses(cast(Engine, None), self.source, self._seed, runner=runner)
        passes.keys, passes.provenance, passes.has_all_rows = self._keys, self._provenance, False
        try:
            with thread_limit(1):
                return self._method(passes)
        except DataChanged:
            raise
        except InputError as error:
            return error.with_traceback(None)  # or its frames would hold on to the rows


@dataclass(frozen=True)
class _HeldRows:
    """A split of a group's rows in memory."""

    batch: pa.RecordBatch

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        yield self.batch.select(schema.names)

    def locate(self, row: int) -> str:
        return "in the group's rows"


@dataclass(frozen=True)
class _Gathered(Generic[T]):
    outcomes: Mapping[int, Outcome[T]]  # by the group's code
    rows: int
    nbytes: int
    most_bytes: float  # the driver's limit

    def __post_init__(self) -> None:
        check_held(self.nbytes, len(self.outcomes), self.most_bytes)

    def merge(self, other: _Gathered[T]) -> _Gathered[T]:
        outcomes, rows = {**self.outcomes, **other.outcomes}, self.rows + other.rows
        return _Gathered(outcomes, rows, self.nbytes + other.nbytes, self.most_bytes)


def gather(
    passes: Passes, census: Census, counts: GroupSums, codes: Ints, method: GroupMethod[T]
) -> Mapping[int, Outcome[T]]:
    """Run a method on each of the groups with these codes, in one pass."""
    rows = counts.counts("read")[codes]
    costs = _GROUP_BYTES + rows * row_bytes(census, counts)
    step = np.clip(costs.sum() / _BUCKETS, _LEAST_BUCKET_BYTES, BUDGETS.group_task_bytes / 4)
    buckets = np.full(len(counts.levels) + 1, -1)  # the last is for rows with no known group
    buckets[codes] = np.unique((costs.cumsum() - costs) // step, return_inverse=True)[1]
    names = passes.schema(census.reader.design).names
    job = Shuffle(
        census.schema,
        int(buckets.max()) + 1,
        partial(_scatter, census, names, buckets),
        partial(_fit_bucket, method, result_budget()),
        wants_processes=len(codes) >= _MANY_GROUPS,
    )
    with longer_splits(passes, job.buckets):
        found = passes.shuffle("gather groups", job)
    if found is None or (len(found.outcomes), found.rows) != (len(codes), rows.sum()):
        raise data_changed("the groups have other numbers of rows")
    return found.outcomes


@contextmanager
def longer_splits(passes: Passes, parts: int) -> Iterator[None]:
    """Join splits for a while, where each is cut into so many parts that those would be tiny."""
    source = passes.source
    if source.frame is None:
        length = min(
            parts // _PARTS_OF_A_SPLIT, _LONGEST_CHAIN, len(source.splits) // _LEAST_SPLITS
        )
        passes.source = chained(source, length)
    try:
        yield
    finally:
        passes.source = source


def row_bytes(census: Census, counts: GroupSums) -> float:
    return max(8 * len(census.schema), counts.nbytes / counts.rows)


def _scatter(
    census: Census, names: list[str], buckets: Ints, batches: Iterator[pa.RecordBatch]
) -> Iterator[tuple[int, bytes]]:
    """Send each wanted row to its group's bucket, with its group's code beside it."""
    for batch in joined_batches(batches, census.schema.names, BUDGETS.group_sorting_bytes):
        codes = census.grouping.known_codes(batch, census.reader.text)
        columns = [*map(batch.column, names), from_numpy(codes.astype(np.int32))]
        batch = pa.RecordBatch.from_arrays(columns, [*names, _CODE])
        for bucket, rows in enumerate(rows_by_code(buckets[codes], int(buckets.max()) + 1)):
            if len(rows):
                yield bucket, pickle.dumps(batch.take(from_numpy(rows)), pickle.HIGHEST_PROTOCOL)


def _fit_bucket(method: GroupMethod[T], most_bytes: float, pieces: Iterable[bytes]) -> _Gathered[T]:
    held, step = defaultdict[int, list[_HeldRows]](list), BUDGETS.split_rows
    for batch in joined_batches(map(pickle.loads, pieces), None, math.inf):
        codes = integers(batch.column(batch.num_columns - 1))
        order = np.argsort(codes, kind="stable")
        batch = batch.select(range(batch.num_columns - 1)).take(from_numpy(order))
        found, starts, sizes = np.unique(codes[order], return_index=True, return_counts=True)
        for code, start, size in zip(found.tolist(), starts.tolist(), sizes.tolist(), strict=True):
            own = batch.slice(start, size)
            held[code] += [_HeldRows(own.slice(at, step)) for at in range(0, size, step)]
    outcomes, nbytes = {}, 0
    with as_task():
        for code, splits in held.items():
            stop_if_asked()
            outcomes[code] = outcome = method(partial(summarise_run, first=0, splits=splits))
            nbytes += 0 if isinstance(outcome, InputError) else method.size_of(outcome)
            check_held(nbytes, len(outcomes), most_bytes)
    rows = sum(len(split.batch) for splits in held.values() for split in splits)
    return _Gathered(outcomes, rows, nbytes, most_bytes)


def result_budget() -> float:
    """Return the bytes that all the groups' results may take: they are copied as they arrive."""
    return min(8 * BUDGETS.group_sample_values, memory_limit() / 3)


def check_held(nbytes: float, groups: int, most_bytes: float | None = None) -> None:
    if nbytes > (limit := result_budget() if most_bytes is None else most_bytes):
        raise InputError(
            f"{groups:,} groups need {nbytes / 1e9:.2g} GB, and the limit for all the groups is "
            f"{limit / 1e9:.2g} GB. Lower --size, use fewer columns or levels, or take some groups "
            "at a time, with --where"
        )
