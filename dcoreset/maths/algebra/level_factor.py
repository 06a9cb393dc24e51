"""The factor of a wide table with categories, held as a bordered Gram matrix until R is asked for.

Squaring costs digits unless the columns stand well apart. So this form is used only where each
column does, or else is exactly a whole-number combination of levels. Those combinations are kept,
and they alone decide which columns are collinear: the later ones, whatever is eliminated first.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dcoreset.maths.algebra.bordered import (
    Bordered,
    eliminated,
    gram_of,
    plus_diagonal,
)
from dcoreset.maths.algebra.codes import spans
from dcoreset.maths.algebra.factor import Factor, Triangle
from dcoreset.maths.algebra.level_triangle import LevelTriangle
from dcoreset.maths.algebra.linalg import (
    echelon_cholesky,
    spectral_radius,
)
from dcoreset.maths.algebra.matrix import Floats, Ints, Matrix
from dcoreset.maths.algebra.remainders import APART

_CLEAR = 1e-9  # a pivot with this share of its diagonal entry keeps enough digits for a step
_ROUNDING = 1e-14  # of a sum, as a share of its terms
_NO_ENTRY = 1e-9  # in a combination of levels, whose entries are about 1
_NEAR = 10  # a shift that makes a column longer than this many times brings it close to the ones


class ExactTriangle(LevelTriangle):
    """A triangle whose dependent columns, and their combinations, are known beforehand."""

    def __init__(
        self, gram: Bordered, columns: Ints, null: dict[int, Floats], noise: float = _CLEAR
    ) -> None:
        null = _ending_at(null, columns)
        super().__init__(gram, np.setdiff1d(columns, list(null)), noise)
        self.is_clear = not gram.diagonal()[self.dependent].any()
        self.null = null
        vars(self).update(columns=np.append(self.columns, list(null)).astype(np.intp))

    @property
    def keeps_digits(self) -> bool:
        return self.is_clear and self.is_apart

    def combinations(self, dependent: Ints) -> Floats:
        combinations = self._units(dependent)
        for place, column in enumerate(dependent.tolist()):
            combinations[:, place] = self.null.get(column, combinations[:, place])
        return combinations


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
        later = ExactTriangle(self.bordered, np.arange(self.width), self._null)
        null = later.null if later.keeps_digits else self._null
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
        found = ExactTriangle(self.bordered, columns, self._null)
        return found if found.is_clear else super().triangle(columns)

    def rough_triangle(self, columns: Ints) -> Triangle:
        return ExactTriangle(self.bordered, columns, self._null, _ROUNDING)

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
