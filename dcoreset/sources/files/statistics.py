"""The bounds that a Parquet footer gives for the values in a row group.

They may be loose, as truncated text is, and they ignore NaN. Neither matters: a filter relies only
on every value lying between them, and NaN is missing.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dcoreset.sources.columns.kinds import plain
from dcoreset.sources.expressions.values import DATE, DAY, NUMBER, TIMESTAMP, Value

_NANOSECONDS = {"milliseconds": 10**6, "microseconds": 10**3, "nanoseconds": 1}


@dataclass(frozen=True)
class GroupBounds:
    rows: int
    columns: Mapping[str, Value]  # the least and the greatest value, or none if all are null


def group_bounds(
    group: pq.RowGroupMetaData, leaves: Mapping[str, tuple[int, pa.DataType]]
) -> GroupBounds:
    """`leaves` has each wanted column's number in the file, and its type."""
    found = {
        name: _bounds(group.column(leaf).statistics, plain(kind), group.num_rows)
        for name, (leaf, kind) in leaves.items()
    }
    return GroupBounds(group.num_rows, {name: own for name, own in found.items() if own})


def _bounds(statistics: Any, kind: pa.DataType, rows: int) -> Value | None:
    if statistics is None:
        return None
    if statistics.has_null_count and statistics.null_count == rows:
        return Value.absent()
    if not statistics.has_min_max:
        return None
    raw, logical = (statistics.min_raw, statistics.max_raw), statistics.logical_type
    if pa.types.is_integer(kind):
        return _ordered(NUMBER, np.array([statistics.min, statistics.max], object))
    if kind in (pa.float32(), pa.float64()):
        return _ordered(NUMBER, np.array(raw, f"f{kind.bit_width // 8}"))
    if pa.types.is_date(kind) and logical.type == "DATE":
        return _ordered(DATE, np.array(raw) * DAY)
    if pa.types.is_timestamp(kind) and logical.type == "TIMESTAMP":
        # The file's unit need not be that of the Arrow type.
        scale = _NANOSECONDS[json.loads(logical.to_json())["timeUnit"]]
        return _ordered(TIMESTAMP, np.array([ticks * scale // 1000 for ticks in raw]))
    if logical.type == "STRING" and raw[0] <= raw[1]:
        try:
            return Value.texts([text.decode() for text in raw])
        except UnicodeDecodeError:  # cut within a character
            return None
    return None


def _ordered(kind: str, ends: Any) -> Value | None:
    """Some writers let NaN into the bounds, which then say nothing."""
    return Value(kind, ends) if ends[0] <= ends[1] else None
