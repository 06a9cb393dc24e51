"""Delta Lake and Iceberg tables.

Their own libraries tell the driver what one snapshot holds. Tasks then read its Parquet files with
pyarrow alone.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from dcoreset.errors import InputError, require
from dcoreset.sources.files.manifests import DELTA, ICEBERG, ICEBERG_METADATA, table_kind
from dcoreset.sources.lakehouse.table import Table
from dcoreset.storage.location import Location, StorageOptions

_CLASSES = {("deltalake", "DeltaTable"): DELTA, ("pyiceberg", "Table"): ICEBERG}


def open_table(data: Sequence[Any], options: StorageOptions) -> Table | None:
    """The present snapshot, if the inputs are one table: a folder, a file or a library's object."""
    if len(data) > 1:
        if any(_kind_of_object(item) or _is_metadata(item) for item in data):
            raise InputError(
                "a Delta Lake or Iceberg table must be the only input; reduce each, and merge"
            )
        return None
    given = data[0]
    if isinstance(given, str | os.PathLike):
        given = Location.of(given, options)
        kind = ICEBERG if _is_metadata(given.path) else _kind_of_folder(given)
    else:
        kind = _kind_of_object(given)
    if kind == DELTA:
        require("deltalake", "delta")
        from dcoreset.sources.lakehouse.delta import open_delta

        return open_delta(given, options)
    if kind == ICEBERG:
        require("pyiceberg", "iceberg")
        from dcoreset.sources.lakehouse.iceberg import open_iceberg

        return open_iceberg(given, options)
    return None


def folder_of(given: Location) -> Location:
    """An Iceberg metadata file stands for the files of its table, as a folder does."""
    folder, found, _ = given.path.rpartition("/metadata/")
    return given.at(folder) if found and _is_metadata(given.path) else given


def _kind_of_folder(folder: Location) -> str | None:
    return folder.retrying(lambda: table_kind(folder)) if folder.has_folders else None


def _kind_of_object(value: Any) -> str | None:
    bases = ((base.__module__.partition(".")[0], base.__name__) for base in type(value).__mro__)
    return next((_CLASSES[base] for base in bases if base in _CLASSES), None)


def _is_metadata(path: Any) -> bool:
    is_path = isinstance(path, str | os.PathLike)
    return is_path and bool(ICEBERG_METADATA.fullmatch(os.path.basename(path)))
