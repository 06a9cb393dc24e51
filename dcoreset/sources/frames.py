"""Arrow, Polars and pandas tables in memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.sources.base import SPLIT_ROWS, Source


@dataclass(frozen=True)
class MemorySplit:
    """Knows where it lies: at a row of the table, or else in a partition of it."""

    first_row: int
    partition: int | None

    def locate(self, row: int) -> str:
        where = "" if self.partition is None else f"partition {self.partition}, "
        return f"{where}row {self.first_row + row + 1}"


@dataclass(frozen=True)
class ArrowSplit(MemorySplit):
    table: pa.Table

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        yield from self.table.select(schema.names).combine_chunks().to_batches()

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled slice would bring the buffers of the whole table along.
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, self.table.schema) as writer:
            writer.write_table(self.table)
        return _unpickle_arrow_split, (self.first_row, sink.getvalue())


def _unpickle_arrow_split(first_row: int, stream: pa.Buffer) -> ArrowSplit:
    return ArrowSplit(first_row, None, pa.ipc.open_stream(stream).read_all())


def arrow_source(table: pa.Table) -> Source:
    starts = range(0, len(table), SPLIT_ROWS)
    splits = [ArrowSplit(start, None, table.slice(start, SPLIT_ROWS)) for start in starts]
    return Source(pa.schema((f.name, f.type) for f in table.schema), splits)


@dataclass(frozen=True)
class PandasSplit(MemorySplit):
    frame: Any

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        places = {str(name): place for place, name in enumerate(self.frame.columns)}
        for start in range(0, len(self.frame), SPLIT_ROWS):
            part = self.frame.iloc[start : start + SPLIT_ROWS]
            columns = [_to_arrow(part.iloc[:, places[name]]) for name in schema.names]
            yield from pa.table(columns, names=schema.names).combine_chunks().to_batches()


def _to_arrow(series: Any) -> pa.Array:
    if hasattr(series.dtype, "fill_value"):  # pandas' sparse type
        series = series.sparse.to_dense()
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "f":
        return pa.array(series.to_numpy())  # no copy: NaN means missing as it is
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array(list(map(str, series)), mask=series.isna().to_numpy())


def pandas_schema(frame: Any) -> pa.Schema:
    return pa.schema((str(name), _column_type(series)) for name, series in frame.items())


def _column_type(series: Any) -> pa.DataType:
    if series.dtype != object:
        return _to_arrow(series.iloc[:1]).type
    values = series.dropna().iloc[:1000]
    if not len(series):  # a Dask frame's template
        return pa.string()
    numbers = sum(isinstance(v, int | float) and not isinstance(v, bool) for v in values)
    kind = _to_arrow(values).type
    mostly_numeric = 2 * numbers >= len(values) > 0 and not pa.types.is_integer(kind)
    return pa.float64() if mostly_numeric else kind


def pandas_source(frame: Any) -> Source:
    starts = range(0, len(frame), SPLIT_ROWS)
    splits = [PandasSplit(start, None, frame.iloc[start : start + SPLIT_ROWS]) for start in starts]
    return Source(pandas_schema(frame), splits)
