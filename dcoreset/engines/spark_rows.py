"""Summaries as the rows of a Spark DataFrame: pickled, and cut into numbered pieces."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, islice
from typing import Any, TypeAlias

import pyarrow as pa

from dcoreset.errors import InputError, require

cloudpickle = require("pyspark.cloudpickle", "spark")

ROWS = "position long, piece long, data binary"
Row: TypeAlias = tuple[int, int, bytes]
Task: TypeAlias = Callable[[Any], Iterator[Row]]

# Spark hands Python 10,000 rows at a time, and neither a value nor a batch may pass 2 GB.
_PIECE_BYTES = 32 << 10
_BATCH_ROWS = 1024


def packed(position: int, compute: Callable[[], Any], is_long: bool = False) -> Iterator[Row]:
    """The rows of what `compute` returns.

    Bad input travels as a result, which spares the user Spark's retries and its Java traces, unless
    the pass `is_long` and so worth stopping. A store's fault always fails the task, as another
    executor may have better luck.
    """
    try:
        result = compute()
    except InputError as error:
        if is_long:
            raise InputError(str(error)) from None
        result = error
    data = cloudpickle.dumps(result)
    for piece, start in enumerate(range(0, len(data), _PIECE_BYTES)):
        yield position, piece, data[start : start + _PIECE_BYTES]


def unpacked(rows: Iterable[Row]) -> Iterator[Any]:
    """The summaries in rows that are sorted by position and piece."""
    for _, pieces in groupby(rows, lambda row: row[0]):
        result = pickle.loads(b"".join(data for _, _, data in pieces))
        if isinstance(result, InputError):
            raise result
        yield result


def as_rows(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    return (row for batch in batches for row in zip(*batch.to_pydict().values(), strict=True))


def as_batches(task: Task, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """`task`, as a function for `mapInArrow`."""
    rows = task(batches)
    while some := list(islice(rows, _BATCH_ROWS)):
        columns = [pa.array(column) for column in zip(*some, strict=True)]
        yield pa.RecordBatch.from_arrays(columns, ["position", "piece", "data"])
