"""What the line-based formats share: chunked parsing, and finding a row again for an error."""

from __future__ import annotations

import codecs
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa

from dcoreset.sources.text import TextFile, records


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
            yield from self.parse(chunk, schema).combine_chunks().to_batches()

    def locate(self, row: int) -> str:
        """Counts from the top of the file, so it is for errors only."""
        text, rows, line, previous = self.text, 0, 1, b""
        with text.open() as stream:
            line += len(stream.read(text.start).removeprefix(codecs.BOM_UTF8).splitlines())
        ranges = [(text.start, self.start)] * (self.start > text.start) + [(self.start, self.stop)]
        for start, stop in ranges:
            wanted = rows + row if start == self.start else None
            for chunk in text.chunks(start, stop):
                for record in records(chunk, text.delimiter):
                    if self.is_row(record):
                        if rows == wanted:
                            return f"{text.file}, row {rows + 1} (line {line})"
                        rows += 1
                    if not (record == b"\n" and previous.endswith(b"\r")):
                        line += len(record.splitlines())
                    previous = record
        return str(text.file)
