"""A block's categories and vectors. Only the rows that end up used decide which levels exist."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from unicodedata import normalize

import numpy as np
import pyarrow as pa

from dcoreset.errors import RowError
from dcoreset.maths.algebra.codes import Codes
from dcoreset.maths.algebra.compressed import Compressed
from dcoreset.maths.algebra.matrix import Floats, Ints, Mask
from dcoreset.sources.columns.cells import from_numpy, labels, numbers
from dcoreset.table.design import Design, Feature
from dcoreset.table.interactions import crossed
from dcoreset.table.layout import check_width, sorted_levels

if TYPE_CHECKING:
    from dcoreset.table.vectors import Vectors


@dataclass(frozen=True)
class Category:
    feature: Feature
    places: Ints  # of each row's label in `text`, or -1
    text: pa.Array

    @property
    def missing(self) -> Mask:
        return self.places < 0

    def coded(self, used: Ints | None) -> tuple[Sequence[str], tuple[Ints, Ints]]:
        """The levels of the used rows, and those rows in the form that `Codes.of` takes."""
        places = self.places if used is None else self.places[used]
        present = np.flatnonzero(np.bincount(places, minlength=1))
        check_width({self.feature.name: len(present)})
        is_all = len(present) == len(self.text)
        names = (self.text if is_all else self.text.take(from_numpy(present))).to_pylist()
        if not "".join(names).isascii():
            names = [normalize("NFC", name) for name in names]
        levels = sorted_levels(self.feature, set(names))
        codes = dict(zip(levels, range(len(levels)), strict=True))
        table = np.zeros(len(self.text), np.intp)
        table[present] = list(map(codes.__getitem__, names))
        return levels, (table, places)

    def entries(self, used: Ints | None) -> tuple[Sequence[Any], Any]:
        levels, rows = self.coded(used)
        return levels, Codes.of([len(levels)], [rows]).tocsr()


@dataclass(frozen=True)
class Slopes:
    """A number, in the column of its row's level."""

    category: Category
    values: Floats

    @property
    def missing(self) -> Mask:
        return self.category.missing | np.isnan(self.values)

    def entries(self, used: Ints | None) -> tuple[Sequence[Any], Any]:
        from scipy.sparse import csr_array

        levels, (table, places) = self.category.coded(used)
        values = self.values if used is None else self.values[used]
        pointers = np.append(0, np.cumsum(values != 0)).astype(np.int32)
        parts = values[values != 0], table[places][values != 0].astype(np.int32), pointers
        return levels, csr_array(parts, (len(values), len(levels)))


def read_part(
    batch: pa.RecordBatch, feature: Feature, design: Design
) -> Category | Slopes | Vectors:
    if feature.kind != "vector":
        names = [part.name for part in feature.categories or [feature]]
        cells = crossed([labels(batch.column(n), n, design.na_texts(n)) for n in names])
        category = Category(feature, *cells)
        if feature.kind != "slopes":
            return category
        return Slopes(category, _slope_values(batch, feature.parts[0].name, design))
    column, name = batch.column(feature.name), feature.name
    from dcoreset.table.vectors import read_vectors

    return read_vectors(column, name, design.na_numbers(name))


def _slope_values(batch: pa.RecordBatch, name: str, design: Design) -> Floats:
    given = numbers(batch.column(name), name)
    values = given.astype(float)
    for marker in design.na_numbers(name):
        values[given == marker] = np.nan
    if len(huge := np.flatnonzero(np.abs(values) > 1e100)):
        raise RowError(int(huge[0]), f"the column {name!r} holds {values[huge[0]]:g}, beyond 1e100")
    return values


def side_by_side(
    parts: Sequence[Category | Slopes | Vectors], used: Ints | None
) -> tuple[Codes | Compressed | None, tuple[Sequence[Any], ...]]:
    """The sparse columns of the used rows, and each part's levels or indices."""
    if not parts:
        return None, ()
    if len(categories := [part for part in parts if isinstance(part, Category)]) == len(parts):
        levels, rows = zip(*(part.coded(used) for part in categories), strict=True)
        return Codes.of([len(own) for own in levels], rows), levels
    from scipy.sparse import hstack

    levels, matrices = zip(*(part.entries(used) for part in parts), strict=True)
    return Compressed(matrices[0] if len(parts) == 1 else hstack(matrices, format="csr")), levels
