"""A copy of an object in another Python process, for work that would hold this one's lock.

`multiprocessing` would fork a process that has threads, or else run the user's script again.
"""

from __future__ import annotations

import contextlib
import importlib
import io
import os
import pickle
import subprocess
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import IO, Any

from dcoreset.errors import InputError
from dcoreset.threads import as_task as one_blas_thread

_SAFE_TO_IMPORT = {*sys.stdlib_module_names, "dcoreset", "numpy", "pyarrow"}
_LOCAL_FILES = "fsspec.spec", "fsspec.implementations.local"  # another file system may log in
_BROKEN = OSError, EOFError, ValueError, pickle.UnpicklingError


class _PlainPickler(pickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        module = item.__module__ if isinstance(item, type | FunctionType) else "builtins"
        if module not in _LOCAL_FILES and module.partition(".")[0] not in _SAFE_TO_IMPORT:
            raise pickle.PicklingError(f"a helper must not import {module}")
        return NotImplemented


def packed(subject: object) -> bytes | None:
    """For a helper, unless it would have to import the user's code, or there can be none."""
    if getattr(sys, "frozen", False) or "python" not in Path(sys.executable or "").name.lower():
        return None
    try:
        _PlainPickler(buffer := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(subject)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return buffer.getvalue()


class Helper:
    """One thread at a time may use it. It ends when it is closed, or when this process does."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__} as helper; helper.serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            start_new_session=True,  # the terminal's signals are for this process to handle
        )

    def takes(self, subject: bytes) -> bool:
        """Whether it came up with this version of dcoreset, and now has its copy."""
        try:
            return self._exchange(subject) == _version()
        except Exception:  # anything may be printed as an interpreter starts
            return False

    def __call__(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """`action` of its copy and the arguments."""
        try:
            result, error = self._exchange((action, arguments))
        except _BROKEN:
            self._process.kill()
            raise OSError(
                f"a helper process ended with status {self._process.wait()}, perhaps for lack of "
                "memory. With --threads 1 there is none"
            ) from None
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        self._process.kill()
        with contextlib.suppress(*_BROKEN), self._process:  # closes the pipes, and waits
            pass

    def _exchange(self, message: Any) -> Any:
        assert self._process.stdin and self._process.stdout
        _send(message, self._process.stdin)
        return pickle.load(self._process.stdout)


def serve() -> None:
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # or a line that LAPACK prints would be taken for a reply
    subject = pickle.loads(pickle.load(requests))
    with contextlib.suppress(EOFError, BrokenPipeError), one_blas_thread():
        _send(_version(), replies)
        while True:
            _send(_outcome(subject, *pickle.load(requests)), replies)
    os._exit(0)  # without waiting for the subject's threads


def _outcome(subject: Any, action: Callable[..., Any], arguments: Any) -> tuple[Any, Any]:
    try:
        return action(subject, *arguments), None
    except InputError as error:
        return None, error
    except Exception as error:
        error.add_note("In a helper process:\n" + "".join(traceback.format_tb(error.__traceback__)))
        return None, error


def _send(message: Any, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def _version() -> str:
    return importlib.import_module("dcoreset").__version__
