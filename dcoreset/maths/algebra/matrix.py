"""A matrix whose first columns are dense and whose last are sparse.

SciPy is imported only once a sparse part exists: it would add a tenth to a dense run's time.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dcoreset.maths.algebra import tiles

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]

_CHUNK_VALUES = 1 << 20  # the largest dense temporary
_BLAS_DENSITY = 0.1  # above this, a dense product beats a sparse one


@dataclass(frozen=True)
class Matrix:
    dense: Floats
    sparse: csr_array | None = None

    def __len__(self) -> int:
        return len(self.dense)

    @property
    def dense_width(self) -> int:
        return self.dense.shape[1]

    @property
    def width(self) -> int:
        return self.dense_width + (0 if self.sparse is None else self.sparse.shape[1])

    @property
    def values_per_row(self) -> float:
        """The memory of an average row, in float64 values."""
        stored = 0 if self.sparse is None else 1.5 * self.sparse.nnz
        return self.dense_width + stored / max(len(self), 1)

    def __matmul__(self, other: Floats) -> Floats:
        product = self.dense @ other[: self.dense_width]
        if self.sparse is not None:
            product += self.sparse @ other[self.dense_width :]
        return product

    def tdot(self, other: Floats) -> Floats:
        """The transpose times `other`."""
        product = np.dot(self.dense.T, other)  # `@` holds the GIL when its result is small
        if self.sparse is None:
            return product
        return np.concatenate([product, self.sparse.T @ other])

    def gram(self, weights: Floats | None = None) -> Floats:
        """Z' diag(weights) Z."""
        z = self if weights is None else self.scaled(np.sqrt(weights))
        if z.sparse is None:
            return tiles.gram(z.dense)
        if z.sparse.nnz > _BLAS_DENSITY * np.prod(z.sparse.shape):
            parts = (Matrix(part.toarray()).gram() for part in z.chunks(z.width // 4))
            return functools.reduce(np.add, parts)
        cross = z.sparse.T @ z.dense
        return np.block(
            [[z.dense.T @ z.dense, cross.T], [cross, (z.sparse.T @ z.sparse).toarray()]]
        )

    def squares(self) -> Matrix:
        return Matrix(self.dense**2, None if self.sparse is None else self.sparse.power(2))

    def scaled(self, factors: Floats) -> Matrix:
        """Each row times its factor."""
        sparse = self.sparse
        if sparse is not None:
            data = sparse.data * np.repeat(factors, np.diff(sparse.indptr))
            sparse = type(sparse)((data, sparse.indices, sparse.indptr), shape=sparse.shape)
        return Matrix(self.dense * factors[:, None], sparse)

    def shifted(self, offset: Floats) -> Matrix:
        return Matrix(self.dense + offset, self.sparse) if offset.any() else self

    def take(self, rows: Ints) -> Matrix:
        by_column = self.dense.flags.f_contiguous
        dense = self.dense.T.take(rows, axis=1).T if by_column else self.dense[rows]
        return Matrix(dense, None if self.sparse is None else self.sparse[rows])

    def at(self, rows: Ints, columns: Ints) -> Floats:
        values, is_dense = np.zeros(len(rows)), columns < self.dense_width
        values[is_dense] = self.dense[rows[is_dense], columns[is_dense]]
        if self.sparse is not None and not is_dense.all():
            values[~is_dense] = self.sparse[rows[~is_dense], columns[~is_dense] - self.dense_width]
        return values

    def select(self, columns: Ints) -> Matrix:
        """The given columns, which must ascend."""
        is_dense = columns < self.dense_width
        dense = self.dense[:, columns[is_dense]]
        if self.sparse is None or is_dense.all():
            return Matrix(dense)
        return Matrix(dense, self.sparse[:, columns[~is_dense] - self.dense_width])

    def spread(self, positions: Ints, width: int) -> Matrix:
        """Move sparse column j to `positions[j]` of a matrix `width` wide. Dense ones stay."""
        if self.sparse is None:
            return self
        moved = (positions[self.dense_width :] - self.dense_width).astype(np.int32)
        parts = (self.sparse.data, moved[self.sparse.indices], self.sparse.indptr)
        shape = (len(self), width - self.dense_width)
        return Matrix(self.dense, type(self.sparse)(parts, shape=shape))

    def hashes(self) -> Ints:
        """64 bits for each row: the same for equal rows, and in practice for no others."""
        hashes = np.zeros(len(self), np.uint64)
        for place, column in enumerate(self.dense.T):
            hashes += _scrambled(column, np.array([place]))
        if self.sparse is not None:
            entries = _scrambled(self.sparse.data, self.sparse.indices + self.dense_width)
            running = np.append(np.uint64(0), np.cumsum(entries))
            hashes += np.diff(running[self.sparse.indptr])
        return hashes

    def toarray(self) -> Floats:
        return self.dense if self.sparse is None else np.hstack([self.dense, self.sparse.toarray()])

    def chunks(self, width: int) -> Iterator[Matrix]:
        """Runs of rows, short enough that a dense temporary `width` wide stays small."""
        step = max(_CHUNK_VALUES // max(width, 1), 256)
        if len(self) <= step:
            yield self
            return
        for start in range(0, len(self), step):
            rows = slice(start, start + step)
            yield Matrix(self.dense[rows], None if self.sparse is None else self.sparse[rows])

    @staticmethod
    def concat(parts: Sequence[Matrix]) -> Matrix:
        if len(parts) == 1:
            return parts[0]
        dense = np.concatenate([part.dense.T for part in parts], axis=1).T
        if parts[0].sparse is None:
            return Matrix(dense)
        from scipy.sparse import vstack

        return Matrix(dense, vstack([part.sparse for part in parts], format="csr"))


def _scrambled(values: Floats, columns: Ints) -> Ints:
    """SplitMix64's output function, of each value's bits and its column."""
    bits = np.add(values, 0.0, dtype=float).view(np.uint64)
    bits += columns.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return bits ^ bits >> np.uint64(31)


@dataclass(frozen=True)
class Rows:
    """Weighted rows of Z."""

    z: Matrix
    weights: Floats

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, rows: Ints) -> Rows:
        return Rows(self.z.take(rows), self.weights[rows])

    def reweighted(self, factors: Floats) -> Rows:
        return Rows(self.z, self.weights * factors)

    @staticmethod
    def empty(width: int) -> Rows:
        return Rows(Matrix(np.zeros((0, width))), np.zeros(0))

    @staticmethod
    def concat(parts: Sequence[Rows]) -> Rows:
        z = Matrix.concat([part.z for part in parts])
        return Rows(z, np.concatenate([part.weights for part in parts]))


def weighted_quantile(values: Floats, weights: Floats, level: float) -> float:
    """The least value that has at least this share of the weight at or below it."""
    order = np.argsort(values, kind="stable")
    shares = np.cumsum(weights[order], dtype=float)
    shares /= shares[-1]
    return float(values[order[np.searchsorted(shares, level, "left" if level else "right")]])
