"""What the files of earlier releases need, as they are read. No other module knows of it.

Levels were once stored by name alone. Those are read as text, which `Levels` matches to any type.

A whole float was once spelled 1e+10 or -0, where it is now 10000000000 or 0. A coreset's levels
and any group's key are respelled. A model's levels name its coefficients, so they stay.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import pyarrow as pa

from dcoreset.sources.columns.cells import decoded, in_digits
from dcoreset.sources.columns.kinds import plain
from dcoreset.table.design import Design, Feature
from dcoreset.table.interactions import levels_from, split_name, stored_levels
from dcoreset.table.layout import Layout
from dcoreset.table.records import with_column

_Spellings: TypeAlias = Mapping[str, Mapping[str, str]]  # by column, and by stored name


def current_keys(keys: Sequence[str], design: Design) -> list[str]:
    """Respell the keys of the groups that a design's one feature makes."""
    spellings = _spellings(design, [keys])
    return [_respelled(key, design.features[0], spellings) for key in keys]


def current_levels(layout: Layout, table: pa.Table) -> tuple[Layout, pa.Table]:
    """Respell a coreset's levels. A column of floats becomes text if one keeps its spelling."""
    design = layout.design
    if not (spellings := _spellings(design, [*layout.level_names.values()])):
        return layout, table

    def respelled(feature: Feature, levels: Any) -> Any:
        if feature.kind == "vector":
            return levels
        stored = stored_levels(levels)
        names = [_respelled(name, feature, spellings) for name in stored["levels"]]
        return levels_from(stored | {"levels": names}, feature)

    for name, own in spellings.items():
        if own.keys() & own.values() and pa.types.is_floating(plain(table[name].type)):
            texts = decoded(table[name].combine_chunks()).cast(pa.string()).to_pylist()
            column = pa.array([own.get(text, text) for text in texts], pa.string())
            table = with_column(table, name, column)
    return Layout(design, tuple(map(respelled, design.sparse, layout.levels))), table


def _spellings(design: Design, names: Sequence[Sequence[Any]]) -> _Spellings:
    """For the names that are not in digits. One stays if it would become another, or missing."""
    found: dict[str, set[str]] = defaultdict(set)
    for feature, own in zip(design.sparse, names, strict=True):
        for name in own if feature.kind != "vector" else ():
            for category, part in _parts(name, feature):
                if category.kind == "ordinal":
                    found[category.name].add(part)
    spellings: dict[str, dict[str, str]] = defaultdict(dict)
    for name, parts in found.items():
        for part in parts:
            if (new := in_digits(part)) != part:
                is_taken = new in parts or new in design.na_texts(name)
                spellings[name][part] = part if is_taken else new
    return dict(spellings)


def _respelled(name: str, feature: Feature, spellings: _Spellings) -> str:
    parts = [spellings.get(each.name, {}).get(own, own) for each, own in _parts(name, feature)]
    escaped = (re.sub(r"[:\\]", r"\\\g<0>", part) for part in parts)
    return parts[0] if len(parts) == 1 else ":".join(escaped)


def _parts(name: str, feature: Feature) -> list[tuple[Feature, str]]:
    return list(zip(feature.categories or [feature], split_name(name, feature), strict=True))
