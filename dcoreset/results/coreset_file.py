"""The coreset file: plain Parquet, with versioned JSON in its metadata. See docs/formats.md."""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dcoreset.errors import InputError
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.gram import Gram, rough_factor
from dcoreset.maths.algebra.linalg import WIDE, qr_triangle
from dcoreset.results import inputs_list
from dcoreset.results.anchoring import Anchoring
from dcoreset.results.coreset import CoresetRecord, Header
from dcoreset.sources.base import Snapshot
from dcoreset.sources.columns.cells import numbers
from dcoreset.sources.old_arrow import CHECKSUM_PAGES, VERIFY_PAGES
from dcoreset.table.blocks import encode_table
from dcoreset.table.design import PROBABILITY, WEIGHT
from dcoreset.table.layout import Layout

VERSION = 3
_HEADER_KEY = b"dcoreset"
_FACTOR_KEY = b"dcoreset.factor"
_INLINE_CHARACTERS = 1 << 20
_LONGEST_TEXT = 2**31 - 1  # in a footer. Version 1 kept a list of files of any length there
_SLACK = 1e-3  # in a distortion that is computed again: the closest columns keep five digits


_NESTED_FIELDS = ("layout", "factor", "inputs", "snapshots", "anchoring")
_PLAIN_FIELDS = [f.name for f in fields(Header) if f.name not in _NESTED_FIELDS]


def version_for(header: Header) -> int:
    """The oldest version that holds it, so that older readers open what they can.

    Those of version 1 would take a wide table's factor for a Gram matrix when they merge, and a
    table's files for plain ones when they update.
    """
    is_new_state = inputs_list.is_apart(header.inputs) or (header.inputs and header.snapshots)
    return max(header.layout.version, 2 if header.layout.width > WIDE or is_new_state else 1)


def serialise(coreset: CoresetRecord) -> bytes:
    table, header, factor = coreset.table, coreset.header, coreset.header.factor
    triangle = _packed(factor)
    inline = len(triangle) <= _INLINE_CHARACTERS
    inputs, block = inputs_list.packed(header.inputs)
    stored = {
        "version": version_for(header),
        "design": header.layout.to_dict(),
        **{name: getattr(header, name) for name in _PLAIN_FIELDS},
        "inputs": inputs,
        "anchoring": header.anchoring and header.anchoring.to_stored(),
        "size": len(table),
        "checksum": _checksum(table, triangle),
        "factor": {
            "form": "root",
            "origin": factor.origin.tolist(),
            "triangle": triangle if inline else None,
        },
    }
    if header.snapshots:
        stored["snapshots"] = list(map(asdict, header.snapshots))
    stored["seal"] = _seal(stored, table, header.layout)
    table = table.replace_schema_metadata({_HEADER_KEY: json.dumps(stored)})
    # Schema metadata is stored twice, which for a wide factor would burst the footer's limit.
    parquet = parquet_bytes(table, {} if inline else {_FACTOR_KEY: triangle})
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
        if (len(table), _checksum(table, triangle)) != (stored["size"], stored["checksum"]):
            raise ValueError("its rows or weights are not those that were saved")
        layout = Layout.from_dict(stored["design"])
        for column in replace(layout.design, weights=PROBABILITY).columns:
            if column not in table.column_names:
                raise ValueError(f"it lacks the column {column!r}")
        header = Header(
            layout=layout,
            factor=_unpacked(triangle, stored["factor"], layout.width),
            inputs=inputs_list.unpacked(stored["inputs"], data),
            anchoring=Anchoring.from_stored(stored.get("anchoring"), layout.width),
            snapshots=[Snapshot(**entry) for entry in stored.get("snapshots", ())],
            **{field: stored[field] for field in _PLAIN_FIELDS if field in stored},
        )
        _check_unedited(stored, table, header)
        return CoresetRecord(table, header)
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


def _checksum(table: pa.Table, triangle: str) -> int:
    weights = numbers(table[WEIGHT].combine_chunks(), WEIGHT).astype("<f8")
    return zlib.crc32(triangle.encode(), zlib.crc32(weights.tobytes()))


def _seal(stored: Mapping[str, Any], table: pa.Table, layout: Layout) -> int:
    """A checksum of all that the certificate rests on: the header, and the rows as numbers."""
    z = encode_table(table, layout, WEIGHT, np.zeros(layout.dense_width)).rows.z
    arrays = [z.dense, numbers(table[PROBABILITY].combine_chunks(), PROBABILITY)]
    if z.sparse is not None:
        sparse = z.sparse.tocsr().sorted_indices()
        arrays += [sparse.indptr, sparse.indices, sparse.data]
    facts = json.dumps({k: v for k, v in stored.items() if k != "seal"}, sort_keys=True)
    seal = zlib.crc32(facts.encode())
    for array in arrays:
        seal = zlib.crc32(np.ascontiguousarray(array, "<f8").tobytes(), seal)
    return seal


def _check_unedited(stored: Mapping[str, Any], table: pa.Table, header: Header) -> None:
    layout, factor = header.layout, header.factor
    try:
        if "seal" in stored:
            is_whole = stored["seal"] == _seal(stored, table, layout)
        else:  # it is older than the seal, so prove its certificate again
            rows = encode_table(table, layout, WEIGHT, factor.origin).rows
            sample = Factor.of(rows.z, rows.weights, factor.origin)
            found = factor.distortion(sample, layout.active)
            is_whole = stored["factor"]["form"] == "gram" or found <= header.distortion + _SLACK
            is_whole &= len(table) < header.rows or table[PROBABILITY].to_pylist() == [1] * len(
                table
            )
    except InputError:  # a row no longer fits the design
        is_whole = False
    if not is_whole:
        raise ValueError(
            "it was edited after it was saved. To fit its rows as they are now, "
            f"give it to `fit` with --weights {WEIGHT}"
        )


def _packed(factor: Factor) -> str:
    square, triangle = np.zeros((factor.width, factor.width)), qr_triangle(factor.matrix)
    square[: len(triangle)] = triangle
    upper = square[~np.tri(factor.width, k=-1, dtype=bool)]
    return base64.b64encode(upper.astype("<f8").tobytes()).decode()


def _unpacked(triangle: str, stored: Mapping[str, Any], width: int) -> Factor:
    matrix, origin = np.zeros((width, width)), np.array(stored["origin"], float)
    matrix[~np.tri(width, k=-1, dtype=bool)] = np.frombuffer(base64.b64decode(triangle), "<f8")
    if stored["form"] == "gram":
        return rough_factor(Gram(matrix + np.triu(matrix, 1).T, origin))
    return Factor(matrix, origin)
