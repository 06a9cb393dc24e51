"""Replaces a folder of Parquet files that many workers write, on a store that renames no folder.

Workers write hidden drafts, each attempt under a name of its own. The driver publishes those of
the attempts that counted. While the visible files are not one whole output, a *barrier* lies among
them: a file with a Parquet name and other contents, at which any tool's reader stops.
"""

from __future__ import annotations

import contextlib
import os
import posixpath
import re
import socket
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from dcoreset.errors import InputError
from dcoreset.storage.faults import StorageError
from dcoreset.storage.location import Location

T = TypeVar("T")

_SUCCESS = "_SUCCESS"
_PART = re.compile(r"part-\d{5,}-[0-9a-f]{8}\.parquet")
_BARRIER = re.compile(r"part-0-INCOMPLETE-(new-)?[0-9a-f]{32}\.parquet")  # sorts before any part
_DRAFT = re.compile(r"\.(?P<run>[0-9a-f]{32})-\w+\.tmp")
_BARRIER_TEXT = b"dcoreset is writing this folder, or was stopped. If so, run it again.\n"
_REQUESTS = 16  # at once


@dataclass(frozen=True)
class Draft:
    name: str
    size: int
    checksum: int


@dataclass(frozen=True)
class Folder:
    """One run's hold on a folder. It pickles, so that workers can add to it."""

    location: Location
    run: str

    def add(self, data: bytes | memoryview) -> Draft:
        draft = Draft(f".{self.run}-{uuid.uuid4().hex}.tmp", len(data), zlib.crc32(data))
        try:
            self._write(draft.name, data)
        finally:  # only now, so that a task that outlives its run leaves nothing behind
            if self.location.child(self._claim).version() is None:
                self._remove([draft.name])
                raise InputError(
                    f"the worker {socket.gethostname()} does not find this run's files in "
                    f"{self.location}. Unless another run has taken it over, write where all "
                    "workers can: to a store such as s3://, or to a folder that they share"
                )
        return draft

    def publish(self, drafts: Sequence[Draft]) -> list[str]:
        """Make these, in this order, the folder's only parts. Returns their names."""
        # With its checksum in a part's name, a reader that listed the old parts meets no new one.
        digits = max(len(str(len(drafts))), 5)
        names = [f"part-{n:0{digits}}-{d.checksum:08x}.parquet" for n, d in enumerate(drafts)]
        found = self._verified({draft.name: draft.size for draft in drafts})
        self._write(self._barrier, _BARRIER_TEXT)
        try:
            self._remove(found.keys() & {_SUCCESS})
            self._remove(filter(_PART.fullmatch, found))
            _each(lambda pair: self._make_visible(*pair), zip(drafts, names, strict=True))
            found = self._verified({n: draft.size for n, draft in zip(names, drafts, strict=True)})
            if sum(bool(_PART.fullmatch(name)) for name in found) != len(names):
                raise StorageError(f"another run is writing {self.location}")
        except BaseException:
            with contextlib.suppress(InputError, OSError):  # another run may have lifted it
                self._write(self._barrier, _BARRIER_TEXT)
            raise
        self._remove(filter(_BARRIER.fullmatch, found))
        self._write(_SUCCESS, b"")
        return names

    @property
    def _claim(self) -> str:
        """The draft that shows that the folder is still this run's."""
        return f".{self.run}-claim.tmp"

    @property
    def _barrier(self) -> str:
        return f"part-0-INCOMPLETE-{self.run}.parquet"

    @property
    def _early_barrier(self) -> str:
        """The barrier for a folder with no parts yet, which would pass for a table with no rows."""
        return f"part-0-INCOMPLETE-new-{self.run}.parquet"

    def _take(self) -> None:
        """Claim the folder. Of two runs at once the later wins, and clears the other's drafts."""
        location = self.location
        if not location.is_flat:
            location.retrying(partial(location.fs.makedirs, location.path, exist_ok=True))
        if not any(map(_PART.fullmatch, contents(location))):
            self._write(self._early_barrier, _BARRIER_TEXT)
        self._write(self._claim, b"")
        self._remove(name for name, run in self._drafts().items() if run != self.run)

    def _release(self) -> None:
        self._remove([self._claim])
        self._remove(name for name, run in self._drafts().items() if run == self.run)
        self._remove([self._early_barrier])

    def _drafts(self) -> dict[str, str]:
        """Map each draft in the folder to the run that wrote it."""
        matches = map(_DRAFT.fullmatch, contents(self.location))
        return {match[0]: match["run"] for match in matches if match}

    def _verified(self, sizes: dict[str, int]) -> dict[str, int]:
        found = contents(self.location)
        if self._claim not in found:
            raise StorageError(f"another run has taken over {self.location}, or it was removed")
        if any(found.get(name) != size for name, size in sizes.items()):
            raise StorageError(f"files that the workers wrote to {self.location} are gone or cut")
        return found

    def _write(self, name: str, data: bytes | memoryview) -> None:
        file = self.location.child(name)

        def write() -> None:
            if not file.is_local:
                file.fs.pipe_file(file.path, bytes(data))
                return
            with open(file.path, "wb") as stream:
                stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())

        self.location.retrying(write)

    def _make_visible(self, draft: Draft, name: str) -> None:
        folder = self.location
        move = folder.fs.cp_file if folder.is_flat else folder.fs.mv
        folder.retrying(partial(move, folder.child(draft.name).path, folder.child(name).path))

    def _remove(self, names: Iterable[str]) -> None:
        _each(partial(remove, self.location), names)


@contextlib.contextmanager
def claimed(location: Location) -> Iterator[Folder]:
    """Hold a folder for a run. Until it publishes, readers see the old contents, or an error."""
    folder = Folder(location.stored, uuid.uuid4().hex)
    is_new = location.is_local and not os.path.lexists(location.path)
    try:
        folder._take()
        yield folder
    finally:
        with contextlib.suppress(InputError, OSError):  # the next run clears what is left
            folder._release()
            if is_new and not contents(location):
                os.rmdir(location.path)


def contents(folder: Location) -> dict[str, int]:
    """List the size of each entry of a folder, by its name, past any cache."""

    def look() -> dict[str, int]:
        folder.fs.invalidate_cache()
        try:
            entries = folder.fs.ls(folder.path, detail=True)
        except FileNotFoundError:
            return {}
        sizes = {entry["name"].rstrip("/"): entry.get("size") or 0 for entry in entries}
        sizes.pop(folder.path.rstrip("/"), None)  # some tools store a folder as an empty object
        return {posixpath.basename(path): size for path, size in sizes.items()}

    return folder.retrying(look)


def remove(folder: Location, name: str) -> None:
    """Remove a file from a folder, unless it is gone already."""

    def attempt() -> None:
        with contextlib.suppress(FileNotFoundError):
            folder.fs.rm_file(folder.child(name).path)

    folder.retrying(attempt)


def is_own(name: str) -> bool:
    """Whether publishing may remove a file of this name."""
    return name == _SUCCESS or any(form.fullmatch(name) for form in (_PART, _BARRIER, _DRAFT))


def _each(action: Callable[[T], None], items: Iterable[T]) -> None:
    pool = ThreadPoolExecutor(_REQUESTS)
    try:
        list(pool.map(action, items))
    finally:
        pool.shutdown(cancel_futures=True)
