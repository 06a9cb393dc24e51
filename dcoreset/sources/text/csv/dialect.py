"""Guesses, from a CSV file's first lines, how it is written and which row is its header."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TypeAlias

from dcoreset.errors import InputError, Note
from dcoreset.options.reading import ReadOptions
from dcoreset.sources.text.chunks import TextFile
from dcoreset.sources.text.csv.quoting import (
    PLAIN_COMMENT,
    SPACE,
    StandardText,
    Syntax,
    given_syntax,
    records,
    split_cells,
)
from dcoreset.sources.text.values import MISSING, is_number

Cells: TypeAlias = Sequence[str]

_CANDIDATES = "\t;|,"  # of two that fit equally well, the earlier is less likely to be an accident
_SELDOM_QUOTED = "\t|"  # text seldom holds these, so many writers of them never quote
_QUOTED = re.compile(rb'(?<![^\s,;|])"(?:[^"\\]|""|\\[\s\S])*+"(?![^\s,;|])')
_LINE_ENDS = (b"\n", b"\r", b"\r\n")
_LINES_FOR_DELIMITER = 300
_MOST_CELLS, _LEAST_ROWS = 30_000, 20
_MOST_TITLES = 30
_TELLING_ROWS = 50  # enough to see which columns hold numbers
_YEAR = re.compile(r"(1[89]|2[01])\d\d")
_MARK_IN_A_NAME = re.compile(r"# of |% ")


@dataclass(frozen=True)
class Dialect:
    syntax: Syntax
    names: Cells  # "" where the header has none
    width: int  # fields in a usual record; those past the names are empty
    start: int  # of the first record after the header, in the sample
    rows: Sequence[Cells]  # the first few
    more_rows: bool  # whether the sample has others
    joins_lines: bool
    guesses: Sequence[str]
    notes: Sequence[Note]


@dataclass(frozen=True)
class _Header:
    cells: Cells
    data_start: int  # in the standard text
    titles: int = 0  # the lines above it, if any but comments were passed over
    note: Note | None = None


def guess_dialect(text: TextFile, sample: bytes, options: ReadOptions) -> Dialect | None:
    """Guess a file's dialect, or return None if it holds nothing but blank lines and comments."""
    lines = (sample + b"\n").splitlines(keepends=True)[options.skip_rows or 0 :]
    syntax, skipped = _outline(text, lines, options)
    # Until the header is found, records are read with no regard to the table's width.
    rough = b"\r\n" * skipped + _standard(text, syntax, lines[skipped:]).text
    rows, more_rows = _rows(text, rough, syntax.delimiter)
    if not rows:
        return None
    header = _header(text, syntax, lines, rough, rows, options)
    table = [row.cells for row in rows if row.start >= header.data_start]
    named = max(_extent(header.cells), min(len(header.cells), _usual([*map(_extent, table)])))
    named = named if options.header else len(header.cells)
    width = max(_usual([*map(len, table)]), named)
    syntax = replace(
        syntax,
        widths=range(named, max(width, len(header.cells)) + 1),
        numeric=tuple(place for place in numeric_columns(table) if place < named),
        allows_strays=syntax.delimiter in _SELDOM_QUOTED and not syntax.quote_is_given,
    )

    above = len(rough[: header.data_start].splitlines())
    body = _standard(text, syntax, lines[above:])
    if not rough.endswith(body.text):
        rows, more_rows = _rows(text, body.text, syntax.delimiter)
        table = [row.cells for row in rows]
    syntax = syntax.with_backslash() if body.has_escapes else syntax
    syntax = replace(syntax, allows_strays=syntax.allows_strays and not body.joins_lines)
    spelled = {"\t": "tab", SPACE: "space"}.get(syntax.delimiter, repr(syntax.delimiter))
    guesses = {
        f"--delimiter {spelled}": options.delimiter is None and syntax.delimiter != ",",
        f"--skip-rows {header.titles}": header.titles > 0,
        "--escape '\\'": options.escape is None and body.has_escapes,
        f"--comment {syntax.comment!r}": options.comment is None
        and (syntax.has_comments or body.has_comments),
    }
    return Dialect(
        syntax,
        header.cells[:named],
        width,
        min(len(sample) + 1 - sum(map(len, lines[above:])), len(sample)),
        table,
        more_rows,
        body.joins_lines,
        [guess for guess, is_made in guesses.items() if is_made],
        [header.note] if header.note else [],
    )


def _outline(text: TextFile, lines: Sequence[bytes], options: ReadOptions) -> tuple[Syntax, int]:
    """Guess the delimiter and the comment mark, and count the lines of comments on top."""
    syntax = given_syntax(options)
    first = next((line for line in lines if not line.isspace()), b"")
    if options.comment is None and first.startswith(b"%"):
        syntax = replace(syntax, comment="%")

    def is_comment(line: bytes) -> bool:
        """Whether a line is a comment whatever its width."""
        return syntax.is_marked(line) and bool(syntax.comment_is_given or PLAIN_COMMENT.match(line))

    def first_but(test: Callable[[bytes], bool]) -> int:
        others = (i for i, line in enumerate(lines) if not (line.isspace() or test(line)))
        return next(others, len(lines))

    if (top := first_but(syntax.is_marked)) == len(lines):
        top = first_but(is_comment)
    some = lines[top : top + _LINES_FOR_DELIMITER]
    if options.delimiter is None:
        syntax = replace(syntax, delimiter=_guess_delimiter(text, syntax, some))
    if top:  # a header such as #id, or a row such as #ff0000, is no comment
        width = _usual(_widths(text, syntax, some))
        fitting = (i for i in range(top) if _widths(text, syntax, lines[i : i + 1]) == [width])
        for place in reversed(list(fitting)):
            cells = split_cells(text.decode(lines[place]), syntax.delimiter)
            if place == top - 1 or (syntax.delimiter != SPACE and any(map(is_number, cells))):
                top = place
    return replace(syntax, has_comments=not all(map(bytes.isspace, lines[:top]))), top


def _guess_delimiter(text: TextFile, syntax: Syntax, lines: Sequence[bytes]) -> str:
    def fit(delimiter: str) -> float:
        """The share of records with the usual number of fields, if that is more than one."""
        counts = _widths(text, replace(syntax, delimiter=delimiter), lines)
        if (width := _usual(counts)) < 2:
            return 0
        lacks_a_name = delimiter == SPACE and counts[0] == width - 1  # as in R
        return (counts.count(width) + lacks_a_name) / len(counts)

    body = _QUOTED.sub(b"", b"".join(lines)) if syntax.quote == '"' else b"".join(lines)
    taken = (syntax.quote, syntax.comment, *syntax.escapes)
    fits = {mark: fit(mark) for mark in _CANDIDATES if mark.encode() in body and mark not in taken}
    if any(fits.values()):
        return max(fits, key=fits.__getitem__)
    return SPACE if fit(SPACE) > 0.8 else ","


def _widths(text: TextFile, syntax: Syntax, lines: Sequence[bytes]) -> list[int]:
    rows, _ = _rows(text, _standard(text, syntax, lines).text, syntax.delimiter)
    return [len(row.cells) for row in rows]


def _standard(text: TextFile, syntax: Syntax, lines: Sequence[bytes]) -> StandardText:
    data = b"".join(lines)
    return replace(text, syntax=syntax).standard(data, len(data))


def _rows(text: TextFile, standard: bytes, delimiter: str) -> tuple[list[_Row], bool]:
    """Return the first rows that are not empty, and whether there are more."""
    rows, start, count = list[_Row](), 0, 0
    for record in records(standard, quoted=True):
        if any(cells := split_cells(text.decode(record), delimiter)):
            if count > _MOST_CELLS and len(rows) > _LEAST_ROWS:
                return rows, True
            after_blank = bool(rows) and standard[rows[-1].end - 1 : start] not in _LINE_ENDS
            rows.append(_Row(cells, start, start + len(record), after_blank, record[:1] == b'"'))
            count += len(cells)
        start += len(record)
    return rows, False


def _header(
    text: TextFile,
    syntax: Syntax,
    lines: Sequence[bytes],
    rough: bytes,
    rows: Sequence[_Row],
    options: ReadOptions,
) -> _Header:
    def lines_above(place: int) -> int:
        return len(rough[: rows[place].start].splitlines())

    if not options.header:
        return _Header([""] * _usual([len(row.cells) for row in rows]), rows[0].start)
    table, delimiter = [row.cells for row in rows], syntax.delimiter
    top = 0 if options.skip_rows is not None else _header_position(rows)
    above = filter(syntax.is_marked, lines[: lines_above(top)])
    comments = [text.decode(line).strip() for line in above]
    if names := _commented_header(comments, table[top:], delimiter):
        return _Header(names, rows[top].start, lines_above(top) * bool(top))

    is_data = any(map(is_number, table[top])) and not _has_years(table[top:])
    if top and (is_data or rows[top].is_quoted) and not any(map(is_number, table[top - 1])):
        # A short header makes the rows ragged, and is refused so, unless they have names.
        named = _has_row_names(rows[top - 1], rows[top:], delimiter)
        if is_data:
            top -= named or sum(map(bool, table[top - 1])) > 1
        else:
            top -= named and rows[top - 1].is_quoted and not numeric_columns(table)
    cells, titles = table[top], lines_above(top) * bool(top)
    if _has_row_names(rows[top], rows[top + 1 :], delimiter):
        note = Note("the header is one cell short, so each row's first cell is taken for its name")
        return _Header(["", *cells], rows[top].end, titles, note)

    shown = repr(delimiter.join(cells)[:60])
    is_bare = all(map(is_number, filter(None, cells))) and not _has_years(table[top:])
    if is_bare and (top or comments or not "".join(cells).isdigit()):
        raise InputError(
            f"{text.file} has no header that fits its rows: {shown} looks "
            "like data. Set --no-header, --skip-rows or --delimiter, or mend the header"
        )
    if _starts_with_data(table[top:]) and not _are_positions(table[top:]):
        doubt = f"the header of {text.file}, {shown}, looks like data; if it is, set --no-header"
        return _Header(cells, rows[top].end, titles, Note(doubt, "guess"))
    return _Header(cells, rows[top].end, titles)


@dataclass(frozen=True)
class _Row:
    cells: Cells
    start: int
    end: int
    after_blank: bool
    is_quoted: bool  # at its start


def _header_position(rows: Sequence[_Row]) -> int:
    """Find the first row that is as wide as the table and mostly filled, as a title seldom is.

    If there is no header, or one that is too short, this is the first row of data.
    """
    table = [row.cells for row in rows]
    width = _usual([_extent(cells) for cells in table if _extent(cells) > 1] or [1])

    def could_be_header(cells: Cells) -> bool:
        return len(cells) >= width and (2 * sum(map(bool, cells)) > width or not cells[0])

    def has_data(place: int) -> bool:
        cells = table[place][:width] if place < len(table) else [""]
        return any(c in MISSING or is_number(c) for c in cells) and not _has_years(table[place:])

    top = next((place for place, cells in enumerate(table) if could_be_header(cells)), 0)
    for place in range(top + 1, min(len(table) - 1, _MOST_TITLES)):
        if _extent(table[place]) > max(map(_extent, table[:place])):
            is_set_off = rows[place].after_blank or _has_years(table[place:])
            if is_set_off and could_be_header(table[place]) and not has_data(place):
                return place
        if _extent(table[place]) >= width:
            break
    if not has_data(top + 1) and has_data(top + 2) and could_be_header(table[top + 1]):
        is_title = rows[top + 1].after_blank or has_data(top) or table[top][0].startswith("#")
        return top + (is_title and bool(table[top][0]))
    return top


def _has_years(table: Sequence[Cells]) -> bool:
    """Whether the first row's numbers are years in order, above numbers that are not."""
    years = {place: cell for row in table[:1] for place, cell in enumerate(row) if is_number(cell)}
    if not (years and all(map(_YEAR.fullmatch, years.values()))):
        return False
    if len({a < b for a, b in pairwise(years.values())}) > 1 or len({*years.values()}) < len(years):
        return False
    below = [row[p] for row in table[1:_TELLING_ROWS] for p in years if p < len(row) and row[p]]
    return 2 * sum(bool(_YEAR.fullmatch(cell)) for cell in below) < len(below)


def _starts_with_data(table: Sequence[Cells]) -> bool:
    """Whether the first row looks like the others."""
    first, rest = table[0], table[1:_TELLING_ROWS]
    if numeric := [first[place] for place in numeric_columns(rest or table) if place < len(first)]:
        all_fit = all(is_number(cell) or cell in MISSING for cell in numeric)
        return all_fit and any(map(is_number, numeric)) and not _has_years(table)
    shapes = {_shape(cell) for row in rest for cell in row if cell}
    return any(_shape(cell) in shapes for cell in first)


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", cell)


def _are_positions(table: Sequence[Cells]) -> bool:
    """Whether the first row is 0, 1, 2... above fractions, as pandas writes unnamed columns."""
    names = [cell for cell in table[0] if cell]
    below = (cell for row in table[1:_TELLING_ROWS] for cell in row[:2])
    is_count = names == [str(place) for place in range(len(names))]
    return is_count and any(is_number(cell) and "." in cell for cell in below)


def _commented_header(comments: Sequence[str], table: Sequence[Cells], delimiter: str) -> Cells:
    """Find names in the last comment that has one for each column, unless the table has its own."""
    width = _usual([_extent(row) for row in table])
    needs_names = any(map(is_number, table[0])) and not _has_years(table)
    for line in reversed(comments):
        bare = line.lstrip(line[0]).strip()
        is_name = len(comments) == 1 and _MARK_IN_A_NAME.match(line) and delimiter != SPACE
        ways = [(line if is_name else bare, delimiter)]
        if needs_names or _starts_with_data(table):
            ways += [(bare, ","), (bare, "\t"), (bare, SPACE), (line, delimiter)]
        elif delimiter != "\t" or numeric_columns(table[1:]):  # prose holds no tabs
            break
        for text, between in ways:
            names = split_cells(text, between)
            is_prose = any(name.endswith(":") or ": " in name for name in names)
            has_numbers = any(map(is_number, names)) and not _has_years([names, *table])
            if _extent(names) == width and not (is_prose or has_numbers):
                return names
    return []


def _has_row_names(header: _Row, rows: Sequence[_Row], delimiter: str) -> bool:
    """Whether every row starts with a name of its own that the header has no cell for, as in R."""
    width = len(header.cells) + 1
    if _usual([len(row.cells) for row in rows]) != width or not all(header.cells):
        return False
    names = [row.cells[0] for row in rows]
    if len(set(names)) < len(names) or not any(_extent(row.cells) == width for row in rows):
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


def _extent(cells: Cells) -> int:
    """The number of cells, less the empty ones at the end."""
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1]), 0)


def _usual(counts: Sequence[int]) -> int:
    tally = Counter(counts)
    return max(tally, key=lambda count: (tally[count], count), default=0)
