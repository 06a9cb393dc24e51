"""The condition of `--where`, bound to a source, and what it can come to on unread rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import pyarrow as pa

from dcoreset.errors import NoRows
from dcoreset.options.reading import ReadOptions, markers_of, na_markers
from dcoreset.sources.columns.marks import FROM_TEXT, LABEL, marks
from dcoreset.sources.expressions.expression import Expression
from dcoreset.sources.expressions.operations import COMPARISONS, evaluate
from dcoreset.sources.expressions.syntax import COLUMN, Fault, Node, unparse
from dcoreset.sources.expressions.values import EMPTY, NUMBER, TEXT, Operand, Value, as_condition
from dcoreset.sources.text.values import Notation, parse_column

TruthValues: TypeAlias = frozenset[bool | None]  # None: a row on which it has no value

_ANYTHING: TruthValues = frozenset({True, False, None})
_MOST_CHOICES = 32  # that are tried one by one
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


@dataclass(frozen=True)
class Filter:
    expression: Expression
    schema: pa.Schema  # of the columns that it reads
    markers: Mapping[str, tuple[str, ...]]  # what means missing in each
    from_text: frozenset[str]
    notations: Mapping[str, Notation]  # for a column that a pass needs as text, and it does not

    @classmethod
    def bind(cls, text: str, schema: pa.Schema, options: ReadOptions) -> Self:
        expression = Expression.bind(text, schema)
        try:
            as_condition(expression.on_no_rows(schema))
        except Fault as fault:
            raise fault.shown(text) from None
        names, markers = expression.columns, na_markers(options)
        used = [field for field in schema if field.name in names]
        given = Notation(options.decimal, dot_by_default=False, date_order=options.date_order)
        return cls(
            expression,
            pa.schema(expression.fields(schema)),
            {name: markers_of(markers, name, schema.names) for name in names},
            frozenset(field.name for field in used if FROM_TEXT in marks(field)),
            {field.name: Notation.of(field) or given for field in used},
        )

    def __str__(self) -> str:
        return unparse(self.expression.tree)

    def no_match(self, table: str) -> NoRows:
        return NoRows(f"no rows of {table} pass the filter {self}")

    def condition(self, batch: pa.RecordBatch) -> Value:
        return as_condition(self.expression.evaluate(lambda o: self._read(o, batch.column(o.name))))

    def may_match(self, cells: Mapping[str, pa.Array], bounds: Mapping[str, Value]) -> bool:
        """Whether a row may pass, if it has these `cells` and its others lie within `bounds`."""
        exact, ranges = {}, {}
        for operand in self.expression.operands:
            name, found = operand.name, bounds.get(operand.name)
            if name in cells:
                exact[name] = self._read(operand, cells[name])
            elif found is not None and found.kind == EMPTY:
                exact[name] = Value.absent(operand.kind)
            elif found is not None and found.kind == operand.kind:  # or their order may differ
                ranges[name] = replace(found, zone=operand.zone)
        try:
            return True in ColumnFacts(exact, ranges).truth_values(self.expression.tree)
        except Fault:  # the rows will meet it too
            return True

    def _read(self, operand: Operand, column: pa.Array) -> Value:
        name = operand.name
        is_label = operand.kind == TEXT or (operand.kind == NUMBER and operand.as_written)
        if is_label and name in self.from_text and column.type == pa.string():
            column = parse_column(column, pa.field(name, LABEL))  # kept cells come as written
        return operand.read(column, self.markers[name], self.notations[name])


@dataclass(frozen=True)
class ColumnFacts:
    """What is known of unread rows. Bounds need not be attained, and any cell may be missing."""

    exact: Mapping[str, Value] = field(default_factory=dict)  # the one value of a column
    bounds: Mapping[str, Value] = field(default_factory=dict)  # a lower and an upper one

    def truth_values(self, node: Node) -> TruthValues:
        """Return every value that a condition can have on these rows, and perhaps more."""
        if self._is_exact(node):
            value = as_condition(evaluate(node, self.exact.__getitem__))
            return frozenset({None if value.gaps[0] else bool(value.data[0])})
        if node.op == "not":
            return _negated(self.truth_values(node.args[0]))
        if node.op in ("and", "or"):
            return _connected(node.op == "or", list(map(self.truth_values, node.args)))
        if node.op == "in":
            return self._among(*node.args)
        if node.op in COMPARISONS:
            if self._is_exact(node.args[0]):
                node = replace(node, op=_MIRRORED[node.op], args=node.args[::-1])
            return self._compared(node)
        return _ANYTHING

    def _is_exact(self, node: Node) -> bool:
        return all(name in self.exact for name in node.names())

    def _among(self, subject: Node, *choices: Node) -> TruthValues:
        if len(choices) <= _MOST_CHOICES:
            equalities = (Node("==", (subject, choice)) for choice in choices)
            return _connected(True, list(map(self.truth_values, equalities))) | {None}
        if any(isinstance(choice.value, str) for choice in choices):
            return _ANYTHING
        least, *_, most = sorted(choices, key=lambda choice: choice.value)
        within = Node("and", (Node(">=", (subject, least)), Node("<=", (subject, most))))
        return self.truth_values(within) | {False, None}

    def _compared(self, node: Node) -> TruthValues:
        column, other = node.args
        if not (column.op == COLUMN and column.value in self.bounds and self._is_exact(other)):
            return _ANYTHING

        def at_bounds(op: str) -> list[bool]:
            value = evaluate(replace(node, op=op), {**self.exact, **self.bounds}.__getitem__)
            return [] if value.gaps.any() else value.data.tolist()

        if node.op not in ("==", "!="):
            return frozenset({*at_bounds(node.op), None}) if at_bounds(node.op) else _ANYTHING
        if not (below := at_bounds("<")):
            return _ANYTHING
        above = at_bounds(">")
        equal = {None, *[True] * (not (below[1] or above[0])), *[False] * (below[0] or above[1])}
        return frozenset(equal) if node.op == "==" else _negated(frozenset(equal))


def _negated(truth_values: TruthValues) -> TruthValues:
    return frozenset(None if each is None else not each for each in truth_values)


def _connected(decisive: bool, parts: list[TruthValues]) -> TruthValues:
    """Join the parts by `and` or `or`: one `decisive` value settles it, whatever is missing."""
    is_possible = {
        decisive: any(decisive in part for part in parts),
        not decisive: all((not decisive) in part for part in parts),
        None: any(None in part for part in parts) and all(part != {decisive} for part in parts),
    }
    return frozenset(value for value, can_be in is_possible.items() if can_be)
