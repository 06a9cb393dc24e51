"""Is the file that a task finds the one that the driver listed, or a worker's copy of it?"""

from __future__ import annotations

import hashlib
import socket

from dcoreset.errors import InputError, data_changed
from dcoreset.sources.base import File

_PIECES, _PIECE_BYTES = 16, 1 << 14  # the driver must not read all that the workers are there for
_PARTLY_COMPARED = (
    "workers read local files whose modification times are not the driver's. They were taken for "
    f"copies, as their sizes and {_PIECES} samples of their bytes agree"
)


def fingerprint(file: File) -> bytes:
    """A digest of a small file, or of pieces from the start to the end of a larger one."""
    last, digest = max(file.version.size - _PIECE_BYTES, 0), hashlib.sha256()
    with file.location.open() as stream:
        for start in sorted({last * piece // (_PIECES - 1) for piece in range(_PIECES)}):
            digest.update(stream.read_at(_PIECE_BYTES, start))
    return digest.digest()[:12]


def check_unchanged(file: File, listed: bytes | None) -> str | None:
    """Raises, or may return a note. Only a local file that went to a cluster has a fingerprint."""
    if file.location.checks_reads:
        return None
    now = file.location.version()
    if now is not None and not now.contradicts(file.version):
        return None
    if listed is None:
        raise data_changed(f"{file} was rewritten or removed")
    if now is None:
        raise InputError(
            f"{file} is on the driver, but the worker {socket.gethostname()} does not find it. "
            "Unless it was removed during the run, put the data where all workers can read it: "
            "in a store such as s3://, or under the same path on each"
        )
    if now.size != file.version.size or fingerprint(file) != listed:
        raise data_changed(
            f"{file} was rewritten, or the worker {socket.gethostname()} has another file there"
        )
    return _PARTLY_COMPARED if now.size > _PIECES * _PIECE_BYTES else None
