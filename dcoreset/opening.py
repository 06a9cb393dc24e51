"""What commands do before their passes: open the data, the engine and saved files."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dcoreset import coreset_file, engines
from dcoreset.coreset import Coreset
from dcoreset.errors import InputError
from dcoreset.options import (
    ColumnOptions,
    ReadOptions,
    as_list,
)
from dcoreset.pipelines.scan import Passes
from dcoreset.sources import open_data
from dcoreset.sources.base import Source
from dcoreset.storage import Location
from dcoreset.table.design import (
    WEIGHT,
    Design,
    check_own_names,
    choose_features,
    match_column,
    match_columns,
    match_markers,
)
from dcoreset.table.layout import check_width


def open_design(
    data: Any, options: ColumnOptions, weights: Any = None, keep: Any = None
) -> tuple[Source, Design, list[str]]:
    """The source, what its columns are for, and notes on what was guessed or left out."""
    opened = open_data(data, options, options.target, weights)
    source = opened.source
    targets = match_columns(opened.target, source)
    if not targets:
        raise InputError("a target is required: name the response column with --target")
    weights, keep = match_column(opened.weights, source, "the weights"), match_columns(keep, source)
    taken = [*targets, *as_list(weights)]
    features, notes = choose_features(source, options.features, options.categorical, taken, keep)
    if not (features or options.intercept):
        raise InputError("with no features and no intercept, there is nothing to fit")
    check_width({}, len(features))
    design = Design(
        features,
        tuple(targets),
        weights,
        tuple(keep),
        bool(options.intercept),
        options.missing == "drop",
        match_markers(options, source),
    )
    check_own_names(design)
    if WEIGHT in source.schema.names and weights is None:
        notes.append(f"the column {WEIGHT!r} is not used; for a coreset, pass --weights {WEIGHT}")
    return source, design, [*source.notes, *notes]


@contextmanager
def passes_over(source: Source, options: ReadOptions, seed: int = 0) -> Iterator[Passes]:
    with engines.connect(source, options) as engine:
        yield Passes(engine, source, int(seed), options.progress)


def read_coreset(location: Location) -> Coreset:
    return Coreset(*coreset_file.deserialise(location.read(), str(location)))
