"""Carries back from the tasks what their readers noticed on the way."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic

import pyarrow as pa

from dcoreset.engines.base import Pass, S
from dcoreset.errors import Note
from dcoreset.sources.base import NOTE


@dataclass(frozen=True)
class Noted(Generic[S]):
    summary: S
    notes: frozenset[Note]

    def merge(self, other: Noted[S]) -> Noted[S]:
        return Noted(self.summary.merge(other.summary), self.notes | other.notes)


@dataclass(frozen=True)
class Noting(Generic[S]):
    job: Pass[S]

    @property
    def schema(self) -> pa.Schema:
        return self.job.schema

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> Noted[S] | None:
        notes = set()

        def watched() -> Iterator[pa.RecordBatch]:
            for batch in batches:
                if isinstance(batch, pa.RecordBatch) and NOTE in (batch.schema.metadata or {}):
                    notes.add(Note(batch.schema.metadata[NOTE].decode()))
                yield batch

        summary = self.job.summarise(number, watched())
        return None if summary is None else Noted(summary, frozenset(notes))
