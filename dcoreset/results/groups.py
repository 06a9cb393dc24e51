"""What the results of groups share: their notes, each told once, and their grouping in a file."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from dcoreset.errors import Note
from dcoreset.maths.algebra.matrix import Ints
from dcoreset.results.migrations import current_keys
from dcoreset.table.grouping import Grouping
from dcoreset.table.interactions import levels_from
from dcoreset.table.stored_design import design_from, to_stored

_MOST_NOTES = 20


def gathered(grouping: Grouping, notes: Mapping[str, Iterable[Note]]) -> list[Note]:
    """Tell each of the groups' notes once, with the groups that it is about."""
    whose: dict[Note, tuple[str, int]] = {}
    for key, own in notes.items():
        for note in dict.fromkeys(own):
            first, count = whose.get(note, (key, 0))
            whose[note] = first, count + 1
    return told_once(grouping, whose, len(notes))


def told_once(grouping: Grouping, whose: Mapping[Note, tuple[str, int]], groups: int) -> list[Note]:
    """Do as `gathered`, given for each note its first group's key and its number of groups."""

    def named(note: Note) -> Note:
        key, count = whose[note]
        others = f" and {count - 1:,} more" * (count > 1)
        return note.reworded(f"in the group {grouping.describe(key)}{others}: {note}")

    shared = [note for note, (_, count) in whose.items() if count == groups]
    own = [note for note, (_, count) in whose.items() if count < groups]
    # Every group may have its own count of dropped rows. Those must not crowd out the rest.
    others = _few(
        [n for n in own if n.kind != "dropped"], named, "notes are on the groups' own results"
    )
    return (
        shared
        + others
        + _few([n for n in own if n.kind == "dropped"], named, "groups have rows left out", 3)
    )


def left_out(grouping: Grouping, reasons: Mapping[str, str]) -> list[Note]:
    """Give a note for each of the first groups that could not be fitted."""

    def note(key: str) -> Note:
        return Note(f"the group {grouping.describe(key)} is left out: {reasons[key]}")

    return _few(list(reasons), note, "groups are left out")


def _few(
    items: Sequence[Any], note: Callable[[Any], Note], rest: str, most: int = _MOST_NOTES
) -> list[Note]:
    if (more := len(items) - most) <= 1:
        return list(map(note, items))
    return [*map(note, items[:most]), Note(f"{more:,} more {rest}")]


def stored_grouping(grouping: Grouping, codes: Ints) -> dict[str, Any]:
    """Return a grouping as a file holds it: a design whose one feature has these groups' levels."""
    return to_stored(grouping.design, [grouping.levels.take(codes)])


def grouping_from(stored: Mapping[str, Any], keys: Sequence[str]) -> tuple[Grouping, list[str]]:
    """Read the grouping of the groups with these keys. Also returns the keys as they now are."""
    design = design_from(stored)
    keys = current_keys(keys, design)
    levels = levels_from(stored["features"][0] | {"levels": keys}, design.features[0])
    return Grouping(design, levels).knowing(levels)[0], keys
