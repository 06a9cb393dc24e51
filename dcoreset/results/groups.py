"""What the results of groups share: their notes, each told once, and their grouping in a file."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dcoreset.errors import Note
from dcoreset.results.migrations import current_keys
from dcoreset.results.model import ModelRecord, by_key
from dcoreset.table.grouping import Grouping
from dcoreset.table.interactions import levels_from
from dcoreset.table.layout import design_from, to_stored

_MOST_NOTES = 20


def gathered(grouping: Grouping, notes: Mapping[str, Iterable[Note]]) -> list[Note]:
    """Tell each of the groups' notes once, with the groups that it is about."""
    owners: dict[Note, list[str]] = defaultdict(list)
    for key, own in notes.items():
        for note in dict.fromkeys(own):
            owners[note].append(key)
    shared = [note for note, keys in owners.items() if len(keys) == len(notes)]
    own = [note for note, keys in owners.items() if len(keys) < len(notes)]

    def named(chosen: Iterable[Note]) -> list[Note]:
        return [note.reworded(f"{_whose(grouping, owners[note])}: {note}") for note in chosen]

    # Every group may have its own count of dropped rows. Those must not crowd out the rest.
    others = _few(
        named(n for n in own if n.kind != "dropped"), "notes are on the groups' own results"
    )
    dropped = _few(
        named(n for n in own if n.kind == "dropped"), "groups have rows left out", most=3
    )
    return shared + others + dropped


def notes_of(models: Sequence[ModelRecord]) -> list[Note]:
    grouping, found = by_key(models)
    notes = {key: [note for model in own for note in model.notes] for key, own in found.items()}
    return gathered(grouping, notes) if grouping else list(dict.fromkeys(notes[""]))


def left_out(grouping: Grouping | None, reasons: Mapping[str, str]) -> list[Note]:
    """Give a note for each of the first groups that could not be fitted."""
    if grouping is None:
        return []
    notes = [
        Note(f"the group {grouping.describe(k)} is left out: {why}") for k, why in reasons.items()
    ]
    return _few(notes, "groups are left out")


def _few(notes: list[Note], others: str, most: int = _MOST_NOTES) -> list[Note]:
    more = len(notes) - most
    return notes if more <= 1 else [*notes[:most], Note(f"{more:,} more {others}")]


def _whose(grouping: Grouping, keys: Sequence[str]) -> str:
    others = f" and {len(keys) - 1:,} more" * (len(keys) > 1)
    return f"in the group {grouping.describe(keys[0])}{others}"


def stored_grouping(grouping: Grouping, keys: Iterable[str]) -> dict[str, Any]:
    """Return a grouping as a file holds it: a design whose one feature has these groups' levels."""
    codes = np.array([grouping.codes[key] for key in keys], np.intp)
    return to_stored(grouping.design, [grouping.levels.take(codes)])


def grouping_from(stored: Mapping[str, Any], keys: Sequence[str]) -> tuple[Grouping, list[str]]:
    """Read the grouping of the groups with these keys. Also returns the keys as they now are."""
    design = design_from(stored)
    keys = current_keys(keys, design)
    levels = levels_from(stored["features"][0] | {"levels": keys}, design.features[0])
    return Grouping(design, levels).with_levels(levels), keys
