"""Passes over a table's blocks: counting rows, seeding each split, and noticing changed data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Generic, TypeAlias

import numpy as np
import pyarrow as pa

from dcoreset.engines.base import Engine, Pass, S, fold
from dcoreset.errors import NoRows, Note, RowError, data_changed
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.passes.filtering import Filtering
from dcoreset.passes.noting import Noting
from dcoreset.passes.offsets import Offsets, RowNumbers
from dcoreset.passes.progress import progress_bar
from dcoreset.sources.base import Source
from dcoreset.sources.files.readers import Provenance
from dcoreset.table.blocks import Block, encode, origin_for, slices
from dcoreset.table.design import Design
from dcoreset.table.dropped import dropped_notes
from dcoreset.table.layout import Layout
from dcoreset.table.reader import ColumnReader, RowKeys

# What a pass does with one split: it gets at least one block, and the split's random numbers.
Step: TypeAlias = Callable[[Iterator[Block], np.random.Generator], S]


@dataclass(frozen=True)
class Tally:
    splits: tuple[tuple[int, int, int], ...]  # each one's number, rows read and rows used
    gaps: Counter[str] = field(default_factory=Counter)
    undefined: Counter[str] = field(default_factory=Counter)
    weightless: int = 0  # rows whose weight is zero

    @property
    def read(self) -> int:
        return sum(read for _, read, _ in self.splits)

    @property
    def used(self) -> int:
        return sum(used for _, _, used in self.splits)

    @property
    def dropped(self) -> int:
        return self.read - self.used

    def merge(self, other: Tally) -> Tally:
        return Tally(
            self.splits + other.splits,
            self.gaps + other.gaps,
            self.undefined + other.undefined,
            self.weightless + other.weightless,
        )

    @property
    def causes(self) -> dict[str, int]:
        """Why rows were dropped, with the rows of each cause. A row may have several."""
        missing = {f"{name!r} is missing": rows for name, rows in self.gaps.items()}
        undefined = {f"{name!r} is undefined": rows for name, rows in self.undefined.items()}
        weightless = {"the weight is zero": self.weightless} if self.weightless else {}
        return dict(sorted((missing | undefined | weightless).items()))

    def notes(self) -> list[Note]:
        undefined = self.undefined.items()
        notes = [Note(f"rows left out as {name!r} is undefined: {n:,}") for name, n in undefined]
        return notes + dropped_notes(self.used, self.dropped, self.causes)

    def as_one(self, number: int) -> Tally:
        """Of one split that was read in several parts."""
        return replace(self, splits=((number, self.read, self.used),))

    def offsets(self) -> Offsets:
        return Offsets.of(self.splits)

    def check_any_used(self, source: Source) -> None:
        if not self.read:
            raise NoRows(f"{source.name} has no rows")
        if not self.used:
            is_undefined = self.undefined.total() > self.gaps.total()
            word, counts = ("undefined", self.undefined) if is_undefined else ("missing", self.gaps)
            worst = [f"{name!r} is {word} in {n:,}" for name, n in counts.most_common(1)]
            cause = worst[0] if worst else "every weight is zero"
            message = f"no rows are usable among the {self.read:,} of {source.name}: {cause}"
            raise NoRows(message, self.dropped)

    def check_same(self, later: Tally) -> None:
        if (later.read, later.used) != (self.read, self.used):
            raise data_changed(
                f"there were {self.read:,} rows ({self.used:,} usable), "
                f"then {later.read:,} ({later.used:,})"
            )


@dataclass(frozen=True)
class Baseline:
    """What the first pass saw, and so what each later one must see."""

    layout: Layout
    origin: Floats
    tally: Tally
    totals: Floats
    magnitudes: Floats  # bounds on the sum of absolute values in each column

    @property
    def rounding(self) -> Floats:
        """How far each total may be off in another pass over the same rows."""
        allowed = 1e-9 * self.magnitudes
        allowed[: len(self.origin)] += 1e-14 * np.abs(self.origin) * self.totals[0]
        return allowed

    def check(self, tally: Tally, totals: Floats) -> None:
        self.tally.check_same(tally)
        if len(changed := np.flatnonzero(np.abs(totals - self.totals) > self.rounding)):
            design = self.layout.design
            names = [design.weights, *design.dense]
            column = changed[0]
            name = names[column] if column < len(names) else self.layout.level_at(column)[0].name
            raise data_changed(f"the column {name!r} has another sum")


@dataclass(frozen=True)
class Summary(Generic[S]):
    tally: Tally
    totals: Floats | float
    result: S | None

    def merge(self, other: Summary[S]) -> Summary[S]:
        result = fold([self.result, other.result])
        return Summary(self.tally.merge(other.tally), self.totals + other.totals, result)


@dataclass(frozen=True)
class BlockPass(Generic[S]):
    """A step, as a pass that an engine can run."""

    step: Step[S]
    schema: pa.Schema
    reader: ColumnReader
    seed: int
    stream: int
    layout: Layout | None = None
    origin: Floats | None = None
    offsets: Offsets | None = None  # known from the second pass on

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> Summary[S]:
        first_row = 0 if self.offsets is None else self.offsets.first_row(number)
        # The first pass's numbers belong to the split, and so do those of a pass that replays it.
        numbers = RowNumbers(self.seed, self.stream, number, self.offsets if self.stream else None)
        read, used, lost, start = 0, 0, Tally(()), 0
        totals: Floats | float = 0.0

        def blocks() -> Iterator[Block]:
            nonlocal read, used, lost, totals, start
            origin = None
            for batch in batches:
                batch_start = read
                for part in slices(batch, self.reader.design):
                    start = read - batch_start
                    block = self._encode(part, origin, first_row + read)
                    read, used = read + len(part), used + len(block)
                    if len(block) < len(part):
                        lost = lost.merge(Tally((), block.gaps, block.undefined, block.weightless))
                    if len(block):
                        origin = block.origin
                        totals = totals + (0.0 if self.offsets is None else block.all_totals())
                        numbers.reserve(len(block))
                        yield block
                start = 0

        usable = blocks()
        try:
            head = next(usable, None)
            result = None if head is None else self.step(chain([head], usable), numbers.stream)
        except RowError as error:  # it counts from its block, and the engine from the batch
            raise error.after(start) from None
        return Summary(replace(lost, splits=((number, read, used),)), totals, result)

    def _encode(self, part: pa.RecordBatch, last: Floats | None, first_row: int) -> Block:
        origin = origin_for(part, self.reader, last) if self.origin is None else self.origin
        block = encode(part, self.reader, origin, self.layout, first_row)
        if self.offsets is not None and (problem := block.unseen_level()):
            raise data_changed(problem.problem)
        return block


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
            noted = self.engine.run(Noting(job), self.source, advance)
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

    def again(self, label: str, step: Step[S], baseline: Baseline, replay: bool = False) -> S:
        """A later pass. With `replay`, the rows get the random numbers they had in the first."""
        job = self._job(step, baseline.layout.design, 0 if replay else self.count)
        offsets = baseline.tally.offsets()
        job = replace(job, layout=baseline.layout, origin=baseline.origin, offsets=offsets)
        summary = self.run(label, job)
        baseline.check(summary.tally, np.asarray(summary.totals))
        self.was_recut |= summary.tally.splits != baseline.tally.splits
        assert summary.result is not None
        return summary.result
