"""Sparse columns with any values, in SciPy's compressed rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dcoreset.maths.algebra import Floats, Ints, tiles

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_BLAS_DENSITY = 0.1  # above this, a dense product beats a sparse one
_DENSE_VALUES = 1 << 22


@dataclass(frozen=True)
class Compressed:
    csr: csr_array

    @property
    def width(self) -> int:
        return self.csr.shape[1]

    @property
    def values_per_row(self) -> float:
        return 1.5 * self.csr.nnz / max(self.csr.shape[0], 1)

    def __matmul__(self, other: Floats) -> Floats:
        return self.csr @ other

    def add_product(self, other: Floats, to: Floats) -> None:
        """Add the transpose of `self @ other` to `to`."""
        to += (self @ other).T

    def tdot(self, other: Floats) -> Floats:
        return self.csr.T @ other

    def gram(self, dense: Floats, weights: Floats | None, corner: Floats) -> Floats:
        """Compute the Gram matrix of `dense` and these columns. `corner` is that of `dense`."""
        csr = self.csr
        if weights is not None:
            roots = np.sqrt(weights)
            dense = dense * roots[:, None]
            csr = self._with(csr.data * np.repeat(roots, np.diff(csr.indptr))).csr
        if csr.nnz > _BLAS_DENSITY * np.prod(csr.shape):
            step = max(_DENSE_VALUES // self.width, 256)
            runs = (csr[start : start + step] for start in range(0, len(dense), step))
            inner = sum(tiles.gram(run.toarray()) for run in runs)
        else:
            inner = (csr.T @ csr).toarray()
        cross = csr.T @ dense
        return np.block([[corner, cross.T], [cross, inner]])

    def mapped(self, function: np.ufunc) -> Compressed:
        """Replace each entry by its size or its square."""
        return self._with(function(self.csr.data))

    def take(self, rows: Ints | slice) -> Compressed:
        return Compressed(self.csr[rows])

    def select(self, columns: Ints) -> Compressed:
        return Compressed(self.csr[:, columns])

    def spread(self, positions: Ints, sizes: Sequence[int]) -> Compressed:
        """Move column j to `positions[j]`. One whose position is negative is left out."""
        csr = self.csr if positions.min(initial=0) >= 0 else self.csr[:, positions >= 0]
        parts = csr.data, positions[positions >= 0].astype(np.int32)[csr.indices], csr.indptr
        return Compressed(type(csr)(parts, shape=(csr.shape[0], sum(sizes))))

    def tocsr(self) -> csr_array:
        return self.csr

    def toarray(self) -> Floats:
        return self.csr.toarray()

    def hashes(self, scramble: Any) -> Ints:
        running = np.append(np.uint64(0), np.cumsum(scramble(self.csr.data, self.csr.indices)))
        return np.diff(running[self.csr.indptr])

    def _with(self, data: Floats) -> Compressed:
        csr = self.csr
        return Compressed(type(csr)((data, csr.indices, csr.indptr), shape=csr.shape))
