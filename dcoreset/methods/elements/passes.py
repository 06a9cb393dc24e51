"""The two passes of core-elements: each column's extremes, then the sums over the kept entries."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from dcoreset.errors import InputError
from dcoreset.maths.algebra.compressed import Compressed
from dcoreset.maths.algebra.gram import Gram, Moments, merged, moments_of
from dcoreset.maths.algebra.matrix import Floats, Ints, Matrix
from dcoreset.methods.elements.extremes import Cutoffs, Entries, Window
from dcoreset.table.blocks import Block
from dcoreset.table.layout import Layout

_MOST_SUMS = 60_000_000
_MOST_ENTRIES = 50_000_000


def _assign(block: Block, blocks: int, stream: np.random.Generator) -> tuple[Ints, Floats]:
    """Each row's median-of-means block and its key for breaking ties, both at random."""
    keys, whole = np.modf(stream.random(len(block)) * blocks)
    return whole.astype(np.int32), keys.astype(np.float32)


def _block_sums(z: Matrix, row_blocks: Ints, blocks: int) -> Floats:
    """Sum each column over each block. The result is columns x blocks."""
    members = csr_array((np.ones(len(z)), (row_blocks, np.arange(len(z)))), (blocks, len(z)))
    return _product(members, z).T


def _column_sums(block: Block, row_blocks: Ints, blocks: int) -> Floats:
    if blocks == 1:
        return block.all_totals[:, None].copy()
    return _block_sums(block.rows.z, row_blocks, blocks)


def _product(left: Any, z: Matrix) -> Floats:
    dense = left @ z.dense
    return dense if z.sparse is None else np.hstack([dense, (left @ z.sparse.tocsr()).toarray()])


def _zero_counts(z: Matrix, row_blocks: Ints, blocks: int) -> Floats:
    """Count each dense column's zeros, and minus each sparse column's non-zeros, by block."""
    sparse = None
    if z.sparse is not None:
        own = z.sparse.tocsr()
        sparse = Compressed(csr_array((np.full(own.nnz, -1.0), own.indices, own.indptr), own.shape))
    is_zero = z.dense == 0
    if sparse is None and not is_zero.any():
        return np.zeros((z.width, blocks))
    return _block_sums(Matrix(is_zero.astype(float), sparse), row_blocks, blocks)


@dataclass(frozen=True)
class Extremes:
    layout: Layout
    count: int  # entries to keep at each end of each cell
    entries: Entries
    sums: Floats  # columns x blocks; row 0 counts the rows
    zero_counts: Floats  # as `_zero_counts` has them: a sparse column that is absent needs none
    target_mass: float  # the sum of the targets' sizes, whose extremes are not kept

    @property
    def zeros(self) -> Floats:
        zeros = self.zero_counts.copy()
        zeros[self.layout.dense_width :] += self.sums[0]
        return zeros

    def moved(self, layout: Layout) -> Extremes:
        if layout.levels == self.layout.levels:
            return self
        positions, blocks = self.layout.positions_in(layout), self.sums.shape[1]
        sums, zero_counts = np.zeros((2, layout.width, blocks))
        sums[positions], zero_counts[positions] = self.sums, self.zero_counts
        columns, block = np.divmod(self.entries.cells, blocks)
        entries = replace(self.entries, cells=positions.astype(np.int32)[columns] * blocks + block)
        return replace(self, layout=layout, entries=entries, sums=sums, zero_counts=zero_counts)

    def merge(self, other: Extremes) -> Extremes:
        layout = self.layout.union(other.layout)
        left, right = self.moved(layout), other.moved(layout)
        entries = Entries.concat([left.entries, right.entries])
        entries = entries.pruned(self.count, _open_window(layout, self.sums.shape[1]))
        if len(entries) > _MOST_ENTRIES:
            raise InputError(f"over {_MOST_ENTRIES:,} entries would be kept; lower --per-column")
        sums, zero_counts = left.sums + right.sums, left.zero_counts + right.zero_counts
        mass = left.target_mass + right.target_mass
        return Extremes(layout, self.count, entries, sums, zero_counts, mass)


def _open_window(layout: Layout, blocks: int) -> Window:
    """Make a window that passes every entry of the features, and none of the other columns."""
    if blocks * layout.width**2 > _MOST_SUMS:
        most = _MOST_SUMS // layout.width**2
        raise InputError(f"at {layout.width:,} columns, --blocks can be {most} at most")
    high = np.full((layout.width, blocks), -np.inf)
    high[[0, *map(layout.target, layout.design.targets)]] = np.inf
    return Window(-high, high)


@dataclass(frozen=True)
class FindingExtremes:
    count: int
    blocks: int

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> Extremes:
        head = next(blocks)
        nothing = Entries(np.zeros(0, np.int32), np.zeros(0), np.zeros(0, np.float32))
        sums, zero_counts = np.zeros((2, head.layout.width, self.blocks))
        found = Extremes(head.layout, self.count, nothing, sums, zero_counts, 0.0)
        window, fresh, mass = _open_window(head.layout, self.blocks), list[Entries](), 0.0
        window.widen(head.rows.z.dense, self.count)
        for block in chain([head], blocks):
            layout = found.layout.union(block.layout)
            if layout.width != found.layout.width:
                found, fresh = _with(found, fresh).moved(layout), []
                window = _open_window(layout, self.blocks)
            block = block.aligned(layout)
            z, (row_blocks, keys) = block.rows.z, _assign(block, self.blocks, stream)
            rows, cells, values = window.outside(z, row_blocks)
            fresh.append(Entries(cells.astype(np.int32), values, keys[rows]))
            found.sums[:] += _column_sums(block, row_blocks, self.blocks)
            found.zero_counts[:] += _zero_counts(z, row_blocks, self.blocks)
            mass += np.abs(z.dense[:, -len(layout.design.targets) :]).sum()
            if sum(map(len, fresh)) > 4 * self.count * window.low.size:
                found, fresh = _with(found, fresh, window), []
        return replace(_with(found, fresh), target_mass=mass)


def _with(found: Extremes, fresh: list[Entries], window: Window | None = None) -> Extremes:
    """Add fresh entries, and prune them if there is a `window` to keep in step."""
    entries = Entries.concat([found.entries, *fresh])
    entries = entries if window is None else entries.pruned(found.count, window)
    return replace(found, entries=entries)


@dataclass(frozen=True)
class CoreSums:
    """Pass 2's sums. X* holds the centred core elements, and Z is less the origin."""

    cross: Floats  # X*'Z: cells x columns
    inner: Any  # X*'X*, sparse: cells x cells
    sums: Floats  # of Z: columns x blocks
    sampled: list[Moments]  # for each block, of a uniform sample of its rows
    elements: list[pa.RecordBatch]

    def merge(self, other: CoreSums) -> CoreSums:
        return CoreSums(
            self.cross + other.cross,
            self.inner + other.inner,
            self.sums + other.sums,
            list(map(merged, self.sampled, other.sampled)),
            self.elements + other.elements,
        )


@dataclass(frozen=True)
class SummingElements:
    cutoffs: Cutoffs
    origin: Floats
    sample_rate: float
    list_elements: bool

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> CoreSums:
        # The stream itself must replay pass 1. NumPy 1.23 has no `Generator.spawn`.
        [seed] = stream.bit_generator._seed_seq.spawn(1)  # type: ignore[attr-defined]
        others = np.random.default_rng(seed)
        return reduce(CoreSums.merge, (self._sums(block, stream, others) for block in blocks))

    def _sums(
        self, block: Block, stream: np.random.Generator, others: np.random.Generator
    ) -> CoreSums:
        z, centre = block.rows.z, self.cutoffs.centre
        count = centre.shape[1]
        row_blocks, keys = _assign(block, count, stream)
        rows, cells, values = self.cutoffs.select(z, row_blocks, keys, others)
        touched, places = np.unique(rows, return_inverse=True)
        centred = values - centre.flat[cells]
        core = csr_array((centred, (cells, places)), (centre.size, len(touched)))

        sums = _column_sums(block, row_blocks, count)
        sums[: z.dense_width] -= np.outer(self.origin, sums[0])
        sampled = z
        if self.sample_rate < 1:
            drawn = np.flatnonzero(others.random(len(z)) < self.sample_rate)
            sampled, row_blocks = z.take(drawn), row_blocks[drawn]
        elements = []
        if self.list_elements:
            numbers = block.first_row + block.positions(rows)
            listed = {"row": numbers, "cell": cells, "value": values}
            elements.append(pa.RecordBatch.from_pydict(listed))
        cross = _product(core, z.take(touched).shifted(-self.origin))
        moments = self._moments(sampled.shifted(-self.origin), row_blocks, count)
        return CoreSums(cross, core @ core.T if count == 1 else 0, sums, moments, elements)

    def _moments(self, z: Matrix, row_blocks: Ints, blocks: int) -> list[Moments]:
        if blocks == 1:
            return [moments_of(z, None, self.origin)]
        order, ends = np.argsort(row_blocks), np.cumsum(np.bincount(row_blocks, minlength=blocks))
        return [Gram(z.take(rows).gram(), self.origin) for rows in np.split(order, ends[:-1])]
