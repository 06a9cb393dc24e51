"""An engine that misbehaves as a cluster may, and a way to step in between any engine's passes."""

import pickle
import pkgutil
from contextlib import contextmanager
from dataclasses import dataclass, replace
from unittest import mock

import cloudpickle
import numpy as np

from dcoreset.engines.base import fold, run_length, summarise_run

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


@contextmanager
def unruly_cluster():
    """Stands in for a cluster. Yields the name of the engine that leads to it."""

    @contextmanager
    def connect(source, options):
        yield Unruly()

    with mock.patch("dcoreset.engines.dask.connect", connect):
        yield "dask"


@dataclass
class _Interrupted:
    engine: object
    number: int
    action: object
    started: int = 0

    def run(self, job, source, advance):
        self.started += 1
        if self.started == self.number:
            self.action()
        return self.engine.run(job, source, advance)


@dataclass
class _Recut:
    engine: object
    cut: object
    started: int = 0

    def run(self, job, source, advance):
        self.started += 1
        splits = source.splits if self.started == 1 else self.cut(source.splits)
        return self.engine.run(job, replace(source, splits=splits), advance)


def _wrapping(name, wrap):
    path = f"dcoreset.engines.{name}.connect"
    original = pkgutil.resolve_name(path)

    @contextmanager
    def connect(source, options):
        with original(source, options) as engine:
            yield wrap(engine)

    return mock.patch(path, connect)


@contextmanager
def before_pass(number, action, engine="local"):
    """Call `action` once, just before a run starts its pass of that number, counted from 1."""
    waiting = [action]

    def once():
        if waiting:
            waiting.pop()()

    with _wrapping(engine, lambda running: _Interrupted(running, number, once)):
        yield
    assert not waiting, f"no run came to a pass {number}"


def recut(cut):
    """Like Spark on a cluster that has grown: later passes find the rows in `cut(splits)`."""
    return _wrapping("local", lambda running: _Recut(running, cut))
