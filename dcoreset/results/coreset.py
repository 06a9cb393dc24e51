"""The record of a coreset, which is a few weighted rows, and of the coresets of several groups."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pyarrow as pa

from dcoreset.errors import Note
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.matrix import Floats, Ints, Rows
from dcoreset.maths.objectives.spelling import CUSTOM
from dcoreset.maths.sampling.calibration import Anchor, Calibration
from dcoreset.passes.blockwise import dropped_notes
from dcoreset.results.groups import gathered
from dcoreset.sources.base import Snapshot
from dcoreset.sources.columns.cells import numbers
from dcoreset.table.blocks import encode_table
from dcoreset.table.design import WEIGHT, Design
from dcoreset.table.grouping import Grouping
from dcoreset.table.layout import Layout
from dcoreset.table.problem import Problem
from dcoreset.table.records import concatenated

MOST_FILES = 20_000  # whose identities a header keeps
MOST_CONTENTS = 400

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
class Anchoring:
    """What a coreset remembers of its calibration, over its factor's columns and origin."""

    outcome: Calibration
    anchors: Sequence[Anchor] = ()
    # Of the anchors' sums, where no pass gave them: columns x anchors x replicates.
    errors: Floats | None = None

    def reordered(self, columns: Ints) -> Anchoring:
        """Put the columns in another order, as when a baseline changes."""
        anchors = [replace(each, contrast=each.contrast[columns]) for each in self.anchors]
        errors = None if self.errors is None else self.errors[columns]
        return Anchoring(self.outcome, anchors, errors)

    def to_stored(self) -> dict[str, Any] | None:
        if any(str(anchor.loss).startswith(CUSTOM) for anchor in self.anchors):
            return None
        anchors = [
            {"loss": str(each.loss), "contrast": each.contrast.tolist(), "target": each.target}
            for each in self.anchors
        ]
        errors = None if self.errors is None else self.errors.astype("<f8").tobytes()
        packed = errors and base64.b64encode(errors).decode()
        return {"outcome": self.outcome, "anchors": anchors, "errors": packed}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any] | None, width: int) -> Anchoring | None:
        if stored is None:
            return None
        anchors = [
            Anchor(Problem.parse(a["loss"], None).losses[0], np.array(a["contrast"]), a["target"])
            for a in stored["anchors"]
        ]
        if stored["errors"] is None:
            return cls(stored["outcome"], anchors)
        errors = np.frombuffer(base64.b64decode(stored["errors"]), "<f8")
        return cls(stored["outcome"], anchors, errors.reshape(width, len(anchors), -1))


@dataclass(frozen=True)
class ReducedFile:
    """A file that an incremental reduction has taken in."""

    path: str
    size: int
    stamp: str


@dataclass(frozen=True)
class Check:
    """One comparison that `update` made of new data with what it held."""

    check: str
    column: str | None
    expected: float
    found: float
    passed: bool
    finding: str  # in words, for when it failed
    partition: str | None = None

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "finding"}

    def __str__(self) -> str:
        return self.finding if self.partition is None else f"in {self.partition}, {self.finding}"


@dataclass(frozen=True)
class Header:
    """What a coreset, or a collection of them, stands for and how it was made."""

    losses: Sequence[str]
    penalties: Sequence[str]
    rows: int
    rows_dropped: int
    passes: int
    seed: int
    wanted_size: int
    method: str
    parts: Sequence[str]  # one identity for each reduction that went into it
    files: Sequence[str] = ()  # one identity for each file that gave rows
    inputs: Sequence[ReducedFile] = ()
    snapshots: Sequence[Snapshot] = ()
    dropped_for: Mapping[str, int] = field(default_factory=dict)  # the rows of each cause
    contents: Sequence[str] = ()  # for `update`: a digest of the rows of each of its latest batches


@dataclass(frozen=True, kw_only=True)
class Reduction:
    """What one coreset, and a collection of them, have in common."""

    table: pa.Table
    header: Header
    given_problem: Problem | None = None  # with a user's own loss, of which a file has the name
    input_notes: Sequence[Note] = ()  # these are not stored either
    checks: Sequence[Check] = ()  # nor are these, of the `update` that made it

    def __len__(self) -> int:
        return len(self.table)

    @property
    def notes(self) -> tuple[Note, ...]:
        header = self.header
        stored = [each.note for each in header.snapshots]
        stored += dropped_notes(header.rows, header.rows_dropped, header.dropped_for)
        return (*self.input_notes, *(each for each in stored if each not in self.input_notes))

    def with_notes(self, notes: Sequence[Note]) -> Self:
        return replace(self, input_notes=(*notes, *self.input_notes))

    def with_header(self, **changes: Any) -> Self:
        return replace(self, header=replace(self.header, **changes))

    def with_table(self, table: pa.Table) -> Self:
        """Put the same rows, with other columns, in place of these."""
        return replace(self, table=table)

    def column(self, name: str) -> Floats:
        return np.array(numbers(self.table[name].combine_chunks(), name))


@dataclass(frozen=True, kw_only=True)
class CoresetRecord(Reduction):
    """One coreset. Its file holds the header's fields and these: see docs/formats.md."""

    layout: Layout
    factor: Factor
    scales: Mapping[str, float]
    calibration: Calibration
    distortion: float
    anchoring: Anchoring | None = None  # unless it is not known
    # Of an exact coreset: the `target`, `loss`, `penalty` and least `objective` of each problem.
    optima: Sequence[Mapping[str, Any]] = ()

    grouping: ClassVar[None] = None

    @property
    def design(self) -> Design:
        return self.layout.design

    @property
    def members(self) -> Mapping[str, CoresetRecord]:
        """This coreset alone, under an empty key, so that it can be treated as groups are."""
        return {"": self}

    @property
    def problem(self) -> Problem:
        problem = self.given_problem or Problem.parse(self.header.losses, self.header.penalties)
        return Problem(problem.losses, problem.penalties, self.scales)

    @property
    def notes(self) -> tuple[Note, ...]:
        return (*super().notes, *filter(None, [_CALIBRATION_NOTES.get(self.calibration)]))

    def rows(self, layout: Layout | None = None) -> tuple[Rows, Floats]:
        """Return the weighted rows of Z, and the origin that they are taken from."""
        layout = layout or self.layout
        origin = None if layout.design.intercept else np.zeros(layout.dense_width)
        block = encode_table(self.table, layout, WEIGHT, origin)
        return block.rows, block.origin


@dataclass(frozen=True, kw_only=True)
class GroupedRecords(Reduction):
    """A coreset for each group. The table has all their rows, and the header is the table's."""

    design: Design
    grouping: Grouping
    members: Mapping[str, CoresetRecord]  # by key, in the groups' order

    @classmethod
    def of(
        cls,
        grouping: Grouping,
        members: Mapping[str, CoresetRecord],
        design: Design,
        header: Header,
        types: Mapping[str, pa.DataType],
    ) -> Self:
        """Collect coresets. `types` are those of the groups' columns that their rows yet lack."""
        columns = {name: grouping.column(name, kind) for name, kind in types.items()}

        def member(key: str) -> CoresetRecord:
            """Without the lists that the header keeps for all. One identity seeds its merges."""
            own, table, parts = members[key], members[key].table, members[key].header.parts
            for place, (name, values) in enumerate(columns.items()):
                table = table.add_column(
                    place, name, pa.repeat(values[grouping.codes[key]], len(own))
                )
            parts = parts if len(parts) == 1 else [identity_of(parts)]
            return replace(own, table=table).with_header(
                parts=parts, files=(), inputs=(), snapshots=()
            )

        groups = {key: member(key) for key in grouping.ordered(members)}
        rows = sum(own.header.rows for own in groups.values())
        size = max(own.header.wanted_size for own in groups.values())
        return cls(
            table=concatenated([own.table for own in groups.values()], design),
            header=replace(header, rows=rows, wanted_size=size),
            given_problem=next(iter(groups.values())).given_problem,
            input_notes=gathered(grouping, {key: own.notes for key, own in groups.items()}),
            design=design,
            grouping=grouping,
            members=groups,
        )

    def with_table(self, table: pa.Table) -> Self:
        starts = accumulate(map(len, self.members.values()), initial=0)
        pairs = zip(self.members.items(), starts, strict=False)
        members = {key: own.with_table(table.slice(at, len(own))) for (key, own), at in pairs}
        return replace(self, table=table, members=members)

    @property
    def distortion(self) -> float:
        return max(own.distortion for own in self.members.values())


AnyCoreset: TypeAlias = CoresetRecord | GroupedRecords


def map_members(
    coreset: AnyCoreset, change: Callable[[str, CoresetRecord], CoresetRecord]
) -> AnyCoreset:
    """Change a coreset, or each group's, in a way that leaves the rows as they are."""
    members = {key: change(key, own) for key, own in coreset.members.items()}
    return members[""] if isinstance(coreset, CoresetRecord) else replace(coreset, members=members)


def identity_of(parts: Iterable[str]) -> str:
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:16]
