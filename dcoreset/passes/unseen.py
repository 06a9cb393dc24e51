"""Levels that a model lacks: what their rows get, and how many there were."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dcoreset.errors import Note, RowError
from dcoreset.maths.algebra.matrix import Mask
from dcoreset.table.blocks import Block, UnseenLevel
from dcoreset.table.grouping import Grouping
from dcoreset.table.interactions import stand_ins
from dcoreset.table.layout import Layout

_OUTCOMES = {"baseline": "given the baseline", "missing": "treated as missing"}


@dataclass(frozen=True)
class Unseen:
    """The rows that have such a level."""

    rows: int = 0
    by_feature: Counter[str] = field(default_factory=Counter)
    examples: Mapping[str, str] = field(default_factory=dict)  # a level for each feature

    def merge(self, other: Unseen) -> Unseen:
        examples = {**other.examples, **self.examples}
        return Unseen(self.rows + other.rows, self.by_feature + other.by_feature, examples)

    def notes(self, policy: str) -> list[Note]:
        return [
            Note(
                f"{rows:,} {'row has' if rows == 1 else 'rows have'} an unseen level of {name!r}, "
                f"such as {self.examples[name]!r}: {_OUTCOMES[policy]}"
            )
            for name, rows in self.by_feature.items()
        ]


@dataclass(frozen=True)
class Sightings:
    """In one batch: for each feature, which rows have an unseen level, and one such level."""

    rows: dict[str, Mask] = field(default_factory=dict)
    examples: dict[str, str] = field(default_factory=dict)

    def counted(self) -> Unseen:
        by_feature = +Counter({name: int(mask.sum()) for name, mask in self.rows.items()})
        rows = np.any(list(self.rows.values()), axis=0)
        return Unseen(int(rows.sum()), by_feature, self.examples)


def advised(error: UnseenLevel) -> RowError:
    advice = "--unseen baseline or --unseen missing lets such rows pass"
    return RowError(error.row, f"{error.problem}; {advice}")


def no_model(grouping: Grouping, key: str) -> str:
    return f"the group {grouping.describe(key)} has no model; --unseen missing lets such rows pass"


def in_layout(block: Block, layout: Layout, policy: str, sightings: Sightings) -> Block:
    """The block in a model's layout. Its unseen levels are added to `sightings`."""
    if policy == "error":
        try:
            return block.aligned(layout)
        except UnseenLevel as error:
            raise advised(error) from None

    is_lacking, start = block.layout.positions_in(layout) < 0, layout.dense_width
    relabelled, has_any = [], np.zeros(len(block), bool)
    for feature, own in zip(layout.design.sparse, block.layout.levels, strict=True):
        lacking = np.flatnonzero(is_lacking[start : start + len(own)])
        if len(lacking) and feature.kind != "vector":
            marked = np.zeros(block.layout.width)
            marked[start + lacking] = 1
            has_any |= (has := block.rows.z @ marked != 0)
            rows = sightings.rows.setdefault(feature.name, np.zeros(len(block.batch), bool))
            rows[block.positions(np.flatnonzero(has))] = True
            sightings.examples.setdefault(feature.name, own[lacking[0]])
            instead = stand_ins([own[j] for j in lacking.tolist()], feature, layout.levels_by_name)
            own = tuple(instead.get(level, level) for level in own)
        relabelled.append(own)
        start += len(own)
    block = replace(block, layout=Layout(block.layout.design, tuple(relabelled))).aligned(layout)
    if policy == "baseline" or not has_any.any():
        return block
    left = block.rows.take(kept := np.flatnonzero(~has_any))
    totals = np.dot(left.weights, left.z.dense)
    return replace(block, rows=left, totals=totals, used=block.positions(kept))
