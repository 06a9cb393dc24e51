"""Read a design's columns from one source's batches, whether they are real or computed.

A design describes a model, and is stored with it. A `ColumnReader` adds what belongs to one run
alone: how this source's text is to be parsed, and the columns that key its rows.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError
from dcoreset.maths.algebra.matrix import Floats, Mask
from dcoreset.options import as_list
from dcoreset.sources.base import Source
from dcoreset.sources.columns.cells import from_numpy, numbers
from dcoreset.sources.columns.marks import CLASH, FROM_TEXT, LABEL, LEVELS, LOCAL, NUMERIC, marks
from dcoreset.sources.expressions.values import (
    DATE,
    TIMESTAMP,
    UNDEFINED,
    Operand,
    Value,
    as_number,
    kind_of,
)
from dcoreset.sources.memory.tables import ArrayBatch
from dcoreset.table.design import Design, has_numeric_labels
from dcoreset.table.levels import Labels

if TYPE_CHECKING:
    from dcoreset.sources.text.values import Notation

_SECONDS = {DATE: 86_400.0, TIMESTAMP: 1.0}  # in the unit that each counts in


@dataclass(frozen=True)
class RowKeys:
    """The columns, real or computed, that sort a run's rows but are no part of its model."""

    clusters: Sequence[str] = ()  # one or two, for standard errors
    folds: str | None = None  # for cross-validation
    groups: Sequence[str] = ()  # a `Grouping` reads these, so they are not among the `names`

    @property
    def names(self) -> list[str]:
        return [*self.clusters, *as_list(self.folds)]


def text_fields(source: Source, names: Collection[str]) -> dict[str, pa.Field]:
    """Return those of these columns that come from text, with the types that they seem to have."""
    return {own.name: own for own in source.schema if own.name in names and FROM_TEXT in marks(own)}


@dataclass(frozen=True)
class ColumnReader:
    """Reads a design's columns, as numbers or as levels. A real column wins over an expression."""

    design: Design
    text: Mapping[str, pa.Field] = field(default_factory=dict)  # see `text_fields`
    keys: RowKeys = RowKeys()

    @classmethod
    def of(cls, design: Design, source: Source, keys: RowKeys | None = None) -> Self:
        reader = cls(design, keys=keys or RowKeys())
        local = {own.name for own in source.schema if LOCAL in marks(own)}
        operands = {name for own in design.expressions.values() for name in own.columns}
        return replace(reader, text=text_fields(source, reader.labelled | operands | local))

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.design.columns, *self.keys.names]))

    @cached_property
    def labelled(self) -> frozenset[str]:
        """The columns that are read as levels."""
        return self.design.labelled.union(self.keys.names, self.keys.groups)

    def schema(self, source: Source) -> pa.Schema:
        """Return the columns to read, in the source's order, with the types to parse text to."""
        design = self.design
        vectors = {feature.name for feature in design.sparse if feature.kind == "vector"}
        numeric = {*design.dense, *as_list(design.weights)} - {c.target for c in design.classes}
        numeric |= {*self.columns} - self.labelled - vectors
        used = list(dict.fromkeys([*design.stored_in(source, self.columns), *design.keep]))
        order = {name: place for place, name in enumerate(source.schema.names)}
        if absent := [name for name in used if name not in order]:
            raise InputError(f"{source.name} lacks the column {absent[0]!r}")
        computed = [design.expressions[name] for name in self.columns if name not in order]
        within = {name for expression in computed for name in expression.columns}
        _check_columns(source, used, self.labelled - numeric - within)
        fields = [own for expression in computed for own in expression.fields(source.schema)]
        # A column that one expression needs as text can be parsed for the others.
        operands = {own.name: own for own in sorted(fields, key=lambda own: own.type == LABEL)}

        def wanted(name: str) -> pa.Field:
            if name in operands and name not in {*self.columns, *self.labelled}:
                return operands[name]
            return to_read(source.column(name), name in numeric, name in self.labelled)

        return pa.schema(map(wanted, sorted(used, key=order.__getitem__)))

    def derive(
        self, batch: pa.RecordBatch, names: Collection[str]
    ) -> tuple[pa.RecordBatch, dict[str, Mask]]:
        """Return a batch that has these columns, and the rows in which each is undefined."""
        expressions = self.design.expressions
        wanted = [name for name in names if name in expressions]
        converted = self._converted_moments(batch, names)
        if not (wanted or converted):
            return batch, {}
        read, held = self._operands(batch), held_columns(batch)
        values = {name: expressions[name].evaluate(read) for name in wanted if name not in held}
        new = converted | {name: value.to_arrow(len(batch)) for name, value in values.items()}
        columns = [new[name] if name in new else batch.column(name) for name in names]
        masks = {n: np.broadcast_to(v.gaps == UNDEFINED, len(batch)) for n, v in values.items()}
        undefined = {name: mask for name, mask in masks.items() if mask.any()}
        return pa.RecordBatch.from_arrays(columns, list(names)), undefined

    def labels(self, batch: pa.RecordBatch, name: str) -> Labels:
        """Read one column of a batch that `derive` gave, as levels."""
        missing = self.design.na_texts(name)
        return Labels.read(batch.column(name), name, missing, self.text.get(name))

    def unbounded_numbers(self, batch: pa.RecordBatch, name: str) -> Floats:
        """Read a column of numbers in which log(0) is minus infinity, and not a gap."""
        if name in held_columns(batch):
            own = numbers(batch.column(name), name)
            return np.where(np.isin(own, self.design.na_numbers(name)), np.nan, own)
        value = as_number(self.design.expressions[name].evaluate(self._operands(batch)))
        is_kept = (value.gaps == 0) | (value.gaps == UNDEFINED) & (value.data == -np.inf)
        return np.broadcast_to(np.where(is_kept, value.data, np.nan), len(batch)).astype(float)

    def times(self, cells: pa.Array, name: str) -> pa.Array:
        """Parse a text column of times with offsets from UTC, as timestamps."""
        return self._read(Operand(name, TIMESTAMP, "UTC"), cells).to_arrow(len(cells))

    def _operands(self, batch: pa.RecordBatch) -> Callable[[Operand], Value]:
        return cache(lambda operand: self._read(operand, batch.column(operand.name)))

    def _read(self, operand: Operand, column: pa.Array) -> Value:
        notation: Notation | None = None
        if operand.name in self.text:
            from dcoreset.sources.text import values

            notation = values.Notation.of(self.text[operand.name])
        return operand.read(column, self.design.na_texts(operand.name), notation)

    def _converted_moments(
        self, batch: pa.RecordBatch, names: Collection[str]
    ) -> dict[str, pa.Array]:
        """As numbers in the design's unit: timestamps where it had dates, or the reverse.

        Times with offsets from UTC come as text, since an expression may need their clocks.
        """
        converted, moments = {}, self.design.moments
        for name in {*moments, *self.text}.intersection(names) - self.labelled:
            column, wanted = batch.column(name), moments.get(name, TIMESTAMP)
            if is_text := column.type == pa.string() and name in self.text:
                column = self.times(column, name)
            if (found := kind_of(column.type)) in _SECONDS and (is_text or found != wanted):
                seconds = numbers(column, name) * _SECONDS[found]
                converted[name] = from_numpy(seconds / _SECONDS[wanted])
        return converted


def _check_columns(source: Source, used: list[str], only_levels: Collection[str]) -> None:
    """Files may hold a column of levels as dates in some and timestamps in others."""
    if any(CLASH in marks(own) for own in source.schema):
        fields = (
            own.remove_metadata()
            if own.name in only_levels and pa.types.is_timestamp(own.type)
            else own
            for own in source.schema
        )
        source = replace(source, schema=pa.schema(fields))
    source.check_columns(used)


def to_read(field: pa.Field, as_number: bool, as_label: bool) -> pa.Field:
    """Return the field to ask a reader for, to get a column as numbers, as levels or as it is."""
    if FROM_TEXT not in marks(field):
        return pa.field(field.name, field.type, metadata={LEVELS: b""} if as_label else None)
    if as_number and LOCAL in marks(field):  # an expression may need its clocks
        return pa.field(field.name, pa.string())
    if as_number:
        own = pa.types.is_temporal(field.type) or pa.types.is_boolean(field.type)
        return pa.field(field.name, field.type if own else pa.float64())
    if as_label:
        return pa.field(
            field.name, LABEL, metadata={NUMERIC: b""} if has_numeric_labels(field) else None
        )
    return pa.field(field.name, pa.string())


def held_columns(batch: pa.RecordBatch) -> list[str]:
    return [*batch.places, *batch.extras] if isinstance(batch, ArrayBatch) else batch.schema.names
