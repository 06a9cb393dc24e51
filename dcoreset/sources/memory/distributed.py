"""Dask collections and Spark DataFrames, which only their own engine can read."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from inspect import signature
from itertools import accumulate, pairwise
from operator import getitem
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError, listing
from dcoreset.sources.base import NUMERIC, Source, marked
from dcoreset.sources.columns.fields import column_name, find, offered
from dcoreset.sources.memory.arrays import ArraySplit, array_schema, as_matrix, as_numbers
from dcoreset.sources.memory.frames import PandasSplit, pandas_schemas
from dcoreset.sources.memory.libraries import is_dask
from dcoreset.sources.memory.pairing import check_lengths, other_indexes

_ADVICE = "Add them to the frame with `assign`, and give their names"


def dask_source(collection: Any, extras: Mapping[str, Any]) -> Source:
    if hasattr(type(collection), "chunks"):
        return _dask_array_source(as_matrix(collection), extras)
    if not hasattr(type(collection), "divisions"):
        raise InputError(f"cannot read a Dask {type(collection).__name__}; make it a DataFrame")
    frame = collection if collection.ndim == 2 else collection.to_frame("x0")
    return _dask_frame_source(frame, extras)


@dataclass(frozen=True)
class _Partition(PandasSplit):
    """Only once it is computed does it show whether a partition fits its targets and weights."""

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        if names := other_indexes({"X": self.frame, **self.extras}):
            raise InputError(
                f"{listing(names)} have different indexes in partition {self.partition}. {_ADVICE}"
            )
        check_lengths(self.extras, len(self.frame))
        return super().batches(schema)


def _dask_frame_source(frame: Any, extras: Mapping[str, Any]) -> Source:
    import dask
    from dask.dataframe.utils import has_known_categories

    # The optimiser may fuse partitions, so ask once and give every pass the same ones.
    # It would fuse a frame and a series differently, so it must leave those alone.
    parts = frame.to_delayed(optimize_graph=not extras)
    beside = {name: _cut_like(frame, parts, values, name) for name, values in extras.items()}
    templates = {name: np.empty(0, _numeric(values)) for name, values in extras.items()}
    stored, schema = pandas_schemas(frame._meta, templates)
    splits = [
        dask.delayed(_Partition)(0, i, part, {n: own[i] for n, own in beside.items()}, stored)
        for i, part in enumerate(parts)
    ]
    # Categories that Dask has not listed may be numbers, and then they must sort as numbers.
    categories = frame._meta.select_dtypes("category").items()
    unknown = {column_name(name) for name, own in categories if not has_known_categories(own)}
    schema = pa.schema(marked(f, NUMERIC) if f.name in unknown else f for f in schema)
    return Source(schema, splits, engine="dask")


def _cut_like(frame: Any, parts: Sequence[Any], values: Any, name: str) -> list[Any]:
    """A target or the weights, as a piece for each of the frame's partitions."""
    import dask

    if hasattr(type(values), "divisions"):
        if frame.known_divisions and values.known_divisions:
            with contextlib.suppress(ValueError):  # its index reaches further
                values = values.repartition(divisions=frame.divisions, force=True)
    elif not np.isnan(values.shape[0]):
        lengths = dask.compute(*map(dask.delayed(len), parts))
        check_lengths({name: values}, sum(lengths))
        by_place = getattr(values, "iloc", values)
        return [by_place[start:stop] for start, stop in pairwise(accumulate(lengths, initial=0))]
    pieces = list(values.to_delayed(optimize_graph=False))
    if len(pieces) != len(parts):
        raise InputError(f"{name} is not partitioned and indexed as the features are. {_ADVICE}")
    return pieces


def _numeric(values: Any) -> Any:
    """The type of a target or the weights, whose values are not there to look at."""
    return values.dtype if isinstance(values.dtype, np.dtype) and values.dtype != object else float


def _dask_array_source(matrix: Any, extras: Mapping[str, Any]) -> Source:
    import dask

    if matrix.dtype == object:
        matrix = matrix.astype(float)
    if len(matrix.chunks[1]) > 1:
        matrix = matrix.rechunk({1: -1})
    extras = {name: _as_dask_array(values, name) for name, values in extras.items()}
    cuts = {str(array.chunks[0]) for array in (matrix, *extras.values())}  # NaN equals NaN as text
    if len(cuts) > 1:
        matrix, extras = _sized(matrix), {name: _sized(values) for name, values in extras.items()}
    check_lengths(extras, matrix.shape[0])
    aligned = {name: values.rechunk((matrix.chunks[0],)) for name, values in extras.items()}
    schema, names = array_schema(matrix._meta, matrix.shape[1], aligned)
    beside = {name: values.to_delayed() for name, values in aligned.items()}
    splits = [
        dask.delayed(ArraySplit)(0, i, part, {n: parts[i] for n, parts in beside.items()}, names)
        for i, part in enumerate(matrix.to_delayed()[:, 0])
    ]
    return Source(schema, splits, engine="dask")


def _as_dask_array(values: Any, name: str) -> Any:
    import dask.array as da

    if not is_dask(values):
        return da.asarray(as_numbers(values, name))
    values = values.astype(_numeric(values))
    return values.to_dask_array() if hasattr(type(values), "divisions") else values


def _sized(array: Any) -> Any:
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape[0]) else array


def spark_source(frame: Any) -> Source:
    frame = frame.to_spark() if hasattr(type(frame), "to_spark") else frame
    if not hasattr(type(frame), "mapInArrow"):
        raise InputError(f"cannot read a Spark {type(frame).__name__}; give a DataFrame")
    return Source(offered(pa.schema(_arrow_type(frame.schema))), [], engine="spark", frame=frame)


def spark_columns(frame: Any, names: Sequence[str]) -> Any:
    """A DataFrame of these columns of its source, in order."""
    stored = pa.schema(_arrow_type(frame.schema))
    # Renaming by position is safe for names with dots, backticks, or twins in another case.
    frame = frame.toDF(*(f"c{place}" for place in range(len(stored))))
    paths = (column.path for column in find(stored, names))
    wanted = (reduce(getitem, inner, frame[stored.names.index(top)]) for top, *inner in paths)
    frame = frame.select(*(column.alias(f"c{place}") for place, column in enumerate(wanted)))
    for name, field in zip(names, frame.schema, strict=True):
        try:
            _sent_as(field.dataType)
        except TypeError:
            kind = field.dataType.simpleString()
            raise InputError(f"Spark cannot hand over {name!r}, of type {kind}; cast it") from None
    return frame


def _arrow_type(kind: Any) -> pa.DataType:
    if kind.typeName() == "struct":
        return pa.struct((field.name, _arrow_type(field.dataType)) for field in kind)
    try:
        return _sent_as(kind)
    except TypeError:  # harmless unless the column is used
        return pa.binary()


def _sent_as(kind: Any) -> pa.DataType:
    from pyspark.sql.pandas.types import to_arrow_type

    # Later versions of Spark must be told the zone that earlier ones assume.
    zone = {"timezone": "UTC"} if "timezone" in signature(to_arrow_type).parameters else {}
    return to_arrow_type(kind, **zone)
