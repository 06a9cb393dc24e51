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
        is_text = values.type == pa.string()
        if len(self.known) <= _FEW + len(values) * is_text:
            return positions_among(values, self.known)
        (known, table), keys = self._table, _keys(values)
        slots = _slots(keys, table)
        positions = table.take(slots, mode="clip").astype(np.intp)
        others = np.flatnonzero((known.take(positions, mode="clip") != keys) & (positions >= 0))
        while len(others):
            slots[others] += 1
            positions[others] = found = table.take(slots[others], mode="wrap")
            others = others[(known[found] != keys[others]) & (found >= 0)]
        positions[nulls(values)] = -1
        if not is_text:
            return positions
        matched = np.flatnonzero(positions >= 0)  # by their hashes, so far
        is_sure = taken(self.known, positions[matched]).equals(taken(values, matched))
        return positions if is_sure else positions_among(values, self.known)

    @cached_property
    def _table(self) -> tuple[Ints, Ints]:
        """The keys, and a hash table of their positions. One whose slot is taken tries the next."""
        keys, waiting = _keys(self.known), np.flatnonzero(~nulls(self.known))
        table = np.full(2 << len(keys).bit_length(), -1, np.int32)
        slots = _slots(keys[waiting], table)
        while len(waiting):
            is_free = table[slots] < 0
            table[slots[is_free]] = waiting[is_free]
            left = np.flatnonzero(table[slots] != waiting)
            waiting, slots = waiting[left], (slots[left] + 1) % len(table)
        return keys, table


def _slots(keys: Ints, table: Ints) -> Ints:
    return mixed_bits(keys.view(np.uint64)).view(np.int64) & len(table) - 1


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
