"""What a Parquet file's footer says of its columns: their types, and where each is stored.

A *leaf* is a physical column. A struct is stored as one for each of its innermost fields.
"""

from __future__ import annotations

import base64
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate

import pyarrow as pa
import pyarrow.parquet as pq

from dcoreset.sources.base import File, readable_types
from dcoreset.sources.columns.fields import Column, offered
from dcoreset.sources.columns.marks import LEVELS, marks
from dcoreset.sources.columns.pandas_types import Origin
from dcoreset.storage.location import Location, Version


def read_footer(file: File) -> tuple[pq.FileMetaData, pa.Schema]:
    with file.location.open() as stream, readable_types(file):
        return parse_footer(stream)


@lru_cache(maxsize=32)
def kept_footer(location: Location, version: Version) -> tuple[pq.FileMetaData, pa.Schema]:
    with location.open() as stream:
        return parse_footer(stream)


def parse_footer(stream: pa.NativeFile) -> tuple[pq.FileMetaData, pa.Schema]:
    # `footer.schema` would make a reference cycle, and thousands of footers would pile up.
    reader = pq.ParquetFile(stream, coerce_int96_timestamp_unit="us")
    return reader.metadata, reader.schema_arrow


def offered_schema(footer: pq.FileMetaData, stored: pa.Schema) -> pa.Schema:
    """A column with no values gets the null type, not its writer's guess."""
    groups = [footer.row_group(number) for number in range(footer.num_row_groups)]

    def is_empty(group: pq.RowGroupMetaData, leaf: int) -> bool:
        statistics = group.column(leaf).statistics
        return statistics is not None and statistics.null_count == group.num_rows

    empty, leaf = set(), 0
    for place, kind in enumerate(stored.types):
        if not kind.num_fields and all(is_empty(group, leaf) for group in groups):
            empty.add(place)
        leaf += _leaf_count(kind)
    categories = _categories(footer, stored)
    if not (empty or categories):
        return offered(stored)
    fields = [pa.field(f.name, pa.null()) if i in empty else f for i, f in enumerate(stored)]
    fields = [as_category(field) if field.name in categories else field for field in fields]
    return offered(pa.schema(fields, stored.metadata))


def _categories(footer: pq.FileMetaData, stored: pa.Schema) -> frozenset[str]:
    """The columns that were written as categories. Arrow restores only those of text."""
    metadata = footer.metadata or {}
    if b"pandas" in metadata and b"categorical" not in metadata[b"pandas"]:
        return frozenset()
    if written := metadata.get(b"ARROW:schema"):
        return _dictionaries(written)
    return frozenset(filter(Origin.of(stored).is_category, stored.names))


@lru_cache(maxsize=32)
def _dictionaries(written: bytes) -> frozenset[str]:
    schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written)))
    return frozenset(field.name for field in schema if pa.types.is_dictionary(field.type))


def as_category(field: pa.Field) -> pa.Field:
    if pa.types.is_null(field.type) or pa.types.is_dictionary(field.type):
        return field
    return field.with_type(pa.dictionary(pa.int32(), field.type))


def leaves_of(stored: pa.Schema, columns: Sequence[Column]) -> list[list[int]]:
    """For each stored column that is needed, the numbers of the physical columns to read."""
    kinds = stored.types
    starts = list(accumulate(map(_leaf_count, kinds), initial=0))
    places = {name: place for place, name in enumerate(stored.names)}
    leaves: dict[str, set[int]] = {}
    for column in columns:
        top = places[column.path[0]]
        kind, start, stop = kinds[top], starts[top], starts[top + 1]
        for name in column.path[1:]:
            place = kind.get_field_index(name)
            start += sum(_leaf_count(kind.field(earlier).type) for earlier in range(place))
            kind = kind.field(place).type
            stop = start + _leaf_count(kind)
        leaves.setdefault(column.path[0], set()).update(range(start, stop))
    return [sorted(own) for own in leaves.values()]


def coded_leaves(stored: pa.Schema, wanted: pa.Schema) -> list[int]:
    """The text that is wanted as levels. Left in its dictionary, it is never spelled out."""
    names = {field.name for field in wanted if LEVELS in marks(field)}
    starts = accumulate(map(_leaf_count, stored.types), initial=0)
    return [
        leaf
        for field, leaf in zip(stored if names else (), starts, strict=False)
        if field.name in names and field.type in (pa.string(), pa.large_string())
    ]


def _leaf_count(kind: pa.DataType) -> int:
    kind = getattr(kind, "storage_type", kind)
    count = kind.num_fields
    return sum(_leaf_count(kind.field(i).type) for i in range(count)) if count else 1
