"""Dask: a task for each run of splits, and a tree of merge tasks on the workers."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from dcoreset.engines.base import Pass, S, core_count, fold, run_length, summarise_run
from dcoreset.errors import require
from dcoreset.options import ReadOptions, flat_settings
from dcoreset.sources.base import Source
from dcoreset.storage.location import StorageError
from dcoreset.storage.redaction import redact

dask = require("dask", "dask")
distributed = require("distributed", "dask")

_TASKS_PER_THREAD = 4
_FAN_IN = 4


@dataclass(frozen=True)
class DaskEngine:
    client: Any  # None for Dask's own scheduler in this process

    def run(self, job: Pass[S], source: Source, advance: Callable[[int], None]) -> S | None:
        splits, step = source.splits, 1
        if not splits:
            return None
        if source.engine is None:  # files, which can share a task
            threads = sum(self.client.nthreads().values())
            step = run_length(len(splits), _TASKS_PER_THREAD * max(threads, 2))
        shared = dask.delayed(_Opaque(job), traverse=False)
        runs = {first: splits[first : first + step] for first in range(0, len(splits), step)}
        level = leaves = [
            dask.delayed(_summarise)(shared, first, run if source.engine else _Opaque(run))
            for first, run in runs.items()
        ]
        while len(level) > 1:
            level = [
                dask.delayed(fold)(level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)
            ]
        if self.client is None:
            return level[0].compute()

        # Waiting on tiny tasks, not on the leaves, lets the workers free each summary once merged.
        counts = map(len, runs.values())
        ticks = [dask.delayed(_done)(leaf, n) for leaf, n in zip(leaves, counts, strict=True)]
        root, *futures = self.client.compute([level[0], *ticks], optimize_graph=False)
        try:
            for _, count in distributed.as_completed(
                futures, with_results=True, loop=self.client.loop
            ):
                advance(count)
            return root.result()
        finally:
            self.client.cancel([root, *futures])


class _Opaque:
    """Keeps Dask from taking a value apart, and from showing it in a log."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _summarise(job: _Opaque, first: int, splits: Any) -> Any:
    return summarise_run(job.value, first, splits.value if isinstance(splits, _Opaque) else splits)


def _done(summary: object, count: int) -> int:
    return count


@contextmanager
def connect(source: Source, options: ReadOptions) -> Iterator[DaskEngine]:
    with ExitStack() as stack:
        address = options.address
        if address is None:
            try:
                client = distributed.get_client()
            except ValueError:
                client = None
            address = dask.config.get("scheduler-address", None)
            if client is not None or (source.engine and address is None):
                yield DaskEngine(client)
                return
        stack.enter_context(dask.config.set(flat_settings(options.engine_settings)))
        if address is None:
            address = stack.enter_context(_loopback_cluster(options.threads or core_count()))
        try:
            client = distributed.Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise StorageError(redact(f"cannot reach Dask at {address}: {error}")) from None
        yield DaskEngine(stack.enter_context(client))


def _loopback_cluster(threads: int) -> Any:
    """Threads, not processes: those would rerun a script that has no `__main__` guard."""
    return distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=threads,
        processes=False,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
    )
