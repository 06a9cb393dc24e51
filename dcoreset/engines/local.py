"""The local engine runs threads. Arrow and NumPy release the GIL where the time goes."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from dcoreset.engines.base import Advance, Pass, S, fold, summarise
from dcoreset.errors import InputError
from dcoreset.options.reading import ReadOptions
from dcoreset.sources.base import Source, Split
from dcoreset.threads import as_task, core_count


@dataclass(frozen=True)
class LocalEngine:
    threads: int
    task: Callable[[Pass[Any], int, Split], Any] = summarise

    def run(self, job: Pass[S], source: Source, advance: Advance) -> S | None:
        def in_order(pool: ThreadPoolExecutor) -> Iterator[S | None]:
            waiting: deque[Future[S | None]] = deque()
            for number, split in enumerate(source.splits):
                waiting.append(pool.submit(self.task, job, number, split))
                last = number == len(source.splits) - 1
                while waiting and (last or len(waiting) > 2 * self.threads):
                    yield waiting.popleft().result()
                    advance(1)

        pool = ThreadPoolExecutor(self.threads, thread_name_prefix="dcoreset")
        try:
            with as_task():
                return fold(in_order(pool))
        finally:
            pool.shutdown(cancel_futures=True)
            pa.default_memory_pool().release_unused()  # the driver's NumPy cannot use it


@contextmanager
def connect(source: Source, options: ReadOptions) -> Iterator[LocalEngine]:
    if options.address is not None:
        raise InputError("an address needs --engine dask or --engine spark")
    yield LocalEngine(options.threads or core_count())
