"""Coordinates for a step in which no column is close to the others.

Newton's method squares the columns, and would lose the direction between two close ones. Replacing
a close column by its remainder prevents that, and leaves the other columns as sparse as they were.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcoreset.maths.algebra.bordered import Bordered, Symmetric, eliminated
from dcoreset.maths.algebra.factor import Triangle
from dcoreset.maths.algebra.linalg import WIDE
from dcoreset.maths.algebra.matrix import Floats, Ints, Mask, Matrix

_CLOSE = 1e-2  # a column is replaced if the earlier ones explain all but this share of it
_CHEAP_FILL = 6  # rows that are at least this dense may as well be made wholly so
_CHEAP_FILL_OF_CODES = 2  # lower, since products with codes are cheap


@dataclass(frozen=True)
class Basis:
    """A step u changes Z's coefficients by N u. N has the columns of `mixed`, then unit ones."""

    mixed: Floats  # Z's columns x directions
    plain: Ints  # the columns of Z that are used as they are, ascending
    null: Mask  # which of `mixed` move no residual

    @classmethod
    def independent(cls, triangle: Triangle, z: Matrix) -> Basis:
        """Build a basis of the independent columns, orthonormal if that is cheap for `z`."""
        fill = _CHEAP_FILL if z.codes is None else _CHEAP_FILL_OF_CODES
        if z.width <= min(WIDE, fill * z.values_per_row):
            return cls(triangle.whitener(), np.zeros(0, np.intp), np.zeros(triangle.rank, bool))
        return cls.sparse(triangle)

    @classmethod
    def sparse(cls, triangle: Triangle) -> Basis:
        """Build a basis of the independent columns, with only the close ones replaced."""
        return cls._of(triangle, with_dependent=False)

    @classmethod
    def complete(cls, triangle: Triangle) -> Basis:
        """Build a basis of all the triangle's columns: a penalty tells collinear ones apart."""
        return cls._of(triangle, with_dependent=True)

    @classmethod
    def _of(cls, triangle: Triangle, with_dependent: bool) -> Basis:
        replaced, mixed = triangle.remainders(_CLOSE, with_dependent)
        columns = triangle.columns if with_dependent else triangle.independent
        return cls(mixed, np.setdiff1d(columns, replaced), ~np.isin(replaced, triangle.independent))

    def __len__(self) -> int:
        return self.mixed.shape[1] + len(self.plain)

    def __matmul__(self, step: Floats) -> Floats:
        change = self.mixed @ step[: self.mixed.shape[1]]
        change[self.plain] += step[self.mixed.shape[1] :]
        return change

    def tdot(self, values: Floats) -> Floats:
        """Multiply `values` by N'."""
        return np.concatenate([self.mixed.T @ values, values[self.plain]])

    def congruent(self, matrix: Floats) -> Floats:
        """Compute N' matrix N, for a symmetric matrix."""
        return self.tdot(self.tdot(matrix).T)

    def of_diagonal(self, diagonal: Floats, like: Matrix) -> Symmetric:
        """Compute N' diag(diagonal) N, in the form of the Gram matrix of rows `like` the image."""
        if (is_level := eliminated(like)) is None:
            return self.congruent(np.diag(diagonal))
        count = self.mixed.shape[1]
        plain = Bordered.zeros(is_level[count:]).with_diagonal(diagonal[self.plain])
        return plain.led_by(self.tdot(diagonal[:, None] * self.mixed)) if count else plain

    def expanded(self, covariance: Floats, origin: Floats) -> Floats:
        """Turn a step's covariance into that of the coefficients, with `origin` undone."""
        return unshifted(self @ unshifted(self @ covariance, origin).T, origin)

    def gram(self, z: Matrix, weights: Floats | None) -> Floats:
        """Compute the weighted Gram matrix of Z N."""
        if self.mixed.shape[1]:
            return self.image(z).gram(weights)
        return z.gram(weights)[np.ix_(self.plain, self.plain)]

    def image(self, z: Matrix) -> Matrix:
        """Compute Z N: the rows in this basis."""
        plain = z.select(self.plain)
        if not self.mixed.shape[1]:
            return plain
        mixed = z @ (self.mixed * ~self.null)
        dense = np.hstack([mixed, plain.dense]) if plain.dense_width else mixed
        return Matrix(np.asfortranarray(dense), plain.sparse)


def unshifted(changes: Floats, origin: Floats) -> Floats:
    """Convert changes of coefficients from columns less `origin` to the columns themselves."""
    return np.vstack([changes[0] - origin @ changes[: len(origin)], changes[1:]])
