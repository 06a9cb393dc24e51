"""Predictions for data in memory, in the caller's own kind of frame. A lazy one stays lazy."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.engines.base import fold, summarise_run
from dcoreset.errors import InputError, NoRows, warn_of
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.options.reading import ReadOptions
from dcoreset.scoring.predictor import (
    PredictionColumn,
    PredictionCounts,
    Predictor,
    check_free,
    with_nulls,
)
from dcoreset.sources import open_data
from dcoreset.sources.columns.fields import column_name
from dcoreset.sources.memory.objects import (
    has_columns,
    is_dask,
    is_pandas,
    is_single,
    is_spark,
    library,
)
from dcoreset.sources.memory.tables import VECTOR, is_sparse
from dcoreset.table.design import Feature
from dcoreset.table.layout import Layout

_TAKEN = "rename it, or give the prediction another name"


def predicted(data: Any, predictor: Predictor) -> Any:
    """Return a predictor's one column: an array, or for Dask a lazy series or array."""
    if is_spark(data) and not isinstance(data, tuple):  # a Row is one
        raise InputError("predict cannot return a Spark column; `transform` adds one to the frame")
    if not is_dask(data):
        return _warned_values(data, predictor)[0]
    if hasattr(type(data), "divisions"):
        return _by_partition(_series, data, predictor)
    if not hasattr(type(data), "chunks") or data.ndim != 2:
        raise InputError("predict takes a Dask DataFrame, or a Dask array with two dimensions")
    rows = data.rechunk({1: -1}) if len(data.chunks[1]) > 1 else data
    return rows.map_blocks(partial(predicted, predictor=predictor), drop_axis=1, meta=np.zeros(0))


def transformed(frame: Any, predictor: Predictor) -> Any:
    if is_spark(frame) and hasattr(type(frame), "mapInArrow"):
        from dcoreset.scoring.spark import with_predictions

        check_free(predictor, frame.columns, _TAKEN)
        return with_predictions(frame, predictor)
    if is_dask(frame) and has_columns(frame):
        return _by_partition(transformed, frame, predictor)
    if library(frame) == "polars" and hasattr(type(frame), "collect"):
        add = partial(transformed, predictor=predictor)
        # Columns and rows that a later step discards must still reach the model.
        settings = {"predicate_pushdown": False, "projection_pushdown": False, "streamable": True}
        return frame.map_batches(add, schema=add(frame.clear().collect()).schema, **settings)
    is_arrow = isinstance(frame, pa.Table)
    if not (is_arrow or (has_columns(frame) and (is_pandas(frame) or library(frame) == "polars"))):
        raise InputError(
            "transform takes a pandas, Polars, Arrow, Dask or Spark DataFrame, not a "
            f"{library(frame)} {type(frame).__name__}. `predict` takes arrays and files"
        )
    check_free(
        predictor, map(column_name, frame.column_names if is_arrow else frame.columns), _TAKEN
    )
    return _beside(frame, dict(zip(predictor.names, _warned_values(frame, predictor), strict=True)))


def _warned_values(data: Any, predictor: Predictor) -> Floats:
    values, counts = predictions(data, predictor)
    warn_of(counts.notes(predictor))
    return values


def _beside(frame: Any, columns: Mapping[str, Floats]) -> Any:
    if is_pandas(frame):
        return frame.assign(**columns)
    if isinstance(frame, pa.Table):
        for name, values in columns.items():
            frame = frame.append_column(name, [with_nulls(values)])
        return frame
    import polars as pl

    return frame.with_columns(pl.Series(n, own, nan_to_null=True) for n, own in columns.items())


def _series(part: Any, predictor: Predictor) -> Any:
    import pandas as pd

    return pd.Series(predicted(part, predictor), part.index, name=predictor.names[0])


def _by_partition(action: Any, frame: Any, predictor: Predictor) -> Any:
    """The frame's empty template gives the result's, and shows at once if a column is lacking."""
    task = partial(_on_partition, action, predictor)
    return frame.map_partitions(task, meta=action(frame._meta, predictor))


def _on_partition(action: Any, predictor: Predictor, part: Any, partition_info: Any = None) -> Any:
    try:
        return action(part, predictor)
    except InputError as error:
        where = f"partition {partition_info['number']}, " if partition_info else ""
        raise InputError(f"{where}{error}") from None


@dataclass(frozen=True)
class _Values:
    parts: list[Floats]
    counts: PredictionCounts

    def merge(self, other: _Values) -> _Values:
        return _Values(self.parts + other.parts, self.counts.merge(other.counts))


@dataclass(frozen=True)
class _Collecting:
    schema: pa.Schema
    predictor: Predictor

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> _Values | None:
        return fold(_Values([values], counts) for values, counts in map(self.predictor, batches))


def predictions(data: Any, predictor: Predictor) -> tuple[Floats, PredictionCounts]:
    """Predict in this process, as columns x rows, with NaN where a feature is missing."""
    features = predictor.inputs
    none = np.zeros((len(predictor.columns), 0)), PredictionCounts()
    if (row := _one_row(data, features)) is not None:
        data = {name: _one_value(value) for name, value in row.items()}
    if is_dask(data) or is_spark(data):
        raise InputError("this takes data in memory or paths; apply it to each partition")
    if isinstance(data, list) and not data:
        return none
    try:
        options = ReadOptions(na_values=predictor.na_values)
        source = open_data(_named(data, features), options).source
    except NoRows:
        return none
    predictor = predictor.bound_to(source)
    found = summarise_run(_Collecting(predictor.schema(source), predictor), 0, source.splits)
    return none if found is None else (np.concatenate(found.parts, axis=1), found.counts)


def linear_predictions(data: Any, layout: Layout, betas: Floats) -> Floats:
    """Multiply any data by coefficients. The result is rows x the columns of `betas`."""
    return predictions(data, Predictor([PredictionColumn("", layout, beta) for beta in betas.T]))[
        0
    ].T


def _one_row(data: Any, features: Sequence[Feature]) -> Mapping[Any, Any] | None:
    """`data` by column, if it is one row: a dict, a Series, a named tuple or a Spark Row."""
    if isinstance(data, tuple) and hasattr(data, "_asdict"):
        return data._asdict()
    if isinstance(data, tuple) and is_spark(data):
        return data.asDict(recursive=True)  # type: ignore[attr-defined]
    if isinstance(data, Mapping):
        given = {column_name(name): value for name, value in data.items()}
        held = [_is_one(given[f.name], f) for f in features if f.name in given]
        return data if all(held or map(is_single, given.values())) else None
    if not is_pandas(data) or has_columns(data):
        return None
    names, labels = [feature.name for feature in features], set(map(column_name, data.index))
    if not any(name in labels or name.partition(".")[0] in labels for name in names):
        return None
    if names == [column_name(data.name)] and len(data) > 1:
        raise InputError("this Series could be a row or a column; give a DataFrame")
    return dict(data.items())


def _is_one(value: Any, feature: Feature) -> bool:
    if feature.kind != "vector" or is_single(value):
        return is_single(value)
    return any(isinstance(entry, Real) for entry in value[:1])


def _one_value(value: Any) -> Any:
    if library(value) != "pandas":
        return [value]
    import pandas as pd

    return pd.Series([value])  # which knows an interval or a period for what it is


def _named(data: Any, features: Sequence[Feature]) -> Any:
    """A bare matrix has no names, so its columns are the features in order."""
    if hasattr(type(data), "to_frame"):  # a Series
        is_feature = [column_name(data.name)] == [feature.name for feature in features]
        return data.to_frame() if is_feature else data
    if isinstance(data, list) and not isinstance(data[0], str | os.PathLike | Mapping):
        data = np.array(data, object)
    if not (is_sparse(data) or isinstance(data, np.ndarray)) or data.dtype.names:
        return data
    if [(feature.name, feature.kind) for feature in features] == [(VECTOR, "vector")]:
        from scipy.sparse import csr_array

        return csr_array(data if is_sparse(data) else np.atleast_2d(data).astype(float))
    matrix = data.toarray() if is_sparse(data) else data
    if matrix.ndim < 2:  # one row, or none, or the only feature
        whole_rows = features and matrix.size in (0, len(features))
        matrix = matrix.reshape(-1, len(features) if whole_rows else 1)
    matrix = matrix.reshape(len(matrix), math.prod(matrix.shape[1:]))
    if matrix.shape[1] == len(features):
        return {feature.name: column for feature, column in zip(features, matrix.T, strict=True)}
    if any(feature.name != f"x{place}" for place, feature in enumerate(features)):
        return matrix  # the features may be some of the matrix's columns
    raise InputError(
        f"the array has {matrix.shape[1]} columns, but there are {len(features)} features"
    )
