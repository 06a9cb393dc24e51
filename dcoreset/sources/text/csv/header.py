"""Which of a CSV file's first rows is the header, and whether it looks like one."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

from dcoreset.sources.text.csv.standard import split_cells
from dcoreset.sources.text.csv.syntax import SPACE
from dcoreset.sources.text.values import MISSING, is_number

Cells: TypeAlias = Sequence[str]

_MOST_TITLES = 30
_TELLING_ROWS = 50  # enough to see which columns hold numbers
_YEAR = re.compile(r"(1[89]|2[01])\d\d")
_MARK_IN_A_NAME = re.compile(r"# of |% ")


@dataclass(frozen=True)
class Row:
    cells: Cells
    start: int
    end: int
    after_blank: bool
    is_quoted: bool  # at its start


def header_position(rows: Sequence[Row]) -> int:
    """The first row that is as wide as the table and mostly filled. A title is seldom either.

    If there is no header, or one that is too short, this is the first row of data.
    """
    table = [row.cells for row in rows]
    width = usual([extent(cells) for cells in table if extent(cells) > 1] or [1])

    def could_be_header(cells: Cells) -> bool:
        return len(cells) >= width and (2 * sum(map(bool, cells)) > width or not cells[0])

    def has_data(place: int) -> bool:
        cells = table[place][:width] if place < len(table) else [""]
        return any(c in MISSING or is_number(c) for c in cells) and not has_years(table[place:])

    top = next((place for place, cells in enumerate(table) if could_be_header(cells)), 0)
    for place in range(top + 1, min(len(table) - 1, _MOST_TITLES)):
        if extent(table[place]) > max(map(extent, table[:place])):
            is_set_off = rows[place].after_blank or has_years(table[place:])
            if is_set_off and could_be_header(table[place]) and not has_data(place):
                return place
        if extent(table[place]) >= width:
            break
    if not has_data(top + 1) and has_data(top + 2) and could_be_header(table[top + 1]):
        is_title = rows[top + 1].after_blank or has_data(top) or table[top][0].startswith("#")
        return top + (is_title and bool(table[top][0]))
    return top


def has_years(table: Sequence[Cells]) -> bool:
    """Whether the first row's numbers are years in order, above numbers that are not."""
    years = {place: cell for row in table[:1] for place, cell in enumerate(row) if is_number(cell)}
    if not (years and all(map(_YEAR.fullmatch, years.values()))):
        return False
    if len({a < b for a, b in pairwise(years.values())}) > 1 or len({*years.values()}) < len(years):
        return False
    below = [row[p] for row in table[1:_TELLING_ROWS] for p in years if p < len(row) and row[p]]
    return 2 * sum(bool(_YEAR.fullmatch(cell)) for cell in below) < len(below)


def starts_with_data(table: Sequence[Cells]) -> bool:
    """Whether the first row looks like the others."""
    first, rest = table[0], table[1:_TELLING_ROWS]
    if numeric := [first[place] for place in numeric_columns(rest or table) if place < len(first)]:
        all_fit = all(is_number(cell) or cell in MISSING for cell in numeric)
        return all_fit and any(map(is_number, numeric)) and not has_years(table)
    shapes = {_shape(cell) for row in rest for cell in row if cell}
    return any(_shape(cell) in shapes for cell in first)


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", cell)


def are_positions(table: Sequence[Cells]) -> bool:
    """Whether the first row is 0, 1, 2... above fractions, as pandas writes unnamed columns."""
    names = [cell for cell in table[0] if cell]
    below = (cell for row in table[1:_TELLING_ROWS] for cell in row[:2])
    is_count = names == [str(place) for place in range(len(names))]
    return is_count and any(is_number(cell) and "." in cell for cell in below)


def commented_header(comments: Sequence[str], table: Sequence[Cells], delimiter: str) -> Cells:
    """The names in the last comment that has one for each column, unless the table has its own."""
    width = usual([extent(row) for row in table])
    needs_names = any(map(is_number, table[0])) and not has_years(table)
    for line in reversed(comments):
        bare = line.lstrip(line[0]).strip()
        is_name = len(comments) == 1 and _MARK_IN_A_NAME.match(line) and delimiter != SPACE
        ways = [(line if is_name else bare, delimiter)]
        if needs_names or starts_with_data(table):
            ways += [(bare, ","), (bare, "\t"), (bare, SPACE), (line, delimiter)]
        elif delimiter != "\t" or numeric_columns(table[1:]):  # prose holds no tabs
            break
        for text, between in ways:
            names = split_cells(text, between)
            is_prose = any(name.endswith(":") or ": " in name for name in names)
            has_numbers = any(map(is_number, names)) and not has_years([names, *table])
            if extent(names) == width and not (is_prose or has_numbers):
                return names
    return []


def has_row_names(header: Row, rows: Sequence[Row], delimiter: str) -> bool:
    """Whether every row starts with a name of its own that the header has no cell for, as in R."""
    width = len(header.cells) + 1
    if usual([len(row.cells) for row in rows]) != width or not all(header.cells):
        return False
    names = [row.cells[0] for row in rows]
    if len(set(names)) < len(names) or not any(extent(row.cells) == width for row in rows):
        return False
    if header.is_quoted and rows[0].is_quoted:
        return True
    # Bare numbers may be data, and after a comma the extra cell may be a number's fraction.
    counts = names == [str(number) for number in range(1, len(names) + 1)]
    return delimiter != "," and (counts or not any(map(is_number, names)))


def numeric_columns(table: Sequence[Cells]) -> list[int]:
    cells = [(p, c) for row in table[:_TELLING_ROWS] for p, c in enumerate(row) if c not in MISSING]
    filled, numbers = Counter(p for p, _ in cells), Counter(p for p, c in cells if is_number(c))
    return sorted(place for place in numbers if 2 * numbers[place] > filled[place])


def extent(cells: Cells) -> int:
    """The number of cells, less the empty ones at the end."""
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1]), 0)


def usual(counts: Sequence[int]) -> int:
    tally = Counter(counts)
    return max(tally, key=lambda count: (tally[count], count), default=0)
