"""Opens whatever the user calls `data` as a source of splits."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError, Note, listing
from dcoreset.options import as_list
from dcoreset.options.reading import ReadOptions
from dcoreset.sources.base import File, Source
from dcoreset.sources.columns.fields import column_name
from dcoreset.sources.expressions.expression import names_in
from dcoreset.sources.files.listing import list_files
from dcoreset.sources.files.parquet import with_declared_keys
from dcoreset.sources.files.readers import file_source, wanted_files
from dcoreset.sources.lakehouse import open_table
from dcoreset.sources.memory import tables
from dcoreset.sources.memory.dask_collections import dask_source
from dcoreset.sources.memory.objects import (
    as_columns,
    has_columns,
    index_notes,
    is_dask,
    is_names,
    is_pandas,
    is_spark,
    library,
)
from dcoreset.sources.memory.spark_frames import spark_source
from dcoreset.storage.location import Location
from dcoreset.storage.urls import location_of


@dataclass(frozen=True)
class OpenedData:
    """A source, and the names of the columns that have a role, even if those came as arrays."""

    source: Source
    target: Any
    weights: Any
    offset: Any
    cluster: Any
    folds: Any


def open_data(
    data: Any,
    options: ReadOptions,
    target: Any = None,
    weights: Any = None,
    offset: Any = None,
    cluster: Any = None,
    folds: Any = None,
) -> OpenedData:
    response, names = None, []
    if isinstance(data, tuple) and len(data) == 2 and not _is_stored(data[0]):
        (data, response), names = data, as_list(target) if is_names(target, None) else []
    data = _usual_form(data)
    if response is None and not is_names(target, data):
        response = target
    extras = {} if response is None else _named_columns(response, names)
    if extras:
        target = list(extras)
    roles = {"weight": weights, "offset": offset, "cluster": cluster, "fold": folds}
    for role, given in roles.items():
        if not is_names(given, data):
            roles[role] = _add_columns(extras, role, given)
    if not is_dask(data):
        extras = {name: v.compute() if is_dask(v) else v for name, v in extras.items()}
    label = next(iter(as_list(target)), None)
    source = _source(data, options, extras, None if label is None else column_name(label))
    if labels := [name for name in extras if names_in(name) != [name]]:
        note = f"the values given as {listing(labels)} are used as they are; nothing is computed"
        source = replace(source, notes=[*source.notes, Note(note)])
    if options.where is not None:
        from dcoreset.sources.pruning import with_filter

        source = with_filter(source, options.where, options)
    if notes := index_notes({**(data if isinstance(data, dict) else {"X": data}), **extras}):
        source = replace(source, notes=[*source.notes, *notes])
    return OpenedData(source, source.label if target is None else target, *roles.values())


def files_to_read(paths: Sequence[Location], options: ReadOptions) -> Sequence[File]:
    """List the files that a run would open, without opening one."""
    if (table := open_table(paths, options.storage_options)) is None:
        return wanted_files(list_files(paths)[0], options)
    from dcoreset.sources.lakehouse.rows import wanted_parts

    return wanted_parts(table, table.files, options)[0]


def _usual_form(data: Any) -> Any:
    """Reduce the many forms of data in memory to a frame, an Arrow table, a dict or a matrix."""
    if library(data) == "polars":
        data = data.collect() if hasattr(type(data), "collect") else data
        return data.to_dict() if has_columns(data) else {"x0": data}
    if isinstance(data, pa.Array | pa.ChunkedArray) and not pa.types.is_struct(data.type):
        return {"x0": data}
    if isinstance(data, np.ndarray) and data.dtype.names:
        return {name: data[name] for name in data.dtype.names}
    if isinstance(data, list) and data and not any(map(_is_stored, data)):
        if not all(isinstance(row, Mapping) for row in data):
            return np.array(data, object)
        names = dict.fromkeys(name for row in data for name in row)
        return {name: [row.get(name) for row in data] for name in names}
    if isinstance(data, pa.Table) or is_pandas(data) or is_spark(data):
        return data
    return pa.table(data) if hasattr(type(data), "__arrow_c_stream__") else data


def _source(data: Any, options: ReadOptions, extras: dict[str, Any], label: str | None) -> Source:
    if is_dask(data):
        return dask_source(data, extras)
    if isinstance(data, pa.Table):
        return tables.arrow_source(data, extras)
    if isinstance(data, dict):
        return tables.mapping_source(data, extras)
    if is_pandas(data) and has_columns(data):
        return tables.pandas_source(data, extras)
    if hasattr(type(data), "ndim") and not is_spark(data):
        return tables.array_source(data, extras)

    items = data if isinstance(data, list | tuple) and data else [data]
    paths = [location_of(p, options.storage_options) if _is_path(p) else p for p in items]
    table = open_table(paths, options.storage_options)
    if not (table or all(map(_is_path, items)) or isinstance(data, Source) or is_spark(data)):
        raise InputError(
            f"cannot read a {type(data).__name__}; give paths, a pandas, Polars or Arrow table, "
            "a Dask or Spark DataFrame, a Delta Lake or Iceberg table, or a pair of arrays (X, y)"
        )
    if extras:
        raise InputError("with this kind of data, give the target and the weights as column names")
    if table:
        from dcoreset.sources.lakehouse.rows import table_source

        return table_source(table, table.files, options)
    if is_spark(data):
        return spark_source(data)
    if not isinstance(data, Source):
        files, notes = list_files(paths)
        source = file_source(files, options, label)
        data = replace(source, notes=[*notes, *source.notes])
    return with_declared_keys(data)


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_stored(value: Any) -> bool:
    return _is_path(value) or library(value) in ("deltalake", "pyiceberg")


def _add_columns(extras: dict[str, Any], role: str, values: Any) -> list[str]:
    """Add a role's values to `extras`. Return their names: the role's, unless that is taken."""
    columns, name = as_columns(values), role
    if len(columns) > 1 and role != "cluster":
        shown = "the weights" if role == "weight" else f"the {role}"
        raise InputError(f"{shown} must be a column's name or one number for each row")
    for column in columns:
        while name in extras:
            name += "_"
        extras[name] = column
    return list(extras)[-len(columns) :]


def _named_columns(response: Any, names: list[Any]) -> dict[str, Any]:
    columns = as_columns(response)
    default = ["y"] if len(columns) == 1 else [f"y{j}" for j in range(len(columns))]
    chosen = map(column_name, names) if len(names) == len(columns) else default
    return dict(zip(chosen, columns, strict=True))
