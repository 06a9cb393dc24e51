"""Marks: keys in an Arrow field's metadata, which say about a column what its type cannot."""

from __future__ import annotations

from collections.abc import Mapping

import pyarrow as pa

FROM_TEXT = b"text"  # the type is a guess from text
CODE = b"code"  # numbers with leading zeros
LOCAL = b"local"  # times with offsets from UTC, which an Arrow timestamp would lose
NUMERIC = b"numeric"  # labels that are numbers
ASIDE = b"aside"  # not a feature unless it is named
UNLISTED = b"unlisted"  # nobody would take it for a column, so no note says it is left out
DOUBT = b"doubt"  # why it cannot be trusted as a number
CLASH = b"clash"  # what its files hold in it, if no one type can stand for that
NOTATION = b"notation"  # how its text writes numbers and dates, as far as its files agree
LEVELS = b"levels"  # asked for as a category, so a reader may give it as a dictionary

# The types in which readers give categories and sparse vectors.
LABEL = pa.dictionary(pa.int32(), pa.string())
SPARSE_VECTOR = pa.struct(
    {"size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
)


def marks(column: pa.Field) -> Mapping[bytes, bytes]:
    return column.metadata or {}


def marked(column: pa.Field, *names: bytes) -> pa.Field:
    return column.with_metadata({**marks(column), **dict.fromkeys(names, b"")})
