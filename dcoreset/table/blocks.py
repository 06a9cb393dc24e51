"""Cut Arrow batches into blocks: the usable rows as numbers, in bounded memory."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pyarrow as pa

from dcoreset.budgets import BUDGETS
from dcoreset.errors import RowError
from dcoreset.maths.algebra.matrix import Floats, Ints, Mask, Matrix, Rows
from dcoreset.sources.columns.cells import numbers
from dcoreset.sources.memory.tables import ArrayBatch
from dcoreset.table.buffers import BLOCK_VALUES, lease
from dcoreset.table.design import Design, check_domain
from dcoreset.table.layout import Layout
from dcoreset.table.levels import Labels
from dcoreset.table.reader import ColumnReader
from dcoreset.table.sparse_parts import Category, UnseenRows, read_part, side_by_side

if TYPE_CHECKING:
    from dcoreset.table.vectors import Vectors

_RUN_VALUES = 100_000
_HEAD_ROWS = 100
_LEAST_ROWS, _MOST_ROWS = 1 << 12, 1 << 17

_MOST_CANCELLATION = 1e6  # a value this many times smaller than the origin loses six digits
_ROWS = 101


class Cause(NamedTuple):
    """Why a row is unusable."""

    kind: Literal["missing", "undefined", "weightless"]  # log(0), for one, is undefined
    column: str = ""

    def __str__(self) -> str:
        return (
            "the weight is zero" if self.kind == "weightless" else f"{self.column!r} is {self.kind}"
        )


@dataclass(frozen=True)
class Block:
    """Some usable rows as numbers, with the batch that they came from."""

    rows: Rows  # the dense columns are less `origin`
    layout: Layout
    origin: Floats
    totals: Floats  # the weighted sum of each dense column
    batch: pa.RecordBatch  # as it was read, with no derived columns
    first_row: int  # of the batch, in the table
    used: Ints | None  # where the rows are in the batch, unless they are all of it
    lost: Mapping[Cause, Mask]  # the rows of the batch that are unusable, by cause
    keys: Mapping[str, Labels] = field(default_factory=dict)  # of the batch: see `RowKeys`
    unseen: Mapping[str, UnseenRows] = field(default_factory=dict)  # by feature

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def all_totals(self) -> Floats:
        """The weighted sum of every column, dense or sparse."""
        sparse = self.rows.z.sparse
        if sparse is None:
            return self.totals
        return np.append(self.totals, sparse.tdot(self.rows.weights))

    def positions(self, rows: Ints) -> Ints:
        """Return where some of the block's rows are in its batch."""
        return rows if self.used is None else self.used[rows]

    def counts_lost(self) -> Counter[Cause]:
        return +Counter({cause: int(mask.sum()) for cause, mask in self.lost.items()})

    def aligned(self, layout: Layout) -> Block:
        """Move to a layout that has its levels. A vector's entry that has no column is dropped."""
        if layout.levels == self.layout.levels:
            return self
        z = self.rows.z.spread(self.layout.positions_in(layout), layout.sizes)
        return replace(self, rows=Rows(z, self.rows.weights), layout=layout)

    def without(self, rows: Ints) -> Block:
        """Leave out the rows at these places in the batch."""
        kept = np.flatnonzero(~np.isin(self.positions(np.arange(len(self))), rows))
        left = self.rows.take(kept)
        totals = np.dot(left.weights, left.z.dense)
        return replace(self, rows=left, totals=totals, used=self.positions(kept))

    def unseen_shifts(self, beta: Floats, effects: Mapping[str, float]) -> Floats:
        """Find what to add to z . beta, so that these features' unseen levels get these effects."""
        shifts = np.zeros(len(self))
        for name in sorted(self.unseen.keys() & effects.keys()):
            own, given = self.unseen[name], beta[self.layout.spans[name]]
            rows = own.rows if self.used is None else np.searchsorted(self.used, own.rows)
            shifts[rows] += (effects[name] - given[own.stand_ins]) * own.slopes
        return shifts

    def unseen_level(self, advice: str = "") -> RowError | None:
        """Describe a row that has a level that the layout lacks, if there is one."""
        for name, own in self.unseen.items():
            problem = f"the column {name!r} has the unseen level {own.example!r}{advice}"
            return RowError(int(own.rows[0]), problem)
        return None


def slices(batch: pa.RecordBatch, design: Design) -> Iterator[pa.RecordBatch]:
    """Cut a batch into equal parts, each the size of a block."""
    rows = min(max(BLOCK_VALUES // (1 + len(design.dense)), _LEAST_ROWS), _MOST_ROWS)
    parts = -(-len(batch) // rows)
    if design.sparse:
        parts = max(parts, -(-batch.nbytes // BUDGETS.batch_bytes))
    step = -(-len(batch) // max(parts, 1))
    for start in range(0, len(batch), max(step, 1)):
        yield batch.slice(start, step)


def origin_for(batch: pa.RecordBatch, reader: ColumnReader, last: Floats | None) -> Floats:
    """Choose a block's origin: the last block's, or typical values of the first usable rows."""
    design = reader.design
    if last is None:
        zero = np.zeros(1 + len(design.dense))
        numeric = replace(reader, design=design.without_sparse)
        head = encode(batch.slice(0, _HEAD_ROWS), numeric, zero)
        usable = head if len(head) else encode(batch, numeric, zero)
        last = typical_values(usable.rows.z.dense, design)
    origin = last.copy()  # those rows' targets may all have been a fill value
    for place, name in enumerate(design.targets, start=len(origin) - len(design.targets)):
        if origin[place]:
            values = _numbers(reader.derive(batch, [name])[0], name, design)
            origin[place] = safe_origin(origin[place], values)
    return origin


def encode(
    batch: pa.RecordBatch,
    reader: ColumnReader,
    origin: Floats,
    layout: Layout | None = None,
    first_row: int = 0,
) -> Block:
    """Make a block of a batch's complete rows of positive weight.

    Without a layout, the block has one of the levels in those rows. With one, a level that it
    lacks is treated as a baseline, and the caller decides what to do about `unseen`.
    """
    block, parts = _checked(batch, reader, origin)
    design, coded = reader.design, [part.coded(block.used, layout) for part in parts]
    unseen = {f.name: own.unseen for f, own in zip(design.sparse, coded, strict=True) if own.unseen}
    rows = Rows(Matrix(block.rows.z.dense, side_by_side(coded)), block.rows.weights)
    own = Layout(design, tuple(part.levels for part in coded))
    block = replace(block, rows=rows, layout=own, first_row=first_row, unseen=unseen)
    return block if layout is None else block.aligned(layout)


def usable_rows(batch: pa.RecordBatch, reader: ColumnReader) -> Block:
    """Make a block of the dense columns alone, unshifted. Every column is checked all the same."""
    return _checked(batch, reader, np.zeros(1 + len(reader.design.dense)))[0]


def _checked(
    batch: pa.RecordBatch, reader: ColumnReader, origin: Floats
) -> tuple[Block, list[Category | Vectors]]:
    """Return a block of the usable rows' dense columns, and the sparse ones, yet to be coded."""
    design, raw, (batch, undefined) = reader.design, batch, reader.derive(batch, reader.columns)
    if undefined and not design.drop_missing:
        row, name = min((int(mask.argmax()), name) for name, mask in undefined.items())
        raise RowError(row, f"{name!r} is undefined; --missing drop skips such rows")
    weights = _weights(batch, design)
    with np.errstate(invalid="ignore", over="ignore"):
        dense, totals = _dense_part(batch, design, origin, weights)
    gaps: dict[str, Mask] = {}
    if not np.abs(totals).max() < 1e100:  # one test for NaN, infinity and overflow alike
        gaps = _dense_gaps(dense, totals, weights, design)
    for place, name in enumerate(design.targets if design.domain != "real" else ()):
        check_domain(dense[:, place - len(design.targets)], design.domain, name)
    parts = [read_part(batch, feature, reader) for feature in design.sparse]
    missing = zip(design.sparse, (part.missing for part in parts), strict=True)
    gaps |= {feature.name: mask for feature, mask in missing if mask.any()}
    keys = {name: reader.labels(batch, name) for name in reader.keys.names}
    gaps |= {name: gap for name in reader.keys.clusters if (gap := keys[name].codes < 0).any()}
    if gaps and not design.drop_missing:
        row, name = min((int(mask.argmax()), name) for name, mask in gaps.items())
        raise RowError(
            row, f"the column {name!r} has a missing value; --missing drop skips such rows"
        )

    lost = {
        Cause("missing", name): mask & ~undefined.get(name, np.False_)
        for name, mask in gaps.items()
    }
    lost |= {Cause("undefined", name): mask for name, mask in undefined.items()}
    if design.weights is not None and not weights.all():
        lost[Cause("weightless")] = weights == 0
    used = None
    if lost:
        used = np.flatnonzero(~reduce(np.logical_or, lost.values()))
        dense, weights = Matrix(dense).take(used).dense, weights.take(used, mode="clip")
        totals = np.dot(weights, dense)
    rows, layout = Rows(Matrix(dense), weights), Layout(design.without_sparse, ())
    return Block(rows, layout, origin, totals, raw, 0, used, lost, keys), parts


def encode_table(
    table: pa.Table, layout: Layout, weights: str | None, origin: Floats | None
) -> Block:
    """Make one block of a small table, and refuse any level that the layout lacks."""
    batch = table.combine_chunks().to_batches()[0]
    design = replace(layout.design, weights=weights)
    if origin is None:  # from all the rows: the first ones of a sorted table are not typical
        unshifted = encode(batch, ColumnReader(design), np.zeros(layout.dense_width), layout)
        origin = typical_values(unshifted.rows.z.dense, design)
    block = encode(batch, ColumnReader(design), origin, layout)
    if error := block.unseen_level():
        raise error
    return block


def _dense_part(
    batch: pa.RecordBatch, design: Design, origin: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """The dense columns less `origin`, and their weighted sums."""
    matrix = batch.whole_matrix(design.dense) if isinstance(batch, ArrayBatch) else None
    by_row = matrix is not None and matrix.strides[0] > matrix.strides[1] and not design.na_values
    shape = len(batch), len(origin)
    dense = lease(math.prod(shape)).reshape(shape, order="C" if by_row else "F")
    if matrix is not None and by_row:
        rest = [_numbers(batch, name, design) for name in design.dense[matrix.shape[1] :]]
        return dense, _fill_by_row(dense, matrix, rest, origin, weights)
    # Each sweep pushes the interpreter out of the cache, so leave it little to do between them.
    sources = [_numbers(batch, name, design) for name in design.dense]
    dense[:, 0] = 1
    columns = zip(design.dense, sources, origin[1:], list(dense.T[1:]), strict=True)
    for name, values, shift, column in columns:
        np.subtract(values, shift, out=column, dtype=float)
        is_marked = design.na_values and not design.classes_of(name)
        for marker in design.na_numbers(name) if is_marked else ():
            column[values == marker] = np.nan
    return dense, np.dot(weights, dense)


def _numbers(batch: pa.RecordBatch, name: str, design: Design) -> Floats:
    if classes := design.classes_of(name):
        return classes.numbers(batch.column(name), design.na_texts(name))
    return numbers(batch.column(name), name)


def _fill_by_row(
    dense: Floats, matrix: Floats, rest: list[Floats], origin: Floats, weights: Floats
) -> Floats:
    totals, step = np.zeros(len(origin)), max(_RUN_VALUES // len(origin), 1)
    for start in range(0, len(dense), step):
        rows = slice(start, start + step)
        run = dense[rows]
        columns = (np.ones((len(run), 1)), matrix[rows], *(values[rows, None] for values in rest))
        np.concatenate(columns, axis=1, out=run)
        if origin.any():
            run -= origin
        totals += np.dot(weights[rows], run)
    return totals


def _weights(batch: pa.RecordBatch, design: Design) -> Floats:
    if design.weights is None:
        return np.ones(len(batch))
    weights = np.asarray(numbers(batch.column(design.weights), design.weights), dtype=float)
    if markers := design.na_numbers(design.weights):
        weights = np.where(np.isin(weights, markers), np.nan, weights)
    if len(negative := np.flatnonzero(weights < 0)):
        problem = (
            f"the weight {weights[negative[0]]:g} in the column {design.weights!r} is negative"
        )
        raise RowError(int(negative[0]), problem)
    return weights


def _dense_gaps(dense: Floats, totals: Floats, weights: Floats, design: Design) -> dict[str, Mask]:
    doubtful = np.flatnonzero(~(np.abs(totals[1:]) < 1e100))
    columns = {design.dense[place]: dense[:, 1 + place] for place in doubtful}
    if design.weights is not None:
        columns[design.weights] = weights
    gaps = {}
    for name, values in columns.items():
        if len(huge := np.flatnonzero(np.abs(values) > 1e100)):
            what = "an infinite value" if np.isinf(values[huge[0]]) else "a value beyond 1e100"
            advice = f"--na-values {values[huge[0]]:g} treats it as missing"
            raise RowError(int(huge[0]), f"the column {name!r} holds {what}; {advice}")
        if (missing := np.isnan(values)).any():
            gaps[name] = missing
    return gaps


def typical_values(dense: Floats, design: Design) -> Floats:
    """Choose an origin, whose subtraction lets each dense column's spread keep its digits.

    It is a value from the middle of the column. The ones, and a deviance's targets, get zero.
    """
    origin = np.zeros(dense.shape[1])
    shifted = slice(1, len(origin) - len(design.targets) * (design.domain != "real"))
    if len(some := dense[:: len(dense) // _ROWS + 1, shifted]):
        middle = np.partition(some, len(some) // 2, axis=0)[len(some) // 2]
        origin[shifted] = safe_origin(middle, dense[:, shifted])
    return origin


def safe_origin(origin: Floats, values: Floats) -> Floats:
    """Put zero where an origin would erase some values, as a huge fill value would."""
    least = np.fmin.reduce(np.abs(values, dtype=float), axis=0, initial=np.inf)
    return np.where(np.abs(origin) > _MOST_CANCELLATION * least, 0.0, origin)
