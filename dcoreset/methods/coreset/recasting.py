"""Recast a coreset for another model among its columns, on all of its rows or on some.

The result is a coreset too, and is solved as any other. Its weights are those that the rows were
drawn with, so their replicates still give each fit's own error. If the model uses every row and
only columns that were surveyed, its factor is a part of the stored one, and is still the table's.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcoreset.errors import InputError, NoRows, Note, RowError, listing
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.level_factor import factor_of
from dcoreset.maths.algebra.linalg import WIDE, qr_triangle
from dcoreset.maths.algebra.matrix import Floats, Ints
from dcoreset.methods.coreset.baselines import baselines, with_baselines
from dcoreset.methods.coreset.own_error import LEAST_ROWS, replicate_weights
from dcoreset.results.coreset import Anchoring, CoresetRecord
from dcoreset.sources.columns.cells import taken
from dcoreset.table.baselines import with_chosen_baselines
from dcoreset.table.blocks import Block, Cause, encode, origin_for
from dcoreset.table.design import PROBABILITY, WEIGHT, Design
from dcoreset.table.layout import Layout
from dcoreset.table.reader import ColumnReader

_SOME_ROWS = Note(
    "the coreset was not built for this subset of the rows: their count is an estimate, and a rare "
    "level or group may be absent"
)


@dataclass(frozen=True)
class Recast:
    """A coreset for another model, and what it keeps of the one that it came from."""

    coreset: CoresetRecord
    has_table_factor: bool  # or else the factor is only that of its own rows
    replicates: Callable[[], Floats]  # of its rows' weights
    original: CoresetRecord


@dataclass(frozen=True)
class Recasting:
    """Recasts one coreset. The results share its replicate weights, which are drawn once."""

    original: CoresetRecord

    def __call__(self, design: Design, chosen: Ints | None = None) -> Recast:
        """Recast it for a design, on the `chosen` rows or else on all."""
        original, header = self.original, self.original.header
        is_whole = len(original) == header.rows
        is_surveyed = chosen is None and not _unsurveyed(design, original.design)
        notes = [] if is_whole else [*_column_notes(design, original.design)]
        notes += [_SOME_ROWS] * (chosen is not None and not is_whole)
        notes += _unused_gap_notes(original, design)
        rows = np.arange(len(original)) if chosen is None else chosen
        if is_surveyed:
            layout, factor = in_design(original, design)
            factor = Factor(qr_triangle(factor.matrix), factor.origin)
        else:
            block = self._block(design, rows)
            layout = Layout(design, block.layout.levels)
            factor = factor_of(block.rows.z, block.rows.weights, block.origin)
            gaps = {str(cause): self._table_rows(rows[own]) for cause, own in block.lost.items()}
            notes += (Note(f"rows left out as {c}: about {n:,}") for c, n in gaps.items() if n)
            offered, rows = self._table_rows(rows), rows[block.positions(np.arange(len(block)))]
            used = self._table_rows(rows)
            notes += _thin_level_notes(block, original.column(PROBABILITY)[rows])
            header = replace(
                header,
                rows=max(used, len(rows) + (not is_whole)),  # a sample must not pass for them all
                rows_dropped=header.rows_dropped * (chosen is None) + offered - used,
                dropped_for={**(header.dropped_for if chosen is None else {}), **gaps},
            )
        led = with_chosen_baselines(layout, factor.totals)
        led = with_baselines(led, baselines(original, None)[""])
        if led.levels != layout.levels:
            factor = factor.spread(layout.positions_in(led), led.width)
        coreset = CoresetRecord(
            table=taken(original.table, rows),
            header=header,
            input_notes=notes,
            layout=led,
            factor=factor,
            scales={},
            calibration="none",  # which was for other sums
            distortion=original.distortion if is_surveyed or is_whole else np.nan,
            anchoring=original.anchoring and Anchoring("none"),
        )
        # The first files held a wide table's Gram matrix, which has only half the digits.
        is_rough = original.anchoring is None and original.layout.width > WIDE
        return Recast(
            coreset, is_surveyed and not is_rough, lambda: self._replicates[rows], original
        )

    @cached_property
    def _replicates(self) -> Floats:
        return replicate_weights(self.original)

    @cached_property
    def _counts(self) -> Floats:
        counts = 1 / self.original.column(PROBABILITY)
        return counts * (self.original.header.rows / counts.sum())

    def _table_rows(self, rows: Ints) -> int:
        """Estimate how many of the table's rows these stand for."""
        return round(self._counts[rows].sum())

    def _block(self, design: Design, rows: Ints) -> Block:
        [batch] = taken(self.original.table, rows).combine_chunks().to_batches()
        reader = ColumnReader(replace(design, weights=WEIGHT))
        try:
            block = encode(batch, reader, origin_for(batch, reader, None) * design.intercept)
        except RowError as error:
            raise InputError(
                f"in the coreset, {RowError(rows[error.row], error.problem)}"
            ) from None
        if not len(block):
            [(cause, _)] = block.counts_lost().most_common(1)
            raise NoRows(f"none of these {len(rows):,} rows of the coreset is usable: {cause}")
        block.layout.checked()
        return block


def in_design(coreset: CoresetRecord, design: Design) -> tuple[Layout, Factor]:
    """Take a coreset's layout and factor for some or all of its columns, in a design's order."""
    layout, factor = coreset.layout, coreset.factor
    dense = [0, *(1 + layout.design.dense.index(name) for name in design.dense)]
    order = np.r_[(dense, *(layout.spans[feature.name] for feature in design.sparse))]
    levels = tuple(layout.levels_by_name[feature.name] for feature in design.sparse)
    return Layout(design, levels), Factor(factor.matrix[:, order], factor.origin[dense])


def _unsurveyed(design: Design, surveyed: Design) -> list[str]:
    """Name the terms of a design that have no columns in another's factor."""
    dense = (
        name
        for name in design.dense
        if name not in surveyed.dense or design.classes_of(name) != surveyed.classes_of(name)
    )
    return [*dense, *(own.name for own in design.sparse if own not in surveyed.sparse)]


def _column_notes(design: Design, surveyed: Design) -> Iterator[Note]:
    if kept := [n for n in design.real_columns if n not in surveyed.real_columns]:
        yield Note(
            f"the coreset was not built for {listing(kept)}, which it only carries, so it may have "
            "missed the rows that matter most. List such columns in the --features of `reduce`"
        )
    terms = _unsurveyed(design, surveyed)
    if derived := [name for name in terms if {*kept}.isdisjoint(design.behind([name]))]:
        yield Note.info(f"the coreset was not built for {listing(derived)}, which it computes")


def _thin_level_notes(block: Block, probabilities: Floats) -> Iterator[Note]:
    """Warn of levels with so few sampled rows that the fit absorbs the evidence of its error."""
    layout, z = block.layout, block.rows.z
    if z.sparse is None or layout.vector_sizes:
        return
    entries = z.sparse.tocsr() != 0
    is_thin = (entries.sum(axis=0) < LEAST_ROWS) & ((1 - probabilities) @ entries > 0)
    if columns := (layout.dense_width + np.flatnonzero(is_thin)).tolist():
        names = (f"{feature.name}={level}" for feature, level in map(layout.level_at, columns))
        yield Note(
            f"levels with under {LEAST_ROWS} rows in the coreset, whose effects are less sure than "
            f"the errors say: {listing(names, 6)}"
        )


def _unused_gap_notes(coreset: CoresetRecord, design: Design) -> Iterator[Note]:
    """Warn that rows which this model could have used were dropped for another column's sake."""
    header, used = coreset.header, {*design.columns, *design.real_columns}
    unused = [name for name in coreset.design.columns if name not in used]
    if header.dropped_for:  # which an old file lacks
        unused = [
            name
            for name in unused
            if header.dropped_for.keys() & {str(Cause(k, name)) for k in ("missing", "undefined")}
        ]
    if header.rows_dropped and unused:
        yield Note(
            f"the coreset stands only for the rows that have a value of {listing(unused)}, which "
            "this model does not use. A fit on the table would take in the others too"
        )
