"""The columns that a typed table offers: its own, and the fields of its structs, such as `m.a`."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.options.names import folded
from dcoreset.sources.columns.kinds import is_vector, plain
from dcoreset.sources.columns.marks import ASIDE, LABEL, UNLISTED, marked
from dcoreset.sources.columns.pandas_types import (
    INTERVAL,
    PERIOD,
    Origin,
    extension,
    interval_labels,
)

_SCHEMAS = 32


def column_name(name: Any) -> str:
    """Any name that pandas allows, as the text that it has in a Parquet file."""
    if isinstance(name, tuple):
        return str(tuple(map(column_name, name)))
    return name.decode(errors="replace") if isinstance(name, bytes | np.bytes_) else str(name)


def matches(given: str, names: Collection[str]) -> list[str]:
    """The column of that name, or else those that differ from it in case or outer spaces."""
    if given in names:
        return [given]
    wanted = folded(given)
    return [name for name in names if folded(name) == wanted]


@dataclass(frozen=True)
class Column:
    path: tuple[str, ...]  # a stored column, then the fields that lead into it
    field: pa.Field  # as stored

    @cached_property
    def name(self) -> str:
        return ".".join(self.path)

    @cached_property
    def is_interval(self) -> bool:
        return extension(self.field) == INTERVAL

    def read(self, values: pa.Array) -> pa.Array:
        """From the values of the stored column."""
        for name in self.path[1:]:
            values = values.flatten()[values.type.get_field_index(name)]
        return interval_labels(values, self.field) if self.is_interval else values

    def inner(self) -> Iterator[Column]:
        """A struct's fields, and theirs. A vector is not taken apart."""
        kind = self.field.type
        if pa.types.is_struct(kind) and not (is_vector(kind) or self.is_interval):
            for column in (Column((*self.path, field.name), field) for field in kind):
                yield column
                yield from column.inner()


@dataclass(frozen=True)
class _Stored:
    """A schema as a key. Thousands of files share a handful, so each is studied once."""

    serialised: bytes
    schema: pa.Schema = dataclasses.field(compare=False)

    @classmethod
    def of(cls, schema: pa.Schema) -> _Stored:
        return cls(schema.remove_metadata().serialize().to_pybytes(), schema)


@lru_cache(maxsize=_SCHEMAS)
def _columns(stored: _Stored) -> list[Column]:
    """A stored column hides a struct's field of the same name."""
    own, taken = [Column((f.name,), f) for f in stored.schema], set(stored.schema.names)
    return own + [inner for column in own for inner in column.inner() if inner.name not in taken]


def offered(stored: pa.Schema) -> pa.Schema:
    """A source's schema. A pandas index and a struct's fields are features only if named."""
    return _offered(_Stored.of(stored), Origin.of(stored).index)


@lru_cache(maxsize=_SCHEMAS)
def _offered(stored: _Stored, index: frozenset[str]) -> pa.Schema:
    def offer(column: Column) -> pa.Field:
        field = _as_read(column.name, column.field)
        if len(column.path) > 1:
            return marked(field, ASIDE, UNLISTED)
        return marked(field, ASIDE) if column.name in index else field

    return pa.schema(map(offer, _columns(stored)))


def _as_read(name: str, stored: pa.Field) -> pa.Field:
    kind, special = stored.type, extension(stored)
    if special == INTERVAL:
        return pa.field(name, LABEL)
    if pa.types.is_dictionary(kind):  # the width of the codes differs from file to file
        return pa.field(name, pa.dictionary(pa.int32(), plain(kind)))
    if special == PERIOD:  # a count since 1970, and like a date no feature by default
        return marked(pa.field(name, plain(kind)), ASIDE)
    return pa.field(name, kind)


def find(stored: pa.Schema, names: Sequence[str]) -> list[Column]:
    """The offered columns of these names."""
    by_name = {column.name: column for column in _columns(_Stored.of(stored))}
    return [by_name[name] for name in names]


def roots(columns: Iterable[Column]) -> list[str]:
    """The stored columns that hold these."""
    return list(dict.fromkeys(column.path[0] for column in columns))


def picked(batch: pa.RecordBatch, columns: Sequence[Column]) -> pa.RecordBatch:
    names = [column.name for column in columns]
    if not any(len(column.path) > 1 or column.is_interval for column in columns):
        return batch if batch.schema.names == names else batch.select(names)
    arrays = [column.read(batch.column(column.path[0])) for column in columns]
    return pa.RecordBatch.from_arrays(arrays, names)
