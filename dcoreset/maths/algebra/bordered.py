"""Symmetric matrices with a large diagonal block, as Z'WZ has for the levels of one category.

No row has two levels of one category. So the largest category is eliminated by a division, and
only the other columns are left to factor. Nothing here is as large as the whole matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np

from dcoreset.maths.algebra.codes import Codes, spans
from dcoreset.maths.algebra.matrix import Floats, Ints, Mask, Matrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_WHOLE_WIDTH = 512  # up to here, factoring every column takes less time than importing SciPy
_BLAS_DENSITY = 0.05  # above this, a dense product of the border beats a sparse one


@dataclass(frozen=True)
class Bordered:
    """A symmetric matrix whose block of *levels* is diagonal. Its arithmetic is an array's."""

    is_level: Mask
    pivots: Floats  # the levels' diagonal
    border: csr_array  # levels x other columns
    corner: Floats  # other columns x other columns

    __array_ufunc__ = None  # so that an array on the left defers to the methods here

    @classmethod
    def of(cls, is_level: Mask, pivots: Floats, border: Floats, corner: Floats) -> Bordered:
        return cls(is_level, pivots, _sparse(border), corner)

    @classmethod
    def cut(cls, whole: csr_array, is_level: Mask) -> Bordered:
        """Split a sparse matrix, whose levels are taken not to touch each other."""
        others = whole[:, np.flatnonzero(~is_level)].sorted_indices()
        border, corner = others[np.flatnonzero(is_level)], others[np.flatnonzero(~is_level)]
        return cls(is_level, whole.diagonal()[is_level], border, corner.toarray())

    @classmethod
    def zeros(cls, is_level: Mask) -> Bordered:
        levels, others = int(is_level.sum()), int((~is_level).sum())
        return cls(is_level, np.zeros(levels), _sparse((levels, others)), np.zeros((others,) * 2))

    def __len__(self) -> int:
        return len(self.is_level)

    def __add__(self, other: Symmetric) -> Any:
        if not isinstance(other, Bordered):
            return self.toarray() + other
        parts = self.pivots + other.pivots, self.border + other.border, self.corner + other.corner
        return Bordered(self.is_level, *parts)

    def __mul__(self, factor: float) -> Bordered:
        parts = self.pivots * factor, self.border * factor, self.corner * factor
        return Bordered(self.is_level, *parts)

    def __truediv__(self, divisor: float) -> Bordered:
        return self * (1 / divisor)

    def __matmul__(self, other: Floats) -> Floats:
        levels, others, product = other[self.is_level], other[~self.is_level], np.empty(other.shape)
        product[self.is_level] = (self.pivots * levels.T).T + self.border @ others
        product[~self.is_level] = self.border.T @ levels + self.corner @ others
        return product

    def __rmatmul__(self, other: Floats) -> Floats:
        return (self @ other.T).T

    __radd__ = __add__
    __rmul__ = __mul__

    def any(self) -> bool:
        return bool(self.pivots.any() or self.border.data.any() or self.corner.any())

    def diagonal(self) -> Floats:
        diagonal = np.empty(len(self))
        diagonal[self.is_level], diagonal[~self.is_level] = self.pivots, self.corner.diagonal()
        return diagonal

    def with_diagonal(self, diagonal: Floats) -> Bordered:
        corner = self.corner.copy()
        np.fill_diagonal(corner, diagonal[~self.is_level])
        return Bordered(self.is_level, diagonal[self.is_level], self.border, corner)

    def led_by(self, columns: Floats) -> Bordered:
        """Put some more columns, which are given whole, and their rows before all the others."""
        count = columns.shape[1]
        levels, others = columns[count:][self.is_level], columns[count:][~self.is_level]
        corner = np.block([[columns[:count], others.T], [others, self.corner]])
        border = joined([[levels, self.border]])
        return Bordered(
            np.append(np.zeros(count, bool), self.is_level), self.pivots, border, corner
        )

    def shifted(self, offset: Floats) -> Bordered:
        """Add multiples of column 0 to the first columns, none a level, and likewise the rows."""
        count = len(offset)
        first = self @ np.eye(len(self), count)
        first += np.outer(first[:, 0], offset)
        first[:count] += np.outer(offset, first[0])
        return principal(self, np.arange(count, len(self))).led_by(first)

    def tocsr(self) -> csr_array:
        levels = np.arange(len(self.pivots))
        diagonal = _sparse((self.pivots, (levels, levels)))
        whole = joined([[self.corner, self.border.T], [self.border, diagonal]])
        order = np.argsort(np.argsort(self.is_level, kind="stable"))
        return whole[order][:, order]

    def toarray(self) -> Floats:
        levels, others = np.flatnonzero(self.is_level), np.flatnonzero(~self.is_level)
        whole, border = np.zeros((len(self),) * 2), self.border.toarray()
        whole[np.ix_(levels, others)], whole[np.ix_(others, levels)] = border, border.T
        whole[np.ix_(others, others)], whole[levels, levels] = self.corner, self.pivots
        return whole

    @cached_property
    def complement(self) -> Floats:
        """What eliminating the levels leaves of the corner: their Schur complement."""
        return self.corner - self.explained(self.pivots > 0)

    def explained(self, levels: Mask) -> Floats:
        """Compute what eliminating some of the levels takes from the corner."""
        rows = self.border.copy() if levels.all() else self.border[np.flatnonzero(levels)]
        rows.data /= np.repeat(np.sqrt(self.pivots[levels]), np.diff(rows.indptr))
        if rows.nnz < _BLAS_DENSITY * np.prod(rows.shape):
            return (rows.T @ rows).toarray()
        dense = rows.toarray()
        return dense.T @ dense


Symmetric: TypeAlias = Floats | Bordered


def principal(matrix: Any, columns: Ints) -> Any:
    """Keep these rows and columns of a symmetric matrix. They must ascend."""
    if not isinstance(matrix, Bordered):
        return matrix[np.ix_(columns, columns)]
    if len(columns) == len(matrix):
        return matrix
    is_kept = np.isin(np.arange(len(matrix)), columns)
    levels, others = (np.flatnonzero(is_kept[own]) for own in (matrix.is_level, ~matrix.is_level))
    border, corner = matrix.border[levels][:, others], principal(matrix.corner, others)
    return Bordered(matrix.is_level[columns], matrix.pivots[levels], border, corner)


def plus_diagonal(matrix: Any, values: Floats) -> Any:
    if isinstance(matrix, Bordered):
        return matrix.with_diagonal(matrix.diagonal() + values)
    return matrix + np.diag(values)


def largest_category(dense_width: int, sizes: tuple[int, ...]) -> Mask:
    """Mark the columns of Z that are the levels of its largest category."""
    is_largest = np.arange(-1, len(sizes)) == np.argmax(sizes)
    return np.repeat(is_largest, [dense_width, *sizes])


def is_worth_eliminating(width: int) -> bool:
    return width > _WHOLE_WIDTH


def eliminated(z: Matrix) -> Mask | None:
    """Mark the levels that are worth eliminating from Z'WZ. None if it is best held whole."""
    if not is_worth_eliminating(z.width) or not isinstance(codes := z.sparse, Codes):
        return None
    is_level = largest_category(0, codes.sizes)
    is_level = is_level if codes.chosen is None else is_level[codes.chosen]
    return np.append(np.zeros(z.dense_width, bool), is_level) if is_level.any() else None


def zeros_for(z: Matrix) -> Symmetric:
    """Return a matrix of zeros, in the form that `gram_of` gives for these rows."""
    is_level = eliminated(z)
    return np.zeros((z.width, z.width)) if is_level is None else Bordered.zeros(is_level)


def gram_of(z: Matrix, weights: Floats) -> Symmetric:
    """Compute Z' diag(weights) Z, in the form that is quickest to factor."""
    if eliminated(z) is None:
        return z.gram(weights)
    codes, split = cast(Codes, z.sparse), z.dense_width
    whole, parts, largest = replace(codes, chosen=None), spans(codes.sizes), np.argmax(codes.sizes)
    # Sum for every level, and only then drop those that have no column.
    coded = [(np.arange(p.stop - p.start), whole @ _ranks(p, whole.width)) for p in parts]
    (_, levels), count = coded.pop(largest), codes.sizes[largest]
    sums = np.zeros((count, split))
    for place, column in enumerate(z.dense.T):
        sums[:, place] = np.bincount(levels, weights * column, count)
    tables = (_sparse((weights, (levels, rows)), (count, len(own))) for own, rows in coded)
    border = joined([[sums, *tables]])
    rest = Codes.of([len(own) for own, _ in coded], coded) if coded else None
    corner, pivots = Matrix(z.dense, rest).gram(weights), np.bincount(levels, weights, count)
    gram = Bordered(largest_category(split, codes.sizes), pivots.astype(float), border, corner)
    if codes.chosen is None:
        return gram
    return principal(gram, np.append(np.arange(split), split + codes.chosen))


def joined(blocks: Sequence[Sequence[Any]]) -> csr_array:
    """Join rows of dense or sparse blocks into one sparse matrix."""
    from scipy.sparse import bmat

    return _sparse(bmat([list(map(_sparse, row)) for row in blocks], format="csr"))


def _ranks(category: slice, width: int) -> Ints:
    """Give each of a category's levels its place in that category, and any other level 0."""
    ranks = np.zeros(width, np.intp)
    ranks[category] = np.arange(category.stop - category.start)
    return ranks


def _sparse(given: Any, shape: tuple[int, int] | None = None) -> csr_array:
    from scipy.sparse import csr_array

    return csr_array(given, shape, dtype=float)
