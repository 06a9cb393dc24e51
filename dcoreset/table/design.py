"""The design: which columns are the features, the targets, the weights and the offset."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pyarrow as pa

from dcoreset.errors import InputError, Remark, listing, unknown
from dcoreset.maths.objectives.deviances import Domain
from dcoreset.options import ReadOptions, as_list, na_markers
from dcoreset.options.markers import Marker, in_order
from dcoreset.options.names import folded
from dcoreset.sources.base import (
    ASIDE,
    CODE,
    DOUBT,
    FROM_TEXT,
    LABEL,
    LEVELS,
    NUMERIC,
    Source,
    marks,
)
from dcoreset.sources.columns.fields import UNLISTED, column_name
from dcoreset.sources.columns.kinds import is_label, is_number, is_vector, plain
from dcoreset.table.outcomes import Classes

WEIGHT, PROBABILITY = "_weight", "_probability"
_MOST_HINTS = 3


@dataclass(frozen=True)
class Feature:
    name: str
    kind: str  # "number", "vector", "category", or "ordinal" for a category that sorts as numbers


@dataclass(frozen=True)
class Design:
    features: tuple[Feature, ...]
    targets: tuple[str, ...]
    weights: str | None = None
    keep: tuple[str, ...] = ()
    intercept: bool = True
    drop_missing: bool = field(default=True, compare=False)
    na_values: tuple[Marker, ...] = ()
    offset: str | None = None
    classes: tuple[Classes, ...] = ()  # of the targets that are text
    domain: Domain = field(default="real", compare=False)  # the targets', as the losses need it

    @cached_property
    def numeric(self) -> tuple[str, ...]:
        return tuple(feature.name for feature in self.features if feature.kind == "number")

    @cached_property
    def dense(self) -> tuple[str, ...]:
        """The dense columns of Z, after the ones."""
        return (*self.numeric, *as_list(self.offset), *self.targets)

    def classes_of(self, name: str) -> Classes | None:
        return next((own for own in self.classes if own.target == name), None)

    @cached_property
    def sparse(self) -> tuple[Feature, ...]:
        return tuple(feature for feature in self.features if feature.kind != "number")

    def na_texts(self, name: str) -> list[str]:
        """What means missing in one column."""
        return [marker.text for marker in self.na_values if marker.column in (None, name)]

    def na_numbers(self, name: str) -> list[float]:
        found = []
        for marker in self.na_texts(name):
            with contextlib.suppress(ValueError):
                found.append(float(marker))
        return found

    def schema(self, source: Source) -> pa.Schema:
        """The columns to read, in the source's order, and the types to parse text to."""
        text = {own.target for own in self.classes}
        numeric = {*self.dense, *as_list(self.weights)} - text
        labelled = {feature.name for feature in self.sparse if feature.kind != "vector"} | text
        used = list(
            dict.fromkeys([*self.dense, *(f.name for f in self.sparse), *numeric, *self.keep])
        )
        order = {name: place for place, name in enumerate(source.schema.names)}
        if absent := [name for name in used if name not in order]:
            raise InputError(f"{source.name} lacks the column {absent[0]!r}")
        source.check_columns(used)
        fields = (source.column(name) for name in sorted(used, key=order.__getitem__))
        return pa.schema(to_read(f, f.name in numeric, f.name in labelled) for f in fields)


def to_read(field: pa.Field, as_number: bool, as_label: bool) -> pa.Field:
    if FROM_TEXT not in marks(field):
        return pa.field(field.name, field.type, metadata={LEVELS: b""} if as_label else None)
    if as_number:
        own = pa.types.is_temporal(field.type) or pa.types.is_boolean(field.type)
        return pa.field(field.name, field.type if own else pa.float64())
    if as_label:
        return pa.field(field.name, LABEL, metadata={NUMERIC: b""} if _counts(field) else None)
    return pa.field(field.name, pa.string())


def _counts(field: pa.Field) -> bool:
    """Whether a column's labels are numbers."""
    kind = plain(field.type)
    is_count = is_number(kind) and not pa.types.is_boolean(kind) and CODE not in marks(field)
    return is_count or NUMERIC in marks(field)


def check_own_names(design: Design) -> None:
    used = {*design.dense, *design.keep, *(feature.name for feature in design.features)}
    clashes = used & {WEIGHT, PROBABILITY} | {design.weights} & {PROBABILITY}
    if clashes:
        raise InputError(
            f"dcoreset writes a column named {listing(sorted(map(str, clashes)))} itself. "
            f"Rename it or, if the table is a coreset, pass --weights {WEIGHT}"
        )


def match_columns(given: Any, source: Source) -> list[str]:
    """The columns that the user means, despite case and outer spaces. Commas separate names."""
    names = source.schema.names
    exact = set(names)
    loose: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        loose.setdefault(folded(name), []).append(name)

    def match(name: str) -> list[str]:
        found = [name] if name in exact else loose.get(folded(name), [])
        if len(found) > 1:
            raise InputError(f"the column {name!r} could be any of {listing(found)}")
        if not found and "," in name:
            return [column for part in name.split(",") if part.strip() for column in match(part)]
        if not found and name.strip().isdigit() and f"column{name.strip()}" in exact:
            return [f"column{name.strip()}"]
        if not found:
            hints = [n for n in source.notes if n.startswith("guessed") or "--no-header" in n]
            guesses = "".join(f" ({note})" for note in hints[:_MOST_HINTS])
            raise InputError(f"{source.name}{guesses}: {unknown('column', name, names)}")
        return found

    is_one = isinstance(given, tuple) and column_name(given) in exact  # a name from a MultiIndex
    wanted = map(column_name, [given] if is_one else as_list(given))
    return list(dict.fromkeys(column for name in wanted for column in match(name)))


def match_column(given: Any, source: Source, role: str) -> str | None:
    names = match_columns(given, source)
    if len(names) > 1:
        raise InputError(f"{role} must be one column, not {listing(names)}")
    return names[0] if names else None


def match_markers(options: ReadOptions, source: Source) -> tuple[Marker, ...]:
    """The options' missing values, under the names that the source has for their columns."""
    return in_order(
        replace(marker, column=match_column(marker.column, source, "a name in na_values"))
        for marker in na_markers(options)
    )


def choose_features(
    source: Source, listed: Any, categorical: Any, taken: Sequence[str], keep: Sequence[str]
) -> tuple[tuple[Feature, ...], list[str]]:
    """The features, and a note of any columns left out. `taken` have other roles."""
    categories = match_columns(categorical, source)
    notes = []
    if listed is None:
        spoken_for = {*taken, *keep, *([PROBABILITY] if WEIGHT in taken else [])}
        free = [name for name in dict.fromkeys(source.schema.names) if name not in spoken_for]
        names = [name for name in free if name in categories or _is_default(source.column(name))]
        chosen = set(names)
        others = (name for name in free if name not in chosen)
        if left_out := [name for name in others if UNLISTED not in marks(source.column(name))]:
            notes.append(f"not numeric, so left out of the features: {listing(left_out)}")
        doubts = {name: marks(source.column(name)).get(DOUBT) for name in left_out}
        hints = [f"the column {name!r} {doubt.decode()}" for name, doubt in doubts.items() if doubt]
        notes += hints[:_MOST_HINTS]
    else:
        names = match_columns(listed, source)
    names = list(dict.fromkeys([*names, *categories]))
    if both := [name for name in names if name in taken]:
        raise InputError(
            f"{listing(both)} cannot be a feature as well as the target or weights, or the offset"
        )
    features = tuple(_feature(source, name, name in categories) for name in names)
    for feature in features:
        kind = source.column(feature.name).type
        if feature.kind == "number" and pa.types.is_temporal(kind):
            unit = "days" if pa.types.is_date(kind) else "seconds"
            since = " since 1970" * (pa.types.is_date(kind) or pa.types.is_timestamp(kind))
            notes.append(Remark(f"{feature.name!r} is read as {unit}{since}"))
    return features, notes


def _is_default(field: pa.Field) -> bool:
    is_index = ASIDE in marks(field) or re.fullmatch(r"__\w*index\w*__", field.name)
    return not is_index and (is_number(field.type) or is_vector(field.type))


def _feature(source: Source, name: str, categorical: bool) -> Feature:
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
        return Feature(field.name, "ordinal" if _counts(field) else "category")
    return Feature(field.name, "number")
