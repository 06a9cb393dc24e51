"""The largest entries of each column of each block, found without knowing the column's mean.

Whatever the mean turns out to be, the r entries farthest from it are among the r highest and the r
lowest. Zeros are counted, never stored. Ties go to the row with the larger random key.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dcoreset.maths.algebra.matrix import Floats, Ints, Mask, Matrix

_RUN_VALUES = 1 << 17


@dataclass(frozen=True)
class Entries:
    """Non-zero entries. A cell is one column of one block: column * blocks + block."""

    cells: Ints
    values: Floats
    keys: Floats

    def __len__(self) -> int:
        return len(self.cells)

    def take(self, which: Ints | Mask) -> Entries:
        return Entries(self.cells[which], self.values[which], self.keys[which])

    @staticmethod
    def concat(parts: Sequence[Entries]) -> Entries:
        if len(parts) == 1:
            return parts[0]
        columns = zip(*((part.cells, part.values, part.keys) for part in parts), strict=True)
        return Entries(*(np.concatenate(column) for column in columns))

    def by_cell(self) -> Iterator[tuple[int, Ints]]:
        """Yield each cell that has entries, with their positions."""
        small = self.cells.max(initial=0) < 1 << 16  # NumPy sorts 16 bits in linear time
        order = np.argsort(self.cells.astype(np.uint16) if small else self.cells, kind="stable")
        counts = np.bincount(self.cells)
        ends = np.cumsum(counts)
        for cell in np.flatnonzero(counts).tolist():
            yield cell, order[ends[cell] - counts[cell] : ends[cell]]

    def pruned(self, count: int, window: Window) -> Entries:
        """Keep each cell's `count` highest and lowest. Sets `window` to what cannot join them."""
        kept: list[Ints] = [np.zeros(0, np.intp)]
        for cell, positions in self.by_cell():
            if len(positions) > 2 * count:
                values, keys = self.values[positions], self.keys[positions]
                high, is_high = _largest(values, keys, count)
                low, is_low = _largest(-values, keys, count)
                window.low.flat[cell], window.high.flat[cell] = -low, high
                positions = positions[is_high | is_low]
            kept.append(positions)
        return self.take(np.concatenate(kept))


def _largest(values: Floats, keys: Floats, count: int) -> tuple[float, Mask]:
    """The `count`-th largest value, and which entries are the `count` largest."""
    cutoff = np.partition(values, -count)[-count]
    chosen = values >= cutoff
    if surplus := np.count_nonzero(chosen) - count:
        tied = np.flatnonzero(values == cutoff)
        chosen[tied[np.argpartition(keys[tied], surplus)[:surplus]]] = False
    return float(cutoff), chosen


@dataclass(frozen=True)
class Window:
    """The range of values that are of no interest, for each column and block."""

    low: Floats
    high: Floats

    def widen(self, dense: Floats, count: int) -> None:
        """With one block, rule out most of some rows' entries without listing them.

        The `count`-th highest of the maxima of groups of rows is no higher than that of the rows.
        """
        groups = 3 * count
        if self.low.shape[1] > 1 or len(dense) < 2 * groups:
            return
        stacked = dense[: len(dense) // groups * groups].reshape(-1, groups, dense.shape[1])
        high, low = self.high[: dense.shape[1], 0], self.low[: dense.shape[1], 0]
        maxima, minima = stacked.max(axis=0).T.copy(), stacked.min(axis=0).T.copy()
        np.maximum(high, np.partition(maxima, -count)[:, -count], out=high)
        np.minimum(low, np.partition(minima, count - 1)[:, count - 1], out=low)

    def outside(self, z: Matrix, row_blocks: Ints) -> tuple[Ints, Ints, Floats]:
        """Find the rows, cells and values of the non-zero entries at or beyond the edges."""
        blocks, dense = self.low.shape[1], z.dense
        low, high = self.low[: z.dense_width].T, self.high[: z.dense_width].T
        if blocks == 1:
            found = _beyond(dense, low[0], high[0])
        else:
            found = (dense <= low[row_blocks]) | (dense >= high[row_blocks])
        if ((self.low[: z.dense_width] >= 0) | (self.high[: z.dense_width] <= 0)).any():
            found &= dense != 0
        order: Literal["C", "F"] = "C" if dense.flags.c_contiguous else "F"
        flat = np.flatnonzero(found.ravel(order))
        stride = z.dense_width if order == "C" else len(z)
        outer = flat // stride  # several times as fast as divmod
        rows, columns = (outer, flat - outer * stride)[:: 1 if order == "C" else -1]
        cells = columns if blocks == 1 else columns * blocks + row_blocks[rows]
        values = dense.ravel(order).take(flat)
        if z.sparse is None:
            return rows, cells, values
        sparse = z.sparse.tocsr()
        at, data = np.repeat(np.arange(len(z)), np.diff(sparse.indptr)), sparse.data
        own = (sparse.indices + z.dense_width) * blocks + row_blocks[at]
        found = (data >= self.high.ravel()[own]) | (data <= self.low.ravel()[own])
        rows, cells = np.append(rows, at[found]), np.append(cells, own[found])
        return rows, cells, np.append(values, data[found])


def _beyond(dense: Floats, low: Floats, high: Floats) -> Mask:
    if not dense.flags.c_contiguous:
        return (dense <= low) | (dense >= high)
    # Broadcasting would loop over short rows. Flat runs that fit in cache are twice as fast.
    repeats = max(_RUN_VALUES // len(low), 1)
    low, high, values = np.tile(low, repeats), np.tile(high, repeats), dense.reshape(-1)
    found = np.empty(len(values), bool)
    for start in range(0, len(values), len(low)):
        run, out = values[start : start + len(low)], found[start : start + len(low)]
        np.logical_or(run <= low[: len(run)], run >= high[: len(run)], out)
    return found.reshape(dense.shape)


@dataclass(frozen=True)
class Cutoffs:
    """The limits beyond which an entry is a core element, for each column and block."""

    centre: Floats
    size: Floats  # an entry is kept if it is farther than this from the centre
    key: Floats  # or exactly this far, with at least this key
    zero_share: Floats  # the chance that a zero is kept

    @classmethod
    def of(
        cls, entries: Entries, centre: Floats, zeros: Floats, wanted: Mask, count: int
    ) -> Cutoffs:
        """Find each cell's limits. Once centred, the `zeros` too can be among the largest."""
        size = np.where(wanted[:, None], np.zeros_like(centre), np.inf)
        key, zero_share = np.zeros_like(centre), np.zeros_like(centre)
        for cell, positions in entries.by_cell():
            if not wanted[cell // centre.shape[1]]:
                continue
            middle, places = centre.flat[cell], count
            distances, keys = np.abs(entries.values[positions] - middle), entries.keys[positions]
            if middle and zeros.flat[cell]:
                taken = int(np.clip(count - np.sum(distances >= abs(middle)), 0, zeros.flat[cell]))
                zero_share.flat[cell], places = taken / zeros.flat[cell], count - taken
            if not places:
                size.flat[cell] = np.inf
            elif len(positions) >= places:
                size.flat[cell], chosen = _largest(distances, keys, places)
                tied = distances == size.flat[cell]
                if (tied & ~chosen).any():  # without a tie, the rows' order must not matter
                    key.flat[cell] = keys[tied & chosen].min()
        return cls(centre, size, key, zero_share)

    def select(
        self, z: Matrix, row_blocks: Ints, keys: Floats, random: np.random.Generator
    ) -> tuple[Ints, Ints, Floats]:
        """Find the rows, cells and values of the core elements among these rows."""
        margin = self.size * (1 - 1e-12) - 1e-12 * np.abs(self.centre)
        window = Window(self.centre - margin, self.centre + margin)
        rows, cells, values = window.outside(z, row_blocks)
        distances, size = np.abs(values - self.centre.flat[cells]), self.size.flat[cells]
        kept = (distances > size) | ((distances == size) & (keys[rows] >= self.key.flat[cells]))
        zero_rows, zero_cells = self._zeros(z, row_blocks, random)
        rows, cells = np.append(rows[kept], zero_rows), np.append(cells[kept], zero_cells)
        return rows, cells, np.append(values[kept], np.zeros(len(zero_rows)))

    def _zeros(self, z: Matrix, row_blocks: Ints, random: np.random.Generator) -> tuple[Ints, Ints]:
        """Draw the zeros to keep. Places are drawn first, so the cost is in what is kept."""
        most = self.zero_share.max(axis=1)
        columns = np.flatnonzero(most)
        counts = random.binomial(len(z), most[columns])
        if not counts.any():
            return columns[:0], columns[:0]
        rows = np.concatenate([random.choice(len(z), n, replace=False) for n in counts])
        columns = np.repeat(columns, counts)
        cells = columns * self.centre.shape[1] + row_blocks[rows]
        kept = random.random(len(rows)) * most[columns] < self.zero_share.flat[cells]
        kept &= z.at(rows, columns) == 0
        return rows[kept], cells[kept]
