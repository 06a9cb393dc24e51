"""Guess, from a CSV file's first lines, its delimiter and where its header is."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

from dcoreset.errors import InputError
from dcoreset.options import ReadOptions
from dcoreset.sources.text import TextFile, records
from dcoreset.sources.text_values import MISSING, is_number

SPACE = " "  # stands for any run of spaces and tabs
_NAMED = {"tab": "\t", "\\t": "\t", "space": SPACE}
_CANDIDATES = "\t;|,"  # of two that fit equally well, the earlier is less likely to be an accident
_RECORDS_FOR_DELIMITER = 200
_MOST_CELLS = 30_000


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: Sequence[str]  # "" where the header has none
    width: int  # fields in a usual record; those past the names are empty
    widest: int
    start: int  # of the first record after the header, in the sample
    rows: Sequence[Sequence[str]]  # the first few
    more_rows: bool  # whether the sample has others
    guesses: Sequence[str]


def split_fields(record: str, delimiter: str) -> list[str]:
    """A record's cells, unquoted and trimmed."""
    record = record.rstrip("\r\n")
    if '"' not in record:
        cells = record.split(None if delimiter == SPACE else delimiter)
        return [cell.strip() for cell in cells]
    if delimiter == SPACE:
        return [_unquoted(cell) for cell in re.findall(r'"(?:[^"]|"")*"|\S+', record)]
    return [_unquoted(cell.strip()) for cell in _field(delimiter).findall(delimiter + record)]


@cache
def _field(delimiter: str) -> re.Pattern[str]:
    mark = re.escape(delimiter)
    return re.compile(rf'{mark}((?: *"(?:[^"]|"")*+")?[^{mark}]*)')


def _unquoted(cell: str) -> str:
    quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return cell[1:-1].replace('""', '"').strip() if quoted else cell


def guess_dialect(text: TextFile, sample: bytes, options: ReadOptions) -> Dialect | None:
    """None if the file holds nothing but blank lines."""
    start = sum(map(len, sample.splitlines(keepends=True)[: options.skip_rows or 0]))
    body = sample[start:]
    delimiter = _given_delimiter(options.delimiter) or _guess_delimiter(text, body)
    guesses = []
    if options.delimiter is None and delimiter != ",":
        spelled = {"\t": "tab", SPACE: "space"}.get(delimiter, repr(delimiter))
        guesses.append(f"--delimiter {spelled}")

    rows, offsets, cells, more_rows = list[list[str]](), [], 0, False
    for record in records(body, delimiter.encode()):
        if more_rows := cells > _MOST_CELLS and len(rows) > 20:
            break
        if any(row := split_fields(text.decode(record), delimiter)):
            rows.append(row)
            offsets.append((start, start + len(record)))
            cells += len(row)
        start += len(record)
    if not rows:
        return None
    if not options.header:
        width = _usual([len(row) for row in rows])
        return Dialect(
            delimiter, [""] * width, width, width, offsets[0][0], rows, more_rows, guesses
        )

    gaps = (sample[end:begin] for (_, end), (begin, _) in pairwise(offsets))
    after_blank = [False, *(len(gap) > 1 or (bool(gap) and b"\r\n" not in body) for gap in gaps)]
    top = 0 if options.skip_rows is not None else _header_position(rows, after_blank)
    header, rows, (above, start) = rows[top], rows[top + 1 :], offsets[top]
    if top:
        guesses.append(f"--skip-rows {len(sample[:above].splitlines())}")
    if all(map(is_number, filter(None, header))) and (top or not "".join(header).isdigit()):
        raise InputError(
            f"{text.file} has no header that fits its rows: {delimiter.join(header)[:60]!r} looks "
            "like data. Set --no-header, --skip-rows or --delimiter, or mend the header"
        )
    named = max(_extent(header), min(len(header), _usual([_extent(row) for row in rows] or [0])))
    width = max(_usual([len(row) for row in rows] or [0]), named)
    start += sample[start - 1 : start + 1] == b"\r\n"
    widest = max(width, len(header))
    return Dialect(delimiter, header[:named], width, widest, start, rows, more_rows, guesses)


def _given_delimiter(given: str | None) -> str | None:
    delimiter = _NAMED.get(given or "", given)
    if delimiter is not None and not (len(delimiter) == 1 and delimiter.isascii()):
        raise InputError(f"the delimiter must be one ASCII character, tab or space, not {given!r}")
    return delimiter


def _guess_delimiter(text: TextFile, body: bytes) -> str:
    def fit(delimiter: str) -> float:
        """The share of records with the usual number of fields, if that is more than one."""
        lines = [line for line in records(body, delimiter.encode()) if not line.isspace()]
        rows = [
            split_fields(text.decode(line), delimiter) for line in lines[:_RECORDS_FOR_DELIMITER]
        ]
        counts = [len(row) for row in rows if any(row)]
        return counts.count(usual) / len(counts) if counts and (usual := _usual(counts)) > 1 else 0

    present = [mark for mark in _CANDIDATES if mark.encode() in body]
    fits = {mark: fit(mark) for mark in present}
    if any(fits.values()):
        return max(fits, key=fits.__getitem__)
    return SPACE if fit(SPACE) > 0.8 else ","


def _header_position(rows: Sequence[Sequence[str]], after_blank: Sequence[bool]) -> int:
    """The first row that is as wide as the table and mostly filled. A title is seldom either."""
    usual = _usual([_extent(row) for row in rows if _extent(row) > 1] or [1])

    def could_be_header(row: Sequence[str]) -> bool:
        filled = sum(map(bool, row))
        return len(row) >= usual and (2 * filled > usual or not row[0]) and row[0][:2] != "# "

    def has_data(place: int) -> bool:
        cells = rows[place][:usual] if place < len(rows) else [""]
        return any(cell in MISSING or is_number(cell) for cell in cells)

    top = next((place for place, row in enumerate(rows) if could_be_header(row)), 0)
    if not has_data(top + 1) and has_data(top + 2) and (after_blank[top + 1] or has_data(top)):
        return top + 1 if could_be_header(rows[top + 1]) and rows[top][0] else top
    if top and any(map(is_number, rows[top])) and not any(map(is_number, rows[top - 1])):
        # This is data already. A short header above it makes the rows ragged, and is refused so.
        return top - 1 if sum(map(bool, rows[top - 1])) > 1 else top
    return top


def _extent(row: Sequence[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1]), 0)


def _usual(counts: Sequence[int]) -> int:
    tally = Counter(counts)
    return max(tally, key=lambda count: (tally[count], count))
