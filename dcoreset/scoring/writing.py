"""One pass: each task writes its rows' predictions as Parquet, and the driver publishes them."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.parquet as pq

from dcoreset.budgets import BUDGETS
from dcoreset.errors import InputError, Note
from dcoreset.passes.runner import Passes
from dcoreset.scoring.predictor import PredictionCounts, Predictor, in_order, with_nulls
from dcoreset.sources.base import Source
from dcoreset.sources.columns.cells import decoded
from dcoreset.sources.columns.kinds import is_label, plain
from dcoreset.sources.columns.marks import CODE, FROM_TEXT, marks
from dcoreset.sources.old_arrow import CHECKSUM_PAGES
from dcoreset.storage.folders import Draft, Folder
from dcoreset.table.design import Design
from dcoreset.table.reader import ColumnReader

# Not 007 or 0x7, which Arrow would take for 7. A float holds any 15 digits.
_WHOLE = r"^[-+]?(0|[1-9]\d*)$"
_DECIMAL = r"^[-+]?(0|[1-9]\d{0,14})?(\.\d*)?([eE][-+]?\d+)?$"


@dataclass(frozen=True)
class WrittenFiles:
    """The drafts that some tasks wrote, and the types that any kept columns turned out to need."""

    drafts: tuple[Draft, ...] = ()
    counts: PredictionCounts = field(default_factory=PredictionCounts)
    conflicts: Mapping[str, pa.DataType] = field(default_factory=dict)

    def merge(self, other: WrittenFiles) -> WrittenFiles:
        both = {n: wider(kind, self.conflicts.get(n, kind)) for n, kind in other.conflicts.items()}
        counts = self.counts.merge(other.counts)
        return WrittenFiles(self.drafts + other.drafts, counts, {**self.conflicts, **both})


@dataclass(frozen=True)
class WritingPredictions:
    """The pass that writes each split's predictions as drafts in a folder."""

    schema: pa.Schema
    predictor: Predictor
    kept: KeptColumns
    folder: Folder

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> WrittenFiles | None:
        drafts, counts = [], PredictionCounts()
        held: list[pa.RecordBatch] = []
        held_bytes = 0
        for batch in batches:
            try:
                kept = self.kept.columns(batch)
            except TypeConflict as conflict:
                deque(batches, maxlen=0)  # a filter counts the rows as they are read
                return WrittenFiles(conflicts={conflict.name: conflict.needed})
            values, own = self.predictor(batch)
            counts = counts.merge(own)
            names = [*self.kept.written.names, *self.predictor.names]
            held.append(pa.RecordBatch.from_arrays([*kept, *map(with_nulls, values)], names))
            if (held_bytes := held_bytes + held[-1].nbytes) >= BUDGETS.prediction_file_bytes:
                drafts.append(self._write(held))
                held, held_bytes = [], 0
        if held:
            drafts.append(self._write(held))
        return WrittenFiles(tuple(drafts), counts) if drafts else None

    def _write(self, batches: Sequence[pa.RecordBatch]) -> Draft:
        # Floats seldom repeat, and their ranges seldom let a reader skip a file.
        exact = [own.name for own in self.kept.written if not pa.types.is_floating(own.type)]
        table, sink = pa.Table.from_batches(batches), pa.BufferOutputStream()
        pq.write_table(table, sink, use_dictionary=exact, write_statistics=exact, **CHECKSUM_PAGES)
        return self.folder.add(memoryview(sink.getvalue()))


def write_predictions(
    passes: Passes, predictor: Predictor, keep: Sequence[str], folder: Folder
) -> tuple[list[str], PredictionCounts]:
    """Write predictions and return the files' names. A wrongly guessed kept type costs a pass."""
    source, features = passes.source, predictor.schema(passes.source, is_alone=not keep)
    widened: dict[str, pa.DataType] = {}
    while True:
        kept = KeptColumns.of(source, keep, features, widened)
        schema = in_order([*features, *kept.read], source)
        written = passes.run("predict", WritingPredictions(schema, predictor, kept, folder))
        if not written.conflicts:
            break
        widened |= written.conflicts
    passes.notes += [
        Note.info(f"{name!r} is kept as {kept.written.field(name).type}, which its values need")
        for name in widened
    ]
    return folder.publish(written.drafts), written.counts


class TypeConflict(Exception):
    """A column's values need another type than the one that was guessed for it."""

    def __init__(self, name: str, needed: pa.DataType) -> None:
        self.name, self.needed = name, needed


@dataclass(frozen=True)
class KeptColumns:
    """The columns that go beside the predictions. Each must have one type in every file."""

    read: Sequence[pa.Field]  # beyond what the models read
    written: pa.Schema
    from_text: frozenset[str]
    untyped: frozenset[str]  # Dask takes any column of objects for text

    @classmethod
    def of(
        cls,
        source: Source,
        names: Sequence[str],
        features: pa.Schema,
        widened: Mapping[str, pa.DataType],
    ) -> KeptColumns:
        """Choose their types. `features` are read anyway, and `widened` is what conflicts need."""
        kinds = {name: widened.get(name, _guess(source.column(name))) for name in names}
        from_text = frozenset(name for name in names if FROM_TEXT in marks(source.column(name)))
        others = [name for name in names if name not in features.names]
        # Only a file's own reader knows its decimal mark.
        parsed = tuple(n for n in others if n in from_text and kinds[n] == pa.float64())
        read = list(ColumnReader(Design((), parsed, keep=tuple(others))).schema(source))
        for own in (own for own in (*features, *read) if own.name in from_text):
            if is_label(own.type) and kinds[own.name] == pa.float64():
                kinds[own.name] = pa.string()
            elif not is_label(own.type) and kinds[own.name] != pa.int64():
                kinds[own.name] = own.type
        texts = {name for name in names if kinds[name] == pa.string() and name not in widened}
        return cls(
            read, pa.schema(kinds), from_text, frozenset(texts if source.engine == "dask" else ())
        )

    def columns(self, batch: pa.RecordBatch) -> list[pa.Array]:
        return [self._column(decoded(batch.column(own.name)), own) for own in self.written]

    def _column(self, column: pa.Array, field: pa.Field) -> pa.Array:
        if column.type == field.type:
            return column
        if column.null_count == len(column):
            return pa.nulls(len(column), field.type)
        if field.name in self.untyped and not is_label(column.type):
            raise TypeConflict(field.name, column.type)
        try:
            if field.name in self.from_text and is_label(column.type):
                return _parsed(column, field)
            return column.cast(field.type)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError):
            if field.type == pa.string() or column.type.num_fields:
                raise InputError(
                    f"the column {field.name!r} is {column.type} in some rows and {field.type} "
                    "in others, so it cannot be kept; give it one type"
                ) from None
            is_fraction = pa.types.is_floating(column.type) and pa.types.is_integer(field.type)
            raise TypeConflict(field.name, pa.float64() if is_fraction else pa.string()) from None


def wider(one: pa.DataType, other: pa.DataType) -> pa.DataType:
    """Choose, of two types that conflicts need, the one that holds both."""
    return one if one == pa.string() else other


def _guess(field: pa.Field) -> pa.DataType:
    is_text = FROM_TEXT in marks(field) and (CODE in marks(field) or field.type == pa.null())
    return pa.string() if is_text else plain(field.type)


def _parsed(cells: pa.Array, field: pa.Field) -> pa.Array:
    import pyarrow.compute as pc

    from dcoreset.sources.text.values import MISSING

    def all_are(pattern: str) -> bool:
        return pc.all(pc.match_substring_regex(cells, pattern), min_count=0).as_py()

    cells = pc.utf8_trim_whitespace(cells)
    cells = pc.if_else(pc.is_in(cells, pa.array(MISSING)), pa.scalar(None, cells.type), cells)
    if field.type == pa.int64() and not all_are(_WHOLE):
        raise TypeConflict(field.name, pa.float64() if all_are(_DECIMAL) else pa.string())
    return cells.cast(field.type)
