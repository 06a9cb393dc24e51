"""A whole number is one level whatever its type, so it is spelled as an integer is.

Arrow writes a float of 11 digits or more with an exponent, as in 1e+10, and a negative zero as -0.
"""

from __future__ import annotations

import re

import pyarrow as pa

_AS_FLOAT = r"(?:-?\d(?:\.\d+)?e\+\d\d|-0)"
_BETWEEN_COLONS = re.compile(rf"(?<![^:]){_AS_FLOAT}(?![^:])")
_BEYOND_INTEGERS = 2.0**63


def in_digits(level: str) -> str:
    """Spell a whole float as an integer, in one name or in several that colons join."""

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
