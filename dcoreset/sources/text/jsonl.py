"""JSON Lines: one object a line. Any line may bring a new key."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from dcoreset.errors import InputError, RowError
from dcoreset.options.reading import Marker, ReadOptions, markers_of, na_markers
from dcoreset.sources.columns.marks import LABEL
from dcoreset.sources.text.chunks import TextFile
from dcoreset.sources.text.evidence import Evidence, Kind
from dcoreset.sources.text.inference import DraftPlan, GuessedSplit
from dcoreset.sources.text.values import parse_column

_DEPTH = 3  # of objects within objects. Deeper fields cannot be named


@dataclass(frozen=True)
class JsonSplit(GuessedSplit):
    first_keys: Sequence[str]
    markers: Sequence[Marker]

    def scan(self, is_open: Callable[[str], bool]) -> Iterator[Mapping[str, Evidence]]:
        keys = set(self.first_keys)
        for chunk in self.text.chunks(self.start, self.stop):
            if not _has_only(chunk.text, (key for key in keys if not is_open(key))):
                objects = _objects(chunk.text)
                keys.update(*objects)
                yield _evidence(objects, is_open, self.markers)

    def parse(self, chunk: bytes, schema: pa.Schema) -> pa.Table:
        if (table := _read_by_arrow(chunk, schema)) is not None:
            columns = [self._parsed(table[field.name].combine_chunks(), field) for field in schema]
        else:
            objects = _objects(chunk)
            if any("." in name for name in schema.names):
                objects = list(map(_with_fields, objects))
            columns = [self._column([item.get(f.name) for item in objects], f) for f in schema]
        return pa.table(columns, names=schema.names)

    def _parsed(self, column: pa.Array, field: pa.Field) -> pa.Array:
        is_text = column.type == pa.string()
        return parse_column(column, field, self.notations[field.name]) if is_text else column

    def _column(self, values: list[Any], field: pa.Field) -> pa.Array:
        """Build a column. Scalars parse like a CSV's cells, but JSON's floats need no mark."""
        if field.type.num_fields:
            return _nested(values, field)
        if field.type != pa.float64():
            return self._parsed(_texts(values), field)
        floats = pa.array([v if isinstance(v, float) else None for v in values], pa.float64())
        others = _texts(None if isinstance(v, float) else v for v in values)
        return pc.coalesce(floats, self._parsed(others, field))


def _read_by_arrow(chunk: bytes, schema: pa.Schema) -> pa.Table | None:
    """Parse by the fast path, or return None if types are loose or a name may be a path."""
    if any(_may_be_path(name, chunk) for name in schema.names):
        return None
    stored = pa.schema((f.name, pa.string() if _is_text(f) else f.type) for f in schema)
    try:
        return pyarrow.json.read_json(
            pa.py_buffer(chunk),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(chunk) + 16),
            pyarrow.json.ParseOptions(stored, unexpected_field_behavior="ignore"),
        )
    except pa.ArrowInvalid:
        return None


def _may_be_path(name: str, chunk: bytes) -> bool:
    """Whether a name may lead into an object: the chunk lacks it, or has a part before a dot."""
    outer = [name[:place] for place, character in enumerate(name) if character == "."]
    if not outer:
        return False
    is_whole, *are_outer = (json.dumps(key).encode() in chunk for key in (name, *outer))
    return not is_whole or any(are_outer)


def _with_fields(item: dict[str, Any], depth: int = _DEPTH) -> dict[str, Any]:
    """Add to an object the fields of its own objects, under names such as m.a."""
    nested = (key for key, value in item.items() if depth and isinstance(value, dict))
    inner = ((key, _with_fields(item[key], depth - 1)) for key in nested)
    fields = {f"{key}.{name}": value for key, own in inner for name, value in own.items()}
    return item | fields | item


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


def _nested(values: list[Any], field: pa.Field) -> pa.Array:
    try:
        return pa.array(values, field.type)
    except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
        raise InputError(f"the column {field.name!r} is not all of one shape: {error}") from None


def _texts(values: Iterable[Any]) -> pa.Array:
    return pa.array([_as_text(value) for value in values], pa.string())


def _as_text(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value)


def _evidence(
    objects: list[dict[str, Any]], is_open: Callable[[str], bool], markers: Sequence[Marker]
) -> dict[str, Evidence]:
    columns: dict[str, list[Any]] = {}
    for item in objects:
        for name, value in item.items():
            columns.setdefault(name, []).append(value)
    found = {}
    for name in filter(is_open, columns):
        values = [value for value in columns[name] if value is not None]
        if values and all(map(_is_vector, values)):
            found[name] = Evidence(Counter({Kind.VECTOR: len(values)}))
        else:
            cells = ((_as_text(value) or "").strip() for value in values)
            found[name] = Evidence.of(cells, markers_of(markers, name, columns))
    return found


def _is_vector(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(x, str | dict | list) for x in value)


def _has_only(chunk: bytes, settled: Iterable[str]) -> bool:
    """Whether only `settled` keys have values. A regex tells that far sooner than a parse."""
    string = nested = r'"(?:[^"\\]|\\.)*"'
    for _ in range(_DEPTH):
        nested = rf'{string}|[\[{{](?:[^"\[\]{{}}]|{nested})*[\]}}]'
    spellings = {json.dumps(key, ensure_ascii=flag) for key in settled for flag in (False, True)}
    keys = "|".join(rf"\Q{key}\E" for key in sorted(spellings) if r"\E" not in key) or '""'
    member = rf'\s*(?:(?:{keys})\s*:(?:[^"\[\]{{}},]|{nested})*|{string}\s*:\s*null\s*)'
    ends = np.array([0, len(chunk)], np.int32)
    whole = pa.Array.from_buffers(pa.binary(), 1, [None, pa.py_buffer(ends), pa.py_buffer(chunk)])
    try:
        lines = rf"^(?:\s*\{{(?:{member},)*{member}\}})*\s*$"
        return pc.match_substring_regex(whole.view(pa.string()), lines)[0].as_py()
    except pa.ArrowInvalid:  # too many keys for one expression
        return False


def plan(text: TextFile, sample: bytes, complete: bool, options: ReadOptions) -> DraftPlan:
    markers = na_markers(options)
    splits = [JsonSplit(text, *span, {}, (), markers) for span in text.ranges()]
    try:
        objects = _objects(text.decode(sample).encode())
    except RowError as error:
        raise InputError(f"{splits[0].locate(error.row)}: {error.problem}") from None
    evidence = _evidence(list(map(_with_fields, objects)), lambda _: True, markers)
    fields = frozenset(evidence).difference(*objects)
    splits = [replace(split, first_keys=tuple(evidence)) for split in splits]
    return DraftPlan(tuple(evidence), evidence, splits, complete, is_open_ended=True, aside=fields)
