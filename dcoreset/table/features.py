"""Choosing the features, and the kind of each."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Any

import pyarrow as pa

from dcoreset.errors import InputError, Note, listing
from dcoreset.sources.base import Source
from dcoreset.sources.columns.kinds import is_label, is_number, is_vector, plain
from dcoreset.sources.columns.marks import ASIDE, DOUBT, UNLISTED, marks
from dcoreset.sources.expressions.values import MOMENTS, kind_of
from dcoreset.table.design import PROBABILITY, WEIGHT, Feature, has_numeric_labels, match_columns
from dcoreset.table.terms import MOST_HINTS, Terms


def choose_features(
    terms: Terms, listed: Any, categorical: Any, taken: Sequence[str], keep: Sequence[str]
) -> tuple[tuple[Feature, ...], list[Note]]:
    """The features, and a note of any columns left out. `taken` have other roles."""
    source, notes = terms.source, list[Note]()
    names = match_columns(listed, terms)
    categories = match_columns(categorical, terms)
    if listed is None:
        within = {name for each in terms.expressions(taken).values() for name in each.columns}
        spoken_for = {*taken, *keep, *([PROBABILITY] if WEIGHT in taken else [])}
        free = [name for name in dict.fromkeys(source.schema.names) if name not in spoken_for]
        if leaks := [name for name in free if name in within and name not in categories]:
            use = "used in the target, the weights or the offset"
            notes.append(Note.info(f"{use}, so left out of the features: {listing(leaks)}"))
        names, more = _defaults(source, [name for name in free if name not in leaks], categories)
        notes += more
    names = list(dict.fromkeys([*names, *categories]))
    if both := [name for name in names if name in taken]:
        raise InputError(
            f"{listing(both)} cannot be a feature as well as the target or weights, or the offset"
        )
    as_levels = {factor for name in categories for factor in terms.factors(name)}
    features = tuple(_feature(terms, name, as_levels) for name in names)
    numbers = (n for f in features for n in f.numbers or [f.name] * (f.kind == "number"))
    for name in dict.fromkeys(numbers):
        if unit := _unit(terms, name):
            notes.append(Note.info(f"{name!r} is read as {unit}"))
    return features, notes


def _defaults(
    source: Source, free: Sequence[str], categories: Collection[str]
) -> tuple[list[str], list[Note]]:
    names = [name for name in free if name in categories or _is_default(source.column(name))]
    chosen, notes = set(names), []
    others = (name for name in free if name not in chosen)
    if left_out := [name for name in others if UNLISTED not in marks(source.column(name))]:
        notes.append(Note(f"not numeric, so left out of the features: {listing(left_out)}"))
    doubts = {name: marks(source.column(name)).get(DOUBT) for name in left_out}
    hints = [
        Note(f"the column {name!r} {doubt.decode()}") for name, doubt in doubts.items() if doubt
    ]
    return names, notes + hints[:MOST_HINTS]


def _is_default(field: pa.Field) -> bool:
    is_index = ASIDE in marks(field) or re.fullmatch(r"__\w*index\w*__", field.name)
    return not is_index and (is_number(field.type) or is_vector(field.type))


def _unit(terms: Terms, name: str) -> str | None:
    if expression := terms.expression(name):
        units = dict(zip(MOMENTS, ("days since 1970", "seconds since 1970"), strict=True))
        return units.get(expression.on_no_rows(terms.source.schema).kind)
    kind = terms.source.column(name).type
    if not pa.types.is_temporal(kind):
        return None
    since = " since 1970" * (pa.types.is_date(kind) or pa.types.is_timestamp(kind))
    return ("days" if pa.types.is_date(kind) else "seconds") + since


def _feature(terms: Terms, name: str, as_levels: Collection[str]) -> Feature:
    if len(factors := terms.factors(name)) > 1:
        return _interaction(name, [_feature(terms, factor, as_levels) for factor in factors])
    if expression := terms.expression(name):
        kind = "ordinal" if name in as_levels else "number"
        return Feature(name, "category" if terms.is_text(expression) else kind)
    return _of_column(terms.source, name, name in as_levels)


def _interaction(name: str, factors: Sequence[Feature]) -> Feature:
    if vectors := [factor.name for factor in factors if factor.kind == "vector"]:
        raise InputError(f"the vector {listing(vectors)} cannot be in the interaction {name!r}")
    numbers = tuple(factor.name for factor in factors if factor.kind == "number")
    categories = tuple(factor for factor in factors if factor.kind != "number")
    kind = "slopes" if numbers and categories else "number" if numbers else "category"
    # A product of several numbers is an expression, which keeps its columns' kinds itself.
    moment = next((f.moment for f in factors if f.moment), None) if len(numbers) == 1 else None
    return Feature(name, kind, numbers, categories, moment)


def _of_column(source: Source, name: str, categorical: bool) -> Feature:
    field = source.column(name)
    kind = field.type
    if is_vector(kind) and not categorical:
        return Feature(field.name, "vector")
    if plain(kind).num_fields:
        raise InputError(
            f"the column {field.name!r} has the type {kind}, which cannot be a feature"
        )
    if not categorical and DOUBT in marks(field):
        doubt = marks(field)[DOUBT].decode()
        raise InputError(f"{source.name}: the column {name!r} {doubt}, or name it in --categorical")
    if categorical or is_label(kind):
        return Feature(field.name, "ordinal" if has_numeric_labels(field) else "category")
    return Feature(field.name, "number", moment=own if (own := kind_of(kind)) in MOMENTS else None)
