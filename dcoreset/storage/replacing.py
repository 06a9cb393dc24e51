"""Replaces a file so that no reader sees part of it, on each kind of store."""

from __future__ import annotations

import contextlib
import glob
import os
import posixpath
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

from fsspec import AbstractFileSystem

_ABANDONED_SECONDS = 3600


def replace_local(path: Path, data: bytes, may_replace: Callable[[], bool]) -> bool:
    """Replace a local file if `may_replace` agrees. It is asked last, while other writers wait."""
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
        path.write_bytes(data)
        return True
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
        with _locked(path.parent):
            if is_allowed := may_replace():
                draft.replace(path)
        return is_allowed
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """A lock that ends with its process, and so cannot go stale. Some file systems have none."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):
                stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def protocols(fs: AbstractFileSystem) -> set[str]:
    return {fs.protocol} if isinstance(fs.protocol, str) else {*fs.protocol}


def replace_by_renaming(fs: AbstractFileSystem, path: str, data: bytes) -> None:
    """Write a draft and rename it, for a store that shows a file while it is being written."""
    draft = _beside(path, f"{uuid.uuid4().hex}.tmp")
    try:
        fs.pipe_file(draft, data)
        if not _renamed_over(fs, draft, path):
            _swap(fs, draft, path)
    except Exception:
        with contextlib.suppress(Exception):  # the first fault is the one to report
            restore(fs, path)
            fs.rm(draft)
        raise


def restore(fs: AbstractFileSystem, path: str) -> None:
    """Bring back the old file, if a writer died between the two renames of a swap."""
    if not _exists(fs, path) and _exists(fs, previous := _beside(path, "previous")):
        _rename(fs, previous, path)


def _renamed_over(fs: AbstractFileSystem, draft: str, path: str) -> bool:
    """Rename onto a file that may exist, if the store can do that in one step."""
    if "webhdfs" in protocols(fs):  # fsspec's `mv` cannot ask for this, and a gateway may ignore it
        fs._call("RENAME", method="put", path=draft, destination=path, renameoptions="OVERWRITE")
    elif "sftp" in protocols(fs):
        fs.mv(draft, path)
    else:
        return False
    return not _exists(fs, draft)


def _swap(fs: AbstractFileSystem, draft: str, path: str) -> None:
    """Set the old file aside, then rename. Arrow's HDFS would delete it first, and DBFS refuse."""
    previous = _beside(path, "previous")
    if _exists(fs, path):
        if _exists(fs, previous):
            fs.rm(previous)
        _rename(fs, path, previous)
    _rename(fs, draft, path)
    if _exists(fs, previous):
        fs.rm(previous)


def _rename(fs: AbstractFileSystem, old: str, new: str) -> None:
    fs.mv(old, new)
    if _exists(fs, old):  # WebHDFS refuses without an error
        raise OSError(f"the store did not rename {posixpath.basename(old)}")


def _exists(fs: AbstractFileSystem, path: str) -> bool:
    """Whether a file exists. fsspec's own `exists` takes any fault for a no."""
    fs.invalidate_cache()
    try:
        fs.info(path)
    except FileNotFoundError:
        return False
    return True


def _beside(path: str, suffix: str) -> str:
    folder, name = posixpath.split(path)
    return posixpath.join(folder, f".{name}.{suffix}")
