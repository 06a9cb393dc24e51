"""Convert between Arrow columns and NumPy arrays: as numbers, or as codes of labels.

pyarrow's own conversions import pandas, which would cost a short run a tenth of its time.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any
from unicodedata import is_normalized, normalize

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError, RowError
from dcoreset.maths.algebra.matrix import Floats, Ints, Mask
from dcoreset.sources.columns.kinds import is_label, is_number, plain

try:  # the same kernels, without the 30 ms that pyarrow.compute takes to wrap them
    from pyarrow import _compute as kernels
except ImportError:
    from pyarrow import compute as kernels

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_FEW_NUMBERS = 1 << 13
_LARGEST = 2**63 - 1

_AS_FLOAT = r"(?:-?\d(?:\.\d+)?e\+\d\d|-0)"
_BETWEEN_COLONS = re.compile(rf"(?<![^:]){_AS_FLOAT}(?![^:])")
_BEYOND_INTEGERS = 2.0**63


def numbers(column: pa.Array, name: str) -> Floats:
    """Read a column as numbers, with NaN where missing. Dates count days, and times seconds."""
    kind = column.type
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        return _filled(column, np.nan, float) if column.null_count else _view(column)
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


def integers(column: pa.Array) -> Any:
    """Read integers exactly, with 0 for null. If any is beyond 63 bits, they are Python objects."""
    if column.type == pa.uint64() and int(_view(column).max(initial=0)) > _LARGEST:
        return _filled(column, 0, object)
    if column.type == pa.int64() and not column.null_count:
        return _view(column)
    return _filled(column, 0, np.int64)


def _view(column: pa.Array) -> Floats:
    """View the values in place, with arbitrary ones under the nulls."""
    kind = column.type
    letter = "f" if pa.types.is_floating(kind) else "i" if pa.types.is_signed_integer(kind) else "u"
    data = column.buffers()[1] or b""
    width = kind.bit_width // 8
    start = column.offset * width if len(column) else 0
    return np.frombuffer(data, f"{letter}{width}", len(column), start)


def _filled(column: pa.Array, gap: float, kind: type) -> Any:
    """A copy in another type, with `gap` for null."""
    with np.errstate(invalid="ignore"):  # any bits may lie under a null
        values: Any = _view(column).astype(kind)
    if column.null_count:
        values[nulls(column)] = gap
    return values


def nulls(column: pa.Array) -> Mask:
    if not column.null_count:
        return np.zeros(len(column), bool)
    if column.type == pa.null():
        return np.ones(len(column), bool)
    first, skipped = divmod(column.offset, 8)
    valid = np.frombuffer(column.buffers()[0], np.uint8)[first:]
    return np.unpackbits(valid, count=skipped + len(column), bitorder="little")[skipped:] == 0


def from_numpy(values: Floats | Ints) -> pa.Array:
    """Wrap a NumPy array as an Arrow array, without importing pandas."""
    buffers = [None, pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def from_texts(texts: Sequence[str]) -> pa.Array:
    """Build an Arrow string array, without importing pandas."""
    encoded = [text.encode() for text in texts]
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(encoded), buffers)


def only(values: pa.Array, kept: Mask) -> pa.Array:
    """Put null in place of each value that is not marked."""
    if kept.all():
        return values
    valid = pa.py_buffer(np.packbits(kept, bitorder="little"))
    places = pa.py_buffer(np.arange(len(kept), dtype=np.int64))
    return values.take(pa.Array.from_buffers(pa.int64(), len(kept), [valid, places]))


def taken(values: pa.Array, positions: Ints) -> pa.Array:
    return kernels.call_function("take", [values, from_numpy(positions)])


def positions_among(values: pa.Array, known: pa.Array) -> Ints:
    """Find each value's first position in `known`, or -1 if it is null or not there."""
    options = kernels.SetLookupOptions(known, skip_nulls=True)
    return _filled(kernels.call_function("index_in", [values], options), -1, np.intp)


def matches(text: pa.Array, pattern: str) -> Mask:
    """Mark the strings in which a regular expression is found."""
    options = kernels.MatchSubstringOptions(pattern)
    found = kernels.call_function("match_substring_regex", [text], options)
    return _filled(found.cast(pa.int8()), 0, bool)


def replaced(text: pa.Array, pattern: str, replacement: str) -> pa.Array:
    options = kernels.ReplaceSubstringOptions(pattern, replacement)
    return kernels.call_function("replace_substring_regex", [text], options)


def normalised(text: pa.Array) -> pa.Array:
    """Compose accents as Unicode's NFC does, so that a word has one spelling."""
    if is_normalized("NFC", characters(text).decode(errors="replace")):
        return text
    return from_texts([normalize("NFC", each or "") for each in text.to_pylist()])


def labels(column: pa.Array, name: str, na_values: Sequence[str]) -> tuple[Ints, pa.Array]:
    """Return each row's position in an array of text, or -1 if it is missing. Text may repeat."""
    return labels_and_values(column, name, na_values)[:2]


def labels_and_values(
    column: pa.Array, name: str, na_values: Sequence[str]
) -> tuple[Ints, pa.Array, pa.Array]:
    """Return what `labels` does, and then the values, in their own type, that the text spells."""
    if pa.types.is_null(column.type):
        return np.full(len(column), -1), from_texts([]), from_texts([])
    try:
        codes, values = dictionary_of(column)
        text = values if values.type == pa.string() else values.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(f"the column {name!r} cannot be read as categories: {error}") from None
    is_float = pa.types.is_floating(values.type)
    absent = np.isnan(numbers(values, name)) if is_float else nulls(text)
    spellings = [text, all_in_digits(text)] if is_float else [text]
    for own in spellings if na_values else ():
        absent |= positions_among(own, from_texts(na_values)) >= 0
    places = np.where(np.append(absent, True)[codes], -1, codes) if absent.any() else codes
    return places, spellings[-1], values


def dictionary_of(column: pa.Array) -> tuple[Ints, pa.Array]:
    """Return each row's position among some values, or -1 if it is null, and those values."""
    if pa.types.is_integer(column.type) and len(column) and not column.null_count:
        whole = _view(column)
        least, most = int(whole.min()), int(whole.max())
        if most - least < _FEW_NUMBERS and most < _LARGEST:  # they are their own codes
            codes = np.subtract(whole, least, dtype=np.intp, casting="unsafe")
            return codes, from_numpy(np.arange(least, most + 1))
    if not pa.types.is_dictionary(column.type):
        column = decoded(column).dictionary_encode()
    return _filled(column.indices, -1, np.intp), decoded(column.dictionary)


def decoded(column: pa.Array) -> pa.Array:
    """Return a column in its plain type, without a dictionary, a view or an extension."""
    if isinstance(column, pa.ExtensionArray):
        return decoded(column.storage)
    if pa.types.is_dictionary(column.type):
        return decoded(column.dictionary).take(column.indices)
    return column if plain(column.type) == column.type else column.cast(plain(column.type))


def first_uncastable(column: pa.Array, kind: pa.DataType) -> int:
    """Find the first row that stops a cast, by bisection."""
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


def in_digits(level: str) -> str:
    """Spell a whole float as an integer is spelled. Arrow writes 1e+10, and -0."""

    def spelled(found: re.Match[str]) -> str:
        value = float(found[0])
        return str(int(value)) if value.is_integer() and abs(value) < _BEYOND_INTEGERS else found[0]

    return _BETWEEN_COLONS.sub(spelled, level) if "e+" in level or "-0" in level else level


def characters(text: pa.Array) -> bytes:
    """Return the bytes of all the strings, run together, for a quick look at what they hold."""
    return (text.buffers()[2] or pa.py_buffer(b"")).to_pybytes()


def all_in_digits(text: pa.Array) -> pa.Array:
    """Spell the whole floats in a column of text as integers."""
    if b"+" not in (whole := characters(text)) and b"-0" not in whole:
        return text
    import pyarrow.compute as pc

    is_float = pc.match_substring_regex(text, f"^{_AS_FLOAT}$")
    values = pc.if_else(is_float, text, None).cast(pa.float64())
    is_whole = pc.and_(
        pc.equal(pc.floor(values), values), pc.less(pc.abs(values), _BEYOND_INTEGERS)
    )
    return pc.coalesce(pc.if_else(is_whole, values, None).cast(pa.int64()).cast(pa.string()), text)
