"""The columns of a typed table: its own, and the fields of its structs, such as `m.a`.

What pandas records in a schema (its index, categories, intervals, periods) is read without pandas.
"""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.sources.columns.kinds import is_vector, plain
from dcoreset.sources.columns.marks import ASIDE, LABEL, UNLISTED, marked

_SCHEMAS = 32
_INTERVAL, _PERIOD = b"pandas.interval", b"pandas.period"
_BRACKETS = {"right": ("(", "]"), "left": ("[", ")"), "both": ("[", "]"), "neither": ("(", ")")}


def column_name(name: Any) -> str:
    """Turn any name that pandas allows into the text that it has in a Parquet file."""
    if isinstance(name, tuple):
        return str(tuple(map(column_name, name)))
    return name.decode(errors="replace") if isinstance(name, bytes | np.bytes_) else str(name)


@dataclass(frozen=True)
class Column:
    path: tuple[str, ...]  # a stored column, then the fields that lead into it
    field: pa.Field  # as stored

    @cached_property
    def name(self) -> str:
        return ".".join(self.path)

    @cached_property
    def is_interval(self) -> bool:
        return _extension_name(self.field) == _INTERVAL

    def read(self, values: pa.Array) -> pa.Array:
        """Get this column from the values of the stored column that holds it."""
        for name in self.path[1:]:
            values = values.flatten()[values.type.get_field_index(name)]
        return _interval_labels(values, self.field) if self.is_interval else values

    def inner(self) -> Iterator[Column]:
        """Yield a struct's fields, and theirs. A vector is not taken apart."""
        kind = self.field.type
        if pa.types.is_struct(kind) and not (is_vector(kind) or self.is_interval):
            for column in (Column((*self.path, field.name), field) for field in kind):
                yield column
                yield from column.inner()


@dataclass(frozen=True)
class _SchemaKey:
    """A schema as a key. Thousands of files share a handful, so each is studied once."""

    serialised: bytes
    schema: pa.Schema = dataclasses.field(compare=False)

    @classmethod
    def of(cls, schema: pa.Schema) -> _SchemaKey:
        return cls(schema.remove_metadata().serialize().to_pybytes(), schema)


@lru_cache(maxsize=_SCHEMAS)
def _columns(stored: _SchemaKey) -> list[Column]:
    """List the stored columns, then the structs' fields whose names no stored column has."""
    own, taken = [Column((f.name,), f) for f in stored.schema], set(stored.schema.names)
    return own + [inner for column in own for inner in column.inner() if inner.name not in taken]


def source_schema(stored: pa.Schema) -> pa.Schema:
    """Make a source's schema. A pandas index and a struct's fields are features only if named."""
    return _source_schema(_SchemaKey.of(stored), PandasMetadata.of(stored).index)


@lru_cache(maxsize=_SCHEMAS)
def _source_schema(stored: _SchemaKey, index: frozenset[str]) -> pa.Schema:
    def as_field(column: Column) -> pa.Field:
        field = _as_read(column.name, column.field)
        if len(column.path) > 1:
            return marked(field, ASIDE, UNLISTED)
        return marked(field, ASIDE) if column.name in index else field

    return pa.schema(map(as_field, _columns(stored)))


def _as_read(name: str, stored: pa.Field) -> pa.Field:
    kind, special = stored.type, _extension_name(stored)
    if special == _INTERVAL:
        return pa.field(name, LABEL)
    if pa.types.is_dictionary(kind):  # the width of the codes differs from file to file
        return pa.field(name, pa.dictionary(pa.int32(), plain(kind)))
    if special == _PERIOD:  # a count since 1970, and like a date no feature by default
        return marked(pa.field(name, plain(kind)), ASIDE)
    return pa.field(name, kind)


@dataclass(frozen=True)
class Projection:
    """The columns that a pass asks for, and how to get them from the stored ones."""

    columns: Sequence[Column]

    @classmethod
    def of(cls, stored: pa.Schema, names: Sequence[str]) -> Projection:
        by_name = {column.name: column for column in _columns(_SchemaKey.of(stored))}
        return cls([by_name[name] for name in names])

    @property
    def roots(self) -> list[str]:
        """The names of the stored columns that have to be read."""
        return list(dict.fromkeys(column.path[0] for column in self.columns))

    def apply(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        names = [column.name for column in self.columns]
        if not any(len(column.path) > 1 or column.is_interval for column in self.columns):
            return batch if batch.schema.names == names else batch.select(names)
        arrays = [column.read(batch.column(column.path[0])) for column in self.columns]
        return pa.RecordBatch.from_arrays(arrays, names)


@dataclass(frozen=True)
class PandasMetadata:
    """What pandas recorded about the frame that a table came from."""

    index: frozenset[str]
    described: Mapping[str, Mapping[str, Any]]  # each column, as pandas has it

    @classmethod
    def of(cls, schema: pa.Schema) -> PandasMetadata:
        try:
            stored = schema.pandas_metadata
            index = frozenset(name for name in stored["index_columns"] if isinstance(name, str))
            return cls(index, {c.get("field_name", c["name"]): c for c in stored["columns"]})
        except (AttributeError, KeyError, TypeError, ValueError):  # not written by pandas
            return cls(frozenset(), {})

    def is_category(self, name: str) -> bool:
        return self.described.get(name, {}).get("pandas_type") == "categorical"

    def is_text(self, name: str) -> bool:
        own = self.described.get(name, {})
        return own.get("pandas_type") == "unicode" or str(own.get("numpy_type")).startswith("str")


def _extension_name(field: pa.Field) -> bytes | None:
    """Name a field's extension type. Arrow shows one that is not registered only as metadata."""
    if isinstance(kind := _values(field), pa.BaseExtensionType):
        return kind.extension_name.encode()
    name = (field.metadata or {}).get(b"ARROW:extension:name")
    return name and name.lower()


def hide_pandas_types(serialised: bytes) -> bytes:
    """Capitalise the names of pandas' types in a serialised schema, so that Arrow knows none.

    Once pandas has registered its types, Arrow fails on a category of them, as from `pd.cut`.
    """
    for name in (_INTERVAL, _PERIOD):
        length = len(name).to_bytes(4, "little")
        serialised = serialised.replace(length + name, length + name.capitalize())
    return serialised


def _values(field: pa.Field) -> pa.DataType:
    return field.type.value_type if pa.types.is_dictionary(field.type) else field.type


def _interval_labels(column: pa.Array, field: pa.Field) -> pa.Array:
    """Turn intervals into categories, spelled as pandas prints them: `(0, 9]`."""
    if pa.types.is_dictionary(column.type):
        return _interval_labels(column.dictionary, field).take(column.indices)
    import pyarrow.compute as pc

    closed = getattr(_values(field), "closed", None)
    closed = closed or json.loads(field.metadata[b"ARROW:extension:metadata"])["closed"]
    opening, closing = _BRACKETS[closed]
    left, right = map(_printed, getattr(column, "storage", column).flatten())
    return pc.binary_join_element_wise(opening, left, ", ", right, closing, "").dictionary_encode()


def _printed(edges: pa.Array) -> pa.Array:
    coded = edges.dictionary_encode()
    return pa.array(map(str, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)
