"""What a run tells the logger `dcoreset`, and how the command line shows that."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

from dcoreset.cli.request import Outcome
from dcoreset.results.display import printable, text_table

log = logging.getLogger("dcoreset")


def log_outcome(outcome: Outcome, seconds: float) -> None:
    for note in outcome.notes:
        log.log(logging.INFO if note.severity == "info" else logging.WARNING, "note: %s", note)
    if outcome.summary:
        for line in text_table({**outcome.summary, "time": f"{seconds:.2f} s"}).splitlines():
            log.info("%s", line)


class _Lines(logging.Formatter):
    def __init__(self, is_timed: bool) -> None:
        super().__init__()
        self._is_timed = is_timed

    def format(self, record: logging.LogRecord) -> str:
        text = printable(record.getMessage())
        time = datetime.fromtimestamp(record.created).astimezone().isoformat(timespec="seconds")
        if record.levelno >= logging.ERROR:  # scripts know an error by how its line starts
            return f"dcoreset: {text}" + f" [{time}]" * self._is_timed
        return f"{time} " * self._is_timed + text


@contextmanager
def on_standard_error() -> Iterator[None]:
    """There alone, even inside a program that has handlers of its own."""
    handler, before = logging.StreamHandler(sys.stderr), (log.level, log.propagate, log.disabled)
    handler.setFormatter(_Lines(is_timed=not sys.stderr.isatty()))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = log.disabled = False
    try:
        yield
    finally:
        level, log.propagate, log.disabled = before
        log.setLevel(level)
        log.removeHandler(handler)
