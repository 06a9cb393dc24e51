"""An engine has one job: run a pass over a source and return the merged summary."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol, Self, TypeAlias, TypeVar

import pyarrow as pa

from dcoreset.engines.read_ahead import read_ahead
from dcoreset.errors import InputError, RowError
from dcoreset.sources.base import Source, Split
from dcoreset.sources.files.readers import file_splits
from dcoreset.sources.old_arrow import without_views
from dcoreset.threads import as_task

# Told of each step forward, in splits. A Spark DataFrame counts as one, so it moves in fractions.
Advance: TypeAlias = Callable[[float], None]

# What the pass that is running does, for an engine to show.
pass_label: ContextVar[str] = ContextVar("pass_label", default="a pass")

# A task of this many splits takes seconds. That repays its launch, loses little if it is run
# again, and leaves a cluster that scales by its backlog of tasks something to scale for.
_LONGEST_RUN = 16


class Summary(Protocol):
    def merge(self, other: Self) -> Self:
        """Return the summary of both, where `other` covers later splits."""


T = TypeVar("T")
S = TypeVar("S", bound=Summary)
S_co = TypeVar("S_co", bound=Summary, covariant=True)


class Pass(Protocol[S_co]):
    """A function from one split to a small summary. It must pickle."""

    @property
    def schema(self) -> pa.Schema:
        """The columns to read."""

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> S_co | None:
        """Summarise a split, or return None for no rows. A RowError counts in the latest batch."""


Piece: TypeAlias = tuple[int, int, int, bytes]  # its bucket, its split, its turn there, its rows
Scatter: TypeAlias = Callable[[Iterator[pa.RecordBatch]], Iterator[tuple[int, bytes]]]


@dataclass(frozen=True)
class Shuffle(Generic[S]):
    """A pass that brings rows together before it summarises them. It must pickle."""

    schema: pa.Schema  # the columns to read
    buckets: int
    scatter: Scatter  # cuts a split's batches into pieces, each with the number of its bucket
    gather: Callable[[Iterable[bytes]], S]  # summarises a bucket's pieces, in the table's order
    wants_processes: bool  # whether `gather` is long, and holds Python's lock


class Engine(Protocol):
    def run(self, job: Pass[S], source: Source, advance: Advance) -> S | None:
        """Merge the splits' summaries as `fold` does. Report finished splits to `advance`."""

    def shuffle(self, job: Shuffle[S], source: Source, advance: Advance) -> S | None:
        """Scatter every split, gather each bucket on a worker, and merge those in any order."""


def fold(summaries: Iterable[S | None]) -> S | None:
    """Merge in a binary tree that depends on the order alone, holding log n summaries at most.

    Folding aligned runs of 2^k, and then their results, makes exactly the same merges. That is
    why every engine gives the same bits, however it groups its tasks.
    """
    stack: list[S | None] = []
    for count, summary in enumerate(summaries, start=1):
        stack.append(summary)
        while count % 2 == 0:
            count //= 2
            stack[-2:] = [_merge(*stack[-2:])]
    while len(stack) > 1:
        stack[-2:] = [_merge(*stack[-2:])]
    return stack[0] if stack else None


def _merge(left: S | None, right: S | None) -> S | None:
    if left is None or right is None:
        return right if left is None else left
    with as_task():
        return left.merge(right)


def run_length(splits: int, tasks: int) -> int:
    """Choose how many splits a task gets: a power of two, and few enough to make `tasks` tasks."""
    return min(1 << max((splits // tasks).bit_length() - 1, 0), _LONGEST_RUN)


def summarise_run(job: Pass[S], first: int, splits: Iterable[Split]) -> S | None:
    """Do one task: summarise consecutive splits, numbered from `first`, and merge the results."""
    with read_ahead(run := list(splits), job.schema) as take:
        return fold(summarise(job, first + place, take(place)) for place in range(len(run)))


def summarise(job: Pass[S], number: int, split: Split) -> S | None:
    return read_split(split, job.schema, partial(job.summarise, number))


def read_split(
    split: Split, schema: pa.Schema, consume: Callable[[Iterator[pa.RecordBatch]], T]
) -> T:
    """Hand a split's batches to a function, again if a store fails. A RowError gets its place."""

    def attempt() -> T:
        before = 0

        def batches() -> Iterator[pa.RecordBatch]:
            nonlocal before
            for batch in split.batches(schema):
                if len(batch):
                    yield without_views(batch)
                before += len(batch)

        try:
            with as_task():
                return consume(batches())
        except RowError as error:
            raise InputError(f"{split.locate(before + error.row)}: {error.problem}") from None

    head = next(file_splits([split]), None)
    return attempt() if head is None else head.file.location.retrying(attempt)


def scatter_run(job: Shuffle[Any], first: int, splits: Iterable[Split]) -> Iterator[Piece]:
    """Do one task of a shuffle's first half. Sorting its pieces restores the table's order."""
    with read_ahead(run := list(splits), job.schema) as take:
        for place in range(len(run)):
            pieces = read_split(take(place), job.schema, lambda batches: list(job.scatter(batches)))
            for turn, (bucket, data) in enumerate(pieces):
                yield bucket, first + place, turn, data
