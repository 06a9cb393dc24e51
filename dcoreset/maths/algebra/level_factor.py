"""The factor of a wide table with categories, held as a bordered Gram matrix until R is asked for.

Squaring costs digits unless the columns stand well apart. So this form is used only where each
column does, or else is a combination of others, as the rows confirm. Those combinations are kept,
and they alone decide which columns are collinear: the later ones, whatever is eliminated first.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import cast

import numpy as np

from dcoreset.maths.algebra.bordered import Bordered, eliminated, gram_of, plus_diagonal
from dcoreset.maths.algebra.codes import spans
from dcoreset.maths.algebra.factor import Factor, Triangle
from dcoreset.maths.algebra.level_triangle import LevelTriangle
from dcoreset.maths.algebra.linalg import echelon_cholesky, spectral_radius
from dcoreset.maths.algebra.matrix import Floats, Ints, Matrix, Rows
from dcoreset.maths.algebra.remainders import APART

_CLEAR = 1e-9  # a pivot with this share of its diagonal entry keeps enough digits for a step
_ROUNDING = 1e-14  # a pivot with less may be nothing else
_NO_TERM = 1e-9  # of the largest term in a combination
_NO_REMAINDER = 1e-12  # of a column, which is then collinear by a safe margin
_NEAR = 10  # a shift that makes a column longer than this many times brings it close to the ones


class ExactTriangle(LevelTriangle):
    """A triangle whose dependent columns, and their combinations, are known beforehand."""

    def __init__(
        self, gram: Bordered, columns: Ints, null: dict[int, Floats], noise: float
    ) -> None:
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
        """`null` maps each column that must go to its zero combination with those that stay."""
        self.bordered, self._null = bordered, null
        vars(self).update(origin=origin)

    @classmethod
    def checked(
        cls,
        gram: Bordered,
        sizes: tuple[int, ...],
        origin: Floats,
        are_zero: Callable[[Floats, Floats], bool],
    ) -> LevelFactor | None:
        """Build the factor, or None if squaring has cost digits.

        `are_zero` says whether Z times each of some combinations is shorter than its own limit.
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
            found, units = triangle.combinations(dependent).T, _units(squares, split)
            found = np.array([_tidied(own, np.round(own), units) for own in found])
            if not are_zero(found.T, _NO_REMAINDER * np.sqrt(squares[dependent])):
                return None
            null = {column: own - own[dependent] @ found for column, own in null.items()}
            null |= zip(dependent.tolist(), found, strict=True)
        return cls(gram, null, origin)

    @cached_property
    def matrix(self) -> Floats:
        """R, which is triangular unless leaving out the later collinear columns costs digits."""
        later = self._eliminated(np.arange(self.width))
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
    def factored_width(self) -> int:
        return len(self.bordered.corner)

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
        for column, combination in self._null.items():  # or their terms would have to cancel
            contrast = contrast - contrast[column] * combination
        return max(float(contrast @ self.times(contrast)), 0.0)

    def shifted(self, origin: Floats) -> Factor:
        offset = self.origin - origin
        if not offset.any():
            return self
        null = {column: own.copy() for column, own in self._null.items()}
        for combination in null.values():
            combination[0] -= offset @ combination[: len(offset)]
        moved = LevelFactor(self.bordered.shifted(offset), null, origin)
        return moved if (moved.norms <= _NEAR * self.norms).all() else super().shifted(origin)

    def with_ridge(self, ridge: Floats) -> LevelFactor:
        if not ridge.any():
            return self
        null = self._ending_at(np.flatnonzero(ridge == 0))
        return LevelFactor(plus_diagonal(self.bordered, ridge), null, self.origin)

    def beside(self, share: float, z: Matrix, weights: Floats) -> Factor:
        if z.codes is None:
            return super().beside(share, z, weights)
        return LevelFactor(gram_of(z, weights) + share * self.bordered, self._null, self.origin)

    def triangle(self, columns: Ints) -> Triangle:
        found = self._eliminated(columns)
        if found.is_clear:
            return found
        # These columns are closer than those that were checked, as when a baseline is very light.
        dependent = np.array(list(found.null), np.intp)
        own = super().triangle(columns[~np.isin(columns, dependent)])
        r = np.hstack([own.r, own.r @ -found.combinations(dependent)[own.columns]])
        return Triangle(r, own.pivots, np.append(own.columns, dependent), self.width)

    def rough_triangle(self, columns: Ints) -> ExactTriangle:
        return self._eliminated(columns, _ROUNDING)

    def distortion(self, sample: Factor, columns: Ints) -> float:
        triangle, sample = self._eliminated(columns), sample.shifted(self.origin)
        if not triangle.is_clear:
            return super().distortion(sample, columns)

        def error(vector: Floats) -> Floats:
            return triangle.solve_transposed(sample.times(triangle.solve(vector))) - vector

        return spectral_radius(error, triangle.rank)

    def _eliminated(self, columns: Ints, noise: float = _CLEAR) -> ExactTriangle:
        return ExactTriangle(self.bordered, columns, self._ending_at(columns), noise)

    def _ending_at(self, columns: Ints) -> dict[int, Floats]:
        """Find the zero combinations of `columns` alone, each under the last of them that it has.

        Gauss-Jordan elimination starts from the other columns, and goes backwards through these.
        """
        if not self._null:
            return {}
        order = np.append(columns, np.setdiff1d(np.arange(self.width), columns))
        rows, ends = np.array([own[order] for own in self._null.values()]), []
        units = _units(self.bordered.diagonal(), len(self.origin))[order]
        for place, row in enumerate(rows):
            row[:] = _tidied(row, 0 * row, units)
            ends.append(end := np.flatnonzero(row)[-1])
            row /= row[end]
            others = np.setdiff1d(np.flatnonzero(rows[:, end]), [place])
            rows[others] -= np.outer(rows[others, end], row)
        rows = rows[:, np.argsort(order)]
        return {int(order[e]): row for e, row in zip(ends, rows, strict=True) if e < len(columns)}


def factor_of(z: Matrix, weights: Floats | None = None, origin: Floats | None = None) -> Factor:
    """Do as `Factor.of`, but eliminate the largest category of a wide table if that is safe."""
    if z.codes is None or eliminated(z) is None:
        return Factor.of(z, weights, origin)
    rows = Rows(z, np.ones(len(z)) if weights is None else weights)
    gram, origin = gram_of(z, rows.weights), np.zeros(z.dense_width) if origin is None else origin
    found = LevelFactor.checked(
        cast(Bordered, gram), z.codes.sizes, origin, partial(_are_zero, rows)
    )
    return found or Factor.of(z, weights, origin)


def with_levels_eliminated(factor: Factor, like: Matrix) -> Factor:
    """Speed up a factor of rows `like` these that is held as R, as one from a file is."""
    is_level = eliminated(like)
    if is_level is None or like.codes is None or isinstance(factor, LevelFactor):
        return factor
    others = factor.matrix.T @ factor.matrix.compress(~is_level, axis=1)
    pivots = np.einsum("ij,ij->j", factor.matrix, factor.matrix)[is_level]
    gram = Bordered.of(is_level, pivots, others[is_level], others[~is_level])
    are_zero = partial(_are_zero, factor.as_rows())
    return LevelFactor.checked(gram, like.codes.sizes, factor.origin, are_zero) or factor


def _are_zero(rows: Rows, combinations: Floats, limits: Floats) -> bool:
    """Measure one random mixture of the combinations, in which no remainders would cancel."""
    left = rows.z @ (combinations @ (np.random.default_rng(0).uniform(1, 2, len(limits)) / limits))
    return bool(rows.weights @ left**2 <= 4)


def _units(squares: Floats, dense_width: int) -> Floats:
    """Give each column the typical size of its entries that are not zero."""
    return np.append(
        np.sqrt(squares[:dense_width] / squares[0]), np.ones(len(squares) - dense_width)
    )


def _tidied(combination: Floats, tidy: Floats, units: Floats) -> Floats:
    """Replace each entry by the tidy one, where they differ only by rounding."""
    largest = np.abs(combination * units).max()
    return np.where(np.abs(combination - tidy) * units < _NO_TERM * largest, tidy, combination)
