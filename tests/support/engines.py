"""An engine that misbehaves as a cluster may, and a way to step in between any engine's passes."""

import pickle
import pkgutil
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import dataclass, replace
from unittest import mock

import cloudpickle
import numpy as np

from dcoreset.engines.base import fold, run_length, scatter_run, summarise_run

CLUSTERS = {"dask": "dask_client", "spark": "spark"}  # each one's fixture


def _shipped(value):
    return pickle.loads(cloudpickle.dumps(value))


class Unruly:
    """Pickles every task and result, runs the tasks in a shuffled order, and runs one twice."""

    def __init__(self):
        self._random = np.random.default_rng(0)

    def run(self, job, source, advance):
        step = run_length(len(source.splits), 3)
        firsts, results = range(0, len(source.splits), step), {}
        order = self._random.permutation(firsts).tolist()
        for first in order + order[:1]:  # as if the first task's result had been lost
            splits = source.splits[first : first + step]
            advance(len(splits) * (first not in results))
            results[first] = _shipped(summarise_run(*_shipped((job, first, splits))))
        return fold(results[first] for first in firsts)

    def shuffle(self, job, source, advance):
        job, buckets = _shipped(job), defaultdict(list)
        for first in self._random.permutation(len(source.splits)).tolist():
            for piece in scatter_run(job, first, _shipped(source.splits[first : first + 1])):
                buckets[piece[0]].append(piece)
        advance(len(source.splits))
        return fold(_shipped(job.gather(p[-1] for p in sorted(own))) for own in buckets.values())


@contextmanager
def unruly_cluster():
    """Stands in for a cluster. Yields the name of the engine that leads to it."""

    @contextmanager
    def connect(source, options):
        yield Unruly()

    with mock.patch("dcoreset.engines.dask.connect", connect):
        yield "dask"


@dataclass
class _Intercepted:
    engine: object
    step_in: object
    started: int = 0

    def run(self, job, source, advance):
        self.started += 1
        return self.engine.run(job, self.step_in(self.started, source), advance)

    def shuffle(self, job, source, advance):
        self.started += 1
        return self.engine.shuffle(job, self.step_in(self.started, source), advance)


def _intercepting(name, step_in):
    """Each pass of a run reads the source that `step_in(number, source)` returns."""
    path = f"dcoreset.engines.{name}.connect"
    original = pkgutil.resolve_name(path)

    @contextmanager
    def connect(source, options):
        with original(source, options) as engine:
            yield _Intercepted(engine, step_in)

    return mock.patch(path, connect)


@contextmanager
def before_pass(number, action, engine="local"):
    """Call `action` once, just before a run starts its pass of that number, counted from 1."""
    waiting = [action]

    def step_in(started, source):
        if started == number and waiting:
            waiting.pop()()
        return source

    with _intercepting(engine, step_in):
        yield
    assert not waiting, f"no run came to a pass {number}"


def recut(cut):
    """Like Spark on a cluster that has grown: later passes find the rows in `cut(splits)`."""

    def step_in(started, source):
        return source if started == 1 else replace(source, splits=cut(source.splits))

    return _intercepting("local", step_in)
