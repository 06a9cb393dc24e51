"""A column of Python, NumPy or pandas values as an Arrow array, whatever it holds."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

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


def to_arrow(values: Any) -> pa.Array:
    """Values that Arrow has no type for become text, which harms nothing unless they are used."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if library(values) == "polars":
        return _from_polars(values)
    if hasattr(getattr(values, "dtype", None), "fill_value"):  # pandas' sparse type
        values = np.asarray(values)
    dtype: Any = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "iuf" and not np.ma.isMaskedArray(values):
        values = native(np.asarray(values))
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


def native(numbers: Any) -> Any:
    """An array of numbers in a width and byte order that Arrow has."""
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
    """The type of the first objects. A stray word among numbers is refused later, by its row."""
    sample = list(islice((value for value in values if not _is_missing(value)), _SAMPLE))
    kind = to_arrow(sample).type
    mostly_numbers = 2 * sum(map(_is_number, sample)) >= len(sample)
    return pa.float64() if kind == pa.string() and mostly_numbers else kind
