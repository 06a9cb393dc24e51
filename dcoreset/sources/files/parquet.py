"""Parquet: a split is a row group, or a run of small ones.

A *leaf* is a physical column. A struct is stored as one for each of its innermost fields.
"""

from __future__ import annotations

import base64
import json
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import accumulate, groupby
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dcoreset.budgets import BUDGETS
from dcoreset.errors import Note, listing
from dcoreset.options.names import matches
from dcoreset.options.reading import ReadOptions
from dcoreset.sources.base import SMALL_BYTES, Fetch, File, FilePlan, Source, readable_types
from dcoreset.sources.columns.fields import Column, PandasMetadata, Projection, source_schema
from dcoreset.sources.columns.kinds import is_number, plain
from dcoreset.sources.columns.marks import ASIDE, FROM_TEXT, LEVELS, marked, marks
from dcoreset.sources.expressions.expression import names_in
from dcoreset.sources.expressions.values import DATE, DAY, NUMBER, TIMESTAMP, Value
from dcoreset.sources.old_arrow import VERIFY_PAGES
from dcoreset.storage.location import Location, Version

_SWEEPS = 3  # at most, since each decodes all of the split
_LEAST_BUFFER = 1 << 16
# These releases resize a stream's buffer wrongly, and then refuse a valid file or overrun memory.
_CAN_BUFFER = int(pa.__version__.partition(".")[0]) not in range(17, 23)
_NANOSECONDS = {"milliseconds": 10**6, "microseconds": 10**3, "nanoseconds": 1}

Footer: TypeAlias = tuple[pq.FileMetaData, pa.Schema]  # with the schema that it holds


@dataclass(frozen=True)
class RowGroups:
    file: File
    groups: range
    first_row: int
    rows: int
    bounds: Sequence[GroupBounds] = ()  # of the columns in a filter, until it has been applied
    footer: Footer | None = None  # once it has been fetched ahead

    def pruned(self, may_match: Callable[[Mapping[str, Value]], bool]) -> list[RowGroups]:
        """Return the runs of groups that their bounds do not rule out."""
        if not self.bounds:
            return [self] * may_match({})
        runs, start, first_row = [], self.groups.start, self.first_row
        for is_kept, run in groupby(self.bounds, lambda group: may_match(group.columns)):
            sizes = [group.rows for group in run]
            stop, rows = start + len(sizes), sum(sizes)
            if is_kept and rows:
                runs.append(RowGroups(self.file, range(start, stop), first_row, rows))
            start, first_row = stop, first_row + rows
        return runs

    def fetched(self, schema: pa.Schema, fetch: Fetch) -> RowGroups:
        if self.file.version.size <= SMALL_BYTES:
            return replace(self, file=fetch([]))
        footer, stored = _shared_footer(self.file)
        leaves = _leaves_of(stored, Projection.of(stored, schema.names).columns)
        groups = map(footer.row_group, self.groups)
        chunks = (group.column(leaf) for group in groups for own in leaves for leaf in own)
        return replace(self, file=fetch(map(_bytes_of, chunks)), footer=(footer, stored))

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        is_at_hand = self.file.location.is_at_hand
        with self._opened() as (stream, footer, stored):
            # pyarrow takes a dotted name for a path into a struct, so ask by column number.
            projection = Projection.of(stored, schema.names)
            leaves = _leaves_of(stored, projection.columns)
            together = [leaf for own in leaves for leaf in own]
            groups = [footer.row_group(number) for number in self.groups]
            size = max(sum(group.total_byte_size for group in groups), 8 * self.rows * len(schema))
            pages = BUDGETS.parquet_column_bytes * len(schema)
            streamed = size > max(BUDGETS.parquet_streamed_bytes, pages)
            buffer = self._buffer_size(groups, together, streamed)
            reader = pq.ParquetFile(
                stream,
                metadata=footer,
                buffer_size=buffer,
                pre_buffer=not (buffer or is_at_hand),
                read_dictionary=_coded_leaves(stored, schema) or None,
                coerce_int96_timestamp_unit="us",
                **VERIFY_PAGES,
            )
            if streamed or (is_at_hand and size > BUDGETS.parquet_held_bytes):
                rows = max(self.rows * BUDGETS.batch_bytes // size, 1)
                if streamed:
                    pieces = reader.reader.iter_batches(rows, self.groups, together, False)
                else:
                    sweeps = min(-(-size // BUDGETS.parquet_held_bytes), _SWEEPS)
                    pieces = self._swept(reader, leaves, rows, sweeps)
                yield from map(projection.apply, pieces)
                return
            # One column at a time, the decoder's buffers stay in cache. A store wants one request.
            requests = leaves if is_at_hand else [together]
            parts = [reader.reader.read_row_groups(self.groups, own, False) for own in requests]
        names = [name for part in parts for name in part.column_names]
        table = pa.Table.from_arrays([column for part in parts for column in part.columns], names)
        yield from map(projection.apply, table.combine_chunks().to_batches())

    def _swept(
        self, reader: pq.ParquetFile, leaves: Sequence[list[int]], rows: int, sweeps: int
    ) -> Iterator[pa.RecordBatch]:
        """Read a split too wide to stream and too large to hold. Each sweep keeps some rows."""
        starts = range(0, self.rows, rows)
        for sweep in range(sweeps):
            kept = starts[sweep * len(starts) // sweeps : (sweep + 1) * len(starts) // sweeps]
            pieces: deque[list[pa.Array]] = deque([] for _ in kept)
            names = []
            for own in leaves:
                part = reader.reader.read_row_groups(self.groups, own, False)
                names += part.column_names
                for piece, start in zip(pieces, kept, strict=True):
                    piece += (pa.concat_arrays(c.slice(start, rows).chunks) for c in part.columns)
            while pieces:
                yield pa.RecordBatch.from_arrays(pieces.popleft(), names)

    @contextmanager
    def _opened(self) -> Iterator[tuple[pa.NativeFile, pq.FileMetaData, pa.Schema]]:
        """Open the file with its footer. A store's small file comes whole, in one request."""
        location, version = self.file.location, self.file.version
        with location.open() as stream:
            if location.is_local or version.size > SMALL_BYTES:
                yield stream, *(self.footer or _shared_footer(self.file))
            else:
                whole = pa.BufferReader(stream.read_buffer(version.size))
                yield whole, *_parse_footer(whole)

    def _buffer_size(
        self, groups: Sequence[pq.RowGroupMetaData], leaves: Sequence[int], streamed: bool
    ) -> int:
        """Size each column's buffer. With 0, a store's bytes are fetched first, in few requests."""
        if not _CAN_BUFFER:
            return 0
        if self.file.location.is_local:
            # Through a small buffer, a local file's pages are still in cache when they are decoded.
            return max(streamed * BUDGETS.batch_bytes // max(len(leaves), 1) // 4, _LEAST_BUFFER)
        chunks = (group.column(leaf) for group in groups for leaf in leaves)
        fetched = BUDGETS.fetched_bytes
        if streamed and sum(chunk.total_compressed_size for chunk in chunks) > fetched:
            return min(max(fetched // len(leaves), _LEAST_BUFFER), BUDGETS.batch_bytes // 2)
        return 0

    def locate(self, row: int) -> str:
        return f"{self.file}, row {self.first_row + row + 1}"


def plan(file: File, options: ReadOptions, label: str | None) -> FilePlan:
    footer, stored = read_footer(file)
    given = [] if options.where is None else names_in(options.where, stored.names)
    bounded = {name: name for each in given for name in matches(each, stored.names)}
    return FilePlan(_file_schema(footer, stored), row_groups(file, footer, stored, bounded))


def row_groups(
    file: File, footer: pq.FileMetaData, stored: pa.Schema, bounded: Mapping[str, str]
) -> list[RowGroups]:
    """Cut a file into splits. `bounded` maps the columns that need bounds to their stored names."""
    columns = Projection.of(stored, list(bounded.values())).columns if bounded else []
    # fastparquet gives the first and the last category as bounds, whatever their order.
    misstated = _categories(footer, stored) if "fastparquet" in footer.created_by else ()
    leaves = {
        name: (_leaves_of(stored, [column])[0][0], column.field.type)
        for name, column in zip(bounded, columns, strict=True)
        if not column.field.type.num_fields and column.path[0] not in misstated
    }
    splits, start, first_row, rows = [], 0, 0, 0
    for number in range(footer.num_row_groups):
        rows += footer.row_group(number).num_rows
        if rows >= BUDGETS.split_rows // 2 or (rows and number == footer.num_row_groups - 1):
            groups = range(start, number + 1)
            bounds = tuple(_group_bounds(footer.row_group(n), leaves) for n in groups if leaves)
            splits.append(RowGroups(file, groups, first_row, rows, bounds))
            start, first_row, rows = number + 1, first_row + rows, 0
    return splits


def with_declared_keys(source: Source) -> Source:
    """Give key=value folders, which have no types, those that pandas noted in the Parquet files."""
    first = getattr(next(iter(source.splits), None), "inner", None)
    if not (isinstance(first, RowGroups) and first.file.keys):
        return source
    footer, _ = first.file.location.retrying(lambda: _shared_footer(first.file))
    origin = PandasMetadata.of(pa.schema([], footer.metadata))

    def declared(field: pa.Field) -> pa.Field:
        if field.name in origin.index:
            field = marked(field, ASIDE)
        if origin.is_text(field.name):
            return field.with_type(pa.string())
        return _as_category(field) if origin.is_category(field.name) else field

    keys = [field for field in source.schema if FROM_TEXT in marks(field)]
    schema = pa.schema(declared(field) if field in keys else field for field in source.schema)
    # Dask leaves its keys out of what it notes.
    unsure = [key.name for key in keys if is_number(key.type) and key.name not in origin.described]
    note = f"folder keys are read as numbers unless --categorical names them: {listing(unsure)}"
    notes = [*source.notes, Note(note)] if unsure and origin.described else source.notes
    return replace(source, schema=schema, notes=notes)


def read_footer(file: File) -> Footer:
    with file.location.open() as stream, readable_types(file):
        return _parse_footer(stream)


def _shared_footer(file: File) -> Footer:
    """Read a footer once for all of a file's splits, even if they ask for it at the same time."""
    lock, found = _footer_slot(file.location, file.version)
    with lock:
        if not found:
            found.append(read_footer(file))
    return found[0]


@lru_cache(maxsize=32)
def _footer_slot(location: Location, version: Version) -> tuple[threading.Lock, list[Footer]]:
    return threading.Lock(), []


def _parse_footer(stream: pa.NativeFile) -> Footer:
    # `footer.schema` would make a reference cycle, and thousands of footers would pile up.
    reader = pq.ParquetFile(stream, coerce_int96_timestamp_unit="us")
    return reader.metadata, reader.schema_arrow


def _file_schema(footer: pq.FileMetaData, stored: pa.Schema) -> pa.Schema:
    """Make a file's schema. A column with no values gets the null type, not its writer's guess."""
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
        return source_schema(stored)
    fields = [pa.field(f.name, pa.null()) if i in empty else f for i, f in enumerate(stored)]
    fields = [_as_category(field) if field.name in categories else field for field in fields]
    return source_schema(pa.schema(fields, stored.metadata))


def _categories(footer: pq.FileMetaData, stored: pa.Schema) -> frozenset[str]:
    """Find the columns that were written as categories. Arrow restores only those of text."""
    metadata = footer.metadata or {}
    if b"pandas" in metadata and b"categorical" not in metadata[b"pandas"]:
        return frozenset()
    if written := metadata.get(b"ARROW:schema"):
        return _dictionaries(written)
    return frozenset(filter(PandasMetadata.of(stored).is_category, stored.names))


@lru_cache(maxsize=32)
def _dictionaries(written: bytes) -> frozenset[str]:
    schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written)))
    return frozenset(field.name for field in schema if pa.types.is_dictionary(field.type))


def _as_category(field: pa.Field) -> pa.Field:
    if pa.types.is_null(field.type) or pa.types.is_dictionary(field.type):
        return field
    return field.with_type(pa.dictionary(pa.int32(), field.type))


def _leaves_of(stored: pa.Schema, columns: Sequence[Column]) -> list[list[int]]:
    """Return, for each stored column that is needed, the numbers of the leaves to read."""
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


def _bytes_of(chunk: pq.ColumnChunkMetaData) -> range:
    """Find a column chunk in its file. Some writers give an absent page the offset 0."""
    start = min(filter(None, [chunk.dictionary_page_offset, chunk.data_page_offset]), default=0)
    return range(start, start + chunk.total_compressed_size)


def _coded_leaves(stored: pa.Schema, wanted: pa.Schema) -> list[int]:
    """Find the text that is wanted as levels. Left in its dictionary, it is never spelled out."""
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


@dataclass(frozen=True)
class GroupBounds:
    """The bounds that a footer gives for a row group. They may be loose, and they ignore NaN.

    Neither matters: a filter relies only on every value lying between them, and NaN is missing.
    """

    rows: int
    columns: Mapping[str, Value]  # the least and the greatest value, or none if all are null


def _group_bounds(
    group: pq.RowGroupMetaData, leaves: Mapping[str, tuple[int, pa.DataType]]
) -> GroupBounds:
    """Read a row group's bounds. `leaves` has each wanted column's leaf number, and its type."""
    found = {
        name: _bounds(group.column(leaf).statistics, plain(kind), group.num_rows)
        for name, (leaf, kind) in leaves.items()
    }
    return GroupBounds(group.num_rows, {name: own for name, own in found.items() if own})


def _bounds(statistics: Any, kind: pa.DataType, rows: int) -> Value | None:
    if statistics is None:
        return None
    if statistics.has_null_count and statistics.null_count == rows:
        return Value.absent()
    if not statistics.has_min_max:
        return None
    raw, logical = (statistics.min_raw, statistics.max_raw), statistics.logical_type
    if pa.types.is_integer(kind):
        return _ordered(NUMBER, np.array([statistics.min, statistics.max], object))
    if kind in (pa.float32(), pa.float64()):
        return _ordered(NUMBER, np.array(raw, f"f{kind.bit_width // 8}"))
    if pa.types.is_date(kind) and logical.type == "DATE":
        return _ordered(DATE, np.array(raw) * DAY)
    if pa.types.is_timestamp(kind) and logical.type == "TIMESTAMP":
        # The file's unit need not be that of the Arrow type.
        scale = _NANOSECONDS[json.loads(logical.to_json())["timeUnit"]]
        return _ordered(TIMESTAMP, np.array([ticks * scale // 1000 for ticks in raw]))
    if logical.type == "STRING" and raw[0] <= raw[1]:
        try:
            return Value.texts([text.decode() for text in raw])
        except UnicodeDecodeError:  # cut within a character
            return None
    return None


def _ordered(kind: str, ends: Any) -> Value | None:
    """Return the bounds, unless a writer has let NaN into them. Then they say nothing."""
    return Value(kind, ends) if ends[0] <= ends[1] else None
