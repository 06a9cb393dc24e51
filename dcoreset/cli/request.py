"""What a command is asked, and what it gives back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dcoreset.errors import Note
from dcoreset.options import as_list
from dcoreset.storage.location import Format, Location
from dcoreset.storage.urls import location_of

# The options that name a file to write: what a message calls it, and its format.
WRITING_OPTIONS: dict[str, tuple[str, Format | None]] = {
    "plot": ("plot", None),
    "save_elements": ("elements file", "Parquet"),
}


@dataclass(frozen=True)
class Request:
    inputs: Mapping[str, Any]  # by the names in `Command.inputs`
    output: str | None
    options: Mapping[str, Any]
    job_file: Location | None = None

    @property
    def paths_read(self) -> list[str]:
        return [path for value in self.inputs.values() for path in as_list(value)]

    @property
    def paths_written(self) -> dict[str, str]:
        """By their roles."""
        paths = {role: self.options.get(key) for key, (role, _) in WRITING_OPTIONS.items()}
        return {role: p for role, p in {"output": self.output, **paths}.items() if p is not None}

    def location(self, url: str) -> Location:
        return location_of(url, self.options.get("storage_options"))

    @property
    def destination(self) -> Location:
        assert self.output is not None
        return self.location(self.output)


@dataclass(frozen=True)
class Outcome:
    results: Sequence[Mapping[str, Any]]  # one line of JSON each
    text: str = ""  # the same for a person
    summary: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[Note] = ()
