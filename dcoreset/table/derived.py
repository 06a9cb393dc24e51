"""The columns that a design's expressions give. A real column of the same name wins."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import cache

import numpy as np
import pyarrow as pa

from dcoreset.maths.algebra.matrix import Floats, Mask
from dcoreset.sources.columns.cells import decoded, from_numpy, labels, numbers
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
from dcoreset.table.design import Design
from dcoreset.table.interactions import crossed

_SECONDS = {DATE: 86_400.0, TIMESTAMP: 1.0}  # in the unit that each counts in


def derive(
    batch: pa.RecordBatch, design: Design, names: Collection[str]
) -> tuple[pa.RecordBatch, dict[str, Mask]]:
    """A batch that has these columns, and the rows in which any of them is undefined."""
    wanted = [name for name in names if name in design.expressions]
    converted = _converted_moments(batch, design, names)
    if not (wanted or converted):
        return batch, {}
    read, held = _reader(batch, design), held_columns(batch)
    values = {n: design.expressions[n].evaluate(read) for n in wanted if n not in held}
    new = converted | {name: value.to_arrow(len(batch)) for name, value in values.items()}
    columns = [new[name] if name in new else batch.column(name) for name in names]
    masks = {n: np.broadcast_to(v.gaps == UNDEFINED, len(batch)) for n, v in values.items()}
    undefined = {name: mask for name, mask in masks.items() if mask.any()}
    return pa.RecordBatch.from_arrays(columns, list(names)), undefined


def held_columns(batch: pa.RecordBatch) -> list[str]:
    return [*batch.places, *batch.extras] if isinstance(batch, ArrayBatch) else batch.schema.names


def unbounded_numbers(batch: pa.RecordBatch, design: Design, name: str) -> Floats:
    """A column of numbers, real or derived, in which log(0) is minus infinity and not a gap."""
    if name in held_columns(batch):
        own = numbers(batch.column(name), name)
        return np.where(np.isin(own, design.na_numbers(name)), np.nan, own)
    value = as_number(design.expressions[name].evaluate(_reader(batch, design)))
    is_kept = (value.gaps == 0) | (value.gaps == UNDEFINED) & (value.data == -np.inf)
    return np.broadcast_to(np.where(is_kept, value.data, np.nan), len(batch)).astype(float)


def _reader(batch: pa.RecordBatch, design: Design) -> Callable[[Operand], Value]:
    @cache
    def read(operand: Operand) -> Value:
        name = operand.name
        return operand.read(batch.column(name), design.na_texts(name), design.notations.get(name))

    return read


def _converted_moments(
    batch: pa.RecordBatch, design: Design, names: Collection[str]
) -> dict[str, pa.Array]:
    """As numbers in the design's unit: timestamps where it had dates, or the reverse.

    Times with offsets from UTC come as text, since an expression may need their clocks.
    """
    converted = {}
    for name in {*design.moments, *design.notations}.intersection(names) - design.labelled:
        column, wanted = batch.column(name), design.moments.get(name, TIMESTAMP)
        if is_text := column.type == pa.string() and name in design.notations:
            column = _parsed_times(column, design, name)
        if (found := kind_of(column.type)) in _SECONDS and (is_text or found != wanted):
            converted[name] = from_numpy(numbers(column, name) * _SECONDS[found] / _SECONDS[wanted])
    return converted


def _parsed_times(cells: pa.Array, design: Design, name: str) -> pa.Array:
    operand = Operand(name, TIMESTAMP, "UTC")
    return operand.read(cells, design.na_texts(name), design.notations[name]).to_arrow(len(cells))


def with_derived(table: pa.Table, design: Design) -> pa.Table:
    """A coreset's rows with the derived columns under their names, for any tool to fit on.

    Its seal then rests on stored numbers, not on the last digit of some platform's logarithm.
    Times that came as text become timestamps, unless only their clocks are used.
    """
    cells = [feature for feature in design.sparse if feature.categories and not feature.numbers]
    operands = [each for own in design.computed.values() for each in own.operands]
    instants = {each.name for each in operands if each.kind == TIMESTAMP}
    instants -= {each.name for each in operands if each.as_written}
    times = [
        name
        for name in ({*instants, *design.columns} & design.notations.keys()) - design.labelled
        if table[name].type == pa.string()
    ]
    if not (cells or design.computed or times):
        return table
    batch, _ = derive(table.combine_chunks().to_batches()[0], design, design.columns)
    new = {name: decoded(batch.column(name)) for name in design.computed}
    for feature in cells:
        parts = [labels(batch.column(c.name), c.name, ()) for c in feature.categories]
        places, text = crossed(parts)
        new[feature.name] = text.take(from_numpy(places))
    for name in times:
        column = _parsed_times(table[name].combine_chunks(), design, name)
        table = table.set_column(table.column_names.index(name), name, column)
    for name, column in new.items():
        table = table if name in table.column_names else table.append_column(name, column)
    return table
