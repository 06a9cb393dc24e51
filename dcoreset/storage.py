"""Files anywhere fsspec reaches: finding them, reading with retries, and writing atomically."""

from __future__ import annotations

import contextlib
import errno
import glob
import os
import re
import time
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import fsspec
import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem

from dcoreset.errors import InputError
from dcoreset.redaction import redact

PathLike: TypeAlias = str | os.PathLike[str]
StorageOptions: TypeAlias = Mapping[str, Any] | None
T = TypeVar("T")

_ATTEMPTS = 4
_FIRST_WAIT_SECONDS = 0.25
_ABANDONED_SECONDS = 3600
_ATOMIC_PUT = {"s3", "s3a", "gs", "gcs", "abfs", "az", "memory"}


class StorageError(OSError):
    """A store failed for a reason that is not the input's fault. The message holds no secrets."""


@dataclass(frozen=True)
class Location:
    """A path on a file system. It pickles with its storage options, so workers can open it."""

    fs: fsspec.AbstractFileSystem = field(repr=False)
    path: str = field(repr=False)

    @classmethod
    def of(cls, url: PathLike, options: StorageOptions = None) -> Location:
        url = os.fspath(url)
        try:
            remote = "://" in url and not url.startswith("file:")
            return cls(*fsspec.core.url_to_fs(url, **((options or {}) if remote else {})))
        except (ImportError, TypeError, ValueError) as error:
            hint = "; install dcoreset's [s3] extra" if url.startswith("s3") else ""
            hint = hint if isinstance(error, ImportError) else ""
            raise InputError(redact(f"cannot open {url}: {error}{hint}", options)) from None

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def __str__(self) -> str:
        return self.path if self.is_local else redact(self.fs.unstrip_protocol(self.path))

    def is_same(self, other: Location) -> bool:
        if self.is_local and other.is_local:
            return os.path.realpath(self.path) == os.path.realpath(other.path)
        return str(self) == str(other)

    def may_hold(self, other: Location) -> bool:
        """Whether listing this file, folder or glob could find `other`."""
        if self.is_local or other.is_local:
            return self.is_local and other.is_local  # a link can lead anywhere
        return other.path.startswith(re.split(r"[*?\[]", self.path)[0].rstrip("/"))

    def retrying(self, action: Callable[[], T]) -> T:
        """Run `action`, again after a transient fault. Errors leave with no credentials in them."""
        attempt = 0
        while True:
            attempt += 1
            try:
                return action()
            except Exception as error:
                if isinstance(error, StorageError) or not _from_storage(error):
                    raise
                cause = redact(
                    getattr(error, "strerror", None) or str(error), self.fs.storage_options
                )
                if isinstance(error, FileNotFoundError):
                    raise InputError(f"{self} does not exist") from None
                if isinstance(error, _USERS_FAULT) or "Credentials" in type(error).__name__:
                    raise InputError(f"cannot access {self}: {cause}") from None
                if self.is_local or attempt == _ATTEMPTS:
                    raise StorageError(f"{self}: {cause}") from None
            time.sleep(_FIRST_WAIT_SECONDS * 2 ** (attempt - 1))

    def version(self) -> Version | None:
        """What is there now, past any cache, or None if nothing is."""

        def look() -> Version | None:
            self.fs.invalidate_cache(self.path)
            try:
                return Version.of(self.fs.info(self.path))
            except FileNotFoundError:
                return None

        return self.retrying(look)

    def open(self) -> pa.NativeFile:
        if self.is_local:
            return pa.OSFile(self.path)
        stream = _with_errno(self.fs.open)(self.path, "rb", cache_type="none")
        return pa.PythonFile(_RemoteStream(stream), mode="r")

    def read(self) -> bytes:
        self.fs.invalidate_cache(self.path)
        return self.retrying(lambda: self.fs.cat_file(self.path))

    def write(self, data: bytes) -> None:
        """Replace the file in one step: a reader sees the old bytes or the new, never a mix."""
        protocols = {self.fs.protocol} if isinstance(self.fs.protocol, str) else {*self.fs.protocol}
        if self.is_local:
            self.retrying(lambda: _replace_local(Path(self.path), data))
        elif protocols & _ATOMIC_PUT:
            self.retrying(lambda: self.fs.pipe_file(self.path, data))
        else:
            folder, _, name = self.path.rpartition("/")
            draft = f"{folder}/.{name}.{uuid.uuid4().hex}.tmp"
            self.retrying(lambda: self.fs.pipe_file(draft, data))
            self.retrying(lambda: self.fs.mv(draft, self.path))

    def check_writable(self) -> None:
        """Fail now, rather than after the passes, where that can be known."""
        if not self.is_local:
            return
        path = Path(self.path)
        folder = next(parent for parent in path.parents if parent.exists())
        if path.is_dir():
            raise InputError(f"the output {self} is a folder; name a file")
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"cannot write {self}: {folder} is not a writable folder")


class _RemoteStream:
    """Arrow reports bad bytes as an OSError with no errno, so a store's faults must have one."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.read = _with_errno(stream.read)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _with_errno(function: Callable[..., T]) -> Callable[..., T]:
    def call(*arguments: Any, **keywords: Any) -> T:
        try:
            return function(*arguments, **keywords)
        except OSError as error:
            error.errno = error.errno or errno.EIO
            raise

    return call


_USERS_FAULT = (PermissionError, IsADirectoryError, NotADirectoryError)


def _from_storage(error: Exception) -> bool:
    clients = ("botocore", "aiobotocore", "aiohttp", "azure", "gcsfs", "fsspec")
    return isinstance(error, OSError) or type(error).__module__.startswith(clients)


@dataclass(frozen=True)
class Version:
    """Enough about a file to notice that it was rewritten."""

    size: int
    stamp: str

    @classmethod
    def of(cls, info: Mapping[str, Any]) -> Version:
        names = ("ETag", "etag", "mtime", "LastModified", "last_modified", "updated", "created")
        name = next((name for name in names if name in info), "")
        stamp = info.get(name, "")
        stamp = round(stamp.timestamp(), 6) if isinstance(stamp, datetime) else stamp
        stamp = round(stamp, 6) if isinstance(stamp, float) else str(stamp).strip('"')
        return cls(info.get("size") or 0, f"{name}:{stamp}")

    def contradicts(self, other: Version) -> bool:
        """A store may stamp a file one way in a listing, and another way when asked about it."""
        comparable = self.stamp.partition(":")[0] == other.stamp.partition(":")[0]
        return self.size != other.size or (comparable and self.stamp != other.stamp)


def _replace_local(path: Path, data: bytes) -> None:
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
        path.write_bytes(data)
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    for abandoned in path.parent.glob(f".{glob.escape(path.name)}.*.tmp"):
        with contextlib.suppress(OSError):
            if time.time() - abandoned.stat().st_mtime > _ABANDONED_SECONDS:
                abandoned.unlink()
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
