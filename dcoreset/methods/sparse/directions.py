"""The directions through which the border is fitted: one for each of its free columns.

Under a penalty they are the columns themselves. Otherwise each is a column less all that the levels
and the earlier columns explain of it. A pass then measures that remainder on the rows, which keeps
the digits of close columns, and tells those from collinear ones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcoreset.maths.algebra.factor import COLLINEAR
from dcoreset.maths.algebra.matrix import Floats, Ints
from dcoreset.maths.objectives.precision import ROUNDING
from dcoreset.maths.solvers.conjugate import reciprocal
from dcoreset.maths.solvers.sparse_steps import Remainders
from dcoreset.methods.sparse.arrangement import Arrangement
from dcoreset.methods.sparse.inventory import Inventory

MOST_CANCELLATION = 1e5  # in a sum of squares that is trusted without another pass
_GRAM_ROUNDING = 1e-12


@dataclass(frozen=True)
class Directions:
    vectors: Floats  # places x directions
    own: Ints  # the place of each one's own column, where it has a 1
    curvatures: Floats  # of the loss along each
    noise: Floats  # a curvature that is no more than rounding
    are_known: bool = False  # whether the remainders were large enough to trust, when last taken

    @classmethod
    def of(cls, arrangement: Arrangement) -> Directions:
        own = arrangement.count + np.flatnonzero(arrangement.free[arrangement.count :])
        vectors = np.zeros((len(arrangement.free), len(own)))
        vectors[own, np.arange(len(own))] = 1
        return cls(vectors, own, np.zeros(len(own)), np.zeros(len(own)))

    def with_noise(self, curvatures: Floats, inventory: Inventory, columns: Ints) -> Directions:
        """Set the noise from the columns' own curvatures. `columns` has Z's column at each place.

        A column is known only to the rounding of its values before they were shifted.
        """
        squares, origin, own = inventory.squares, inventory.moments.origin, columns[self.own]
        shifts = np.append(origin, 0)[own.clip(max=len(origin))]
        shares = COLLINEAR**2 + (ROUNDING * shifts) ** 2 * squares[0] * reciprocal(squares[own])
        return replace(self, noise=shares * curvatures)

    def in_places(self, moves: Floats) -> Floats:
        """Convert moves of the levels and the directions to moves of the places."""
        count = len(moves) - len(self.own)
        placed = self.vectors @ moves[count:]
        placed[:count] += moves[:count]
        return placed

    def turned(self, remainders: Remainders, *fits: Floats) -> tuple[Directions, list[Floats]]:
        """Replace the directions by their remainders, and drop those that are nothing.

        A dropped one moves no row. So each of `fits` is moved along it, until its column has zero.
        """
        before, left = remainders.squares_before, remainders.squares
        vectors, moved = self.in_places(remainders.moves), list(fits)
        is_kept = np.maximum(left, _GRAM_ROUNDING * before) > self.noise
        for j in np.flatnonzero(~is_kept):
            moved = [fit - fit[self.own[j]] * vectors[:, j] for fit in moved]
            vectors -= np.outer(vectors[:, j], vectors[self.own[j]])
        are_known = bool((left * MOST_CANCELLATION >= before)[is_kept].all())
        own, noise = self.own[is_kept], self.noise[is_kept]
        return Directions(vectors[:, is_kept], own, left[is_kept], noise, are_known), moved

    def for_good(self) -> Directions:
        """Drop no more. A curvature that fades from now on is that of separated rows."""
        return replace(self, noise=np.full(len(self.own), -1.0))
