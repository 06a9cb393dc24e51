"""The commands as Python functions. Their keywords are the options in `dcoreset.options`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dcoreset import coreset_file
from dcoreset import model as model_file
from dcoreset.coreset import Coreset, amended, one_or_list
from dcoreset.errors import InputError
from dcoreset.keywords import takes, takes_after_two
from dcoreset.model import Model, beta_of, regressions_of
from dcoreset.opening import open_design, passes_over, read_coreset
from dcoreset.options import (
    DualOptions,
    ElementsOptions,
    EvaluateOptions,
    FitOptions,
    MergeOptions,
    ReduceOptions,
    SolveOptions,
    as_list,
    na_markers,
)
from dcoreset.outputs import check_output
from dcoreset.pipelines.dual import LeastNorm
from dcoreset.pipelines.dual import least_norm as solve_dual
from dcoreset.pipelines.evaluate import evaluate as evaluate_fits
from dcoreset.pipelines.fit import fit as fit_models
from dcoreset.pipelines.merge import merge as merge_coresets
from dcoreset.pipelines.reduce import reduce as reduce_table
from dcoreset.problem import Problem
from dcoreset.sources import open_data
from dcoreset.sources.listing import list_files
from dcoreset.storage import Location, PathLike, StorageOptions
from dcoreset.table.design import (
    Design,
    choose_features,
    match_column,
    match_markers,
)


@takes(ReduceOptions)
def reduce(data: Any, options: ReduceOptions) -> Coreset:
    """Shrink a table to a weighted coreset, in two passes.

    `data` is a path, glob or URL (or a list of them), a pandas, Polars or Arrow table, a Dask or
    Spark DataFrame, or a pair of arrays (X, y).
    """
    problem = Problem.parse(options.loss, options.penalty)
    source, design, notes = open_design(data, options, options.weights, options.keep)
    with passes_over(source, options, options.seed) as passes:
        return amended(reduce_table(passes, design, problem, options), [*notes, *passes.notes])


@takes(FitOptions)
def fit(data: Any, options: FitOptions) -> Any:
    """Reduce and solve. With `exact`, or for squared loss, find the full table's optimum.

    Returns a Model, or a list of them for several targets, losses or penalties.
    """
    problem = Problem.parse(options.loss, options.penalty)
    source, design, notes = open_design(data, options, options.weights, options.keep)
    with passes_over(source, options, options.seed) as passes:
        models = fit_models(passes, design, problem, options)
    notes += passes.notes
    return one_or_list([replace(model, notes=(*notes, *model.notes)) for model in models])


@takes(SolveOptions)
def solve(coreset: Coreset | PathLike, options: SolveOptions) -> Any:
    """Fit on a coreset, or on a coreset file. See `Coreset.solve`."""
    return _as_coreset(coreset, options.storage_options).solve(options.loss, options.penalty)


@takes_after_two(EvaluateOptions)
def evaluate(model: Model | Sequence[Model] | PathLike, data: Any, options: EvaluateOptions) -> Any:
    """A model's loss on a table, in one pass: an Evaluation, or a list for a list of models.

    The loss and the weights column default to those that the model was fitted with.
    """
    models = _as_models(model, options.storage_options)
    layout = models[0]._layout.for_targets([each.target for each in models])
    if any(each._layout.for_targets(layout.design.targets) != layout for each in models):
        raise InputError("models with different features must be evaluated one at a time")
    stored = layout.design.na_values
    reading = replace(options, na_values=[*stored, *na_markers(options)])
    opened = open_data(data, reading, list(layout.design.targets), options.weights)
    source, own = opened.source, models[0]._layout.design.weights
    notes, weights = list(source.notes), match_column(opened.weights, source, "the weights")
    if weights is None and own is not None:
        weights = own if own in source.schema.names else None
        notes.append(
            f"weighted by {own!r}" if weights else f"unweighted: there is no column {own!r}"
        )
    design = replace(layout.design, weights=weights, drop_missing=options.missing == "drop")
    markers = (*stored, *match_markers(options, source))
    layout = replace(layout, design=replace(design, na_values=markers))

    fits = [
        (regression, beta_of(each, layout))
        for each in models
        for regression in regressions_of(each, layout, options.loss)
    ]
    with passes_over(source, options) as passes:
        results = evaluate_fits(passes, layout, fits)
    return one_or_list([replace(result, notes=(*notes, *passes.notes)) for result in results])


@takes(ElementsOptions)
def core_elements(data: Any, options: ElementsOptions) -> Any:
    """Least squares from the largest entries of each column, in two passes. Returns a Model.

    With several `blocks`, it is the median of their estimates, and withstands wild rows.
    """
    from dcoreset.pipelines.elements import core_elements as estimate

    source, design, notes = open_design(data, options)
    saved = options.save_elements and Location.of(options.save_elements, options.storage_options)
    if saved:
        check_output("elements file", saved, "Parquet", [file.location for file in source.files])
    with passes_over(source, options, options.seed) as passes:
        models, elements = estimate(passes, design, options)
    if saved:
        saved.write(coreset_file.parquet_bytes(elements))
    notes += passes.notes
    return one_or_list([replace(model, notes=(*notes, *model.notes)) for model in models])


@takes_after_two(DualOptions)
def least_norm(data: Any, c: Any, options: DualOptions) -> LeastNorm:
    """The y of least l_q norm with A'y = c, where the table is A and q is at least 2.

    `c` has a number for each column, in order or by name. y has an entry for each row, so it is
    not stored: the result's `y(block)` computes it for any rows.
    """
    source = open_data(data, options).source
    features, _ = choose_features(source, options.features, None, (), ())
    markers = match_markers(options, source)
    design = Design(features, (), None, (), False, options.missing == "drop", markers)
    with passes_over(source, options, options.seed) as passes:
        return solve_dual(passes, design, c, options.q)


@takes(MergeOptions)
def merge(coresets: Sequence[Coreset | PathLike], options: MergeOptions) -> Coreset:
    """One coreset of the union of several coresets' tables. A path may be a glob or a folder."""
    loaded, names = [], []
    for item in as_list(coresets):
        if isinstance(item, Coreset):
            loaded.append(item)
            names.append(f"coreset {len(loaded)}")
            continue
        for file in list_files([item], options.storage_options)[0]:
            loaded.append(read_coreset(file.location))
            names.append(str(file))
    return merge_coresets(loaded, names, options)


def info(coreset: Coreset | PathLike, *, storage_options: StorageOptions = None) -> dict[str, Any]:
    """What a coreset, or a coreset file, stands for."""
    return _as_coreset(coreset, storage_options).info()


def load(path: PathLike, *, storage_options: StorageOptions = None) -> Any:
    """Open a saved Coreset or Model. A file of several models gives a list."""
    location = Location.of(path, storage_options)
    data = location.read()
    if data.startswith(b"PAR1"):
        return Coreset(*coreset_file.deserialise(data, str(location)))
    return one_or_list(model_file.deserialise(data, str(location)))


def _as_coreset(given: Coreset | PathLike, options: StorageOptions) -> Coreset:
    return given if isinstance(given, Coreset) else read_coreset(Location.of(given, options))


def _as_models(given: Any, options: StorageOptions) -> list[Model]:
    if not isinstance(given, Model | list | tuple):
        given = load(given, storage_options=options)
    models = as_list(given)
    if not models or not all(isinstance(model, Model) for model in models):
        raise InputError("evaluate takes a model; `solve` makes one from a coreset")
    return models
