"""What pandas records in an Arrow schema: its index, categories, intervals and periods.

None of this needs pandas. Arrow shows an extension type as such if it is registered in this
process, and otherwise as a field's metadata, so both forms are read.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

INTERVAL, PERIOD = b"pandas.interval", b"pandas.period"

_BRACKETS = {"right": ("(", "]"), "left": ("[", ")"), "both": ("[", "]"), "neither": ("(", ")")}


@dataclass(frozen=True)
class Origin:
    """Which columns were what, in the frame that a table came from."""

    index: frozenset[str]
    described: Mapping[str, Mapping[str, Any]]  # each column, as pandas has it

    @classmethod
    def of(cls, schema: pa.Schema) -> Origin:
        try:
            stored = schema.pandas_metadata
            index = frozenset(name for name in stored["index_columns"] if isinstance(name, str))
            return cls(index, {c.get("field_name", c["name"]): c for c in stored["columns"]})
        except (AttributeError, KeyError, TypeError, ValueError):  # not written by pandas
            return cls(frozenset(), {})

    def is_category(self, name: str) -> bool:
        return self.described.get(name, {}).get("pandas_type") == "categorical"

    def is_text(self, name: str) -> bool:
        own = self.described.get(name, {})
        return own.get("pandas_type") == "unicode" or str(own.get("numpy_type")).startswith("str")


def extension(field: pa.Field) -> bytes | None:
    """The name of the extension type of a field's values."""
    if isinstance(kind := _values(field), pa.BaseExtensionType):
        return kind.extension_name.encode()
    name = (field.metadata or {}).get(b"ARROW:extension:name")
    return name and name.lower()


def disguised(serialised: bytes) -> bytes:
    """A schema whose extension types keep their names, but for a capital that Arrow does not know.

    Once pandas has registered its types, Arrow fails on a category of them, as from `pd.cut`.
    """
    for name in (INTERVAL, PERIOD):
        length = len(name).to_bytes(4, "little")
        serialised = serialised.replace(length + name, length + name.capitalize())
    return serialised


def _values(field: pa.Field) -> pa.DataType:
    return field.type.value_type if pa.types.is_dictionary(field.type) else field.type


def interval_labels(column: pa.Array, field: pa.Field) -> pa.Array:
    """Intervals as categories, spelled as pandas prints them: `(0, 9]`."""
    if pa.types.is_dictionary(column.type):
        return interval_labels(column.dictionary, field).take(column.indices)
    import pyarrow.compute as pc

    closed = getattr(_values(field), "closed", None)
    closed = closed or json.loads(field.metadata[b"ARROW:extension:metadata"])["closed"]
    opening, closing = _BRACKETS[closed]
    left, right = map(_printed, getattr(column, "storage", column).flatten())
    return pc.binary_join_element_wise(opening, left, ", ", right, closing, "").dictionary_encode()


def _printed(edges: pa.Array) -> pa.Array:
    coded = edges.dictionary_encode()
    return pa.array(map(str, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)
