"""Fit the groups that are too large for a task, each on the whole cluster, in shared passes.

Each group's method runs in a thread, and waits whenever it asks for a pass. Once all are waiting
or done, one pass answers them together. So no method needs to know that there are groups.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from queue import SimpleQueue
from typing import Any, Generic, TypeVar, cast

import numpy as np
import pyarrow as pa

from dcoreset.budgets import BUDGETS
from dcoreset.engines.base import Pass, S, fold
from dcoreset.errors import InputError, data_changed
from dcoreset.maths.algebra.matrix import Ints
from dcoreset.methods.groups.gathering import (
    GroupMethod,
    Outcome,
    check_held,
    longer_splits,
    result_budget,
)
from dcoreset.passes.blockwise import BlockSummary
from dcoreset.passes.census import Census
from dcoreset.passes.keyed import Keyed
from dcoreset.passes.runner import Passes
from dcoreset.passes.survey import PartialSurvey
from dcoreset.sources.columns.cells import from_numpy
from dcoreset.sources.joining import joined_batches
from dcoreset.table.grouping import rows_by_code
from dcoreset.threads import as_task, map_fits

T = TypeVar("T")

MOST_LARGE_GROUPS = 2_000  # each has a thread

_CHUNK_SEEDS = 2**64  # beyond any seed of the user's


class _Waiting(Generic[T]):
    """One group's method, in a thread. It hands each job to the driver, and awaits its summary."""

    def __init__(self, method: GroupMethod[T]) -> None:
        self._requests: SimpleQueue[Any] = SimpleQueue()
        self._answer: Future[Any] = Future()
        self.outcome: Outcome[T] | None = None
        threading.Thread(
            target=self._main, args=[method], name="dcoreset-group", daemon=True
        ).start()

    def _main(self, method: GroupMethod[T]) -> None:
        try:
            self.outcome = method(self._run)
            self._requests.put(None)
        except BaseException as error:
            self._requests.put(error)

    def _run(self, job: Pass[S]) -> S:
        self._requests.put(job)
        try:
            return self._answer.result()
        finally:
            self._answer = Future()  # the old one would hold on to the summary

    def next_job(self) -> Pass[Any] | None:
        """Wait until the method asks for a pass, or ends."""
        if isinstance(request := self._requests.get(), BaseException):
            raise request
        return request

    def answer(self, summary: Any) -> Pass[Any] | None:
        self._answer.set_result(summary)
        return self.next_job()

    def abandon(self) -> None:
        self._answer.cancel()


def share_passes(
    passes: Passes, census: Census, codes: Ints, method: GroupMethod[T]
) -> Mapping[int, Outcome[T]]:
    """Run a method on each of the groups with these codes, in as many passes as it takes."""
    if len(codes) > MOST_LARGE_GROUPS:
        raise InputError(
            f"{len(codes):,} groups are each too large for one task, and the limit is "
            f"{MOST_LARGE_GROUPS:,}. Take some groups at a time, with --where"
        )
    groups: dict[int, _Waiting[T]] = {}
    try:
        for code in codes.tolist():
            groups[code] = _Waiting(method)
        asked = [own.next_job() for own in groups.values()]
        waiting = list(groups)
        while jobs := {code: job for code, job in zip(waiting, asked, strict=True) if job}:
            waiting = list(jobs)
            with longer_splits(passes, len(codes)):
                keyed = passes.run("large groups", _ByGroup(census, jobs, result_budget())).keyed
            known = census.grouping.levels.find(keyed.levels).tolist()
            if len(found := dict(zip(known, keyed.summaries, strict=True))) < len(jobs):
                raise data_changed("the rows of a group are gone")
            del keyed
            with as_task():
                asked = map_fits(lambda code: groups[code].answer(found.pop(code)), waiting)
    finally:
        for own in groups.values():
            own.abandon()
    return {code: cast(Any, own.outcome) for code, own in groups.items()}


@dataclass(frozen=True)
class _Summaries:
    """Each group's summary. A merge refuses to hold more than the driver could."""

    keyed: Keyed[Any]
    most_bytes: float

    def __post_init__(self) -> None:
        check_held(sum(map(_nbytes, self.keyed.summaries)), len(self.keyed), self.most_bytes)

    def merge(self, other: _Summaries) -> _Summaries:
        return _Summaries(self.keyed.merge(other.keyed), self.most_bytes)


def _nbytes(summary: BlockSummary[Any]) -> int:
    """A survey comes to hold three matrices of its width. Its rows were counted beforehand."""
    survey = summary.result
    return 3 * 8 * survey.layout.width**2 if isinstance(survey, PartialSurvey) else 0


@dataclass(frozen=True)
class _ByGroup:
    """One pass that is many: each group's rows go to that group's own job."""

    census: Census
    jobs: Mapping[int, Any]  # by the group's code, each a `BlockPass`
    most_bytes: float

    @property
    def schema(self) -> pa.Schema:
        return self.census.schema

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> _Summaries | None:
        chunks = joined_batches(batches, self.schema.names, BUDGETS.group_sorting_bytes)
        if (found := fold(map(partial(self._of_chunk, number), count(), chunks))) is None:
            return None
        each = [replace(own, tally=own.tally.as_one(number)) for own in found.keyed.summaries]
        return replace(found, keyed=Keyed(found.keyed.levels, each))

    def _of_chunk(self, number: int, chunk: int, batch: pa.RecordBatch) -> _Summaries:
        grouping, summaries = self.census.grouping, {}
        places = np.full(len(grouping.levels) + 1, -1)
        places[list(self.jobs)] = range(len(self.jobs))
        runs = rows_by_code(
            places[grouping.known_codes(batch, self.census.reader.text)], len(self.jobs)
        )
        for (code, job), rows in zip(self.jobs.items(), runs, strict=True):
            if len(rows):
                job = replace(job, seed=job.seed + chunk * _CHUNK_SEEDS)
                own = batch.select(job.schema.names).take(from_numpy(rows))
                summaries[code] = job.summarise(number, iter([own]))
        levels = grouping.levels.take(np.array(list(summaries), np.intp))
        return _Summaries(Keyed(levels, list(summaries.values())), self.most_bytes)
