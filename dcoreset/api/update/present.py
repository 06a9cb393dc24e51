"""The files that are there now, whether a listing or a table's log names them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from dcoreset.api.outputs import is_same
from dcoreset.errors import InputError, NoRows, Note, listing
from dcoreset.methods.coreset.changes import as_input
from dcoreset.options import UpdateOptions, as_list
from dcoreset.results.coreset import Input
from dcoreset.sources.base import File, Snapshot, Source
from dcoreset.sources.files.listing import list_files
from dcoreset.sources.files.readers import file_source
from dcoreset.sources.lakehouse import open_table
from dcoreset.sources.lakehouse.rows import table_source
from dcoreset.sources.lakehouse.table import DataFile, Table
from dcoreset.storage.location import Location, StorageOptions
from dcoreset.storage.urls import location_of


@dataclass(frozen=True)
class Present:
    files: Sequence[File]
    notes: Sequence[Note] = ()
    table: Table | None = None

    @classmethod
    def of(cls, data: Any, output: Location, options: StorageOptions) -> Present:
        given = [
            location_of(each, options) if isinstance(each, str | os.PathLike) else each
            for each in (data if isinstance(data, list | tuple) and data else [data])
        ]
        if table := open_table(given, options):
            return cls(table.files, table=table)
        if others := [each for each in given if not isinstance(each, Location)]:
            raise InputError(
                f"update follows files, or a Delta Lake or Iceberg table, not a "
                f"{type(others[0]).__name__}; reduce that, and merge"
            )
        files, notes = list_files(given)
        if blank := [str(file) for file in files if not file.version.size]:
            notes.append(Note(f"passed over files of zero bytes: {listing(blank, 3)}"))
        return cls([f for f in files if f.version.size and not is_same(output, f.location)], notes)

    @property
    def snapshots(self) -> list[Snapshot]:
        return [self.table.snapshot] if self.table else []

    def source(self, files: Sequence[File], options: UpdateOptions) -> Source:
        if self.table:
            return table_source(self.table, cast(Sequence[DataFile], files), options)
        if not files:
            raise NoRows("every input file is empty")
        return file_source(files, options, next(iter(as_list(options.target)), None))


def entry(file: File) -> Input:
    """How a coreset remembers a file. A table's file changes when its rows are marked deleted."""
    plain = as_input(file)
    return replace(plain, stamp=file.stamp) if isinstance(file, DataFile) else plain
