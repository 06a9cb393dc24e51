"""A key=value folder has no type, but pandas notes inside each Parquet file what the column was."""

from __future__ import annotations

from dataclasses import replace

import pyarrow as pa

from dcoreset.errors import Note, listing
from dcoreset.sources.base import Source
from dcoreset.sources.columns.kinds import is_number
from dcoreset.sources.columns.marks import ASIDE, FROM_TEXT, marked, marks
from dcoreset.sources.columns.pandas_types import Origin
from dcoreset.sources.files.footers import as_category, kept_footer
from dcoreset.sources.files.parquet import RowGroups


def with_declared_keys(source: Source) -> Source:
    first = getattr(next(iter(source.splits), None), "inner", None)
    if not (isinstance(first, RowGroups) and first.file.keys):
        return source
    location, version = first.file.location, first.file.version
    footer, _ = location.retrying(lambda: kept_footer(location, version))
    origin = Origin.of(pa.schema([], footer.metadata))

    def declared(field: pa.Field) -> pa.Field:
        if field.name in origin.index:
            field = marked(field, ASIDE)
        if origin.is_text(field.name):
            return field.with_type(pa.string())
        return as_category(field) if origin.is_category(field.name) else field

    keys = [field for field in source.schema if FROM_TEXT in marks(field)]
    schema = pa.schema(declared(field) if field in keys else field for field in source.schema)
    # Dask leaves its keys out of what it notes.
    unsure = [key.name for key in keys if is_number(key.type) and key.name not in origin.described]
    note = Note(
        f"folder keys are read as numbers unless --categorical names them: {listing(unsure)}"
    )
    notes = [*source.notes, note] if unsure and origin.described else source.notes
    return replace(source, schema=schema, notes=notes)
