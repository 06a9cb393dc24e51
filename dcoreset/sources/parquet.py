"""Parquet: a split is a row group, or a run of small ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, pairwise, starmap

import pyarrow as pa
import pyarrow.parquet as pq

from dcoreset.options import ReadOptions
from dcoreset.sources.base import BATCH_BYTES, SPLIT_ROWS, File, FilePlan
from dcoreset.storage import Location, Version

_STREAMED_BYTES = 4 * BATCH_BYTES  # a larger split is read piece by piece
_FEW_COLUMNS = 128
_LEAST_BUFFER = 1 << 16


@dataclass(frozen=True)
class RowGroups:
    file: File
    groups: range
    first_row: int

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        location = self.file.location
        footer = _footer(location, self.file.version)
        groups = [footer.row_group(number) for number in self.groups]
        rows = sum(group.num_rows for group in groups)
        size = max(sum(group.total_byte_size for group in groups), 8 * rows * len(schema))
        streamed = size > _STREAMED_BYTES
        # Through a small buffer, a local file's pages are still in cache when they are decoded.
        buffer = _LEAST_BUFFER if location.is_local else 0
        if streamed:
            buffer = max(BATCH_BYTES // len(schema) // 4, _LEAST_BUFFER)
        with location.open() as stream:
            reader = pq.ParquetFile(
                stream,
                metadata=footer,
                buffer_size=buffer,
                pre_buffer=not (streamed or location.is_local),
                coerce_int96_timestamp_unit="us",
                page_checksum_verification=True,
            )
            # pyarrow takes a dotted name for a path into a struct, so ask by column number.
            leaves = _leaves(reader.schema_arrow, schema.names)
            together = [leaf for own in leaves for leaf in own]
            if streamed:
                batch_rows = max(rows * BATCH_BYTES // size, 1)
                yield from reader.reader.iter_batches(batch_rows, self.groups, together, False)
                return
            # One column at a time, the decoder's buffers stay in cache. A store wants one request.
            requests = leaves if location.is_local and len(leaves) <= _FEW_COLUMNS else [together]
            parts = [reader.reader.read_row_groups(self.groups, own, False) for own in requests]
        names = [name for part in parts for name in part.column_names]
        table = pa.Table.from_arrays([column for part in parts for column in part.columns], names)
        yield from table.combine_chunks().to_batches()

    def locate(self, row: int) -> str:
        return f"{self.file}, row {self.first_row + row + 1}"


def plan(file: File, options: ReadOptions, label: str | None) -> FilePlan:
    # `footer.schema` would make a reference cycle, and thousands of footers would pile up.
    with file.location.open() as stream:
        reader = pq.ParquetFile(stream, coerce_int96_timestamp_unit="us")
        footer, stored = reader.metadata, reader.schema_arrow
    splits, start, first_row, rows = [], 0, 0, 0
    for number in range(footer.num_row_groups):
        rows += footer.row_group(number).num_rows
        if rows >= SPLIT_ROWS // 2 or (rows and number == footer.num_row_groups - 1):
            splits.append(RowGroups(file, range(start, number + 1), first_row))
            start, first_row, rows = number + 1, first_row + rows, 0
    return FilePlan(_schema(footer, stored), splits)


def _schema(footer: pq.FileMetaData, stored: pa.Schema) -> pa.Schema:
    """The stored schema. A column with no values gets the null type, not its writer's guess."""
    groups = [footer.row_group(number) for number in range(footer.num_row_groups)]

    def is_empty(group: pq.RowGroupMetaData, leaf: int) -> bool:
        statistics = group.column(leaf).statistics
        return statistics is not None and statistics.null_count == group.num_rows

    fields, leaf = [], 0
    for field in stored:
        empty = not field.type.num_fields and all(is_empty(group, leaf) for group in groups)
        fields.append(pa.field(field.name, pa.null() if empty else field.type))
        leaf += _leaf_count(field.type)
    return pa.schema(fields)


@lru_cache(maxsize=32)
def _footer(location: Location, version: Version) -> pq.FileMetaData:
    with location.open() as stream:
        return pq.ParquetFile(stream, coerce_int96_timestamp_unit="us").metadata


def _leaves(schema: pa.Schema, names: list[str]) -> list[range]:
    """For each named field, the numbers of the physical columns that hold it."""
    ends = accumulate(map(_leaf_count, schema.types), initial=0)
    leaves = dict(zip(schema.names, starmap(range, pairwise(ends)), strict=True))
    return [leaves[name] for name in names]


def _leaf_count(kind: pa.DataType) -> int:
    kind = getattr(kind, "storage_type", kind)
    return sum(_leaf_count(kind.field(i).type) for i in range(kind.num_fields)) or 1
