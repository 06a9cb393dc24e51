"""What the line-based formats share: chunked parsing, and finding a row again for an error."""

from __future__ import annotations

import codecs
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import pyarrow as pa

from dcoreset.errors import Note
from dcoreset.sources.base import NOTE
from dcoreset.sources.text.chunks import TextFile
from dcoreset.sources.text.csv.quoting import JOINED, records
from dcoreset.sources.text.evidence import Evidence
from dcoreset.sources.text.values import Notation


@dataclass(frozen=True)
class TextSplit(ABC):
    """A byte range of a text file. A format says how a chunk parses, and which records are rows."""

    text: TextFile
    start: int
    stop: int | None

    @abstractmethod
    def parse(self, chunk: bytes, schema: pa.Schema) -> pa.Table:
        """May raise a RowError that counts from the start of the chunk."""

    def is_row(self, record: bytes) -> bool:
        return not record.isspace()

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        for chunk in self.text.chunks(self.start, self.stop):
            table = self.parse(chunk.text, schema).combine_chunks()
            noted = table.replace_schema_metadata({NOTE: JOINED}) if chunk.joins_lines else table
            yield from noted.to_batches()

    def locate(self, row: int) -> str:
        """Counts from the top of the file, so it is for errors only."""
        text, rows, line, previous = self.text, 0, 1, b""
        with text.open() as stream:
            line += len(stream.read(text.start).removeprefix(codecs.BOM_UTF8).splitlines())
        ranges = [(text.start, self.start)] * (self.start > text.start) + [(self.start, self.stop)]
        for start, stop in ranges:
            wanted = rows + row if start == self.start else None
            for chunk in text.chunks(start, stop):
                for record in records(chunk.text, quoted=text.syntax is not None):
                    if self.is_row(record):
                        if rows == wanted:
                            return f"{text.file}, row {rows + 1} (line {line})"
                        rows += 1
                    if not (record == b"\n" and previous.endswith(b"\r")):
                        line += len(record.splitlines())
                    previous = record
        return str(text.file)


@dataclass(frozen=True)
class GuessedSplit(TextSplit):
    """Of a format whose columns' types have to be guessed."""

    notations: Mapping[str, Notation]

    @abstractmethod
    def look(self, is_open: Callable[[str], bool]) -> Iterator[Mapping[str, Evidence]]:
        """Chunk by chunk, what the cells show of the columns that are still in question."""

    def settled(self, notations: Mapping[str, Notation], has_backslashes: bool) -> Self:
        syntax = self.text.syntax
        syntax = syntax.with_backslash() if syntax and has_backslashes else syntax
        return replace(self, text=replace(self.text, syntax=syntax), notations=notations)


@dataclass(frozen=True)
class Draft:
    """A text file's plan, before the table's files have settled the types between them."""

    names: tuple[str, ...]
    evidence: Mapping[str, Evidence]
    splits: Sequence[GuessedSplit]
    is_complete: bool  # whether the evidence is of every row
    is_open_ended: bool = False  # whether any row may bring a new column
    aside: frozenset[str] = frozenset()  # a row index, or the fields of JSON's objects
    guesses: Sequence[str] = ()
    notes: Sequence[Note] = ()

    @property
    def delimiter(self) -> str | None:
        syntax = self.splits[0].text.syntax
        return syntax.delimiter if syntax else None

    @property
    def has_backslashes(self) -> bool:
        syntax = self.splits[0].text.syntax
        return syntax is not None and syntax.escapes[0] == "\\"
