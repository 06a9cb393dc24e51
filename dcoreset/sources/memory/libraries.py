"""Whose object is this? Answered without importing any of the libraries.

Each test asks the type what it has, because a DataFrame answers for its columns' names as well.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def is_spark(value: Any) -> bool:
    return library(value) == "pyspark"


def is_dask(value: Any) -> bool:
    return hasattr(type(value), "to_delayed")


def is_pandas(value: Any) -> bool:
    """A DataFrame or a Series."""
    return hasattr(type(value), "iloc") and not (is_dask(value) or is_spark(value))


def has_columns(value: Any) -> bool:
    # A Dask Series has `columns` too.
    return hasattr(type(value), "columns") and not hasattr(type(value), "to_frame")


def is_single(value: Any) -> bool:
    """One value, as opposed to one for each row."""
    if isinstance(value, str | bytes | Mapping) or not hasattr(value, "__iter__"):
        return True
    return getattr(value, "ndim", 1) == 0
