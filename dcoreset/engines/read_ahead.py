"""Keeps a store busy: fetches the bytes of the next splits while the cores work on these.

A store is slow to answer and slow on any one connection, so the requests in flight set the pace.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, islice

import pyarrow as pa

from dcoreset.budgets import BUDGETS
from dcoreset.sources.base import Split
from dcoreset.sources.files.readers import file_splits, with_downloads
from dcoreset.storage.download import Download

_REQUESTS_PER_CORE = 8
_MOST_REQUESTS = 64


@contextmanager
def read_ahead(
    splits: Sequence[Split], schema: pa.Schema, cores: int = 1
) -> Iterator[Callable[[int], Split]]:
    """Yield a function that gives out the split at a place. Ask once for each, about in order."""
    if all(own.file.location.is_local for own in file_splits(splits)):
        yield splits.__getitem__
        return
    requests = min(_REQUESTS_PER_CORE * cores, _MOST_REQUESTS)
    pool = ThreadPoolExecutor(requests, thread_name_prefix="dcoreset-fetch")
    window = _Window(splits, schema, pool, 2 * requests, cores * BUDGETS.ahead_bytes)
    try:
        yield window.take
    finally:  # an error or an interrupt must not wait for the store
        pool.shutdown(wait=False, cancel_futures=True)
        window.abandoned.set()


@dataclass(frozen=True)
class _Prepared:
    """A split that reads from some downloads, once those have been started."""

    split: Split
    downloads: Sequence[Download] = ()

    @classmethod
    def of(cls, split: Split, schema: pa.Schema) -> _Prepared:
        """Find which bytes a split needs, which may take a request for a footer."""
        try:
            split = with_downloads(split, schema)
        except Exception:  # its task meets the same fault, and retries or reports it
            return cls(split)
        downloads = [own.download for own in file_splits([split]) if own.download]
        totals = accumulate(download.nbytes for download in downloads)
        return cls(split, downloads[: sum(total <= BUDGETS.fetched_bytes for total in totals)])

    @property
    def nbytes(self) -> int:
        return sum(download.nbytes for download in self.downloads)


class _Window:
    """The splits that come next: some being downloaded, and after those some being prepared."""

    def __init__(
        self, splits: Sequence[Split], schema: pa.Schema, pool: Executor, length: int, budget: int
    ) -> None:
        self._pool, self._length, self._budget = pool, length, budget
        self._later = ((n, pool.submit(_Prepared.of, own, schema)) for n, own in enumerate(splits))
        self._preparing: deque[tuple[int, Future[_Prepared]]] = deque(islice(self._later, length))
        self._started: dict[int, _Prepared] = {}
        self._lock = threading.Lock()
        self.abandoned = threading.Event()

    def take(self, place: int) -> Split:
        with self._lock:
            while place not in self._started:
                self._start_next()
            taken = self._started.pop(place)
            while self._preparing and self._has_room():
                self._start_next()
        return taken.split

    def _has_room(self) -> bool:
        wanted = [*self._started.values(), self._preparing[0][1].result()]
        return len(wanted) <= self._length and sum(own.nbytes for own in wanted) <= self._budget

    def _start_next(self) -> None:
        place, prepared = self._preparing.popleft()
        self._preparing.extend(islice(self._later, 1))
        self._started[place] = prepared.result()
        for download in self._started[place].downloads:
            download.start(self._pool, self.abandoned)
