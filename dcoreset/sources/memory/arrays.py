"""NumPy and SciPy arrays. A dense matrix has columns x0, x1, ...; a sparse one is the vector x."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.budgets import BUDGETS
from dcoreset.errors import InputError
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.sources.base import Source
from dcoreset.sources.columns.cells import numbers
from dcoreset.sources.columns.marks import SPARSE_VECTOR
from dcoreset.sources.memory.frames import MemorySplit, mapping_source
from dcoreset.sources.memory.objects import check_lengths, native_numbers, to_arrow

VECTOR = "x"


@dataclass(frozen=True)
class ArrayBatch:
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
        """The matrix, if its columns are the first of `names`."""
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
    """A target or the weights, in a NumPy type."""
    values = np.asarray(values)
    return numbers(to_arrow(values), name) if values.dtype == object else native_numbers(values)


def array_schema(
    template: Any, width: int, extras: Mapping[str, Any]
) -> tuple[pa.Schema, list[str] | None]:
    """The schema of a matrix like `template` beside `extras`, and its dense columns' names."""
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
