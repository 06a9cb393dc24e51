"""The design: which columns are the features, the targets, the weights and the offset."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from unicodedata import normalize

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError, RowError, listing
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.objectives.deviances import Domain
from dcoreset.options import as_list
from dcoreset.options.reading import Marker
from dcoreset.sources.base import Source
from dcoreset.sources.columns.cells import labels
from dcoreset.sources.columns.kinds import is_number, plain
from dcoreset.sources.columns.marks import CODE, NUMERIC, marks
from dcoreset.sources.expressions.expression import Expression
from dcoreset.sources.expressions.values import as_floats

_NEEDS = {
    "share": "logistic loss needs two classes, as 0 and 1, booleans or text, or a share from 0 "
    "to 1. A comparison makes two classes of any column, as in --target 'y > 0'",
    "count": "a count or an amount cannot be negative",
    "positive": "tweedie:2 needs values above 0; a lower power allows zeros",
}
_SIGNS = ("-1", "1")

WEIGHT, PROBABILITY = "_weight", "_probability"
STORED_FILE = "_dcoreset"  # in a Spark table: the coreset's file, in pieces
INTERCEPT = "(intercept)"  # its name among the coefficients


@dataclass(frozen=True)
class Classes:
    """A target's two levels, in text or as -1 and 1. The `event` counts as 1, the `other` as 0."""

    target: str
    other: str
    event: str

    def numbers(self, column: pa.Array, na_values: Sequence[str]) -> Floats:
        """Read the target as 0 and 1, with NaN where it is missing."""
        places, text = labels(column, self.target, na_values)
        levels = [level and normalize("NFC", level) for level in text.to_pylist()]
        known = {self.other: 0.0, self.event: 1.0}
        if (self.other, self.event) == _SIGNS:
            known |= {level: (1 + sign) / 2 for level in levels if (sign := _sign(level))}
        values = np.array([*(known.get(level, -1.0) for level in levels), np.nan])[places]
        if len(strays := np.flatnonzero(values < 0)):
            raise RowError(
                int(strays[0]),
                f"the target {self.target!r} has a third class, {levels[places[strays[0]]]!r}, "
                f"beside {self.other!r} and {self.event!r}; logistic loss needs two",
            )
        return values


def _sign(level: str | None) -> int:
    """1 or -1 for a spelling of those, such as +1 or -1.0, and otherwise 0.

    A reader drops a fraction of three zeros, so those that are left may be thousands.
    """
    from dcoreset.sources.text.values import as_number

    if not level or level.endswith((".000", ",000")):
        return 0
    number = as_number(level)
    return (number == 1) - (number == -1)


def signed_classes(error: InputError) -> Classes | None:
    """Return the classes -1 and 1, if `error` is a logistic loss's refusal of a target of -1.

    A cluster hands back only an error's text.
    """
    found = re.search(r"the target (['\"].*['\"]) holds -1; logistic", str(error))
    return Classes(ast.literal_eval(found[1]), *_SIGNS) if found else None


def check_domain(values: Floats, domain: Domain, name: str) -> None:
    """Refuse the first target that lies outside a loss's domain. Missing values pass."""
    outside = values <= 0 if domain == "positive" else values < 0
    if domain == "share":
        outside |= values > 1
    if outside.any():
        row = int(outside.argmax())
        raise RowError(row, f"the target {name!r} holds {values[row]:g}; {_NEEDS[domain]}")


@dataclass(frozen=True)
class Feature:
    """One term of a model: a column, an expression or an interaction.

    Its kind is "number", "vector", "category", "ordinal" for a category that sorts as numbers,
    or "slopes" for a number that has a coefficient at each level of a category.
    """

    name: str
    kind: str
    numbers: tuple[str, ...] = ()  # an interaction's factors
    categories: tuple[Feature, ...] = ()
    moment: str | None = None  # "date" or "timestamp", if its number is a real column of those

    @property
    def factors(self) -> frozenset[str]:
        return frozenset([*self.numbers, *(each.name for each in self.categories)] or [self.name])

    @property
    def parts(self) -> tuple[Feature, ...]:
        """The columns that it is read from. For slopes, the first is the product of the numbers."""
        if self.kind == "slopes":
            return Feature(":".join(self.numbers), "number", moment=self.moment), *self.categories
        return self.categories or (self,)


@dataclass(frozen=True)
class BaselineChoice:
    """Which level of each category the user wants to have no coefficient."""

    rule: str | None = None  # "first", "frequent" or "none". Unless it is given, the first
    levels: tuple[tuple[str, str], ...] = ()  # a category's name and its level, against the rule


@dataclass(frozen=True)
class Design:
    """The roles of a model's columns, which are stored with it. Their levels are in a `Layout`."""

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
    expressions: Mapping[str, Expression] = field(default_factory=dict, compare=False)  # by name
    where: str | None = field(default=None, compare=False)  # that chose the rows; only a record
    baselines: BaselineChoice = BaselineChoice()
    absorbed: tuple[str, ...] = ()  # the last features, whose levels have effects, not coefficients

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

    @cached_property
    def categories(self) -> tuple[Feature, ...]:
        """The features that are one column's levels."""
        return tuple(own for own in self.sparse if own.kind != "vector" and not own.categories)

    def has_every_level(self, feature: Feature) -> bool:
        """Whether the user asked that none of a feature's levels be a baseline."""
        return feature.name in self.absorbed or self.baselines.rule == "none"

    @cached_property
    def without_sparse(self) -> Design:
        return replace(self, features=tuple(f for f in self.features if f.kind == "number"))

    @cached_property
    def labelled(self) -> frozenset[str]:
        """The columns that are read as levels."""
        parts = (part for feature in self.sparse for part in feature.parts)
        names = (part.name for part in parts if part.kind in ("category", "ordinal"))
        return frozenset([*names, *(own.target for own in self.classes)])

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """All that a block is made from, real or derived."""
        sparse = (part.name for feature in self.sparse for part in feature.parts)
        return tuple(dict.fromkeys([*self.dense, *sparse, *as_list(self.weights)]))

    @cached_property
    def computed(self) -> dict[str, Expression]:
        return {name: self.expressions[name] for name in self.columns if name in self.expressions}

    @cached_property
    def moments(self) -> dict[str, str]:
        """The real columns that count as numbers of days or of seconds, and their kinds."""
        return {part.name: part.moment for f in self.features for part in f.parts if part.moment}

    @cached_property
    def inputs(self) -> tuple[Feature, ...]:
        """The raw columns behind the features, in the order of a bare matrix's columns."""
        found: dict[str, Feature] = {}
        for part in (part for feature in self.features for part in feature.parts):
            own = self.expressions.get(part.name)
            for each in [Feature(name, "number") for name in own.columns] if own else [part]:
                found.setdefault(each.name, each)
        inputs = tuple(found.values())
        is_whole_matrix = found.keys() == {f"x{place}" for place in range(len(found))}
        is_numbered = all(re.fullmatch(r"x\d+", name) for name in found)
        if is_whole_matrix or (is_numbered and inputs != self.features):
            return tuple(sorted(inputs, key=lambda each: int(each.name[1:])))
        return inputs

    @cached_property
    def real_columns(self) -> list[str]:
        """The table's own columns that the model reads, apart from its weights."""
        return self.behind(name for name in self.columns if name != self.weights)

    def behind(self, names: Iterable[str]) -> list[str]:
        """List the real columns that these are, or are computed from."""
        lists = (self.expressions[n].columns if n in self.expressions else [n] for n in names)
        return list(dict.fromkeys(name for own in lists for name in own))

    def stored_in(self, source: Source, names: Iterable[str]) -> list[str]:
        """List the source's columns that these are read or computed from. A real column wins."""
        real = set(source.schema.names)
        lists = (
            self.expressions[n].columns if n in self.expressions and n not in real else [n]
            for n in names
        )
        return list(dict.fromkeys(name for own in lists for name in own))

    def na_texts(self, name: str) -> list[str]:
        """List the texts that mean missing in one column. A computed column has none."""
        markers = () if name in self.expressions else self.na_values
        return [marker.text for marker in markers if marker.column in (None, name)]

    def na_numbers(self, name: str) -> list[float]:
        return as_floats(self.na_texts(name))


def has_numeric_labels(field: pa.Field) -> bool:
    kind = plain(field.type)
    is_count = is_number(kind) and not pa.types.is_boolean(kind) and CODE not in marks(field)
    return is_count or NUMERIC in marks(field)


def check_own_names(design: Design, others: Iterable[str]) -> None:
    if design.intercept and INTERCEPT in design.numeric:
        raise InputError(
            f"the feature {INTERCEPT!r} has the name of the model's own intercept. Rename it or, "
            "if it is a column of ones, leave it out or pass --no-intercept"
        )
    used = {*design.dense, *design.keep, *(feature.name for feature in design.features)}
    used |= {*design.labelled, *others, *(feature.name for feature in design.inputs)}
    clashes = used & {WEIGHT, PROBABILITY} | {design.weights} & {PROBABILITY}
    if clashes:
        raise InputError(
            f"dcoreset writes a column named {listing(sorted(map(str, clashes)))} itself. "
            f"Rename it or, if the table is a coreset, pass --weights {WEIGHT}"
        )
