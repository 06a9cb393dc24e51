"""What pyarrow 14 and 15, which Spark platforms still ship, cannot do by themselves."""

from __future__ import annotations

import pyarrow as pa

# Keywords for Parquet's readers and writers. Version 14 knows no page checksums.
_HAS_CHECKSUMS = int(pa.__version__.partition(".")[0]) >= 15
VERIFY_PAGES = {"page_checksum_verification": True} if _HAS_CHECKSUMS else {}
CHECKSUM_PAGES = {"write_page_checksum": True} if _HAS_CHECKSUMS else {}


def append_column(batch: pa.RecordBatch, name: str, column: pa.Array) -> pa.RecordBatch:
    schema = batch.schema.append(pa.field(name, column.type))
    return pa.RecordBatch.from_arrays([*batch.columns, column], schema=schema)


def cast(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    if not batch.num_columns:  # its rows would be lost
        return batch
    columns = [column.cast(kind) for column, kind in zip(batch.columns, schema.types, strict=True)]
    return pa.RecordBatch.from_arrays(columns, schema=schema)
