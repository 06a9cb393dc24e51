"""Every operator and function that an expression can use. There is no way to reach another."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from dcoreset.errors import unknown
from dcoreset.sources.expressions.syntax import CALL, COLUMN, CONSTANT, Fault, Node
from dcoreset.sources.expressions.values import (
    BOOLEAN,
    DATE,
    DAY,
    MOMENTS,
    NUMBER,
    SECOND,
    TEXT,
    UNDEFINED,
    Value,
    as_condition,
    as_moment,
    as_number,
    coerced,
    on_the_clock,
)

_EXACT_FLOATS = 2**53  # beyond it, a float is not one whole number but any of several
_SAFE_INTEGERS, _LARGEST = 2**62, 1e300


def evaluate(node: Node, column: Callable[[str], Value]) -> Value:
    if node.op == COLUMN:
        return column(node.value)
    if node.op == CONSTANT:
        return Value.constant(node.value)
    try:
        operation = _function(node) if node.op == CALL else _OPERATORS[node.op]
        with np.errstate(all="ignore"):
            return operation(*(evaluate(arg, column) for arg in node.args))
    except Fault as fault:
        raise Fault(fault.problem, fault.span or node.span) from None


def _function(call: Node) -> Callable[..., Value]:
    name, count = call.value.lower(), len(call.args)
    if name not in FUNCTIONS:
        raise Fault(str(unknown("function", call.value, FUNCTIONS)))
    if count < 2 if name in _OF_SEVERAL else count != 1:
        raise Fault(f"{name} takes {'two or more values' if name in _OF_SEVERAL else 'one value'}")
    return FUNCTIONS[name]


def _gaps(values: Sequence[Value]) -> Any:
    return reduce(np.maximum, (value.gaps for value in values))


def _is_whole(value: Value) -> bool:
    return value.data.dtype.kind != "f"


def _on_floats(function: Callable[..., Any], *values: Value) -> Value:
    numbers = [as_number(value) for value in values]
    data = function(*(number.data.astype(float, copy=False) for number in numbers))
    return Value(NUMBER, data, np.maximum(_gaps(numbers), ~np.isfinite(data) * UNDEFINED))


def _arithmetic(function: Callable[..., Any], *values: Value) -> Value:
    """Compute so that whole numbers stay exact. Those that outgrow 64 bits become Python's own."""
    numbers = [as_number(value) for value in values]
    rough = _on_floats(function, *numbers)
    if not all(map(_is_whole, numbers)):
        return rough
    sizes = np.abs(rough.data)
    gaps = np.maximum(rough.gaps, (sizes > _LARGEST) * UNDEFINED)
    kind = object if (sizes > _SAFE_INTEGERS).any() else np.int64
    operands = (np.where(gaps, 1, n.data) if gaps.any() else n.data for n in numbers)
    return Value(NUMBER, function(*(a.astype(np.result_type(a, kind)) for a in operands)), gaps)


def _subtract(left: Value, right: Value) -> Value:
    """Subtract. Two dates give days, and two timestamps seconds."""
    if {left.kind, right.kind} <= {*MOMENTS, TEXT} and left.kind + right.kind != TEXT * 2:
        left, right = coerced([left, right])
        return as_number(Value(left.kind, left.data - right.data, _gaps([left, right])))
    return _arithmetic(np.subtract, left, right)


def _remainder(left: Value, right: Value) -> Value:
    result, left = _arithmetic(np.remainder, left, right), as_number(left)
    if _is_whole(result):
        return result
    is_blurred = np.abs(left.data.astype(float)) > _EXACT_FLOATS
    return replace(result, gaps=np.maximum(result.gaps, is_blurred * UNDEFINED))


def _rounding(function: Callable[..., Any], value: Value) -> Value:
    value = as_number(value)
    return value if _is_whole(value) else _on_floats(function, value)


def _comparable(value: Value, other: Value, is_equality: bool) -> Any:
    """Return data to compare. A constant is rounded as the column was, so a 32-bit 0.1 is 0.1."""
    if _is_whole(other):
        return value.data
    if not value.is_constant:
        return value.data.astype(float, copy=False) if other.data.dtype == float else value.data
    if is_equality and _is_whole(value) and abs(int(value.data[0])) > _EXACT_FLOATS:
        raise Fault(f"{value.data[0]} has more digits than the floats that it is compared with")
    return value.data.astype(other.data.dtype)


def _compare(test: Callable[[Any, Any], Any], *values: Value) -> Value:
    left, right = coerced(values)
    if left.kind != TEXT:
        is_equality = test in (operator.eq, operator.ne)
        data = test(_comparable(left, right, is_equality), _comparable(right, left, is_equality))
    elif right.is_constant:  # each level is compared once
        data = test(left.levels, right.levels)[left.data]
    else:
        data = test(left.levels[left.data], right.levels[right.data])
    return Value(BOOLEAN, data, _gaps([left, right]))


def _among(*values: Value) -> Value:
    subject, *choices = coerced(values)
    if subject.kind == TEXT:
        wanted = {choice.levels[0] for choice in choices}
        data = np.array([level in wanted for level in subject.levels])[subject.data]
        return Value(BOOLEAN, data, subject.gaps)
    if subject.ahead is not None:  # a quoted time is another instant on each row's clock
        equal = (subject.data == choice.data for choice in choices)
        return Value(BOOLEAN, reduce(operator.or_, equal), subject.gaps)
    by_type: dict[Any, list[Any]] = {}  # one float in the list must not round its integers
    for choice in (_comparable(choice, subject, True) for choice in choices):
        by_type.setdefault(choice.dtype, []).append(choice)
    found = (np.isin(subject.data, np.concatenate(own)) for own in by_type.values())
    return Value(BOOLEAN, reduce(operator.or_, found, np.zeros(1, bool)), subject.gaps)


def _connect(decisive: bool, *values: Value) -> Value:
    """Compute `and` or `or` as SQL does: one `decisive` value settles it, whatever is missing."""
    conditions = [as_condition(value) for value in values]
    settled = reduce(operator.or_, ((c.data == decisive) & (c.gaps == 0) for c in conditions))
    return Value(BOOLEAN, settled == decisive, _gaps(conditions) * ~settled)


def _negate(value: Value) -> Value:
    return Value(BOOLEAN, ~as_condition(value).data, value.gaps)


def _is_none(value: Value) -> Value:
    return Value(BOOLEAN, value.gaps != 0)


def _choose(test: Value, *branches: Value) -> Value:
    test, (yes, no) = as_condition(test), coerced(branches)
    gaps = np.where(test.gaps, test.gaps, np.where(test.data, yes.gaps, no.gaps))
    if yes.kind != TEXT:
        value = Value(yes.kind, np.where(test.data, yes.data, no.data), gaps, zone=yes.zone)
        if yes.ahead is None and no.ahead is None:
            return value
        clocks = np.where(test.data, on_the_clock(yes), on_the_clock(no))
        return replace(value, ahead=clocks - value.data)
    codes = np.where(test.data, yes.data, no.data + len(yes.levels))
    levels = np.concatenate([yes.levels, no.levels])
    return Value(TEXT, codes, gaps, levels, keeps_clocks=yes.keeps_clocks or no.keeps_clocks)


def _coalesce(*values: Value) -> Value:
    return reduce(lambda first, other: _choose(_is_none(first), other, first), coerced(values))


def _extreme(test: Callable[[Any, Any], Any], *values: Value) -> Value:
    return reduce(lambda best, other: _choose(_compare(test, other, best), other, best), values)


def _part(of_ticks: Callable[[Any], Any], value: Value, kind: str = NUMBER) -> Value:
    moment = as_moment(value)
    return Value(kind, of_ticks(on_the_clock(moment)), moment.gaps)


def _since(ticks: Any, unit: str, start: str | None = None) -> Any:
    """Count whole units of the calendar since 1970, or since the start of the year or month."""
    moments = ticks.astype("datetime64[us]").astype(f"datetime64[{unit}]")
    return (moments - moments.astype(f"datetime64[{start}]") if start else moments).astype(np.int64)


COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_OPERATORS: dict[str, Callable[..., Value]] = {
    "+": partial(_arithmetic, np.add),
    "-": _subtract,
    "*": partial(_arithmetic, np.multiply),
    "/": partial(_on_floats, np.divide),
    "//": partial(_arithmetic, np.floor_divide),
    "%": _remainder,
    "**": partial(_on_floats, np.power),
    "negative": partial(_arithmetic, np.negative),
    **{symbol: partial(_compare, test) for symbol, test in COMPARISONS.items()},
    "in": _among,
    "is": _is_none,
    "and": partial(_connect, False),
    "or": partial(_connect, True),
    "not": _negate,
    "if": _choose,
}
_OF_SEVERAL: dict[str, Callable[..., Value]] = {
    "min": partial(_extreme, operator.lt),
    "max": partial(_extreme, operator.gt),
    "coalesce": _coalesce,
}
_OF_FLOATS = (np.log, np.log1p, np.log2, np.log10, np.exp, np.expm1, np.sqrt, np.sin, np.cos)
CLOCK_PARTS: dict[str, Callable[..., Value]] = {
    "date": partial(_part, lambda ticks: ticks // DAY * DAY, kind=DATE),
    "year": partial(_part, lambda ticks: _since(ticks, "Y") + 1970),
    "quarter": partial(_part, lambda ticks: _since(ticks, "M", "Y") // 3 + 1),
    "month": partial(_part, lambda ticks: _since(ticks, "M", "Y") + 1),
    "day": partial(_part, lambda ticks: _since(ticks, "D", "M") + 1),
    "dayofyear": partial(_part, lambda ticks: _since(ticks, "D", "Y") + 1),
    "weekday": partial(_part, lambda ticks: (ticks // DAY + 3) % 7),  # 1970 began on a Thursday
    "hour": partial(_part, lambda ticks: ticks // (3600 * SECOND) % 24),
    "minute": partial(_part, lambda ticks: ticks // (60 * SECOND) % 60),
}
FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{function.__name__: partial(_on_floats, function) for function in _OF_FLOATS},
    "abs": partial(_arithmetic, np.abs),
    "floor": partial(_rounding, np.floor),
    "ceil": partial(_rounding, np.ceil),
    "round": partial(_rounding, np.rint),
    **_OF_SEVERAL,
    **CLOCK_PARTS,
}
