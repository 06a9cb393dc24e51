"""Where the first pass found each split's rows, and the random numbers that follow from that."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcoreset.maths.algebra.matrix import Ints
from dcoreset.maths.sampling.priority import uniform_stream


@dataclass(frozen=True)
class Offsets:
    """Counts of rows by split number. Every task gets them, so they take the fewest bytes."""

    used: Ints
    dropped: Ints

    @classmethod
    def of(cls, splits: Sequence[tuple[int, int, int]]) -> Offsets:
        """From each split's number, rows read and rows used."""
        numbers, read, used = np.array(splits, np.int64).reshape(-1, 3).T
        counts = np.zeros((2, numbers.max(initial=0) + 1), np.int64)
        counts[:, numbers] = used, read - used
        return cls(*(own.astype(np.min_scalar_type(own.max())) for own in counts))

    def first_row(self, split: int) -> int:
        return int(self.used[:split].sum() + self.dropped[:split].sum())

    def usable_rows(self, split: int) -> range:
        """Their places among all the table's usable rows."""
        return range(int(self.used[:split].sum()), int(self.used[: split + 1].sum()))


class RowNumbers:
    """A split's random numbers in one pass, one for each usable row. No two rows share one.

    With `offsets`, a row's number follows from its place in the table, so that neither an empty
    partition nor the cut into splits changes the draw. But Spark may cut a DataFrame differently in
    each pass. A split that has outgrown its places would run into those of the next, so it goes on
    with numbers of its own, as every split has without `offsets`.
    """

    def __init__(self, seed: int, key: int, split: int, offsets: Offsets | None) -> None:
        self.stream = uniform_stream(seed, key, split)
        self._own, self._room = self.stream.bit_generator.state, math.inf
        if offsets is not None:
            places = offsets.usable_rows(split)
            self.stream, self._room = uniform_stream(seed, key, skip=places.start), len(places)

    def reserve(self, rows: int) -> None:
        """Call this before drawing the numbers of `rows` more rows from `stream`."""
        self._room -= rows
        if self._room < 0:
            self.stream.bit_generator.state, self._room = self._own, math.inf
