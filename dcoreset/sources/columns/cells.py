"""One Arrow column as numbers, or as codes of levels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError, RowError
from dcoreset.maths.algebra.matrix import Floats, Ints
from dcoreset.sources.columns.kinds import is_label, is_number, plain

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def numbers(column: pa.Array, name: str) -> Floats:
    """NaN where a value is missing. Dates become days, and times seconds, since 1970."""
    kind = column.type
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        if not column.null_count:
            return _view(column)
        return column.to_numpy(zero_copy_only=False)
    if plain(kind) != kind:
        return numbers(decoded(column), name)
    if pa.types.is_temporal(kind):
        ticks = numbers(column.view(pa.int32() if kind.bit_width == 32 else pa.int64()), name)
        if pa.types.is_date(kind):
            return ticks / (1 if kind == pa.date32() else 86_400_000)
        return ticks / _PER_SECOND[kind.unit]
    if not (is_number(kind) or is_label(kind) or pa.types.is_null(kind)):
        raise InputError(f"the column {name!r} has the type {kind}, which is not a number")
    try:
        return numbers(column.cast(pa.float64()), name)
    except pa.ArrowInvalid:
        row = first_uncastable(column, pa.float64())
        raise not_a_number(row, name, column[row].as_py()) from None


def _view(column: pa.Array) -> Floats:
    """Like `to_numpy`, which would import pandas."""
    kind = column.type
    letter = "f" if pa.types.is_floating(kind) else "i" if pa.types.is_signed_integer(kind) else "u"
    data = column.buffers()[1] or b""
    start = column.offset * kind.byte_width
    return np.frombuffer(
        data, f"{letter}{kind.byte_width}", len(column), start if len(column) else 0
    )


def from_numpy(values: Floats | Ints) -> pa.Array:
    """Like `pa.array`, which would import pandas."""
    buffers = [None, pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def labels(column: pa.Array, name: str, na_values: Sequence[str]) -> tuple[Ints, pa.Array]:
    """Each row's position in an array of text, or -1 if it is missing. Text may repeat."""
    if pa.types.is_null(column.type):
        return np.full(len(column), -1), pa.array([], pa.string())
    try:
        if not pa.types.is_dictionary(column.type):
            column = decoded(column).dictionary_encode()
        values = decoded(column.dictionary)
        text = values.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(f"the column {name!r} cannot be read as categories: {error}") from None
    codes = column.indices.cast(pa.int64()).fill_null(-1).to_numpy()
    absent = values.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
    if na_values:
        import pyarrow.compute as pc

        absent |= np.asarray(pc.is_in(text, pa.array(na_values)))
    return (np.where(np.append(absent, True)[codes], -1, codes) if absent.any() else codes), text


def decoded(column: pa.Array) -> pa.Array:
    """The column in its plain type."""
    if isinstance(column, pa.ExtensionArray):
        return decoded(column.storage)
    if pa.types.is_dictionary(column.type):
        return decoded(column.dictionary).take(column.indices)
    return column if plain(column.type) == column.type else column.cast(plain(column.type))


def first_uncastable(column: pa.Array, kind: pa.DataType) -> int:
    low, high = 0, len(column)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            column[low:middle].cast(kind)
            low = middle
        except pa.ArrowInvalid:
            high = middle
    return low


def not_a_number(row: int, name: str, cell: object) -> RowError:
    return RowError(
        row,
        f"the column {name!r} holds {repr(cell)[:60]}, which is not a number. Mend it, list it in "
        "--na-values, name the column in --categorical, or leave it out of --features",
    )
