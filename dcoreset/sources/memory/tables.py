"""Tables in memory: Arrow, Polars and pandas tables, dicts of columns, and arrays.

A dense matrix has the columns x0, x1, ..., and a sparse one is the vector x.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.budgets import BUDGETS
from dcoreset.errors import InputError
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.sources.base import Source
from dcoreset.sources.columns.cells import numbers
from dcoreset.sources.columns.fields import Column, Projection, column_name, source_schema
from dcoreset.sources.columns.marks import ASIDE, SPARSE_VECTOR, UNLISTED, marked
from dcoreset.sources.memory.objects import (
    check_lengths,
    check_new_names,
    is_single,
    native_numbers,
    object_type,
    to_arrow,
)

VECTOR = "x"


@dataclass(frozen=True)
class MemorySplit:
    """A split that knows where it lies: at a row of the table, or of one of its partitions."""

    first_row: int
    partition: int | None

    def locate(self, row: int) -> str:
        where = "" if self.partition is None else f"partition {self.partition}, "
        return f"{where}row {self.first_row + row + 1}"


@dataclass(frozen=True)
class ArrowSplit(MemorySplit):
    table: pa.Table

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        projection = Projection.of(self.table.schema, schema.names)
        for batch in self.table.select(projection.roots).combine_chunks().to_batches():
            yield projection.apply(batch)

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled slice would bring the buffers of the whole table along.
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, self.table.schema) as writer:
            writer.write_table(self.table)
        return _unpickle_arrow_split, (self.first_row, sink.getvalue())


def _unpickle_arrow_split(first_row: int, stream: pa.Buffer) -> ArrowSplit:
    return ArrowSplit(first_row, None, pa.ipc.open_stream(stream).read_all())


def arrow_source(table: pa.Table, extras: Mapping[str, Any]) -> Source:
    check_lengths(extras, len(table))
    check_new_names(extras, table.column_names)
    for name, values in extras.items():
        table = table.append_column(name, [to_arrow(np.asarray(values))])
    starts = range(0, len(table), BUDGETS.split_rows)
    splits = [ArrowSplit(start, None, table.slice(start, BUDGETS.split_rows)) for start in starts]
    return Source(source_schema(table.schema), splits)


def mapping_source(columns: Mapping[Any, Any], extras: Mapping[str, Any]) -> Source:
    given = {column_name(name): values for name, values in columns.items()}
    for name, values in given.items():
        if is_single(values):
            raise InputError(f"the column {name!r} must hold a value for each row, not just one")
    arrays = {name: to_arrow(values) for name, values in given.items()}
    check_lengths(arrays, len(next(iter(arrays.values()), ())))
    source = arrow_source(pa.table(arrays), extras)
    types = {name: object_type(given[name]) for name, a in arrays.items() if a.type == pa.string()}
    fields = (field.with_type(types.get(field.name, field.type)) for field in source.schema)
    return replace(source, schema=pa.schema(fields))


@dataclass(frozen=True)
class PandasSplit(MemorySplit):
    frame: Any
    extras: Mapping[str, Any]  # the targets and weights, if they are not in the frame
    stored: pa.Schema

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        projection = Projection.of(self.stored, schema.names)
        wanted = _series(self.frame, self.extras, projection.roots)
        for start in range(0, len(self.frame), BUDGETS.split_rows):
            rows = slice(start, start + BUDGETS.split_rows)
            part = {name: series.iloc[rows] for name, series in wanted.items()}
            arrays = [_read(part[column.path[0]], column) for column in projection.columns]
            yield pa.RecordBatch.from_arrays(arrays, schema.names)


def _series(frame: Any, extras: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Fetch columns, extras or levels of the index, by name."""
    import pandas as pd

    places = {column_name(name): place for place, name in enumerate(frame.columns)}
    levels = _levels(frame)

    def named(name: str) -> Any:
        if name in extras:
            return pd.Series(np.asarray(extras[name]), copy=False)
        if name in places:
            return frame.iloc[:, places[name]]
        return frame.index.get_level_values(levels[name]).to_series()

    return {name: named(name) for name in names}


def _levels(frame: Any) -> dict[str, int]:
    """Find the index's named levels. They can be asked for, as in the frame's Parquet file."""
    names = frame.index.names
    return {column_name(name): place for place, name in enumerate(names) if name is not None}


def _read(series: Any, column: Column) -> pa.Array:
    if series.dtype != object or len(column.path) == 1:
        return column.read(to_arrow(series))
    values = series.tolist()  # dicts, whose other keys may hold anything
    for key in column.path[1:]:
        values = [value.get(key) if isinstance(value, Mapping) else None for value in values]
    return to_arrow(values)


def pandas_schemas(frame: Any, extras: Mapping[str, Any]) -> tuple[pa.Schema, pa.Schema]:
    """Return the schema that a frame stores, and the schema of its source."""
    own = [(column_name(name), series) for name, series in frame.items()]
    names = [name for name, _ in own]
    check_new_names(extras, names)
    levels = [name for name in _levels(frame) if name not in {*names, *extras}]
    more = _series(frame, extras, [*extras, *levels])
    stored = pa.schema((name, _column_type(series)) for name, series in [*own, *more.items()])
    fields = (marked(f, ASIDE, UNLISTED) if f.name in levels else f for f in source_schema(stored))
    return stored, pa.schema(fields)


def _column_type(series: Any) -> pa.DataType:
    if series.dtype != object:
        return to_arrow(series.iloc[:1]).type
    # A Dask frame's template has no rows.
    return object_type(series.dropna()) if len(series) else pa.string()


def pandas_source(frame: Any, extras: Mapping[str, Any]) -> Source:
    check_lengths(extras, len(frame))
    extras = {name: np.asarray(values) for name, values in extras.items()}
    stored, schema = pandas_schemas(frame, extras)
    splits = []
    for start in range(0, len(frame), BUDGETS.split_rows):
        rows = slice(start, start + BUDGETS.split_rows)
        beside = {name: values[rows] for name, values in extras.items()}
        splits.append(PandasSplit(start, None, frame.iloc[rows], beside, stored))
    return Source(schema, splits)


@dataclass(frozen=True)
class ArrayBatch:
    """A dense NumPy matrix that passes for an Arrow batch, to spare two transposing copies."""

    matrix: Any
    places: Mapping[str, int]  # of the matrix's columns
    extras: Mapping[str, Any]

    def __len__(self) -> int:
        return len(self.matrix)

    @property
    def nbytes(self) -> int:
        return self.matrix.nbytes

    def column(self, name: str) -> pa.Array:
        values = self.extras[name] if name in self.extras else self.matrix[:, self.places[name]]
        return pa.array(values)

    def slice(self, start: int, length: int) -> ArrayBatch:
        return self.take(np.s_[start : start + length])

    def take(self, rows: Any) -> ArrayBatch:
        rows = rows if isinstance(rows, slice) else np.asarray(rows)
        extras = {name: values[rows] for name, values in self.extras.items()}
        return ArrayBatch(self.matrix[rows], self.places, extras)

    def whole_matrix(self, names: Sequence[str]) -> Floats | None:
        """Return the matrix if its columns are the first of `names`, and else None."""
        return self.matrix if list(names[: len(self.places)]) == list(self.places) else None


@dataclass(frozen=True)
class ArraySplit(MemorySplit):
    matrix: Any
    extras: Mapping[str, Any]  # the targets and weights
    names: Sequence[str] | None  # of the matrix's columns, if it is dense

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        extras = {name: as_numbers(values, name) for name, values in self.extras.items()}
        check_lengths(extras, self.matrix.shape[0])  # a Dask array's chunks may not have said
        if self.names is not None:
            places = {name: place for place, name in enumerate(self.names)}
            yield ArrayBatch(np.asarray(self.matrix), places, extras)
            return
        matrix = self.matrix.tocsr()
        step = max(matrix.shape[0] * BUDGETS.batch_bytes // (12 * matrix.nnz + 1), 1)
        for start in range(0, matrix.shape[0], step):
            rows = slice(start, start + step)
            part = matrix if step >= matrix.shape[0] else matrix[rows]
            columns = [values[rows] for values in extras.values()]
            yield pa.record_batch([_vectors(part), *columns], [VECTOR, *extras])


def _vectors(matrix: Any) -> pa.StructArray:
    offsets = pa.array(matrix.indptr.astype(np.int32, copy=False))
    items = (matrix.indices.astype(np.int32, copy=False), matrix.data.astype(float, copy=False))
    sizes = pa.array(np.full(matrix.shape[0], matrix.shape[1], np.int32))
    lists = [pa.ListArray.from_arrays(offsets, pa.array(values)) for values in items]
    return pa.StructArray.from_arrays([sizes, *lists], fields=list(SPARSE_VECTOR))


def is_sparse(matrix: Any) -> bool:
    return hasattr(type(matrix), "tocsr")


def as_matrix(array: Any) -> Any:
    matrix = array.reshape(-1, 1) if array.ndim == 1 else array
    if matrix.ndim != 2:
        raise InputError(f"an array of features needs two dimensions, not {matrix.ndim}")
    return matrix


def as_numbers(values: Any, name: str) -> Any:
    """Convert a target or the weights to a NumPy type."""
    values = np.asarray(values)
    return numbers(to_arrow(values), name) if values.dtype == object else native_numbers(values)


def array_schema(
    template: Any, width: int, extras: Mapping[str, Any]
) -> tuple[pa.Schema, list[str] | None]:
    """Return the schema of a matrix like `template` beside `extras`, and its names if dense."""
    for name, values in {"the matrix": template, **extras}.items():
        if values.dtype.kind not in "biuf":
            raise InputError(f"{name} must hold real numbers, not {values.dtype}")
    names = None if is_sparse(template) else [f"x{j}" for j in range(width)]
    kind = pa.from_numpy_dtype(template.dtype)
    own = [(VECTOR, SPARSE_VECTOR)] if names is None else [(name, kind) for name in names]
    return pa.schema([*own, *((n, pa.from_numpy_dtype(v.dtype)) for n, v in extras.items())]), names


def array_source(array: Any, extras: Mapping[str, Any]) -> Source:
    if np.ma.isMaskedArray(array):
        array = np.ma.filled(array.astype(float), np.nan)
    matrix = as_matrix(array if is_sparse(array) else np.asarray(array))
    matrix = matrix.tocsr() if is_sparse(matrix) else native_numbers(matrix)
    if matrix.dtype == object and not all(isinstance(value, str) for value in matrix.flat):
        return mapping_source({f"x{j}": column for j, column in enumerate(matrix.T)}, extras)
    check_lengths(extras, matrix.shape[0])
    extras = {name: as_numbers(values, name) for name, values in extras.items()}
    schema, names = array_schema(matrix, matrix.shape[1], extras)
    splits = []
    # With nothing to read, a split's fixed costs count for more. So they are larger, and equal.
    step = -(-matrix.shape[0] // max(-(-matrix.shape[0] // (2 * BUDGETS.split_rows)), 1)) or 1
    for start in range(0, matrix.shape[0], step):
        rows = slice(start, start + step)
        beside = {name: values[rows] for name, values in extras.items()}
        splits.append(ArraySplit(start, None, matrix[rows], beside, names))
    return Source(schema, splits)
