"""Runs a source's passes on its engine: with its filter, its readers' notes, and progress."""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Generic

import numpy as np
import pyarrow as pa

from dcoreset.engines.base import Advance, Engine, Pass, S, fold
from dcoreset.errors import NoRows, Note, RowError, data_changed
from dcoreset.maths.algebra.matrix import Floats, Ints
from dcoreset.passes.blockwise import (
    BlockPass,
    FirstPass,
    Step,
    Tally,
)
from dcoreset.sources.base import NOTE, Source
from dcoreset.sources.columns.cells import from_numpy
from dcoreset.sources.expressions.values import MISSING, UNDEFINED
from dcoreset.sources.files.readers import Provenance
from dcoreset.table.design import Design
from dcoreset.table.layout import Layout
from dcoreset.table.reader import ColumnReader, RowKeys

if TYPE_CHECKING:
    from dcoreset.sources.expressions.filter import Filter

_log = logging.getLogger("dcoreset")


@dataclass
class Passes:
    """Runs passes over one source, and counts them."""

    engine: Engine
    source: Source
    seed: int = 0
    show_progress: bool = False
    count: int = 0
    notes: list[Note] = field(default_factory=list)  # beyond the source's own
    was_recut: bool = False  # whether a later pass found the rows in other splits than the first
    has_all_rows: bool = True  # of the source, and not just those of one group
    keys: RowKeys = field(default_factory=RowKeys)

    @cached_property
    def provenance(self) -> Provenance:
        return Provenance.of(self.source)

    def schema(self, design: Design) -> pa.Schema:
        """Return the columns that a pass for this design reads."""
        return ColumnReader(design, keys=self.keys).schema(self.source)

    def _job(self, step: Step[S], design: Design, stream: int) -> BlockPass[S]:
        reader = ColumnReader.of(design, self.source, self.keys)
        return BlockPass(step, reader.schema(self.source), reader, self.seed, stream)

    def run(self, label: str, job: Pass[S]) -> S:
        """On the rows that pass the source's filter."""
        if (where := self.source.where) is None:
            return self._run(label, job)
        filtered = self._run(label, Filtering(job, where))
        if filtered.summary is None or not filtered.kept:
            empty = where.no_match(self.source.name)
            raise empty if self.count == 1 else data_changed("the rows are gone")
        self.notes += filtered.notes() * (self.count == 1)
        return filtered.summary

    def _run(self, label: str, job: Pass[S]) -> S:
        self.count += 1
        total = len(self.source.splits) or 1
        with progress_bar(f"pass {self.count}: {label}", total, self.show_progress) as advance:
            noted = self.engine.run(CollectingNotes(job), self.source, advance)
        if noted is None:
            empty = NoRows(f"{self.source.name} has no rows")
            raise empty if self.count == 1 else data_changed("the rows are gone")
        self.notes += sorted(noted.notes.difference(self.source.notes, self.notes))
        return noted.summary

    def first(
        self,
        label: str,
        step: Step[S],
        design: Design,
        layout: Layout | None = None,
        origin: Floats | None = None,
    ) -> tuple[S, Tally]:
        """Unless they are given, each block has its own layout and each split its own origin."""
        job = replace(self._job(step, design, 0), layout=layout, origin=origin)
        summary = self.run(label, job)
        summary.tally.check_any_used(self.source)
        # An earlier pass, such as that for a target's classes, read fewer columns.
        self.notes[:] = [note for note in self.notes if note.kind != "dropped"]
        self.notes += [note for note in summary.tally.notes() if note not in self.notes]
        assert summary.result is not None
        return summary.result, summary.tally

    def again(self, label: str, step: Step[S], first_pass: FirstPass, replay: bool = False) -> S:
        """A later pass. With `replay`, the rows get the random numbers they had in the first."""
        job = self._job(step, first_pass.layout.design, 0 if replay else self.count)
        offsets = first_pass.tally.offsets()
        job = replace(job, layout=first_pass.layout, origin=first_pass.origin, offsets=offsets)
        summary = self.run(label, job)
        first_pass.check(summary.tally, np.asarray(summary.totals))
        self.was_recut |= summary.tally.splits != first_pass.tally.splits
        assert summary.result is not None
        return summary.result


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


@dataclass(frozen=True)
class Noted(Generic[S]):
    summary: S
    notes: frozenset[Note]

    def merge(self, other: Noted[S]) -> Noted[S]:
        return Noted(self.summary.merge(other.summary), self.notes | other.notes)


@dataclass(frozen=True)
class CollectingNotes(Generic[S]):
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


@contextmanager
def progress_bar(label: str, total: int, shown: bool) -> Iterator[Advance]:
    """Yields a function that reports more splits done. Until it is called, the bar pulses."""
    if not shown:
        yield from _logged(label, logging.DEBUG)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter) and _log.isEnabledFor(logging.INFO):
        yield from _logged(label, logging.INFO)
        return
    columns = ("{task.description:<20}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, redirect_stdout=False) as bars:
        bar = bars.add_task(label, total=None)
        yield lambda done: bars.update(bar, total=total, advance=done)
        bars.update(bar, total=1, completed=1)


def _logged(label: str, level: int) -> Iterator[Advance]:
    started = time.monotonic()
    _log.log(level, "%s started", label)
    yield lambda done: None
    _log.log(level, "%s took %.2f s", label, time.monotonic() - started)
