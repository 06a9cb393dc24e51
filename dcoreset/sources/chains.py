"""Consecutive splits as one, for a pass whose cost lies in its summaries and not in its rows."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa

from dcoreset.sources.base import Source, Split


@dataclass
class Chain:
    parts: Sequence[Split]
    _starts: list[int] = field(default_factory=list)  # of the parts that were last read

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        self._starts, rows = [], 0
        for part in self.parts:
            self._starts.append(rows)
            for batch in part.batches(schema):
                yield batch
                rows += len(batch)

    def locate(self, row: int) -> str:
        place = max(bisect_right(self._starts, row) - 1, 0)
        return self.parts[place].locate(row - self._starts[place])


def chained(source: Source, length: int) -> Source:
    splits = source.splits
    if length < 2:
        return source
    return replace(
        source, splits=[Chain(splits[i : i + length]) for i in range(0, len(splits), length)]
    )
