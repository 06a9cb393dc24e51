"""A coreset's header as JSON, with the checks that it and its rows are as they were saved."""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.gram import Gram, rough_factor
from dcoreset.maths.algebra.linalg import qr_triangle
from dcoreset.results.anchoring import Anchoring
from dcoreset.results.coreset import CoresetRecord, Header
from dcoreset.results.migrations import current_levels
from dcoreset.sources.base import Snapshot
from dcoreset.sources.columns.cells import numbers
from dcoreset.table.blocks import encode_table
from dcoreset.table.design import PROBABILITY, WEIGHT
from dcoreset.table.layout import Layout

_SLACK = 1e-3  # in a distortion that is computed again: the closest columns keep five digits
_NESTED_FIELDS = ("layout", "factor", "inputs", "snapshots", "anchoring")
_PLAIN_FIELDS = [f.name for f in fields(Header) if f.name not in _NESTED_FIELDS]


def to_stored(coreset: CoresetRecord, facts: Mapping[str, Any], triangle: str) -> dict[str, Any]:
    """`facts` are the file's own keys. The `triangle` is left out if they have a `factor`."""
    table, header = coreset.table, coreset.header
    factor = {"form": "root", "origin": header.factor.origin.tolist(), "triangle": triangle}
    stored = {
        "design": header.layout.to_dict(),
        **{name: getattr(header, name) for name in _PLAIN_FIELDS},
        "anchoring": header.anchoring and header.anchoring.to_stored(),
        "size": len(table),
        "checksum": _checksum(table, triangle),
        **facts,
        "factor": factor | facts.get("factor", {}),
    }
    if header.snapshots:
        stored["snapshots"] = list(map(asdict, header.snapshots))
    return stored | {"seal": _seal(stored, table, header.layout)}


def from_stored(stored: Mapping[str, Any], table: pa.Table, triangle: str) -> CoresetRecord:
    """A fault is a ValueError, or whatever a missing or mistyped key raises."""
    if (len(table), _checksum(table, triangle)) != (stored["size"], stored["checksum"]):
        raise ValueError("its rows or weights are not those that were saved")
    layout = Layout.from_dict(stored["design"])
    for column in replace(layout.design, weights=PROBABILITY).columns:
        if column not in table.column_names:
            raise ValueError(f"it lacks the column {column!r}")
    layout, table = current_levels(layout, table)
    header = Header(
        layout=layout,
        factor=_unpacked(triangle, stored["factor"], layout.width),
        anchoring=Anchoring.from_stored(stored.get("anchoring"), layout.width),
        snapshots=[Snapshot(**entry) for entry in stored.get("snapshots", ())],
        **{field: stored[field] for field in _PLAIN_FIELDS if field in stored},
    )
    _check_unedited(stored, table, header)
    return CoresetRecord(table, header)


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
            are_certain = table[PROBABILITY].to_pylist() == [1] * len(table)
            is_whole &= len(table) < header.rows or are_certain
    except InputError:  # a row no longer fits the design
        is_whole = False
    if not is_whole:
        raise ValueError(
            "it was edited after it was saved. To fit its rows as they are now, "
            f"give it to `fit` with --weights {WEIGHT}"
        )


def packed(factor: Factor) -> str:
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
