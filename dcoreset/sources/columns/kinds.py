"""What an Arrow type can be to a regression."""

from __future__ import annotations

import pyarrow as pa
from pyarrow import types

# By their IDs, since pyarrow has no names for them before version 16.
_VIEWS = {39: pa.string(), 40: pa.binary()}


def plain(kind: pa.DataType) -> pa.DataType:
    """Return the type of a column's values, without their dictionary, view or extension."""
    if types.is_dictionary(kind):
        return plain(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):
        return plain(kind.storage_type)
    if kind.id in _VIEWS:
        return _VIEWS[kind.id]
    if not (kind.num_fields and has_view(kind)):
        return kind
    fields = [field.with_type(plain(field.type)) for field in _children(kind)]
    if types.is_struct(kind):
        return pa.struct(fields)
    return pa.map_(*fields[0].type) if types.is_map(kind) else pa.large_list(fields[0])


def has_view(kind: pa.DataType) -> bool:
    """Whether a type holds views. Arrow cannot take rows of those, and Polars writes text so."""
    if types.is_dictionary(kind):
        return has_view(kind.value_type)
    return kind.id in _VIEWS or any(has_view(field.type) for field in _children(kind))


def _children(kind: pa.DataType) -> list[pa.Field]:
    return [kind.field(place) for place in range(kind.num_fields)]


def is_number(kind: pa.DataType) -> bool:
    tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    return any(test(kind) for test in tests)


def is_label(kind: pa.DataType) -> bool:
    tests = (types.is_string, types.is_large_string, types.is_binary, types.is_large_binary)
    return types.is_dictionary(kind) or any(test(plain(kind)) for test in tests)


def is_list(kind: pa.DataType) -> bool:
    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def is_vector(kind: pa.DataType) -> bool:
    """Whether a type is a list of numbers, or a struct like that of Spark ML's vectors."""
    kind = plain(kind)
    if types.is_struct(kind):
        return {"size", "indices", "values"} <= {field.name for field in kind}
    return is_list(kind) and is_number(kind.value_type)
