"""What a condition can come to on rows that have not been read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import TypeAlias

from dcoreset.sources.expressions.coercion import as_condition
from dcoreset.sources.expressions.operations import COMPARISONS, evaluate
from dcoreset.sources.expressions.syntax import COLUMN, Node
from dcoreset.sources.expressions.values import Value

Outcomes: TypeAlias = frozenset[bool | None]  # None: a row on which it has no value

ANYTHING: Outcomes = frozenset({True, False, None})
_MOST_CHOICES = 32  # that are tried one by one
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


@dataclass(frozen=True)
class Facts:
    """About some rows. Bounds need not be attained, and any row may still be missing."""

    exact: Mapping[str, Value] = field(default_factory=dict)  # the one value of a column
    bounds: Mapping[str, Value] = field(default_factory=dict)  # a lower and an upper one

    def outcomes(self, node: Node) -> Outcomes:
        """All that are possible, and perhaps more."""
        if self._settle(node):
            value = as_condition(evaluate(node, self.exact.__getitem__))
            return frozenset({None if value.gaps[0] else bool(value.data[0])})
        if node.op == "not":
            return _negated(self.outcomes(node.args[0]))
        if node.op in ("and", "or"):
            return _connected(node.op == "or", list(map(self.outcomes, node.args)))
        if node.op == "in":
            return self._among(*node.args)
        if node.op in COMPARISONS:
            if self._settle(node.args[0]):
                node = replace(node, op=_MIRRORED[node.op], args=node.args[::-1])
            return self._compared(node)
        return ANYTHING

    def _settle(self, node: Node) -> bool:
        return all(name in self.exact for name in node.names())

    def _among(self, subject: Node, *choices: Node) -> Outcomes:
        if len(choices) <= _MOST_CHOICES:
            equalities = (Node("==", (subject, choice)) for choice in choices)
            return _connected(True, list(map(self.outcomes, equalities))) | {None}
        if any(isinstance(choice.value, str) for choice in choices):
            return ANYTHING
        least, *_, most = sorted(choices, key=lambda choice: choice.value)
        within = Node("and", (Node(">=", (subject, least)), Node("<=", (subject, most))))
        return self.outcomes(within) | {False, None}

    def _compared(self, node: Node) -> Outcomes:
        column, other = node.args
        if not (column.op == COLUMN and column.value in self.bounds and self._settle(other)):
            return ANYTHING

        def at_bounds(op: str) -> list[bool]:
            value = evaluate(replace(node, op=op), {**self.exact, **self.bounds}.__getitem__)
            return [] if value.gaps.any() else value.data.tolist()

        if node.op not in ("==", "!="):
            return frozenset({*at_bounds(node.op), None}) if at_bounds(node.op) else ANYTHING
        if not (below := at_bounds("<")):
            return ANYTHING
        above = at_bounds(">")
        equal = {None, *[True] * (not (below[1] or above[0])), *[False] * (below[0] or above[1])}
        return frozenset(equal) if node.op == "==" else _negated(frozenset(equal))


def _negated(outcomes: Outcomes) -> Outcomes:
    return frozenset(None if each is None else not each for each in outcomes)


def _connected(decisive: bool, parts: list[Outcomes]) -> Outcomes:
    def one(left: bool | None, right: bool | None) -> bool | None:
        if decisive in (left, right):
            return decisive
        return None if None in (left, right) else not decisive

    def both(left: Outcomes, right: Outcomes) -> Outcomes:
        return frozenset(one(a, b) for a in left for b in right)

    return reduce(both, parts, frozenset({not decisive}))


def verdict(outcomes: Outcomes) -> bool | None:
    """Whether a filter keeps all of the rows, or none. None: that depends on the row."""
    return outcomes == {True} or (None if True in outcomes else False)
