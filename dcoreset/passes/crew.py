"""Where the work for groups is done: here, and in helper processes if there are many.

A small group's work is many short NumPy calls, so threads would only pass Python's lock around.
A group gets the same bits wherever it runs.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from itertools import product
from queue import SimpleQueue
from typing import Any, TypeAlias

from dcoreset.engines.base import Pass, S, summarise
from dcoreset.passes.helper import Helper, packed
from dcoreset.passes.members import Members
from dcoreset.sources.base import Split
from dcoreset.table.buffers import return_freed_memory
from dcoreset.threads import as_task as one_blas_thread
from dcoreset.threads import driver_thread_count

MANY_GROUPS = 64  # so many repay the second that a helper takes to start

Seat: TypeAlias = Callable[..., Any]  # calls a function of its process's `Members`, and arguments
Task: TypeAlias = Callable[[str, Seat], None]  # of a group's key


class Crew(ExitStack):
    """A seat for each of the driver's threads. A group stays in the one that it started in."""

    def __init__(self, members: Members) -> None:
        super().__init__()
        self._members, self._size = members, driver_thread_count()
        self._subject = packed(members) if self._size > 1 else None
        self._helpers: list[Helper] = []
        self._homes: dict[str, Seat] = {}
        self._free: SimpleQueue[Seat] = SimpleQueue()
        for _ in range(self._size):
            self._free.put(self._seat_here())
        self.callback(members.close)

    def expect(self, groups: int) -> None:
        """If they are many, give every seat but one to a helper. Nothing waits for it to start."""
        if groups < MANY_GROUPS or self._subject is None or self._helpers:
            return
        with suppress(OSError):  # a host that allows no more processes
            for _ in range(self._size - 1):
                self._helpers.append(helper := Helper())
                self.callback(helper.close)
                arguments = helper, self._subject, self._free.get()
                threading.Thread(target=self._greet, args=arguments, daemon=True).start()

    def summarise(self, job: Pass[S], number: int, split: Split) -> S | None:
        """A local engine's task. Files elsewhere, and those that are cached, are read here."""
        if not self._helpers or packed((split, job)) is None:
            return summarise(job, number, split)
        with self._free_seat() as seat:
            return seat(_summary, job, number, split)

    def start(self, keys: Collection[str], task: Task) -> None:
        def one(key: str) -> None:
            with self._free_seat() as seat:
                self._homes[key] = seat
                task(key, seat)

        pool = ThreadPoolExecutor(self._size, "dcoreset-driver")
        self._finish([pool], (pool.submit(one, key) for key in keys))

    def resume(self, keys: Collection[str], task: Task) -> None:
        homes = self._homes
        pools = {seat: ThreadPoolExecutor(1, "dcoreset-driver") for seat in set(homes.values())}
        self._finish(pools.values(), (pools[homes[k]].submit(task, k, homes[k]) for k in keys))

    def _finish(self, pools: Collection[Executor], tasks: Iterable[Future[None]]) -> None:
        try:
            with one_blas_thread():  # or its idle threads would spin between one fit and the next
                for task in list(tasks):
                    task.result()
        finally:
            for wait, pool in product((False, True), pools):
                pool.shutdown(wait, cancel_futures=True)
        for seat in set(self._homes.values()):
            seat(_rest)

    @contextmanager
    def _free_seat(self) -> Iterator[Seat]:
        seat = self._free.get()
        try:
            yield seat
        finally:
            self._free.put(seat)

    def _seat_here(self) -> Seat:
        return lambda action, *arguments: action(self._members, *arguments)

    def _greet(self, helper: Helper, subject: bytes, otherwise: Seat) -> None:
        self._free.put(helper if helper.takes(subject) else otherwise)


def _summary(members: Members, job: Pass[S], number: int, split: Split) -> S | None:
    try:
        return summarise(job, number, split)
    finally:
        return_freed_memory()


def _rest(members: Members) -> None:
    return_freed_memory()
