"""The sparse columns of a block: its categories, slopes and vectors, and any unseen levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from dcoreset.errors import RowError
from dcoreset.maths.algebra.codes import Codes
from dcoreset.maths.algebra.compressed import Compressed
from dcoreset.maths.algebra.matrix import Floats, Ints, Mask
from dcoreset.sources.columns.cells import numbers
from dcoreset.table.design import Design, Feature
from dcoreset.table.interactions import Dictionary, crossed, sorted_codes, stand_ins
from dcoreset.table.layout import Layout
from dcoreset.table.levels import Labels, Levels
from dcoreset.table.reader import ColumnReader

if TYPE_CHECKING:
    from dcoreset.table.vectors import Vectors


@dataclass(frozen=True)
class UnseenRows:
    """The rows of a batch that have a level that a model lacks, in one feature."""

    rows: Ints
    example: str  # the first such row's level
    stand_ins: Ints  # the code that each was given instead
    slopes: Floats | float  # what each has in that column


@dataclass(frozen=True)
class Coded:
    """One category of a block's rows. A row's code among the levels is `table[places]`."""

    levels: Dictionary
    table: Ints
    places: Ints
    slopes: Floats | None = None  # the number that stands in the level's column, unless that is 1
    unseen: UnseenRows | None = None

    def entries(self) -> Any:
        if self.slopes is None:
            return Codes.of([len(self.levels)], [(self.table, self.places)]).tocsr()
        from scipy.sparse import csr_array

        is_entry = self.slopes != 0
        pointers = np.append(0, np.cumsum(is_entry)).astype(np.int32)
        parts = self.slopes[is_entry], self.table[self.places[is_entry]].astype(np.int32), pointers
        return csr_array(parts, (len(self.slopes), len(self.levels)))


@dataclass(frozen=True)
class Category:
    """The columns of a batch that make one category, or one feature of slopes by category."""

    feature: Feature
    columns: Sequence[Labels]
    slopes: Floats | None = None

    @property
    def missing(self) -> Mask:
        gaps = reduce(np.logical_or, (column.codes < 0 for column in self.columns))
        return gaps if self.slopes is None else gaps | np.isnan(self.slopes)

    def coded(self, used: Ints | None, layout: Layout | None) -> Coded:
        """Code the used rows by a layout's levels, or else by those that they have themselves.

        A level that the layout lacks gets a baseline's code, and is reported.
        """
        slopes = self.slopes if used is None or self.slopes is None else self.slopes[used]
        known: Any = layout and layout.levels_by_name[self.feature.name]
        if isinstance(known, Levels):  # most often it has them all, and repeats do no harm
            [column] = self.columns
            if (codes := known.find(column.dictionary)).min(initial=0) >= 0:
                return Coded(known, codes, column.codes_of(used), slopes)
        levels, table, places = crossed(self.columns, used)
        if layout is None:
            order = sorted_codes(self.feature, levels)
            ranks = np.empty_like(order)
            ranks[order] = np.arange(len(order))
            return Coded(levels.take(order), _renumbered(table, ranks), places, slopes)
        if (codes := known.find(levels)).min(initial=0) >= 0:
            return Coded(known, _renumbered(table, codes), places, slopes)
        instead = np.where(codes < 0, stand_ins(levels, self.feature, layout.levels_by_name), codes)
        coded = Coded(known, instead[table], places, slopes)
        is_unseen = (codes < 0)[table][places]
        # A slope's level does not matter where its number is zero.
        if not len(rows := np.flatnonzero(is_unseen if slopes is None else is_unseen * slopes)):
            return coded
        example = levels.names[table[places[rows[0]]]].as_py()
        given = coded.table[places[rows]], 1.0 if slopes is None else slopes[rows]
        unseen = UnseenRows(rows if used is None else used[rows], example, *given)
        return replace(coded, unseen=unseen)


def _renumbered(table: Ints, codes: Ints) -> Ints:
    """With no rows there are no levels, and nothing in the table is looked at."""
    return codes[table] if len(codes) else table


def read_part(batch: pa.RecordBatch, feature: Feature, reader: ColumnReader) -> Category | Vectors:
    design = reader.design
    if feature.kind == "vector":
        from dcoreset.table.vectors import read_vectors

        name = feature.name
        return read_vectors(batch.column(name), name, design.na_numbers(name))
    columns = [reader.labels(batch, part.name) for part in feature.categories or [feature]]
    is_slopes = feature.kind == "slopes"
    return Category(
        feature, columns, _slope_values(batch, feature.parts[0].name, design) if is_slopes else None
    )


def _slope_values(batch: pa.RecordBatch, name: str, design: Design) -> Floats:
    given = numbers(batch.column(name), name)
    values = given.astype(float)
    for marker in design.na_numbers(name):
        values[given == marker] = np.nan
    if len(huge := np.flatnonzero(np.abs(values) > 1e100)):
        raise RowError(int(huge[0]), f"the column {name!r} holds {values[huge[0]]:g}, beyond 1e100")
    return values


def side_by_side(parts: Sequence[Coded | Vectors]) -> Codes | Compressed | None:
    """Join the parts as integer codes if all are plain categories, and else as sparse entries."""
    if not parts:
        return None
    plain = [part for part in parts if isinstance(part, Coded) and part.slopes is None]
    if len(plain) == len(parts):
        return Codes.of([len(own.levels) for own in plain], [(p.table, p.places) for p in plain])
    from scipy.sparse import hstack

    matrices = [part.entries() for part in parts]
    return Compressed(matrices[0] if len(parts) == 1 else hstack(matrices, format="csr"))
