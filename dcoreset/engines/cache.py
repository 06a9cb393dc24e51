"""Decode once: later passes on this host read the first pass's columns from a temporary file.

The file has no name, so the system takes it back however the process ends. A file's version is
still checked in every pass.
"""

from __future__ import annotations

import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import IO, Any

import pyarrow as pa

from dcoreset.sources.base import Fetch, FilePart, Source
from dcoreset.sources.files.readers import FileSplit

_FREE_SHARE = 0.5  # of the temporary folder's free space

Extent = tuple[int, int]  # where a batch starts in the file, and its length


class _BatchFile:
    """Batches in one file, which several threads share."""

    def __init__(self, file: IO[bytes], budget: float) -> None:
        self._file, self._budget, self._used, self._lock = file, budget, 0, threading.Lock()

    def put(self, batch: pa.RecordBatch) -> Extent | None:
        """Append a batch and return where it lies, or None if there is no room."""
        if self._used + batch.nbytes > self._budget:
            return None
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_batch(batch)
        data = sink.getvalue()
        with self._lock:
            start, self._used = self._used, self._used + len(data)
            with suppress(OSError):
                self._file.seek(start)
                if self._used <= self._budget and self._file.write(data) == len(data):
                    return start, len(data)
            self._budget = 0
        return None

    def get(self, extent: Extent) -> pa.RecordBatch:
        start, length = extent
        with self._lock:
            self._file.seek(start)
            data = self._file.read(length)
        return pa.ipc.open_stream(data).read_next_batch()


@dataclass
class _Stored:
    """Which columns of a split are in the cache, and where."""

    schema: pa.Schema | None = None
    extents: tuple[Extent, ...] = ()

    def has(self, schema: pa.Schema) -> bool:
        return self.schema is not None and self.schema.equals(schema, check_metadata=True)


@dataclass(frozen=True)
class _CachedSplit:
    """A split that stores its batches the first time that it is read to the end."""

    inner: FilePart
    store: _BatchFile
    stored: _Stored = field(default_factory=_Stored)

    @property
    def rows(self) -> int:
        return getattr(self.inner, "rows", 0)

    def fetched(self, schema: pa.Schema, fetch: Fetch) -> _CachedSplit:
        if self.stored.has(schema):
            return self
        return replace(self, inner=self.inner.fetched(schema, fetch))

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        if self.stored.has(schema):
            yield from map(self.store.get, self.stored.extents)
            return
        extents: list[Extent] | None = []
        for batch in self.inner.batches(schema):
            if extents is not None:
                extent = self.store.put(batch) if batch.num_columns else None
                extents = None if extent is None else [*extents, extent]
            yield batch
        if extents is not None:
            self.stored.schema, self.stored.extents = schema, tuple(extents)

    def locate(self, row: int) -> str:
        return self.inner.locate(row)


@contextmanager
def decoded_once(source: Source, gigabytes: float) -> Iterator[Source]:
    """Yield the source with its slow splits cached after one reading, as far as they fit."""
    file = None
    if gigabytes and source.files and any(map(_is_slow, source.splits)):
        with suppress(OSError):  # no folder can be written
            file = tempfile.TemporaryFile(buffering=0, prefix="dcoreset-")  # noqa: SIM115
    if file is None:
        yield source
        return
    with file:
        free = shutil.disk_usage(tempfile.gettempdir()).free
        store = _BatchFile(file, min(gigabytes * 1e9, _FREE_SHARE * free))
        splits = [
            replace(split, inner=_CachedSplit(split.inner, store)) if _is_slow(split) else split
            for split in source.splits
        ]
        yield replace(source, splits=splits)


def _is_slow(split: Any) -> bool:
    """Whether reading a split is mostly parsing or downloading."""
    return isinstance(split, FileSplit) and (split.is_text or not split.file.location.is_local)
