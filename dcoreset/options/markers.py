"""Values that the user says mean missing, in every column or in one."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from dcoreset.errors import InputError
from dcoreset.options.names import means

_FOR_A_COLUMN = re.compile(r"(\w[^=,]*)=(.+)")  # as in depth=-200,-100


@dataclass(frozen=True)
class Marker:
    text: str
    column: str | None = None  # None: in every column

    def __str__(self) -> str:
        """As the command line has it."""
        return self.text if self.column is None else f"{self.column}={self.text}"

    def to_stored(self) -> str | dict[str, str]:
        return self.text if self.column is None else {"column": self.column, "value": self.text}

    @classmethod
    def from_stored(cls, stored: str | Mapping[str, str]) -> Marker:
        return cls(stored) if isinstance(stored, str) else cls(stored["value"], stored["column"])


def parse_markers(given: Any) -> list[Marker]:
    """From a value, "A,B", "COLUMN=A,B", a mapping by column or its JSON, or a list of those."""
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


def in_order(markers: Iterable[Marker]) -> tuple[Marker, ...]:
    """Those for every column as given, then the others sorted, so that equal mappings are equal."""
    return tuple(sorted(markers, key=lambda m: () if m.column is None else (m.column, m.text)))


def markers_of(markers: Iterable[Marker], name: str, names: Collection[str]) -> tuple[str, ...]:
    """What means missing in the column `name` of a table with these `names`."""
    return tuple(
        marker.text
        for marker in markers
        if marker.column is None or means(marker.column, name, names)
    )
