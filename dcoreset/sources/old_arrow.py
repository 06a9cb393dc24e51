"""What the older versions of pyarrow, which Spark platforms still ship, cannot do by themselves."""

from __future__ import annotations

import pyarrow as pa

from dcoreset.sources.columns.cells import decoded
from dcoreset.sources.columns.kinds import has_view, plain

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


def without_views(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Copy view columns to plain ones. Arrow takes no rows of a view, nor up to 22 measures one."""
    if not (isinstance(batch, pa.RecordBatch) and any(map(has_view, batch.schema.types))):
        return batch
    columns = [_copied(column) if has_view(column.type) else column for column in batch.columns]
    return pa.RecordBatch.from_arrays(columns, batch.schema.names, metadata=batch.schema.metadata)


def _copied(views: pa.Array) -> pa.Array:
    try:
        return decoded(views)
    except pa.ArrowNotImplementedError:  # before version 18
        return pa.array(views.to_pylist(), plain(views.type))
