"""Parquet: a split is a row group, or a run of small ones."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby

import pyarrow as pa
import pyarrow.parquet as pq

from dcoreset.budgets import BUDGETS
from dcoreset.options.reading import ReadOptions
from dcoreset.sources.base import File, FilePlan
from dcoreset.sources.columns.fields import find, matches, picked
from dcoreset.sources.expressions.spelling import mentioned
from dcoreset.sources.expressions.values import Value
from dcoreset.sources.files.footers import (
    coded_leaves,
    kept_footer,
    leaves_of,
    offered_schema,
    parse_footer,
    read_footer,
)
from dcoreset.sources.files.statistics import GroupBounds, group_bounds
from dcoreset.sources.old_arrow import VERIFY_PAGES

_SWEEPS = 3  # at most, since each decodes all of the split
_LEAST_BUFFER = 1 << 16
_SMALL_BYTES = 4 << 20  # a store sends so much in about the time that another request would take
# These releases resize a stream's buffer wrongly, and then refuse a valid file or overrun memory.
_CAN_BUFFER = int(pa.__version__.partition(".")[0]) not in range(17, 23)


@dataclass(frozen=True)
class RowGroups:
    file: File
    groups: range
    first_row: int
    rows: int
    bounds: Sequence[GroupBounds] = ()  # of the columns in a filter, until it has been applied

    def narrowed(self, may_match: Callable[[Mapping[str, Value]], bool]) -> list[RowGroups]:
        """The runs of groups that their bounds do not rule out."""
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

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        location = self.file.location
        with self._opened() as (stream, footer, stored):
            # pyarrow takes a dotted name for a path into a struct, so ask by column number.
            columns = find(stored, schema.names)
            leaves = leaves_of(stored, columns)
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
                pre_buffer=not (buffer or location.is_local),
                read_dictionary=coded_leaves(stored, schema) or None,
                coerce_int96_timestamp_unit="us",
                **VERIFY_PAGES,
            )
            if streamed or (location.is_local and size > BUDGETS.parquet_held_bytes):
                rows = max(self.rows * BUDGETS.batch_bytes // size, 1)
                if streamed:
                    pieces = reader.reader.iter_batches(rows, self.groups, together, False)
                else:
                    sweeps = min(-(-size // BUDGETS.parquet_held_bytes), _SWEEPS)
                    pieces = self._swept(reader, leaves, rows, sweeps)
                yield from (picked(batch, columns) for batch in pieces)
                return
            # One column at a time, the decoder's buffers stay in cache. A store wants one request.
            requests = leaves if location.is_local else [together]
            parts = [reader.reader.read_row_groups(self.groups, own, False) for own in requests]
        names = [name for part in parts for name in part.column_names]
        table = pa.Table.from_arrays([column for part in parts for column in part.columns], names)
        yield from (picked(batch, columns) for batch in table.combine_chunks().to_batches())

    def _swept(
        self, reader: pq.ParquetFile, leaves: Sequence[list[int]], rows: int, sweeps: int
    ) -> Iterator[pa.RecordBatch]:
        """For a split too wide to stream and too large to hold. Each sweep keeps some rows."""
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
        """A store's small file comes whole, footer and all, in one request."""
        location, version = self.file.location, self.file.version
        with location.open() as stream:
            if location.is_local or version.size > _SMALL_BYTES:
                yield stream, *kept_footer(location, version)
            else:
                whole = pa.BufferReader(stream.read(version.size))
                yield whole, *parse_footer(whole)

    def _buffer_size(
        self, groups: Sequence[pq.RowGroupMetaData], leaves: Sequence[int], streamed: bool
    ) -> int:
        """For each column. With none, a store's bytes are fetched first, in a few requests."""
        if not _CAN_BUFFER:
            return 0
        if self.file.location.is_local:
            # Through a small buffer, a local file's pages are still in cache when they are decoded.
            return max(streamed * BUDGETS.batch_bytes // max(len(leaves), 1) // 4, _LEAST_BUFFER)
        chunks = (group.column(leaf) for group in groups for leaf in leaves)
        fetched = BUDGETS.parquet_fetched_bytes
        if streamed and sum(chunk.total_compressed_size for chunk in chunks) > fetched:
            return min(max(fetched // len(leaves), _LEAST_BUFFER), BUDGETS.batch_bytes // 2)
        return 0

    def locate(self, row: int) -> str:
        return f"{self.file}, row {self.first_row + row + 1}"


def plan(file: File, options: ReadOptions, label: str | None) -> FilePlan:
    footer, stored = read_footer(file)
    given = [] if options.where is None else mentioned(options.where, stored.names)
    bounded = {name: name for each in given for name in matches(each, stored.names)}
    return FilePlan(offered_schema(footer, stored), row_groups(file, footer, stored, bounded))


def row_groups(
    file: File, footer: pq.FileMetaData, stored: pa.Schema, bounded: Mapping[str, str]
) -> list[RowGroups]:
    """`bounded` has the columns whose bounds are wanted, each with its name in the file."""
    leaves = {
        name: (leaves_of(stored, [column])[0][0], column.field.type)
        for name, column in zip(
            bounded, find(stored, list(bounded.values())) if bounded else (), strict=True
        )
        if not column.field.type.num_fields
    }
    splits, start, first_row, rows = [], 0, 0, 0
    for number in range(footer.num_row_groups):
        rows += footer.row_group(number).num_rows
        if rows >= BUDGETS.split_rows // 2 or (rows and number == footer.num_row_groups - 1):
            groups = range(start, number + 1)
            bounds = tuple(group_bounds(footer.row_group(n), leaves) for n in groups if leaves)
            splits.append(RowGroups(file, groups, first_row, rows, bounds))
            start, first_row, rows = number + 1, first_row + rows, 0
    return splits
