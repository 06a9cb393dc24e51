"""Threads for whole tasks and fits, and one for BLAS, so that sums round alike on any machine."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

_THREADED_WIDTH = 1024
_MOST_FITS = 8  # at once, since each has its own working memory

stopping = threading.Event()  # set while a run unwinds after a signal

_allowed: ContextVar[int | None] = ContextVar("threads", default=None)
_lock = threading.Lock()
_limits: list[Any] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so the first task in sets it and the last restores it."""
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


def driver_threads(width: int) -> AbstractContextManager[None]:
    """Only a very wide table gains from BLAS's threads. Its fits are too large to run at once."""
    return one_blas_thread() if width <= _THREADED_WIDTH else at_most(1)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def driver_thread_count() -> int:
    return min(_allowed.get() or core_count(), _MOST_FITS)


def driver_pool() -> ThreadPoolExecutor:
    """For whole fits that do not depend on each other, so that their order changes nothing."""
    threads = driver_thread_count()
    return ThreadPoolExecutor(threads, "dcoreset-driver", _allowed.set, (threads,))


def stop_if_asked() -> None:
    """Each step of a long solve calls this, since only the main thread hears of a signal."""
    if stopping.is_set():
        raise CancelledError


@contextmanager
def at_most(threads: int | None) -> Iterator[None]:
    """The size of the driver's pools from here on."""
    token = _allowed.set(threads)
    try:
        yield
    finally:
        _allowed.reset(token)


@cache
def _controller() -> ThreadpoolController:
    # Once for each process: glibc keeps freed memory for reuse up to the size of the largest block
    # it has seen freed. Without this one, every temporary would be faulted in afresh.
    np.empty(30 << 20, np.uint8)
    return ThreadpoolController()
