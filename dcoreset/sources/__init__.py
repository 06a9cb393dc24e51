"""Whatever the user calls `data`, as a source of splits."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError
from dcoreset.options import ReadOptions, as_list
from dcoreset.sources import arrays, collections, frames
from dcoreset.sources.base import Source
from dcoreset.sources.files import file_source
from dcoreset.sources.listing import list_files


@dataclass(frozen=True)
class Opened:
    """A source, and the names of its targets and weights even if those came as arrays."""

    source: Source
    target: Any
    weights: Any


def open_data(data: Any, options: ReadOptions, target: Any = None, weights: Any = None) -> Opened:
    if isinstance(data, tuple) and len(data) == 2 and not _is_path(data[0]):
        (data, response), names = data, as_list(target) if _is_names(target) else []
    else:
        response, names = None if _is_names(target) else target, []
    extras = {} if response is None else _named_columns(response, names)
    if extras:
        target = list(extras)
    if not _is_names(weights):
        extras["weight"], weights = _as_array(weights), "weight"
        if extras["weight"].ndim != 1:
            raise InputError("the weights must be a column's name or one number for each row")
    label = next(iter(as_list(target)), None)
    source = _source(data, options, extras, None if label is None else str(label))
    return Opened(source, source.label if target is None else target, weights)


def _source(data: Any, options: ReadOptions, extras: dict[str, Any], label: str | None) -> Source:
    # Ask the type what it has: a DataFrame answers for any of its columns' names as well.
    library = type(data).__module__.partition(".")[0]
    if library == "polars":
        data = (data.collect() if hasattr(type(data), "collect") else data).to_arrow()
    if not hasattr(type(data), "columns") and hasattr(type(data), "ndim"):
        matrix = data if library == "dask" or arrays.is_sparse(data) else _as_array(data)
        matrix = matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix
        if matrix.ndim != 2:
            raise InputError(f"an array of features needs two dimensions, not {matrix.ndim}")
        _check_lengths(extras, matrix.shape[0])
        if library == "dask":
            return collections.dask_array_source(matrix, extras)
        return arrays.array_source(matrix, {n: np.asarray(v) for n, v in extras.items()})
    if extras:
        data = _with_columns(data, extras)

    if isinstance(data, Source):
        return data
    if _is_path(data) or (isinstance(data, list | tuple) and data and all(map(_is_path, data))):
        files, notes = list_files([data] if _is_path(data) else data, options.storage_options)
        source = file_source(files, options, label)
        return replace(source, notes=[*notes, *source.notes])
    if library == "pyspark":
        return collections.spark_source(
            data.to_spark() if hasattr(type(data), "to_spark") else data
        )
    if hasattr(type(data), "to_delayed") and hasattr(type(data), "columns"):
        return collections.dask_frame_source(data)
    if hasattr(type(data), "iloc"):
        return frames.pandas_source(data)
    if isinstance(data, dict) or hasattr(type(data), "__arrow_c_stream__"):
        return frames.arrow_source(pa.table(data))
    raise InputError(
        f"cannot read a {type(data).__name__}; give paths, a pandas, Polars or Arrow table, "
        "a Dask or Spark DataFrame, or a pair of arrays (X, y)"
    )


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_names(value: Any) -> bool:
    return isinstance(value, int | None) or all(isinstance(item, str) for item in _head(value))


def _head(value: Any) -> list[Any]:
    if type(value).__module__.startswith("dask"):
        return [0.0]
    return [value] if isinstance(value, str) or not hasattr(value, "__iter__") else [*value[:1]]


def _as_array(values: Any) -> Any:
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    return values if type(values).__module__.startswith("dask.array") else np.asarray(values)


def _named_columns(response: Any, names: list[str]) -> dict[str, Any]:
    values = _as_array(response)
    columns = [values] if values.ndim < 2 else [values[:, j] for j in range(values.shape[1])]
    default = ["y"] if len(columns) == 1 else [f"y{j}" for j in range(len(columns))]
    return dict(zip(names if len(names) == len(columns) else default, columns, strict=True))


def _check_lengths(extras: dict[str, Any], rows: float) -> None:
    for name, values in extras.items():
        length = values.shape[0] if values.ndim else 1
        if abs(length - rows) > 0:  # Dask's unknown length is NaN
            raise InputError(f"{name} has {length:,} values, but the features have {rows:,} rows")


def _with_columns(table: Any, extras: dict[str, Any]) -> Any:
    """A table in memory, with arrays added as columns."""
    if not isinstance(table, pa.Table) and (
        not hasattr(type(table), "iloc") or hasattr(type(table), "dask")
    ):
        raise InputError("with this kind of data, give the target and the weights as column names")
    _check_lengths(extras, len(table))
    is_arrow = isinstance(table, pa.Table)
    for name, values in extras.items():
        if name in (table.column_names if is_arrow else table.columns):
            raise InputError(f"the table has a column {name!r} already; give a column's name")
        table = table.append_column(name, [values]) if is_arrow else table.assign(**{name: values})
    return table
