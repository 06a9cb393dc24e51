"""Arrow IPC (Feather). A file splits by record batch; a stream does not split."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import pyarrow as pa

from dcoreset.budgets import BUDGETS
from dcoreset.options.reading import ReadOptions
from dcoreset.sources.base import Fetch, File, FilePlan, readable_types
from dcoreset.sources.columns.fields import Projection, hide_pandas_types, source_schema

_TRAILER_BYTES = 10  # the footer's length, then ARROW1


@dataclass(frozen=True)
class RecordBatches:
    file: File
    numbers: range | None  # None for the stream format
    footer: bytes = b""  # to read in place of the file's own

    def fetched(self, schema: pa.Schema, fetch: Fetch) -> RecordBatches:
        """Name no bytes, as Arrow does not say where a batch lies. A small file comes whole."""
        return replace(self, file=fetch([]))

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        with _opened(self.file, self.footer) as stream:
            if self.numbers is None:
                reader = pa.ipc.open_stream(stream)
                yield from map(Projection.of(reader.schema, schema.names).apply, reader)
                return
            stored = pa.ipc.open_file(stream).schema
            projection = Projection.of(stored, schema.names)
            wanted = [stored.get_field_index(name) for name in projection.roots]
            reader = pa.ipc.open_file(stream, options=pa.ipc.IpcReadOptions(included_fields=wanted))
            yield from (projection.apply(reader.get_batch(number)) for number in self.numbers)

    def locate(self, row: int) -> str:
        if self.numbers is not None:
            with _opened(self.file, self.footer) as stream:
                reader = pa.ipc.open_file(stream)
                row += sum(len(reader.get_batch(number)) for number in range(self.numbers.start))
        return f"{self.file}, row {row + 1}"


def plan(file: File, options: ReadOptions, label: str | None) -> FilePlan:
    with file.location.open() as stream, readable_types(file):
        is_stream = stream.read(4) == b"\xff\xff\xff\xff"
        stream.seek(0)
        if is_stream:
            stored = pa.ipc.open_stream(stream).schema
            return FilePlan(source_schema(stored), [RecordBatches(file, None)])
        footer = _safer_footer(stream)
    with _opened(file, footer) as stream, readable_types(file):
        reader = pa.ipc.open_file(stream)
        count = reader.num_record_batches
        if count == 1 and file.version.size < BUDGETS.batch_bytes and not len(reader.get_batch(0)):
            count = 0
    step = max(count * BUDGETS.batch_bytes // file.version.size, 1)
    runs = (range(start, min(start + step, count)) for start in range(0, count, step))
    splits = [RecordBatches(file, run, footer) for run in runs]
    return FilePlan(source_schema(reader.schema), splits)


def _safer_footer(stream: pa.NativeFile) -> bytes:
    """Return the end of the file with pandas' types hidden, or nothing if it has none."""
    end = stream.size()
    stream.seek(max(end - _TRAILER_BYTES, 0))
    length = int.from_bytes(stream.read(4), "little") + _TRAILER_BYTES
    if length > end:  # Arrow will say what is wrong
        return b""
    stream.seek(end - length)
    own = stream.read(length)
    return b"" if (safer := hide_pandas_types(own)) == own else safer


@contextmanager
def _opened(file: File, footer: bytes) -> Iterator[pa.NativeFile]:
    with file.location.open() as stream:
        yield pa.PythonFile(_OtherEnding(stream, footer), mode="r") if footer else stream


class _OtherEnding(io.RawIOBase):
    """A file, with other bytes in place of its last ones."""

    def __init__(self, stream: pa.NativeFile, ending: bytes) -> None:
        self._stream, self._ending, self._start = stream, ending, stream.size() - len(ending)

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._stream.seek(offset, whence)

    def read(self, size: int = -1) -> bytes:
        offset = self._stream.tell() - self._start
        data = self._stream.read(None if size < 0 else size)
        kept = data[: max(-offset, 0)]
        return kept + self._ending[max(offset, 0) :][: len(data) - len(kept)]
