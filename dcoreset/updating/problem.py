"""Whether a job asks for the problem that its output was made for."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from dcoreset.api.inputs import open_design
from dcoreset.errors import InputError, NoRows, listing
from dcoreset.options import UpdateOptions, as_list
from dcoreset.options.names import matches, may_mean
from dcoreset.options.reading import Marker, na_markers
from dcoreset.results.coreset import AnyCoreset
from dcoreset.sources.base import File, Source
from dcoreset.sources.expressions.expression import names_in
from dcoreset.sources.expressions.syntax import canonical, unparse
from dcoreset.table.baselines import parse_baselines
from dcoreset.table.design import Design
from dcoreset.table.problem import Problem
from dcoreset.table.terms import match_columns
from dcoreset.updating.changes import reduced_file
from dcoreset.updating.reading import CurrentFiles
from dcoreset.updating.window import tree_of


def difference(previous: AnyCoreset, current: CurrentFiles, options: UpdateOptions) -> str | None:
    """Say how a job's problem differs from its output's, if it does: even with no new files."""
    header = previous.header
    design, columns = previous.design, Source(previous.table.schema, ())

    def named(given: Any) -> list[str]:
        try:
            return match_columns(given, columns)
        except InputError:
            return [str(name) for name in as_list(given)]

    features, marked = [feature.name for feature in design.features], named(options.categorical)
    listed = features if options.features is None else named(options.features)
    categories = {f.name for f in design.features if f.kind in ("category", "ordinal")}
    stored = Problem.parse(header.losses, header.penalties)
    asked = Problem.parse(options.loss, options.penalty)
    by = previous.grouping.names if previous.grouping else []
    aspects: dict[str, tuple[Any, Any]] = {
        "target": (
            design.targets,
            named(options.target) or {*design.targets} & {"label"},
        ),  # LIBSVM's
        "features": (features, [*listed, *marked]),
        "categorical features": (categories, {*categories, *marked}),
        "weights": (as_list(design.weights), named(options.weights)),
        "offset": (as_list(design.offset), named(options.offset)),
        "groups by": (_in_one(by), _in_one(named(options.by))),
        "intercept setting": ([design.intercept], [bool(options.intercept)]),
        "baseline setting": tuple(
            ["none" if rule == "none" else "first"]
            for rule in (design.baselines.rule, parse_baselines(options.baseline, design).rule)
        ),
        "loss": (stored.losses, asked.losses),
        "penalty": (stored.penalties, asked.penalties),
    }
    if options.on_change != "replace":  # which reads again the partitions that these bear on
        aspects["filter"] = as_list(design.where), as_list(as_stored(options, design))
        had, wanted = design.na_values, na_markers(options)
        aspects["missing values"] = _markers(had, design), _markers(wanted, design)
    if found := next(filter(None, (_told(name, *pair) for name, pair in aspects.items())), None):
        return found
    if not (ordinals := {f.name for f in design.features if f.kind == "ordinal"} - {*marked}):
        return None
    known = {*header.inputs}
    files = [file for file in current.files if reduced_file(file) not in known] or current.files
    numbers = _numbers(sorted(ordinals), files, current, options)
    return _told("categorical features", categories, categories - numbers)


def as_stored(options: UpdateOptions, design: Design) -> str | None:
    """Return the job's filter, with its columns spelled as in the design's."""
    if options.where is None:
        return None
    return canonical(unparse(tree_of(options.where)), names_in(design.where or ""))


def columns_read(design: Design, where: str | None, names: Collection[str]) -> list[str]:
    """List the columns, of a table with these `names`, whose values a coreset depends on."""
    used = [name for name in design.columns if name not in design.computed]
    used += (name for each in design.computed.values() for name in each.columns)
    in_filter = tree_of(where).names() if where else []
    return [*used, *(name for given in in_filter for name in matches(given, names))]


def _in_one(names: Sequence[str]) -> list[str]:
    """Join names into one text, so that their order counts."""
    return [",".join(names)] if names else []


def _markers(markers: Sequence[Marker], design: Design) -> list[str]:
    """As the command line has them, with their columns spelled as in the design's."""
    names = [marker.column for marker in design.na_values if marker.column is not None]

    def stored(given: str) -> str:
        return next((name for name in names if may_mean(given, name, names)), given)

    return [str(Marker(m.text, m.column and stored(m.column))) for m in markers]


def _numbers(
    names: Sequence[str], files: Sequence[File], current: CurrentFiles, options: UpdateOptions
) -> set[str]:
    """Only the files say whether these are categories when --categorical does not name them."""
    with suppress(NoRows):
        plain = replace(options, features=names, where=None)
        found = open_design(current.source(files, options), plain)[1].features
        return {feature.name for feature in found if feature.kind == "number"}
    return set()


def _told(aspect: str, *pair: Any) -> str | None:
    had, wanted = (sorted({*map(str, values)}) for values in pair)
    if had == wanted:
        return None
    before, now = listing(had) or "none", listing(wanted) or "none"
    return f"has the {aspect} {before}, and this job has {now}"
