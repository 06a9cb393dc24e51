"""From a batch of rows to columns of predictions. Every way of scoring goes through here."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError, Note, RowError
from dcoreset.maths.algebra.matrix import Floats, Ints, Mask
from dcoreset.options.reading import Marker
from dcoreset.results.model import ModelRecord
from dcoreset.sources.base import Source
from dcoreset.sources.columns.cells import from_numpy
from dcoreset.table.blocks import Block, encode, slices
from dcoreset.table.design import Design, Feature
from dcoreset.table.layout import Layout
from dcoreset.table.reader import ColumnReader, RowKeys, held_columns
from dcoreset.table.sparse_parts import UnseenRows

_ADVICE = "; --unseen average, --unseen baseline or --unseen missing lets such rows pass"
_OUTCOMES = {
    "baseline": "given the baseline",
    "average": "given the average effect",
    "missing": "treated as missing",
}

PREDICTION = "prediction"


@dataclass(frozen=True)
class Unseen:
    """The rows that have such a level."""

    rows: int = 0
    by_feature: Counter[str] = field(default_factory=Counter)
    examples: Mapping[str, str] = field(default_factory=dict)  # a level for each feature

    @classmethod
    def of(cls, found: Iterable[tuple[str, UnseenRows]]) -> Unseen:
        """Count the rows of one batch. Several models may find the same ones."""
        rows, examples = dict[str, Ints](), dict[str, str]()
        for name, own in found:
            rows[name] = np.union1d(rows.get(name, own.rows), own.rows)
            examples.setdefault(name, own.example)
        total = len(np.unique(np.concatenate([*rows.values(), []])))
        return cls(total, Counter({name: len(own) for name, own in rows.items()}), examples)

    def merge(self, other: Unseen) -> Unseen:
        examples = {**other.examples, **self.examples}
        return Unseen(self.rows + other.rows, self.by_feature + other.by_feature, examples)

    def notes(self, policy: str) -> list[Note]:
        return [
            Note(
                f"{rows:,} {'row has' if rows == 1 else 'rows have'} an unseen level of {name!r}, "
                f"such as {self.examples[name]!r}: {_OUTCOMES[policy]}"
            )
            for name, rows in self.by_feature.items()
        ]


def under_policy(block: Block, policy: str) -> Block:
    """Refuse a block's rows of unseen levels, leave them out, or keep them for stand-ins."""
    if policy == "error" and (error := block.unseen_level(_ADVICE)):
        raise error
    if policy == "missing" and block.unseen:
        return block.without(np.concatenate([own.rows for own in block.unseen.values()]))
    return block


@dataclass(frozen=True)
class PredictionColumn:
    """One column of predictions."""

    name: str
    layout: Layout  # with no targets or weights
    beta: Floats
    mean: Callable[[Floats], Floats] | None = None  # of the linear predictor, unless it is that
    unseen_effects: Mapping[str, float] = field(default_factory=dict)  # by feature


@dataclass(frozen=True)
class PredictionCounts:
    """The rows that were scored, and those that got no prediction or had an unseen level."""

    rows: int = 0
    missing: int = 0  # the rows that lack a prediction
    unseen: Unseen = field(default_factory=Unseen)
    undefined: Counter[str] = field(default_factory=Counter)  # rows, by expression

    def merge(self, other: PredictionCounts) -> PredictionCounts:
        return PredictionCounts(
            self.rows + other.rows,
            self.missing + other.missing,
            self.unseen.merge(other.unseen),
            self.undefined + other.undefined,
        )

    def notes(self, predictor: Predictor) -> list[Note]:
        return self.unseen.notes(predictor.unseen) + [
            Note(f"rows with no prediction as {name!r} is undefined: {rows:,}")
            for name, rows in self.undefined.items()
        ]


@dataclass(frozen=True)
class Predictor:
    """Turns a batch of rows into a column of predictions for each of some models."""

    columns: Sequence[PredictionColumn]
    unseen: str = "error"
    text: Mapping[str, pa.Field] = field(default_factory=dict)  # the source's: see `bound_to`

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def designs(self) -> list[Design]:
        return [layout.design for layout, _ in self._by_layout]

    @property
    def inputs(self) -> tuple[Feature, ...]:
        """The raw columns that it needs, in the order of a bare matrix's columns."""
        return self.columns[0].layout.design.inputs

    @property
    def na_values(self) -> tuple[Marker, ...]:
        """The values that mean missing. Text is parsed once, so the models must agree on them."""
        first, *others = (design.na_values for design in self.designs)
        if any(other != first for other in others):
            raise InputError("models with different --na-values must predict one at a time")
        return first

    def reading(self, na_values: Sequence[Marker], drop_missing: bool) -> Predictor:
        """Add values that mean missing, and say whether a missing value is allowed."""

        def changed(design: Design) -> Design:
            markers = (*design.na_values, *na_values)
            return replace(design, na_values=markers, drop_missing=drop_missing)

        return self.with_designs(changed)

    def bound_to(self, source: Source) -> Predictor:
        """Take in how a source writes its text, so that this can parse it."""
        texts = (ColumnReader.of(design, source).text for design in self.designs)
        return replace(self, text={name: own for text in texts for name, own in text.items()})

    def with_designs(self, change: Callable[[Design], Design]) -> Predictor:
        def changed(column: PredictionColumn) -> PredictionColumn:
            layout = column.layout
            return replace(column, layout=replace(layout, design=change(layout.design)))

        return replace(self, columns=list(map(changed, self.columns)))

    def schema(self, source: Source, is_alone: bool = True) -> pa.Schema:
        """Return the columns to read. Alone, a predictor reads at least one, to count the rows."""
        return self._schema(source, is_alone, RowKeys())

    def _schema(self, source: Source, is_alone: bool, keys: RowKeys) -> pa.Schema:
        fields: dict[str, pa.Field] = {}
        for layout, _ in self._by_layout:
            for own in ColumnReader(layout.design, keys=keys).schema(source):
                if fields.setdefault(own.name, own).type != own.type:
                    raise InputError(
                        f"the models read the column {own.name!r} in different ways, "
                        "and must predict one at a time"
                    )
        if is_alone and not fields:
            design = replace(self.designs[0], keep=tuple(source.schema.names[:1]))
            return ColumnReader(design).schema(source)
        return in_order(fields.values(), source)

    def __call__(self, batch: pa.RecordBatch) -> tuple[Floats, PredictionCounts]:
        """Predict a batch, as columns x rows, with NaN where a feature is missing."""
        values, counts = np.full((len(self.columns), len(batch)), np.nan), PredictionCounts()
        for part in slices(batch, self.columns[0].layout.design):
            start = counts.rows
            try:
                counts = counts.merge(self._fill(values[:, start : start + len(part)], part))
            except RowError as error:
                raise error.after(start) from None
        return values, counts

    def _fill(self, values: Floats, part: pa.RecordBatch) -> PredictionCounts:
        unseen, undefined = list[tuple[str, UnseenRows]](), Counter[str]()
        for layout, places in self._by_layout:
            reader = ColumnReader(layout.design, self.text)
            batch, unexposed = with_finite_offsets(part, reader)
            block = encode(batch, reader, np.zeros(layout.dense_width), layout)
            undefined |= undefined_rows(block)
            unseen += block.unseen.items()
            if not len(block := under_policy(block, self.unseen)):
                continue
            rows = slice(None) if block.used is None else block.used
            for place in places:  # one by one, so that no column's bits depend on the others
                column = self.columns[place]
                linear = block.rows.z @ column.beta
                if block.unseen and column.unseen_effects:
                    linear += block.unseen_shifts(column.beta, column.unseen_effects)
                if unexposed is not None:
                    linear[unexposed[rows]] = -np.inf
                values[place, rows] = linear if column.mean is None else column.mean(linear)
        missing = int(np.isnan(values).any(axis=0).sum())
        return PredictionCounts(len(part), missing, Unseen.of(unseen), undefined)

    @cached_property
    def _by_layout(self) -> list[tuple[Layout, list[int]]]:
        """The places of the columns that share a block."""
        places: dict[Layout, list[int]] = {}
        for place, column in enumerate(self.columns):
            places.setdefault(column.layout, []).append(place)
        return list(places.items())


def undefined_rows(block: Block) -> Counter[str]:
    lost = block.counts_lost().items()
    return Counter({cause.column: rows for cause, rows in lost if cause.kind == "undefined"})


def with_finite_offsets(
    batch: pa.RecordBatch, reader: ColumnReader
) -> tuple[pa.RecordBatch, Mask | None]:
    """The batch with 0 for each offset of minus infinity, and any rows that had one.

    That is the logarithm of no exposure, under which a loss's link gives a mean of 0.
    """
    if (name := reader.design.offset) is None or reader.design.domain == "real":
        return batch, None
    offsets = reader.unbounded_numbers(batch, name)
    if not (unexposed := offsets == -np.inf).any():
        return batch, None
    columns = {own: batch.column(own) for own in held_columns(batch)}
    columns[name] = from_numpy(np.where(unexposed, 0.0, offsets))
    return pa.RecordBatch.from_arrays(list(columns.values()), list(columns)), unexposed


def in_order(fields: Iterable[pa.Field], source: Source) -> pa.Schema:
    places = {name: place for place, name in enumerate(source.schema.names)}
    return pa.schema(sorted(fields, key=lambda own: places[own.name]))


def with_nulls(values: Floats) -> pa.Array:
    """Wrap floats as an Arrow array with null for NaN, without importing pandas."""
    is_gap = np.isnan(values)
    valid = pa.py_buffer(np.packbits(~is_gap, bitorder="little")) if is_gap.any() else None
    return pa.Array.from_buffers(pa.float64(), len(values), [valid, pa.py_buffer(values)])


def check_free(predictor: Predictor, taken: Iterable[str], advice: str) -> None:
    """Refuse a prediction's name that is taken, in any case: Spark does not tell cases apart."""
    names = {name.casefold() for name in predictor.names}
    if clash := next((name for name in taken if name.casefold() in names), None):
        raise InputError(f"there is a column named {clash!r} already; {advice}")


def _about(column: Sequence[ModelRecord]) -> tuple[str, str, str]:
    """The target, loss and penalty of a column's models, without a number that groups differ in."""

    def shared(spellings: Sequence[str]) -> str:
        return spellings[0] if len(set(spellings)) == 1 else spellings[0].partition(":")[0]

    losses, penalties = [m.loss for m in column], [m.penalty or "none" for m in column]
    return column[0].target, shared(losses), shared(penalties)


def column_names(columns: Sequence[Sequence[ModelRecord]], stem: str) -> list[str]:
    """Name the columns by what tells them apart, in characters that need no quoting in SQL."""
    facts = list(map(_about, columns))
    telling = [place for place, own in enumerate(zip(*facts, strict=True)) if len(set(own)) > 1]
    names = [
        "_".join([stem, *(word for place in telling for word in re.findall(r"\w+", own[place]))])
        for own in facts
    ]
    if len({name.casefold() for name in names}) == len(names):
        return names
    return [f"{name}_{number}" for number, name in enumerate(names, 1)]
