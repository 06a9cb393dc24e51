"""What a name that the user gives stands for: a column, an expression, or an interaction."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable
from functools import cached_property

from dcoreset.errors import InputError, listing, unknown
from dcoreset.options.names import normalised
from dcoreset.sources.base import Source
from dcoreset.sources.expressions.expression import Expression, has_operation, split_top_level
from dcoreset.sources.expressions.syntax import COLUMN, Node, masked, unparse
from dcoreset.sources.expressions.values import TEXT

MOST_HINTS = 3
_MISSPELT = 0.85  # a text this like a column's name is a slip, not a bad expression


class Terms:
    """Of one source. Two spellings of an expression get one name, the first."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._exact = set(source.schema.names)
        self._expressions: dict[str, Expression] = {}
        self._names: dict[Node | frozenset[str], str] = {}
        self._factors: dict[str, list[str]] = {}

    def names(self, text: str) -> list[str]:
        """Commas separate them, except in a real column's name and inside an expression."""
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
        """Those of an interaction, or else just the name."""
        return self._factors.get(name, [name])

    def expression(self, name: str) -> Expression | None:
        """None for a real column. An interaction is the product of its factors."""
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
        """For those of the names that are not real columns."""
        return {name: found for name in names if (found := self.expression(name))}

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
    """For a term that was refused, and is written as in R's or patsy's formulas."""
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
