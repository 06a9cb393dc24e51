"""A table's files as splits, which give the table's columns and only its live rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.budgets import BUDGETS
from dcoreset.errors import InputError, NoRows, Note, listing
from dcoreset.options.reading import ReadOptions
from dcoreset.sources.base import Fetch, File, Source, damaged
from dcoreset.sources.columns.cells import decoded
from dcoreset.sources.columns.fields import Projection
from dcoreset.sources.columns.kinds import plain
from dcoreset.sources.columns.marks import LEVELS, marks
from dcoreset.sources.expressions.values import Value
from dcoreset.sources.files.parquet import RowGroups, read_footer, row_groups
from dcoreset.sources.files.readers import FileSplit, fingerprints, map_files
from dcoreset.sources.lakehouse.table import DataFile, DeletionVector, Partition, Table, TableColumn

_FIELD_ID = b"PARQUET:field_id"


@dataclass(frozen=True)
class ColumnMapping:
    """How to get one of the table's columns from the files of one schema."""

    field: pa.Field
    key: str
    default: Any
    stored_name: str | None
    children: tuple[ColumnMapping, ...] = ()

    def values(self, stored: pa.Array | None, partition: Partition, rows: int) -> pa.Array:
        kind = self.field.type
        if stored is None:
            value = partition.get(self.key, self.default)
            if value is None:
                return pa.nulls(rows, kind)
            return pa.repeat(pa.scalar(value, kind), rows)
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


def _map_columns(
    columns: Sequence[TableColumn], stored: Sequence[pa.Field], file: File
) -> tuple[ColumnMapping, ...]:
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

    def mapping(column: TableColumn) -> ColumnMapping:
        absent = ColumnMapping(column.field, column.key, column.default, None)
        if (found := find(column)) is None or pa.types.is_null(found.type):
            return absent
        if column.children and not pa.types.is_struct(found.type):
            expected = f"the struct {column.name!r}"
            raise InputError(f"{file} has {found.type} where its table has {expected}")
        children = _map_columns(column.children, list(found.type), file) if column.children else ()
        return replace(absent, stored_name=found.name, children=children)

    found = tuple(map(mapping, columns))
    claims = Counter(each.stored_name for each in found if each.stored_name is not None)
    if shared := [name for name, count in claims.items() if count > 1]:
        names = listing(shared)
        raise InputError(f"{file} has {names}, a name that its table gives to two columns")
    return found


def _hides_struct(kind: pa.DataType) -> bool:
    if pa.types.is_map(kind):
        return _hides_struct(kind.key_type) or _hides_struct(kind.item_type)
    return pa.types.is_struct(kind) or (kind.num_fields > 0 and _hides_struct(kind.value_type))


@dataclass(frozen=True)
class TableRows:
    groups: RowGroups
    mappings: Sequence[ColumnMapping]  # shared by all the files of one schema
    partition: Partition
    deleted: DeletionVector | None  # counted from this split's first row

    @property
    def rows(self) -> int:
        return self.groups.rows

    def pruned(self, may_match: Callable[[Mapping[str, Value]], bool]) -> list[TableRows]:
        runs = self.groups.pruned(may_match)
        if self.deleted is None:
            return [replace(self, groups=run) for run in runs]
        mask, start = self.deleted.mask(self.rows), self.groups.first_row
        masks = (DeletionVector.of(mask[run.first_row - start :][: run.rows]) for run in runs)
        return [replace(self, groups=r, deleted=m) for r, m in zip(runs, masks, strict=True)]

    def fetched(self, schema: pa.Schema, fetch: Fetch) -> TableRows:
        held = _held(self._wanted(schema)[1], schema)
        return replace(self, groups=self.groups.fetched(held, fetch)) if held.names else self

    def _wanted(self, schema: pa.Schema) -> tuple[Projection, list[ColumnMapping]]:
        """Find the table's columns that a pass needs, and how to get its own from them."""
        projection = Projection.of(pa.schema(each.field for each in self.mappings), schema.names)
        by_name = {mapping.field.name: mapping for mapping in self.mappings}
        return projection, [by_name[name] for name in projection.roots]

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        projection, wanted = self._wanted(schema)
        names = projection.roots
        live = None if self.deleted is None else pa.array(~self.deleted.mask(self.groups.rows))
        start = 0
        for rows, stored in self._stored(_held(wanted, schema)):
            arrays = [r.values(stored.get(r.stored_name), self.partition, rows) for r in wanted]
            batch = projection.apply(pa.RecordBatch.from_arrays(arrays, names))
            yield batch if live is None else batch.filter(live.slice(start, rows))
            start += rows

    def _stored(self, held: pa.Schema) -> Iterator[tuple[int, Mapping[str | None, pa.Array]]]:
        """Yield, batch by batch, the number of rows and the wanted columns that the file holds."""
        if not held.names:
            rows, step = self.groups.rows, BUDGETS.split_rows
            yield from ((min(step, rows - at), {}) for at in range(0, rows, step))
            return
        for batch in self.groups.batches(held):
            yield len(batch), dict(zip(held.names, batch.columns, strict=True))

    def locate(self, row: int) -> str:
        if self.deleted is not None:
            row = int(np.flatnonzero(~self.deleted.mask(self.groups.rows))[row])
        return self.groups.locate(row)


def _held(wanted: Sequence[ColumnMapping], schema: pa.Schema) -> pa.Schema:
    """Make the schema of those wanted columns that a file holds, under the file's own names."""
    levels = {field.name: marks(field) for field in schema if LEVELS in marks(field)}
    return pa.schema(
        pa.field(each.stored_name, each.field.type, metadata=levels.get(each.field.name))
        for each in wanted
        if each.stored_name is not None
    )


def table_source(table: Table, files: Sequence[DataFile], options: ReadOptions) -> Source:
    """Open some or all of a table's files as a source, under the table's present columns."""
    by_schema: dict[bytes, tuple[ColumnMapping, ...]] = {}
    files = sorted(files, key=lambda file: file.location.path)
    wanted, in_filter = wanted_parts(table, files, options)

    def plan(data: DataFile) -> list[TableRows]:
        file = File(data.location, data.version)  # tasks have no use for the rest
        footer, stored = read_footer(file)
        if (key := stored.remove_metadata().serialize().to_pybytes()) not in by_schema:
            by_schema.setdefault(key, _map_columns(table.columns, list(stored), file))
        if data.deleted and data.deleted.length > footer.num_rows:
            raise damaged(file, "its table deletes rows that it does not have")
        is_deleted = data.deleted.mask(footer.num_rows) if data.deleted else np.zeros(0, bool)
        splits = []
        types = {field.name: plain(field.type) for field in stored}
        bounded = {  # a widened column's bounds would be rounded otherwise than its values
            each.field.name: each.stored_name
            for each in by_schema[key]
            if each.field.name in in_filter and each.stored_name
            if types[each.stored_name] == each.field.type
        }
        for groups in row_groups(file, footer, stored, bounded):
            own = is_deleted[groups.first_row :][: groups.rows]
            if own.sum() < groups.rows:
                deleted = DeletionVector.of(own)
                splits.append(TableRows(groups, by_schema[key], data.partition, deleted))
        return splits

    planned = zip(map_files(wanted, plan), fingerprints(wanted, options), strict=True)
    splits = [FileSplit(rows.groups.file, rows, {}, mark) for own, mark in planned for rows in own]
    if not splits:
        raise NoRows(f"{table.snapshot.table} has no rows")
    notes = [table.snapshot.note]
    if skipped := len(files) - len(wanted):
        notes.append(Note.info(f"the filter skipped {skipped:,} files unread, by their partitions"))
    return Source(table.schema, splits, notes, files=files, snapshots=[table.snapshot])


def wanted_parts(
    table: Table, files: Sequence[DataFile], options: ReadOptions
) -> tuple[Sequence[DataFile], list[str]]:
    """Return the files whose partitions the filter does not rule out, and the columns it uses."""
    if options.where is None:
        return files, []
    from dcoreset.sources.expressions.filter import Filter

    where = Filter.bind(options.where, table.schema, options)
    used = [column for column in table.columns if column.name in where.schema.names]
    wanted = [file for file in files if where.may_match(logged_cells(file, used), {})]
    if files and not wanted:
        raise where.no_match(table.snapshot.table)
    return wanted, where.schema.names


def logged_cells(file: DataFile, columns: Sequence[TableColumn]) -> dict[str, pa.Array]:
    """Return the one value that the file's partition gives each of these columns, if it does."""
    known = (ColumnMapping(c.field, c.key, None, None) for c in columns if c.key in file.partition)
    return {each.field.name: each.values(None, file.partition, 1) for each in known}
