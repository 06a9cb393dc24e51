"""Run a method once for each group, as if on its own table, while they all share their passes.

Each group's method waits whenever it asks for a pass. Once all are waiting or done, one pass
answers them together. So no method needs to know that there are groups.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

from dcoreset.engines.local import LocalEngine
from dcoreset.errors import DataChanged, InputError, Note, data_changed
from dcoreset.passes.by_key import ByKey, GroupBudget, mixed_groups, with_longer_splits
from dcoreset.passes.crew import Crew, Seat, Task
from dcoreset.passes.members import Finished, Members, Method, Request, Stage
from dcoreset.passes.runner import Passes
from dcoreset.table.buffers import return_freed_memory
from dcoreset.table.grouping import Grouping
from dcoreset.table.reader import ColumnReader

T = TypeVar("T")


@dataclass(frozen=True)
class ByGroup(Generic[T]):
    """What a method gave for each group. All is by key, and in the groups' order."""

    grouping: Grouping  # which now knows the groups
    results: Mapping[str, T]
    notes: Mapping[str, list[Note]]
    failures: Mapping[str, InputError]
    rows: Mapping[str, int]  # read
    read: int  # rows, with those that have no group

    @property
    def keyless(self) -> int:
        return self.read - sum(self.rows.values())

    @property
    def reasons(self) -> dict[str, str]:
        return {key: str(error) for key, error in self.failures.items()}


def for_each_group(
    passes: Passes,
    grouping: Grouping,
    budget: GroupBudget,
    method: Method[T],
    keys: Collection[str] | None = None,
) -> ByGroup[T]:
    """Run a method for the given groups, or else for all that its first pass finds."""
    passes.keys = replace(passes.keys, groups=grouping.names)
    members = Members(passes, method)
    with Crew(members) as crew, _suited(passes, grouping, crew):
        run = _Run(passes, grouping, budget, crew)
        first = run.scout(members.first_request()) if keys is None else run.begin(keys)
        while run.waiting:
            if (later := run.shared_pass()).rows != first.rows:
                raise data_changed("the groups have other numbers of rows")
            run.answer(later)

    def ordered(by_key: Mapping[str, Any]) -> dict[str, Any]:
        return {key: by_key[key] for key in run.grouping.ordered(by_key)}

    results = {key: own.result for key, own in ordered(run.finished).items()}
    notes = {key: run.finished[key].notes for key in results}
    return ByGroup(run.grouping, results, notes, ordered(run.failures), first.rows, first.read)


@contextmanager
def _suited(passes: Passes, grouping: Grouping, crew: Crew) -> Iterator[None]:
    """For a while, the passes have the splits and the tasks that suit these groups."""
    source, engine = passes.source, passes.engine
    mixed = mixed_groups(source, grouping)
    passes.source = with_longer_splits(source, mixed)
    if isinstance(engine, LocalEngine) and source.files:
        crew.expect(mixed)
        passes.engine = replace(engine, task=crew.summarise)
    try:
        yield
    finally:
        passes.source, passes.engine = source, engine


@dataclass(frozen=True)
class _Found:
    """What one pass found, by key."""

    summaries: dict[str, Any]  # each is taken out when it is used, to free its memory
    rows: Mapping[str, int]
    read: int


@dataclass
class _Run:
    passes: Passes
    grouping: Grouping
    budget: GroupBudget
    crew: Crew
    waiting: dict[str, Request] = field(default_factory=dict)
    finished: dict[str, Finished[Any]] = field(default_factory=dict)
    failures: dict[str, InputError] = field(default_factory=dict)

    def scout(self, request: Request) -> _Found:
        """Make this request of every group that there is."""
        found = self.shared_pass(request)
        start = self._task(lambda key, seat: seat(Members.start, key, found.summaries.pop(key)))
        # The large ones go on to later passes, so they are dealt out once every helper is up.
        smallest_first = sorted(found.rows, key=found.rows.__getitem__)
        self.crew.expect(len(found.rows))
        self.crew.start(smallest_first, start)
        return found

    def begin(self, keys: Collection[str]) -> _Found:
        self.crew.start(keys, self._task(lambda key, seat: seat(Members.start, key)))
        found = self.shared_pass()
        self.waiting = {key: own for key, own in self.waiting.items() if key in found.rows}
        self.answer(found)
        return found

    def shared_pass(self, otherwise: Request | None = None) -> _Found:
        some = otherwise or next(iter(self.waiting.values()))
        schema = self.grouping.beside(some.job.schema, self.passes.source)
        requests: dict[Any, Request] = {None: otherwise} if otherwise else self.waiting
        jobs = {key: request.job for key, request in requests.items()}
        text = ColumnReader.of(self.grouping.design, self.passes.source).text
        found = self.passes.run(some.label, ByKey(schema, self.grouping, text, self.budget, jobs))
        return_freed_memory()
        if otherwise:
            self.grouping = self.grouping.with_levels(found.parts.levels)
        parts = found.parts.by_name(self.grouping.levels)
        summaries = {key: own.summary for key, own in parts.items()}
        return _Found(summaries, {key: own.rows for key, own in parts.items()}, found.read)

    def answer(self, found: _Found) -> None:
        keys, self.waiting = list(self.waiting), {}
        resume = self._task(lambda key, seat: seat(Members.resume, key, found.summaries.pop(key)))
        self.crew.resume(keys, resume)

    def _task(self, advance: Callable[[str, Seat], Stage]) -> Task:
        def task(key: str, seat: Seat) -> None:
            try:
                stage = advance(key, seat)
            except DataChanged:
                raise
            except InputError as error:
                self.failures[key] = error
            else:
                if isinstance(stage, Request):
                    self.waiting[key] = stage
                else:
                    self.finished[key] = stage

        return task
