"""Rewrites any CSV as standard CSV, line for line, so that nothing later meets an odd quote.

In standard CSV, a quote encloses a whole cell or is doubled inside one, and there are no comments.
Nearly all records are so already. NumPy finds the others, and only those are read one by one.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from dcoreset.maths.algebra.matrix import Ints, Mask
from dcoreset.sources.text.csv.syntax import SPACE, Syntax

JOINED = "quotes join lines: some cells hold line ends. If each line is a row, set --quote none"
_QUOTE, _LF, _CR = b'"\n\r'


@dataclass
class Standard:
    text: bytes
    end: int  # of what it was made from
    joins_lines: bool = False
    has_escapes: bool = False
    has_comments: bool = False
    doubt: bytes | None = None  # the first line with a quote that may or may not join lines


def standardise(data: bytes, stop: int, syntax: Syntax, longest: int, final: bool) -> Standard:
    """The records that start before `stop`, which follows a line end.

    Unless `data` is `final`, this ends early at a record that needs more of it.
    """
    marks = {'"', syntax.quote or syntax.escapes[0], syntax.comment} - {""}
    if not stop or not any(mark.encode() in data for mark in marks):
        return Standard(data[:stop], stop)
    scan = _Scan(data, stop, syntax)
    result, pieces, place = Standard(b"", stop), [], 0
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
        """Where the next one starts, or the data ends; and whether quotes join lines before it."""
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
    """A standard record's cells, unquoted and trimmed."""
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
    """Each record, with its line end. The LF of a CRLF is a blank record of its own."""
    codes = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero((codes == _LF) | (codes == _CR))
    if quoted and _QUOTE in data:
        ends = ends[np.flatnonzero(codes == _QUOTE).searchsorted(ends) % 2 == 0]
    edges = [0, *(ends + 1).tolist(), len(data)]
    return [data[start:end] for start, end in pairwise(edges) if end > start]
