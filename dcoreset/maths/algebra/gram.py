"""The Gram matrix Z'WZ, which stands in for the factor while a wide table is being read.

Adding Gram matrices is quadratic in the width, and merging factors is cubic. The price is half the
digits, which is enough for scores. `remainders.py` wins the rest back for answers.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dcoreset.maths.algebra.factor import Factor, Triangle
from dcoreset.maths.algebra.linalg import WIDE, echelon_cholesky
from dcoreset.maths.algebra.matrix import Floats, Ints, Matrix


@dataclass(frozen=True)
class Gram:
    """Of Z, whose column 0 is all ones and whose dense columns are less `origin`."""

    gram: Floats
    origin: Floats

    @property
    def totals(self) -> Floats:
        return self.gram[0]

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

    def with_ridge(self, ridge: Floats) -> Gram:
        return Gram(self.gram + np.diag(ridge), self.origin) if ridge.any() else self

    def triangle(self, columns: Ints) -> Triangle:
        r, pivots = echelon_cholesky(self.gram[np.ix_(columns, columns)])
        return Triangle(r, pivots, columns, len(self.gram))


Moments: TypeAlias = Factor | Gram


def moments_of(z: Matrix, weights: Floats | None = None, origin: Floats | None = None) -> Moments:
    """The second moments, in the form that is cheap to merge at this width."""
    if z.width <= WIDE:
        return Factor.of(z, weights, origin)
    return Gram(z.gram(weights), np.zeros(z.dense_width) if origin is None else origin)


def widened(moments: Moments, positions: Ints, width: int) -> Moments:
    """Move column j to `positions[j]` of a table `width` wide; the new columns are zero."""
    if width > WIDE:
        moments = Gram(moments.gram, moments.origin)
    return moments.spread(positions, width)


def merged(left: Moments, right: Moments) -> Moments:
    """Of both tables' rows, at the left one's origin."""
    if isinstance(left, Factor) and isinstance(right, Factor):
        return left.merge(right)
    return Gram(left.gram + right.shifted(left.origin).gram, left.origin)


def rough_factor(moments: Moments) -> Factor:
    """A factor with no more digits than `moments` has, for where the rows are out of reach."""
    if isinstance(moments, Factor):
        return moments
    return Factor(echelon_cholesky(moments.gram)[0], moments.origin)
