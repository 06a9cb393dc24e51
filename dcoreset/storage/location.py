"""A file anywhere that fsspec reaches: its version, reading with retries, and atomic writes."""

from __future__ import annotations

import asyncio
import hashlib
import io
import os
import posixpath
import random
import re
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import wait
from contextlib import closing
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path, PurePosixPath
from typing import Any, Literal, TypeAlias, TypeVar

import fsspec
import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem

from dcoreset.budgets import BUDGETS
from dcoreset.errors import InputError
from dcoreset.storage import replacing
from dcoreset.storage.download import Download, DownloadedFile
from dcoreset.storage.faults import StorageError, explained, from_storage, with_errno, wrong_option
from dcoreset.storage.redaction import Url, redact_url, without_values

PathLike: TypeAlias = str | os.PathLike[str]
StorageOptions: TypeAlias = Mapping[str, Any] | None
T = TypeVar("T")

_ATTEMPTS = 4
_POLL_SECONDS = 0.1
_JITTER = random.SystemRandom()  # never seeded: tasks that failed together must not retry together
_OBJECT_STORES = {"s3", "s3a", "gs", "gcs", "abfs", "abfss", "az"}
_STAMPS = (
    *("ETag", "etag", "mtime", "LastModified", "last_modified", "updated", "created"),
    *("Last-Modified", "modificationTime", "CRC", "sha256"),
)

Format: TypeAlias = Literal["Parquet", "JSON"]
_SUFFIXES = {"Parquet": (".parquet", ".pq"), "JSON": (".json", ".jsonl", ".ndjson", ".txt")}
_COMPRESSED = {".gz", ".gzip", ".bz2", ".xz", ".zst", ".zip"}
_FORMAT_SUFFIXES = {
    *(suffix for own in _SUFFIXES.values() for suffix in own),
    *_COMPRESSED,
    *(".csv", ".tsv", ".psv", ".tab", ".xls", ".xlsx", ".ods", ".svm", ".libsvm"),
    *(".arrow", ".feather", ".ipc", ".orc", ".avro", ".h5", ".hdf5", ".npy", ".npz"),
    *(".pkl", ".pickle", ".joblib", ".toml", ".xml", ".html", ".png", ".svg", ".pdf"),
    *(".onnx", ".pmml", ".pfa", ".mlmodel", ".pb", ".tflite", ".keras", ".pt", ".pth", ".ubj"),
    *(".safetensors", ".skops", ".dill", ".cbm", ".mojo", ".mleap", ".tar", ".tgz", ".7z"),
    *(".rds", ".rda", ".rdata", ".mat", ".dta", ".sav", ".sas7bdat", ".xpt", ".arff", ".nc"),
    *(".sql", ".db", ".sqlite", ".duckdb", ".yaml", ".yml", ".py", ".md", ".tex", ".docx"),
    *(".jpg", ".jpeg", ".htm"),
}

_FIRST_AHEAD = 256 << 10  # enough for all that is guessed from the top of a file
_MOST_AHEAD = 16 << 20
_LARGE_READ = 1 << 20  # whoever asks for this much knows what they need


@dataclass(frozen=True)
class Location:
    """A path on a file system. It pickles with its storage options, so workers can open it."""

    fs: fsspec.AbstractFileSystem = field(repr=False)
    path: str = field(repr=False)
    account: tuple[tuple[str, str], ...] = ()  # the host and such, where `path` leaves them out
    within: Location | None = None  # the archive that holds it, or what it is a cache of
    meant_as_folder: bool = field(default=False, compare=False)
    pinned: Version | None = field(default=None, compare=False)  # as a listing found it
    download: Download | None = field(default=None, compare=False, repr=False)  # of that version

    def at(self, path: str) -> Location:
        """Return another path on the same file system."""
        within = self.within.at(path) if self.within and self._is_cache else self.within
        return replace(self, path=path, within=within, meant_as_folder=False, pinned=None)

    def child(self, name: str) -> Location:
        return self.at(posixpath.join(self.path, name))

    def pin(self, version: Version) -> Location:
        return replace(self, pinned=version)

    @property
    def checks_reads(self) -> bool:
        """Whether a read fails if the file is no longer the pinned one."""
        return False

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def has_folders(self) -> bool:
        return self.within.has_folders if self.within and self._is_cache else True

    @property
    def wildcard(self) -> re.Match[str] | None:
        if self.within and self._is_cache:
            return self.within.wildcard
        return re.search(r"[*?\[]", self.path)

    @property
    def _is_cache(self) -> bool:
        return self.within is not None and self.within.path == self.path

    @property
    def stored(self) -> Location:
        """The file that holds the bytes: for a member, its archive."""
        return self if self.within is None else self.within.stored

    @property
    def url(self) -> str:
        """The URL in full, with any secret still in it."""
        return self.path if self.is_local else self.fs.unstrip_protocol(self.path)

    def __str__(self) -> str:
        """A name to show. Several files may share it."""
        if self._is_cache:
            return str(self.within)
        own = self.path if self.is_local else without_values(redact_url(self.url))
        return own if self.within is None else f"{own}::{self.within}"

    @property
    def identity(self) -> str:
        """A name to store: with a digest of any query or account, but not of a credential."""
        hidden = self._hidden_parts()
        digest = hashlib.sha256(ascii(hidden).encode()).hexdigest()[:16]
        return f"{self}#{digest}" if hidden else str(self)

    def _hidden_parts(self) -> list[str]:
        outer = [] if self.within is None else self.within._hidden_parts()
        if self.is_local or self._is_cache:
            return outer
        return [*Url.parse(self.url).public_parts, *map("=".join, self.account), *outer]

    def serves_ranges(self) -> bool:
        return True

    def info(self) -> dict[str, Any]:
        return self.fs.info(self.path)

    def retrying(self, action: Callable[[], T]) -> T:
        """Run `action`, again after a transient fault. Errors leave with no credentials in them."""
        attempt = 0
        while True:
            attempt += 1
            try:
                return action()
            except Exception as error:
                if refusal := wrong_option(error, self.fs.storage_options):
                    raise refusal from None
                if isinstance(error, StorageError) or not from_storage(error):
                    raise
                fault = explained(error, str(self), self.fs.storage_options)
                if isinstance(fault, InputError) or self.is_local or attempt == _ATTEMPTS:
                    raise fault from None
            time.sleep(BUDGETS.first_retry_seconds * 2**attempt * _JITTER.uniform(0.25, 0.75))

    def version(self) -> Version | None:
        """Look up what is there now, past any cache. Return None if nothing is."""

        def look() -> Version | None:
            for path in (self.path, posixpath.dirname(self.path)):  # adlfs answers from a listing
                self.fs.invalidate_cache(path)
            try:
                return Version.of(self.info())
            except FileNotFoundError:
                return None

        return self.retrying(look)

    @property
    def is_at_hand(self) -> bool:
        """Whether a read costs no request: the file is local, or is read from a download."""
        return self.is_local or (self.download is not None and self.download.is_started)

    def open(self) -> pa.NativeFile:
        if self.download and self.download.is_started and self.pinned:
            return pa.PythonFile(DownloadedFile(self.download, self.pinned.size, self._open), "r")
        return self._open()

    def _open(self) -> pa.NativeFile:
        if self.is_local:
            return pa.OSFile(self.path)
        return pa.PythonFile(_Buffered(with_errno(self._stream)()), mode="r")

    def read_range(self, wanted: range, abandoned: threading.Event) -> bytes:
        """Fetch some bytes in one request. A cloud store's is cut short once it is `abandoned`."""
        if not self.fs.async_impl:
            with closing(self._stream()) as stream:
                stream.seek(wanted.start)
                return stream.read(len(wanted))
        answer = asyncio.run_coroutine_threadsafe(self._get(wanted), self.fs.loop)
        while not wait([answer], _POLL_SECONDS).done:
            if abandoned.is_set() and answer.cancel():
                break
        return answer.result()

    async def _get(self, wanted: range) -> bytes:
        return await self.fs._cat_file(self.path, start=wanted.start, end=wanted.stop)

    def _stream(self) -> Any:
        return self.fs.open(self.path, "rb", cache_type="none")

    def read(self) -> bytes:
        if self.within and not self.has_folders:  # a cache hides what a web server answers
            return self.within.read()
        self.fs.invalidate_cache(self.path)
        return self.retrying(lambda: self.fs.cat_file(self.path))

    def check_name(self, written: Format | None) -> None:
        """Refuse to write a file under a name that promises something else."""
        if self.meant_as_folder or (self.is_local and os.path.isdir(self.path)):
            raise InputError(f"{self} is a folder; name a file to write")
        if self.within is not None and not self._is_cache:
            raise InputError(f"cannot write {self}, inside an archive")
        if written is not None:
            check_suffix(str(self), written)

    def check_bucket(self) -> None:
        """Refuse a bucket that does not exist. A write makes folders, but no bucket."""
        stored = self.stored
        if not replacing.protocols(stored.fs) & _OBJECT_STORES:
            return
        try:
            stored._look_at_bucket(bucket := stored.path.partition("/")[0])
        except FileNotFoundError:
            raise InputError(f"cannot write {self}: the bucket {bucket!r} does not exist") from None
        except Exception as error:  # keys that may write need not be allowed to look
            if not from_storage(error):
                raise

    def _look_at_bucket(self, bucket: str) -> None:
        self.fs.info(bucket)

    def write(self, data: bytes) -> None:
        is_json = data.startswith(b"{")
        self.check_name("Parquet" if data.startswith(b"PAR1") else "JSON" if is_json else None)
        self.replace_contents(data)

    def replace_contents(self, data: bytes) -> None:
        """Write the file so that a reader sees the old bytes or the new, never a mix."""
        if self.is_local:
            self.retrying(lambda: replacing.replace_local(Path(self.path), data, lambda: True))
        elif self.is_flat:
            self.retrying(lambda: self.fs.pipe_file(self.path, data))
        else:
            self.retrying(lambda: replacing.replace_by_renaming(self.fs, self.path, data))

    def replace_if(self, seen: Version | None, data: bytes) -> bool:
        """Replace the file unless another writer has since it was `seen`, and say which."""

        def is_as_seen() -> bool:
            return self.version() == seen

        if self.is_local:
            return self.retrying(lambda: replacing.replace_local(Path(self.path), data, is_as_seen))
        if is_allowed := is_as_seen():
            self.replace_contents(data)
        return is_allowed

    def recover(self) -> None:
        """Undo a replacement that was cut short."""
        if not (self.is_local or self.is_flat):
            self.retrying(lambda: replacing.restore(self.fs, self.path))

    @property
    def is_flat(self) -> bool:
        """Whether it is in a store that has no real folders, and shows only whole files."""
        return bool(replacing.protocols(self.stored.fs) & {*_OBJECT_STORES, "memory"})


@dataclass(frozen=True)
class Version:
    """Enough about a file to notice that it was rewritten."""

    size: int
    stamp: str

    @classmethod
    def of(cls, info: Mapping[str, Any]) -> Version:
        name = next((name for name in _STAMPS if name in info), "")
        stamp = info.get(name, "")
        stamp = round(stamp.timestamp(), 6) if isinstance(stamp, datetime) else stamp
        stamp = round(stamp, 6) if isinstance(stamp, float) else str(stamp).strip('"')
        return cls(info.get("size") or 0, f"{name}:{stamp}")

    def contradicts(self, other: Version) -> bool:
        """Whether the file changed. Stamps count only if of one kind, as a listing's may differ."""
        comparable = self.stamp.partition(":")[0] == other.stamp.partition(":")[0]
        return self.size != other.size or (comparable and self.stamp != other.stamp)


def names_parquet(path: str) -> bool:
    return path.lower().endswith(_SUFFIXES["Parquet"])


def check_suffix(name: str, written: Format) -> None:
    """Refuse a name that promises another format than the one that is written."""
    suffixes = [suffix.lower() for suffix in PurePosixPath(name).suffixes] or [""]
    own = _SUFFIXES[written]
    if written == "Parquet" and suffixes[-1] in _COMPRESSED and set(own) & set(suffixes):
        return  # by custom, this names the compression inside the file
    if suffixes[-1] in _FORMAT_SUFFIXES and suffixes[-1] not in own:
        problem = f"{name} would hold {written}, which {suffixes[-1]} does not say"
        raise InputError(f"{problem}; end the name with {own[0]}")


class _Buffered(io.RawIOBase):
    """A stream whose small reads come from a buffer, which grows while they follow one another."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._position = 0
        self._start, self._held = 0, b""  # `_stream` stands at the end of what is held
        self._ahead = _FIRST_AHEAD

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            self._stream.seek(0, io.SEEK_END)
            self._start, self._held = self._stream.tell(), b""
        self._position = offset + (0, self._position, self._start)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        skipped = self._position - self._start
        data = self._held[skipped : None if size < 0 else skipped + size] if skipped >= 0 else b""
        if len(data) != size:
            data += self._fetch(self._position + len(data), size - len(data) if size > 0 else -1)
        self._position += len(data)
        return data

    def _fetch(self, start: int, size: int) -> bytes:
        ahead = 0
        if start != self._start + len(self._held):
            self._stream.seek(start)
            self._ahead = _FIRST_AHEAD
        elif size < _LARGE_READ:
            ahead, self._ahead = self._ahead, min(4 * self._ahead, _MOST_AHEAD)
        self._start = start
        self._held = with_errno(self._stream.read)(size if size < 0 else max(size, ahead))
        return self._held if size < 0 else self._held[:size]

    def close(self) -> None:
        self._held = b""
        self._stream.close()
        super().close()
