"""Any pass, on only the rows that a source's filter keeps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic

import numpy as np
import pyarrow as pa

from dcoreset.engines.base import Pass, S
from dcoreset.errors import Remark, RowError
from dcoreset.maths.algebra.matrix import Ints
from dcoreset.sources.columns.cells import from_numpy
from dcoreset.sources.expressions.values import MISSING, UNDEFINED

if TYPE_CHECKING:
    from dcoreset.sources.expressions.filter import Filter


@dataclass(frozen=True)
class Filtered(Generic[S]):
    summary: S | None
    counts: Ints  # rows read, kept, and on which the filter is missing, and undefined

    @property
    def kept(self) -> int:
        return int(self.counts[1])

    def merge(self, other: Filtered[S]) -> Filtered[S]:
        if self.summary is None or other.summary is None:
            summary = other.summary if self.summary is None else self.summary
        else:
            summary = self.summary.merge(other.summary)
        return Filtered(summary, self.counts + other.counts)

    def notes(self) -> list[str]:
        read, kept, missing, undefined = self.counts.tolist()
        gaps = f"; {missing:,} of the others lack a value that it needs" * bool(missing)
        notes: list[str] = [Remark(f"the filter kept {kept:,} of the {read:,} rows read{gaps}")]
        if undefined:
            notes.append(f"rows left out as the filter is undefined on them: {undefined:,}")
        return notes


@dataclass(frozen=True)
class Filtering(Generic[S]):
    """The job sees only its own columns, and no empty batch. Its errors keep their true rows."""

    job: Pass[S]
    where: Filter

    @property
    def schema(self) -> pa.Schema:
        own = self.job.schema
        return pa.schema([*own, *(f for f in self.where.schema if f.name not in own.names)])

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> Filtered[S]:
        counts, names = np.zeros(4, np.int64), self.job.schema.names
        places: Ints | None = None  # in the latest batch, of the rows that the job has of it

        def kept() -> Iterator[pa.RecordBatch]:
            nonlocal places
            for batch in batches:
                condition = self.where.condition(batch)
                rows = np.flatnonzero(condition.holds(len(batch)))
                gaps = np.broadcast_to(condition.gaps, len(batch))
                causes = (np.count_nonzero(gaps == cause) for cause in (MISSING, UNDEFINED))
                counts[:] += np.array([len(batch), len(rows), *causes])
                if len(rows):
                    own = batch.select(names) if isinstance(batch, pa.RecordBatch) else batch
                    places = rows
                    yield own if len(rows) == len(batch) else own.take(from_numpy(rows))
                    places = None  # a reader counts its own errors' rows

        try:
            return Filtered(self.job.summarise(number, kept()), counts)
        except RowError as error:
            row = error.row if places is None else int(places[error.row])
            raise RowError(row, error.problem) from None
