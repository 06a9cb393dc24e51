"""A table's files as splits, which give the table's columns and only its live rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.errors import NoRows
from dcoreset.options import ReadOptions
from dcoreset.sources.base import LEVELS, SPLIT_ROWS, File, Source, damaged, marks
from dcoreset.sources.columns.fields import find, offered, picked, roots
from dcoreset.sources.files.parquet import RowGroups, read_footer, row_groups
from dcoreset.sources.files.readers import FileSplit, fingerprints, for_each
from dcoreset.sources.lakehouse.columns import Reading, readings
from dcoreset.sources.lakehouse.deleted import Deleted
from dcoreset.sources.lakehouse.table import DataFile, Table


@dataclass(frozen=True)
class TableRows:
    groups: RowGroups
    readings: Sequence[Reading]  # shared by all the files of one schema
    partition: Mapping[str, Any]
    deleted: Deleted | None  # counted from this split's first row

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        columns = find(pa.schema(reading.field for reading in self.readings), schema.names)
        by_name = {reading.field.name: reading for reading in self.readings}
        wanted, names = [by_name[name] for name in roots(columns)], roots(columns)
        live = None if self.deleted is None else pa.array(~self.deleted.mask(self.groups.rows))
        start = 0
        for rows, stored in self._stored(wanted, schema):
            arrays = [r.values(stored.get(r.stored_name), self.partition, rows) for r in wanted]
            batch = picked(pa.RecordBatch.from_arrays(arrays, names), columns)
            yield batch if live is None else batch.filter(live.slice(start, rows))
            start += rows

    def _stored(
        self, wanted: Sequence[Reading], schema: pa.Schema
    ) -> Iterator[tuple[int, Mapping[str | None, pa.Array]]]:
        """Batch by batch, the number of rows and those of the columns that the file holds."""
        levels = {field.name: marks(field) for field in schema if LEVELS in marks(field)}
        held = pa.schema(
            pa.field(each.stored_name, each.field.type, metadata=levels.get(each.field.name))
            for each in wanted
            if each.stored_name is not None
        )
        if not held.names:
            rows = self.groups.rows
            yield from ((min(SPLIT_ROWS, rows - at), {}) for at in range(0, rows, SPLIT_ROWS))
            return
        for batch in self.groups.batches(held):
            yield len(batch), dict(zip(held.names, batch.columns, strict=True))

    def locate(self, row: int) -> str:
        if self.deleted is not None:
            row = int(np.flatnonzero(~self.deleted.mask(self.groups.rows))[row])
        return self.groups.locate(row)


def table_source(table: Table, files: Sequence[DataFile], options: ReadOptions) -> Source:
    """Some or all of a table's files, under its present columns."""
    by_schema: dict[bytes, tuple[Reading, ...]] = {}

    def plan(data: DataFile) -> list[TableRows]:
        file = File(data.location, data.version)  # tasks have no use for the rest
        footer, stored = read_footer(file)
        if (key := stored.remove_metadata().serialize().to_pybytes()) not in by_schema:
            by_schema.setdefault(key, readings(table.columns, list(stored), file))
        if data.deleted and data.deleted.length > footer.num_rows:
            raise damaged(file, "its table deletes rows that it does not have")
        is_deleted = data.deleted.mask(footer.num_rows) if data.deleted else np.zeros(0, bool)
        splits = []
        for groups in row_groups(file, footer):
            own = is_deleted[groups.first_row :][: groups.rows]
            if own.sum() < groups.rows:
                splits.append(TableRows(groups, by_schema[key], data.partition, Deleted.of(own)))
        return splits

    files = sorted(files, key=lambda file: file.location.path)
    planned = zip(for_each(files, plan), fingerprints(files, options), strict=True)
    splits = [FileSplit(rows.groups.file, rows, {}, mark) for own, mark in planned for rows in own]
    if not splits:
        raise NoRows(f"{table.snapshot.table} has no rows")
    schema = offered(pa.schema(column.field for column in table.columns))
    return Source(schema, splits, [table.snapshot.note], files=files, snapshots=[table.snapshot])
