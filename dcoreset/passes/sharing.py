"""Run a method once for each group, as if on its own table, while they all share their passes.

Each group's method runs in a thread, and waits whenever it asks for a pass. Once all are waiting or
done, one pass answers them together. So no method needs to know that there are groups.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, Generic, TypeAlias, TypeVar, cast

from dcoreset.engines.base import Pass, S
from dcoreset.errors import DataChanged, InputError, data_changed
from dcoreset.maths.algebra.threads import at_most, driver_pool, one_blas_thread
from dcoreset.passes.blockwise import BlockPass, Passes
from dcoreset.passes.by_key import Budget, ByKey, Keyed, with_longer_splits
from dcoreset.sources.base import Source
from dcoreset.table.buffers import return_freed_memory
from dcoreset.table.grouping import Grouping

T = TypeVar("T")
Method: TypeAlias = Callable[[Passes, str], T]  # of a group's passes, and its key


@dataclass(frozen=True)
class ByGroup(Generic[T]):
    """All by key, and in the keys' order."""

    results: Mapping[str, T]
    notes: Mapping[str, list[str]]
    failures: Mapping[str, InputError]
    rows: Mapping[str, int]  # read
    keyless: int

    @property
    def read(self) -> int:
        return self.keyless + sum(self.rows.values())

    @property
    def reasons(self) -> dict[str, str]:
        return {key: str(error) for key, error in self.failures.items()}


@dataclass(frozen=True)
class _Request:
    label: str
    job: BlockPass[Any]
    answer: Future[Any] = field(default_factory=Future)


@dataclass
class _Member(Passes):
    """A group's passes. Each stage of its method ends in a request, a result or an error."""

    _stage: Future[Any] = field(default_factory=Future)

    def run(self, label: str, job: Pass[S]) -> S:
        self.count += 1
        self._stage.set_result(request := _Request(label, cast(BlockPass[Any], job)))
        return request.answer.result()

    def start(self, method: Callable[[Passes], Any]) -> Any:
        def whole() -> None:
            try:
                with at_most(1):
                    result = method(self)
                self._stage.set_result(result)
            except BaseException as error:
                if not self._stage.done():  # or else it was abandoned
                    self._stage.set_exception(error)

        try:
            threading.Thread(target=whole, name="dcoreset-group", daemon=True).start()
        except RuntimeError:
            raise OSError("this host allows too few threads for so many groups") from None
        return self._stage.result()

    def resume(self, request: _Request, summary: Any) -> Any:
        self._stage = Future()
        request.answer.set_result(summary)
        return self._stage.result()


def for_each_group(
    passes: Passes,
    grouping: Grouping,
    budget: Budget,
    method: Method[T],
    keys: Collection[str] | None = None,
) -> ByGroup[T]:
    """For the given keys, or else for all that the first pass finds. That pass is then alike."""
    source, passes.source = passes.source, with_longer_splits(passes.source, grouping)
    run = _Run(passes, source, grouping, budget, method)
    try:
        first = run.scout() if keys is None else run.begin(keys)
        while run.waiting:
            if (later := run.shared_pass()).rows != first.rows:
                raise data_changed("the groups have other numbers of rows")
            run.answer(later)
    finally:
        passes.source = source
        for request in run.waiting.values():
            request.answer.cancel()

    def ordered(by_key: Mapping[str, Any]) -> dict[str, Any]:
        return {key: by_key[key] for key in grouping.ordered(by_key)}

    notes = {key: member.notes for key, member in run.members.items()}
    return ByGroup(
        ordered(run.results), notes, ordered(run.failures), ordered(first.rows), first.keyless
    )


@dataclass
class _Run:
    passes: Passes
    source: Source  # as the methods see it
    grouping: Grouping
    budget: Budget
    method: Method[Any]
    members: dict[str, _Member] = field(default_factory=dict)
    waiting: dict[str, _Request] = field(default_factory=dict)
    results: dict[str, Any] = field(default_factory=dict)
    failures: dict[str, InputError] = field(default_factory=dict)

    def scout(self) -> Keyed:
        """Learn what the method asks for first, and ask that of every group that there is."""
        request = self._member().start(lambda passes: self.method(passes, ""))
        request.answer.cancel()
        count, found = self.passes.count, self.shared_pass(request)
        self._advance(found.rows, lambda key: self._start(key, count, found))
        return found

    def begin(self, keys: Collection[str]) -> Keyed:
        self._advance(keys, lambda key: self._start(key, self.passes.count, None))
        found = self.shared_pass()
        for key in self.waiting.keys() - found.rows.keys():
            self.waiting.pop(key).answer.cancel()
        self.answer(found)
        return found

    def shared_pass(self, otherwise: _Request | None = None) -> Keyed:
        some = otherwise or next(iter(self.waiting.values()))
        schema = self.grouping.beside(some.job.schema, self.passes.source)
        jobs = {key: request.job for key, request in self.waiting.items()}
        job = ByKey(schema, self.grouping, self.budget, jobs, otherwise.job if otherwise else None)
        found = self.passes.run(some.label, job)
        return_freed_memory()
        return found

    def answer(self, found: Keyed) -> None:
        def resume(key: str) -> Any:
            return self.members[key].resume(self.waiting.pop(key), found.summaries.pop(key))

        self._advance(list(self.waiting), resume)

    def _member(self, count: int = 0) -> _Member:
        return _Member(
            self.passes.engine, self.source, self.passes.seed, count=count, has_all_rows=False
        )

    def _start(self, key: str, count: int, found: Keyed | None) -> Any:
        member = self.members[key] = self._member(count)
        stage = member.start(lambda passes: self.method(passes, key))
        return stage if found is None else member.resume(stage, found.summaries.pop(key))

    def _advance(self, keys: Collection[str], stage: Callable[[str], Any]) -> None:
        """Only as many groups work at once as the driver has threads."""

        def one(key: str) -> None:
            try:
                outcome = stage(key)
                (self.waiting if isinstance(outcome, _Request) else self.results)[key] = outcome
            except DataChanged:
                raise
            except InputError as error:
                self.failures[key] = error

        pool = driver_pool()
        try:
            with one_blas_thread():  # or its idle threads would spin between one fit and the next
                list(pool.map(one, keys))
        finally:
            pool.shutdown(cancel_futures=True)
            return_freed_memory()
