"""JSON Lines: one object a line. The first lines give the columns."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.json

from dcoreset.errors import InputError, RowError
from dcoreset.options import ReadOptions, na_markers
from dcoreset.sources.base import LABEL, FilePlan
from dcoreset.sources.text import TextFile
from dcoreset.sources.text_split import TextSplit
from dcoreset.sources.text_values import Notation, guess_field, parse_column


@dataclass(frozen=True)
class JsonSplit(TextSplit):
    notation: Notation

    def parse(self, chunk: bytes, schema: pa.Schema) -> pa.Table:
        stored = pa.schema((f.name, pa.string() if _is_text(f) else f.type) for f in schema)
        try:
            table = pyarrow.json.read_json(
                pa.py_buffer(chunk),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(chunk) + 16),
                pyarrow.json.ParseOptions(stored, unexpected_field_behavior="ignore"),
            )
            columns = [column.combine_chunks() for column in table.columns]
        except pa.ArrowInvalid:
            objects = _objects(chunk)
            columns = [_column(objects, field) for field in schema]
        parsed = [
            parse_column(column, field, self.notation) if column.type == pa.string() else column
            for column, field in zip(columns, schema, strict=True)
        ]
        return pa.table(parsed, names=schema.names)


def _is_text(field: pa.Field) -> bool:
    return field.type == LABEL or pa.types.is_temporal(field.type)


def _objects(chunk: bytes) -> list[dict[str, Any]]:
    objects: list[dict[str, Any]] = []
    for line in filter(bytes.strip, chunk.splitlines()):
        try:
            objects.append(json.loads(line))
        except (ValueError, RecursionError) as error:
            raise RowError(len(objects), f"it is not one JSON object a line: {error}") from None
        if not isinstance(objects[-1], dict):
            raise RowError(len(objects) - 1, "it is not a JSON object")
    return objects


def _column(objects: list[dict[str, Any]], field: pa.Field) -> pa.Array:
    """Scalars as text, to be parsed like a CSV's cells."""
    values = [item.get(field.name) for item in objects]
    if not field.type.num_fields:
        return pa.array([_as_text(value) for value in values], pa.string())
    try:
        return pa.array(values, field.type)
    except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
        raise InputError(f"the column {field.name!r} is not all of one shape: {error}") from None


def _as_text(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value)


def plan(text: TextFile, sample: bytes, complete: bool, options: ReadOptions) -> FilePlan:
    notation = Notation(options.decimal, missing=na_markers(options))
    splits = [JsonSplit(text, start, stop, notation) for start, stop in text.ranges()]
    try:
        objects = _objects(text.decode(sample).encode())
    except RowError as error:
        raise InputError(f"{splits[0].locate(error.row)}: {error.problem}") from None
    fields = []
    for name in dict.fromkeys(key for item in objects for key in item):
        values = [item[name] for item in objects if item.get(name) is not None]
        if values and all(isinstance(value, list) for value in values):
            numeric = not any(isinstance(x, str | dict | list) for value in values for x in value)
            if numeric:
                fields.append(pa.field(name, pa.list_(pa.float64())))
                continue
        cells = [(_as_text(value) or "").strip() for value in values]
        fields.append(guess_field(name, cells, complete, notation.missing))
    return FilePlan(pa.schema(fields), splits)
