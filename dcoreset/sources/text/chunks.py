"""Reads text files as chunks of whole records in UTF-8, in any compression and encoding."""

from __future__ import annotations

import codecs
import io
import lzma
import re
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import pyarrow as pa

from dcoreset.budgets import BUDGETS
from dcoreset.errors import InputError
from dcoreset.sources.base import NOTE, Fetch, File, damaged
from dcoreset.sources.text.csv.quoting import LINE_END, StandardText, Syntax, records, standardise

JOINED = "quotes join lines: some cells hold line ends. If each line is a row, set --quote none"

_TAIL_BYTES = 1 << 14

_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\xfd7zXZ": "xz",
    b"PK\x03\x04": "zip",
    **{b"BZh%d" % level: "bz2" for level in range(1, 10)},
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


# Formats of statistical programs, by how they start, each with a way to read it in Python.
_FOREIGN = {
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": ("a Stata", "pandas.read_stata"),
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": ("a SAS", "pandas.read_sas"),
    rb"\$FL[23]@\(#\)": ("an SPSS", "pandas.read_spss"),
    rb"(?i)(?:\xef\xbb\xbf)?(?:\s*+%.*+)*+\s*@relation\s": ("an ARFF", "scipy.io.arff.loadarff"),
}


def _refuse_foreign(file: File, head: bytes) -> None:
    for start, (kind, reader) in _FOREIGN.items():
        if re.match(start, head):
            raise InputError(
                f"{file} is {kind} file, which dcoreset does not read. Load it with {reader}, "
                "and pass the DataFrame or save it as Parquet"
            )


@dataclass(frozen=True)
class TextFile:
    file: File
    compression: str | None = None
    encoding: str | None = None  # None while only ASCII has been seen
    syntax: Syntax | None = None  # of CSV; in other formats every line is a record
    start: int = 0  # where the first record is

    @classmethod
    def sniff(cls, file: File, encoding: str | None) -> TextFile:
        with file.location.open() as stream:
            magic = stream.read(min(8, file.version.size))
        compression = next((c for m, c in _COMPRESSIONS.items() if magic.startswith(m)), None)
        with cls(file, compression).open() as stream:
            head = stream.read(BUDGETS.text_sample_bytes)
        _refuse_foreign(file, head)
        encoding = _text_encoding(encoding) if encoding else _guess_encoding(head)
        text = cls(file, compression, "utf-8" if encoding == "utf-8-sig" else encoding)
        with text.open() as stream:
            head = stream.read(4096)
        if b"\0" in head:
            cause = "it is not a table in a known format, or needs --encoding"
            raise InputError(f"{file} holds NUL bytes: {cause}")
        return replace(text, start=len(codecs.BOM_UTF8) * head.startswith(codecs.BOM_UTF8))

    @property
    def _keeps_ascii(self) -> bool:
        """Whether every ASCII byte in the file is that ASCII character."""
        return (self.encoding or "ascii").startswith(("ascii", "utf-8", "cp125", "iso8859"))

    def ranges(self) -> list[tuple[int, int | None]]:
        """Cut the file into byte ranges to read in parallel. A record belongs where it starts."""
        if self.compression or not self._keeps_ascii:
            return [(self.start, None)]
        end = max(self.file.version.size, self.start + 1)
        starts = range(self.start, end, BUDGETS.text_split_bytes)
        return list(zip(starts, [*starts[1:], None], strict=True))

    @contextmanager
    def open(self) -> Iterator[Any]:
        with ExitStack() as stack:
            stream = stack.enter_context(self.file.location.open())
            try:
                if self.compression == "zip":
                    stream = self._only_member(zipfile.ZipFile(stream))
                elif self.compression == "xz":
                    stream = stack.enter_context(lzma.open(stream))
                elif self.compression:
                    stream = pa.CompressedInputStream(stream, self.compression)
                if not self._keeps_ascii:
                    stream = pa.transcoding_input_stream(stream, self.encoding, "utf-8")
                yield stream
            except (zipfile.BadZipFile, lzma.LZMAError, zlib.error) as error:
                raise damaged(self.file, error) from None
            except UnicodeError as error:
                raise self._miscoded(error) from None

    def _only_member(self, archive: zipfile.ZipFile) -> io.IOBase:
        names = [n for n in archive.namelist() if not (n.endswith("/") or n.startswith("__MACOSX"))]
        if "[Content_Types].xml" in names:
            raise InputError(f"{self.file} is a spreadsheet or a document; save it as CSV")
        if len(names) != 1:
            raise InputError(f"{self.file} holds {len(names)} files; a zip must hold one table")
        return archive.open(names[0])  # type: ignore[return-value]

    def sample(self) -> tuple[bytes, bool]:
        """Return the first lines, undecoded, and whether they are the whole file."""
        with self.open() as stream:
            head = stream.read(self.start + BUDGETS.text_sample_bytes)
            most = 4 * BUDGETS.text_chunk_bytes
            while len(head) < most and max(head.count(b"\n"), head.count(b"\r")) < 100:
                if not (more := stream.read(len(head))):
                    break
                head += more
            if not stream.read(1):
                return head[self.start :], True
        end = max(head.rfind(b"\n"), head.rfind(b"\r"))
        if end < 0:
            raise self._too_long()
        return head[self.start : end + 1], False

    def decode(self, raw: bytes) -> str:
        if not self._keeps_ascii:
            return raw.decode()
        encoding = self.encoding or _guess_encoding(raw) or "ascii"
        try:
            return raw.decode(encoding, "strict" if encoding == "utf-8" else "backslashreplace")
        except UnicodeError as error:
            raise self._miscoded(error) from None

    def _miscoded(self, error: UnicodeError) -> InputError:
        return InputError(f"{self.file} is not all in one encoding ({error}); set --encoding")

    def tail(self) -> bytes | None:
        """Return the last lines, undecoded, if they can be reached without reading the others."""
        if self.compression or not self._keeps_ascii:
            return None
        start = max(self.file.version.size - _TAIL_BYTES, self.start)
        with self.open() as stream:
            stream.seek(start)
            return stream.read(self.file.version.size - start)

    def chunks(self, start: int, stop: int | None) -> Iterator[StandardText]:
        """Yield the records that start in a range. CSV comes in its standard form."""
        with self.open() as stream:
            left = None if stop is None else self._boundary(stream, stop)
            if start != self.start:
                start = self._boundary(stream, start)
            if left is None and start == self.start:
                stream.read(start)
            else:
                stream.seek(start)
            left, rest = left and left - start, b""
            chunk, record = BUDGETS.text_chunk_bytes, BUDGETS.text_record_bytes
            while block := stream.read(chunk if left is None else min(chunk, left)):
                left = left and left - len(block)
                data = rest + block
                end = data.rfind(b"\n") + 1
                found = self.standard(data, data.rfind(b"\r", end) + 1 or end, final=False)
                rest = data[found.end :]
                if len(rest) > record:
                    raise self._too_long()
                if found.end:
                    yield self._checked(found)
            if rest := rest.rstrip(b"\x1a"):  # the end-of-file mark of DOS
                rest += b"\n" * (not rest.endswith((b"\n", b"\r")))
                found = self.standard(rest + stream.read(record) + b"\n", len(rest))
                if found.end > len(rest):  # the next range starts inside this record
                    raise self._doubtful_quote(rest)
                yield self._checked(found)

    def standard(self, data: bytes, stop: int, final: bool = True) -> StandardText:
        """Return the records that start before `stop`, with any CSV in its standard form."""
        if self.syntax is None:
            return StandardText(data[:stop], stop)
        return standardise(data, stop, self.syntax, BUDGETS.text_record_bytes, final)

    def _checked(self, found: StandardText) -> StandardText:
        if found.doubt is not None:
            raise self._doubtful_quote(found.doubt)
        if found.text.isascii():
            return found
        return replace(found, text=self.decode(found.text).encode())

    def _boundary(self, stream: pa.NativeFile, offset: int) -> int:
        """Find the start of the first record at or after `offset`.

        No record is longer than the look back, so reading from there falls into step by `offset`.
        Were this ever wrong, the range before would end inside a record, and say so.
        """
        size = self.file.version.size
        back = max(offset - (BUDGETS.text_record_bytes if self.syntax else 1), self.start)
        stream.seek(back)
        window = stream.read(min(offset + BUDGETS.text_record_bytes, size) - back)
        if not (line_end := LINE_END.search(window, offset - back - 1)):
            if back + len(window) < size:
                raise self._too_long()
            return size
        return min(back + self.standard(window + b"\n", line_end.end()).end, size)

    def _doubtful_quote(self, line: bytes) -> InputError:
        return InputError(
            f"{self.file} has a quote that never closes, or that would join whole rows, near "
            f"{line[:60].decode(errors='replace')!r}. Mend it, or set --quote none if quotes are "
            "plain text; otherwise set --quote and --escape as the file was written"
        )

    def _too_long(self) -> InputError:
        return InputError(
            f"{self.file} has a line longer than the limit of "
            f"{BUDGETS.text_record_bytes >> 20} MiB, or a quote that never closes"
        )


def _text_encoding(given: str) -> str:
    """Look up an encoding. Refuse codecs such as hex and punycode, in which no text is written."""
    try:
        name = codecs.lookup(given).name
        "a".encode(name)
    except (LookupError, ValueError):
        name = None
    if name is None or name in ("idna", "punycode") or name.endswith("escape"):
        advice = "--encoding takes a text encoding, such as utf-8 or cp1252"
        raise InputError(f"unknown encoding {given!r}; {advice}")
    return name


def _guess_encoding(head: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[:400:2], head[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    if head.isascii():
        return None
    # Text that is mostly valid UTF-8 is damaged UTF-8. Windows-1252 is valid only by accident.
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return "cp1252" if 2 * text.count("\ufffd") > beyond_ascii else "utf-8"


@dataclass(frozen=True)
class TextSplit(ABC):
    """A byte range of a text file. A format says how a chunk parses, and which records are rows."""

    text: TextFile
    start: int
    stop: int | None

    @abstractmethod
    def parse(self, chunk: bytes, schema: pa.Schema) -> pa.Table:
        """Parse whole records. A RowError counts from the start of the chunk."""

    def is_row(self, record: bytes) -> bool:
        return not record.isspace()

    def fetched(self, schema: pa.Schema, fetch: Fetch) -> Self:
        """Fetch the range, and on each side of it the bytes in which a record's end is sought."""
        size, margin = self.text.file.version.size, BUDGETS.text_record_bytes
        wanted = range(max(self.start - margin, 0), min((self.stop or size) + margin, size))
        return replace(self, text=replace(self.text, file=fetch([wanted])))

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        for chunk in self.text.chunks(self.start, self.stop):
            table = self.parse(chunk.text, schema).combine_chunks()
            noted = table.replace_schema_metadata({NOTE: JOINED}) if chunk.joins_lines else table
            yield from noted.to_batches()

    def locate(self, row: int) -> str:
        """Find a row's number and line. It reads from the top, so it is for errors only."""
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
