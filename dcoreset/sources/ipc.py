"""Arrow IPC (Feather). A file splits by record batch; a stream does not split."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa

from dcoreset.options import ReadOptions
from dcoreset.sources.base import BATCH_BYTES, File, FilePlan


@dataclass(frozen=True)
class RecordBatches:
    file: File
    numbers: range | None  # None for the stream format

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        with self.file.location.open() as stream:
            if self.numbers is None:
                yield from (batch.select(schema.names) for batch in pa.ipc.open_stream(stream))
                return
            stored = pa.ipc.open_file(stream).schema
            wanted = [stored.get_field_index(name) for name in schema.names]
            reader = pa.ipc.open_file(stream, options=pa.ipc.IpcReadOptions(included_fields=wanted))
            yield from map(reader.get_batch, self.numbers)

    def locate(self, row: int) -> str:
        if self.numbers is not None:
            with self.file.location.open() as stream:
                reader = pa.ipc.open_file(stream)
                row += sum(len(reader.get_batch(number)) for number in range(self.numbers.start))
        return f"{self.file}, row {row + 1}"


def plan(file: File, options: ReadOptions, label: str | None) -> FilePlan:
    with file.location.open() as stream:
        is_stream = stream.read(4) == b"\xff\xff\xff\xff"
        stream.seek(0)
        if is_stream:
            return FilePlan(pa.ipc.open_stream(stream).schema, [RecordBatches(file, None)])
        reader = pa.ipc.open_file(stream)
        count = reader.num_record_batches
        if count == 1 and file.version.size < BATCH_BYTES and not len(reader.get_batch(0)):
            count = 0
    step = max(count * BATCH_BYTES // file.version.size, 1)
    runs = (range(start, min(start + step, count)) for start in range(0, count, step))
    return FilePlan(reader.schema, [RecordBatches(file, run) for run in runs])
