"""The public functions that start from coresets and models."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from typing import Any

from dcoreset.api.coreset import Coreset, CoresetBase, as_coreset
from dcoreset.api.groups import Groups
from dcoreset.api.inputs import coreset_in, read_coreset
from dcoreset.api.model import Model, Models, as_models
from dcoreset.api.remodelling import models_of
from dcoreset.errors import InputError, Note, WrongType, warn_of
from dcoreset.methods.coreset.merge import merge as merge_records
from dcoreset.options import MergeOptions, SolveOptions, as_list
from dcoreset.options.spec import takes
from dcoreset.results.coreset import AnyCoreset
from dcoreset.results.plot import curve_figure, quantile_figure
from dcoreset.sources.files.listing import list_files
from dcoreset.sources.memory.objects import is_spark
from dcoreset.storage.location import Location, PathLike, StorageOptions
from dcoreset.storage.urls import location_of


@takes(SolveOptions)
def solve(coreset: Coreset | PathLike, options: SolveOptions) -> Models:
    """Fit on a coreset, or on a coreset file, without reading the table again.

    Returns a Model, or a list of them for several targets, losses or penalties. Each part of the
    problem defaults to the coreset's own. Least squares among its surveyed columns is exact, and
    any other fit has its `excess` and `sampling_errors`.

    Examples
    --------
    >>> path = dcoreset.solve("core.parquet", penalty="l1:1,10,100")
    >>> dcoreset.solve(core, target="log(fare)", features="distance,hour", where="tolls > 0")
    """
    return as_models(models_of(_opened(coreset, options.storage_options, "solve")._record, options))


@takes(MergeOptions)
def merge(coresets: Sequence[Coreset | PathLike], options: MergeOptions) -> Coreset:
    """Merge coresets into one of their tables' union. A path may be a glob or a folder.

    Examples
    --------
    >>> dcoreset.merge(["january.parquet", "february.parquet"]).solve()
    """
    records, names = [], []
    for item in (
        [coresets] if isinstance(coresets, Groups) or is_spark(coresets) else as_list(coresets)
    ):
        if isinstance(item, CoresetBase) or is_spark(item):
            records.append(_opened(item, None, "merge")._record)
            names.append(f"coreset {len(records)}")
            continue
        for file in list_files([_location(item, options.storage_options, "merge")])[0]:
            records.append(read_coreset(file.location))
            names.append(str(file))
    state = next((own for own in records if own.header.inputs), None)  # one of `update`
    merged = merge_records(records, names, options, state).with_notes(_shared_tables(records))
    warn_of(merged.notes)
    return as_coreset(merged)


def _shared_tables(records: Sequence[AnyCoreset]) -> list[Note]:
    """Snapshots that share a file are refused. After a compaction they share only rows."""
    snapshots = [each for record in records for each in record.header.snapshots]
    counts = Counter(each.id for each in snapshots)
    return [
        Note(
            f"the table {table} was read at several versions; any row that they share counts twice"
        )
        for table in dict.fromkeys(each.table for each in snapshots if counts[each.id] > 1)
    ]


def info(coreset: Coreset | PathLike, *, storage_options: StorageOptions = None) -> dict[str, Any]:
    """Describe what a coreset, or a coreset file, stands for."""
    return _opened(coreset, storage_options, "info").info()


def _opened(given: Any, options: StorageOptions, command: str) -> CoresetBase:
    if isinstance(given, CoresetBase):
        return given
    if is_spark(given):
        return as_coreset(coreset_in(given))
    return as_coreset(read_coreset(_location(given, options, command)))


def _location(given: Any, options: StorageOptions, command: str) -> Location:
    if not isinstance(given, str | os.PathLike):
        raise WrongType(
            f"{command} takes a coreset or the path of one, not a {type(given).__name__}; "
            "`reduce` makes one from a table"
        )
    return location_of(given, options)


def plot(result: Coreset | Model | Sequence[Model]) -> Any:
    """Draw the Matplotlib figure that suits a result. Needs the `plot` extra.

    Models of several quantiles give each coefficient against the quantile, with its 95% band.
    A cross-validated model gives its curve, and a coreset its weights and rows.

    Examples
    --------
    >>> levels = "quantile:0.1,0.3,0.5,0.7,0.9"
    >>> dcoreset.plot(dcoreset.fit(frame, target="y", loss=levels, covariance="robust"))
    """
    if isinstance(result, Groups):
        raise InputError("a plot is of one group; in Python, take that from the mapping")
    if isinstance(result, Coreset):
        return result.plot()
    models = as_list(result)
    if not all(isinstance(each, Model) for each in models):
        raise InputError("plot takes a coreset or models; `load` opens a file of them")
    is_curve = len(models) == 1 and models[0].cross_validation is not None
    return curve_figure(models[0]) if is_curve else quantile_figure(models)
