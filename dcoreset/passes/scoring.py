"""One pass: each task writes its rows' predictions as Parquet, and the driver publishes them."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.parquet as pq

from dcoreset.budgets import BUDGETS
from dcoreset.errors import Note
from dcoreset.passes.blockwise import Passes
from dcoreset.passes.kept import Kept, Misfit, wider
from dcoreset.passes.predictor import Counts, Predictor, in_order, with_nulls
from dcoreset.sources.old_arrow import CHECKSUM_PAGES
from dcoreset.storage.folders import Draft, Folder


@dataclass(frozen=True)
class Written:
    drafts: tuple[Draft, ...] = ()
    counts: Counts = field(default_factory=Counts)
    misfits: Mapping[str, pa.DataType] = field(default_factory=dict)

    def merge(self, other: Written) -> Written:
        both = {n: wider(kind, self.misfits.get(n, kind)) for n, kind in other.misfits.items()}
        counts = self.counts.merge(other.counts)
        return Written(self.drafts + other.drafts, counts, {**self.misfits, **both})


@dataclass(frozen=True)
class Scoring:
    schema: pa.Schema
    predictor: Predictor
    kept: Kept
    folder: Folder

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> Written | None:
        drafts, counts = [], Counts()
        held: list[pa.RecordBatch] = []
        held_bytes = 0
        for batch in batches:
            try:
                kept = self.kept.columns(batch)
            except Misfit as misfit:
                deque(batches, maxlen=0)  # a filter counts the rows as they are read
                return Written(misfits={misfit.name: misfit.needed})
            values, own = self.predictor(batch)
            counts = counts.merge(own)
            names = [*self.kept.written.names, *self.predictor.names]
            held.append(pa.RecordBatch.from_arrays([*kept, *map(with_nulls, values)], names))
            if (held_bytes := held_bytes + held[-1].nbytes) >= BUDGETS.prediction_file_bytes:
                drafts.append(self._write(held))
                held, held_bytes = [], 0
        if held:
            drafts.append(self._write(held))
        return Written(tuple(drafts), counts) if drafts else None

    def _write(self, batches: Sequence[pa.RecordBatch]) -> Draft:
        # Floats seldom repeat, and their ranges seldom let a reader skip a file.
        exact = [own.name for own in self.kept.written if not pa.types.is_floating(own.type)]
        table, sink = pa.Table.from_batches(batches), pa.BufferOutputStream()
        pq.write_table(table, sink, use_dictionary=exact, write_statistics=exact, **CHECKSUM_PAGES)
        return self.folder.add(memoryview(sink.getvalue()))


def write_predictions(
    passes: Passes, predictor: Predictor, keep: Sequence[str], folder: Folder
) -> tuple[list[str], Counts]:
    """The files' names. A kept column whose type was guessed wrongly costs another pass."""
    source, features = passes.source, predictor.schema(passes.source, is_alone=not keep)
    widened: dict[str, pa.DataType] = {}
    while True:
        kept = Kept.of(source, keep, features, widened)
        schema = in_order([*features, *kept.read], source)
        written = passes.run("predict", Scoring(schema, predictor, kept, folder))
        if not written.misfits:
            break
        widened |= written.misfits
    passes.notes += [
        Note.info(f"{name!r} is kept as {kept.written.field(name).type}, which its values need")
        for name in widened
    ]
    return folder.publish(written.drafts), written.counts
