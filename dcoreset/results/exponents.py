"""Files from releases that spelled a whole float as 1e+10 or -0, where it is now 10000000000 or 0.

A coreset's levels and any group's key are respelled as they are read. A model's levels name its
coefficients, so they stay, and `Layout.positions_in` matches them.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import pyarrow as pa

from dcoreset.sources.columns.cells import decoded
from dcoreset.sources.columns.kinds import plain
from dcoreset.sources.columns.whole import in_digits
from dcoreset.table.design import Design, Feature
from dcoreset.table.grouping import Grouping
from dcoreset.table.interactions import cell_of, levels_in
from dcoreset.table.layout import Layout

_Spellings: TypeAlias = Mapping[str, Mapping[str, str]]  # by column, and by stored level


def current_keys(keys: Iterable[str], grouping: Grouping) -> dict[str, str]:
    stored, [cells] = list(keys), grouping.design.features
    spellings = _spellings(grouping.design, [stored])
    return {key: _respelled(key, cells, spellings) for key in stored}


def current_levels(layout: Layout, table: pa.Table) -> tuple[Layout, pa.Table]:
    """A column of floats becomes text if one of its levels has to keep its spelling."""
    design = layout.design
    if not (spellings := _spellings(design, layout.levels)):
        return layout, table
    levels = tuple(
        own if feature.kind == "vector" else tuple(_respelled(n, feature, spellings) for n in own)
        for feature, own in zip(design.sparse, layout.levels, strict=True)
    )
    for name, own in spellings.items():
        if own.keys() & own.values() and pa.types.is_floating(plain(table[name].type)):
            texts = decoded(table[name].combine_chunks()).cast(pa.string()).to_pylist()
            column = pa.array([own.get(text, text) for text in texts], pa.string())
            table = table.set_column(table.column_names.index(name), name, column)
    return Layout(design, levels), table


def _spellings(design: Design, levels: Sequence[Sequence[Any]]) -> _Spellings:
    """Of those not in digits. One stays if it would become another level, or a missing value."""
    found: dict[str, set[str]] = defaultdict(set)
    for feature, own in zip(design.sparse, levels, strict=True):
        for level in own if feature.kind != "vector" else ():
            for category, part in _parts(level, feature):
                if category.kind == "ordinal":
                    found[category.name].add(part)
    spellings: dict[str, dict[str, str]] = defaultdict(dict)
    for name, parts in found.items():
        for part in parts:
            if (new := in_digits(part)) != part:
                spellings[name][part] = (
                    part if new in parts or new in design.na_texts(name) else new
                )
    return dict(spellings)


def _respelled(level: str, feature: Feature, spellings: _Spellings) -> str:
    parts = _parts(level, feature)
    return cell_of([spellings.get(category.name, {}).get(own, own) for category, own in parts])


def _parts(level: str, feature: Feature) -> list[tuple[Feature, str]]:
    if not feature.categories:
        return [(feature, level)]
    return list(zip(feature.categories, levels_in(level, feature), strict=True))
