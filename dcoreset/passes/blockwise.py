"""Passes over a table's blocks: counting rows, seeding each split, and noticing changed data."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Generic, TypeAlias

import numpy as np
import pyarrow as pa

from dcoreset.engines.base import S, fold
from dcoreset.errors import NoRows, Note, RowError, data_changed, listing
from dcoreset.maths.algebra.matrix import Floats, Ints
from dcoreset.maths.sampling.priority import uniform_stream
from dcoreset.table.blocks import Block, Cause, encode, origin_for, slices
from dcoreset.table.layout import Layout
from dcoreset.table.reader import ColumnReader

# What a pass does with one split: it gets at least one block, and the split's random numbers.
Step: TypeAlias = Callable[[Iterator[Block], np.random.Generator], S]

_TOLERATED = 0.01  # of the rows that were read
_OPENING = "rows left out: "
_MOST_CAUSES = 5


@dataclass(frozen=True)
class SplitOffsets:
    """Counts of rows by split number. Every task gets them, so they take the fewest bytes."""

    used: Ints
    dropped: Ints

    @classmethod
    def of(cls, splits: Sequence[tuple[int, int, int]]) -> SplitOffsets:
        """Build the offsets from each split's number, rows read and rows used."""
        numbers, read, used = np.array(splits, np.int64).reshape(-1, 3).T
        counts = np.zeros((2, numbers.max(initial=0) + 1), np.int64)
        counts[:, numbers] = used, read - used
        return cls(*(own.astype(np.min_scalar_type(own.max())) for own in counts))

    def first_row(self, split: int) -> int:
        return int(self.used[:split].sum() + self.dropped[:split].sum())

    def usable_rows(self, split: int) -> range:
        """Return the places of a split's usable rows among all the table's."""
        return range(int(self.used[:split].sum()), int(self.used[: split + 1].sum()))


class RowStream:
    """A split's random numbers in one pass, one for each usable row. No two rows share one.

    With `offsets`, a row's number follows from its place in the table, so that neither an empty
    partition nor the cut into splits changes the draw. But Spark may cut a DataFrame differently in
    each pass. A split that has outgrown its places would run into those of the next, so it goes on
    with numbers of its own, as every split has without `offsets`.
    """

    def __init__(self, seed: int, key: int, split: int, offsets: SplitOffsets | None) -> None:
        self.stream = uniform_stream(seed, key, split)
        self._own, self._room = self.stream.bit_generator.state, math.inf
        if offsets is not None:
            places = offsets.usable_rows(split)
            self.stream, self._room = uniform_stream(seed, key, skip=places.start), len(places)

    def reserve(self, rows: int) -> None:
        """Call this before drawing the numbers of `rows` more rows from `stream`."""
        self._room -= rows
        if self._room < 0:
            self.stream.bit_generator.state, self._room = self._own, math.inf


@dataclass(frozen=True)
class Tally:
    """The rows that a pass read and used, and why it dropped the others."""

    splits: tuple[tuple[int, int, int], ...]  # each one's number, rows read and rows used
    lost: Counter[Cause] = field(default_factory=Counter)  # a row may have several causes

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
        return Tally(self.splits + other.splits, self.lost + other.lost)

    @property
    def causes(self) -> dict[str, int]:
        """The rows that were dropped for each cause, as a file holds them."""
        return dict(sorted((str(cause), rows) for cause, rows in self.lost.items()))

    def notes(self) -> list[Note]:
        undefined = ((cause, n) for cause, n in self.lost.items() if cause.kind == "undefined")
        notes = [Note(f"rows left out as {cause}: {rows:,}") for cause, rows in undefined]
        return notes + dropped_notes(self.used, self.dropped, self.causes)

    def as_one(self, number: int) -> Tally:
        """Count the parts in which one split was read as that one split."""
        return replace(self, splits=((number, self.read, self.used),))

    def offsets(self) -> SplitOffsets:
        return SplitOffsets.of(self.splits)

    def no_rows(self, name: str) -> NoRows:
        """Make the error for a table that has no usable row."""
        if not self.read:
            return NoRows(f"{name} has no rows")
        worst = (
            f"{own} in {n:,}" for own, n in self.lost.most_common() if own.kind != "weightless"
        )
        cause = next(worst, "every weight is zero")
        return NoRows(
            f"no rows are usable among the {self.read:,} of {name}: {cause}", self.dropped
        )

    def check_same(self, later: Tally) -> None:
        if (later.read, later.used) != (self.read, self.used):
            raise data_changed(
                f"there were {self.read:,} rows ({self.used:,} usable), "
                f"then {later.read:,} ({later.used:,})"
            )


@dataclass(frozen=True)
class FirstPass:
    """What the first pass saw, and so what each later one must see."""

    layout: Layout
    origin: Floats
    tally: Tally
    totals: Floats  # of all the columns, or of the dense ones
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
class BlockSummary(Generic[S]):
    """A step's result, with the counts and column totals by which a change in the data shows."""

    tally: Tally
    totals: Floats | float
    result: S | None

    def merge(self, other: BlockSummary[S]) -> BlockSummary[S]:
        result = fold([self.result, other.result])
        return BlockSummary(self.tally.merge(other.tally), self.totals + other.totals, result)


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
    offsets: SplitOffsets | None = None  # known from the second pass on
    takes_any_width: bool = False  # whether the step can do with a block too wide to factor

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> BlockSummary[S]:
        first_row = 0 if self.offsets is None else self.offsets.first_row(number)
        # The first pass's numbers belong to the split, and so do those of a pass that replays it.
        numbers = RowStream(self.seed, self.stream, number, self.offsets if self.stream else None)
        read, used, lost, start = 0, 0, Counter[Cause](), 0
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
                    lost += block.counts_lost()
                    if len(block):
                        origin = block.origin
                        totals = totals + (0.0 if self.offsets is None else self._totals(block))
                        numbers.reserve(len(block))
                        yield block
                start = 0

        usable = blocks()
        try:
            head = next(usable, None)
            result = None if head is None else self.step(chain([head], usable), numbers.stream)
        except RowError as error:  # it counts from its block, and the engine from the batch
            raise error.after(start) from None
        return BlockSummary(Tally(((number, read, used),), lost), totals, result)

    def _totals(self, block: Block) -> Floats:
        """Sum the columns that are checked. Very many levels would cost more than the rows."""
        return block.totals if self.takes_any_width else block.all_totals

    def _encode(self, part: pa.RecordBatch, last: Floats | None, first_row: int) -> Block:
        origin = origin_for(part, self.reader, last) if self.origin is None else self.origin
        block = encode(part, self.reader, origin, self.layout, first_row)
        if self.layout is None and not self.takes_any_width:
            block.layout.checked()
        if self.offsets is not None and (problem := block.unseen_level()):
            raise data_changed(problem.problem)
        return block


def dropped_notes(used: int, dropped: int, causes: Mapping[str, int]) -> list[Note]:
    """Give a note if over 1% of the rows were dropped. `causes` counts the rows of each cause."""
    if dropped <= _TOLERATED * (read := used + dropped):
        return []
    named = [f"{cause} in {rows:,}" for cause, rows in Counter(causes).most_common(_MOST_CAUSES)]
    if (others := len(causes) - len(named)) > 0:
        named.append(f"and {others:,} more columns")
    why = f"; {', '.join(named)}" * bool(named)
    return [Note(f"{_OPENING}{dropped:,} of {read:,} ({dropped / read:.1%}){why}", "dropped")]


def keyless_note(columns: Sequence[str], rows: int, read: int) -> Note:
    """Give the note on rows that lack a value in a column that makes the groups."""
    note = f"rows left out as they have no group: {rows:,}"
    if rows <= _TOLERATED * read:
        return Note.info(note)
    return Note(f"{note} of {read:,} ({rows / read:.1%}); they lack a value of {listing(columns)}")


def all_causes(each: Iterable[Mapping[str, int]]) -> dict[str, int]:
    """Add up several tables' counts of dropped rows, cause by cause."""
    return dict(sum(map(Counter, each), Counter[str]()))


def stored_note(text: str) -> Note:
    """Make a note of a text from a file or a pickle, which holds no kind or severity."""
    return Note(text, "dropped" if text.startswith(_OPENING) else "other")
