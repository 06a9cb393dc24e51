"""Interactions of categories. A *cell* is one level of each, and is named like `AA:JFK`."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from dcoreset.maths.algebra.matrix import Ints, Mask
from dcoreset.sources.columns.cells import from_numpy, from_texts, integers, replaced, taken
from dcoreset.table.design import Design, Feature
from dcoreset.table.levels import Labels, Levels, distinct, pack, unpack
from dcoreset.table.lookup import Lookup

_PART = re.compile(r"((?:[^:\\]|\\.)*):", re.DOTALL)


@dataclass(frozen=True, eq=False)
class Cells:
    """A dictionary of cells. It does for several columns what `Levels` does for one."""

    columns: tuple[Levels, ...]
    codes: Ints  # columns x cells

    def __len__(self) -> int:
        return self.codes.shape[1]

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave behind what was cached."""
        return Cells, (self.columns, self.codes)

    def __hash__(self) -> int:
        return len(self)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Cells)
            and len(self) == len(other)
            and all(
                own.take(codes) == theirs.take(places)
                for (own, codes), (theirs, places) in zip(self.factors, other.factors, strict=True)
            )
        )

    @cached_property
    def names(self) -> pa.Array:
        import pyarrow.compute as pc

        parts = (
            taken(replaced(levels.names, r"([:\\])", r"\\\1"), codes)
            for levels, codes in self.factors
        )
        return pc.binary_join_element_wise(*parts, from_texts([":"])[0])

    @property
    def factors(self) -> tuple[tuple[Levels, Ints], ...]:
        """Each column's levels, and each cell's code among them."""
        return tuple(zip(self.columns, self.codes, strict=True))

    def take(self, codes: Ints) -> Cells:
        return Cells(self.columns, self.codes[:, codes])

    def find(self, other: Cells) -> Ints:
        """Return the code that each of `other`'s cells has here, or -1 if it has none."""
        pairs = zip(self.columns, other.factors, strict=True)
        return self.find_codes([own.find(levels)[codes] for own, (levels, codes) in pairs])

    def find_codes(self, codes: Sequence[Ints]) -> Ints:
        """Find cells that are given by their codes in each of these columns, where -1 is none."""
        sizes = [len(own) + 1 for own in self.columns]
        if math.prod(sizes) < 2**63:
            return self._lookup(_numbered(np.array(codes, np.intp), sizes))
        both = np.hstack([self.codes, np.array(codes, np.intp)]) + 1
        found, numbers = combinations_of(list(both), sizes)
        table = np.full(found.shape[1], -1)
        table[numbers[: len(self)]] = np.arange(len(self))
        return table[numbers[len(self) :]]

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(_numbered(self.codes, [len(own) + 1 for own in self.columns]))

    def union(self, other: Cells) -> tuple[Cells, Ints]:
        """Append the cells that only `other` has. Also returns the code of each of its cells."""
        columns, tables = zip(*map(Levels.union, self.columns, other.columns), strict=True)
        theirs = np.array([table[own] for table, own in zip(tables, other.codes, strict=True)])
        codes = Cells(columns, self.codes).find_codes(list(theirs))
        fresh = np.flatnonzero(codes < 0)
        codes[fresh] = len(self) + np.arange(len(fresh))
        return Cells(columns, np.hstack([self.codes, theirs[:, fresh]])), codes


def _numbered(codes: Ints, sizes: Sequence[int]) -> pa.Array:
    """Give each combination of codes, which may be -1, a number of its own."""
    return from_numpy(np.ravel_multi_index(tuple(codes + 1), sizes))


class Dictionary(Protocol):
    """What a category's codes refer to: `Levels` or `Cells`. Each meets only its own kind."""

    @property
    def names(self) -> pa.Array: ...
    @property
    def factors(self) -> tuple[tuple[Levels, Ints], ...]: ...
    def __len__(self) -> int: ...
    def take(self, codes: Ints) -> Dictionary: ...
    def find(self, other: Any) -> Ints: ...
    def union(self, other: Any) -> tuple[Dictionary, Ints]: ...


def crossed(columns: Sequence[Labels], rows: Ints | None) -> tuple[Dictionary, Ints, Ints]:
    """Find the cells of some columns' rows, in the form that `Labels.among` gives for one."""
    if len(columns) == 1:
        return columns[0].among(rows)
    levels, tables, places = zip(*(column.among(rows) for column in columns), strict=True)
    codes = [table[own] for table, own in zip(tables, places, strict=True)]
    found, cells = combinations_of(codes, list(map(len, levels)))
    return Cells(levels, found), np.arange(found.shape[1]), cells


def combinations_of(codes: Sequence[Ints], sizes: Sequence[int]) -> tuple[Ints, Ints]:
    """Find the distinct combinations of codes, as columns x combinations, and number the rows."""
    cells: Ints = np.zeros((0, 1), np.intp)
    numbers: Ints = np.zeros(len(codes[0]), np.intp)
    for own, size in zip(codes, sizes, strict=True):
        found, numbers = distinct(numbers * size + own)
        earlier, last = np.divmod(found, max(size, 1))
        cells = np.vstack([cells[:, earlier], last])
    return cells, numbers


def sorted_codes(feature: Feature, levels: Dictionary) -> Ints:
    """Return the codes of a feature's levels in order: cells go by their first column first."""
    if isinstance(levels, Levels):
        return levels.order((feature.categories or [feature])[0].kind == "ordinal")
    pairs = zip(feature.categories, levels.factors, strict=True)
    ranks = [np.argsort(own.order(each.kind == "ordinal"))[codes] for each, (own, codes) in pairs]
    return np.lexsort(ranks[::-1])


def baseline_cells(feature: Feature, design: Design, levels: Mapping[str, Dictionary]) -> Mask:
    """Mark the cells that get no coefficient, since the model's lower terms stand for them.

    As in R: a category loses its baseline if the interaction without it is in the model too.
    """
    terms = {each.factors for each in design.features}
    terms |= {frozenset[str]()} if design.intercept else set()
    cells = levels[feature.name]
    columns = zip(feature.categories, cells.factors, _baselines(feature, levels), strict=True)
    marks = [
        codes == first
        for category, (_, codes), first in columns
        if feature.factors - {category.name} in terms
    ]
    is_first = (np.arange(len(cells)) == 0) & (frozenset(feature.numbers) in terms)
    return np.any(marks, axis=0) if marks else is_first


def _baselines(feature: Feature, levels: Mapping[str, Any]) -> list[Ints]:
    """The code of each column's first level: its own feature's, or else that of the first cell."""
    return [
        own.find(levels[category.name])[:1] if category.name in levels else codes[:1]
        for category, (own, codes) in zip(
            feature.categories, levels[feature.name].factors, strict=True
        )
    ]


def stand_ins(found: Dictionary, feature: Feature, levels: Mapping[str, Dictionary]) -> Ints:
    """Choose, for each level or cell, the one of a model whose effect it gets if it is unseen.

    A cell keeps those of its levels that are known, and has the first in place of the others.
    Failing that, it gets the first cell.
    """
    if not isinstance(known := levels[feature.name], Cells):
        return np.zeros(len(found), np.intp)
    codes = []
    columns = zip(known.columns, found.factors, _baselines(feature, levels), strict=True)
    for own, (theirs, places), first in columns:
        table = own.find(theirs)
        codes.append(np.where(table < 0, first, table)[places])
    return known.find_codes(codes).clip(0)


def stored_levels(levels: Dictionary) -> dict[str, Any]:
    """Return the names of levels or cells, and each column's values unless all are plain text."""
    values = [own.take(codes).stored_values() for own, codes in levels.factors]
    return {"levels": levels.names.to_pylist()} | ({"values": values} if any(values) else {})


def packed_levels(levels: Dictionary) -> dict[str, Any]:
    """Do as `stored_levels`, in a form that needs no Python object for a level."""
    packed = {"packed": [own.packed() for own, _ in levels.factors]}
    if not isinstance(levels, Cells):
        return packed
    return packed | {"cells": pack({str(j): from_numpy(c) for j, c in enumerate(levels.codes)})}


def levels_from(stored: Mapping[str, Any], feature: Feature) -> Dictionary:
    """Read stored or packed levels. A file that has no values holds its levels as written."""
    if "packed" in stored:
        packed = tuple(map(Levels.unpacked, stored["packed"]))
        if "cells" not in stored:
            return packed[0]
        return Cells(packed, np.array(list(map(integers, unpack(stored["cells"]).values()))))
    count, names = len(feature.categories) or 1, stored["levels"]
    values = stored.get("values", [None] * count)
    if count == 1:
        return Levels.from_stored(names, values[0])
    columns, codes = [], []
    parts = [split_name(name, feature) for name in names]
    for place, own in enumerate(values):
        each = Levels.from_stored([part[place] for part in parts], own)
        _, firsts, inverse = np.unique(
            np.array(each.names.to_pylist(), object), return_index=True, return_inverse=True
        )
        columns.append(each.take(firsts))
        codes.append(inverse)
    return Cells(tuple(columns), np.array(codes, np.intp))


def split_name(name: str, feature: Feature) -> list[str]:
    """Return the names of the levels in a cell's name."""
    if len(feature.categories) < 2:
        return [name]
    return [re.sub(r"(?s)\\(.)", r"\1", part) for part in _PART.findall(name + ":")]
