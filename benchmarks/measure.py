"""Time whole processes side by side, and take medians."""

from __future__ import annotations

import json
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import psutil

REPEATS = int(os.environ.get("DCORESET_BENCHMARK_REPEATS", "5"))


@dataclass(frozen=True)
class Measured:
    seconds: float
    gigabytes: float  # peak resident memory, with that of any child processes
    printed: Any  # the last line of output, parsed if it is JSON
    rounds: Sequence[float] = ()  # the seconds of each run, if there were several

    def ratio(self, unit: Measured) -> str:
        """The median and the range, round by round."""
        each = [own / other for own, other in zip(self.rounds, unit.rounds, strict=True)]
        return f"{statistics.median(each):.2f} ({min(each):.2f} to {max(each):.2f})"

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.gigabytes:.2f} GB"


def module(name: str, *arguments: object) -> list[str]:
    return [sys.executable, "-m", name, *map(str, arguments)]


def once(command: Sequence[str]) -> Measured:
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        # A child starts with its parent's peak memory, so the parent here is a small launcher.
        launcher = psutil.Popen(
            [sys.executable, "-S", "-c", _LAUNCHER, *command], stdout=out, stderr=err
        )
        together = _peak_together(launcher)
        out.seek(0)
        err.seek(0)
        if launcher.wait():
            raise SystemExit(f"{' '.join(command)} failed:\n{err.read().decode()[-3000:]}")
        last, usage = out.read().splitlines()[-2:]
    printed, usage = json.loads(last) if last[:1] in b"[{0123456789" else last, json.loads(usage)
    return Measured(usage[0], max(usage[1] / 1e6, together / 1e9), printed)


def _peak_together(launcher: psutil.Popen) -> int:
    """Bytes, sampled. The kernel's own figure is that of the largest process."""
    peak = 0
    while launcher.poll() is None:
        with suppress(psutil.NoSuchProcess):
            family = launcher.children(recursive=True)
            for _ in range(20):
                peak = max(peak, sum(each.memory_info().rss for each in family))
                time.sleep(0.05)
    return peak


_LAUNCHER = """
import os, sys, time
started = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print([time.perf_counter() - started, usage.ru_maxrss * 1.024])
sys.exit(bool(status))
"""


def side_by_side(
    commands: Mapping[str, Sequence[str]], repeats: int = REPEATS
) -> dict[str, Measured]:
    """The commands take turns, so that a slow spell of the machine hits them all."""
    rounds = [{name: once(command) for name, command in commands.items()} for _ in range(repeats)]
    return {
        name: Measured(
            statistics.median(each[name].seconds for each in rounds),
            statistics.median(each[name].gigabytes for each in rounds),
            rounds[-1][name].printed,
            [each[name].seconds for each in rounds],
        )
        for name in commands
    }


def in_process(
    actions: Mapping[str, Callable[[], object]], repeats: int = REPEATS
) -> dict[str, float]:
    """Median seconds, for work on a warm session or on data in memory."""
    seconds: dict[str, list[float]] = {name: [] for name in actions}
    for _ in range(repeats):
        for name, action in actions.items():
            started = time.perf_counter()
            action()
            seconds[name].append(time.perf_counter() - started)
    return {name: statistics.median(each) for name, each in seconds.items()}
