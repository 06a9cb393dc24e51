"""What a table has gained since an earlier snapshot, if it has lost and changed nothing.

A table's rows are those of its live files. So while every known file is live, with the same rows
deleted, the other files hold exactly the new rows. A compaction mixes old rows with new ones, but
changes none: the new files are found just before it, and the files after it are then all known.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from dcoreset.errors import InputError, listing
from dcoreset.sources.base import Snapshot
from dcoreset.sources.files.readers import map_files
from dcoreset.sources.lakehouse.table import DataFile, Table


class Diverged(Exception):
    """The table is not the earlier one plus rows that can be read. The message says why."""


def appended(
    table: Table, earlier: Snapshot, known: Mapping[str, str], used: Iterable[str]
) -> list[DataFile]:
    """The files of the new rows. `known` has the stamp of each file that was live `earlier`."""
    now = table.snapshot
    if now.id != earlier.id:
        raise Diverged("it is another table, or was made anew")
    if moved := [name for name in used if now.columns.get(name) != earlier.columns.get(name)]:
        raise Diverged(f"columns were renamed, dropped or replaced: {listing(moved)}")
    new: list[DataFile] = []
    if _lost(known, table.files):
        try:
            for before, after in table.compactions(earlier.version):
                new += _beyond(known, before)
                known = _stamps(after)
        except InputError as error:
            raise Diverged(f"files went, and its history does not tell why: {error}") from None
    live = _beyond(known, table.files)
    if None in map_files(new, lambda file: file.location.version()):
        raise Diverged("new rows were compacted with old ones, and their own files are gone")
    return [*new, *live]


def _beyond(known: Mapping[str, str], files: Sequence[DataFile]) -> list[DataFile]:
    if lost := _lost(known, files):
        raise Diverged(f"rows were deleted or rewritten, in {listing(lost, 3)}")
    return [file for file in files if file.location.identity not in known]


def _lost(known: Mapping[str, str], files: Sequence[DataFile]) -> list[str]:
    return sorted(path for path, _ in known.items() - _stamps(files).items())


def _stamps(files: Sequence[DataFile]) -> dict[str, str]:
    return {file.location.identity: file.stamp for file in files}
