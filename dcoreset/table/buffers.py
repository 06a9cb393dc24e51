"""Memory for blocks, used again once nothing refers to it.

Allocators hand memory of this size back to the system, so each new block would be faulted in and
zeroed afresh. That took a twentieth of a pass.
"""

from __future__ import annotations

import weakref
from collections import deque

import numpy as np

from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.algebra.tiles import aligned_empty

BLOCK_VALUES = 3_000_000  # smaller blocks lose more to the GIL than they gain from the cache
_LEAST_VALUES = BLOCK_VALUES // 8

_idle: deque[Floats] = deque(maxlen=8)


def lease(values: int) -> Floats:
    """Lend an array of this many numbers, with arbitrary contents."""
    if not _LEAST_VALUES <= values <= BLOCK_VALUES:
        return np.empty(values)
    try:
        memory = _idle.pop()
    except IndexError:
        memory = aligned_empty((BLOCK_VALUES,))
    # Through the buffer protocol, so that every view keeps `leased` alive, and not just `memory`.
    leased = np.frombuffer(memory.data, count=values)
    weakref.finalize(leased, _idle.append, memory)
    return leased
