"""Which kinds of value can stand for which."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.sources.columns.cells import from_numpy, from_texts, integers
from dcoreset.sources.expressions.syntax import Fault
from dcoreset.sources.expressions.values import (
    BOOLEAN,
    DATE,
    DAY,
    EMPTY,
    MOMENTS,
    NUMBER,
    SECOND,
    TEXT,
    TIMESTAMP,
    UNDEFINED,
    Value,
)
from dcoreset.sources.text.dates import Moment, read_moment


def as_number(value: Value) -> Value:
    """As a feature would be: a date is days since 1970, and a timestamp seconds."""
    if value.kind == TEXT:
        raise Fault("this needs a number, and has text")
    if value.kind in MOMENTS:
        data = value.data // DAY if value.kind == DATE else value.data / SECOND
        return Value(NUMBER, data, value.gaps)
    data = value.data.astype(np.int64) if value.kind == BOOLEAN else value.data
    return replace(value, kind=NUMBER, data=data)


def as_condition(value: Value) -> Value:
    if value.kind not in (BOOLEAN, EMPTY):
        raise Fault(f"this needs a condition, such as x > 0, and has {_named(value.kind)}")
    return Value.absent(BOOLEAN) if value.kind == EMPTY else value


def as_moment(value: Value, zone: str | None = None, ahead: Any = None) -> Value:
    """Text that is no date is undefined.

    Text that names no zone is a time in `zone`, or on each row's clock if those are `ahead` of UTC.
    """
    if value.kind in MOMENTS:
        return value
    if value.kind == EMPTY:
        return Value.absent(DATE)
    if value.kind != TEXT:
        raise Fault(f"this needs a date or a timestamp, and has {_named(value.kind)}")
    moments = [read_moment(level.strip()) for level in value.levels]
    found = [moment and _ticks(moment, zone) for moment in moments]
    if value.is_constant and found[0] is None:
        raise Fault(f"{value.levels[0]!r} is not a date such as '2026-01-02' or '2026-01-02 15:04'")
    data = np.array([each or 0 for each in found], np.int64)[value.data]
    is_bad = np.array([each is None for each in found])[value.data]
    kind = DATE if value.is_constant and not (zone or data[0] % DAY) else TIMESTAMP
    if value.keeps_clocks:
        ahead = np.array([each.ahead * 60 * SECOND if each else 0 for each in moments])[value.data]
    elif ahead is not None and not any(each and each.zoned for each in moments):
        data = data - ahead
    gaps = np.maximum(value.gaps, is_bad * UNDEFINED)
    return Value(kind, data, gaps, zone=zone, is_constant=value.is_constant, ahead=ahead)


def _ticks(moment: Moment, zone: str | None) -> int | None:
    if (when := moment.at(None)) is None:
        return None
    ticks = (when - datetime(1970, 1, 1)) // timedelta(microseconds=1)
    if moment.zoned or zone in (None, "UTC"):
        return ticks
    rules = {"timezone": zone, "ambiguous": "earliest", "nonexistent": "latest"}
    return int(_shifted("assume_timezone", np.array([ticks]), None, rules)[0])


def on_the_clock(value: Value) -> Any:
    """Moments as the clocks of their own zone show them."""
    if value.ahead is not None:
        return value.data + value.ahead
    if value.zone in (None, "UTC"):
        return value.data
    return _shifted("local_timestamp", value.data, value.zone, {})


def _shifted(function: str, ticks: Any, zone: str | None, options: dict[str, Any]) -> Any:
    import pyarrow.compute as pc

    try:
        moved = getattr(pc, function)(from_numpy(ticks).view(pa.timestamp("us", zone)), **options)
    except pa.ArrowInvalid as error:
        raise Fault(f"the time zone cannot be used ({error})") from None
    return integers(moved.view(pa.int64()))


def alike(values: Sequence[Value]) -> list[Value]:
    """In one kind. Quoted text is read as the kind of what it meets."""
    firm = [v for v in values if v.kind != EMPTY and not (v.kind == TEXT and v.is_constant)]
    kinds = {value.kind for value in firm} or {value.kind for value in values} - {EMPTY}
    if kinds and kinds <= {*MOMENTS}:
        zones = [value.zone for value in firm]
        if any(zones) and not all(zones):
            raise Fault("only one of these has a time zone; date() gives both as plain dates")
        moments = [as_moment(value, zones[0], firm[0].ahead) for value in values]
        kind = TIMESTAMP if any(value.kind == TIMESTAMP for value in moments) else DATE
        return [replace(value, kind=kind, zone=zones[0]) for value in moments]
    if NUMBER in kinds and kinds <= {NUMBER, BOOLEAN}:
        return [as_number(_unquoted(value)) for value in values]
    if len(kinds := {value.kind for value in values} - {EMPTY}) > 1:
        raise Fault(f"this mixes {' with '.join(map(_named, sorted(kinds)))}")
    if codes := next((value for value in values if value.are_codes), None):
        values = [_as_codes(value, codes) if value.kind == TEXT else value for value in values]
    kind = kinds.pop() if kinds else EMPTY
    return [Value.absent(kind) if value.kind == EMPTY else value for value in values]


def _as_codes(value: Value, codes: Value) -> Value:
    """Text in which 7.0 is 7, by the notation of the `codes` that it meets."""
    from dcoreset.sources.text.values import Notation, without_zero_fractions

    levels = without_zero_fractions(from_texts(value.levels), codes.notation or Notation())
    return replace(value, levels=np.array(levels.to_pylist(), object))


def _unquoted(value: Value) -> Value:
    if value.kind != TEXT:
        return value
    for kind in (int, float):
        with contextlib.suppress(ValueError, OverflowError):
            if math.isfinite(number := kind(value.levels[0])):
                return Value.constant(number)
    raise Fault(f"this mixes a number with the text {value.levels[0]!r}")


def _named(kind: str) -> str:
    return {TEXT: "text", BOOLEAN: "a condition"}.get(kind, f"a {kind}")
