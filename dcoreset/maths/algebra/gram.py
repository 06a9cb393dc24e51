"""The Gram matrix Z'WZ, which stands in for the factor while a wide table is being read.

Adding Gram matrices is quadratic in the width, and merging factors is cubic. The price is half the
digits, which is enough for scores. `remainders.py` wins the rest back for answers.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from dcoreset.maths.algebra.bordered import (
    Bordered,
    Symmetric,
    gram_of,
    is_worth_eliminating,
    joined,
    largest_category,
    plus_diagonal,
)
from dcoreset.maths.algebra.codes import Crossings, spans
from dcoreset.maths.algebra.factor import Factor, Triangle
from dcoreset.maths.algebra.level_triangle import LevelTriangle
from dcoreset.maths.algebra.linalg import GRAM_NOISE, WIDE, echelon_cholesky
from dcoreset.maths.algebra.matrix import Floats, Ints, Matrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Gram:
    """The matrix Z'WZ. Z's column 0 is all ones, and its dense columns are less `origin`."""

    gram: Floats
    origin: Floats

    @property
    def totals(self) -> Floats:
        return self.gram[0]

    @property
    def squares(self) -> Floats:
        return self.gram.diagonal()

    def __add__(self, other: Gram) -> Gram:
        return Gram(self.gram + other.shifted(self.origin).gram, self.origin)

    def shifted(self, origin: Floats) -> Gram:
        offset = self.origin - origin
        if not offset.any():
            return self
        gram = self.gram.copy()
        gram[:, : len(offset)] += np.outer(gram[:, 0], offset)
        gram[: len(offset)] += np.outer(offset, gram[0])
        return Gram(gram, origin)

    def spread(self, positions: Ints, width: int) -> Gram:
        gram = np.zeros((width, width))
        gram[np.ix_(positions, positions)] = self.gram
        return Gram(gram, self.origin)

    def triangle(self, columns: Ints) -> Triangle:
        r, pivots = echelon_cholesky(self.gram[np.ix_(columns, columns)])
        return Triangle(r, pivots, columns, len(self.gram))


@dataclass(frozen=True)
class LevelGram:
    """Z'WZ for a table with categories, in memory that follows the pairs of levels that occur."""

    corner: Gram  # of the dense columns
    sums: Floats  # levels x dense columns
    pairs: csr_array  # levels x levels, above the diagonal: the weight of the rows that have both
    sizes: tuple[int, ...]  # the number of levels in each category

    @classmethod
    def of(cls, corner: Gram, sums: Floats, crossings: Crossings) -> LevelGram:
        from scipy.sparse import csr_array

        levels, none = spans(crossings.sizes), np.zeros(0, np.intp)
        entries: list[tuple[Floats, Ints, Ints]] = [(np.zeros(0), none, none)]
        for (a, b), table in crossings.pairs.items():
            rows, columns = np.divmod(np.flatnonzero(table != 0), table.shape[1])
            entries.append(
                (table[rows, columns], levels[a].start + rows, levels[b].start + columns)
            )
        weights, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        places = rows.astype(np.int32), columns.astype(np.int32)
        return cls(corner, sums, csr_array((weights, places), (len(sums),) * 2), crossings.sizes)

    @classmethod
    def cut(cls, whole: Factor | Gram, sizes: tuple[int, ...]) -> LevelGram:
        gram, split = whole.gram, len(whole.origin)
        inner = gram[split:, split:]
        crossings = Crossings.of(sizes, inner.diagonal(), lambda rows, own: inner[rows, own])
        return cls.of(Gram(gram[:split, :split], whole.origin), gram[split:, :split], crossings)

    @property
    def origin(self) -> Floats:
        return self.corner.origin

    @property
    def gram(self) -> Floats:
        return self._whole.toarray()

    @property
    def bordered(self) -> Bordered:
        """The same matrix, with the largest category ready to be eliminated."""
        return Bordered.cut(self._whole, largest_category(len(self.origin), self.sizes))

    @property
    def _whole(self) -> csr_array:
        from scipy.sparse import dia_array

        inner = self.pairs + self.pairs.T + dia_array((self.sums[:, 0], 0), self.pairs.shape)
        return joined([[self.corner.gram, self.sums.T], [self.sums, inner]])

    @property
    def totals(self) -> Floats:
        return np.append(self.corner.totals, self.sums[:, 0])

    @property
    def squares(self) -> Floats:
        return np.append(self.corner.squares, self.sums[:, 0])

    def __add__(self, other: LevelGram) -> LevelGram:
        other = other.shifted(self.origin)
        parts = self.corner + other.corner, self.sums + other.sums, self.pairs + other.pairs
        return LevelGram(*parts, self.sizes)

    def shifted(self, origin: Floats) -> LevelGram:
        sums = self.sums + np.outer(self.sums[:, 0], self.origin - origin)
        return LevelGram(self.corner.shifted(origin), sums, self.pairs, self.sizes)

    def spread(self, positions: Ints, sizes: tuple[int, ...]) -> LevelGram:
        split, count = len(self.origin), sum(sizes)
        places, sums = (positions[split:] - split).astype(np.int32), np.zeros((count, split))
        sums[places] = self.sums
        rows, lengths = self.pairs[np.argsort(places)], np.zeros(count + 1, np.int32)
        lengths[1 + places] = np.diff(self.pairs.indptr)
        parts = rows.data, places[rows.indices], np.cumsum(lengths, dtype=np.int32)
        return LevelGram(self.corner, sums, type(rows)(parts, (count, count)), sizes)

    def triangle(self, columns: Ints) -> Triangle:
        return Gram(self.gram, self.origin).triangle(columns)


Moments: TypeAlias = Factor | Gram | LevelGram


def moments_of(z: Matrix, weights: Floats | None = None, origin: Floats | None = None) -> Moments:
    """Compute the second moments of some rows, in the form that is cheap to merge at this width."""
    if z.width <= WIDE:
        return Factor.of(z, weights, origin)
    origin = np.zeros(z.dense_width) if origin is None else origin
    if z.codes is None or not is_worth_eliminating(z.width):
        return Gram(z.gram(weights), origin)
    corner = Gram(Matrix(z.dense).gram(weights), origin)
    weights = np.ones(len(z)) if weights is None else weights  # counts would be copied to floats
    return LevelGram.of(corner, *z.codes.moments(z.dense, weights))


def rough_triangle(z: Matrix, weights: Floats, ridge: Floats, columns: Ints) -> Triangle:
    """Factor Z'WZ + diag(ridge) over `columns`, with enough digits for scores."""
    if z.width <= WIDE:
        return Factor.of(z, weights).with_ridge(ridge).triangle(columns)
    gram = gram_of(z, weights)
    return triangle_of(plus_diagonal(gram, ridge) if ridge.any() else gram, columns)


def triangle_of(gram: Symmetric, columns: Ints | None = None) -> Triangle:
    """Factor a Gram matrix, for a use to which it is all one which collinear column goes."""
    columns = np.arange(len(gram)) if columns is None else columns
    if isinstance(gram, Bordered):
        return LevelTriangle(gram, columns, GRAM_NOISE)
    return Gram(gram, np.zeros(0)).triangle(columns)


def widened(moments: Moments, like: Matrix, positions: Ints, sizes: tuple[int, ...]) -> Moments:
    """Move the moments of rows `like` these to more levels, as `Matrix.spread` moves the rows."""
    width = like.dense_width + sum(sizes)
    if like.codes is not None and is_worth_eliminating(width):
        if not isinstance(moments, LevelGram):
            moments = LevelGram.cut(moments, like.codes.sizes)
    elif isinstance(moments, Factor) and width > WIDE:
        moments = Gram(moments.gram, moments.origin)
    if isinstance(moments, LevelGram):
        return moments.spread(positions, sizes)
    return moments.spread(positions, width)


def merged(left: Moments, right: Moments) -> Moments:
    """Return the moments of both tables' rows, at the left one's origin."""
    if isinstance(left, Factor) and isinstance(right, Factor):
        return left.merge(right)
    if isinstance(left, LevelGram) and isinstance(right, LevelGram):
        return left + right
    return Gram(left.gram, left.origin) + Gram(right.gram, right.origin)


def rough_factor(moments: Moments) -> Factor:
    """Factor the moments without the rows, and so with no more digits than the moments have."""
    if isinstance(moments, Factor):
        return moments
    return Factor(echelon_cholesky(moments.gram)[0], moments.origin)
