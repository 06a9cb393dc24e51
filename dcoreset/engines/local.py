"""The local engine runs threads: Arrow and NumPy release Python's lock where the time goes.

Many small fits do not, so the second half of a shuffle may run in processes.
"""

from __future__ import annotations

import pickle
import signal
import sys
import tempfile
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any, TypeVar

import pyarrow as pa

from dcoreset.engines.base import Advance, Pass, S, Shuffle, fold, read_split, summarise
from dcoreset.engines.read_ahead import read_ahead
from dcoreset.errors import ClusterError, InputError, require
from dcoreset.options.reading import ReadOptions
from dcoreset.sources.base import Source, Split
from dcoreset.threads import as_task, core_count

T = TypeVar("T")

_ATTEMPTS = 3  # at a shuffle's buckets, if processes die
_IDLE_SECONDS = 30  # after which a process ends, should the driver have been killed


@dataclass(frozen=True)
class LocalEngine:
    threads: int

    def run(self, job: Pass[S], source: Source, advance: Advance) -> S | None:
        with self._each_split(partial(summarise, job), source, job.schema, advance) as summaries:
            return fold(summaries)

    @contextmanager
    def _each_split(
        self, work: Callable[[int, Split], T], source: Source, schema: pa.Schema, advance: Advance
    ) -> Iterator[Iterator[T]]:
        """Apply `work` to each split and its number, on the threads. Yield the results in order."""
        with self._thread_pool() as pool, read_ahead(source.splits, schema, self.threads) as take:

            def task(number: int) -> T:
                return work(number, take(number))

            tasks = (partial(task, number) for number in range(len(source.splits)))
            yield self._in_order(pool, tasks, partial(advance, 1))

    def shuffle(self, job: Shuffle[S], source: Source, advance: Advance) -> S | None:
        """Write the pieces to a temporary file that has no name, and hand each bucket its own."""
        extents, lock = defaultdict[int, list[tuple[int, int]]](list), threading.Lock()

        def store(batches: Iterator[pa.RecordBatch]) -> list[tuple[int, int, int]]:
            stored = []
            for bucket, data in job.scatter(batches):
                with lock, _naming_the_disk():
                    start, rest = file.tell(), memoryview(data)
                    while rest:  # a write that fills the disk is cut short, and the next one fails
                        rest = rest[file.write(rest) :]
                stored.append((bucket, start, len(data)))
            return stored

        def scatter(number: int, split: Split) -> list[tuple[int, int, int]]:
            return read_split(split, job.schema, store)

        def load(bucket: int) -> Callable[[], S]:
            with lock:
                pieces = [(file.seek(start), file.read(size))[1] for start, size in extents[bucket]]
            return partial(job.gather, pieces)

        with tempfile.TemporaryFile(buffering=0, prefix="dcoreset-") as file:
            with self._each_split(scatter, source, job.schema, lambda n: advance(n / 5)) as stored:
                for bucket, start, size in chain.from_iterable(stored):
                    extents[bucket].append((start, size))
            tick = partial(advance, 0.8 * len(source.splits) / job.buckets)
            return fold(self._gathered(job, load, tick))

    def _gathered(
        self, job: Shuffle[S], load: Callable[[int], Callable[[], S]], tick: Callable[[], None]
    ) -> Iterator[S]:
        in_processes = job.wants_processes and self.threads > 1 and _can_send(job.gather)
        done = 0
        for _ in range(_ATTEMPTS):
            with (
                suppress(BrokenExecutor),
                self._process_pool() if in_processes else self._thread_pool() as pool,
            ):
                for summary in self._in_order(pool, map(load, range(done, job.buckets)), tick):
                    done += 1
                    yield summary
                return
        raise ClusterError(
            f"worker processes died {_ATTEMPTS} times, perhaps for lack of memory. Lower "
            "--threads; with --threads 1 there are none"
        )

    def _in_order(
        self, pool: Executor, tasks: Iterable[Callable[[], T]], tick: Callable[[], None]
    ) -> Iterator[T]:
        """Run tasks a few ahead of their results, so that neither piles up."""
        waiting = deque(map(pool.submit, islice(tasks := iter(tasks), 2 * self.threads)))
        while waiting:
            waiting.extend(map(pool.submit, islice(tasks, 1)))
            yield waiting.popleft().result()
            tick()

    @contextmanager
    def _thread_pool(self) -> Iterator[Executor]:
        pool = ThreadPoolExecutor(self.threads, thread_name_prefix="dcoreset")
        try:
            with as_task():
                yield pool
        finally:
            pool.shutdown(cancel_futures=True)
            pa.default_memory_pool().release_unused()  # the driver's NumPy cannot use it

    @contextmanager
    def _process_pool(self) -> Iterator[Executor]:
        """loky neither forks a process that has threads, nor runs the user's script again."""
        pool = require("loky").ProcessPoolExecutor(
            self.threads,
            timeout=_IDLE_SECONDS,
            initializer=partial(signal.signal, signal.SIGINT, signal.SIG_IGN),  # left to the driver
            env=dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1"),
        )
        try:
            yield pool
        finally:
            pool.shutdown(kill_workers=True)


@contextmanager
def _naming_the_disk() -> Iterator[None]:
    """Keep a failed write to the temporary folder from passing for a failed read of the input."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot sort the groups' rows in {tempfile.gettempdir()}: {error.strerror}. "
            "Set TMPDIR to a folder with room for the table's used columns"
        ) from None


def _can_send(work: Any) -> bool:
    """Whether this process may have children, and the work pickles: a user's loss may not."""
    import multiprocessing

    try:
        require("cloudpickle").dumps(work)
    except (pickle.PicklingError, TypeError):
        return False
    return not (multiprocessing.current_process().daemon or getattr(sys, "frozen", False))


@contextmanager
def connect(source: Source, options: ReadOptions) -> Iterator[LocalEngine]:
    if options.address is not None:
        raise InputError("an address needs --engine dask or --engine spark")
    yield LocalEngine(options.threads or core_count())
