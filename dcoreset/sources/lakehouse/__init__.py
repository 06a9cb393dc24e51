"""Delta Lake and Iceberg tables.

Their own libraries tell the driver what one snapshot holds. Tasks then read its Parquet files with
pyarrow alone.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from dcoreset.errors import InputError, require
from dcoreset.sources.files.manifests import DELTA, ICEBERG, ICEBERG_METADATA, table_kind
from dcoreset.sources.lakehouse.table import Table
from dcoreset.storage.location import Location, StorageOptions

_CLASSES = {("deltalake", "DeltaTable"): DELTA, ("pyiceberg", "Table"): ICEBERG}
# Older ones do not tell of every deleted row. Without the extras, nothing keeps them out.
_OLDEST = {"deltalake": (1, 7), "pyiceberg": (0, 12)}


def open_table(data: Sequence[Any], options: StorageOptions) -> Table | None:
    """Open the present snapshot, if the inputs are one table: a Location, or a library's object."""
    if len(data) > 1:
        if any(map(_evident_kind, data)):  # the listing refuses a table's folder
            advice = "reduce each, and merge"
            raise InputError(f"a Delta Lake or Iceberg table must be the only input; {advice}")
        return None
    [given] = data
    kind = _evident_kind(given)
    if kind is None and isinstance(given, Location) and given.has_folders:
        kind = given.retrying(lambda: table_kind(given))
    if kind == DELTA:
        _require("deltalake", "delta")
        from dcoreset.sources.lakehouse.delta import open_delta

        return open_delta(given, options)
    if kind == ICEBERG:
        _require("pyiceberg", "iceberg")
        from dcoreset.sources.lakehouse.iceberg import open_iceberg

        return open_iceberg(given, options)
    return None


def folder_of(given: Location) -> Location:
    """Return the table's folder for an Iceberg metadata file, and any other location as it is."""
    folder, found, _ = given.path.rpartition("/metadata/")
    return given.at(folder) if found and _evident_kind(given) else given


def _evident_kind(given: Any) -> str | None:
    if isinstance(given, Location):
        return ICEBERG if ICEBERG_METADATA.fullmatch(given.path.rpartition("/")[2]) else None
    bases = ((base.__module__.partition(".")[0], base.__name__) for base in type(given).__mro__)
    return next((_CLASSES[base] for base in bases if base in _CLASSES), None)


def _require(library: str, extra: str) -> None:
    version = require(library, extra).__version__
    if tuple(map(int, re.findall(r"\d+", version))) < _OLDEST[library]:
        raise InputError(f"{library} {version} is too old; install dcoreset's [{extra}] extra")
