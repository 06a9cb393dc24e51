"""The columns that a typed table offers: its own, and the fields of its structs, such as `m.a`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError
from dcoreset.sources.base import ASIDE, LABEL, File, marked
from dcoreset.sources.pandas_types import INTERVAL, PERIOD, Origin, extension, interval_labels
from dcoreset.table.kinds import is_vector, plain

UNLISTED = b"unlisted"  # a mark: nobody would take it for a column, so no note says it is left out


def column_name(name: Any) -> str:
    """Any name that pandas allows, as the text that it has in a Parquet file."""
    if isinstance(name, tuple):
        return str(tuple(map(column_name, name)))
    return name.decode(errors="replace") if isinstance(name, bytes | np.bytes_) else str(name)


@dataclass(frozen=True)
class Column:
    path: tuple[str, ...]  # a stored column, then the fields that lead into it
    field: pa.Field  # as stored

    @property
    def name(self) -> str:
        return ".".join(self.path)

    def read(self, values: pa.Array) -> pa.Array:
        """From the values of the stored column."""
        for name in self.path[1:]:
            values = values.flatten()[values.type.get_field_index(name)]
        return interval_labels(values, self.field) if extension(self.field) == INTERVAL else values


def struct_fields(stored: pa.Schema) -> list[Column]:
    """Those that no stored column hides by having their name. A vector is not taken apart."""

    def within(fields: Iterable[pa.Field], path: tuple[str, ...]) -> Iterator[Column]:
        for field in fields:
            if path:
                yield Column((*path, field.name), field)
            kind = field.type
            if pa.types.is_struct(kind) and not is_vector(kind) and extension(field) != INTERVAL:
                yield from within(kind, (*path, field.name))

    own = set(stored.names)
    return [column for column in within(stored, ()) if column.name not in own]


def offered(stored: pa.Schema) -> pa.Schema:
    """A source's schema. A pandas index and a struct's fields are features only if named."""
    index = Origin.of(stored).index
    own = (_as_read(field.name, field) for field in stored)
    inner = (_as_read(column.name, column.field) for column in struct_fields(stored))
    return pa.schema(
        [
            *(marked(field, ASIDE) if field.name in index else field for field in own),
            *(marked(field, ASIDE, UNLISTED) for field in inner),
        ]
    )


def _as_read(name: str, stored: pa.Field) -> pa.Field:
    kind, special = stored.type, extension(stored)
    if special == INTERVAL:
        return pa.field(name, LABEL)
    if pa.types.is_dictionary(kind):  # the width of the codes differs from file to file
        return pa.field(name, pa.dictionary(pa.int32(), plain(kind)))
    if special == PERIOD:  # a count since 1970, and like a date no feature by default
        return marked(pa.field(name, plain(kind)), ASIDE)
    return pa.field(name, kind)


@contextmanager
def readable_types(file: File) -> Iterator[None]:
    """Arrow cannot open a file at all if one column has a type that it lacks."""
    try:
        yield
    except pa.ArrowNotImplementedError as error:
        advice = "write it again with that column cast, or left out"
        raise InputError(f"{file} has a type that Arrow cannot read ({error}); {advice}") from None


def find(stored: pa.Schema, names: Sequence[str]) -> list[Column]:
    """The offered columns of these names."""
    own = dict(zip(stored.names, stored, strict=True))
    inner = {} if own.keys() >= set(names) else {c.name: c for c in struct_fields(stored)}
    return [Column((name,), own[name]) if name in own else inner[name] for name in names]


def roots(columns: Iterable[Column]) -> list[str]:
    """The stored columns that hold these."""
    return list(dict.fromkeys(column.path[0] for column in columns))


def picked(batch: pa.RecordBatch, columns: Sequence[Column]) -> pa.RecordBatch:
    arrays = [column.read(batch.column(column.path[0])) for column in columns]
    return pa.RecordBatch.from_arrays(arrays, [column.name for column in columns])
