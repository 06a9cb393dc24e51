"""The columns that a design's expressions give. A real column of the same name wins."""

from __future__ import annotations

from collections.abc import Collection
from functools import cache

import numpy as np
import pyarrow as pa

from dcoreset.maths.algebra.matrix import Mask
from dcoreset.sources.columns.cells import decoded, from_numpy, labels, numbers
from dcoreset.sources.expressions.values import DATE, TIMESTAMP, UNDEFINED, Operand, Value, kind_of
from dcoreset.sources.memory.array_batch import ArrayBatch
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
    held = {*batch.places, *batch.extras} if isinstance(batch, ArrayBatch) else batch.schema.names

    @cache
    def read(operand: Operand) -> Value:
        name = operand.name
        return operand.read(batch.column(name), design.na_texts(name), design.notations.get(name))

    values = {n: design.expressions[n].evaluate(read) for n in wanted if n not in held}
    new = converted | {name: value.to_arrow(len(batch)) for name, value in values.items()}
    columns = [new[name] if name in new else batch.column(name) for name in names]
    masks = {n: np.broadcast_to(v.gaps == UNDEFINED, len(batch)) for n, v in values.items()}
    undefined = {name: mask for name, mask in masks.items() if mask.any()}
    return pa.RecordBatch.from_arrays(columns, list(names)), undefined


def _converted_moments(
    batch: pa.RecordBatch, design: Design, names: Collection[str]
) -> dict[str, pa.Array]:
    """Timestamps where the design had dates, or the reverse, as numbers in the design's unit."""
    converted = {}
    for name in design.moments.keys() & names:
        column, wanted = batch.column(name), design.moments[name]
        if (found := kind_of(column.type)) in _SECONDS and found != wanted:
            converted[name] = from_numpy(numbers(column, name) * _SECONDS[found] / _SECONDS[wanted])
    return converted


def with_derived(table: pa.Table, design: Design) -> pa.Table:
    """A coreset's rows with the derived columns under their names, for any tool to fit on.

    Its seal then rests on stored numbers, not on the last digit of some platform's logarithm.
    """
    cells = [feature for feature in design.sparse if feature.categories and not feature.numbers]
    if not (cells or design.computed):
        return table
    batch, _ = derive(table.combine_chunks().to_batches()[0], design, design.columns)
    new = {name: decoded(batch.column(name)) for name in design.computed}
    for feature in cells:
        parts = [labels(batch.column(c.name), c.name, ()) for c in feature.categories]
        places, text = crossed(parts)
        new[feature.name] = text.take(from_numpy(places))
    for name, column in new.items():
        table = table if name in table.column_names else table.append_column(name, column)
    return table
