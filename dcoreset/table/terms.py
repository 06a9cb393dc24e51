"""What the names that a user gives stand for, and which of those terms are the features."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import pyarrow as pa

from dcoreset.errors import InputError, Note, listing, unknown
from dcoreset.options import as_list
from dcoreset.options.names import normalised
from dcoreset.options.reading import Marker, ReadOptions, na_markers, sorted_markers
from dcoreset.sources.base import Source
from dcoreset.sources.columns.fields import column_name
from dcoreset.sources.columns.kinds import is_label, is_number, is_vector, plain
from dcoreset.sources.columns.marks import ASIDE, DOUBT, UNLISTED, marks
from dcoreset.sources.expressions.expression import Expression, has_operation, split_top_level
from dcoreset.sources.expressions.syntax import COLUMN, Node, masked, unparse
from dcoreset.sources.expressions.values import MOMENTS, TEXT, kind_of
from dcoreset.table.design import PROBABILITY, WEIGHT, Design, Feature, has_numeric_labels

MOST_HINTS = 3
_MISSPELT = 0.85  # a text this like a column's name is a slip, not a bad expression


class Terms:
    """Resolves the user's names in one source. Two spellings of an expression get the first."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._exact = set(source.schema.names)
        self._expressions: dict[str, Expression] = {}
        self._names: dict[Node | frozenset[str], str] = {}
        self._factors: dict[str, list[str]] = {}

    def names(self, text: str) -> list[str]:
        """Split a list of terms at its commas, but not in a column's name or an expression."""
        if len(found := self._columns(text)) > 1:
            raise InputError(f"the column {text!r} could be any of {listing(found)}")
        if found:
            return found
        if (parts := self._pieces(text, ",")) != [text] and text:
            return [name for part in parts if part.strip() for name in self.names(part)]
        if not has_operation(text):
            raise self._unknown(text)
        try:
            return [self._term(text.strip())]
        except InputError as error:
            is_slip = difflib.get_close_matches(normalised(text), self._loose, 1, _MISSPELT)
            if is_slip and has_operation(is_slip[0]):
                raise self._unknown(text) from None
            if advice := _formula_advice(text, error):
                raise InputError(advice) from None
            raise

    def factors(self, name: str) -> list[str]:
        """Return an interaction's factors, or just the name of any other term."""
        return self._factors.get(name, [name])

    def expression(self, name: str) -> Expression | None:
        """Return a term's expression, or None for a real column. An interaction is a product."""
        if name in self._exact:
            return None
        if name not in self._expressions and name not in self._factors:
            [own] = self.names(name)
            if own != name:
                return self.expression(own)
        if name not in self._expressions:
            trees = [self._tree(factor) for factor in self._factors[name]]
            while len(trees) > 1:
                trees[:2] = [Node("*", (trees[0], trees[1]))]
            self._expressions[name] = Expression.bind(unparse(trees[0]), self.source.schema)
        return self._expressions[name]

    def expressions(self, names: Iterable[str]) -> dict[str, Expression]:
        """Return the expression of each of these terms that is not a real column."""
        return {name: found for name in names if (found := self.expression(name))}

    def computing(self, design: Design, names: Iterable[str]) -> Design:
        """Add to a design the expressions of those of `names` that are not real columns."""
        return replace(design, expressions={**design.expressions, **self.expressions(names)})

    def is_text(self, expression: Expression) -> bool:
        return expression.on_no_rows(self.source.schema).kind == TEXT

    def _tree(self, name: str) -> Node:
        return Node(COLUMN, value=name) if name in self._exact else self._expressions[name].tree

    def _term(self, text: str) -> str:
        if (parts := self._pieces(text, ":")) != [text]:
            if text.endswith(":") or not all(map(str.strip, parts)):
                raise InputError(f"in {text!r}, a colon needs a name on each side")
            factors = [name for part in parts for name in self.names(part)]
            if len(set(factors)) < len(factors):
                raise InputError(f"{text!r} has a factor twice; a square is written x**2")
            name = self._names.setdefault(frozenset(factors), text)
            self._factors.setdefault(name, factors)
            return name
        expression = Expression.bind(text, self.source.schema)
        if not expression.columns:
            raise InputError(f"the expression {text!r} uses no column")
        if expression.tree.op == COLUMN:
            return expression.tree.value
        name = self._names.setdefault(expression.tree, text)
        self._expressions.setdefault(name, expression)
        return name

    def _pieces(self, text: str, separator: str) -> list[str]:
        return list(split_top_level(text, separator, lambda piece: bool(self._columns(piece))))

    def _columns(self, name: str) -> list[str]:
        if name in self._exact:
            return [name]
        numbered = {f"column{name.strip()}"} & self._exact if name.strip().isdigit() else ()
        return self._loose.get(normalised(name), list(numbered))

    @cached_property
    def _loose(self) -> dict[str, list[str]]:
        loose: dict[str, list[str]] = {}
        for name in dict.fromkeys(self.source.schema.names):
            loose.setdefault(normalised(name), []).append(name)
        return loose

    def _unknown(self, name: str) -> InputError:
        source = self.source
        hints = [n for n in source.notes if n.kind == "guess"]
        guesses = "".join(f" ({note})" for note in hints[:MOST_HINTS])
        return InputError(f"{source.name}{guesses}: {unknown('column', name, source.schema.names)}")


def _formula_advice(text: str, error: InputError) -> str | None:
    """Advise on a refused term that is written as in R's or patsy's formulas."""
    code = masked(text)
    if re.search(r"[\w)]\s*~", code):
        return (
            f"{text!r} is a formula, which dcoreset does not take. Write y ~ a + b as "
            "--target y --features a,b"
        )
    if re.search(r"\b(C|factor)\(", code):
        return f"{error}. To take a column's values as levels, name it in --categorical"
    if re.search(r"\bI\(", code):
        return f"{error}. An expression needs no I(), as in x**2"
    if "has text" in str(error) and re.search(r"[*+]", code):
        return (
            f"{error}. Commas separate features, and a colon crosses them: a formula's a + b is "
            "a,b, and its a * b is a,b,a:b"
        )
    return None


def choose_features(
    terms: Terms,
    listed: Any,
    categorical: Any,
    taken: Sequence[str],
    keep: Sequence[str],
    labelled: Sequence[str] = (),
) -> tuple[tuple[Feature, ...], list[Note]]:
    """Choose the features, with notes on the columns left out. Those `taken` have other roles.

    Those `labelled` are categories wherever they are used, but are not features unless listed.
    """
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
    as_levels = {factor for name in (*categories, *labelled) for factor in terms.factors(name)}
    features = tuple(_feature(terms, name, as_levels) for name in names)
    numbers = (n for f in features for n in f.numbers or [f.name] * (f.kind == "number"))
    for name in dict.fromkeys(numbers):
        if unit := _unit(terms, name):
            notes.append(Note.info(f"{name!r} is read as {unit}"))
    return features, notes


def with_absorbed(
    terms: Terms, features: Sequence[Feature], absorbed: Sequence[str], taken: Sequence[str]
) -> tuple[Feature, ...]:
    """Put the absorbed categories after the other features, in place of any of the same name."""
    if both := [name for name in absorbed if name in taken]:
        raise InputError(
            f"{listing(both)} cannot be absorbed if it is the target, weights or offset"
        )
    as_levels = {factor for name in absorbed for factor in terms.factors(name)}
    others = (feature for feature in features if feature.name not in absorbed)
    return *others, *(_feature(terms, name, as_levels) for name in absorbed)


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


def match_columns(given: Any, source: Source | Terms) -> list[str]:
    """Find the columns that a user means, despite case and outer spaces. Commas separate names.

    An expression or an interaction is checked, and keeps its text as its name.
    """
    terms = source if isinstance(source, Terms) else Terms(source)
    # A tuple may be one name, from a MultiIndex.
    is_one = isinstance(given, tuple) and column_name(given) in terms.source.schema.names
    wanted = map(column_name, [given] if is_one else as_list(given))
    return list(dict.fromkeys(column for name in wanted for column in terms.names(name)))


def match_column(given: Any, source: Source | Terms, role: str) -> str | None:
    names = match_columns(given, source)
    if len(names) > 1:
        raise InputError(f"{role} must be one column, not {listing(names)}")
    return names[0] if names else None


def match_markers(options: ReadOptions, source: Source) -> tuple[Marker, ...]:
    """Return the options' missing values, under the source's names for their columns."""
    markers = sorted_markers(
        replace(marker, column=match_column(marker.column, source, "a name in na_values"))
        for marker in na_markers(options)
    )
    if computed := {marker.column for marker in markers} - {None, *source.schema.names}:
        raise InputError(f"na_values takes real columns, not {listing(sorted(map(str, computed)))}")
    return markers
