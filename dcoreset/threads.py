"""The policy on threads. A caller says what it is doing, and this module decides how many it gets.

BLAS rounds a sum differently on each number of threads. So that a seed gives the same bits on any
engine, threads run whole tasks and whole fits, and BLAS gets just one:

- A task, or a merge of tasks' summaries, has one BLAS thread wherever it runs: `as_task`.
- So has the driver's algebra, if it factors at most 1,024 columns. More gain too much from BLAS's
  own threads to do without them, and such fits are too large to run at once: `driver_algebra`.
- Fits that do not depend on each other run side by side, since their order changes nothing. At
  most 8 do, and no more than `--threads` or the cores: `map_fits`, `fit_pool` and `thread_limit`.
"""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_CGROUPS = Path("/sys/fs/cgroup")
_THREADED_WIDTH = 1024
_MOST_FITS = 8  # at once, since each has its own working memory

stopping = threading.Event()  # set while a run unwinds after a signal

_allowed: ContextVar[int | None] = ContextVar("threads", default=None)
_lock = threading.Lock()
_limits: list[Any] = []


@contextmanager
def as_task() -> Iterator[None]:
    """Run a task, or other work that must round as a task does, on one BLAS thread."""
    with _lock:  # the setting is the process's: the first task in makes it, and the last undoes it
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


def driver_algebra(width: int) -> AbstractContextManager[None]:
    """Run the driver's algebra where it factors `width` columns."""
    return as_task() if width <= _THREADED_WIDTH else thread_limit(1)


def map_fits(fit: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
    """Map a function over independent fits, side by side. The results come in order."""
    with fit_pool() as pool:
        return list(pool.map(fit, *arguments))


def fit_pool() -> ThreadPoolExecutor:
    """Make a pool for independent fits, for a caller that has other work to do while they run."""
    threads = driver_thread_count()
    return ThreadPoolExecutor(threads, "dcoreset-driver", _allowed.set, (threads,))


@contextmanager
def thread_limit(threads: int | None) -> Iterator[None]:
    """Run at most so many fits at once. None allows one for each core."""
    token = _allowed.set(threads)
    try:
        yield
    finally:
        _allowed.reset(token)


def driver_thread_count() -> int:
    return min(_allowed.get() or core_count(), _MOST_FITS)


def core_count() -> int:
    """Count the cores that this process may use, within any container's quota of CPU time."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return min(cores, _cpu_quota(_CGROUPS) or cores)


@cache
def _cpu_quota(root: Path) -> int | None:
    """Read the quota, in cores, where cgroups version 2 or version 1 has it."""
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # no quota is written as "max", or as -1
            quota, period = map(int, " ".join((root / name).read_text() for name in files).split())
            return math.ceil(quota / period) if quota > 0 else None
    return None


def stop_if_asked() -> None:
    """Raise if the run is stopping. Long solves call this: only the main thread hears a signal."""
    if stopping.is_set():
        raise CancelledError


@cache
def blas_has_small_products() -> bool:
    """Whether BLAS multiplies small general matrices unpacked, as OpenBLAS does with AVX-512."""
    kernels = {library.get("architecture") for library in _controller().info()}
    return not kernels.isdisjoint({"SkylakeX", "Cooperlake", "SapphireRapids"})


@cache
def _controller() -> ThreadpoolController:
    # Once for each process: glibc keeps freed memory for reuse up to the size of the largest block
    # it has seen freed. Without this one, every temporary would be faulted in afresh.
    np.empty(30 << 20, np.uint8)
    return ThreadpoolController()
