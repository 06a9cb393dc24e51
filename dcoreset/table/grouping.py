"""--by: which group each row is in. A group is a level or a cell, and its name is its *key*."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError, RowError, listing
from dcoreset.maths.algebra.matrix import Ints
from dcoreset.options.reading import Marker
from dcoreset.sources.base import Source
from dcoreset.sources.columns.cells import taken
from dcoreset.sources.columns.kinds import plain
from dcoreset.table.design import Design, Feature
from dcoreset.table.interactions import Dictionary, crossed, levels_from, sorted_codes, split_name
from dcoreset.table.levels import Labels, type_for
from dcoreset.table.reader import ColumnReader
from dcoreset.table.terms import Terms, choose_features, match_columns


@dataclass(frozen=True)
class Grouping:
    """The columns that make the groups, and the groups that are known so far."""

    design: Design  # whose one feature crosses the columns
    levels: Dictionary = field(compare=False)  # in order

    @classmethod
    def of(cls, by: Any, source: Source, markers: tuple[Marker, ...], drop: bool) -> Grouping:
        """Make a grouping by the columns that a user names. It knows no groups yet."""
        terms = Terms(source)
        if not (names := match_columns(by, terms)):
            raise InputError("--by needs a column")
        columns = choose_features(terms, names, names, (), ())[0]
        if nested := [column.name for column in columns if column.categories]:
            raise InputError(f"--by takes columns with commas between, not {listing(nested)}")
        booleans = {own.name for own in source.schema if pa.types.is_boolean(plain(own.type))}
        columns = tuple(replace(c, kind="ordinal") if c.name in booleans else c for c in columns)
        cells = Feature(":".join(names), "category", categories=columns)
        design = Design((cells,), (), drop_missing=drop, na_values=markers)
        design = terms.computing(design, design.columns)
        return cls(design, levels_from({"levels": []}, cells))

    @property
    def feature(self) -> Feature:
        return self.design.features[0]

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.feature.categories]

    @cached_property
    def codes(self) -> dict[str, int]:
        """Each known group's place among the levels, by its key."""
        return {key: code for code, key in enumerate(self.levels.names.to_pylist())}

    def knowing(self, levels: Dictionary) -> tuple[Grouping, Ints]:
        """Take these as the known groups, and also return the order that they are put in.

        A column in which 1.1 and 1.10 both occur is text.
        """
        pairs = zip(self.feature.categories, levels.factors, strict=True)
        columns = (
            replace(each, kind="category")
            if each.kind == "ordinal" and own.repeats_a_number()
            else each
            for each, (own, _) in pairs
        )
        cells = replace(self.feature, categories=tuple(columns))
        order = sorted_codes(cells, levels)
        return Grouping(replace(self.design, features=(cells,)), levels.take(order)), order

    @staticmethod
    def union(groupings: Sequence[Grouping]) -> tuple[Grouping, list[dict[str, str]]]:
        """Join groupings by the same columns. Also maps each one's keys to those of the union."""
        first = groupings[0]
        if len(groupings) == 1:
            return first, [{key: key for key in first.codes}]
        levels, keys = first.levels, []
        for own in groupings:
            levels, codes = levels.union(own.levels)
            names = taken(levels.names, codes).to_pylist()
            keys.append(dict(zip(own.codes, names, strict=True)))
        return first.knowing(levels)[0], keys

    def values(self, key: str) -> dict[str, Any]:
        """Return a group's value in each column: a number or a boolean if it is one, else text."""
        pairs = zip(self.feature.categories, split_name(key, self.feature), strict=True)
        return {column.name: _value(name, column) for column, name in pairs}

    def value_columns(self, codes: Ints) -> dict[str, list[Any]]:
        """Return what `values` does for many groups, by column."""
        columns = {}
        for column, (levels, places) in zip(
            self.feature.categories, self.levels.factors, strict=True
        ):
            values = [_value(name, column) for name in levels.names.to_pylist()]
            columns[column.name] = [values[place] for place in places[codes].tolist()]
        return columns

    def describe(self, key: str) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.values(key).items())

    def ordered(self, keys: Iterable[str]) -> list[str]:
        return sorted(keys, key=self.codes.__getitem__)

    def code_of(self, values: Sequence[Any]) -> int:
        """Find the known group that has these values, in any type, or return -1."""
        with suppress(pa.ArrowException, InputError, OverflowError):
            columns = [Labels.read(pa.array([value]), "", ()) for value in values]
            if len(columns) == len(self.names) and all(own.codes[0] >= 0 for own in columns):
                return int(self.levels.find(crossed(columns, None)[0])[0])
        return -1

    def column(self, name: str, kind: pa.DataType) -> pa.Array:
        """Return each known group's value in one column: of this type, or else as text."""
        place = self.names.index(name)
        levels, codes = self.levels.factors[place]
        own = levels.take(codes)
        is_text = own.is_numeric and self.feature.categories[place].kind != "ordinal"
        if is_text or own.values.type != type_for(kind) or own.values.null_count:
            return own.names
        with suppress(pa.ArrowException):
            if own.is_numeric:
                return pa.array(self.value_columns(np.arange(len(own)))[name])
            return own.values.cast(kind)
        return own.names

    def reading(self, design: Design) -> Grouping:
        """Take from a design which values mean missing, and what is done about those."""
        own = replace(self.design, na_values=design.na_values, drop_missing=design.drop_missing)
        return replace(self, design=own)

    def beside(self, schema: pa.Schema, source: Source) -> pa.Schema:
        """Add its columns to a schema to read, which `RowKeys.groups` must have been given for."""
        own = ColumnReader(self.design).schema(source)
        return pa.schema([*schema, *(each for each in own if each.name not in schema.names)])

    def code_rows(
        self, batch: pa.RecordBatch, text: Mapping[str, pa.Field]
    ) -> tuple[Dictionary, Ints]:
        """Return a batch's groups, and each row's code among them, or -1 if it has no group."""
        reader = ColumnReader(self.design, text)
        batch, _ = reader.derive(batch, self.design.columns)
        columns = [reader.labels(batch, name) for name in self.names]
        gaps = [column.codes < 0 for column in columns]
        for name, is_missing in zip(self.names, gaps, strict=True):
            if not self.design.drop_missing and is_missing.any():
                problem = f"the column {name!r} has a missing value; --missing drop skips such rows"
                raise RowError(int(is_missing.argmax()), problem)
        used = np.flatnonzero(~lacking) if (lacking := reduce(np.logical_or, gaps)).any() else None
        levels, table, places = crossed(columns, used)
        if used is None:
            return levels, table[places]
        codes = np.full(len(batch), -1)
        codes[used] = table[places]
        return levels, codes

    def known_codes(self, batch: pa.RecordBatch, text: Mapping[str, pa.Field]) -> Ints:
        """Return each row's code among the known groups, or -1."""
        levels, codes = self.code_rows(batch, text)
        return np.append(self.levels.find(levels), -1)[codes]

    def keys_of(self, levels: Dictionary) -> list[str | None]:
        """Return the key of each of these groups, or None if it is not known."""
        keys = [*self.codes, None]
        return [keys[code] for code in self.levels.find(levels).tolist()]


def rows_by_code(codes: Ints, count: int) -> Sequence[Ints]:
    """List the rows of each code from 0 up to `count`, in order. Those with -1 are in none."""
    order = np.argsort(
        codes.astype(np.int16) if count < 2**15 else codes, kind="stable"
    )  # by radix
    return np.split(order, np.bincount(codes + 1, minlength=count + 1).cumsum())[1:-1]


def _value(name: str, column: Feature) -> Any:
    if column.kind == "ordinal":
        with suppress(ValueError):
            value = (
                int(name)
                if name.isdecimal() and name.isascii() and name[0] != "0"
                else json.loads(name)
            )
            if isinstance(value, int) or (isinstance(value, float) and np.isfinite(value)):
                return value
    return name
