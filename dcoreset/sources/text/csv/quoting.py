"""Rewrites any CSV as standard CSV, line for line, so that nothing later meets an odd quote.

In standard CSV, a quote encloses a whole cell or is doubled inside one, and there are no comments.
Nearly all records are so already, and NumPy finds the others. No sample can show how the rest of a
file quotes, so each of those is read in every way left open, and the reading that fits is taken.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sized
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import numpy as np

from dcoreset.errors import InputError
from dcoreset.maths.algebra.matrix import Ints, Mask
from dcoreset.options.reading import ReadOptions
from dcoreset.sources.text.values import is_number

SPACE = " "  # stands for any run of spaces and tabs
LINE_END = re.compile(rb"[\r\n]")
_NOT_LINE_END = re.compile(rb"[^\r\n]")
PLAIN_COMMENT = re.compile(rb"(#+|%+)(\s|$)")  # unlike #1, #N/A or #ff0000
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": SPACE}
_NONE = {"none": "", "": ""}
_QUOTE, _LF, _CR = b'"\n\r'


@dataclass(frozen=True)
class Record:
    cells: list[bytes]  # none in a comment
    end: int  # where its line end is
    escape: str = ""
    has_stray: bool = False  # whether some quote in it is plain text
    in_doubt: bool = False  # whether that quote may be meant to join lines


@dataclass(frozen=True)
class Syntax:
    delimiter: str
    quote: str = '"'  # "" for none
    escapes: tuple[str, ...] = ("", "\\")  # the likelier first; "" stands for a doubled quote
    comment: str = "#"
    quote_is_given: bool = False
    comment_is_given: bool = False
    has_comments: bool = False  # at the top of the file
    allows_strays: bool = False  # whether a quote that opens a cell may be plain text
    widths: range | None = None  # the cells that a row may have, once that is known
    numeric: tuple[int, ...] = ()  # the columns of numbers

    def with_backslash(self) -> Syntax:
        """Prefer the backslash, once one has been seen to escape a quote. A given escape stays."""
        return replace(self, escapes=tuple(sorted(self.escapes, reverse=True)))

    def fits(self, cells: Sized) -> bool:
        return self.widths is None or len(cells) in self.widths

    def is_marked(self, line: bytes) -> bool:
        return bool(self.comment) and line.startswith(self.comment.encode())

    def split(self, line: bytes) -> list[bytes]:
        """Cut a line into cells, as if quotes meant nothing."""
        return line.split(None if self.delimiter == SPACE else self.delimiter.encode())

    def read(self, data: bytes, start: int, longest: int, final: bool) -> Record | None:
        """Read the record at `start`, or return None if it depends on what follows `data`."""
        line_end = LINE_END.search(data, start)
        assert line_end is not None
        line = data[start : line_end.start()]
        if self.is_marked(line) and self.comment_is_given:
            return Record([], line_end.start())
        readings = self._readings(data, start, start + longest)
        agree = len(readings) == len(self.escapes) and len({r.end for r in readings}) == 1
        if not (agree or final or len(data) >= start + longest):
            return None
        alone = Record(self.split(line), line_end.start(), has_stray=True)

        def swallows(record: Record) -> bool:
            return record.end > alone.end and self._holds_rows(data[start : record.end])

        def rank(record: Record) -> tuple[bool | int, ...]:
            """Of two sound readings the shorter is safer, unless it leaves half a cell behind."""
            cuts = not agree and not self._starts_record(data, record.end, start + longest)
            return not self.fits(record.cells), record.has_stray, swallows(record), cuts, record.end

        best = min(readings, key=rank, default=None)
        if self.is_marked(line) and self._is_comment(line, (best or alone).cells):
            return Record([], alone.end)
        if best is None or swallows(best):
            return replace(alone, in_doubt=not self.allows_strays)
        is_better = self.allows_strays and self.fits(alone.cells) and not self.fits(best.cells)
        return alone if is_better else best

    def _readings(self, data: bytes, start: int, stop: int) -> list[Record]:
        return [found for e in self.escapes if (found := self._reading(data, start, stop, e))]

    def _starts_record(self, data: bytes, place: int, stop: int) -> bool:
        """Whether what follows a line end is a sound record, or nothing."""
        if not (first := _NOT_LINE_END.search(data, place, stop)):
            return True
        readings = self._readings(data, first.start(), stop)
        return any(self.fits(record.cells) and not record.has_stray for record in readings)

    def _reading(self, data: bytes, start: int, stop: int, escape: str) -> Record | None:
        """Read a record with one escape, or return None if a quote does not close."""
        grammar = _grammar(self.delimiter, self.quote, escape)
        if not (match := grammar.record.match(data, start, stop)):
            return None
        line = match[0].strip() if self.delimiter == SPACE else match[0]
        found = grammar.cells.findall(self.delimiter.encode() + line)
        cells = [quoted or bare for quoted, bare in found]
        for place, (quoted, bare) in enumerate(found):
            if quoted or (bare and not self.quote):
                cells[place] = grammar.escaped.sub(rb"\1", quoted or bare)
        has_stray = bool(self.quote) and any(self.quote.encode() in bare for _, bare in found)
        return Record(cells, match.end(), escape, has_stray)

    def _is_comment(self, line: bytes, cells: list[bytes]) -> bool:
        """Whether a line that starts with the mark is a comment. It is a row if it reads as one."""
        is_plain = bool(PLAIN_COMMENT.match(line))
        if self.widths is None or (is_plain and self.delimiter == SPACE):
            return is_plain
        if not self.fits(cells):
            return is_plain or self.has_comments or len(cells) == 1
        if not (is_plain and self.numeric):
            return False
        is_word = (cells[place].strip() and not _is_number(cells[place]) for place in self.numeric)
        return 0 in self.numeric or all(is_word)

    def _holds_rows(self, joined: bytes) -> bool:
        """Whether the lines that a quote would join look like rows of their own."""
        if self.quote_is_given:
            return False
        rows = [self.split(line) for line in joined.splitlines() if line.strip()]
        widths = self.widths or [len(rows[0])]
        full = [row for row in rows if len(row) in widths and len(row) > 1]
        if len(rows[0]) not in widths or len(rows[-1]) not in widths or 2 * len(full) <= len(rows):
            return False
        numbers = Counter(i for row in full for i, cell in enumerate(row) if _is_number(cell))
        if numbers:
            return max(numbers.values()) > 1
        return not self.numeric and (self.widths is not None or len(full) > 2)


def given_syntax(options: ReadOptions) -> Syntax:
    """Make the syntax that the options give, with the usual choices for what they leave open."""
    delimiter = _character("delimiter", options.delimiter, _DELIMITERS)
    quote = _character("quote", options.quote, _NONE)
    escape = _character("escape", options.escape, _NONE)
    comment = _character("comment mark", options.comment, _NONE)
    syntax = Syntax(
        delimiter or ",",
        '"' if quote is None else quote,
        comment="#" if comment is None else comment,
        quote_is_given=quote is not None,
        comment_is_given=comment is not None,
    )
    escape = "" if escape == syntax.quote else escape
    if escape is not None or not syntax.quote:
        syntax = replace(syntax, escapes=(escape or "",))
    marks = [mark for mark in (delimiter, syntax.quote, escape, comment) if mark]
    if len(set(marks)) < len(marks):
        raise InputError("the delimiter, the quote, the escape and the comment mark must differ")
    return syntax


def _character(role: str, given: str | None, words: dict[str, str]) -> str | None:
    if given is None or given.lower() in words:
        return given and words[given.lower()]
    if len(given) != 1 or not given.isascii() or given in "\r\n":
        named = " or ".join(word for word in words if word.isalpha())
        raise InputError(f"the {role} must be one ASCII character or {named}, not {given!r}")
    return given


def _is_number(cell: bytes) -> bool:
    return is_number(cell.strip().decode("latin-1"))


@dataclass(frozen=True)
class _Grammar:
    record: re.Pattern[bytes]
    cells: re.Pattern[bytes]  # each after a delimiter: what is in quotes, or else what is bare
    escaped: re.Pattern[bytes]  # a character and what escapes it


@cache
def _grammar(delimiter: str, quote: str, escape: str) -> _Grammar:
    d = r" \t" if delimiter == SPACE else re.escape(delimiter)
    q, e = re.escape(quote), re.escape(escape)
    gap, pad = (f"[{d}]++", "") if delimiter == SPACE else (d, " *+")
    pair, rest = (rf"|{e}[\s\S]" if escape else ""), rf"[^{d}\r\n]*+"
    if quote:
        quoted = rf"{pad}{q}((?:[^{q}{e}]++|{q}{q}{pair})*+){q}{pad}(?![^{d}\r\n])"
        bare = rf"{pad}(?:{q}(?:[^{q}{e}\r\n]++|{q}{q}{pair})*+{q}|(?!{q})){rest}"
        escaped = rf"(?:{q}(?={q})|{e}(?=[{q}{e}]))(.)" if escape else f"{q}({q})"
    else:
        quoted, bare = "(?!)()", rf"(?:[^{d}{e}\r\n]++{pair})*+"
        escaped = rf"{e}([{d}{e}\r\n\"])" if escape else "(?!)()"
    cell = f"(?>{quoted}|({bare}))"
    patterns = (rf"{cell}(?:{gap}{cell})*+(?=[\r\n])", gap + cell, escaped)
    return _Grammar(*(re.compile(pattern.encode()) for pattern in patterns))


@dataclass
class StandardText:
    text: bytes
    end: int  # of what it was made from
    joins_lines: bool = False
    has_escapes: bool = False
    has_comments: bool = False
    doubt: bytes | None = None  # the first line with a quote that may or may not join lines


def standardise(data: bytes, stop: int, syntax: Syntax, longest: int, final: bool) -> StandardText:
    """Rewrite the records that start before `stop`, which follows a line end.

    Unless `data` is `final`, this ends early at a record that needs more of it.
    """
    marks = {'"', syntax.quote or syntax.escapes[0], syntax.comment} - {""}
    if not stop or not any(mark.encode() in data for mark in marks):
        return StandardText(data[:stop], stop)
    scan = _Scan(data, stop, syntax)
    result, pieces, place = StandardText(b"", stop), [], 0
    while place < stop:
        start, joins_lines = scan.next_suspect(place)
        pieces.append(data[place:start])
        result.joins_lines |= joins_lines
        place = start
        if start == stop or (record := syntax.read(data, start, longest, final)) is None:
            break
        place = record.end + 1
        pieces += [join_cells(record.cells, syntax.delimiter), data[record.end : place]]
        result.joins_lines |= _LF in pieces[-2] or _CR in pieces[-2]
        result.has_escapes |= bool(record.escape)
        result.has_comments |= not record.cells
        if record.in_doubt and result.doubt is None:
            result.doubt = data[start : record.end]
    result.text, result.end = b"".join(pieces), place
    return result


class _Scan:
    """Finds the records that may not be standard.

    In standard CSV, quotes open and close by turns. A stray one swaps the turns of all that follow,
    so the suspects are worked out for either parity, when it is first needed.
    """

    def __init__(self, data: bytes, stop: int, syntax: Syntax) -> None:
        self._syntax = syntax
        self._codes = codes = np.frombuffer(data, np.uint8, stop)
        self._quotes = np.flatnonzero(codes == _QUOTE)
        self._ends = np.flatnonzero((codes == _LF) | (codes == _CR))
        self._delimiters = b" \t" if syntax.delimiter == SPACE else syntax.delimiter.encode()
        self._found: dict[int, tuple[Ints, Ints]] = {}

        starts = np.append(0, self._ends[:-1] + 1)
        self._odd = [starts[_among(codes[starts], syntax.comment.encode())]]
        if syntax.quote != '"':
            special = f'"{syntax.quote or syntax.escapes[0]}'.encode()
            self._odd.append(np.flatnonzero(_among(codes, special)))
        elif (escape := syntax.escapes[0] or syntax.escapes[-1]) and escape.encode() in data:
            escapes = np.flatnonzero(codes == ord(escape))
            escapable = f'"{syntax.escapes[0]}'.encode()
            self._odd.append(escapes[_among(codes[escapes + 1], escapable)])

    def next_suspect(self, place: int) -> tuple[int, bool]:
        """Return where the next suspect starts or the data ends, and if quotes join lines first."""
        parity = int(self._quotes.searchsorted(place)) % 2
        if parity not in self._found:
            self._found[parity] = self._suspects(parity)
        starts, joins = self._found[parity]
        start = int(starts[starts.searchsorted(place)])
        return start, bool(joins.searchsorted(place) < joins.searchsorted(start))

    def _suspects(self, parity: int) -> tuple[Ints, Ints]:
        """The starts of the suspect records, and the line ends that are inside quotes."""
        codes, ends = self._codes, self._ends
        opening, closing = self._quotes[parity::2], self._quotes[1 - parity :: 2]
        edges = b'"\r\n' + self._delimiters
        inside = self._quotes.searchsorted(ends) % 2 != parity
        signs = [
            *self._odd,
            opening[~_among(codes[opening - 1], edges)],
            closing[~_among(codes[closing + 1], edges)],
            ends[-1:][inside[-1:]],
        ]
        if inside.any():  # a quote that joins a whole row to the next may be a stray one
            delimiters = np.flatnonzero(codes == self._delimiters[0]).searchsorted(ends)
            least = self._syntax.widths[0] if self._syntax.widths else 0
            signs.append(ends[inside & (np.diff(delimiters, prepend=0) >= least - 1)])
        starts = np.append(0, ends[~inside] + 1)
        suspects = starts[starts.searchsorted(np.sort(np.concatenate(signs)), "right") - 1]
        return np.append(suspects, len(codes)), ends[inside]


def _among(codes: Ints, wanted: bytes) -> Mask:
    table = np.zeros(256, bool)
    table[list(wanted)] = True
    return table[codes]


def join_cells(cells: list[bytes], delimiter: str) -> bytes:
    return delimiter.encode().join(b'"' + cell.replace(b'"', b'""') + b'"' for cell in cells)


def split_cells(record: str, delimiter: str) -> list[str]:
    """Cut a standard record into its cells, unquoted and trimmed."""
    record = record.rstrip("\r\n")
    if '"' not in record:
        return [cell.strip() for cell in record.split(None if delimiter == SPACE else delimiter)]
    found = _cell(delimiter).findall(delimiter + record)
    return [(quoted.replace('""', '"') or bare).strip() for quoted, bare in found]


@cache
def _cell(delimiter: str) -> re.Pattern[str]:
    mark = re.escape(delimiter)
    gap, bare = (r"\s+", r"\S+") if delimiter == SPACE else (mark, f"[^{mark}]*")
    return re.compile(rf'{gap}(?:"((?:[^"]|"")*+)"|({bare}))')


def records(data: bytes, quoted: bool) -> list[bytes]:
    """Cut text into records, each with its line end. The LF of a CRLF is a blank one of its own."""
    codes = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero((codes == _LF) | (codes == _CR))
    if quoted and _QUOTE in data:
        ends = ends[np.flatnonzero(codes == _QUOTE).searchsorted(ends) % 2 == 0]
    edges = [0, *(ends + 1).tolist(), len(data)]
    return [data[start:end] for start, end in pairwise(edges) if end > start]
