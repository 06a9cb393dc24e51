"""A category's baseline, its first level, stays the same through a coreset's updates.

Otherwise a new level that sorts first would change what the intercept and every level mean.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from dcoreset.errors import Note
from dcoreset.results.coreset import CoresetRecord
from dcoreset.results.groups import gathered
from dcoreset.table.interactions import Dictionary, sorted_codes
from dcoreset.table.layout import Layout

Baselines: TypeAlias = Mapping[str, Mapping[str, Any]]  # for each group's key, by category


def baselines(coreset: CoresetRecord) -> Baselines:
    return {key: _firsts(own.header.layout) for key, own in coreset.members.items()}


def _firsts(layout: Layout) -> dict[str, Any]:
    """Each first level. In an interaction, a level can be a baseline even with no intercept."""
    pairs = zip(layout.design.sparse, layout.levels, strict=True)
    has_them = layout.design.intercept or any(f.categories for f in layout.design.sparse)
    return {
        f.name: own.take(np.arange(1))
        for f, own in pairs
        if has_them and own and f.kind != "vector"
    }


def with_baselines(layout: Layout, wanted: Mapping[str, Any]) -> Layout:
    """A level with no rows cannot be the baseline: nothing would determine the intercept."""
    levels, has_one = list(layout.levels), _firsts(layout)
    for place, feature in enumerate(layout.design.sparse):
        if feature.name in has_one and feature.name in wanted:
            own = levels[place]
            order, [first] = sorted_codes(feature, own), own.find(wanted[feature.name])
            if first >= 0:
                levels[place] = own.take(np.append(first, order[order != first]))
    return replace(layout, levels=tuple(levels))


def rebased(coreset: CoresetRecord, kept: Baselines) -> CoresetRecord:
    if coreset.groups:
        groups = {key: rebased(own, {"": kept.get(key, {})}) for key, own in coreset.groups.items()}
        return replace(coreset, groups=groups)
    header = coreset.header
    layout = with_baselines(header.layout, kept.get("", {}))
    positions = header.layout.positions_in(layout)
    anchoring = header.anchoring and header.anchoring.reordered(np.argsort(positions))
    factor = header.factor.spread(positions, layout.width)
    header = replace(header, layout=layout, factor=factor, anchoring=anchoring)
    return replace(coreset, header=header)


def moved(kept: Baselines, coreset: CoresetRecord) -> list[Note]:
    notes = {k: _moved(kept.get(k, {}), own.header.layout) for k, own in coreset.members.items()}
    return gathered(coreset.grouping, notes) if coreset.grouping else notes[""]


def _moved(before: Mapping[str, Any], layout: Layout) -> list[Note]:
    """A note for each baseline that could not be kept."""
    sparse = {feature.name: feature for feature in layout.design.sparse}

    def first(levels: Dictionary) -> str:
        return levels.names[0].as_py()

    def has_its_own(name: str, level: str) -> bool:
        factors = {category.name for category in sparse[name].categories}
        is_borrowed = bool(factors) and factors <= sparse.keys()
        return not is_borrowed and f"{name}={level}" not in layout.coefficients

    return [
        Note(
            f"the baseline of {name!r}, {first(before[name])!r}, has no rows left. It is now "
            f"{first(level)!r}, so the intercept and the other levels' coefficients have shifted"
        )
        for name, level in _firsts(layout).items()
        if name in before and level.find(before[name])[0] < 0 and has_its_own(name, first(level))
    ]
