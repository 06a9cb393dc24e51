"""Following a Spark job while the thread that started it waits for its result."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeAlias

from dcoreset.engines.base import Advance

Report: TypeAlias = Callable[[Iterable[tuple[int, int]]], None]  # each stage's tasks: done, and all

_GROUP = "spark.jobGroup.id"
_POLL_SECONDS = 0.5


def reporting(
    session: Any, context: Any, advance: Advance, splits: int
) -> AbstractContextManager[None]:
    """While it is open, moves `advance` through `splits` as this thread's Spark tasks finish."""
    reported = 0.0

    def report(stages: Iterable[tuple[int, int]]) -> None:
        nonlocal reported
        # The largest stage is the one that reads; merges are few.
        done, tasks = max(stages, key=lambda stage: stage[::-1], default=(0, 0))
        if (reached := splits * done / max(tasks, 1)) > reported:
            advance(reached - reported)
            reported = reached

    if context is not None:
        return _polling(context, report)
    # Spark Connect tells of progress from version 4 on.
    is_told = hasattr(type(session), "registerProgressHandler")
    return _listening(session, report) if is_told else nullcontext()


@contextmanager
def _polling(context: Any, report: Report) -> Iterator[None]:
    """Jobs are found by their group. The caller's stays, since a notebook cancels a cell by it."""
    callers = context.getLocalProperty(_GROUP)
    group, tracker = callers or f"dcoreset-{uuid.uuid4().hex}", context.statusTracker()
    earlier, is_over = set(tracker.getJobIdsForGroup(group)), threading.Event()

    def poll() -> None:
        while not is_over.wait(_POLL_SECONDS):
            jobs = map(tracker.getJobInfo, set(tracker.getJobIdsForGroup(group)) - earlier)
            stages = (tracker.getStageInfo(i) for job in jobs if job for i in job.stageIds)
            report((stage.numCompletedTasks, stage.numTasks) for stage in stages if stage)

    context.setLocalProperty(_GROUP, group)
    poller = threading.Thread(target=poll, name="dcoreset-progress", daemon=True)
    poller.start()
    try:
        yield
    finally:
        is_over.set()
        poller.join()
        context.setLocalProperty(_GROUP, callers)


@contextmanager
def _listening(session: Any, report: Report) -> Iterator[None]:
    def handler(stages: Iterable[Any] | None, **rest: Any) -> None:
        report((stage.num_completed_tasks, stage.num_tasks) for stage in stages or ())

    session.registerProgressHandler(handler)
    try:
        yield
    finally:
        session.removeProgressHandler(handler)
