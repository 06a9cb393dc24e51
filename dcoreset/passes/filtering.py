"""Any pass, on only the rows that a source's filter keeps."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic

import numpy as np
import pyarrow as pa

from dcoreset.engines.base import Pass, S, fold
from dcoreset.errors import Note, RowError
from dcoreset.maths.algebra.matrix import Ints
from dcoreset.sources.columns.cells import from_numpy
from dcoreset.sources.expressions.values import MISSING, UNDEFINED

if TYPE_CHECKING:
    from dcoreset.sources.expressions.filter import Filter


@dataclass(frozen=True)
class Filtered(Generic[S]):
    summary: S | None
    read: int = 0
    kept: int = 0
    missing: int = 0  # the rows on which the filter is so
    undefined: int = 0

    def merge(self, other: Filtered[S]) -> Filtered[S]:
        return Filtered(
            fold([self.summary, other.summary]),
            self.read + other.read,
            self.kept + other.kept,
            self.missing + other.missing,
            self.undefined + other.undefined,
        )

    def notes(self) -> list[Note]:
        gaps = f"; {self.missing:,} of the others lack a value that it needs" * bool(self.missing)
        notes: list[Note] = [
            Note.info(f"the filter kept {self.kept:,} of the {self.read:,} rows read{gaps}")
        ]
        if self.undefined:
            notes.append(
                Note(f"rows left out as the filter is undefined on them: {self.undefined:,}")
            )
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
        counts, names = Counter[str](), self.job.schema.names
        places: Ints | None = None  # in the latest batch, of the rows that the job has of it

        def kept() -> Iterator[pa.RecordBatch]:
            nonlocal places
            for batch in batches:
                condition = self.where.condition(batch)
                rows = np.flatnonzero(condition.holds(len(batch)))
                gaps = np.broadcast_to(condition.gaps, len(batch))
                counts.update(
                    read=len(batch),
                    kept=len(rows),
                    missing=int(np.count_nonzero(gaps == MISSING)),
                    undefined=int(np.count_nonzero(gaps == UNDEFINED)),
                )
                if len(rows):
                    own = batch.select(names) if isinstance(batch, pa.RecordBatch) else batch
                    places = rows
                    yield own if len(rows) == len(batch) else own.take(from_numpy(rows))
                    places = None  # a reader counts its own errors' rows

        try:
            return Filtered(self.job.summarise(number, kept()), **counts)
        except RowError as error:
            row = error.row if places is None else int(places[error.row])
            raise RowError(row, error.problem) from None
