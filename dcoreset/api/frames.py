"""Predictions in the caller's own kind of frame. A lazy one stays lazy."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.api.predictors import check_free
from dcoreset.api.returning import warn_of
from dcoreset.errors import InputError
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.passes.predict import predictions
from dcoreset.passes.predictor import Predictor, with_nulls
from dcoreset.sources.columns.fields import column_name
from dcoreset.sources.memory.objects import has_columns, is_dask, is_pandas, is_spark, library

_TAKEN = "rename it, or give the prediction another name"


def predicted(data: Any, predictor: Predictor) -> Any:
    """The one column of a predictor: an array, or for Dask a lazy series or array."""
    if is_spark(data) and not isinstance(data, tuple):  # a Row is one
        raise InputError("predict cannot return a Spark column; `transform` adds one to the frame")
    if not is_dask(data):
        return _values(data, predictor)[0]
    if hasattr(type(data), "divisions"):
        return _by_partition(_series, data, predictor)
    if not hasattr(type(data), "chunks") or data.ndim != 2:
        raise InputError("predict takes a Dask DataFrame, or a Dask array with two dimensions")
    rows = data.rechunk({1: -1}) if len(data.chunks[1]) > 1 else data
    return rows.map_blocks(partial(predicted, predictor=predictor), drop_axis=1, meta=np.zeros(0))


def transformed(frame: Any, predictor: Predictor) -> Any:
    if is_spark(frame) and hasattr(type(frame), "mapInArrow"):
        from dcoreset.api.spark_frames import with_predictions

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
    return _beside(frame, dict(zip(predictor.names, _values(frame, predictor), strict=True)))


def _values(data: Any, predictor: Predictor) -> Floats:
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
