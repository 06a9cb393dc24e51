"""A coreset, as the methods make it: a few weighted rows, and what they stand for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.errors import Note
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.matrix import Floats, Rows
from dcoreset.maths.sampling.calibration import Calibration
from dcoreset.results.anchoring import Anchoring
from dcoreset.sources.base import Snapshot
from dcoreset.sources.columns.cells import numbers
from dcoreset.table.blocks import encode_table
from dcoreset.table.design import WEIGHT
from dcoreset.table.dropped import dropped_notes
from dcoreset.table.grouping import Grouping
from dcoreset.table.layout import Layout
from dcoreset.table.problem import Problem

MOST_FILES = 20_000  # whose identities a header keeps

_CALIBRATION_NOTES = {
    "gradient": Note.info(
        "the weights match the table's gradient, but not all of its column totals"
    ),
    "partial": Note(
        "the coreset is too small, or a level too rare, to match the table's sums exactly; "
        "the weights were calibrated part of the way"
    ),
}


@dataclass(frozen=True)
class Input:
    """A file that an incremental reduction has taken in."""

    path: str
    size: int
    stamp: str


@dataclass(frozen=True)
class Header:
    """All that a coreset's file holds, beside its rows."""

    layout: Layout
    factor: Factor
    losses: Sequence[str]
    penalties: Sequence[str]
    scales: Mapping[str, float]
    rows: int
    rows_dropped: int
    passes: int
    seed: int
    wanted_size: int
    method: str
    calibration: Calibration
    distortion: float
    parts: Sequence[str]  # one identity for each reduction that went into it
    files: Sequence[str] = ()  # one identity for each file that gave rows
    inputs: Sequence[Input] = ()
    snapshots: Sequence[Snapshot] = ()
    anchoring: Anchoring | None = None  # unless it is not known
    # Of an exact coreset: the `target`, `loss`, `penalty` and least `objective` of each problem.
    optima: Sequence[Mapping[str, Any]] = ()
    dropped_for: Mapping[str, int] = field(default_factory=dict)  # the rows of each cause


@dataclass(frozen=True)
class CoresetRecord:
    table: pa.Table
    header: Header
    given_problem: Problem | None = None  # with a user's own loss, of which a file has the name
    input_notes: Sequence[Note] = ()  # these are not stored either
    grouping: Grouping | None = None
    groups: Mapping[str, CoresetRecord] = field(default_factory=dict)  # by key: see groups.py

    def __len__(self) -> int:
        return len(self.table)

    @property
    def members(self) -> Mapping[str, CoresetRecord]:
        """Its groups, or else itself, under an empty key."""
        return self.groups or {"": self}

    @property
    def problem(self) -> Problem:
        header = self.header
        problem = self.given_problem or Problem.parse(header.losses, header.penalties)
        return Problem(problem.losses, problem.penalties, header.scales)

    @property
    def notes(self) -> tuple[Note, ...]:
        header = self.header
        note = _CALIBRATION_NOTES.get(header.calibration)
        stored = [each.note for each in header.snapshots]
        stored += dropped_notes(header.rows, header.rows_dropped, header.dropped_for)
        stored = [each for each in stored if each not in self.input_notes]
        return (*self.input_notes, *stored, *filter(None, [note]))

    def with_notes(self, notes: Sequence[Note]) -> CoresetRecord:
        return replace(self, input_notes=(*notes, *self.input_notes))

    def column(self, name: str) -> Floats:
        return np.array(numbers(self.table[name].combine_chunks(), name))

    def rows(self, layout: Layout | None = None) -> tuple[Rows, Floats]:
        """The weighted rows of Z, and the origin that they are taken from."""
        layout = layout or self.header.layout
        origin = None if layout.design.intercept else np.zeros(layout.dense_width)
        block = encode_table(self.table, layout, WEIGHT, origin)
        return block.rows, block.origin
