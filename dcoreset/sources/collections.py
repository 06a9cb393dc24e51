"""Dask collections and Spark DataFrames, which only their own engine can read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from dcoreset.errors import InputError
from dcoreset.sources.arrays import ArraySplit, array_schema
from dcoreset.sources.base import Source
from dcoreset.sources.frames import PandasSplit, pandas_schema


def dask_frame_source(frame: Any) -> Source:
    import dask

    # The optimiser may fuse partitions, so ask once and give every pass the same ones.
    parts = frame.to_delayed()
    splits = [dask.delayed(PandasSplit)(0, number, part) for number, part in enumerate(parts)]
    return Source(pandas_schema(frame._meta), splits, engine="dask")


def dask_array_source(matrix: Any, extras: Mapping[str, Any]) -> Source:
    import dask
    import dask.array as da

    if len(matrix.chunks[1]) > 1:
        matrix = matrix.rechunk({1: -1})
    try:
        aligned = {n: da.asarray(v).rechunk((matrix.chunks[0],)) for n, v in extras.items()}
    except ValueError as error:
        raise InputError(f"the arrays' chunks do not line up: {error}") from None
    schema, names = array_schema(matrix._meta, matrix.shape[1], extras)
    beside = {name: values.to_delayed() for name, values in aligned.items()}
    splits = [
        dask.delayed(ArraySplit)(0, i, part, {n: parts[i] for n, parts in beside.items()}, names)
        for i, part in enumerate(matrix.to_delayed()[:, 0])
    ]
    return Source(schema, splits, engine="dask")


def spark_source(frame: Any) -> Source:
    from pyspark.sql.pandas.types import to_arrow_type

    def arrow_type(kind: Any) -> pa.DataType:
        try:
            return to_arrow_type(kind)
        except TypeError:  # harmless unless the column is used
            return pa.binary()

    schema = pa.schema((field.name, arrow_type(field.dataType)) for field in frame.schema)
    return Source(schema, [], engine="spark", frame=frame)
