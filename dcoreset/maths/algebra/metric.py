"""The squared length of each row under a transform, which is the inner loop of all scores."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcoreset.maths.algebra.codes import Crossings
from dcoreset.maths.algebra.factor import Triangle
from dcoreset.maths.algebra.level_triangle import (
    LevelTriangle,
    LevelWhitener,
    Whitener,
    whitener_of,
)
from dcoreset.maths.algebra.matrix import Floats, Matrix
from dcoreset.maths.algebra.tiles import single_squares

_SINGLE_CONDITION = 1e3  # single precision then leaves four good digits, ample for a score
_SOLVABLE_CONDITION = 1e9
_ROUNDING = 1e-13  # of a sum of lookups, as a share of its largest terms
_CHEAP_INVERSE = 1024  # columns


@dataclass(frozen=True)
class Metric:
    """A function that gives each row z the squared length of z times `transform`."""

    transform: Floats
    single: bool = False
    across: Crossings | None = None  # what the levels add in directions that `transform` lacks

    @classmethod
    def of(cls, transform: Whitener, like: Matrix) -> Metric:
        """Choose the fastest way to the lengths of rows `like` these that is good to 0.1%."""
        if isinstance(transform, LevelWhitener):
            if like.codes is None:
                return cls(transform.triangle.whitener())
            entries, rest = transform.triangle.split_whitener()
            return cls._for_codes(rest, like.codes.sizes, entries[like.dense_width :] ** 2)
        if like.codes is not None and transform.shape[1] > like.dense_width:
            return cls._for_codes(transform, like.codes.sizes)
        # Single precision has twice the speed, where it is good enough.
        norms = np.linalg.norm(transform, axis=1)
        fits = transform.shape[1] <= 64 and np.abs(np.log10(norms[norms > 0])).max(initial=0) <= 12
        return cls(transform, bool(fits) and _condition(transform) < _SINGLE_CONDITION)

    @classmethod
    def _for_codes(
        cls, transform: Floats, sizes: tuple[int, ...], own: Floats | float = 0.0
    ) -> Metric:
        """Split off the few directions of the dense columns. The rest is a few lookups.

        Only the levels' part is squared beforehand, so close numeric columns lose no digits. Its
        rounding is covered by a margin, so that no row is taken for shorter than it is.
        `own` is each level's squared length in a further direction, which no other column has.
        """
        split = len(transform) - sum(sizes)
        directions = np.linalg.qr(transform[:split].T)[0]
        along = transform @ directions
        rest = transform[split:] - along[split:] @ directions.T
        squares = np.einsum("ij,ij->i", rest, rest) * (1 + len(sizes) * _ROUNDING) + own
        return cls(along, across=Crossings.of(sizes, squares, lambda a, b: 2 * rest[a] @ rest[b].T))

    def shifted(self, offset: Floats) -> Metric:
        """Return the metric of z + offset as a function of z, whose column 0 is all ones."""
        transform = self.transform.copy()
        transform[0] += offset @ transform[: len(offset)]
        return replace(self, transform=transform)

    def __call__(self, z: Matrix) -> Floats:
        if self.single and z.sparse is None:
            with np.errstate(all="ignore"):
                squares = single_squares(z.dense, self.transform)
            if np.isfinite(squares.sum()):
                return squares
        squares = _squares(z, self.transform)
        if self.across is not None:
            assert z.codes is not None
            squares += z.codes.quadratic(self.across)
        return squares


def scoring_whitener(triangle: Triangle, like: Matrix) -> Floats:
    """Return a transform that gives rows about their leverage: exactly, where that is as cheap."""
    is_cheap = like.codes is not None and triangle.rank <= _CHEAP_INVERSE
    return triangle.whitener() if is_cheap else triangle.projected_whitener()


def scoring_metric(triangle: Triangle, like: Matrix) -> Metric:
    """Give rows about their leverage: exactly, if eliminating levels has left few columns."""
    is_cheap = isinstance(triangle, LevelTriangle) and len(triangle.tail) <= _CHEAP_INVERSE
    return Metric.of(whitener_of(triangle) if is_cheap else scoring_whitener(triangle, like), like)


def stretch(transform: Floats, other: Floats) -> float:
    """Find a c with |z other|^2 <= c |z transform|^2 for every z, or infinity if none is known."""
    used = transform.any(axis=1)
    if other[~used].any() or _condition(transform) > _SOLVABLE_CONDITION:
        return np.inf
    relative = np.linalg.solve(transform[used], other[used])
    return 1.01 * float(np.linalg.eigvalsh(relative.T @ relative).max(initial=0))


def _condition(transform: Floats) -> float:
    """Find the condition number, whatever the units. Infinite unless the filled rows are square."""
    norms = np.linalg.norm(transform, axis=1)
    if not 0 < np.count_nonzero(norms) == transform.shape[1]:
        return np.inf
    return float(np.linalg.cond(transform[norms > 0] / norms[norms > 0, None]))


def _squares(z: Matrix, transform: Floats) -> Floats:
    squares, runs = np.empty(len(z)), list(z.runs(2 * transform.shape[1]))
    # The runs share their scratch space: some engines make every fresh allocation fault.
    images = np.empty((transform.shape[1], len(squares[runs[0]])))
    for run in runs:
        part, split = z.take(run), z.dense_width
        image = np.matmul(transform[:split].T, part.dense.T, out=images[:, : len(part)])
        if part.sparse is not None:
            part.sparse.add_product(transform[split:], image)
        squares[run] = np.einsum("ij,ij->j", image, image)
    return squares
