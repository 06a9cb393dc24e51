"""The coreset file: plain Parquet, with versioned JSON in its metadata. See docs/formats.md."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from dcoreset.errors import InputError
from dcoreset.maths.algebra.linalg import WIDE
from dcoreset.results import inputs_list
from dcoreset.results.coreset import CoresetRecord
from dcoreset.results.coreset_header import from_stored, packed, to_stored
from dcoreset.results.groups import grouping_from, stored_grouping
from dcoreset.sources.old_arrow import CHECKSUM_PAGES, VERIFY_PAGES
from dcoreset.table.stored import oldest_version

VERSION = 4
_HEADER_KEY = b"dcoreset"
_FACTOR_KEY = b"dcoreset.factor"
_GROUPS_KEY = b"dcoreset.groups"
_INLINE_CHARACTERS = 1 << 20
_LONGEST_TEXT = 2**31 - 1  # in a footer. Version 1 kept a list of files of any length there


def version_for(coreset: CoresetRecord) -> int:
    """The oldest version that holds it, so that older readers open what they can.

    Those of version 1 would take a wide table's factor for a Gram matrix when they merge, and a
    table's files for plain ones when they update.
    """
    header = coreset.header
    if coreset.grouping is not None:
        return max(header.layout.version, oldest_version(coreset.grouping.design))
    is_new_state = inputs_list.is_apart(header.inputs) or (header.inputs and header.snapshots)
    return max(header.layout.version, 2 if header.layout.width > WIDE or is_new_state else 1)


def serialise(coreset: CoresetRecord) -> bytes:
    inputs, block = inputs_list.packed(coreset.header.inputs)
    facts: dict[str, Any] = {"version": version_for(coreset), "inputs": inputs}
    # Schema metadata is stored twice, which for anything large would burst the footer's limit.
    footer = {}
    if len(triangle := packed(coreset.header.factor)) > _INLINE_CHARACTERS:
        footer[_FACTOR_KEY], facts["factor"] = triangle, {"triangle": None}
    if coreset.grouping is not None:
        groups = [
            to_stored(own, {"key": key}, packed(own.header.factor))
            for key, own in coreset.groups.items()
        ]
        footer[_GROUPS_KEY] = json.dumps(groups)
        facts |= {
            "grouping": stored_grouping(coreset.grouping, coreset.groups),
            "groups": len(groups),
        }
    stored = json.dumps(to_stored(coreset, facts, triangle))
    parquet = parquet_bytes(coreset.table.replace_schema_metadata({_HEADER_KEY: stored}), footer)
    return inputs_list.inserted(parquet, block)


def parquet_bytes(table: pa.Table, footer: Mapping[bytes, str] | None = None) -> bytes:
    if footer and not hasattr(pq.ParquetWriter, "add_key_value_metadata"):  # before pyarrow 17
        return parquet_bytes(table.replace_schema_metadata({**table.schema.metadata, **footer}))
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(sink, table.schema, **CHECKSUM_PAGES) as writer:
        writer.write_table(table)
        if footer:
            writer.add_key_value_metadata(footer)
    return sink.getvalue().to_pybytes()


def deserialise(data: bytes, name: str) -> CoresetRecord:
    try:
        reader = pq.ParquetFile(
            pa.BufferReader(data), thrift_string_size_limit=_LONGEST_TEXT, **VERIFY_PAGES
        )
        metadata = reader.metadata.metadata or {}
        if _HEADER_KEY not in metadata:
            raise InputError(f"{name} is Parquet but not a coreset; `dcoreset reduce` makes one")
        stored = json.loads(metadata[_HEADER_KEY])
        check_version(stored["version"], VERSION, name)
        table = reader.read().replace_schema_metadata(None)
        triangle = stored["factor"]["triangle"] or metadata[_FACTOR_KEY].decode()
        coreset = from_stored(stored, table, triangle)
        inputs = inputs_list.unpacked(stored["inputs"], data)
        coreset = replace(coreset, header=replace(coreset.header, inputs=inputs))
        if "groups" not in stored:
            return coreset
        groups = _groups(json.loads(metadata[_GROUPS_KEY]), table)
        grouping, keys = grouping_from(stored["grouping"], list(groups))
        groups = dict(zip(keys, groups.values(), strict=True))
        return replace(coreset, grouping=grouping, groups=groups)
    except InputError:
        raise
    except (
        pa.ArrowException,
        OSError,
        ValueError,
        LookupError,
        TypeError,
        RecursionError,
    ) as error:
        raise InputError(f"{name} is damaged, or is not a coreset file: {error}") from None


def check_version(found: int, newest: int, name: str) -> None:
    if found > newest:
        raise InputError(
            f"{name} has format version {found}, from a newer dcoreset; "
            f"this one reads up to version {newest}. Upgrade dcoreset"
        )


def _groups(stored: Sequence[Mapping[str, Any]], table: pa.Table) -> dict[str, CoresetRecord]:
    groups, start = {}, 0
    for own in stored:
        rows, start = table.slice(start, own["size"]), start + own["size"]
        groups[own["key"]] = from_stored(own, rows, own["factor"]["triangle"])
    if start != len(table):
        raise ValueError("its groups are not those that were saved")
    return groups
