"""The public functions that start from a table or a file."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from dcoreset.api.coreset import Coreset, CoresetBase, as_coreset
from dcoreset.api.inputs import (
    coreset_in,
    fit_problem,
    grouping_of,
    open_design,
    open_problem,
    open_table,
    passes_over,
    read_coreset,
    read_result,
    reduced,
    retrying_with_signs,
)
from dcoreset.api.model import Models, as_models
from dcoreset.api.outputs import check_output
from dcoreset.api.remodelling import models_of, raw_rows
from dcoreset.errors import InputError, Note, warn_of
from dcoreset.methods.exact.dual import LeastNorm
from dcoreset.methods.exact.dual import least_norm as solve_dual
from dcoreset.methods.fit import fit as fit_records
from dcoreset.methods.fit import is_from_factor
from dcoreset.options import (
    DEFAULT_LOSS,
    DualOptions,
    ElementsOptions,
    FitOptions,
    ReduceOptions,
    SolveOptions,
    as_list,
)
from dcoreset.options.reading import na_markers
from dcoreset.options.spec import specs, takes, takes_after_two
from dcoreset.results.coreset import AnyCoreset
from dcoreset.results.coreset_file import parquet_bytes
from dcoreset.results.grouped_models import AnyModels, map_models, notes_of
from dcoreset.results.model import ModelRecord, of_coreset_rows
from dcoreset.sources import OpenedData, open_data
from dcoreset.sources.base import Source
from dcoreset.sources.memory.objects import is_names, is_spark
from dcoreset.storage.location import PathLike, StorageOptions
from dcoreset.storage.urls import location_of
from dcoreset.table.design import PROBABILITY, WEIGHT, Classes, Design
from dcoreset.table.terms import Terms, choose_features, match_markers


@takes(ReduceOptions)
def reduce(data: Any, options: ReduceOptions) -> Coreset:
    """Shrink a table to a weighted coreset, in two passes.

    Use it to fit many models later, to merge with other tables, or to feed another tool. With
    no target, the coreset is for any model among its features.

    Examples
    --------
    >>> core = dcoreset.reduce("trips/", target="minutes", loss="quantile:0.9", size=5000)
    >>> core.save("core.parquet")
    >>> print(core.solve())
    """
    record = reduced(data, options)
    warn_of(record.notes)
    return as_coreset(record)


@takes(FitOptions)
def fit(data: Any, options: FitOptions) -> Models:
    """Fit a linear model: on a coreset, or with `exact` on the full table.

    Squared loss is always exact, and so is a smooth loss with very many levels. Returns a Model,
    or a list of them for several targets, losses or penalties. With `by`, it returns a mapping
    from each group to those. Given a coreset or its file, it fits as `solve` does.

    Examples
    --------
    >>> model = dcoreset.fit("trips/", target="minutes", features="distance,zone")
    >>> print(model)
    >>> low, high = dcoreset.fit((X, y), loss="quantile:0.1,0.9", exact=True)
    """
    if isinstance(data, CoresetBase):
        return _fit_coreset(data._record, options)
    fit_problem(options)  # a bad loss needs no data to be refused
    opened = open_table(data, options)
    if {WEIGHT, PROBABILITY} <= {*opened.source.schema.names} and opened.weights is None:
        opened = replace(opened, weights=WEIGHT)
    if as_list(opened.weights) == [WEIGHT] and (record := _whole_coreset(opened.source)):
        return _fit_coreset(record, options)
    return retrying_with_signs(partial(_fit, opened, options))


def _whole_coreset(source: Source) -> AnyCoreset | None:
    """Read a source as a coreset, unless it was edited, or written anew by another tool."""
    with suppress(InputError):
        if len(source.files) == 1:
            return read_coreset(source.files[0].location)
        if is_spark(source.frame):
            return coreset_in(source.frame)
    return None


def _fit_coreset(record: AnyCoreset, options: FitOptions) -> Models:
    """Fit as `solve` does. For an option that it lacks, read the rows as a weighted table."""
    header, design = record.header, record.design
    if options.target is None and options.loss is DEFAULT_LOSS:  # it is the coreset's own problem
        built = record.given_problem or header
        penalty = built.penalties if options.penalty is None else options.penalty
        options = replace(options, loss=built.losses, penalty=penalty)
    needs_table = (
        options.absorb is not None
        or options.cluster is not None
        or options.na_values is not None
        or options.missing == "error"
        or options.is_sized
        or fit_problem(options).auto
        or (design.intercept and not options.intercept)
        or not is_names(options.weights, None)
        or as_list(options.weights) not in ([], [WEIGHT])
    )
    if not needs_table:
        given = {name: getattr(options, name) for name in specs(SolveOptions)}
        given["penalty"] = "none" if options.penalty is None else options.penalty
        return as_models(models_of(record, SolveOptions(**given)))
    options = _with_defaults_of(record, options)
    return retrying_with_signs(partial(_fit, open_table(raw_rows(record), options), options))


def _with_defaults_of(record: AnyCoreset, options: FitOptions) -> FitOptions:
    """Give the roles that the options leave open to the columns that have them in a coreset."""
    design, is_own_target = record.design, options.target is None
    target = list(design.targets) or None if is_own_target else options.target
    taken = {str(name) for own in (target, options.absorb, options.by) for name in as_list(own)}
    features = [own for own in design.features if own.name not in taken]
    roles: dict[str, Any] = {
        "target": target,
        "weights": WEIGHT,
        "offset": design.offset if is_own_target else None,
        "by": record.grouping and record.grouping.names,
        "features": [own.name for own in features],
    }
    if options.features is None:
        ordinals = [own.name for own in features if own.kind == "ordinal"]
        options = replace(options, categorical=[*as_list(options.categorical), *ordinals])
    markers = [*design.na_values, *na_markers(options)]
    unset = {role: own for role, own in roles.items() if getattr(options, role) is None}
    return replace(
        options, **unset, na_values=markers, intercept=design.intercept and options.intercept
    )


def _fit(data: OpenedData, options: FitOptions, classes: Sequence[Classes]) -> Models:
    problem = fit_problem(options)
    rereads = options.passes > 1 and not is_from_factor(problem, options)
    rereads |= options.wants_covariance or options.absorb is not None
    with open_problem(data, options, problem, rereads=rereads, classes=classes) as (passes, design):
        if (grouping := grouping_of(passes.source, design, options.by)) is None:
            models: AnyModels = fit_records(passes, design, problem, options)
        else:
            from dcoreset.methods.groups import fit_groups

            models = fit_groups(passes, design, problem, options, grouping)
    if design.weights == WEIGHT or {WEIGHT, PROBABILITY} <= {*passes.source.schema.names}:
        models = map_models(of_coreset_rows, models)
    return _returned(models, passes.notes)


@takes(ElementsOptions)
def core_elements(data: Any, options: ElementsOptions) -> Models:
    """Estimate least squares from the largest entries of each column, in two passes, as a Model.

    With several `blocks`, it is the median of their estimates, and withstands wild rows.

    Examples
    --------
    >>> dcoreset.core_elements((X, y), per_column=3000, blocks=21).robustness
    """
    from dcoreset.methods.elements.estimate import core_elements as estimate

    source, design, _, notes = open_design(data, options)
    saved = options.save_elements and location_of(options.save_elements, options.storage_options)
    if saved:
        check_output("elements file", saved, "Parquet", (file.location for file in source.files))
    with passes_over(source, options, options.seed, options.cache_gb) as passes:
        models, elements = estimate(passes, design, options)
    if saved:
        saved.write(parquet_bytes(elements))
    return _returned(models, [*notes, *passes.notes])


def _returned(models: AnyModels, input_notes: Sequence[Note]) -> Models:
    def noted(model: ModelRecord) -> ModelRecord:
        return replace(model, notes=tuple(dict.fromkeys([*input_notes, *model.notes])))

    warn_of(notes_of(models := map_models(noted, models)))
    return as_models(models)


@takes_after_two(DualOptions)
def least_norm(data: Any, c: Any, options: DualOptions) -> LeastNorm:
    """Find the y of least l_q norm with A'y = c, where the table is A and q is at least 2.

    y has an entry for each row, so it is not stored: the result's `y(block)` computes it for any
    rows.

    Examples
    --------
    >>> dcoreset.least_norm(A, [3.0, -1.0], q=4).y(A)
    """
    source = open_data(data, options).source
    features, notes = choose_features(terms := Terms(source), options.features, None, (), ())
    markers = match_markers(options, source)
    design = Design(features, (), None, (), False, options.missing == "drop", markers)
    design = terms.computing(design, design.columns)
    with passes_over(source, options, options.seed, options.cache_gb) as passes:
        result = solve_dual(passes, design, c, options.q)
    warn_of([*source.notes, *notes, *passes.notes])
    return result


def load(path: PathLike, *, storage_options: StorageOptions = None) -> Any:
    """Open a saved Coreset or Model. A file of several models gives a list."""
    result = read_result(location_of(path, storage_options))
    return as_coreset(result) if isinstance(result, AnyCoreset) else as_models(result)
