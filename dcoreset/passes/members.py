"""Groups' methods in one process. Each runs in a thread, and waits when it asks for a pass."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, Generic, TypeAlias, TypeVar, cast

from dcoreset.engines.base import Engine, Pass, S
from dcoreset.errors import Note
from dcoreset.passes.blockwise import BlockPass
from dcoreset.passes.runner import Passes
from dcoreset.sources.base import Source
from dcoreset.sources.files.readers import Provenance
from dcoreset.threads import thread_limit as at_most

T = TypeVar("T")
Method: TypeAlias = Callable[[Passes, str], T]  # of a group's passes, and its key


@dataclass(frozen=True)
class Request:
    label: str
    job: BlockPass[Any]


@dataclass(frozen=True)
class Finished(Generic[T]):
    result: T
    notes: list[Note]


Stage: TypeAlias = Request | Finished[Any]  # how far a method gets without another pass


class _Outline(Source):
    """A source with no rows and no file systems, which is all that a group's method needs."""

    @property
    def name(self) -> str:
        return "the group"


@dataclass
class _Member(Passes):
    _stage: Future[Stage] = field(default_factory=Future)
    _answer: Future[Any] = field(default_factory=Future)

    def run(self, label: str, job: Pass[S]) -> S:
        self.count += 1
        self._answer = Future()
        self._stage.set_result(Request(label, cast(BlockPass[Any], job)))
        try:
            return self._answer.result()
        finally:
            self._answer = Future()  # the old one would hold on to the summary

    def start(self, method: Method[Any], key: str) -> Stage:
        def whole() -> None:
            try:
                with at_most(1):
                    result = method(self, key)
                self._stage.set_result(Finished(result, self.notes))
            except BaseException as error:
                if not self._stage.done():  # or else it was abandoned
                    self._stage.set_exception(error)

        try:
            threading.Thread(target=whole, name="dcoreset-group", daemon=True).start()
        except RuntimeError:
            raise OSError("this host allows too few threads for so many groups") from None
        return self._stage.result()

    def resume(self, summary: Any) -> Stage:
        self._stage = Future()
        self._answer.set_result(summary)
        return self._stage.result()

    def abandon(self) -> None:
        self._answer.cancel()


class Members:
    """Until one is started, this pickles."""

    def __init__(self, passes: Passes, method: Method[Any]) -> None:
        source = passes.source
        self._source = _Outline(source.schema, (), snapshots=source.snapshots)
        self._method, self._seed, self._count = method, passes.seed, passes.count
        self._provenance: Provenance = passes.provenance
        self._keys = passes.keys
        self._waiting: dict[str, _Member] = {}

    def start(self, key: str, summary: Any = None) -> Stage:
        """With a summary, the group's first request is answered at once."""
        engine = cast(Engine, None)
        member = _Member(engine, self._source, self._seed, count=self._count, has_all_rows=False)
        member.provenance, member.keys = self._provenance, self._keys
        stage = member.start(self._method, key)
        self._waiting[key] = member
        return stage if summary is None else self.resume(key, summary)

    def resume(self, key: str, summary: Any) -> Stage:
        member = self._waiting.pop(key)
        if isinstance(stage := member.resume(summary), Request):
            self._waiting[key] = member
        return stage

    def first_request(self) -> Request:
        """What the method asks of any group, before it has seen a row."""
        request = cast(Request, self.start(""))
        self._waiting.pop("").abandon()
        return request

    def close(self) -> None:
        while self._waiting:
            self._waiting.popitem()[1].abandon()
