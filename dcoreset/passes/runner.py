"""Runs a source's passes on its engine: with its filter, its readers' notes, and progress."""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Generic

import numpy as np
import pyarrow as pa

from dcoreset.engines.base import Advance, Engine, Pass, S, Scatter, Shuffle, fold, pass_label
from dcoreset.errors import NoRows, Note, RowError, data_changed
from dcoreset.maths.algebra.matrix import Floats, Ints
from dcoreset.passes.blockwise import BlockPass, FirstPass, Step, Tally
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
        """Run any pass on the rows that the source's filter keeps, and take in its notes."""
        source = self.source
        with self._progress(label) as advance:
            found = self.engine.run(_Reading(job, source.where), source, advance)
        rows = found.rows if found else Counter[str]()
        if found is None or found.summary is None or (source.where and not rows["kept"]):
            if self.count > 1:
                raise data_changed("the rows are gone")
            raise (
                source.where.no_match(source.name)
                if found and source.where
                else NoRows(f"{source.name} has no rows")
            )
        self.notes += sorted(found.notes.difference(source.notes, self.notes))
        self.notes += _filter_notes(rows) if source.where and self.count == 1 else []
        return found.summary

    def shuffle(self, label: str, job: Shuffle[S]) -> S | None:
        """Run a shuffle of the rows that the filter keeps. An earlier pass has checked them."""
        if (where := self.source.where) is not None:
            scatter = partial(_scatter_kept, job.scatter, job.schema.names, where)
            job = replace(job, schema=_with_columns(job.schema, where), scatter=scatter)
        with self._progress(label) as advance:
            return self.engine.shuffle(job, self.source, advance)

    @contextmanager
    def _progress(self, label: str) -> Iterator[Advance]:
        self.count += 1
        token = pass_label.set(label := f"pass {self.count}: {label}")
        try:
            with progress_bar(label, len(self.source.splits) or 1, self.show_progress) as advance:
                yield advance
        finally:
            pass_label.reset(token)

    def first(
        self,
        label: str,
        step: Step[S],
        design: Design,
        layout: Layout | None = None,
        origin: Floats | None = None,
        takes_any_width: bool = False,
    ) -> tuple[S, Tally]:
        """Run a step in a first pass. A block has its own layout and origin, unless given."""
        job = self._job(step, design, 0)
        job = replace(job, layout=layout, origin=origin, takes_any_width=takes_any_width)
        summary = self.run(label, job)
        if not summary.tally.used:
            raise summary.tally.no_rows(self.source.name)
        # An earlier pass, such as that for a target's classes, read fewer columns.
        self.notes[:] = [note for note in self.notes if note.kind != "dropped"]
        self.notes += [note for note in summary.tally.notes() if note not in self.notes]
        assert summary.result is not None
        return summary.result, summary.tally

    def again(self, label: str, step: Step[S], first_pass: FirstPass, replay: bool = False) -> S:
        """Run a step in a later pass. With `replay`, rows get the first pass's random numbers."""
        job = self._job(step, first_pass.layout.design, 0 if replay else self.count)
        offsets = first_pass.tally.offsets()
        job = replace(job, layout=first_pass.layout, origin=first_pass.origin, offsets=offsets)
        is_wide = len(first_pass.totals) < first_pass.layout.width
        summary = self.run(label, replace(job, takes_any_width=is_wide))
        first_pass.check(summary.tally, np.asarray(summary.totals))
        self.was_recut |= summary.tally.splits != first_pass.tally.splits
        assert summary.result is not None
        return summary.result


@dataclass(frozen=True)
class _Read(Generic[S]):
    """A job's summary, with its readers' notes and the filter's counts of rows."""

    summary: S | None
    notes: frozenset[Note]
    rows: Counter[str]  # those read and kept, and those where the filter is missing or undefined

    def merge(self, other: _Read[S]) -> _Read[S]:
        summary = fold([self.summary, other.summary])
        return _Read(summary, self.notes | other.notes, self.rows + other.rows)


def _filter_notes(rows: Counter[str]) -> list[Note]:
    gaps = f"; {rows['missing']:,} of the others lack a value that it needs" * bool(rows["missing"])
    kept = Note.info(f"the filter kept {rows['kept']:,} of the {rows['read']:,} rows read{gaps}")
    undefined = Note(f"rows left out as the filter is undefined on them: {rows['undefined']:,}")
    return [kept, undefined] if rows["undefined"] else [kept]


@dataclass(frozen=True)
class _Reading(Generic[S]):
    """Wraps a job, to hand it only the rows that pass a filter, and to gather the readers' notes.

    The job sees only its own columns, and no empty batch. Its errors keep their true rows.
    """

    job: Pass[S]
    where: Filter | None

    @property
    def schema(self) -> pa.Schema:
        return _with_columns(self.job.schema, self.where) if self.where else self.job.schema

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> _Read[S]:
        counts, notes, names = Counter[str](), set(), self.job.schema.names
        places: Ints | None = None  # in the latest batch, of the rows that the job has of it

        def kept() -> Iterator[pa.RecordBatch]:
            nonlocal places
            for batch in batches:
                is_arrow = isinstance(batch, pa.RecordBatch)
                if is_arrow and NOTE in (batch.schema.metadata or {}):
                    notes.add(Note(batch.schema.metadata[NOTE].decode()))
                if self.where is None:
                    yield batch
                    continue
                condition = self.where.condition(batch)
                rows = np.flatnonzero(condition.holds(len(batch)))
                gaps = np.broadcast_to(condition.gaps, len(batch))
                counts.update(read=len(batch), kept=len(rows), missing=int((gaps == MISSING).sum()))
                counts.update(undefined=int((gaps == UNDEFINED).sum()))
                if len(rows):
                    own, places = batch.select(names) if is_arrow else batch, rows
                    yield own if len(rows) == len(batch) else own.take(from_numpy(rows))
                    places = None  # a reader counts its own errors' rows

        try:
            return _Read(self.job.summarise(number, kept()), frozenset(notes), counts)
        except RowError as error:
            row = error.row if places is None else int(places[error.row])
            raise RowError(row, error.problem) from None


def _with_columns(schema: pa.Schema, where: Filter) -> pa.Schema:
    return pa.schema([*schema, *(own for own in where.schema if own.name not in schema.names)])


def _scatter_kept(
    scatter: Scatter, names: list[str], where: Filter, batches: Iterator[pa.RecordBatch]
) -> Iterator[tuple[int, bytes]]:
    def kept(batch: pa.RecordBatch) -> pa.RecordBatch:
        rows = from_numpy(np.flatnonzero(where.condition(batch).holds(len(batch))))
        return (batch.select(names) if isinstance(batch, pa.RecordBatch) else batch).take(rows)

    return scatter(filter(len, map(kept, batches)))


@contextmanager
def progress_bar(label: str, total: int, shown: bool) -> Iterator[Advance]:
    """Yield a function that reports more splits done. Until it is called, the bar pulses."""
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
