"""Text files as chunks of whole records in UTF-8, whatever their compression and encoding."""

from __future__ import annotations

import codecs
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError
from dcoreset.maths.matrix import Ints
from dcoreset.sources.base import File, damaged

MAX_RECORD_BYTES = 1 << 20
CHUNK_BYTES = 4 << 20
SPLIT_BYTES = 32 << 20
_SAMPLE_BYTES = 1 << 17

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
_QUOTE, _LF, _CR = b'"\n\r'


@dataclass(frozen=True)
class TextFile:
    file: File
    compression: str | None = None
    encoding: str | None = None  # None while only ASCII has been seen
    delimiter: bytes | None = None  # if set, a quote that follows one can hide line ends
    start: int = 0  # where the first record is

    @classmethod
    def sniff(cls, file: File, encoding: str | None) -> TextFile:
        with file.location.open() as stream:
            magic = stream.read(min(8, file.version.size))
        compression = next((c for m, c in _COMPRESSIONS.items() if magic.startswith(m)), None)
        with cls(file, compression).open() as stream:
            head = stream.read(_SAMPLE_BYTES)
        try:
            encoding = codecs.lookup(encoding).name if encoding else _guess_encoding(head)
        except LookupError:
            raise InputError(f"unknown encoding {encoding!r}") from None
        text = cls(file, compression, "utf-8" if encoding == "utf-8-sig" else encoding)
        with text.open() as stream:
            head = stream.read(4096)
        if b"\0" in head:
            raise InputError(f"{file} is not a table in a known format, or needs --encoding")
        return replace(text, start=len(codecs.BOM_UTF8) * head.startswith(codecs.BOM_UTF8))

    @property
    def _keeps_ascii(self) -> bool:
        """Whether every ASCII byte in the file is that ASCII character."""
        return (self.encoding or "ascii").startswith(("ascii", "utf-8", "cp125", "iso8859"))

    def ranges(self) -> list[tuple[int, int | None]]:
        """Byte ranges that can be read in parallel. A record belongs to the one it starts in."""
        if self.compression or not self._keeps_ascii:
            return [(self.start, None)]
        starts = range(self.start, max(self.file.version.size, self.start + 1), SPLIT_BYTES)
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
        """The first lines, undecoded, and whether they are the whole file."""
        with self.open() as stream:
            head = stream.read(self.start + _SAMPLE_BYTES)
            while len(head) < 4 * CHUNK_BYTES and max(head.count(b"\n"), head.count(b"\r")) < 100:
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

    def chunks(self, start: int, stop: int | None) -> Iterator[bytes]:
        """The records that start in a range."""
        with self.open() as stream:
            left = None if stop is None else self._boundary(stream, stop)
            if start == self.start:
                stream.read(start)
            else:
                start = self._boundary(stream, start)
            if left is not None or start != self.start:
                stream.seek(start)
            left, rest = left and left - start, b""
            while block := stream.read(CHUNK_BYTES if left is None else min(CHUNK_BYTES, left)):
                left = left and left - len(block)
                data = rest + block
                end = last_record_end(data, self.delimiter)
                rest = data[end:]
                if len(rest) > MAX_RECORD_BYTES:
                    raise self._too_long()
                if end:
                    yield self._as_utf8(data[:end])
            if rest and last_record_end(rest + b"\n", self.delimiter) <= len(rest):
                raise InputError(f"{self.file} has a quote that never closes, near {rest[:60]!r}")
            if rest := rest.rstrip(b"\x1a"):  # the end-of-file mark of DOS
                yield self._as_utf8(rest + b"\n")

    def _as_utf8(self, raw: bytes) -> bytes:
        return raw if raw.isascii() else self.decode(raw).encode()

    def _boundary(self, stream: pa.NativeFile, offset: int) -> int:
        """The start of the first record at or after `offset`.

        No record is longer than the look back, and the first closing quote in it tells inside from
        outside. Were this ever wrong, the range before would end inside a quote, and say so.
        """
        back = max(offset - (MAX_RECORD_BYTES if self.delimiter else 1), self.start)
        stream.seek(back)
        window = stream.read(min(offset + MAX_RECORD_BYTES, self.file.version.size) - back)
        ends = back + record_ends(window, self.delimiter)
        if len(later := ends[ends >= offset]):
            return int(later[0])
        if back + len(window) < self.file.version.size:
            raise self._too_long()
        return self.file.version.size

    def _too_long(self) -> InputError:
        return InputError(
            f"{self.file} has a line longer than the limit of {MAX_RECORD_BYTES >> 20} MiB, "
            "or a quote that never closes"
        )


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


def record_ends(data: bytes, delimiter: bytes | None) -> Ints:
    """The offset after each line end that is not inside quotes."""
    codes = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero((codes == _LF) | (codes == _CR))
    if delimiter is None or _QUOTE not in data:
        return ends + 1
    # Only an odd run of quotes changes anything. At the start of a field it opens or closes.
    # Anywhere else it closes or is plain text, and either way what follows is outside.
    quotes = np.flatnonzero(codes == _QUOTE)
    first = np.flatnonzero(np.diff(quotes, prepend=-2) != 1)
    runs = quotes[first[np.diff(first, append=len(quotes)) % 2 == 1]]
    toggles = np.isin(codes[runs - 1], (delimiter[0], _LF, _CR)) | (runs == 0)
    count = np.cumsum(toggles)
    inside = (count - np.maximum.accumulate(np.where(toggles, 0, count))) % 2 == 1
    return ends[~np.append(False, inside)[np.searchsorted(runs, ends)]] + 1


def last_record_end(data: bytes, delimiter: bytes | None) -> int:
    if delimiter is not None and _QUOTE in data:
        return int(record_ends(data, delimiter).max(initial=0))
    return data.rfind(b"\n") + 1 or data.rfind(b"\r") + 1


def records(data: bytes, delimiter: bytes | None) -> list[bytes]:
    """Each record, with its line end. The LF of a CRLF is a blank record of its own."""
    edges = [0, *record_ends(data, delimiter).tolist(), len(data)]
    return [data[start:end] for start, end in pairwise(edges) if end > start]
