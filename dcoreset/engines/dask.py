"""The Dask engine: a task for each run of splits, and a tree of merge tasks on the workers."""

from __future__ import annotations

import logging
import operator
import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from dcoreset.engines.base import (
    Advance,
    Pass,
    Piece,
    S,
    Shuffle,
    fold,
    run_length,
    scatter_run,
    summarise_run,
)
from dcoreset.engines.shipping import shipped
from dcoreset.errors import ClusterError, InputError, require
from dcoreset.options.reading import ReadOptions, flat_settings
from dcoreset.sources.base import Source, Split
from dcoreset.sources.memory.dask_collections import Graph, Recipe
from dcoreset.storage.redaction import redact
from dcoreset.threads import core_count

dask = require("dask", "dask")
distributed = require("distributed", "dask")
cloudpickle = require("cloudpickle", "dask")

_TASKS_PER_THREAD = 4
_FAN_IN = 4


@dataclass(frozen=True)
class DaskEngine:
    client: Any  # None for Dask's own scheduler in this process

    def run(self, job: Pass[S], source: Source, advance: Advance) -> S | None:
        if not source.splits:
            return None
        graph, leaves = self._reading(partial(summarise_run, job), job.schema, source)
        return self._merged(graph, leaves, source, advance)

    def shuffle(self, job: Shuffle[S], source: Source, advance: Advance) -> S | None:
        """Use a bag's shuffle, which needs no pandas. It keeps the number of its partitions."""
        graph, leaves = self._reading(partial(_scatter, job), job.schema, source)
        name, parts = f"pieces-{uuid.uuid4().hex}", max(len(leaves), job.buckets)
        graph |= {(name, n): (list, leaves[n] if n < len(leaves) else []) for n in range(parts)}
        pieces = require("dask.bag", "dask").Bag(graph, name, parts)
        buckets = pieces.groupby(operator.itemgetter(0), shuffle="tasks")
        graph, gather = dict(buckets.__dask_graph__()), f"gather-{name}"
        graph[gather] = shipped(partial(_gather, job.gather), cloudpickle.dumps)
        calls = [(operator.call, gather, key) for key in buckets.__dask_keys__()]
        return self._merged(graph, _added(graph, "gather", calls), source, advance)

    def _reading(
        self, task: Callable[..., Any], schema: Any, source: Source
    ) -> tuple[Graph, list[Any]]:
        """Build a task for each run of splits, and return the graph and those tasks' keys.

        All that is ours is pickled already. So Dask neither takes it apart nor shows it in a log.
        """
        inputs, recipes = source.frame(schema) if source.engine else ({}, self._runs(source))
        job = f"job-{uuid.uuid4().hex}"
        graph = inputs | {job: shipped(partial(_on_splits, task), cloudpickle.dumps)}
        calls = [(operator.call, job, cloudpickle.dumps(r), *r.needs) for r in recipes]
        return graph, _added(graph, "summarise", calls)

    def _merged(self, graph: Graph, leaves: list[Any], source: Source, advance: Advance) -> Any:
        """Merge the results of some tasks in a tree, and compute that."""
        level, merge = leaves, shipped(fold, cloudpickle.dumps)
        while len(level) > 1:
            starts = range(0, len(level), _FAN_IN)
            level = _added(graph, "merge", [(merge, level[at : at + _FAN_IN]) for at in starts])
        if self.client is None:
            return (dask.base.get_scheduler() or dask.threaded.get)(graph, level[0])
        with _plain_errors():
            return self._on_cluster(graph, leaves, level[0], len(source.splits), advance)

    def _runs(self, source: Source) -> list[Recipe]:
        splits, threads = source.splits, sum(self.client.nthreads().values())
        step = run_length(len(splits), _TASKS_PER_THREAD * max(threads, 2))
        return [
            Recipe(first, partial(list, splits[first : first + step]))
            for first in range(0, len(splits), step)
        ]

    def _on_cluster(
        self, graph: Graph, leaves: Sequence[Any], root: Any, splits: int, advance: Advance
    ) -> Any:
        # Waiting on tiny tasks, not on the leaves, lets the workers free each summary once merged.
        ticks = {(f"done-{name}", place): (id, (name, place)) for name, place in leaves}
        merged, *futures = self.client.get(graph | ticks, [root, *ticks], sync=False)
        try:
            for future in distributed.as_completed([merged, *futures], loop=self.client.loop):
                if future is merged:
                    break
                if future.status != "finished":
                    future.result()  # raises what went wrong
                future.release()  # or a lost worker's ticks would have their leaves run again
                advance(splits / len(futures))
            return merged.result()
        finally:
            self.client.cancel([merged, *futures])


def _added(graph: Graph, name: str, tasks: list[Any]) -> list[Any]:
    """Put tasks in a graph under keys of their own, and return those."""
    name = f"{name}-{uuid.uuid4().hex}"
    graph.update(((name, place), task) for place, task in enumerate(tasks))
    return [(name, place) for place in range(len(tasks))]


def _on_splits(task: Callable[..., Any], pickled: bytes, *inputs: Any) -> Any:
    recipe = pickle.loads(pickled)
    return task(recipe.first, recipe.splits(*inputs))


def _scatter(job: Shuffle[Any], first: int, splits: Iterable[Split]) -> list[Piece]:
    return list(scatter_run(job, first, splits))


def _gather(gather: Callable[..., S], buckets: Iterable[tuple[int, list[Piece]]]) -> S | None:
    return fold(gather(piece[-1] for piece in sorted(pieces)) for _, pieces in buckets)


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise InputError(str(error)) from None
    except CancelledError as error:
        reason = getattr(error, "reason", "unknown")
        raise ClusterError(
            f"Dask cancelled the pass (its reason: {reason}). The cluster may have been "
            "restarted or closed; run the job again"
        ) from None
    except distributed.KilledWorker as error:
        raise ClusterError(
            f"{error.allowed_failures + 1} Dask workers died on the same task. If they ran out of "
            "memory, give each more of it or fewer threads"
        ) from None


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
            raise ClusterError(redact(f"cannot reach Dask at {address}: {error}")) from None
        stack.enter_context(client)
        stack.enter_context(client.as_current())  # so that a nested `connect` borrows it
        yield DaskEngine(client)


def is_open() -> bool:
    """Whether the caller has a client. Unlike `get_client`, this never makes one."""
    try:
        return distributed.default_client().status == "running"
    except ValueError:
        return False


def _loopback_cluster(threads: int) -> Any:
    """Start a cluster of threads. Processes would rerun a script that has no `__main__` guard."""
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
