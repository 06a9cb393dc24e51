"""One type for a column that a table's files hold in several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pyarrow as pa

from dcoreset.errors import InputError
from dcoreset.sources.base import File
from dcoreset.sources.columns.cells import decoded
from dcoreset.sources.columns.kinds import is_label, is_number, plain
from dcoreset.sources.columns.marks import CLASH, marks


def reconciled(fields: Sequence[pa.Field]) -> pa.Field:
    """Make one field that can hold the values of all these, and mark it if their units clash."""
    typed = [field for field in fields if not pa.types.is_null(field.type)] or fields
    types = {field.type for field in typed}
    metadata = {key: value for field in fields for key, value in marks(field).items()}
    if len(types) > 1 and len(scales := {*map(_scale, types)} - {None}) > 1:
        metadata[CLASH] = " and ".join(sorted(filter(None, scales))).encode()
    return pa.field(fields[0].name, common_type(types), metadata=metadata)


def _scale(kind: pa.DataType) -> str | None:
    """Values of two scales cannot be compared: a date counts days, and a timestamp seconds."""
    kind = plain(kind)
    if pa.types.is_timestamp(kind):
        return "timestamps with a zone" if kind.tz else "timestamps with no zone"
    tests = {
        "numbers": is_number,
        "dates": pa.types.is_date,
        "times of day": pa.types.is_time,
        "durations": pa.types.is_duration,
    }
    return next((scale for scale, test in tests.items() if test(kind)), None)


def common_type(types: set[pa.DataType]) -> pa.DataType:
    """Choose a type that can hold the values of all these. Text is the last resort."""
    if len(types) == 1:
        return next(iter(types))
    types = {plain(kind) for kind in types}
    if any(map(is_number, types)) and not all(map(pa.types.is_integer, types)):
        return pa.float64()
    if len({getattr(kind, "tz", None) for kind in types} - {None}) > 1:  # the instants compare
        types = {pa.timestamp(k.unit, "UTC") if getattr(k, "tz", None) else k for k in types}
    if any(pa.types.is_timestamp(kind) and not kind.tz for kind in types):  # a date is its midnight
        types = {pa.timestamp("s") if pa.types.is_date(kind) else kind for kind in types}
    try:
        schemas = [pa.schema({"": kind}) for kind in sorted(types, key=str)]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return pa.string()


def level_types(columns: Mapping[str, Sequence[pa.Field]]) -> dict[str, pa.DataType]:
    """Find the columns that files hold in several types, and the type that names their levels.

    Integers are spelled alike at any width, and text says for itself how it is spelled.
    """
    found = {}
    for name, fields in columns.items():
        types = {plain(field.type) for field in fields} - {pa.null()}
        are_alike = any(map(is_label, types)) or all(map(pa.types.is_integer, types))
        if len(types) > 1 and not are_alike:
            found[name] = common_type(types)
    return found


def retyped(batch: pa.RecordBatch, types: Mapping[str, pa.DataType], file: File) -> pa.RecordBatch:
    """Cast a batch's columns to the types that `level_types` chose."""

    def cast(name: str, column: pa.Array) -> pa.Array:
        if column.null_count == len(column):
            return pa.nulls(len(column), types[name])
        column = decoded(column)
        if column.type == pa.float32() or pa.types.is_decimal(column.type):
            column = column.cast(pa.string())  # or 0.1 would not become the float nearest to it
        try:
            return column.cast(types[name])
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            raise InputError(
                f"{file}: the levels of {name!r} do not fit the type {types[name]}, which other "
                f"files need ({error}); write them alike"
            ) from None

    names, metadata = batch.schema.names, batch.schema.metadata
    columns = [cast(n, c) if n in types else c for n, c in zip(names, batch.columns, strict=True)]
    return pa.RecordBatch.from_arrays(columns, names, metadata=metadata)
