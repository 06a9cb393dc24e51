"""A summary for each of some levels, such as groups or folds, which merges level by level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic

from dcoreset.engines.base import S
from dcoreset.table.interactions import Dictionary


@dataclass(frozen=True)
class Keyed(Generic[S]):
    """Summaries by level. A merge matches the levels by value, and appends the new ones."""

    levels: Dictionary
    summaries: Sequence[S]  # one for each level

    def __len__(self) -> int:
        return len(self.summaries)

    def merge(self, other: Keyed[S]) -> Keyed[S]:
        levels, codes = self.levels.union(other.levels)
        summaries = dict(enumerate(self.summaries))
        for code, own in zip(codes.tolist(), other.summaries, strict=True):
            summaries[code] = summaries[code].merge(own) if code in summaries else own
        return Keyed(levels, [summaries[code] for code in range(len(levels))])

    def by_name(self, known: Dictionary) -> dict[str, S]:
        """Return the summaries by their levels' names in `known`, or else by their own."""
        names, found = known.names.to_pylist(), dict[str, S]()
        codes = known.find(self.levels).tolist()
        for code, name, own in zip(
            codes, self.levels.names.to_pylist(), self.summaries, strict=True
        ):
            key = name if code < 0 else names[code]
            found[key] = found[key].merge(own) if key in found else own
        return found
