"""The census: a pass that finds the groups, counts each one's rows, and refuses any bad row.

Its summaries are arrays over the groups, so a million groups cost no more Python than two do.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import pyarrow as pa

from dcoreset.engines.base import fold
from dcoreset.errors import InputError, RowError
from dcoreset.maths.algebra.matrix import Ints
from dcoreset.passes.blockwise import Tally
from dcoreset.passes.runner import Passes
from dcoreset.sources.columns.cells import from_numpy
from dcoreset.table.blocks import Block, Cause, usable_rows
from dcoreset.table.design import Design
from dcoreset.table.grouping import Grouping
from dcoreset.table.interactions import Dictionary
from dcoreset.table.reader import ColumnReader

T = TypeVar("T")

MOST_GROUPS = 2_000_000


@dataclass(frozen=True)
class GroupSums:
    """Some named sums for each of some groups. `rows` counts all rows, with a group or not."""

    levels: Dictionary
    sums: Mapping[Hashable, Any]  # "read", "used", each `Cause`, and whatever else is added
    rows: int
    nbytes: int = 0  # of those rows

    def __post_init__(self) -> None:
        if len(self.levels) > MOST_GROUPS:
            raise InputError(
                f"--by gives over {MOST_GROUPS:,} groups, which is the limit. If the column is an "
                "ID, group by another; or take some groups at a time, with --where"
            )

    @classmethod
    def counted(cls, levels: Dictionary, codes: Ints, block: Block, batch: pa.RecordBatch) -> Self:
        """Count a batch's rows. The block is of those that have a group, with these codes."""
        masks: dict[Any, Any] = {"read": slice(None), **block.lost}
        sums = {
            name: np.bincount(codes[mask], minlength=len(levels)) for name, mask in masks.items()
        }
        is_all = block.used is None
        sums["used"] = sums["read"] if is_all else np.bincount(codes[block.used], None, len(levels))
        return cls(levels, sums, len(batch), batch.nbytes)

    def merge(self, other: GroupSums) -> GroupSums:
        return self.joined(other)[0]

    def joined(self, other: GroupSums) -> tuple[GroupSums, Ints]:
        """Merge, and also return the code that each of `other`'s groups then has."""
        levels, codes = self.levels.union(other.levels)
        sums = {name: np.zeros(len(levels)) for name in (*self.sums, *other.sums)}
        for name, own in self.sums.items():
            sums[name][: len(own)] = own
        for name, own in other.sums.items():
            sums[name][codes] += own
        return GroupSums(levels, sums, self.rows + other.rows, self.nbytes + other.nbytes), codes

    def take(self, codes: Ints) -> GroupSums:
        sums = {name: own[codes] for name, own in self.sums.items()}
        return replace(self, levels=self.levels.take(codes), sums=sums)

    def counts(self, name: Hashable) -> Ints:
        return self.sums[name].astype(np.int64)

    @property
    def keyless(self) -> int:
        """The number of rows that are in none of the groups."""
        return self.rows - int(self.sums["read"].sum())

    def tally(self, code: int) -> Tally:
        """Return one group's counts, as a run on its rows alone would have them."""
        lost = {name: int(own[code]) for name, own in self.sums.items() if isinstance(name, Cause)}
        read, used = int(self.sums["read"][code]), int(self.sums["used"][code])
        return Tally(((0, read, used),), +Counter(lost))


def on_some_rows(batch: pa.RecordBatch, rows: Ints, action: Callable[[pa.RecordBatch], T]) -> T:
    """Act on some of a batch's rows, in order. A fault in one keeps its place in the batch."""
    try:
        return action(batch if len(rows) == len(batch) else batch.take(from_numpy(rows)))
    except RowError as error:
        raise RowError(int(rows[error.row]), error.problem) from None


@dataclass(frozen=True)
class Census:
    """The pass. With a `step`, each block's counts go to that, which may sum more beside them."""

    schema: pa.Schema
    reader: ColumnReader
    grouping: Grouping
    step: Callable[[GroupSums, Ints, Block], Any] | None = None  # given the usable rows' codes

    @classmethod
    def of(cls, passes: Passes, design: Design, grouping: Grouping) -> Self:
        """Plan the census. From now on, the passes read the groups' columns as levels."""
        source, passes.keys = passes.source, replace(passes.keys, groups=grouping.names)
        reader = ColumnReader.of(design, source, passes.keys)
        text = {**reader.text, **ColumnReader.of(grouping.design, source).text}
        return cls(
            grouping.beside(reader.schema(source), source), replace(reader, text=text), grouping
        )

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> Any:
        return fold(map(self._of_batch, batches))

    def _of_batch(self, batch: pa.RecordBatch) -> Any:
        levels, codes = self.grouping.code_rows(batch, self.reader.text)
        rows = np.flatnonzero(codes >= 0)
        try:
            block = on_some_rows(batch, rows, partial(usable_rows, reader=self.reader))
        except RowError as error:
            group = self.grouping.describe(levels.names[codes[error.row]].as_py())
            raise RowError(error.row, f"in the group {group}: {error.problem}") from None
        codes = codes if len(rows) == len(codes) else codes[rows]
        counts = GroupSums.counted(levels, codes, block, batch)
        used = codes if block.used is None else codes[block.used]
        return counts if self.step is None else self.step(counts, used, block)
