"""The factor of a wide table with categories, held as a bordered Gram matrix until R is asked for.

Squaring costs digits unless the columns stand well apart. So this form is used only where each
column does, or else is exactly a whole-number combination of levels. Those combinations are kept,
and they alone decide which columns are collinear: the later ones, whatever is eliminated first.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from dcoreset.maths.algebra.bordered import (
    Bordered,
    eliminated,
    gram_of,
    plus_diagonal,
    principal,
)
from dcoreset.maths.algebra.codes import spans
from dcoreset.maths.algebra.factor import Factor, Triangle
from dcoreset.maths.algebra.linalg import (
    echelon_cholesky,
    inverse_upper,
    solve_upper,
    spectral_radius,
)
from dcoreset.maths.algebra.matrix import Floats, Ints, Matrix
from dcoreset.maths.algebra.remainders import APART

_CLEAR = 1e-9  # a pivot with this share of its diagonal entry keeps enough digits for a step
_ROUNDING = 1e-14  # of R, as a share of the terms of a combination
_NO_ENTRY = 1e-9  # in a combination of levels, whose entries are about 1
_NEAR = 10  # a shift that makes a column longer than this many times brings it close to the ones


class LevelTriangle(Triangle):
    """A triangle whose first columns are the eliminated levels. Its `r` is built only if asked for.

    With D the levels' diagonal and B their border, r is [[D^1/2, D^-1/2 B], [0, `tail`]].
    """

    def __init__(self, gram: Bordered, columns: Ints, noise: float) -> None:
        """Factor over `columns`. One is dependent if its pivot is under `noise` of its square."""
        is_used = np.isin(np.arange(len(gram)), columns)
        is_filled = gram.pivots > 0
        self.gram, self._levels = gram, is_used[gram.is_level] & is_filled
        others = np.flatnonzero(is_used[~gram.is_level])
        complement = gram.complement
        if (unused := is_filled & ~self._levels).any():
            complement = complement + gram.explained(unused)
        floor = noise * gram.corner.diagonal()[others]
        tail, kept = echelon_cholesky(principal(complement, others), floor)
        self.tail, self._others = tail if len(kept) == len(others) else tail[:, kept], others[kept]
        self._roots = np.sqrt(gram.pivots[self._levels])
        levels = np.flatnonzero(gram.is_level)[self._levels]
        independent = np.append(levels, np.flatnonzero(~gram.is_level)[self._others])
        ordered = np.append(independent, np.setdiff1d(columns, independent))
        vars(self).update(pivots=np.arange(len(independent)), columns=ordered, width=len(gram))

    @cached_property
    def r(self) -> Floats:
        count, r = len(self._roots), np.zeros((self.rank, len(self.columns)))
        r[np.arange(count), np.arange(count)] = self._roots
        r[:count, count : self.rank] = self._border / self._roots[:, None]
        r[count:, count : self.rank] = self.tail
        r[:, self.rank :] = self.solve_transposed(self.gram @ self._units(self.dependent))
        return r

    @property
    def dependent(self) -> Ints:
        return self.columns[self.rank :]

    @cached_property
    def tail_inverse(self) -> Floats:
        return inverse_upper(self.tail)

    @property
    def is_apart(self) -> bool:
        """Whether the rest leave enough of each independent column for it to keep 10 digits."""
        squares = self.gram.corner.diagonal()[self._others]
        return bool((np.sum(self.tail_inverse**2, axis=1) * squares < 1 / APART).all())

    def solve(self, rhs: Floats) -> Floats:
        gram, count = self.gram, len(self._roots)
        others = np.zeros((len(gram.corner), *rhs.shape[1:]))
        others[self._others] = solve_upper(self.tail, rhs[count:])
        pushed = ((gram.border @ others)[self._levels].T / self._roots).T
        solution = np.zeros((self.width, *rhs.shape[1:]))
        solution[~gram.is_level] = others
        solution[self.columns[:count]] = ((rhs[:count] - pushed).T / self._roots).T
        return solution

    def solve_transposed(self, values: Floats) -> Floats:
        gram, count = self.gram, len(self._roots)
        first = (values[self.columns[:count]].T / self._roots).T
        levels = np.zeros((len(gram.pivots), *values.shape[1:]))
        levels[self._levels] = (first.T / self._roots).T
        left = values[self.columns[count : self.rank]] - (gram.border.T @ levels)[self._others]
        return np.concatenate([first, solve_upper(self.tail, left, transposed=True)])

    def split_whitener(self) -> tuple[Floats, Floats]:
        """Return each level's one entry in the whitener's first columns, and its other columns."""
        count, inverse = len(self._roots), self.tail_inverse
        first, rest = np.zeros(self.width), np.zeros((self.width, len(inverse)))
        first[self.columns[:count]] = 1 / self._roots
        rest[self.columns[:count]] = (self._border / -(self._roots[:, None] ** 2)) @ inverse
        rest[self.columns[count : self.rank]] = inverse
        return first, rest

    def whitener(self) -> Floats:
        (first, rest), levels = self.split_whitener(), self.columns[: len(self._roots)]
        whitener = np.zeros((self.width, self.rank))
        whitener[levels, np.arange(len(levels))], whitener[:, len(levels) :] = first[levels], rest
        return whitener

    def inverse_diagonal(self) -> Floats:
        first, rest = self.split_whitener()
        return first**2 + np.einsum("ij,ij->i", rest, rest)

    def dependences(self) -> dict[int, Floats]:
        return dict(zip(self.dependent.tolist(), self.combinations(self.dependent).T, strict=True))

    def combinations(self, dependent: Ints) -> Floats:
        """Give each of these dependent columns the combination, as a column, that is zero."""
        units = self._units(dependent)
        return units - self.solve(self.solve_transposed(self.gram @ units))

    def remainders(self, share: float, with_dependent: bool) -> tuple[Ints, Floats]:
        squares, pivots = self.gram.diagonal(), self.tail.diagonal()
        others = self.columns[len(self._roots) : self.rank]
        close = np.flatnonzero(pivots**2 < share**2 * squares[others])
        left = np.zeros((self.rank, len(close)))
        left[len(self._roots) + close, np.arange(len(close))] = pivots[close]
        dependent = self.dependent[(squares[self.dependent] > 0) & with_dependent]
        mixed = np.hstack([self.solve(left), self.combinations(dependent)])
        return np.append(others[close], dependent), mixed

    @property
    def _border(self) -> Floats:
        return self.gram.border.toarray()[np.ix_(self._levels, self._others)]

    def _units(self, columns: Ints) -> Floats:
        return (np.arange(self.width)[:, None] == columns).astype(float)


class _ExactTriangle(LevelTriangle):
    """A triangle whose dependent columns, and their combinations, are known beforehand."""

    def __init__(self, gram: Bordered, columns: Ints, null: dict[int, Floats]) -> None:
        super().__init__(gram, np.setdiff1d(columns, list(null)), _CLEAR)
        self.is_clear = not gram.diagonal()[self.dependent].any()
        self._null = null
        vars(self).update(columns=np.append(self.columns, list(null)).astype(np.intp))

    def combinations(self, dependent: Ints) -> Floats:
        combinations = self._units(dependent)
        for place, column in enumerate(dependent.tolist()):
            combinations[:, place] = self._null.get(column, combinations[:, place])
        return combinations


@dataclass(frozen=True)
class LevelWhitener:
    """A `LevelTriangle`'s whitener, which multiplies as that matrix would without being built."""

    triangle: LevelTriangle
    is_transposed: bool = False

    __array_ufunc__ = None  # so that an array on the left defers to `__rmatmul__`

    def __matmul__(self, other: Floats) -> Floats:
        return (self.triangle.solve_transposed if self.is_transposed else self.triangle.solve)(
            other
        )

    def __rmatmul__(self, other: Floats) -> Floats:
        return (self.T @ other.T).T

    @property
    def T(self) -> LevelWhitener:
        return LevelWhitener(self.triangle, not self.is_transposed)


Whitener: TypeAlias = Floats | LevelWhitener


def whitener_of(triangle: Triangle) -> Whitener:
    return LevelWhitener(triangle) if isinstance(triangle, LevelTriangle) else triangle.whitener()


class LevelFactor(Factor):
    """A factor that works from Z'WZ with the largest category eliminated, wherever it can."""

    def __init__(self, bordered: Bordered, null: dict[int, Floats], origin: Floats) -> None:
        """`null` maps some columns, without which the rest stand apart, to their combinations."""
        self.bordered, self._null = bordered, null
        vars(self).update(origin=origin)

    @classmethod
    def checked(
        cls,
        gram: Bordered,
        sizes: tuple[int, ...],
        origin: Floats,
        is_zero: Callable[[Floats], bool],
    ) -> LevelFactor | None:
        """Build the factor, or None if squaring has cost digits.

        `is_zero` says whether Z times some whole numbers is zero, and not merely small.
        """
        squares, split, null = gram.diagonal(), len(gram) - sum(sizes), {}
        if not (np.isfinite(squares).all() and squares[:split].all()):
            return None
        for levels in spans([split, *sizes])[1:]:  # the largest level is the ones less the others
            combination = -np.eye(1, len(gram))[0]
            combination[levels] = squares[levels] > 0
            null[levels.start + int(squares[levels].argmax())] = combination
        triangle = LevelTriangle(gram, np.setdiff1d(np.flatnonzero(squares), list(null)), APART)
        if not triangle.is_apart:
            return None
        if len(dependent := triangle.dependent):
            found = np.round(triangle.combinations(dependent))
            mixture = found @ np.random.default_rng(0).integers(1, 1 << 16, len(dependent))
            if found[1:split].any() or not is_zero(mixture):
                return None
            null |= zip(dependent.tolist(), found.T, strict=True)
        return cls(gram, null, origin)

    @cached_property
    def matrix(self) -> Floats:
        """R, which is triangular unless leaving out the later collinear columns costs digits."""
        null = _ending_at(self._null, np.arange(self.width))
        later = _ExactTriangle(self.bordered, np.arange(self.width), null)
        null = null if later.is_clear and later.is_apart else self._null
        dropped = np.union1d(np.flatnonzero(self.norms == 0), list(null)).astype(np.intp)
        gram = self.gram  # with unit columns in place of those, which saves two copies
        gram[dropped], gram[:, dropped], gram[dropped, dropped] = 0, 0, 1
        root = echelon_cholesky(gram)[0]
        root[:, dropped] = 0
        if null:
            root[:, list(null)] = root @ -np.column_stack(list(null.values()))
        return root

    @property
    def width(self) -> int:
        return len(self.bordered)

    @property
    def gram(self) -> Floats:
        return self.bordered.toarray()

    @cached_property
    def totals(self) -> Floats:
        return self.bordered @ np.eye(1, self.width)[0]

    @property
    def norms(self) -> Floats:
        return np.sqrt(self.bordered.diagonal().clip(0))

    @property
    def unshifted_norms(self) -> Floats:
        return np.sqrt(self.bordered.shifted(self.origin).diagonal().clip(0))

    @property
    def deviations(self) -> Floats:
        count, totals = len(self.origin), self.totals / self.totals[0]
        variances = self.bordered.diagonal()[:count] / self.totals[0] - totals[:count] ** 2
        return np.sqrt(np.append(1.0, variances[1:].clip(0)))

    def times(self, vectors: Floats) -> Floats:
        return self.bordered @ vectors

    def sum_of_squares(self, contrast: Floats) -> float:
        return max(float(contrast @ self.times(contrast)), 0.0)

    def shifted(self, origin: Floats) -> Factor:
        offset = self.origin - origin
        if not offset.any():
            return self
        moved = LevelFactor(self.bordered.shifted(offset), self._null, origin)
        return moved if (moved.norms <= _NEAR * self.norms).all() else super().shifted(origin)

    def with_ridge(self, ridge: Floats) -> Factor:
        if not ridge.any():
            return self
        null = _ending_at(self._null, np.flatnonzero(ridge == 0))
        return LevelFactor(plus_diagonal(self.bordered, ridge), null, self.origin)

    def beside(self, share: float, z: Matrix, weights: Floats) -> Factor:
        if z.codes is None:
            return super().beside(share, z, weights)
        return LevelFactor(gram_of(z, weights) + share * self.bordered, self._null, self.origin)

    def triangle(self, columns: Ints) -> Triangle:
        found = _ExactTriangle(self.bordered, columns, _ending_at(self._null, columns))
        return found if found.is_clear else super().triangle(columns)

    def distortion(self, sample: Factor, columns: Ints) -> float:
        triangle, sample = self.triangle(columns), sample.shifted(self.origin)

        def error(vector: Floats) -> Floats:
            return triangle.solve_transposed(sample.times(triangle.solve(vector))) - vector

        return spectral_radius(error, triangle.rank)


def factor_of(z: Matrix, weights: Floats | None = None, origin: Floats | None = None) -> Factor:
    """Do as `Factor.of`, but eliminate the largest category of a wide table if that is safe."""
    if z.codes is None or eliminated(z) is None:
        return Factor.of(z, weights, origin)
    given = np.ones(len(z)) if weights is None else weights
    gram, origin = gram_of(z, given), np.zeros(z.dense_width) if origin is None else origin
    assert isinstance(gram, Bordered)
    found = LevelFactor.checked(gram, z.codes.sizes, origin, lambda c: not (given * (z @ c)).any())
    return found or Factor.of(z, weights, origin)


def with_levels_eliminated(factor: Factor, like: Matrix) -> Factor:
    """Speed up a factor of rows `like` these that is held as R, as one from a file is."""
    if (
        isinstance(factor, LevelFactor)
        or like.codes is None
        or (is_level := eliminated(like)) is None
    ):
        return factor
    r, norms = factor.matrix, factor.norms
    others = r.T @ r.compress(~is_level, axis=1)
    gram = Bordered.of(is_level, norms[is_level] ** 2, others[is_level], others[~is_level])

    def is_zero(combination: Floats) -> bool:
        return bool(np.linalg.norm(r @ combination) <= _ROUNDING * (np.abs(combination) @ norms))

    return LevelFactor.checked(gram, like.codes.sizes, factor.origin, is_zero) or factor


def _ending_at(null: dict[int, Floats], columns: Ints) -> dict[int, Floats]:
    """Find the zero combinations of `columns` alone, each under the last of them that it has.

    Gauss-Jordan elimination starts from the other columns, and goes backwards through these.
    """
    if not null:
        return {}
    rows = np.array(list(null.values()))
    order = np.append(columns, np.setdiff1d(np.arange(rows.shape[1]), columns))
    rows, ends = rows[:, order], []
    for row in rows:
        row[np.abs(row) < _NO_ENTRY] = 0
        ends.append(end := np.flatnonzero(row)[-1])
        row /= row[end]
        others = np.setdiff1d(np.flatnonzero(rows[:, end]), [len(ends) - 1])
        rows[others] -= np.outer(rows[others, end], row)
    rows = rows[:, np.argsort(order)]
    return {int(order[e]): row for e, row in zip(ends, rows, strict=True) if e < len(columns)}
