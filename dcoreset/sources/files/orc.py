"""ORC: a split is a stripe, or a run of small ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import pyarrow as pa
from pyarrow import orc

from dcoreset.budgets import BUDGETS
from dcoreset.options.reading import ReadOptions
from dcoreset.sources.base import Fetch, File, FilePlan
from dcoreset.sources.columns.fields import Projection, source_schema
from dcoreset.sources.columns.marks import marks
from dcoreset.sources.old_arrow import cast


@dataclass(frozen=True)
class Stripes:
    file: File
    numbers: range

    def fetched(self, schema: pa.Schema, fetch: Fetch) -> Stripes:
        """Name no bytes, as Arrow does not say where a stripe lies. A small file comes whole."""
        return replace(self, file=fetch([]))

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        with self.file.location.open() as stream:
            reader = orc.ORCFile(stream)
            projection = Projection.of(_stored(reader), schema.names)
            # ORC takes a dotted name for a path into a struct, even if a column has that name.
            wanted = None if _has_twins(reader.schema) else schema.names
            types = pa.schema((column.name, column.field.type) for column in projection.columns)
            for number in self.numbers:
                yield cast(projection.apply(reader.read_stripe(number, wanted)), types)

    def locate(self, row: int) -> str:
        with self.file.location.open() as stream:
            reader = orc.ORCFile(stream)
            first = reader.schema.names[:1]
            row += sum(len(reader.read_stripe(n, first)) for n in range(self.numbers.start))
        return f"{self.file}, row {row + 1}"


def _stored(reader: orc.ORCFile) -> pa.Schema:
    """Return the file's schema, restoring the times that Spark stores as plain microseconds."""

    def restored(field: pa.Field) -> pa.Field:
        in_spark = marks(field).get(b"spark.sql.catalyst.type", b"")
        if in_spark == b"timestamp_ntz":
            return field.with_type(pa.timestamp("us"))
        is_span = in_spark.startswith(b"interval") and field.type == pa.int64()
        return field.with_type(pa.duration("us")) if is_span else field

    return pa.schema(map(restored, reader.schema))


def _has_twins(stored: pa.Schema) -> bool:
    """Whether a column is named like a path into another."""
    nested = tuple(f"{field.name}." for field in stored if field.type.num_fields)
    return any(name.startswith(nested) for name in stored.names)


def plan(file: File, options: ReadOptions, label: str | None) -> FilePlan:
    with file.location.open() as stream:
        reader = orc.ORCFile(stream)
        stored, rows, count = _stored(reader), reader.nrows, reader.nstripes
    if not rows:
        return FilePlan(source_schema(stored), [])
    step = max(count * BUDGETS.split_rows // rows, 1)
    runs = (range(start, min(start + step, count)) for start in range(0, count, step))
    return FilePlan(source_schema(stored), [Stripes(file, run) for run in runs])
