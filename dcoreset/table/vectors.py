"""A column of lists, or of sparse and dense vectors mixed, as one sparse matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_array

from dcoreset.errors import RowError
from dcoreset.maths.algebra.matrix import Floats, Ints, Mask
from dcoreset.sources.columns.cells import decoded, numbers
from dcoreset.table.layout import Layout, check_width


@dataclass(frozen=True)
class Vectors:
    """One vector column of a batch. It has the interface of a `Category` and of its `Coded`."""

    matrix: Any
    levels: Sequence[int]  # a range if the vectors state their size, else the indices in use
    missing: Mask
    unseen: None = None  # an entry that a model has no column for counts as zero

    def coded(self, used: Ints | None, layout: Layout | None) -> Vectors:
        return self if used is None else replace(self, matrix=self.matrix[used])

    def entries(self) -> Any:
        return self.matrix


def read_vectors(column: pa.Array, name: str, na_numbers: Sequence[float]) -> Vectors:
    column = decoded(column)
    missing = column.is_null().to_numpy(zero_copy_only=False)
    if missing.all():
        return Vectors(csr_array((len(column), 0)), (), missing)
    parts = {"values": column}
    if pa.types.is_struct(column.type):
        parts = dict(zip((field.name for field in column.type), column.flatten(), strict=True))
    counts = _lengths(parts["values"])
    pointers = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
    values = np.asarray(numbers(parts["values"].flatten(), name), dtype=float)
    indices, sizes = _indices_and_sizes(parts, counts, pointers, name)

    def row_of(entry: Any) -> Any:
        return np.searchsorted(pointers, entry, side="right") - 1

    sizes = np.where(missing, np.nan, sizes)
    stated = np.flatnonzero(~np.isnan(sizes))
    size = int(sizes[stated[0]]) if len(stated) else None
    if len(odd := stated[sizes[stated] != size]):
        problem = f"the column {name!r} has a vector of {sizes[odd[0]]:.0f} values, after {size}"
        raise RowError(int(odd[0]), problem)
    if len(odd := np.flatnonzero((indices < 0) | (indices >= (size or np.inf)))):
        problem = f"the column {name!r} has the index {indices[odd[0]]}, which is out of range"
        raise RowError(int(row_of(odd[0])), problem)
    if len(odd := np.flatnonzero(np.isinf(values))):
        raise RowError(int(row_of(odd[0])), f"the column {name!r} holds an infinite value")
    missing[row_of(np.flatnonzero(np.isnan(values) | np.isin(values, na_numbers)))] = True

    known: Sequence[int] = range(size or 0)
    if size is None:
        used, indices = np.unique(indices, return_inverse=True)
        known = tuple(used.tolist())
    check_width({name: len(known)})
    matrix = csr_array((values, indices.astype(np.int32), pointers), (len(column), len(known)))
    if not (matrix.has_canonical_format and values.all()):
        matrix = matrix.copy()  # the values are Arrow's memory
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return Vectors(matrix, known, missing)


def _indices_and_sizes(
    parts: dict[str, pa.Array], counts: Ints, pointers: Ints, name: str
) -> tuple[Ints, Floats]:
    """Each entry's index, and each row's size, or NaN if it states none."""
    is_sparse = np.zeros(len(counts), bool)
    sizes = counts.astype(float)
    if "indices" in parts:
        is_sparse = parts["indices"].is_valid().to_numpy(zero_copy_only=False)
        if "type" in parts:  # Spark's tag: 0 is sparse
            is_sparse = numbers(parts["type"], name) == 0
        if len(odd := np.flatnonzero(_lengths(parts["indices"]) != counts * is_sparse)):
            raise RowError(int(odd[0]), f"the column {name!r} has unequal indices and values")
        sizes = np.where(is_sparse, numbers(parts["size"], name), sizes)
        given = parts["indices"].flatten().to_numpy(zero_copy_only=False)
        if is_sparse.all():
            return given, sizes
    indices = np.arange(pointers[-1]) - np.repeat(pointers[:-1], counts)
    if is_sparse.any():
        indices[np.repeat(is_sparse, counts)] = given
    return indices, sizes


def _lengths(lists: pa.Array) -> Ints:
    return pc.list_value_length(lists).fill_null(0).to_numpy()
