"""Parts of a file in a store, fetched on other threads before they are read.

A download only saves time. Whatever it lacks, or failed to fetch, is read from the store as if
there were no download. So faults are retried and reported in one place, by the task that reads.
"""

from __future__ import annotations

import io
import threading
from bisect import bisect_right
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Executor, Future, wait
from dataclasses import dataclass, field
from itertools import pairwise

import pyarrow as pa

_GAP_BYTES = 64 << 10  # unwanted bytes that are fetched to save a request
_REQUEST_BYTES = 32 << 20


def requests_for(wanted: Iterable[range]) -> list[range]:
    """Join the byte ranges that are neighbours, and cut the long ones so that they come at once."""
    joined: list[range] = []
    for own in sorted(filter(None, wanted), key=lambda own: own.start):
        if joined and own.start <= joined[-1].stop + _GAP_BYTES:
            joined[-1] = range(joined[-1].start, max(joined[-1].stop, own.stop))
        else:
            joined.append(own)
    requests = []
    for own in joined:
        count = -(-len(own) // _REQUEST_BYTES)
        cuts = [own.start + len(own) * cut // count for cut in range(count + 1)]
        requests += [range(start, stop) for start, stop in pairwise(cuts)]
    return requests


@dataclass
class Download:
    """Some requests for one file's bytes, and then a check that the file has not changed."""

    fetch: Callable[[range, threading.Event], bytes]
    check: Callable[[], object]  # which raises if it has
    requests: list[range] = field(default_factory=list)  # in the file's order
    _answers: list[Future[bytes]] = field(default_factory=list)

    @property
    def nbytes(self) -> int:
        return sum(map(len, self.requests))

    @property
    def is_started(self) -> bool:
        return bool(self._answers)

    def start(self, pool: Executor, abandoned: threading.Event) -> None:
        def finish() -> bytes:
            data = self.fetch(last, abandoned) if last else b""
            wait(others)
            self.check()
            return data

        *first, last = self.requests or [range(0)]
        others = [pool.submit(self.fetch, request, abandoned) for request in first]
        self._answers = [*others, pool.submit(finish)]

    def found_unchanged(self) -> bool:
        """Wait for the bytes, and say whether the file was still the same once they had come."""
        return self.is_started and not _failed(self._answers[-1])

    def bytes_in(self, wanted: range) -> bytes | memoryview | None:
        """Wait for a range of the file. Return None unless all of it was fetched."""
        first = max(bisect_right(self.requests, wanted.start, key=lambda own: own.start) - 1, 0)
        parts, position = [], wanted.start
        for request, answer in zip(self.requests[first:], self._answers[first:], strict=False):
            if position == wanted.stop or position not in request or _failed(answer):
                break
            if len(answer.result()) != len(request):  # the store sent some other range
                break
            start, stop = position - request.start, wanted.stop - request.start
            parts.append(memoryview(answer.result())[start:stop])
            position += len(parts[-1])
        if position < wanted.stop:
            return None
        return parts[0] if len(parts) == 1 else b"".join(parts)


def _failed(answer: Future[bytes]) -> bool:
    """Wait for an answer. If it was abandoned, so is whoever waits."""
    if isinstance(error := answer.exception(), CancelledError):
        raise CancelledError
    return error is not None


class DownloadedFile(io.RawIOBase):
    """A file that is read from a download, and is opened in its store only for other bytes."""

    def __init__(self, download: Download, size: int, opening: Callable[[], pa.NativeFile]) -> None:
        self._download, self._size, self._opening = download, size, opening
        self._position = 0
        self._stored: pa.NativeFile | None = None

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes | memoryview:
        start = self._position
        wanted = range(start, self._size if size < 0 else min(start + size, self._size))
        if (data := self._download.bytes_in(wanted)) is None:
            self._stored = self._stored or self._opening()
            data = self._stored.read_at(len(wanted), start)
        self._position += len(data)
        return data

    def close(self) -> None:
        if self._stored is not None:
            self._stored.close()
        super().close()
