"""A matrix whose first columns are dense, and whose last are categories' codes or sparse entries.

SciPy is imported only for sparse entries: it would add a tenth to a dense run's time.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcoreset.maths.algebra import Floats, Ints, Mask, tiles
from dcoreset.maths.algebra.codes import Codes
from dcoreset.maths.algebra.compressed import Compressed

__all__ = [
    "Floats",
    "Ints",
    "Mask",
    "Matrix",
    "Rows",
    "mixed_bits",
    "scrambled",
    "weighted_quantile",
]

_CHUNK_VALUES = 1 << 20  # the largest dense temporary


@dataclass(frozen=True)
class Matrix:
    dense: Floats
    sparse: Codes | Compressed | None = None

    def __len__(self) -> int:
        return len(self.dense)

    @property
    def dense_width(self) -> int:
        return self.dense.shape[1]

    @property
    def width(self) -> int:
        return self.dense_width + (0 if self.sparse is None else self.sparse.width)

    @property
    def values_per_row(self) -> float:
        """The memory of an average row, in float64 values."""
        return self.dense_width + (0 if self.sparse is None else self.sparse.values_per_row)

    @property
    def codes(self) -> Codes | None:
        """The sparse part, if it is the levels of whole categories."""
        sparse = self.sparse
        return sparse if isinstance(sparse, Codes) and sparse.chosen is None else None

    def __matmul__(self, other: Floats) -> Floats:
        own = other[: self.dense_width]
        is_by_column = own.ndim == 2 and self.sparse is None and self.dense.flags.f_contiguous
        product = (own.T @ self.dense.T).T if is_by_column else self.dense @ own
        if self.sparse is not None:
            product += self.sparse @ other[self.dense_width :]
        return product

    def tdot(self, other: Floats) -> Floats:
        """Multiply `other` by this matrix's transpose."""
        product = np.dot(self.dense.T, other)  # `@` holds the GIL when its result is small
        if self.sparse is None:
            return product
        return np.concatenate([product, self.sparse.tdot(other)])

    def gram(self, weights: Floats | None = None) -> Floats:
        """Compute Z' diag(weights) Z."""
        dense = self.dense
        corner = tiles.gram(dense if weights is None else dense * np.sqrt(weights)[:, None])
        return corner if self.sparse is None else self.sparse.gram(dense, weights, corner)

    def squares(self) -> Matrix:
        return self._mapped(np.square)

    def squares_times(self, other: Floats) -> Floats:
        """Compute `squares() @ other` without a copy of the dense columns."""
        total = np.einsum("ij,ij,j->i", self.dense, self.dense, other[: self.dense_width])
        if self.sparse is not None:
            total += self.sparse.mapped(np.square) @ other[self.dense_width :]
        return total

    def absolute(self) -> Matrix:
        return self._mapped(np.abs)

    def shifted(self, offset: Floats) -> Matrix:
        return Matrix(self.dense + offset, self.sparse) if offset.any() else self

    def take(self, rows: Ints | slice) -> Matrix:
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        if isinstance(rows, slice) or self.dense.strides[0] > self.dense.strides[1]:
            dense = self.dense[rows]
        elif self.dense.flags.f_contiguous:
            dense = self.dense.T.take(rows, axis=1, mode="clip").T  # the fastest mode
        else:  # `take` would first copy all the rows
            dense = np.asfortranarray(self.dense[rows])
        return Matrix(dense, None if self.sparse is None else self.sparse.take(rows))

    def at(self, rows: Ints, columns: Ints) -> Floats:
        values, is_dense = np.zeros(len(rows)), columns < self.dense_width
        values[is_dense] = self.dense[rows[is_dense], columns[is_dense]]
        if self.sparse is not None and not is_dense.all():
            places = rows[~is_dense], columns[~is_dense] - self.dense_width
            values[~is_dense] = self.sparse.tocsr()[places]
        return values

    def select(self, columns: Ints) -> Matrix:
        """Keep the given columns, which must ascend."""
        is_dense = columns < self.dense_width
        dense = self.dense[:, columns[is_dense]]
        if self.sparse is None or is_dense.all():
            return Matrix(dense)
        return Matrix(dense, self.sparse.select(columns[~is_dense] - self.dense_width))

    def spread(self, positions: Ints, sizes: Sequence[int]) -> Matrix:
        """Move sparse column j to `positions[j]`, among features with so many columns each."""
        if self.sparse is None:
            return self
        moved = positions[self.dense_width :] - self.dense_width
        return Matrix(self.dense, self.sparse.spread(moved, sizes))

    def summed(self, groups: Ints, factors: Floats | None = None) -> Matrix:
        """Sum the rows of each group, each times its factor, into one row."""
        from scipy.sparse import csc_array

        shape = int(groups.max(initial=-1)) + 1, len(groups)
        factors = np.ones(len(groups)) if factors is None else factors
        adder = csc_array((factors, groups, np.arange(len(groups) + 1)), shape)
        sparse = None if self.sparse is None else Compressed(adder.tocsr() @ self.sparse.tocsr())
        return Matrix(adder @ self.dense, sparse)

    def hashes(self) -> Ints:
        """Hash each row to 64 bits: the same for equal rows, and in practice for no others."""
        hashes = np.zeros(len(self), np.uint64)
        for place, column in enumerate(self.dense.T):
            hashes += scrambled(column, np.array([place]))
        if self.sparse is not None:
            hashes += self.sparse.hashes(lambda data, at: scrambled(data, at + self.dense_width))
        return hashes

    def toarray(self) -> Floats:
        return self.dense if self.sparse is None else np.hstack([self.dense, self.sparse.toarray()])

    def runs(self, width: int) -> Iterator[slice]:
        """Slice the rows into runs so short that a dense temporary `width` wide stays small."""
        step = max(_CHUNK_VALUES // max(width, 1), 256)
        return (slice(start, start + step) for start in range(0, max(len(self), 1), step))

    @staticmethod
    def concat(parts: Sequence[Matrix]) -> Matrix:
        if len(parts) == 1:
            return parts[0]
        dense = np.concatenate([part.dense.T for part in parts], axis=1).T
        sparse = [part.sparse for part in parts if part.sparse is not None]
        if not sparse:
            return Matrix(dense)
        if len(codes := [own for own in sparse if isinstance(own, Codes)]) == len(sparse):
            return Matrix(dense, Codes.concat(codes))
        from scipy.sparse import vstack

        return Matrix(dense, Compressed(vstack([own.tocsr() for own in sparse], format="csr")))

    def _mapped(self, function: np.ufunc) -> Matrix:
        sparse = None if self.sparse is None else self.sparse.mapped(function)
        return Matrix(function(self.dense), sparse)


def scrambled(values: Floats | Ints, columns: Ints) -> Ints:
    """Hash each value's bits and its column."""
    bits = np.add(values, 0.0, dtype=float).view(np.uint64)
    return mixed_bits(bits + columns.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15))


def mixed_bits(bits: Ints) -> Ints:
    """Map unsigned 64-bit integers to others that look random, by SplitMix64's output function."""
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

    def reweighted(self, factors: Floats | float) -> Rows:
        return Rows(self.z, self.weights * factors)

    @staticmethod
    def concat(parts: Sequence[Rows]) -> Rows:
        z = Matrix.concat([part.z for part in parts])
        return Rows(z, np.concatenate([part.weights for part in parts]))


def weighted_quantile(values: Floats, weights: Floats, level: float) -> float:
    """Find the least value that has at least the share `level` of the weight at or below it."""
    order = np.argsort(values)
    shares = np.cumsum(weights[order], dtype=float)
    shares /= shares[-1]
    return float(values[order[np.searchsorted(shares, level, "left" if level else "right")]])
