"""--by: which group each row is in. A group's *key* is its levels as one text, such as `AA:JFK`."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any
from unicodedata import normalize

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError, RowError, listing
from dcoreset.maths.algebra.matrix import Ints
from dcoreset.options.reading import Marker
from dcoreset.sources.base import Source
from dcoreset.sources.columns.cells import from_numpy, labels
from dcoreset.sources.columns.kinds import plain
from dcoreset.table.derived import derive
from dcoreset.table.design import Design, Feature, match_columns
from dcoreset.table.features import choose_features
from dcoreset.table.interactions import crossed, levels_in
from dcoreset.table.layout import Layout, sorted_levels
from dcoreset.table.stored import oldest_version
from dcoreset.table.terms import Terms


@dataclass(frozen=True)
class Grouping:
    design: Design  # whose one feature crosses the columns

    @classmethod
    def of(cls, by: Any, source: Source, markers: tuple[Marker, ...], drop: bool) -> Grouping:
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
        return cls(design.with_expressions(terms, design.columns))

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.design.features[0].categories]

    @property
    def version(self) -> int:
        """The oldest file format that holds it."""
        return oldest_version(self.design)

    def values(self, key: str) -> dict[str, Any]:
        """By column: text, or a number or a boolean where the column holds those."""
        [cells] = self.design.features
        pairs = zip(cells.categories, levels_in(key, cells), strict=True)
        return {column.name: _value(level, column) for column, level in pairs}

    def describe(self, key: str) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.values(key).items())

    def ordered(self, keys: Iterable[str]) -> tuple[str, ...]:
        return sorted_levels(self.design.features[0], set(keys))

    def reading(self, design: Design) -> Grouping:
        """With what `design` takes for missing, and does about it."""
        own = replace(self.design, na_values=design.na_values, drop_missing=design.drop_missing)
        return Grouping(own)

    def beside(self, schema: pa.Schema, source: Source) -> pa.Schema:
        """What to read for both. A column that `schema` only carries is read as levels."""
        own = {field.name: field for field in self.design.schema(source)}
        kept = [own.get(f.name, f) if f.type == pa.string() else f for f in schema]
        return pa.schema([*kept, *(f for name, f in own.items() if name not in schema.names)])

    def places(self, batch: pa.RecordBatch) -> tuple[Ints, pa.Array]:
        """Each row's position in an array of keys, or -1 if it lacks one."""
        design = self.design
        batch, _ = derive(batch, design, design.columns)
        parts = [labels(batch.column(name), name, design.na_texts(name)) for name in self.names]
        for name, (places, _) in zip(self.names, parts, strict=True):
            if not design.drop_missing and (places < 0).any():
                problem = f"the column {name!r} has a missing value; --missing drop skips such rows"
                raise RowError(int(places.argmin()), problem)
        return crossed(parts)

    def split(self, batch: pa.RecordBatch) -> dict[str, Ints]:
        """The rows of each key, in order. Those that lack one are left out."""
        places, text = self.places(batch)
        counts = np.bincount(places + 1)
        small = places.astype(np.int16) if len(counts) < 2**15 else places  # these sort by radix
        runs = np.split(np.argsort(small, kind="stable"), np.cumsum(counts))
        present, found = np.flatnonzero(counts[1:]), defaultdict(list)
        for place, key in zip(present, text.take(from_numpy(present)).to_pylist(), strict=True):
            found[normalize("NFC", key)].append(runs[1 + place])
        return {k: own[0] if len(own) == 1 else np.sort(np.hstack(own)) for k, own in found.items()}

    def to_stored(self) -> dict[str, Any]:
        return Layout(self.design, ((),)).to_dict()

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Grouping:
        return cls(Layout.from_dict(stored).design)


def _value(level: str, column: Feature) -> Any:
    if column.kind == "ordinal":
        with suppress(ValueError):
            value = json.loads(level)
            if isinstance(value, int) or (isinstance(value, float) and np.isfinite(value)):
                return value
    return level
