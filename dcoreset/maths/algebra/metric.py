"""The squared length of each row under a transform: the inner loop of all scores."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcoreset.maths.algebra.matrix import Floats, Matrix
from dcoreset.maths.algebra.tiles import single_squares

_SINGLE_CONDITION = 1e3  # single precision then leaves four good digits, ample for a score


@dataclass(frozen=True)
class Metric:
    transform: Floats
    single: bool = False

    @classmethod
    def approximate(cls, transform: Floats) -> Metric:
        """Works in single precision, at twice the speed, where that is good to 0.1%."""
        norms = np.linalg.norm(transform, axis=1)
        used = norms > 0
        if (
            not 0 < used.sum() == transform.shape[1] <= 64
            or np.abs(np.log10(norms[used])).max() > 12
        ):
            return cls(transform)
        spectrum = np.linalg.svd(transform[used] / norms[used, None], compute_uv=False)
        return cls(transform, bool(spectrum[0] < _SINGLE_CONDITION * spectrum[-1]))

    def shifted(self, offset: Floats) -> Metric:
        """The metric of z + offset, as a function of z, whose first column is all ones."""
        transform = self.transform.copy()
        transform[0] += offset @ transform[: len(offset)]
        return Metric(transform, self.single)

    def stretch(self, other: Metric) -> float:
        """A c for which other(z) <= c self(z) for every row, or infinity if none is known."""
        used = self.transform.any(axis=1)
        if not self.single or other.transform[~used].any():
            return np.inf
        relative = np.linalg.solve(self.transform[used], other.transform[used])
        return 1.01 * float(np.linalg.norm(relative, 2)) ** 2 if relative.size else 0.0

    def __call__(self, z: Matrix) -> Floats:
        if self.single and z.sparse is None:
            with np.errstate(all="ignore"):
                squares = single_squares(z.dense, self.transform)
            if np.isfinite(squares.sum()):
                return squares
        return _squares(z, self.transform)


def _squares(z: Matrix, transform: Floats) -> Floats:
    squares, start = np.empty(len(z)), 0
    parts = list(z.chunks(2 * transform.shape[1]))
    # The parts share their scratch space: some engines make every fresh allocation fault.
    images = np.empty((transform.shape[1], len(parts[0])))
    for part in parts:
        if part.sparse is None:
            image = np.matmul(transform.T, part.dense.T, out=images[:, : len(part)])
        else:
            image = (part @ transform).T
        squares[start : start + len(part)] = np.einsum("ij,ij->j", image, image)
        start += len(part)
    return squares
