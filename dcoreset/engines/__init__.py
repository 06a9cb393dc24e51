"""Engines. Each is one module with `connect(source, options)`, imported only when asked for."""

from __future__ import annotations

import importlib
from contextlib import AbstractContextManager

from dcoreset.engines.base import Engine
from dcoreset.errors import InputError
from dcoreset.options.reading import ReadOptions
from dcoreset.sources.base import Source


def connect(source: Source, options: ReadOptions) -> AbstractContextManager[Engine]:
    """Open the run's engine. It borrows the caller's client or session, or starts and stops one."""
    name = options.engine or source.engine or "local"
    if source.engine not in (None, name):
        raise InputError(f"this data can be read only by the {source.engine} engine, not by {name}")
    return importlib.import_module(f"dcoreset.engines.{name}").connect(source, options)
