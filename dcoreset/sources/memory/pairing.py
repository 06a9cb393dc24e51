"""Targets and weights that come as values, beside the features, and not as names of columns."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError, Note, listing
from dcoreset.sources.columns.fields import column_name
from dcoreset.sources.memory.objects import (
    has_columns,
    is_dask,
    is_pandas,
    is_single,
    is_spark,
    library,
)


def is_names(value: Any, data: Any) -> bool:
    """Whether a target or the weights name columns of `data`. Names need not be text."""
    if is_dask(value) or is_spark(value) or getattr(value, "ndim", 1) > 1:
        return False
    if library(value) == "polars" and has_columns(value):
        return False
    if is_single(value) or isinstance(next(iter(value), ""), str):
        return True
    if not (isinstance(value, list | tuple) or type(value).__name__.endswith("Index")):
        return False
    if (header := _header(data)) is None:  # arrays have no such names; files take no values
        return not hasattr(type(data), "ndim")
    names, rows = header
    if isinstance(value, tuple) and column_name(value) in names:
        return True
    return len(value) != rows and all(column_name(item) in names for item in value)


def _header(data: Any) -> tuple[set[str], int | None] | None:
    """A table's names, and its number of rows if that costs nothing."""
    if isinstance(data, pa.Table):
        return set(data.column_names), len(data)
    if isinstance(data, dict):
        lengths = (len(values) for values in data.values() if not is_single(values))
        return set(map(column_name, data)), next(lengths, None)
    if has_columns(data):
        return set(map(column_name, data.columns)), len(data) if is_pandas(data) else None
    return None


def as_columns(values: Any) -> list[Any]:
    """One-dimensional parts. pandas keeps its index, and Dask stays lazy."""
    if is_spark(values):
        raise InputError("with Spark, give the target and the weights as column names")
    if has_columns(values) and (is_pandas(values) or is_dask(values)):
        return [series for _, series in values.items()]
    if library(values) == "polars" and hasattr(type(values), "collect"):
        values = values.collect()
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    elif not (is_pandas(values) or is_dask(values)):
        values = np.asarray(values)
    if not 1 <= values.ndim <= 2:
        raise InputError("a target or the weights must be a name, or one number for each row")
    return [values] if values.ndim == 1 else [values[:, j] for j in range(values.shape[1])]


def check_lengths(columns: Mapping[str, Any], rows: float) -> None:
    for name, values in columns.items():
        length = values.shape[0] if is_dask(values) else len(values)
        if abs(length - rows) > 0:  # a Dask array's unknown length is NaN
            raise InputError(f"{name} has {length:,} values, but the features have {rows:,} rows")


def check_free(extras: Mapping[str, Any], names: Collection[str]) -> None:
    for name in extras:
        if name in names:
            raise InputError(f"the table has a column {name!r} already; give a column's name")


def other_indexes(parts: Mapping[str, Any]) -> list[str]:
    """The pandas objects, if their indexes are not all the same: the first, and those unlike it."""
    indexes = {column_name(name): part.index for name, part in parts.items() if is_pandas(part)}
    names = list(indexes)
    others = [name for name in names[1:] if not indexes[name].equals(indexes[names[0]])]
    return names[:1] + others if others else []


def index_notes(parts: Mapping[Any, Any]) -> list[Note]:
    if not (names := other_indexes(parts)):
        return []
    pairing = "Their rows were paired by position; to pair them by index, align them first"
    return [Note(f"{listing(names)} have different indexes. {pairing}")]
