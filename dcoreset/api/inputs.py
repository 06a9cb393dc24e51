"""From what a caller gives to what the methods take: the table, its engine, and saved files."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dcoreset import engines
from dcoreset.engines.cache import decoded_once
from dcoreset.errors import InputError, Note, listing
from dcoreset.maths.objectives.losses import Squared
from dcoreset.methods.fit import shrink
from dcoreset.options import ColumnOptions, FitOptions, ReduceOptions, as_list, fold_count
from dcoreset.options.reading import ReadOptions
from dcoreset.passes.runner import Passes
from dcoreset.passes.survey import find_classes
from dcoreset.results import coreset_file, model_file
from dcoreset.results.coreset import AnyCoreset, CoresetRecord, GroupedRecords
from dcoreset.results.grouped_models import AnyModels
from dcoreset.sources import OpenedData, open_data
from dcoreset.sources.base import Source
from dcoreset.sources.columns.cells import labels
from dcoreset.sources.columns.kinds import is_label, plain
from dcoreset.sources.columns.marks import FROM_TEXT, LOCAL, UNLISTED, marks
from dcoreset.sources.joining import with_small_files_joined
from dcoreset.sources.memory.objects import is_dask, is_single, is_spark, to_arrow
from dcoreset.storage.location import Location
from dcoreset.table.baselines import parse_baselines
from dcoreset.table.design import (
    PROBABILITY,
    WEIGHT,
    Classes,
    Design,
    check_own_names,
    signed_classes,
)
from dcoreset.table.grouping import Grouping
from dcoreset.table.layout import check_width
from dcoreset.table.problem import Problem
from dcoreset.table.reader import RowKeys
from dcoreset.table.terms import (
    Terms,
    choose_features,
    match_column,
    match_columns,
    match_markers,
    with_absorbed,
)
from dcoreset.threads import thread_limit

T = TypeVar("T")


def _roles(options: ColumnOptions) -> tuple[ReduceOptions, FitOptions]:
    """A command that lacks some of the roles gets their defaults."""
    roles = options if isinstance(options, ReduceOptions) else ReduceOptions()
    return roles, options if isinstance(options, FitOptions) else FitOptions()


def open_table(data: Any, options: ColumnOptions) -> OpenedData:
    roles, of_fit = _roles(options)
    given = roles.weights, roles.offset, of_fit.cluster, fold_column(of_fit.folds)
    return open_data(data, options, options.target, *given)


def open_design(data: Any, options: ColumnOptions) -> tuple[Source, Design, RowKeys, list[Note]]:
    """Settle the columns' roles, in data that may be open. Also gives notes on what was guessed."""
    roles, of_fit = _roles(options)
    opened = data if isinstance(data, OpenedData) else open_table(data, options)
    source, terms = opened.source, Terms(opened.source)
    targets = match_columns(opened.target, terms)
    if not targets:
        _check_needs_no_target(options)
    weights = match_column(opened.weights, terms, "the weights")
    keep = [] if _is_everything(roles.keep, source) else match_kept(roles.keep, source)
    if (offset := match_column(opened.offset, terms, "the offset")) in targets:
        raise InputError(f"{offset!r} cannot be the offset as well as the target")
    taken = [*targets, *as_list(weights), *as_list(offset)]
    clusters, absorbed = _match_clusters(opened.cluster, terms), match_columns(of_fit.absorb, terms)
    folds, behind = match_folds(opened.folds, terms, taken)
    aside = [*keep, *clusters, *behind, *match_columns(roles.by, terms)]
    aside += (factor for name in absorbed for factor in terms.factors(name))
    features, notes = choose_features(terms, options.features, options.categorical, taken, aside)
    features = with_absorbed(terms, features, absorbed, taken)
    if not (features or targets):
        raise InputError("with no target, a coreset needs some features; name them with --features")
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
        offset,
        where=None if source.where is None else str(source.where),
        absorbed=tuple(absorbed),
    )
    design = replace(design, baselines=parse_baselines(roles.baseline, design))
    keys = RowKeys(clusters, folds)
    design = terms.computing(design, [*design.columns, *keys.names])
    if _is_everything(roles.keep, source):
        used = {*design.behind(design.columns), WEIGHT, PROBABILITY}
        design = replace(design, keep=tuple(n for n in match_kept("*", source) if n not in used))
    check_own_names(design, keys.names)
    notes += _clock_notes(source, design)
    if WEIGHT in source.schema.names and weights is None:
        notes.append(
            Note(f"the column {WEIGHT!r} is not used; for a coreset, pass --weights {WEIGHT}")
        )
    return source, design, keys, [*source.notes, *notes]


def _check_needs_no_target(options: ColumnOptions) -> None:
    """Only a coreset can do without, and only if nothing says that a target was forgotten."""
    required = "a target is required: name the response column with --target"
    if isinstance(options, FitOptions) or not isinstance(options, ReduceOptions):
        raise InputError(required)
    is_squared = list(Problem.parse(options.loss, None).losses) == [Squared()]
    if not is_squared or options.exact or not (options.penalty is options.offset is None):
        others = "--loss, --penalty, --offset and --exact"
        raise InputError(f"{required}. For a coreset for any model, leave out {others}")


def _match_clusters(given: Any, terms: Terms) -> list[str]:
    if len(names := match_columns(given, terms)) > 2:
        raise InputError(f"errors can be clustered by one column or two, not by {listing(names)}")
    for name in names:
        if len(terms.factors(name)) > 1:
            raise InputError(  # it would be computed as a product, which many pairs share
                f"the cluster cannot be an interaction, as {name!r} is. Give each pair "
                "a number of its own, as in 'firm * 10000 + year'"
            )
    return names


def _clock_notes(source: Source, design: Design) -> list[Note]:
    """Only a text file's first rows are seen to be in UTC. Later ones may be on summer time."""
    expressions = [
        *design.expressions.values(),
        *([source.where.expression] if source.where else ()),
    ]
    names = (o.name for e in expressions for o in e.operands if o.zone and not o.as_written)
    fields = (source.column(name) for name in dict.fromkeys(names))
    in_utc = [f.name for f in fields if FROM_TEXT in marks(f) and LOCAL not in marks(f)]
    return [
        Note.info(f"the times of {name!r} are read in UTC, as its first ones are")
        for name in in_utc
    ]


def _is_everything(given: Any, source: Source) -> bool:
    return [str(own).strip() for own in as_list(given)] == ["*"] and "*" not in source.schema.names


def match_kept(given: Any, source: Source) -> list[str]:
    if _is_everything(given, source):
        return list(dict.fromkeys(f.name for f in source.schema if UNLISTED not in marks(f)))
    keep = match_columns(given, source)
    if computed := [name for name in keep if name not in source.schema.names]:
        raise InputError(f"--keep takes real columns, not {listing(computed)}")
    return keep


@contextmanager
def passes_over(
    source: Source, options: ReadOptions, seed: int = 0, cache_gb: float = 0
) -> Iterator[Passes]:
    is_local = (options.engine or source.engine or "local") == "local"
    with (
        engines.connect(source, options) as engine,
        decoded_once(source, cache_gb * is_local) as source,
        thread_limit(options.threads),
    ):
        yield Passes(engine, with_small_files_joined(source), int(seed), options.progress)


@contextmanager
def open_problem(
    data: Any,
    options: ReduceOptions,
    problem: Problem,
    *,
    rereads: bool,
    classes: Sequence[Classes] = (),
) -> Iterator[tuple[Passes, Design]]:
    """Open a table for a problem's passes, whose notes start with those on the input.

    `rereads` says whether a cache would pay. `classes` are those of the text targets, as far as
    they are known already.
    """
    source, design, keys, notes = open_design(data, options)
    problem.check_baselines(design)
    rereads |= options.by is not None  # only the first pass shows whether groups need a second
    with passes_over(source, options, options.seed, options.cache_gb * rereads) as passes:
        passes.keys = keys
        passes.notes += notes
        design = replace(design, domain=problem.domain, classes=tuple(classes))
        design = with_classes(passes, design)
        if (spent := passes.count) and options.passes == 1:
            passes.notes.append(
                Note("--passes 1 was not enough: a text target's classes take a pass")
            )
        yield passes, design
        spent += isinstance(options, FitOptions) and options.wants_covariance
        if options.passes == 1 and passes.count - spent > 1 and options.by is not None:
            passes.notes.append(Note.info("--passes 1 was not enough: the groups need more passes"))
        elif options.passes == 1 and passes.count - spent > 1:
            passes.notes.append(
                Note("--passes 1 was not enough: some columns, or the target, are nearly collinear")
            )


def retrying_with_signs(run: Callable[[Sequence[Classes]], T], known: Sequence[Classes] = ()) -> T:
    """Call `run` with the targets' classes, and again if a logistic target turns out to hold -1.

    So labels of -1 and +1 cost no pass of their own, and a third value is still refused.
    """
    try:
        return run(known)
    except InputError as error:
        if (found := signed_classes(error)) is None or found in known:
            raise
    return retrying_with_signs(run, [*known, found])


def with_classes(passes: Passes, design: Design) -> Design:
    """Each text target of a logistic loss takes a pass, unless its classes are known."""
    for name in design.targets if design.domain == "share" else ():
        if _is_text(name, design, passes.source) and not design.classes_of(name):
            found = find_classes(passes, design, name)
            design = replace(design, classes=(*design.classes, found))
    passes.notes += [
        Note.info(f"the event is {own.target} = {own.event!r}, against {own.other!r}")
        for own in design.classes
    ]
    return design


def _is_text(name: str, design: Design, source: Source) -> bool:
    if name in design.expressions:
        return Terms(source).is_text(design.expressions[name])
    return is_label(plain(source.column(name).type))


def reduced(data: Any, options: ReduceOptions, classes: Sequence[Classes] = ()) -> AnyCoreset:
    return retrying_with_signs(partial(_reduced, data, options), classes)


def _reduced(data: Any, options: ReduceOptions, classes: Sequence[Classes]) -> AnyCoreset:
    problem = Problem.parse(options.loss, options.penalty)
    rereads = options.passes > 1 or options.exact
    with open_problem(data, options, problem, rereads=rereads, classes=classes) as (passes, design):
        if (grouping := grouping_of(passes.source, design, options.by)) is None:
            record: AnyCoreset = shrink(passes, design, problem, options)
        else:
            from dcoreset.methods.groups import shrink_groups

            record = shrink_groups(passes, design, problem, options, grouping)
    return record.with_notes(passes.notes)


def grouping_of(source: Source, design: Design, by: Any) -> Grouping | None:
    if by is None:
        return None
    grouping = Grouping.of(by, source, design.na_values, design.drop_missing)
    fitted = {*design.targets, *(feature.name for feature in design.features)}
    if both := [name for name in grouping.names if name in fitted]:
        raise InputError(f"{listing(both)} is the same throughout a group, so it cannot be fitted")
    return grouping


def read_result(location: Location) -> AnyCoreset | AnyModels:
    data = location.read()
    reader = model_file if model_file.holds_models(data) else coreset_file
    return reader.deserialise(data, str(location))


def read_coreset(location: Location) -> AnyCoreset:
    if not isinstance(result := read_result(location), CoresetRecord | GroupedRecords):
        raise InputError(f"{location} is a model, not a coreset")
    return result


def coreset_in(frame: Any) -> AnyCoreset:
    """Read the coreset that a Spark DataFrame holds."""
    from dcoreset.results.spark import restored  # which needs Spark

    return restored(frame)


def fit_problem(options: FitOptions) -> Problem:
    """Parse a fit's problem, which may leave its penalty to cross-validation."""
    problem = Problem.parse(options.loss, options.penalty, may_validate=True)
    if options.folds is not None and not problem.auto:
        raise InputError("--folds needs --penalty l1:auto or l2:auto")
    if problem.auto and options.method == "uniform":
        raise InputError("cross-validation uses every row, so it takes no --method uniform")
    return problem


def fold_column(folds: Any) -> Any:
    """Return the folds as a column's name or a number for each row, or None if they are random."""
    if folds is None or fold_count(folds):
        return None
    is_pairs = isinstance(folds, list | tuple) and not all(map(is_single, folds[:1]))
    if is_pairs or isinstance(folds, Iterator) or hasattr(type(folds), "get_n_splits"):
        raise InputError(
            "folds takes no splitter, splits or iterator; "
            "give each row's fold, or use dcoreset.sklearn"
        )
    if is_dask(folds) or is_spark(folds) or is_single(folds) or len(folds) < 2:
        return folds
    if not any(isinstance(value, str) for value in np.asarray(folds[:100], object).flat):
        return folds
    places, _ = labels(to_arrow(folds), "fold", ())  # a list of texts would be taken for names
    return np.where(places < 0, np.nan, places + 1)


def match_folds(given: Any, terms: Terms, taken: Sequence[str]) -> tuple[str | None, Sequence[str]]:
    """Find the column or expression that gives the folds, and the real columns behind it."""
    if (name := match_column(given, terms, "the folds")) is None:
        return None, ()
    if name in taken:
        raise InputError(f"{name!r} cannot be the folds as well as the target, weights or offset")
    if len(terms.factors(name)) > 1:
        raise InputError(f"the folds cannot be an interaction, as {name!r} is")
    expression = terms.expression(name)
    return name, [name] if expression is None else list(expression.columns)
