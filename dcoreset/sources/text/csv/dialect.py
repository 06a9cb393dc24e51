"""Guess, from a CSV file's first lines, how it is written and where its table starts."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from dcoreset.errors import InputError, Note
from dcoreset.options.reading import ReadOptions
from dcoreset.sources.text.chunks import TextFile
from dcoreset.sources.text.csv import header as headers
from dcoreset.sources.text.csv.header import Cells, Row, extent, usual
from dcoreset.sources.text.csv.standard import Standard, records, split_cells
from dcoreset.sources.text.csv.syntax import PLAIN_COMMENT, SPACE, Syntax, given_syntax
from dcoreset.sources.text.values import is_number

_CANDIDATES = "\t;|,"  # of two that fit equally well, the earlier is less likely to be an accident
_SELDOM_QUOTED = "\t|"  # text seldom holds these, so many writers of them never quote
_QUOTED = re.compile(rb'(?<![^\s,;|])"(?:[^"\\]|""|\\[\s\S])*+"(?![^\s,;|])')
_LINE_ENDS = (b"\n", b"\r", b"\r\n")
_LINES_FOR_DELIMITER = 300
_MOST_CELLS, _LEAST_ROWS = 30_000, 20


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
    """None if the file holds nothing but blank lines and comments."""
    lines = (sample + b"\n").splitlines(keepends=True)[options.skip_rows or 0 :]
    syntax, skipped = _outline(text, lines, options)
    # Until the header is found, records are read with no regard to the table's width.
    rough = b"\r\n" * skipped + _standard(text, syntax, lines[skipped:]).text
    rows, more_rows = _rows(text, rough, syntax.delimiter)
    if not rows:
        return None
    header = _header(text, syntax, lines, rough, rows, options)
    table = [row.cells for row in rows if row.start >= header.data_start]
    named = max(extent(header.cells), min(len(header.cells), usual([*map(extent, table)])))
    named = named if options.header else len(header.cells)
    width = max(usual([*map(len, table)]), named)
    syntax = replace(
        syntax,
        widths=range(named, max(width, len(header.cells)) + 1),
        numeric=tuple(place for place in headers.numeric_columns(table) if place < named),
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
    """The syntax with its delimiter and comment mark; and the lines of comments on top."""
    syntax = given_syntax(options)
    first = next((line for line in lines if not line.isspace()), b"")
    if options.comment is None and first.startswith(b"%"):
        syntax = replace(syntax, comment="%")

    def is_comment(line: bytes) -> bool:
        """Whatever its width."""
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
        width = usual(_widths(text, syntax, some))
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
        if (width := usual(counts)) < 2:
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


def _standard(text: TextFile, syntax: Syntax, lines: Sequence[bytes]) -> Standard:
    data = b"".join(lines)
    return replace(text, syntax=syntax).standard(data, len(data))


def _rows(text: TextFile, standard: bytes, delimiter: str) -> tuple[list[Row], bool]:
    """The first rows that are not empty, and whether there are more."""
    rows, start, count = list[Row](), 0, 0
    for record in records(standard, quoted=True):
        if any(cells := split_cells(text.decode(record), delimiter)):
            if count > _MOST_CELLS and len(rows) > _LEAST_ROWS:
                return rows, True
            after_blank = bool(rows) and standard[rows[-1].end - 1 : start] not in _LINE_ENDS
            rows.append(Row(cells, start, start + len(record), after_blank, record[:1] == b'"'))
            count += len(cells)
        start += len(record)
    return rows, False


def _header(
    text: TextFile,
    syntax: Syntax,
    lines: Sequence[bytes],
    rough: bytes,
    rows: Sequence[Row],
    options: ReadOptions,
) -> _Header:
    def lines_above(place: int) -> int:
        return len(rough[: rows[place].start].splitlines())

    if not options.header:
        return _Header([""] * usual([len(row.cells) for row in rows]), rows[0].start)
    table, delimiter = [row.cells for row in rows], syntax.delimiter
    top = 0 if options.skip_rows is not None else headers.header_position(rows)
    above = filter(syntax.is_marked, lines[: lines_above(top)])
    comments = [text.decode(line).strip() for line in above]
    if names := headers.commented_header(comments, table[top:], delimiter):
        return _Header(names, rows[top].start, lines_above(top) * bool(top))

    is_data = any(map(is_number, table[top])) and not headers.has_years(table[top:])
    if top and (is_data or rows[top].is_quoted) and not any(map(is_number, table[top - 1])):
        # A short header makes the rows ragged, and is refused so, unless they have names.
        named = headers.has_row_names(rows[top - 1], rows[top:], delimiter)
        if is_data:
            top -= named or sum(map(bool, table[top - 1])) > 1
        else:
            top -= named and rows[top - 1].is_quoted and not headers.numeric_columns(table)
    cells, titles = table[top], lines_above(top) * bool(top)
    if headers.has_row_names(rows[top], rows[top + 1 :], delimiter):
        note = Note("the header is one cell short, so each row's first cell is taken for its name")
        return _Header(["", *cells], rows[top].end, titles, note)

    shown = repr(delimiter.join(cells)[:60])
    is_bare = all(map(is_number, filter(None, cells))) and not headers.has_years(table[top:])
    if is_bare and (top or comments or not "".join(cells).isdigit()):
        raise InputError(
            f"{text.file} has no header that fits its rows: {shown} looks "
            "like data. Set --no-header, --skip-rows or --delimiter, or mend the header"
        )
    if headers.starts_with_data(table[top:]) and not headers.are_positions(table[top:]):
        note = Note(
            f"the header of {text.file}, {shown}, looks like data; if it is, set --no-header",
            "guess",
        )
        return _Header(cells, rows[top].end, titles, note)
    return _Header(cells, rows[top].end, titles)
