"""Engines. Each is one module with `connect(source, options)`, imported only when asked for."""

from __future__ import annotations

import importlib
import sys
from contextlib import AbstractContextManager
from types import ModuleType

from dcoreset.budgets import BUDGETS
from dcoreset.engines.base import Engine
from dcoreset.errors import InputError, Note, warn_of
from dcoreset.options.reading import ReadOptions
from dcoreset.sources.base import Source
from dcoreset.sources.files.readers import file_splits

_CLUSTERS = {"dask": ("distributed", "a Dask client"), "spark": ("pyspark", "a Spark session")}


def connect(source: Source, options: ReadOptions) -> AbstractContextManager[Engine]:
    """Open the run's engine. It borrows the caller's client or session, or starts and stops one."""
    name = options.engine or source.engine or "local"
    if source.engine not in (None, name):
        raise InputError(f"this data can be read only by the {source.engine} engine, not by {name}")
    if options.engine is None and source.engine is None:
        warn_of(_idle_cluster_notes(source), UserWarning)
    return _module(name).connect(source, options)


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"dcoreset.engines.{name}")


def _idle_cluster_notes(source: Source) -> list[Note]:
    """Tell a user who has a cluster at hand that a large input is about to come to this host."""
    sizes = {own.file.location: own.file.version.size for own in file_splits(source.splits)}
    if sum(size for at, size in sizes.items() if not at.is_local) < BUDGETS.large_remote_bytes:
        return []
    for name, (library, cluster) in _CLUSTERS.items():
        if library in sys.modules and _module(name).is_open():
            advice = f"Pass engine={name!r} to use it, or engine='local' to silence this"
            return [Note(f"{cluster} is open, but the local engine is reading the data. {advice}")]
    return []
