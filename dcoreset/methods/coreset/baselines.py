"""A category's baseline, its first level, stays the same through a coreset's updates.

Otherwise a new level that sorts first would change what the intercept and every level mean.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from dcoreset.errors import Note
from dcoreset.results.coreset import AnyCoreset, CoresetRecord
from dcoreset.results.groups import gathered
from dcoreset.table.baselines import led_by, with_chosen_baselines
from dcoreset.table.design import BaselineChoice
from dcoreset.table.grouping import Grouping
from dcoreset.table.interactions import Dictionary, sorted_codes
from dcoreset.table.layout import Layout

Baselines: TypeAlias = Mapping[str, Dictionary]  # each category's first level, by its name


def baselines(earlier: AnyCoreset | None, grouping: Grouping | None) -> dict[str, Baselines]:
    """Return an earlier coreset's baselines, under the keys that its groups have in `grouping`."""
    if earlier is None or (earlier.grouping and earlier.grouping.names) != (
        grouping and grouping.names
    ):
        return {}
    keys = {"": ""}
    if grouping and earlier.grouping:
        found = zip(earlier.grouping.codes, grouping.keys_of(earlier.grouping.levels), strict=True)
        keys = {old: new for old, new in found if new is not None}
    return {keys[key]: _firsts(own.layout) for key, own in earlier.members.items() if key in keys}


def _firsts(layout: Layout) -> Baselines:
    """Each first level. In an interaction, a level can be a baseline even with no intercept."""
    pairs = zip(layout.design.sparse, layout.levels, strict=True)
    if not (layout.design.intercept or any(f.categories for f in layout.design.sparse)):
        return {}
    return {f.name: own.take(np.arange(1)) for f, own in pairs if own and f.kind != "vector"}


def _code(level: Dictionary, levels: Dictionary) -> int:
    """Find one level, which may be of a feature that had other factors before a rebuild."""
    return int(levels.find(level)[0]) if len(level.factors) == len(levels.factors) else -1


def with_baselines(layout: Layout, wanted: Baselines) -> Layout:
    """Put the wanted levels first, if they have rows: or nothing would determine the intercept."""
    levels, has_one = list(layout.levels), _firsts(layout).keys() & wanted.keys()
    for place, (feature, own) in enumerate(zip(layout.design.sparse, layout.levels, strict=True)):
        if feature.name in has_one and (first := _code(wanted[feature.name], own)) >= 0:
            levels[place] = led_by(feature, own, first)
    return replace(layout, levels=tuple(levels))


def rebased(coreset: CoresetRecord, wanted: Baselines) -> CoresetRecord:
    """Reorder a coreset's columns so that it has the wanted baselines."""
    return _in_layout(coreset, with_baselines(coreset.layout, wanted))


def as_chosen(coreset: CoresetRecord, choice: BaselineChoice) -> CoresetRecord:
    """Give a coreset other baselines than it was made with. Its factor has every level."""
    own = coreset.layout
    layout = Layout(replace(own.design, baselines=choice), own.levels)
    if choice.rule == "first":
        pairs = zip(own.design.sparse, own.levels, strict=True)
        levels = (
            each if f.kind == "vector" else each.take(sorted_codes(f, each)) for f, each in pairs
        )
        layout = replace(layout, levels=tuple(levels))
    totals = coreset.factor.totals[layout.positions_in(own)]
    return _in_layout(coreset, with_chosen_baselines(layout, totals))


def _in_layout(coreset: CoresetRecord, layout: Layout) -> CoresetRecord:
    positions = coreset.layout.positions_in(layout)
    anchoring = coreset.anchoring and coreset.anchoring.reordered(np.argsort(positions))
    factor = coreset.factor.spread(positions, layout.width)
    return replace(coreset, layout=layout, factor=factor, anchoring=anchoring)


def lost_baselines(earlier: AnyCoreset | None, coreset: AnyCoreset) -> list[Note]:
    """Give a note for each baseline of an earlier coreset that could not be kept."""
    kept = baselines(earlier, coreset.grouping)
    notes = {key: _lost(kept.get(key, {}), own.layout) for key, own in coreset.members.items()}
    return gathered(coreset.grouping, notes) if coreset.grouping else notes[""]


def _lost(before: Baselines, layout: Layout) -> list[Note]:
    sparse, notes = {feature.name: feature for feature in layout.design.sparse}, []
    for name, first in _firsts(layout).items():
        if name not in before or _code(before[name], first) == 0:
            continue
        old, new = before[name].names[0].as_py(), first.names[0].as_py()
        factors = {category.name for category in sparse[name].categories}
        is_borrowed = bool(factors) and factors <= sparse.keys()
        if not is_borrowed and f"{name}={new}" not in layout.coefficients:
            shift = "so the intercept and the other levels' coefficients have shifted"
            now = f"It is now {new!r}, {shift}"
            notes.append(Note(f"the baseline of {name!r}, {old!r}, has no rows left. {now}"))
    return notes
