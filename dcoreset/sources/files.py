"""Many files as one table: picks each file's reader and reconciles their schemas."""

from __future__ import annotations

import importlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

import pyarrow as pa

from dcoreset.errors import NoRows, data_changed, listing
from dcoreset.options import ReadOptions
from dcoreset.sources.base import (
    File,
    FilePlan,
    Source,
    Split,
    damaged,
    describe,
    is_damage,
    marks,
)
from dcoreset.table.kinds import is_number, plain

# A reader is a module here with `plan(file, options, label) -> FilePlan`.
_BY_MAGIC = {b"PAR1": "parquet", b"ARROW1": "ipc", b"\xff\xff\xff\xff": "ipc"}
_BY_SUFFIX = {".parquet": "parquet", ".pq": "parquet", ".arrow": "ipc", ".feather": "ipc"}


@dataclass(frozen=True)
class FileSplit:
    """A reader's split, with the file's partition keys added and its version checked."""

    file: File
    inner: Split
    keys: pa.Table  # one row, as text

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        now = self.file.location.version()
        if now is None or now.contradicts(self.file.version):
            raise data_changed(f"{self.file} was rewritten or removed")
        keyed = [field for field in schema if field.name in self.keys.column_names]
        own = pa.schema([field for field in schema if field not in keyed])
        try:
            for batch in self.inner.batches(own):
                for field in keyed:
                    batch = batch.append_column(field.name, self._key(field, len(batch)))
                yield batch
        except Exception as error:
            raise damaged(self.file, error) if is_damage(error) else error from None

    def _key(self, field: pa.Field, rows: int) -> pa.Array:
        from dcoreset.sources.text_values import parse_column

        value = parse_column(self.keys[field.name].combine_chunks(), field)
        return value.take(pa.repeat(0, rows))

    def locate(self, row: int) -> str:
        return self.inner.locate(row)


def file_source(files: Sequence[File], options: ReadOptions, label: str | None) -> Source:
    schemas: dict[bytes, pa.Schema] = {}

    def plan(file: File) -> FilePlan:
        planned = file.location.retrying(lambda: _plan(file, options, label))
        # Thousands of files have a handful of schemas between them. Hold each once.
        schema = schemas.setdefault(planned.schema.serialize().to_pybytes(), planned.schema)
        return replace(planned, schema=schema)

    with ThreadPoolExecutor(2 if files[0].location.is_local else 16) as pool:
        plans = list(pool.map(plan, files))
    filled = [(file, plan) for file, plan in zip(files, plans, strict=True) if plan.splits]
    if not filled:
        raise NoRows(f"{describe(files)} has no rows")

    columns: dict[str, list[pa.Field]] = {}
    headers: dict[tuple[str, ...], str] = {}
    splits, seen = [], set[int]()
    for file, planned in filled:
        keys, key_fields = _keys(file, planned.schema)
        headers.setdefault((*planned.schema.names, *keys.column_names), str(file))
        own = () if id(planned.schema) in seen else planned.schema
        seen.add(id(planned.schema))
        for field in (*own, *key_fields):
            columns.setdefault(field.name, []).append(field)
        splits += [FileSplit(file, split, keys) for split in planned.splits]
    schema = pa.schema([_reconcile(fields) for fields in columns.values()])
    notes = list(dict.fromkeys(note for _, planned in filled for note in planned.notes))
    if blank := [str(file) for file in files if not file.version.size]:
        notes.append(f"passed over files of zero bytes: {listing(blank, 3)}")
    return Source(schema, splits, notes, headers, files, label=filled[0][1].label)


def _plan(file: File, options: ReadOptions, label: str | None) -> FilePlan:
    if not file.version.size:
        return FilePlan(pa.schema([]), [])
    with file.location.open() as stream:
        head = stream.read(min(8, file.version.size))
    by_suffix = _BY_SUFFIX.get(PurePosixPath(file.location.path).suffix.lower(), "text_formats")
    reader = next((name for magic, name in _BY_MAGIC.items() if head.startswith(magic)), by_suffix)
    try:
        return importlib.import_module(f"dcoreset.sources.{reader}").plan(file, options, label)
    except Exception as error:
        raise damaged(file, error) if is_damage(error) else error from None


_NO_KEYS = pa.Table.from_batches([], pa.schema([]))


def _keys(file: File, stored: pa.Schema) -> tuple[pa.Table, list[pa.Field]]:
    keys = {key: value for key, value in file.keys.items() if key not in stored.names}
    if not keys:
        return _NO_KEYS, []
    from dcoreset.sources.text_values import guess_field

    table = pa.table({key: pa.array([value], pa.string()) for key, value in keys.items()})
    return table, [guess_field(key, [value or ""], complete=True) for key, value in keys.items()]


def _reconcile(fields: Sequence[pa.Field]) -> pa.Field:
    """One field that can hold the values of all these."""
    typed = [field for field in fields if not pa.types.is_null(field.type)] or fields
    types = {field.type for field in typed}
    metadata = {key: value for field in fields for key, value in marks(field).items()}
    return pa.field(fields[0].name, common_type(types), metadata=metadata)


def common_type(types: set[pa.DataType]) -> pa.DataType:
    if len(types) == 1:
        return next(iter(types))
    types = {plain(kind) for kind in types}
    if any(map(is_number, types)) and not all(map(pa.types.is_integer, types)):
        return pa.float64()
    try:
        schemas = [pa.schema({"": kind}) for kind in sorted(types, key=str)]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return pa.string()
