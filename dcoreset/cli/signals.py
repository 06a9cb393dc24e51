"""Turns SIGTERM and SIGINT into exceptions, so that a run cleans up and says why it ended."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from types import FrameType

from dcoreset.threads import stopping

_STOPPING = (signal.SIGINT, signal.SIGTERM)


class Terminated(SystemExit):
    """Raised on SIGTERM. Uncaught, it ends the process with the status that a shell gives."""

    status = 128 + signal.SIGTERM


def reason(error: BaseException) -> str:
    if isinstance(error, Terminated):
        return "terminated by SIGTERM"
    if isinstance(error, KeyboardInterrupt):
        return "interrupted by SIGINT"
    return str(error) or ("out of memory" if isinstance(error, MemoryError) else repr(error))


@contextmanager
def stoppable() -> Iterator[None]:
    """Raise on SIGINT or SIGTERM. The caller's own handler hears of it once the block unwinds."""
    received = []

    def stop(number: int, frame: FrameType | None) -> None:
        received.append(number)
        stopping.set()
        raise KeyboardInterrupt if number == signal.SIGINT else Terminated(Terminated.status)

    try:
        with _handled_by(stop):
            yield
    finally:
        if received:
            stopping.clear()
        for number in received[:1]:
            theirs = signal.getsignal(number)
            if callable(theirs) and theirs is not signal.default_int_handler:
                signal.raise_signal(number)


def undisturbed() -> AbstractContextManager[None]:
    """Ignore the signals while a run that is ending writes its report. Some schedulers send two."""
    return _handled_by(lambda number, frame: None)


@contextmanager
def _handled_by(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    with ExitStack() as stack:
        for number in _STOPPING if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) is not None:  # one from outside Python cannot be put back
                theirs = signal.signal(number, handler)
                stack.callback(signal.signal, number, theirs)
        yield
