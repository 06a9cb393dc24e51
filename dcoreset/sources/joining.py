"""Joins small files into one split, and small batches into one.

A split and a block each cost some milliseconds whatever their size, in a summary to make and merge.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import pyarrow as pa

from dcoreset.budgets import BUDGETS
from dcoreset.errors import InputError, RowError
from dcoreset.sources.base import NOTE, Chain, Source
from dcoreset.sources.files.readers import FileSplit, file_splits


def with_small_files_joined(source: Source) -> Source:
    """Join consecutive small files. Which ones depends on the data alone, and not on the engine."""
    if not source.files or len(source.splits) <= BUDGETS.least_splits:
        return source
    shares = list(map(_share, source.splits))
    most = min(sum(shares) / BUDGETS.least_splits, 1)
    runs: list[list[FileSplit]] = []
    room = 0.0
    for split, share in zip(source.splits, shares, strict=True):
        if not runs or share > room:
            runs.append([])
            room = most
        runs[-1].append(split)
        room -= share
    return replace(source, splits=[JoinedFiles(run) if len(run) > 1 else run[0] for run in runs])


def _share(split: FileSplit) -> float:
    """Say how much of a joined split this one would fill. Only Parquet's rows are known."""
    rows = getattr(split.inner, "rows", 0)
    return min(max(rows / BUDGETS.split_rows, split.file.version.size / BUDGETS.joined_bytes), 1)


class JoinedFiles(Chain):
    """Small files as one split, which comes in one batch if their columns have the same types."""

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        return joined_batches(self._each_batch(schema), None, BUDGETS.batch_bytes)

    def _each_batch(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        """Read file by file, so that a fault is retried in its own file, and names that file."""
        self._starts, rows = [], 0
        for part in file_splits(self.parts):
            self._starts.append(rows)
            try:
                for batch in part.file.location.retrying(partial(_begun, part, schema)):
                    yield batch
                    rows += len(batch)
            except RowError as error:
                raise InputError(f"{self.locate(rows + error.row)}: {error.problem}") from None


def _begun(split: FileSplit, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """Read a split's first batch now, which for a small file takes all of its requests."""
    batches = split.batches(schema)
    return chain(list(islice(batches, 1)), batches)


def joined_batches(
    batches: Iterable[pa.RecordBatch], names: list[str] | None, most_bytes: float
) -> Iterator[pa.RecordBatch]:
    """Join each run of batches that have one schema and one note, up to about so many bytes.

    A matrix's batch first becomes an Arrow one, of the columns with these `names`.
    """
    run, size = list[pa.RecordBatch](), 0
    for batch in batches:
        if not isinstance(batch, pa.RecordBatch):
            batch = pa.RecordBatch.from_arrays(list(map(batch.column, names or ())), names)
        if run and (_kind(batch) != _kind(run[0]) or size > most_bytes):
            yield from _joined(run)
        size = batch.nbytes + (size if run else 0)
        run.append(batch)
    yield from _joined(run)


def _kind(batch: pa.RecordBatch) -> tuple[pa.Schema, bytes | None]:
    return batch.schema, (batch.schema.metadata or {}).get(NOTE)


def _joined(run: list[pa.RecordBatch]) -> list[pa.RecordBatch]:
    """Take the batches out of `run`, and return them as one if Arrow can join them."""
    batches, run[:] = list(run), []
    if len(batches) < 2 or not batches[0].num_columns:  # with no columns, the rows would be lost
        return batches
    try:
        return pa.Table.from_batches(batches).unify_dictionaries().combine_chunks().to_batches()
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # too many levels for the codes' type
        return batches
