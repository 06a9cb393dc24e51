"""Find a block's few values among a dictionary's many, without hashing the many each time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from dcoreset.maths.algebra.matrix import Ints, mixed_bits
from dcoreset.sources.columns.cells import integers, nulls, positions_among, taken

_FEW = 4_096  # so many known values are hashed as quickly as a call is made
_FIRST_BYTES = np.array([256**count - 1 for count in range(9)], np.uint64)


@dataclass(frozen=True)
class Lookup:
    """Some distinct strings or values of `levels.TYPES`, which may have nulls among them."""

    known: pa.Array

    def __call__(self, values: pa.Array) -> Ints:
        """Return each value's position among the known ones, or -1 if it is null or not there."""
        if len(self.known) <= len(values) + _FEW or self._sorted is None:
            return positions_among(values, self.known)
        (known, places), keys = self._sorted, _keys(values)
        order, found = np.argsort(keys), np.empty(len(values), np.intp)
        found[order] = np.searchsorted(known, keys[order]).clip(max=len(known) - 1)
        positions = np.where((known[found] == keys) & ~nulls(values), places[found], -1)
        if values.type != pa.string():
            return positions
        matched = np.flatnonzero(positions >= 0)  # by their hashes, so far
        is_sure = taken(self.known, positions[matched]).equals(taken(values, matched))
        return positions if is_sure else positions_among(values, self.known)

    @cached_property
    def _sorted(self) -> tuple[Ints, Ints] | None:
        """The keys in order, and their positions. None if two share a key, or all are null."""
        places = np.flatnonzero(~nulls(self.known))
        order = np.argsort(keys := _keys(self.known)[places])
        keys = keys[order]
        return (keys, places[order]) if len(keys) and (keys[1:] != keys[:-1]).all() else None


def _keys(values: pa.Array) -> Ints:
    return text_hashes(values) if values.type == pa.string() else bits(values)


def bits(values: pa.Array) -> Ints:
    """View booleans, or values of 8 bytes, as integers."""
    return integers(values.cast(pa.int64()) if values.type == pa.bool_() else values.view("int64"))


def text_hashes(text: pa.Array) -> Ints:
    """Hash each string to 64 bits, eight bytes at a time."""
    _, offsets, data = text.buffers()
    edges = np.frombuffer(offsets, np.int32, len(text) + 1, 4 * text.offset)
    used = np.frombuffer(data or b"", np.uint8)[edges[0] : edges[-1]]
    words = np.ndarray(len(used) + 1, "<u8", np.append(used, np.zeros(8, np.uint8)), strides=1)
    starts, left, longer = edges[:-1] - edges[0], np.diff(edges), np.arange(len(text))
    hashes = mixed_bits(left.astype(np.uint64))
    while len(longer):
        hashes[longer] = mixed_bits(hashes[longer] ^ words[starts] & _FIRST_BYTES[left.clip(max=8)])
        longer, starts, left = longer[left > 8], starts[left > 8] + 8, left[left > 8] - 8
    return hashes
