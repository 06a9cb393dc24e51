"""Dask DataFrames and arrays, which only the Dask engine can read.

Their source's `frame` is a function from the columns wanted to a `Cut`. Tasks are written straight
into a graph, since a `dask.delayed` call for each partition would go through the whole graph.
"""

from __future__ import annotations

import contextlib
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError, listing
from dcoreset.sources.base import Source, Split
from dcoreset.sources.columns.fields import Projection, column_name
from dcoreset.sources.columns.marks import NUMERIC, marked
from dcoreset.sources.memory import tables
from dcoreset.sources.memory.objects import check_lengths, is_dask, other_indexes

_ADVICE = "Add them to the frame with `assign`, and give their names"


@dataclass(frozen=True)
class Recipe:
    """How a task gets its splits: it calls `splits` with the values of the keys that it `needs`."""

    first: int  # the number of the first split
    splits: Callable[..., Sequence[Split]]
    needs: Sequence[Any] = ()


Graph: TypeAlias = dict[Any, Any]
Cut: TypeAlias = tuple[Graph, list[Recipe]]


def dask_source(collection: Any, extras: Mapping[str, Any]) -> Source:
    if hasattr(type(collection), "chunks"):
        return _dask_array_source(tables.as_matrix(collection), extras)
    if not hasattr(type(collection), "divisions"):
        raise InputError(f"cannot read a Dask {type(collection).__name__}; make it a DataFrame")
    frame = collection if collection.ndim == 2 else collection.to_frame("x0")
    return _dask_frame_source(frame, extras)


def _cut(
    make: Callable[..., Split], parts: Sequence[Any], beside: Mapping[str, Sequence[Any]]
) -> Cut:
    """Plan a split for each delayed part, with its pieces of the targets and weights."""
    from dask.delayed import Delayed

    lazy = {name: pieces for name, pieces in beside.items() if isinstance(pieces[0], Delayed)}
    graph: Graph = {}
    for pieces in (parts, *lazy.values()):
        graph.update(pieces[0].dask)  # a collection's pieces share one graph
    recipes = []
    for number, pieces in enumerate(zip(parts, *lazy.values(), strict=True)):
        ready = {name: own[number] for name, own in beside.items() if name not in lazy}
        splits = partial(_paired, partial(make, number), ready, list(lazy))
        recipes.append(Recipe(number, splits, [piece.key for piece in pieces]))
    return graph, recipes


def _paired(
    make: Callable[..., Split], ready: dict[str, Any], names: list[str], part: Any, *computed: Any
) -> list[Split]:
    return [make(part, ready | dict(zip(names, computed, strict=True)))]


def _frame_split(stored: pa.Schema, number: int, part: Any, extras: Mapping[str, Any]) -> Split:
    """Make a partition's split. Only now does it show whether it fits its targets and weights."""
    if names := other_indexes({"X": part, **extras}):
        problem = f"{listing(names)} have different indexes in partition {number}"
        raise InputError(f"{problem}. {_ADVICE}")
    check_lengths(extras, len(part))
    return tables.PandasSplit(0, number, part, extras, stored)


def _dask_frame_source(frame: Any, extras: Mapping[str, Any]) -> Source:
    from dask.dataframe.utils import has_known_categories

    templates = {name: np.empty(0, _numeric(values)) for name, values in extras.items()}
    stored, schema = tables.pandas_schemas(frame._meta, templates)

    @cache  # every pass gets the same partitions
    def cut(names: tuple[str, ...]) -> Cut:
        # A frame and a series that were optimised apart would each run their own copy of a shuffle
        # or a join, and their rows might no longer pair up.
        wanted = frame if extras else _projected(frame, Projection.of(stored, names).roots)
        parts = wanted.to_delayed(optimize_graph=False)
        beside = {name: _cut_like(frame, parts, values, name) for name, values in extras.items()}
        return _cut(partial(_frame_split, stored), parts, beside)

    # Categories that Dask has not listed may be numbers, and then they must sort as numbers.
    categories = frame._meta.select_dtypes("category").items()
    unknown = {column_name(name) for name, own in categories if not has_known_categories(own)}
    schema = pa.schema(marked(f, NUMERIC) if f.name in unknown else f for f in schema)
    splits = range(frame.npartitions)
    return Source(schema, splits, engine="dask", frame=lambda columns: cut(tuple(columns.names)))


def _projected(frame: Any, names: Sequence[str]) -> Any:
    """Read only these columns. Full optimisation would also fuse, and renumber, partitions."""
    labels = frame.columns
    if labels.is_unique and all(isinstance(label, str) for label in labels):
        frame = frame[[label for label in labels if label in names]]
    return frame.simplify()


def _cut_like(frame: Any, parts: Sequence[Any], values: Any, name: str) -> list[Any]:
    """Cut a target or the weights into a piece for each of the frame's partitions."""
    if hasattr(type(values), "divisions"):
        if frame.known_divisions and values.known_divisions:
            with contextlib.suppress(ValueError):  # its index reaches further
                values = values.repartition(divisions=frame.divisions, force=True)
    elif not np.isnan(values.shape[0]):
        lengths = _lengths(parts)
        check_lengths({name: values}, sum(lengths))
        if not is_dask(values):
            by_place = getattr(values, "iloc", values)
            return [by_place[start:end] for start, end in pairwise(accumulate(lengths, initial=0))]
        values = values.rechunk((tuple(lengths),))
    pieces = list(values.to_delayed(optimize_graph=False))
    if len(pieces) != len(parts):
        raise InputError(f"{name} is not partitioned and indexed as the features are. {_ADVICE}")
    return pieces


def _lengths(parts: Sequence[Any]) -> list[int]:
    import dask.threaded

    name = f"length-{uuid.uuid4().hex}"
    tasks = {(name, number): (len, part.key) for number, part in enumerate(parts)}
    compute = dask.base.get_scheduler() or dask.threaded.get
    return list(compute({**parts[0].dask, **tasks}, list(tasks)))


def _numeric(values: Any) -> Any:
    """Choose the type of a target or the weights, whose values are not there to look at."""
    return values.dtype if isinstance(values.dtype, np.dtype) and values.dtype != object else float


def _dask_array_source(matrix: Any, extras: Mapping[str, Any]) -> Source:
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
    schema, names = tables.array_schema(matrix._meta, matrix.shape[1], aligned)
    beside = {name: values.to_delayed() for name, values in aligned.items()}
    parts = matrix.to_delayed()[:, 0]
    cut = _cut(partial(tables.ArraySplit, 0, names=names), parts, beside)
    return Source(schema, range(len(parts)), engine="dask", frame=lambda columns: cut)


def _as_dask_array(values: Any, name: str) -> Any:
    import dask.array as da

    if not is_dask(values):
        return da.asarray(tables.as_numbers(values, name))
    values = values.astype(_numeric(values))
    return values.to_dask_array() if hasattr(type(values), "divisions") else values


def _sized(array: Any) -> Any:
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape[0]) else array
