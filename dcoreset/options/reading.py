"""The options of every command that reads a table: how to read it, and on which engine."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dcoreset.errors import InputError
from dcoreset.options.names import may_mean
from dcoreset.options.spec import Options, Spec

_FOR_A_COLUMN = re.compile(r"(\w[^=,]*)=(.+)")  # as in depth=-200,-100

WHERE = Spec("use only the rows that pass, such as \"carat < 3 and cut != 'Fair'\"", metavar="EXPR")


@dataclass(frozen=True, kw_only=True)
class StoreOptions(Options):
    storage_options: Mapping[str, Any] | None = Spec(
        "options for fsspec, such as credentials or an endpoint", dict, "JSON"
    ).field()


@dataclass(frozen=True, kw_only=True)
class ReadOptions(StoreOptions):
    where: str | None = WHERE.field()
    engine: str | None = Spec(
        "where the passes run (default: local)", choices=("local", "dask", "spark")
    ).field()
    address: str | None = Spec("a Dask scheduler, a Spark master or a Spark Connect URL").field()
    engine_settings: Mapping[str, Any] | None = Spec(
        "Spark or Dask configuration, for a session or client that dcoreset starts", dict, "JSON"
    ).field()
    threads: int | None = Spec(
        "cores to use on this host (default: all it may use)", int, least=1
    ).field()
    progress: bool = Spec("show a progress bar for each pass", bool).field(False)
    missing: str = Spec("what to do with an incomplete row", choices=("drop", "error")).field(
        "drop"
    )
    na_values: str | float | Sequence[Any] | Mapping[Any, Any] | None = Spec(
        "more values that mean missing, in every column or in one", list, "[COLUMN=]A,B"
    ).field()
    delimiter: str | None = Spec(
        "what separates cells: one character, 'tab' or 'space' (default: guess)"
    ).field()
    quote: str | None = Spec("what quotes a cell: one character or 'none' (default: guess)").field()
    escape: str | None = Spec(
        "what precedes a quote inside quotes, or 'none' if it is doubled (default: guess)"
    ).field()
    comment: str | None = Spec(
        "the character that starts a comment line, or 'none' (default: guess)"
    ).field()
    decimal: str | None = Spec("the decimal mark (default: guess)", choices=(".", ",")).field()
    thousands: str | None = Spec(
        "the thousands separator (default: guess)", choices=(",", ".", " ", "'")
    ).field()
    date_order: str | None = Spec(
        "how to read a date like 01/02/03 (default: guess)", choices=("dmy", "mdy", "ymd")
    ).field()
    encoding: str | None = Spec("the encoding (default: guess)").field()
    header: bool = Spec(
        "read the first row as column names",
        bool,
        opposite="read the first row as data; the columns are then 1, 2, ...",
    ).field(True)
    skip_rows: int | None = Spec("lines above the table (default: guess)", int, least=0).field()


@dataclass(frozen=True, kw_only=True)
class RereadOptions(ReadOptions):
    """The options for reading, in a command that may take several passes."""

    cache_gb: float = Spec(
        "disk space in which the local engine keeps text or remote data between passes; 0 for none",
        float,
        "GB",
        least=0,
    ).field(20.0)


def na_markers(options: ReadOptions) -> tuple[Marker, ...]:
    return () if options.na_values is None else sorted_markers(parse_markers(options.na_values))


def flat_settings(settings: Mapping[str, Any] | None, prefix: str = "") -> dict[str, Any]:
    """Restore dotted keys as they were written: TOML turns them into nested tables."""
    flat: dict[str, Any] = {}
    for key, value in (settings or {}).items():
        nested = isinstance(value, Mapping)
        flat |= flat_settings(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return flat


@dataclass(frozen=True)
class Marker:
    """A value that the user says means missing, in every column or in one."""

    text: str
    column: str | None = None  # None: in every column

    def __str__(self) -> str:
        """Spell the marker as on the command line."""
        return self.text if self.column is None else f"{self.column}={self.text}"

    def to_stored(self) -> str | dict[str, str]:
        return self.text if self.column is None else {"column": self.column, "value": self.text}

    @classmethod
    def from_stored(cls, stored: str | Mapping[str, str]) -> Marker:
        return cls(stored) if isinstance(stored, str) else cls(stored["value"], stored["column"])


def parse_markers(given: Any) -> list[Marker]:
    """Parse a value, "A,B", "COLUMN=A,B", a mapping by column or its JSON, or a list of those."""
    if isinstance(given, Marker):
        return [given]
    if isinstance(given, Mapping):
        return [Marker(text, str(column)) for column, own in given.items() for text in _values(own)]
    if not isinstance(given, str) and isinstance(given, Iterable):
        return [marker for item in given for marker in parse_markers(item)]
    if re.match(r'\s*\{\s*"', text := str(given)):
        try:
            return parse_markers(json.loads(text))
        except (ValueError, RecursionError):
            raise InputError(f"na_values is not a JSON object: {text[:60]}") from None
    if match := _FOR_A_COLUMN.fullmatch(text):
        return parse_markers({match[1].strip(): match[2]})
    return [Marker(value) for value in _values(text)]


def _values(given: Any) -> list[str]:
    if isinstance(given, Mapping):  # what TOML makes of a name with a dot in it
        raise InputError("na_values takes values for each column; quote a name that holds a dot")
    many = isinstance(given, Iterable) and not isinstance(given, str)
    return [str(value).strip() for value in (given if many else str(given).split(","))]


def sorted_markers(markers: Iterable[Marker]) -> tuple[Marker, ...]:
    """Sort each column's markers, so that equal mappings are equal. The general ones stay first."""
    return tuple(sorted(markers, key=lambda m: () if m.column is None else (m.column, m.text)))


def markers_of(markers: Iterable[Marker], name: str, names: Collection[str]) -> tuple[str, ...]:
    """Return what means missing in the column `name` of a table with these `names`."""
    return tuple(m.text for m in markers if m.column is None or may_mean(m.column, name, names))
