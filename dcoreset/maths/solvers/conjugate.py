"""Solve with the sparse Hessian of many levels, by conjugate gradients.

The variables are the levels, with the largest category first, and then a thin dense *border*. That
category's block is diagonal, so it is eliminated, and the iteration runs on the other variables.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dcoreset.maths.algebra.matrix import Floats, Mask
from dcoreset.threads import stop_if_asked

# Shares of the diagonal. The first makes a singular system definite, so that rounding cannot carry
# a solution far along a flat direction. The second keeps the preconditioner from magnifying it.
_RIDGE, _LEAST_PIVOT = 1e-13, 1e-9


class OffDiagonal(Protocol):
    """The levels' block of a Hessian, without its diagonal. Each column is a vector to multiply."""

    @property
    def most_steps(self) -> int: ...

    def to_first(self, others: Floats) -> Floats:
        """Multiply the first category's rows by values of the other levels."""

    def to_others(self, first: Floats, others: Floats) -> Floats:
        """Multiply the other levels' rows by values of all the levels."""

    def squares_to_others(self, first: Floats) -> Floats | float:
        """Multiply those rows' squares by values of the first category, or give 0 if unknown."""


@dataclass(frozen=True)
class Hessian:
    first: int  # the number of levels in the largest category
    of_levels: Floats  # their diagonal
    pairs: OffDiagonal
    cross: Floats  # levels x border
    corner: Floats  # border x border

    @property
    def diagonal(self) -> Floats:
        return np.append(self.of_levels, self.corner.diagonal())

    def without_border(self) -> Hessian:
        return replace(self, cross=self.cross[:, :0], corner=self.corner[:0, :0])

    def __matmul__(self, vector: Floats) -> Floats:
        first, rest = np.split(vector[:, None], [self.first])
        top = self.of_levels[: self.first, None] * first + self._to_first(rest)
        return np.append(top, self._to_rest(first, rest))

    def solve(
        self, rhs: Floats, free: Mask, added: Floats | float, tolerance: Floats | float
    ) -> tuple[Floats, bool]:
        """Solve for each column of `rhs`, with `added` on the diagonal and only `free` variables.

        `added` may have a column for each. A column is done when its residual r has r' M^-1 r
        within `tolerance`, where M is the preconditioner. Also returns whether all were.
        """
        diagonal, top, rest = self.diagonal[:, None], slice(self.first), slice(self.first, None)
        added = added + _RIDGE * diagonal
        pivots = (diagonal + added) * free[:, None]
        inverse, is_free = reciprocal(pivots[top]), pivots[rest] > 0

        def reduced(x: Floats) -> Floats:
            return is_free * (self._to_rest(-inverse * self._to_first(x), x) + added[rest] * x)

        alone = inverse * rhs[top]
        left = is_free * (rhs[rest] - self._to_rest(alone, np.zeros_like(rhs[rest])))
        precondition = self._preconditioner(inverse, pivots[rest])
        x, is_done = _iterate(reduced, precondition, left, tolerance, self.pairs.most_steps)
        return np.vstack([alone - inverse * self._to_first(x), x]), is_done

    def _to_first(self, rest: Floats) -> Floats:
        others, border = np.split(rest, [len(self.of_levels) - self.first])
        product = self.pairs.to_first(others)
        if len(border):
            product += self.cross[: self.first] @ border
        return product

    def _to_rest(self, first: Floats, rest: Floats) -> Floats:
        others, border = np.split(rest, [len(self.of_levels) - self.first])
        top, bottom = np.split(self.cross, [self.first])
        own = self.of_levels[self.first :, None] * others + bottom @ border
        by_border = top.T @ first + bottom.T @ others + self.corner @ border
        return np.vstack([own + self.pairs.to_others(first, others), by_border])

    def _preconditioner(self, inverse: Floats, pivots: Floats) -> Callable[[Floats], Floats]:
        """Invert the diagonal and the corner of what is left once the first category is gone.

        A firm whose workers seldom leave keeps little of its diagonal, so that matters greatly.
        """
        own, border = np.split(pivots, [len(self.of_levels) - self.first])
        left = np.maximum(own - self.pairs.squares_to_others(inverse), _LEAST_PIVOT * own)
        scale = np.sqrt(reciprocal(border[:, 0]))
        top = self.cross[: self.first] * np.sqrt(inverse[:, :1])
        corner = self.corner - np.diag(self.corner.diagonal()) - top.T @ top
        corner = corner * scale * scale[:, None] + (1 + _LEAST_PIVOT) * np.eye(len(scale))
        by_level, by_border = reciprocal(left), np.linalg.inv(corner) * scale * scale[:, None]
        return lambda r: np.vstack([by_level * r[: len(own)], by_border @ r[len(own) :]])


def _iterate(
    times: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    residual: Floats,
    tolerance: Floats | float,
    most_steps: int,
) -> tuple[Floats, bool]:
    """Run conjugate gradients on each column. One product serves them all."""
    x, direction = np.zeros_like(residual), precondition(residual)
    size = _dots(residual, direction)
    for _ in range(most_steps):
        stop_if_asked()
        if not (is_open := size > tolerance).any():
            return x, True
        image = times(direction)
        curvature = _dots(direction, image)
        if not (curvature[is_open] > 0).all():
            break
        length = is_open * size * reciprocal(curvature)
        x += length * direction
        residual = residual - length * image
        downhill = precondition(residual)
        before, size = size, _dots(residual, downhill)
        direction = downhill + is_open * size * reciprocal(before) * direction
    return x, False


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->j", left, right)


def reciprocal(values: Floats) -> Floats:
    """Take 1 over each positive value, and give 0 for the others."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 1e-300)
