"""From cells of text to values: parsing a column strictly as the type that it seems to have."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from dcoreset.errors import RowError
from dcoreset.sources.columns.cells import (
    all_in_digits,
    first_uncastable,
    matches,
    not_a_number,
    only,
)
from dcoreset.sources.columns.marks import LABEL, NOTATION, NUMERIC, marks
from dcoreset.sources.text.dates import read_moment

MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "null", "NULL", "?", "#N/A")
_MISSING_LABELS = tuple(m for m in MISSING if m not in ("NA", "NAN"))  # Namibia; Nadi airport

_SPACES = " '\u00a0\u202f\u2019"  # separate thousands under either decimal mark
_SIGN, _EXPONENT = "[-+\u2212]?", r"(?:[eE][-+]?\d+)?"
_OTHER = {".": ",", ",": "."}


def _number_pattern(decimal: str, separators: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+"
    return rf"{_SIGN}(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+){_EXPONENT}"


_NUMBER = {mark: re.compile(_number_pattern(mark, _OTHER[mark] + _SPACES)) for mark in ".,"}
_INFINITE = rf"{_SIGN}(?i:inf|infinity|nan)"
_DECORATED = re.compile(
    rf"\(?{_SIGN}[$€£¥]?\s*{_SIGN}\d[\d.,{_SPACES}]*\s*[$€£¥%]?\)?-?|{_INFINITE}"
)


@dataclass(frozen=True)
class Notation:
    """How a column writes its numbers and dates."""

    decimal: str | None = None  # None: no value has shown it yet
    dot_by_default: bool = True  # whether 1.234 needs no evidence to be a little over 1
    missing: tuple[str, ...] = ()  # besides the usual markers
    date_order: str | None = None

    @property
    def likely_decimal(self) -> str | None:
        return self.decimal or ("." if self.dot_by_default else None)

    def noted_on(self, field: pa.Field) -> pa.Field:
        """Record this in a field's marks, for whoever parses it later. `missing` is left out."""
        noted = json.dumps([self.decimal, self.dot_by_default, self.date_order])
        return field.with_metadata({**marks(field), NOTATION: noted})

    def plain_numbers(self, cells: pa.Array) -> pa.Array:
        """Respell numbers with a dot and no separators. Other or doubtful cells are null."""
        if self.decimal is None:  # 1.125 may be 1125, unless dots are decimal by default
            return cells if self.dot_by_default else only(cells, ~matches(cells, r"\."))
        is_valid = matches(cells, f"^(?:{_NUMBER[self.decimal].pattern})$")
        return _with_dots(only(cells, is_valid), self.decimal)

    @classmethod
    def of(cls, field: pa.Field) -> Notation | None:
        if NOTATION not in marks(field):
            return None
        decimal, dot_by_default, date_order = json.loads(marks(field)[NOTATION])
        return cls(decimal, dot_by_default, date_order=date_order)


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def as_number(cell: str) -> float | None:
    """Read a cell as a number, by its own marks, or by the dot if they leave it open."""
    if not (decimal := decimal_marks(cell)[:1]):
        return None
    digits = re.sub(f"[{_OTHER[decimal]}{_SPACES}]", "", cell)
    return float(digits.replace(decimal, ".").replace("\u2212", "-"))


def is_meant_as_number(cell: str) -> bool:
    """Whether a cell is a number with some decoration, such as $5, 12% or inf."""
    return bool(_DECORATED.fullmatch(cell))


def decimal_marks(cell: str) -> str:
    """Return the decimal marks under which a cell is a number."""
    return "." * bool(_NUMBER["."].fullmatch(cell)) + "," * bool(_NUMBER[","].fullmatch(cell))


def parse_column(cells: pa.Array, field: pa.Field, notation: Notation | None = None) -> pa.Array:
    """Parse text as a field's type. A cell that is neither that nor missing raises a RowError."""
    notation = notation or Notation()
    cells = pc.utf8_trim_whitespace(cells)
    if field.type == pa.string():
        return cells
    is_label = field.type == LABEL and NUMERIC not in marks(field)
    absent = pa.array([*(_MISSING_LABELS if is_label else MISSING), *notation.missing])
    cells = pc.if_else(pc.is_in(cells, absent), pa.scalar(None, pa.string()), cells)
    if field.type == LABEL:
        cells = cells if is_label else all_in_digits(without_zero_fractions(cells, notation))
        return cells.dictionary_encode()
    if pa.types.is_temporal(field.type) or pa.types.is_boolean(field.type):
        try:
            return cells.cast(field.type)
        except pa.ArrowInvalid:
            if pa.types.is_date(field.type) or pa.types.is_timestamp(field.type):
                return _parse_dates(cells, field, notation.date_order)
            row = first_uncastable(cells, field.type)
            problem = f"the column {field.name!r} holds {cells[row].as_py()!r}, not a {field.type}"
            raise RowError(row, f"{problem}; list it in --na-values if it means missing") from None
    return _parse_numbers(cells, field.name, notation)


def without_offsets(times: pa.Array) -> pa.Array:
    """Strip from times in text the zone that ends each one, or precedes its year."""
    zone = r"(?i)(:\d\d(?:[.,]\d+)?(?: ?[ap]\.?m\.?)?) ?(?:z|utc|gmt)?(?:[-+]\d\d:?(?:\d\d)?)?"
    return pc.replace_substring_regex(times, zone + r"( \d{4})?\s*$", r"\1\2")


def without_zero_fractions(cells: pa.Array, notation: Notation) -> pa.Array:
    """Write 7.0 as 7, since that is how integers with a gap get written. 7,000 may not be 7."""
    fraction = "[.,](?:0?0?|0{4,})"
    if decimal := notation.likely_decimal:
        fraction += f"|[{decimal}]000"
    return pc.replace_substring_regex(cells, rf"^(-?\d+)(?:{fraction})$", r"\1")


def _parse_dates(cells: pa.Array, field: pa.Field, order: str | None) -> pa.Array:
    """Spellings that Arrow does not know. Each distinct one is read once."""
    encoded, values = cells.dictionary_encode(), []
    zoned = getattr(field.type, "tz", None) is not None
    for cell in encoded.dictionary.to_pylist():
        moment = read_moment(cell)
        if moment is None:
            problem = "which is not a date; list it in --na-values if it means missing"
        elif (value := moment.at(order)) is None:
            what = f"no date in the order {order}" if order else "an ambiguous date"
            advice = "set --date-order, write YYYY-MM-DD, or name the column in --categorical"
            problem = f"which is {what}; {advice}"
        elif moment.time and pa.types.is_date(field.type):
            problem = "but its first values have no time of day; write them all alike"
        elif moment.zoned != zoned and pa.types.is_timestamp(field.type):
            problem = "and only some of its values have a time zone; write them all alike"
        else:
            values.append(value)
            continue
        row = pc.index(cells, cell).as_py()
        raise RowError(row, f"the column {field.name!r} holds {cell!r}, {problem}")
    return pa.array(values, pa.timestamp("us")).cast(field.type).take(encoded.indices)


def _late_decimal_mark(cells: pa.Array, name: str, dot_by_default: bool) -> str:
    """The mark of a column whose first values showed none."""
    odd = cells.filter(pc.match_substring_regex(cells, "[.,]"))[:1000].to_pylist()
    shown = next((found for found in map(decimal_marks, odd) if len(found) == 1), None)
    # A comma comes too late where other chunks may have read 1.234 as a little over 1.
    if shown == "." or (shown and not dot_by_default):
        return shown
    for cell in odd:
        if is_number(cell) and ("," in cell or not dot_by_default):
            raise RowError(
                pc.index(cells, cell).as_py(),
                f"the column {name!r} holds {cell!r}, and the first rows do not show which mark "
                "is decimal and which separates thousands; set --decimal or --thousands",
            )
    return "."


def _parse_numbers(cells: pa.Array, name: str, notation: Notation) -> pa.Array:
    decimal = notation.decimal or _late_decimal_mark(cells, name, notation.dot_by_default)
    pattern = f"^(?:{_NUMBER[decimal].pattern}|{_INFINITE})$"
    valid = pc.match_substring_regex(cells, pattern)
    if (row := pc.index(valid, False).as_py()) >= 0:
        cell = cells[row].as_py()
        if is_number(cell):
            problem = f"the column {name!r} holds {cell!r}, but its decimal mark is {decimal!r}"
            raise RowError(row, f"{problem}; mend it, or set --decimal")
        raise not_a_number(row, name, cell)
    return _with_dots(cells, decimal).cast(pa.float64())


def _with_dots(cells: pa.Array, decimal: str) -> pa.Array:
    cells = pc.replace_substring_regex(cells, f"[{_OTHER[decimal]}{_SPACES}]", "")
    return pc.replace_substring(pc.replace_substring(cells, decimal, "."), "\u2212", "-")
