"""The condition of `--where`, bound to a source."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import pyarrow as pa

from dcoreset.errors import NoRows
from dcoreset.options.markers import markers_of
from dcoreset.options.reading import ReadOptions, na_markers
from dcoreset.sources.columns.marks import FROM_TEXT, LABEL, marks
from dcoreset.sources.expressions.coercion import as_condition
from dcoreset.sources.expressions.expression import Expression
from dcoreset.sources.expressions.outcomes import Facts
from dcoreset.sources.expressions.spelling import spelled
from dcoreset.sources.expressions.syntax import Fault
from dcoreset.sources.expressions.values import EMPTY, NUMBER, TEXT, Operand, Value
from dcoreset.sources.text.values import Notation, parse_column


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
        return spelled(self.expression.tree)

    def no_match(self, table: str) -> NoRows:
        return NoRows(f"no rows of {table} pass the filter {self}")

    def condition(self, batch: pa.RecordBatch) -> Value:
        return as_condition(self.expression.evaluate(lambda o: self._read(o, batch.column(o.name))))

    def may_match(self, cells: Mapping[str, pa.Array], bounds: Mapping[str, Value]) -> bool:
        """For rows that all have these `cells`, and whose other columns lie within `bounds`."""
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
            return True in Facts(exact, ranges).outcomes(self.expression.tree)
        except Fault:  # the rows will meet it too
            return True

    def _read(self, operand: Operand, column: pa.Array) -> Value:
        name = operand.name
        is_label = operand.kind == TEXT or (operand.kind == NUMBER and operand.as_written)
        if is_label and name in self.from_text and column.type == pa.string():
            column = parse_column(column, pa.field(name, LABEL))  # kept cells come as written
        return operand.read(column, self.markers[name], self.notations[name])
