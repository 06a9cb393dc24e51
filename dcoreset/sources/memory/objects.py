"""Columns given as objects: whose they are, their values in Arrow, and pairing them with features.

No library is imported. Each test asks the type, as a DataFrame answers for its columns' names too.
"""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError, Note, listing
from dcoreset.sources.columns.fields import column_name

_SAMPLE = 1000  # objects that decide a column's type
_EXACT = 2**53  # larger integers may be IDs, which floats would confuse
_UNFIT = (pa.ArrowException, OverflowError, TypeError, ValueError)


def library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def is_spark(value: Any) -> bool:
    return library(value) == "pyspark"


def is_dask(value: Any) -> bool:
    return hasattr(type(value), "to_delayed")


def is_pandas(value: Any) -> bool:
    """Whether it is a pandas DataFrame or Series."""
    return hasattr(type(value), "iloc") and not (is_dask(value) or is_spark(value))


def has_columns(value: Any) -> bool:
    # A Dask Series has `columns` too.
    return hasattr(type(value), "columns") and not hasattr(type(value), "to_frame")


def is_single(value: Any) -> bool:
    """Whether it is one value, as opposed to one for each row."""
    if isinstance(value, str | bytes | Mapping) or not hasattr(value, "__iter__"):
        return True
    return getattr(value, "ndim", 1) == 0


def to_arrow(values: Any) -> pa.Array:
    """Convert a column. Values with no Arrow type become text, which is harmless unless used."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if library(values) == "polars":
        return _from_polars(values)
    if hasattr(getattr(values, "dtype", None), "fill_value"):  # pandas' sparse type
        values = np.asarray(values)
    dtype: Any = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "iuf" and not np.ma.isMaskedArray(values):
        values = native_numbers(np.asarray(values))
        if values.ndim == 1:
            return pa.array(values)  # no copy: NaN means missing as it is
        values = list(values)  # a matrix is a column of vectors
    if hasattr(dtype, "categories") and dtype.categories.inferred_type.startswith("mixed"):
        codes = np.asarray(getattr(values, "cat", values).codes)
        return pa.DictionaryArray.from_arrays(codes, _mixed(dtype.categories), mask=codes < 0)
    try:
        array = pa.array(values, from_pandas=True)
    except _UNFIT:
        return _mixed(values)
    if isinstance(array, pa.ChunkedArray):
        return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    return array


def _from_polars(series: Any) -> pa.Array:
    if str(series.dtype) != "Object":  # which would arrive as addresses in memory
        with contextlib.suppress(pa.ArrowException):  # Arrow has no 128-bit integers
            return series.to_arrow()
    return to_arrow(series.to_list())


def native_numbers(numbers: Any) -> Any:
    """Convert an array of numbers to a width and byte order that Arrow has."""
    dtype = numbers.dtype
    if dtype.kind == "f" and dtype.itemsize > 8:
        return numbers.astype(float)
    return numbers if dtype.isnative else numbers.astype(dtype.newbyteorder("="))


def _mixed(values: Iterable[Any]) -> pa.Array:
    values = [None if _is_missing(value) else value for value in values]
    is_long = any(isinstance(value, int) and abs(value) > _EXACT for value in values)
    if not is_long and all(value is None or _is_number(value) for value in values):
        return pa.array(np.array(values, float), from_pandas=True)
    printed = (None if v is None else str(v).encode(errors="backslashreplace") for v in values)
    return pa.array(printed, pa.string())


def _is_missing(value: Any) -> bool:
    is_nan = isinstance(value, float | np.floating) and value != value
    return value is None or is_nan or type(value).__name__ in ("NAType", "NaTType")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal | np.bool_)


def object_type(values: Any) -> pa.DataType:
    """Infer a type from the first objects. A stray word among numbers is refused later, by row."""
    sample = list(islice((value for value in values if not _is_missing(value)), _SAMPLE))
    kind = to_arrow(sample).type
    mostly_numbers = 2 * sum(map(_is_number, sample)) >= len(sample)
    return pa.float64() if kind == pa.string() and mostly_numbers else kind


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
    """Return a table's names, and its number of rows if that costs nothing."""
    if isinstance(data, pa.Table):
        return set(data.column_names), len(data)
    if isinstance(data, dict):
        lengths = (len(values) for values in data.values() if not is_single(values))
        return set(map(column_name, data)), next(lengths, None)
    if has_columns(data):
        return set(map(column_name, data.columns)), len(data) if is_pandas(data) else None
    return None


def as_columns(values: Any) -> list[Any]:
    """Cut values into one-dimensional columns. pandas keeps its index, and Dask stays lazy."""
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


def check_new_names(extras: Mapping[str, Any], names: Collection[str]) -> None:
    for name in extras:
        if name in names:
            raise InputError(f"the table has a column {name!r} already; give a column's name")


def other_indexes(parts: Mapping[str, Any]) -> list[str]:
    """Name the pandas objects whose indexes differ: the first one, and those unlike it."""
    indexes = {column_name(name): part.index for name, part in parts.items() if is_pandas(part)}
    names = list(indexes)
    others = [name for name in names[1:] if not indexes[name].equals(indexes[names[0]])]
    return names[:1] + others if others else []


def index_notes(parts: Mapping[Any, Any]) -> list[Note]:
    if not (names := other_indexes(parts)):
        return []
    pairing = "Their rows were paired by position; to pair them by index, align them first"
    return [Note(f"{listing(names)} have different indexes. {pairing}")]
