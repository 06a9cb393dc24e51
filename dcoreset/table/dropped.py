"""The note on rows that were left out, once they are too many to pass over."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from dcoreset.errors import Note, listing

_TOLERATED = 0.01  # of the rows that were read
_OPENING = "rows left out: "
_MOST_CAUSES = 5


def dropped_notes(used: int, dropped: int, causes: Mapping[str, int]) -> list[Note]:
    """One note or none. `causes` counts the rows of each, such as "'gust' is missing"."""
    if dropped <= _TOLERATED * (read := used + dropped):
        return []
    named = [f"{cause} in {rows:,}" for cause, rows in Counter(causes).most_common(_MOST_CAUSES)]
    if (others := len(causes) - len(named)) > 0:
        named.append(f"and {others:,} more columns")
    why = f"; {', '.join(named)}" * bool(named)
    return [Note(f"{_OPENING}{dropped:,} of {read:,} ({dropped / read:.1%}){why}", "dropped")]


def keyless_note(columns: Sequence[str], rows: int, read: int) -> Note:
    """The note on the rows that lack a value in one of the columns that make the groups."""
    note = f"rows left out as they have no group: {rows:,}"
    if rows <= _TOLERATED * read:
        return Note.info(note)
    return Note(f"{note} of {read:,} ({rows / read:.1%}); they lack a value of {listing(columns)}")


def all_causes(each: Iterable[Mapping[str, int]]) -> dict[str, int]:
    """The causes of several tables, as those of their union."""
    return dict(sum(map(Counter, each), Counter[str]()))


def stored_note(text: str) -> Note:
    """Make a note of a text from a file or a pickle, which holds no kind or severity."""
    return Note(text, "dropped" if text.startswith(_OPENING) else "other")
