"""Triangles of bordered matrices, which eliminate the levels and factor only what that leaves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from dcoreset.maths.algebra.bordered import Bordered, principal
from dcoreset.maths.algebra.factor import Triangle
from dcoreset.maths.algebra.linalg import GRAM_NOISE, echelon_cholesky, inverse_upper, solve_upper
from dcoreset.maths.algebra.matrix import Floats, Ints
from dcoreset.maths.algebra.remainders import APART

if TYPE_CHECKING:
    from scipy.sparse import csr_array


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
        return units - self.divide(self.gram @ units)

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


def stacked_solver(
    gram: csr_array, levels: Ints, columns: Ints
) -> tuple[Ints, Callable[[Floats], Floats]]:
    """Factor a Gram matrix over `columns`. Returns the independent ones, and a solver on those.

    It has several columns for each level, which touch no other level's. Each row of `levels` holds
    one for every level. Subtracting each from the later ones leaves their whole block diagonal.
    """
    from scipy.sparse import csr_array

    places, floor = np.arange(gram.shape[0]), GRAM_NOISE * gram.diagonal()
    is_used, shears = np.isin(places, columns), []
    for place, own in enumerate(levels):
        is_used[own] &= (pivots := gram.diagonal()[own]) > floor[own]
        if len(later := levels[place + 1 :].ravel()):
            earlier = np.resize(own, len(later))
            rates = np.resize(is_used[own] / np.where(is_used[own], pivots, 1), len(later))
            entries = np.append(np.ones(len(places)), -rates * gram[earlier, later])
            shears.append(
                csr_array((entries, (np.append(places, earlier), np.append(places, later))))
            )
            gram = csr_array(shears[-1].T @ gram @ shears[-1])
    kept = np.flatnonzero(is_used)
    bordered = principal(Bordered.cut(gram, np.isin(places, levels)), kept)
    triangle = LevelTriangle(bordered, np.arange(len(kept)), GRAM_NOISE)

    def solve(rhs: Floats) -> Floats:
        for shear in shears:
            rhs = shear.T @ rhs
        solution = np.zeros(rhs.shape)
        solution[kept] = triangle.divide(rhs[kept])
        for shear in reversed(shears):
            solution = shear @ solution
        return solution

    return kept[np.sort(triangle.independent)], solve
