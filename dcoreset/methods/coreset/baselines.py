"""A category's baseline, its first level, stays the same through a coreset's updates.

Otherwise a new level that sorts first would change what the intercept and every level mean.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dcoreset.results.coreset import CoresetRecord
from dcoreset.table.layout import Layout, sorted_levels


def baselines(layout: Layout) -> dict[str, Any]:
    """Each first level. In an interaction, a level can be a baseline even with no intercept."""
    pairs = zip(layout.design.sparse, layout.levels, strict=True)
    has_them = layout.design.intercept or any(f.categories for f in layout.design.sparse)
    return {f.name: own[0] for f, own in pairs if has_them and own and f.kind != "vector"}


def with_baselines(layout: Layout, wanted: Mapping[str, Any]) -> Layout:
    """A level with no rows cannot be the baseline: nothing would determine the intercept."""
    levels, has_one = list(layout.levels), baselines(layout)
    for place, feature in enumerate(layout.design.sparse):
        if feature.name in has_one and (first := wanted.get(feature.name)) in levels[place]:
            levels[place] = (first, *sorted_levels(feature, {*levels[place]} - {first}))
    return replace(layout, levels=tuple(levels))


def rebased(coreset: CoresetRecord, wanted: Mapping[str, Any]) -> CoresetRecord:
    header = coreset.header
    layout = with_baselines(header.layout, wanted)
    factor = header.factor.spread(header.layout.positions_in(layout), layout.width)
    return replace(coreset, header=replace(header, layout=layout, factor=factor))


def moved(before: Mapping[str, Any], layout: Layout) -> list[str]:
    """A note for each baseline that could not be kept."""
    sparse = {feature.name: feature for feature in layout.design.sparse}

    def has_its_own(name: str, level: str) -> bool:
        factors = {category.name for category in sparse[name].categories}
        is_borrowed = bool(factors) and factors <= sparse.keys()
        return not is_borrowed and f"{name}={level}" not in layout.coefficients

    return [
        f"the baseline of {name!r}, {before[name]!r}, has no rows left. It is now {level!r}, "
        "so the intercept and the other levels' coefficients have shifted"
        for name, level in baselines(layout).items()
        if before.get(name, level) != level and has_its_own(name, level)
    ]
