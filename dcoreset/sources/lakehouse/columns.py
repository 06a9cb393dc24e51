"""A table's columns, which a file may hold under older names, in narrower types, or not at all."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from dcoreset.errors import InputError, listing
from dcoreset.sources.base import File
from dcoreset.sources.columns.cells import decoded
from dcoreset.sources.columns.kinds import plain
from dcoreset.sources.columns.marks import marks

_FIELD_ID = b"PARQUET:field_id"


@dataclass(frozen=True)
class TableColumn:
    name: str
    key: str  # stays the same when the column is renamed
    type: pa.DataType
    field_id: int | None  # how a file with field ids knows it
    stored_names: tuple[str, ...]  # how any other file does
    children: tuple[TableColumn, ...] = ()  # a struct's fields
    default: Any = None  # for the files that were written before it was added

    @property
    def field(self) -> pa.Field:
        kind = pa.struct([child.field for child in self.children]) if self.children else self.type
        return pa.field(self.name, pa.string() if kind == pa.large_string() else plain(kind))


def keys(columns: Sequence[TableColumn], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each name that a run can use, with its column's key. A real column wins over a field."""
    for column in columns:
        yield from keys(column.children, f"{prefix}{column.name}.")
    yield from ((prefix + column.name, column.key) for column in columns)


@dataclass(frozen=True)
class Reading:
    """How to get one of the table's columns from the files of one schema."""

    field: pa.Field
    key: str
    default: Any
    stored_name: str | None
    children: tuple[Reading, ...] = ()

    def values(self, stored: pa.Array | None, partition: Mapping[str, Any], rows: int) -> pa.Array:
        kind = self.field.type
        if stored is None:
            value = partition.get(self.key, self.default)
            return (
                pa.nulls(rows, kind) if value is None else pa.repeat(pa.scalar(value, kind), rows)
            )
        if self.children:
            own = dict(zip((field.name for field in stored.type), stored.flatten(), strict=True))
            arrays = [c.values(own.get(c.stored_name), partition, rows) for c in self.children]
            return pa.StructArray.from_arrays(arrays, fields=list(kind), mask=stored.is_null())
        if _hides_struct(kind):
            raise InputError(
                f"the column {self.field.name!r} has structs inside a list or a map, "
                "which dcoreset does not read from a table; leave it out"
            )
        if pa.types.is_dictionary(stored.type) and stored.type.value_type == kind == pa.string():
            return stored
        # A file may have nanoseconds where its table has microseconds.
        return decoded(stored).cast(kind, safe=not pa.types.is_timestamp(kind))


def readings(
    columns: Sequence[TableColumn], stored: Sequence[pa.Field], file: File
) -> tuple[Reading, ...]:
    by_id = {int(marks(field)[_FIELD_ID]): field for field in stored if _FIELD_ID in marks(field)}
    by_name = {field.name.casefold(): field for field in stored} | {f.name: f for f in stored}
    if not (by_id or any(column.stored_names for column in columns)):
        raise InputError(f"{file} has no field ids, and its table knows its columns only by them")

    def find(column: TableColumn) -> pa.Field | None:
        if column.field_id is not None:
            if by_id:
                return by_id.get(column.field_id)
            return next((field for field in stored if field.name in column.stored_names), None)
        spellings = (each for name in column.stored_names for each in (name, name.casefold()))
        return next((by_name[name] for name in spellings if name in by_name), None)

    def reading(column: TableColumn) -> Reading:
        absent = Reading(column.field, column.key, column.default, None)
        if (found := find(column)) is None or pa.types.is_null(found.type):
            return absent
        if column.children and not pa.types.is_struct(found.type):
            raise InputError(
                f"{file} has {found.type} where its table has the struct {column.name!r}"
            )
        children = readings(column.children, list(found.type), file) if column.children else ()
        return replace(absent, stored_name=found.name, children=children)

    found = tuple(map(reading, columns))
    claims = Counter(each.stored_name for each in found if each.stored_name is not None)
    if shared := [name for name, count in claims.items() if count > 1]:
        raise InputError(
            f"{file} has {listing(shared)}, a name that its table gives to two columns"
        )
    return found


def _hides_struct(kind: pa.DataType) -> bool:
    if pa.types.is_map(kind):
        return _hides_struct(kind.key_type) or _hides_struct(kind.item_type)
    return pa.types.is_struct(kind) or (kind.num_fields > 0 and _hides_struct(kind.value_type))
