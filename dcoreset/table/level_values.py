"""The value of a level, in a type that is the same whatever type, unit or file it came in."""

from __future__ import annotations

import contextlib
import re

import numpy as np
import pyarrow as pa

from dcoreset.maths.algebra.matrix import Floats
from dcoreset.sources.columns.cells import (
    from_numpy,
    integers,
    matches,
    nulls,
    numbers,
    only,
    replaced,
)
from dcoreset.sources.columns.kinds import is_number, plain
from dcoreset.sources.columns.whole import all_in_digits

NUMBER = pa.float64()
TYPES = {  # by their names in a file
    "boolean": pa.bool_(),
    "number": NUMBER,
    "time": pa.timestamp("us"),  # a date, or a time on a clock of no known zone
    "instant": pa.timestamp("us", "UTC"),
    "duration": pa.duration("us"),  # or a time of day, since midnight
}

_MICROSECONDS = {"day": 86_400 * 10**6, "s": 10**6, "ms": 10**3, "us": 1}
_DECIMAL = r"^[-+]?(\d+\.?\d*|\.\d+)(e[-+]\d+)?$"  # 1E5 is more likely a code than a number
_ANY_FLOAT = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"
_TOO_MANY_DIGITS = r"[1-9](\.?\d){16,}\.?[1-9]"
_BIN = r"^[(\[]\s*([^,]*[^,\s])\s*, ?[^,]+[)\]]$"  # such as (5, 10]
_NANOSECONDS = re.compile(r":\d\d[.,]\d{6}0*[1-9]")


def type_for(kind: pa.DataType) -> pa.DataType:
    """Return the type of the values of levels that come in this type. For text it is null."""
    kind = plain(kind)
    if pa.types.is_boolean(kind):
        return kind
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return TYPES["instant" if getattr(kind, "tz", None) else "time"]
    if pa.types.is_duration(kind) or pa.types.is_time(kind):
        return TYPES["duration"]
    return NUMBER if is_number(kind) else pa.null()


def from_typed(values: pa.Array, names: pa.Array) -> pa.Array:
    """Convert values that are not text. One that would be rounded is null, and goes by its name."""
    kind = type_for(values.type)
    if pa.types.is_boolean(kind):
        return values
    if kind == NUMBER:
        if (
            pa.types.is_integer(values.type)
            and np.abs(whole := integers(values)).max(initial=0) < 2**53
        ):
            return from_numpy(whole.astype(float))
        return _numbers(names)  # by way of text, a float32's 0.1 is the float nearest to 0.1
    ticks = integers(values.view(pa.int32() if values.type.bit_width == 32 else pa.int64()))
    unit = "day" if values.type == pa.date32() else getattr(values.type, "unit", "ms")
    if unit == "ns":
        return only(from_numpy(ticks // 1000).view(kind), ticks % 1000 == 0)
    return from_numpy(ticks * _MICROSECONDS[unit]).view(kind)


def from_names(names: pa.Array, kind: pa.DataType, text: pa.Field | None = None) -> pa.Array:
    """Read names as one of `TYPES`, with null for each that is no such value.

    `text` is their column in a text file, which may have a decimal comma or an order of dates.
    """
    if kind == pa.null():
        return pa.nulls(len(names))
    if kind == pa.bool_():
        return only(names, matches(names, "(?i)^(true|false)$")).cast(kind)
    if kind == TYPES["duration"]:
        clocks = replaced(only(names, matches(names, r"^\d\d:\d\d")), "^(.)", r"1970-01-01 \1")
        return _moments(clocks, TYPES["time"], None).view(kind)
    notation = None
    if text is not None:
        from dcoreset.sources.text.values import Notation

        notation = Notation.of(text)
    if kind != NUMBER:
        return _moments(names, kind, notation.date_order if notation else None)
    if notation and notation.likely_decimal != ".":  # a dot may separate thousands
        names = only(names, ~matches(names, r"\."))
    return _numbers(replaced(names, ",", ".") if notation and notation.decimal == "," else names)


def _numbers(names: pa.Array) -> pa.Array:
    values = _floats(names, _DECIMAL) + 0.0  # or -0 would differ from 0
    is_exact = np.isfinite(values) & ~matches(names, _TOO_MANY_DIGITS)
    if (is_large := np.abs(values) >= 2**53).any():  # where integers outnumber floats
        import pyarrow.compute as pc

        is_same = pc.equal(all_in_digits(from_numpy(values).cast(pa.string())), names)
        is_rounded = (numbers(is_same, "") != 1) & ~matches(names, "e")
        is_exact = np.where(is_large, np.isfinite(values) & ~is_rounded, is_exact)
    return only(from_numpy(values), is_exact)


def _floats(names: pa.Array, pattern: str) -> Floats:
    """NaN for each name that does not match."""
    return numbers(replaced(only(names, matches(names, pattern)), r"^\+", ""), "")


def _moments(names: pa.Array, kind: pa.DataType, order: str | None) -> pa.Array:
    """Arrow reads ISO 8601. Only another spelling is read in Python, as a file's cells are."""
    with contextlib.suppress(pa.ArrowInvalid):
        return replaced(names, r"(:\d\d\.\d{6})0+\b", r"\1").cast(kind)
    from dcoreset.sources.text.dates import read_moment

    def value(name: str) -> np.datetime64:
        moment = None if _NANOSECONDS.search(name) else read_moment(name)
        is_alike = moment and (moment.zoned if kind.tz else not moment.ahead)
        return np.datetime64(moment.at(order) if moment and is_alike else None, "us")

    values = np.array([value(name or "") for name in names.to_pylist()], "datetime64[us]")
    return only(from_numpy(values.view(np.int64)).view(kind), ~np.isnat(values) & ~nulls(names))


def sort_keys(names: pa.Array, is_ordinal: bool) -> Floats:
    """Return each bin's lower edge, each number of an ordinal, and infinity for other names."""
    candidates = names if is_ordinal else only(names, matches(names, _BIN))
    keys = _floats(replaced(candidates, _BIN, r"\1"), _ANY_FLOAT)
    return np.where(np.isnan(keys), np.inf, keys)
