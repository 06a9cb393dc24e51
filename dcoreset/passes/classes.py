"""A pass over a text target alone, for its two levels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from dcoreset.errors import InputError, listing
from dcoreset.passes.blockwise import Passes
from dcoreset.table.blocks import Block
from dcoreset.table.design import Design, Feature
from dcoreset.table.outcomes import Classes


@dataclass(frozen=True)
class _Levels:
    target: str
    found: frozenset[str]

    def __post_init__(self) -> None:
        if len(self.found) > 2:
            raise InputError(
                f"the target {self.target!r} has more than two classes "
                f"({listing(sorted(self.found), 5)}), and logistic loss needs two. Set one against "
                f"the rest, as in --target \"y == 'a'\", or choose two with --where"
            )

    def merge(self, other: _Levels) -> _Levels:
        return _Levels(self.target, self.found | other.found)


def _levels(blocks: Iterator[Block], stream: np.random.Generator) -> _Levels:
    each = (
        _Levels(b.layout.design.sparse[0].name, frozenset(b.layout.levels[0].names.to_pylist()))
        for b in blocks
    )
    return reduce(_Levels.merge, each)


def find_classes(passes: Passes, design: Design, target: str) -> Classes:
    """The event is the level that sorts last, as "yes" does after "no"."""
    alone = replace(design, features=(Feature(target, "category"),), targets=(), offset=None)
    levels, _ = passes.first("classes", _levels, replace(alone, keep=(), classes=()))
    if len(levels.found) < 2:
        raise InputError(
            f"the target {target!r} has only the class {listing(levels.found)}, "
            "and logistic loss needs two"
        )
    return Classes(target, *sorted(levels.found, key=lambda level: (level.casefold(), level)))
