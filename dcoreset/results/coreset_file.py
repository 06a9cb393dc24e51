"""The coreset file: plain Parquet, with versioned JSON in its metadata. See docs/formats.md."""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dcoreset.budgets import BUDGETS
from dcoreset.errors import InputError
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.gram import Gram, rough_factor
from dcoreset.maths.algebra.linalg import WIDE, qr_triangle
from dcoreset.results.coreset import (
    Anchoring,
    AnyCoreset,
    CoresetRecord,
    GroupedRecords,
    Header,
    ReducedFile,
)
from dcoreset.results.groups import grouping_from, stored_grouping
from dcoreset.results.migrations import current_levels
from dcoreset.sources.base import Snapshot
from dcoreset.sources.columns.cells import numbers
from dcoreset.sources.old_arrow import CHECKSUM_PAGES, VERIFY_PAGES
from dcoreset.table.blocks import encode_table
from dcoreset.table.design import PROBABILITY, WEIGHT
from dcoreset.table.layout import Layout
from dcoreset.table.stored_design import oldest_version, to_stored

VERSION = 6  # there was no 5: see docs/formats.md
_HEADER_KEY = b"dcoreset"
_FACTOR_KEY = b"dcoreset.factor"
_GROUPS_KEY = b"dcoreset.groups"
_INLINE_CHARACTERS = 1 << 20
_LONGEST_TEXT = 2**31 - 1  # in a footer. Version 1 kept a list of files of any length there

_SLACK = 1e-3  # in a distortion that is computed again: the closest columns keep five digits
# The fields that JSON holds as they are.
_HEADER_KEYS = [own.name for own in fields(Header) if own.name not in ("inputs", "snapshots")]
_RECORD_KEYS = ["scales", "calibration", "distortion", "optima"]

_ENDING_BYTES = 8  # the footer's length, then PAR1


def version_for(coreset: AnyCoreset) -> int:
    """Return the oldest version that holds a coreset, so that older readers open what they can.

    Those of version 1 would take a wide table's factor for a Gram matrix when they merge, and a
    table's files for plain ones when they update.
    """
    header = coreset.header
    if not coreset.design.targets:
        return 6
    if isinstance(coreset, GroupedRecords):
        return max(oldest_version(coreset.design), oldest_version(coreset.grouping.design))
    is_new_state = _is_long(header.inputs) or (header.inputs and header.snapshots)
    return max(
        oldest_version(coreset.design), 2 if coreset.layout.width > WIDE or is_new_state else 1
    )


def serialise(coreset: AnyCoreset) -> bytes:
    inputs, block = _encoded_inputs(coreset.header.inputs)
    facts: dict[str, Any] = {"version": version_for(coreset), "inputs": inputs}
    # Schema metadata is stored twice, which for anything large would burst the footer's limit.
    footer = {}
    if len(triangle := _encoded_factor(_as_one(coreset).factor)) > _INLINE_CHARACTERS:
        footer[_FACTOR_KEY], facts["factor"] = triangle, {"triangle": None}
    if coreset.grouping is not None:
        groups = [
            _to_stored(own, {"key": key}, _encoded_factor(own.factor))
            for key, own in coreset.members.items()
        ]
        codes = np.array([coreset.grouping.codes[key] for key in coreset.members])
        footer[_GROUPS_KEY] = json.dumps(groups)
        facts |= {
            "grouping": stored_grouping(coreset.grouping, codes),
            "groups": len(groups),
        }
    stored = json.dumps(_to_stored(coreset, facts, triangle))
    parquet = parquet_bytes(coreset.table.replace_schema_metadata({_HEADER_KEY: stored}), footer)
    return _before_footer(parquet, block)


def parquet_bytes(table: pa.Table, footer: Mapping[bytes, str] | None = None) -> bytes:
    if footer and not hasattr(pq.ParquetWriter, "add_key_value_metadata"):  # before pyarrow 17
        return parquet_bytes(table.replace_schema_metadata({**table.schema.metadata, **footer}))
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(sink, table.schema, **CHECKSUM_PAGES) as writer:
        writer.write_table(table)
        if footer:
            writer.add_key_value_metadata(footer)
    return sink.getvalue().to_pybytes()


def open_parquet(data: bytes) -> pq.ParquetFile:
    stream = pa.BufferReader(data)
    return pq.ParquetFile(stream, thrift_string_size_limit=_LONGEST_TEXT, **VERIFY_PAGES)


def deserialise(data: bytes, name: str) -> AnyCoreset:
    try:
        reader = open_parquet(data)
        metadata = reader.metadata.metadata or {}
        if _HEADER_KEY not in metadata:
            raise InputError(f"{name} is Parquet but not a coreset; `dcoreset reduce` makes one")
        stored = json.loads(metadata[_HEADER_KEY])
        check_version(stored["version"], VERSION, name)
        table = reader.read().replace_schema_metadata(None)
        triangle = stored["factor"]["triangle"] or metadata[_FACTOR_KEY].decode()
        coreset = _from_stored(stored, table, triangle)
        coreset = coreset.with_header(inputs=_decoded_inputs(stored["inputs"], data))
        if "groups" not in stored:
            return coreset
        groups = _groups(json.loads(metadata[_GROUPS_KEY]), table)
        grouping, keys = grouping_from(stored["grouping"], list(groups))
        members = dict(zip(keys, groups.values(), strict=True))
        header, design = coreset.header, coreset.design
        return GroupedRecords(
            table=table, header=header, design=design, grouping=grouping, members=members
        )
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
        groups[own["key"]] = _from_stored(own, rows, own["factor"]["triangle"])
    if start != len(table):
        raise ValueError("its groups are not those that were saved")
    return groups


def _to_stored(coreset: AnyCoreset, facts: Mapping[str, Any], triangle: str) -> dict[str, Any]:
    """Write one header, with the file's own `facts`. A `factor` among those has no triangle."""
    own = _as_one(coreset)
    factor = {"form": "root", "origin": own.factor.origin.tolist(), "triangle": triangle}
    stored = {
        "design": own.layout.to_dict(),
        **{name: getattr(own.header, name) for name in _HEADER_KEYS},
        **{name: getattr(own, name) for name in _RECORD_KEYS},
        "anchoring": own.anchoring and own.anchoring.to_stored(),
        "size": len(own),
        "checksum": _checksum(own.table, triangle),
        **facts,
        "factor": factor | facts.get("factor", {}),
    }
    if own.header.snapshots:
        stored["snapshots"] = list(map(asdict, own.header.snapshots))
    return stored | {"seal": _seal(stored, own.table, own.layout)}


def _as_one(coreset: AnyCoreset) -> CoresetRecord:
    """A file of groups has the keys of one coreset too, with no levels and a factor of zeros."""
    if isinstance(coreset, CoresetRecord):
        return coreset
    layout = Layout.from_dict(to_stored(coreset.design))
    return CoresetRecord(
        table=coreset.table,
        header=coreset.header,
        layout=layout,
        factor=Factor(np.zeros((layout.width, layout.width)), np.zeros(layout.width)),
        scales={},
        calibration="none",
        distortion=coreset.distortion,
    )


def _from_stored(stored: Mapping[str, Any], table: pa.Table, triangle: str) -> CoresetRecord:
    """Read one header. Damage raises a ValueError, or whatever a missing or mistyped key does."""
    if (len(table), _checksum(table, triangle)) != (stored["size"], stored["checksum"]):
        raise ValueError("its rows or weights are not those that were saved")
    layout = Layout.from_dict(stored["design"])
    for column in replace(layout.design, weights=PROBABILITY).columns:
        if column not in table.column_names:
            raise ValueError(f"it lacks the column {column!r}")
    layout, table = current_levels(layout, table)
    snapshots = [Snapshot(**entry) for entry in stored.get("snapshots", ())]
    coreset = CoresetRecord(
        table=table,
        header=Header(
            **{key: stored[key] for key in _HEADER_KEYS if key in stored}, snapshots=snapshots
        ),
        layout=layout,
        factor=_decoded_factor(triangle, stored["factor"], layout.width),
        anchoring=Anchoring.from_stored(stored.get("anchoring"), layout.width),
        **{key: stored[key] for key in _RECORD_KEYS if key in stored},
    )
    _check_unedited(stored, coreset)
    return coreset


def _checksum(table: pa.Table, triangle: str) -> int:
    weights = numbers(table[WEIGHT].combine_chunks(), WEIGHT).astype("<f8")
    return zlib.crc32(triangle.encode(), zlib.crc32(weights.tobytes()))


def _seal(stored: Mapping[str, Any], table: pa.Table, layout: Layout) -> int:
    """A checksum of all that the certificate rests on: the header, and the rows as numbers."""
    arrays = [numbers(table[PROBABILITY].combine_chunks(), PROBABILITY)]
    if "groups" not in stored:  # each group has a seal of its own
        z = encode_table(table, layout, WEIGHT, np.zeros(layout.dense_width)).rows.z
        sparse = None if z.sparse is None else z.sparse.tocsr().sorted_indices()
        entries = [] if sparse is None else [sparse.indptr, sparse.indices, sparse.data]
        arrays = [z.dense, *arrays, *entries]
    facts = json.dumps({k: v for k, v in stored.items() if k != "seal"}, sort_keys=True)
    seal = zlib.crc32(facts.encode())
    for array in arrays:
        seal = zlib.crc32(np.ascontiguousarray(array, "<f8").tobytes(), seal)
    return seal


def _check_unedited(stored: Mapping[str, Any], coreset: CoresetRecord) -> None:
    table, layout, factor = coreset.table, coreset.layout, coreset.factor
    try:
        if "seal" in stored:
            is_whole = stored["seal"] == _seal(stored, table, layout)
        else:  # it is older than the seal, so prove its certificate again
            rows = encode_table(table, layout, WEIGHT, factor.origin).rows
            sample = Factor.of(rows.z, rows.weights, factor.origin)
            found = factor.distortion(sample, layout.active)
            is_whole = stored["factor"]["form"] == "gram" or found <= coreset.distortion + _SLACK
            are_certain = table[PROBABILITY].to_pylist() == [1] * len(table)
            is_whole &= len(table) < coreset.header.rows or are_certain
    except InputError:  # a row no longer fits the design
        is_whole = False
    if not is_whole:
        raise ValueError(
            "it was edited after it was saved. To fit its rows as they are now, give it to `fit`"
        )


def _encoded_factor(factor: Factor) -> str:
    rows, width = factor.matrix, factor.width
    if len(rows) > width or any(row[:place].any() for place, row in enumerate(rows)):
        rows = qr_triangle(rows)
    missing = width - len(rows)
    upper = [
        *(row[place:] for place, row in enumerate(rows)),
        np.zeros(missing * (missing + 1) // 2),
    ]
    return base64.b64encode(np.concatenate(upper, dtype="<f8").data).decode()


def _decoded_factor(triangle: str, stored: Mapping[str, Any], width: int) -> Factor:
    matrix, origin = np.zeros((width, width)), np.array(stored["origin"], float)
    matrix[~np.tri(width, k=-1, dtype=bool)] = np.frombuffer(base64.b64decode(triangle), "<f8")
    if stored["form"] == "gram":
        return rough_factor(Gram(matrix + np.triu(matrix, 1).T, origin))
    return Factor(matrix, origin)


def _is_long(inputs: Sequence[ReducedFile]) -> bool:
    return len(inputs) > BUDGETS.footer_inputs


def _encoded_inputs(inputs: Sequence[ReducedFile]) -> tuple[Any, bytes]:
    """Return what the header holds of `update`'s files, and what goes before the footer.

    A long list would burst Parquet's footer, so it lies just before it, where no reader looks.
    """
    entries = [vars(entry) for entry in inputs]
    if not _is_long(inputs):
        return entries, b""
    block = zlib.compress(json.dumps(entries).encode(), 1)
    return {"bytes": len(block), "checksum": zlib.crc32(block)}, block


def _before_footer(parquet: bytes, block: bytes) -> bytes:
    start = _footer_start(parquet)
    return b"".join([parquet[:start], block, parquet[start:]])


def _decoded_inputs(stored: Any, parquet: bytes) -> list[ReducedFile]:
    if isinstance(stored, dict):
        end = _footer_start(parquet)
        if zlib.crc32(block := parquet[end - stored["bytes"] : end]) != stored["checksum"]:
            raise ValueError("its list of files is not the one that was saved")
        stored = json.loads(zlib.decompress(block))
    return [ReducedFile(**entry) for entry in stored]


def _footer_start(parquet: bytes) -> int:
    return len(parquet) - _ENDING_BYTES - int.from_bytes(parquet[-_ENDING_BYTES:-4], "little")
