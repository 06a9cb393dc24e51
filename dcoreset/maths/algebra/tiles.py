"""Products of tall, narrow matrices, in tiles of a few hundred rows.

At this shape BLAS spends longer packing than multiplying, except on small general products.
A Numba kernel would save about 0.1 s in 10 million rows, and take 0.7 s to load.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dcoreset.threads import blas_has_small_products

TILE = 512
_MOST_COLUMNS = 40
_CACHE_LINE = 64
_SCRATCH_VALUES = 1 << 18


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = float) -> NDArray[Any]:
    """Allocate as `np.empty` does, but on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def gram(dense: NDArray[Any]) -> NDArray[Any]:
    rows, width = dense.shape
    if not (1 < width <= _MOST_COLUMNS and rows >= TILE and dense.strides[0] == dense.itemsize):
        return np.dot(dense.T, dense)
    whole = rows - rows % TILE
    tiles = dense[:whole].T.reshape(width, -1, TILE).transpose(1, 0, 2)
    product = dense[whole:].T @ dense[whole:]
    if not blas_has_small_products():
        return product + (tiles @ tiles.transpose(0, 2, 1)).sum(axis=0)
    # Leaving out a column keeps NumPy from choosing the symmetric routine.
    product[1:] += (tiles[:, 1:] @ tiles.transpose(0, 2, 1)).sum(axis=0)
    product[0] = product[:, 0]
    product[0, 0] = np.dot(dense[:, 0], dense[:, 0])
    return product


def single_squares(dense: NDArray[Any], transform: NDArray[Any]) -> NDArray[Any]:
    """Compute the squared length of each row of `dense @ transform`, in single precision."""
    (rows, width), rank = dense.shape, transform.shape[1]
    left = np.ascontiguousarray(transform.T, np.float32)
    most = max(min(_SCRATCH_VALUES // (width * TILE), rows // TILE), 1)
    # Whole runs of a column convert fastest. The padding keeps the columns in different cache sets.
    inputs = aligned_empty((width, most * TILE + _CACHE_LINE // 4), np.float32)
    images = aligned_empty((most, rank, TILE), np.float32)
    squares, whole = np.empty(rows), rows - rows % TILE
    for start in range(0, whole, most * TILE):
        run = slice(start, min(start + most * TILE, whole))
        columns = inputs[:, : run.stop - start]
        columns[:] = dense[run].T
        tiles = columns.reshape(width, -1, TILE).transpose(1, 0, 2)
        image = np.matmul(left, tiles, out=images[: len(tiles)])
        squares[run] = np.einsum("kij,kij->kj", image, image).ravel()
    squares[whole:] = np.sum((dense[whole:] @ transform) ** 2, axis=1)
    return squares
