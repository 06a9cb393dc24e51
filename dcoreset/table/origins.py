"""The origin: what is subtracted from each dense column, so that its spread keeps its digits."""

from __future__ import annotations

import numpy as np

from dcoreset.maths.algebra.matrix import Floats
from dcoreset.table.design import Design

_MOST_CANCELLATION = 1e6  # a value this many times smaller than the origin loses six digits
_ROWS = 101


def typical_values(dense: Floats, design: Design) -> Floats:
    """A value from the middle of each column. The ones keep theirs, as do a deviance's targets."""
    origin = np.zeros(dense.shape[1])
    shifted = slice(1, len(origin) - len(design.targets) * (design.domain != "real"))
    if len(some := dense[:: len(dense) // _ROWS + 1, shifted]):
        middle = np.partition(some, len(some) // 2, axis=0)[len(some) // 2]
        origin[shifted] = harmless(middle, dense[:, shifted])
    return origin


def harmless(origin: Floats, values: Floats) -> Floats:
    """Zero where the shift would erase some of the values, as that by a fill value does."""
    least = np.fmin.reduce(np.abs(values, dtype=float), axis=0, initial=np.inf)
    return np.where(np.abs(origin) > _MOST_CANCELLATION * least, 0.0, origin)
