"""How one pass shows its progress: as a bar on standard error, or as lines in the log."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from dcoreset.engines.base import Advance

_log = logging.getLogger("dcoreset")


@contextmanager
def progress_bar(label: str, total: int, shown: bool) -> Iterator[Advance]:
    """Yields a function that reports more splits done. Until it is called, the bar pulses."""
    if not shown:
        yield from _logged(label, logging.DEBUG)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter) and _log.isEnabledFor(logging.INFO):
        yield from _logged(label, logging.INFO)
        return
    columns = ("{task.description:<20}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, redirect_stdout=False) as bars:
        bar = bars.add_task(label, total=None)
        yield lambda done: bars.update(bar, total=total, advance=done)
        bars.update(bar, total=1, completed=1)


def _logged(label: str, level: int) -> Iterator[Advance]:
    started = time.monotonic()
    _log.log(level, "%s started", label)
    yield lambda done: None
    _log.log(level, "%s took %.2f s", label, time.monotonic() - started)
