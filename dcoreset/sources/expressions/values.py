"""What an expression computes with: columns of one kind, their gaps, and how kinds convert."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError, RowError
from dcoreset.maths.algebra.matrix import Mask
from dcoreset.sources.columns.cells import (
    decoded,
    from_numpy,
    from_texts,
    integers,
    labels,
    nulls,
    numbers,
)
from dcoreset.sources.columns.kinds import is_label, is_number, plain
from dcoreset.sources.expressions.syntax import Fault
from dcoreset.sources.text.dates import Moment, read_moment

if TYPE_CHECKING:
    from dcoreset.sources.text.values import Notation

NUMBER, BOOLEAN, TEXT, DATE, TIMESTAMP = "number", "boolean", "text", "date", "timestamp"
EMPTY = "empty"  # a column with no values, which passes for any kind
MOMENTS = (DATE, TIMESTAMP)

# A row's gap. Where both causes meet, the greater is the one that counts.
UNDEFINED, MISSING = np.uint8(1), np.uint8(2)

SECOND, DAY = 10**6, 86_400 * 10**6  # moments are microseconds since 1970
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


@dataclass(frozen=True)
class Value:
    """A computed column. A single entry stands for every row. Under a gap, `data` is arbitrary."""

    kind: str
    data: Any  # of text, positions in `levels`
    gaps: Any = field(default_factory=lambda: np.zeros(1, np.uint8))
    levels: Any = None
    zone: str | None = None
    is_constant: bool = False
    ahead: Any = None  # of moments that each have their own clock: how far that is ahead of UTC
    keeps_clocks: bool = False  # of text: whether a time in it is on the clock of its own offset
    are_codes: bool = False  # of text: whether it stands for numbers, so that 7.0 is 7
    notation: Notation | None = None  # of codes: how their column writes its numbers

    @classmethod
    def constant(cls, value: bool | float | str) -> Self:
        if isinstance(value, str):
            return replace(cls.texts([value]), is_constant=True)
        is_long = isinstance(value, int) and abs(value) >= 2**63
        data = np.array([value], object if is_long else None)
        return cls(BOOLEAN if isinstance(value, bool) else NUMBER, data, is_constant=True)

    @classmethod
    def texts(cls, levels: Sequence[str]) -> Self:
        return cls(TEXT, np.arange(len(levels)), levels=np.array(levels, object))

    @classmethod
    def absent(cls, kind: str = EMPTY) -> Self:
        data = np.zeros(1, bool if kind == BOOLEAN else np.int64)
        return cls(kind, data, np.full(1, MISSING), np.array([""], object))

    def holds(self, rows: int) -> Mask:
        """Return the rows on which a condition is true, as a mask."""
        return np.broadcast_to(self.data & (self.gaps == 0), rows)

    def to_arrow(self, rows: int) -> pa.Array:
        """Convert to Arrow. Numbers and conditions become floats, with NaN for a gap."""
        data, is_gap = np.broadcast_to(self.data, rows), np.broadcast_to(self.gaps != 0, rows)
        if self.kind == TEXT:
            levels = from_texts(self.levels)
            codes = pa.array((data % len(levels)).astype(np.int32), mask=np.array(is_gap))
            return pa.DictionaryArray.from_arrays(codes, levels)
        if self.kind == DATE:
            return pa.array((data // DAY).astype(np.int32), pa.date32(), mask=np.array(is_gap))
        if self.kind == TIMESTAMP:
            return pa.array(np.array(data), pa.timestamp("us", self.zone), mask=np.array(is_gap))
        floats = data.astype(float)
        floats += 0.0  # or -0 would be a level of its own
        floats[is_gap] = np.nan
        return from_numpy(floats)


def kind_of(kind: pa.DataType) -> str | None:
    """Name a type's kind, or None for a vector or a struct. Times and durations are numbers."""
    kind = plain(kind)
    tests = {
        EMPTY: pa.types.is_null(kind),
        BOOLEAN: pa.types.is_boolean(kind),
        DATE: pa.types.is_date(kind),
        TIMESTAMP: pa.types.is_timestamp(kind),
        NUMBER: is_number(kind) or pa.types.is_time(kind) or pa.types.is_duration(kind),
        TEXT: is_label(kind),
    }
    return next((name for name, passes in tests.items() if passes), None)


@dataclass(frozen=True)
class Operand:
    """A column, and the kind that it had where the expression was first used.

    So the expression means the same on a table that has the column as text, or in another zone.
    With `as_written`, a cell of text keeps what its value alone would lose: a time its own clock,
    and a number its spelling, as the code 250.10 has.
    """

    name: str
    kind: str
    zone: str | None = None
    as_written: bool = False

    def read(
        self, column: pa.Array, markers: Sequence[str] = (), notation: Notation | None = None
    ) -> Value:
        found = kind_of(column.type)
        if column.null_count == len(column) and (self.kind == EMPTY or found != self.kind):
            return Value.absent(EMPTY if self.as_written and self.kind == NUMBER else self.kind)
        kind = found if self.kind == EMPTY else self.kind
        are_codes = self.as_written and (kind, found) == (NUMBER, TEXT)
        if kind == TEXT or are_codes:
            codes, text = labels(column, self.name, markers)
            levels = np.array([*(level or "" for level in text.to_pylist()), ""], object)
            value = Value(TEXT, codes, (codes < 0) * MISSING, levels, are_codes=are_codes)
            return replace(value, keeps_clocks=self.as_written, notation=notation)
        if kind == TIMESTAMP and (self.as_written or self._meets_offsets(column)):
            return self._on_own_clocks(column, markers, notation)
        column = self._parsed(column, markers, notation) if found == TEXT else decoded(column)
        value = self._typed(column, kind)
        if marked := as_floats(markers):
            own = _floats(column, self.name)
            is_marked = np.isin(own, np.array(marked, own.dtype))
            value = replace(value, gaps=np.maximum(value.gaps, is_marked * MISSING))
        return value

    def _meets_offsets(self, column: pa.Array) -> bool:
        """Whether it was fitted on times with no zone, and now gets text whose times have one."""
        if self.zone or kind_of(column.type) != TEXT:
            return False
        cells = (cell.as_py() for cell in column if cell.is_valid)
        return next((each.zoned for each in map(read_moment, cells) if each), False)

    def _on_own_clocks(
        self, column: pa.Array, markers: Sequence[str], notation: Notation | None
    ) -> Value:
        if kind_of(column.type) != TEXT:
            zone = getattr(plain(column.type), "tz", None)
            if zone == "UTC":
                raise self.lacks_clocks()
            return Operand(self.name, TIMESTAMP, zone).read(column, markers)
        from dcoreset.sources.text.values import without_offsets

        moments = Operand(self.name, TIMESTAMP, "UTC").read(column, markers, notation)
        bare = without_offsets(decoded(column).cast(pa.string()))
        clocks = Operand(self.name, TIMESTAMP).read(bare, markers, notation)
        return replace(moments, ahead=clocks.data - moments.data)

    def lacks_clocks(self) -> InputError:
        return InputError(
            f"the times of {self.name!r} were fitted on their local clocks, but here they are in "
            "UTC. Convert the column to its local time zone"
        )

    def _typed(self, column: pa.Array, kind: str | None) -> Value:
        found, gaps = kind_of(column.type), nulls(column) * MISSING
        if kind in MOMENTS and found in MOMENTS:
            zone = getattr(column.type, "tz", None)
            return Value(kind, _microseconds(column), gaps, zone=zone and (self.zone or zone))
        if kind not in (NUMBER, BOOLEAN) or found not in (NUMBER, BOOLEAN):
            raise InputError(f"the column {self.name!r} has the type {column.type}, not a {kind}")
        if kind == NUMBER and pa.types.is_integer(column.type):
            return Value(NUMBER, integers(column), gaps)
        floats = _floats(column, self.name)
        return Value(kind, floats != 0 if kind == BOOLEAN else floats, np.isnan(floats) * MISSING)

    def _parsed(
        self, column: pa.Array, markers: Sequence[str], notation: Notation | None
    ) -> pa.Array:
        """Parse text that stands for something else, as in a CSV column that is also a category."""
        from dcoreset.sources.text.values import Notation, parse_column

        kinds = {NUMBER: pa.float64(), BOOLEAN: pa.bool_(), DATE: pa.date32()}
        wanted = pa.field(self.name, kinds.get(self.kind, pa.timestamp("us", self.zone and "UTC")))
        notation = replace(notation or Notation(dot_by_default=False), missing=tuple(markers))
        cells = decoded(column).cast(pa.string())
        try:
            return parse_column(cells, wanted, notation)
        except RowError as error:
            if not self.zone:
                raise
            try:
                return parse_column(cells, wanted.with_type(pa.timestamp("us")), notation)
            except RowError as other:  # the reading that got further is the right one
                raise max(other, error, key=lambda each: each.row) from None


def _floats(column: pa.Array, name: str) -> Any:
    """Convert to floats as wide as those stored, so that a constant can be rounded as they were."""
    if pa.types.is_decimal(column.type):  # a direct cast may miss the float nearest to 0.3
        column = column.cast(pa.string())
    return np.asarray(numbers(column, name), np.float32 if column.type == pa.float32() else float)


def _microseconds(column: pa.Array) -> Any:
    kind = column.type
    ticks = integers(column.view(pa.int32() if kind.bit_width == 32 else pa.int64()))
    if kind == pa.date32():
        return ticks * DAY
    rate = _PER_SECOND[getattr(kind, "unit", "ms")]
    return ticks // (rate // SECOND) if rate > SECOND else ticks * (SECOND // rate)


def as_floats(markers: Sequence[str]) -> list[float]:
    """Parse the markers that are numbers, and leave out the others."""
    found = []
    for marker in markers:
        with contextlib.suppress(ValueError):
            found.append(float(marker))
    return found


def as_number(value: Value) -> Value:
    """Convert as a feature is converted: a date is days since 1970, and a timestamp seconds."""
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
    """Convert to a date or a timestamp. Text that is no date is undefined.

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
    """Return moments as the clocks of their own zone show them."""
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


def coerced(values: Sequence[Value]) -> list[Value]:
    """Bring values to one kind. Quoted text is read as the kind of what it meets."""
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
    """Respell text so that 7.0 is 7, by the notation of the `codes` that it meets."""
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
