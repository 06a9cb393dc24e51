"""From cells of text to values: what a column seems to hold, and parsing it strictly as that."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from dcoreset.errors import RowError
from dcoreset.sources.base import CODE, DOUBT, FROM_TEXT, LABEL, NUMERIC, marked, marks
from dcoreset.table.cells import first_uncastable, not_a_number

MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "null", "NULL", "?", "#N/A")
_MISSING_LABELS = tuple(m for m in MISSING if m not in ("NA", "NAN"))  # Namibia; Nadi airport

_SPACES = " '\u00a0\u202f\u2019"  # separate thousands under either decimal mark
_SIGN, _EXPONENT = "[-+\u2212]?", r"(?:[eE][-+]?\d+)?"
_OTHER = {".": ",", ",": "."}
_BOOLEANS = {"true", "false"}


def _number_pattern(decimal: str, separators: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+"
    return rf"{_SIGN}(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+){_EXPONENT}"


_NUMBER = {mark: re.compile(_number_pattern(mark, _OTHER[mark] + _SPACES)) for mark in ".,"}
_INTEGER = re.compile(r"[-+]?\d{1,18}")
_PADDED = re.compile(r"0\d+")
_INFINITE = rf"{_SIGN}(?i:inf|infinity|nan)"
_DECORATED = re.compile(
    rf"\(?{_SIGN}[$€£¥]?\s*{_SIGN}\d[\d.,{_SPACES}]*\s*[$€£¥%]?\)?-?|{_INFINITE}"
)
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d[\d:.]*(Z|[-+][\d:]+)?)?")
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY_AND_MONTH = rf"\d{{1,4}}([-/.])\w{{1,3}}\1|{_MONTH} \d\d?,? |\d\d?\.? {_MONTH},? "
_LOCAL_DATE = re.compile(rf"(?:{_DAY_AND_MONTH})\d{{1,4}}(?:,?[T ]\d.*)?")


@dataclass(frozen=True)
class Notation:
    """How a column writes its numbers."""

    decimal: str | None = None  # None: no value has shown it yet
    dot_by_default: bool = True  # whether 1.234 needs no evidence to be a little over 1
    missing: tuple[str, ...] = ()  # besides the usual markers


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def decimal_marks(cells: Iterable[str]) -> list[str]:
    """For each cell that is a number under one decimal mark only, that mark."""
    dotted, comma = _NUMBER["."].fullmatch, _NUMBER[","].fullmatch
    verdicts = ((bool(dotted(cell)), bool(comma(cell))) for cell in cells if not cell.isdigit())
    return ["." if as_dot else "," for as_dot, as_comma in verdicts if as_dot != as_comma]


def guess_field(
    name: str, cells: Sequence[str], complete: bool, missing: Sequence[str] = ()
) -> pa.Field:
    """The type that most cells have. The others are refused later, by row, not dropped as text."""
    absent = {*MISSING, *missing}
    values = [cell for cell in cells if cell not in absent]

    def mostly(test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(value)) for value in values) >= len(values)

    def field(kind: pa.DataType, *extra: bytes) -> pa.Field:
        return marked(pa.field(name, kind), FROM_TEXT, *extra)

    if not values:
        return field(pa.null() if complete else pa.float64())
    code = [CODE] * any(map(_PADDED.fullmatch, values))
    if all(map(_INTEGER.fullmatch, values)):
        return field(pa.int64(), *code)
    if mostly(is_number):
        return field(pa.float64(), *code)
    if mostly(lambda value: value.lower() in _BOOLEANS):
        return field(pa.bool_())
    if mostly(_TIMESTAMP.fullmatch):
        if all(map(_DATE.fullmatch, filter(_TIMESTAMP.fullmatch, values))):
            return field(pa.date32())
        zoned = any(match[1] for match in map(_TIMESTAMP.fullmatch, values) if match)
        return field(pa.timestamp("us", "UTC" if zoned else None))
    if mostly(_LOCAL_DATE.fullmatch):
        doubt = f"holds dates such as {values[0]!r}; write them as YYYY-MM-DD"
        return pa.field(name, pa.string(), metadata={FROM_TEXT: b"", DOUBT: doubt})
    if mostly(_DECORATED.fullmatch):  # such as $5 or 12%: meant as numbers, so refused as numbers
        return field(pa.float64(), CODE)
    return field(pa.string())


def parse_column(cells: pa.Array, field: pa.Field, notation: Notation | None = None) -> pa.Array:
    """`cells` as `field`'s type. A cell that is neither that nor missing raises a RowError."""
    notation = notation or Notation()
    cells = pc.utf8_trim_whitespace(cells)
    if field.type == pa.string():
        return cells
    is_label = field.type == LABEL and NUMERIC not in marks(field)
    absent = pa.array([*(_MISSING_LABELS if is_label else MISSING), *notation.missing])
    cells = pc.if_else(pc.is_in(cells, absent), pa.scalar(None, pa.string()), cells)
    if field.type == LABEL:
        if not is_label:  # 7.0 is how a column of integers with a gap in it gets written
            cells = pc.replace_substring_regex(cells, r"^(-?\d+)[.,]0*$", r"\1")
        return cells.dictionary_encode()
    if pa.types.is_temporal(field.type) or pa.types.is_boolean(field.type):
        try:
            return cells.cast(field.type)
        except pa.ArrowInvalid:
            row = first_uncastable(cells, field.type)
            problem = f"the column {field.name!r} holds {cells[row].as_py()!r}, not a {field.type}"
            raise RowError(row, f"{problem}; list it in --na-values if it means missing") from None
    return _parse_numbers(cells, field.name, notation)


def _parse_numbers(cells: pa.Array, name: str, notation: Notation) -> pa.Array:
    if notation.decimal is None:
        odd = cells.filter(pc.match_substring_regex(cells, "[.,]"))[:1000].to_pylist()
        if shown := decimal_marks(odd):
            return _parse_numbers(cells, name, replace(notation, decimal=shown[0]))
        doubtful = (c for c in odd if is_number(c) and ("," in c or not notation.dot_by_default))
        if (cell := next(doubtful, None)) is not None:
            raise RowError(
                pc.index(cells, cell).as_py(),
                f"the column {name!r} holds {cell!r}, whose mark may be decimal or separate "
                "thousands; set --decimal or --thousands",
            )
    decimal = notation.decimal or "."
    separators = _OTHER[decimal] + _SPACES
    valid = pc.match_substring_regex(
        cells, f"^(?:{_number_pattern(decimal, separators)}|{_INFINITE})$"
    )
    if (row := pc.index(valid, False).as_py()) >= 0:
        cell = cells[row].as_py()
        if is_number(cell):
            problem = f"the column {name!r} holds {cell!r}, but its decimal mark is {decimal!r}"
            raise RowError(row, f"{problem}; mend it, or set --decimal")
        raise not_a_number(row, name, cell)
    cells = pc.replace_substring_regex(cells, f"[{separators}]", "")
    cells = pc.replace_substring(pc.replace_substring(cells, decimal, "."), "\u2212", "-")
    return cells.cast(pa.float64())
