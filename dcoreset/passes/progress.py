"""A progress bar for one pass, on standard error."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from dcoreset.engines.base import Advance


@contextmanager
def progress_bar(label: str, total: int, shown: bool) -> Iterator[Advance]:
    """Yields a function that reports more splits done. Until it is called, the bar pulses."""
    if not shown:
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    columns = ("{task.description:<20}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bars:
        bar = bars.add_task(label, total=None)
        yield lambda done: bars.update(bar, total=total, advance=done)
        bars.update(bar, total=1, completed=1)
