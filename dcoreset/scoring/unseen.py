"""Levels that a model lacks: what their rows get, and how many there were."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from dcoreset.errors import Note
from dcoreset.maths.algebra.matrix import Ints
from dcoreset.table.blocks import Block
from dcoreset.table.grouping import Grouping
from dcoreset.table.sparse_parts import UnseenRows

_ADVICE = "; --unseen baseline or --unseen missing lets such rows pass"
_OUTCOMES = {"baseline": "given the baseline", "missing": "treated as missing"}


@dataclass(frozen=True)
class Unseen:
    """The rows that have such a level."""

    rows: int = 0
    by_feature: Counter[str] = field(default_factory=Counter)
    examples: Mapping[str, str] = field(default_factory=dict)  # a level for each feature

    @classmethod
    def of(cls, found: Iterable[tuple[str, UnseenRows]]) -> Unseen:
        """Count the rows of one batch. Several models may find the same ones."""
        rows, examples = dict[str, Ints](), dict[str, str]()
        for name, own in found:
            rows[name] = np.union1d(rows.get(name, own.rows), own.rows)
            examples.setdefault(name, own.example)
        total = len(np.unique(np.concatenate([*rows.values(), []])))
        return cls(total, Counter({name: len(own) for name, own in rows.items()}), examples)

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


def under_policy(block: Block, policy: str) -> Block:
    """Refuse a block's rows of unseen levels, leave them out, or keep them as baselines."""
    if policy == "error" and (error := block.unseen_level(_ADVICE)):
        raise error
    if policy == "missing" and block.unseen:
        return block.without(np.concatenate([own.rows for own in block.unseen.values()]))
    return block


def no_model(grouping: Grouping, key: str) -> str:
    return f"the group {grouping.describe(key)} has no model; --unseen missing lets such rows pass"
