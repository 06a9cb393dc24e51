"""Levels: the distinct values of a category, a group's column, a cluster or a fold.

A level is a value and has a *name*, the text by which its coefficient or its group is known. Two
levels are the same if they have one name, or else one value: `True` and `true`, or an instant in
any unit of time. Text stays text where reading it as a number would lose something, so `007` and
`7`, or `1.10` and `1.1`, are apart unless one of the two was stored as a number.

Each operation is a few Arrow or NumPy calls, with no Python object for a level.
"""

from __future__ import annotations

import base64
import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError
from dcoreset.maths.algebra.matrix import Floats, Ints
from dcoreset.sources.columns.cells import (
    all_in_digits,
    characters,
    dictionary_of,
    from_numpy,
    from_texts,
    integers,
    labels_and_values,
    matches,
    normalised,
    nulls,
    numbers,
    only,
    positions_among,
    replaced,
    taken,
)
from dcoreset.sources.columns.kinds import is_number, plain
from dcoreset.table.lookup import Lookup, bits

_PADDED = r"^\+|^-?0\d|[.,]\d*0$"  # a number's spelling that says more than its value does

NUMBER = pa.float64()
TYPES = {  # by their names in a file
    "boolean": pa.bool_(),
    "number": NUMBER,
    "time": pa.timestamp("us"),  # a date, or a time on a clock of no known zone
    "instant": pa.timestamp("us", "UTC"),
    "duration": pa.duration("us"),  # or a time of day, since midnight
}

_SAMPLED = 1_000
_TENS = 10 ** np.arange(17, dtype=np.int64)  # a whole level is below the last
_MOST_GAP = 10  # between whole numbers, on average, for which a table by value is worth its memory
_MICROSECONDS = {"day": 86_400 * 10**6, "s": 10**6, "ms": 10**3, "us": 1}
_DECIMAL = r"^[-+]?(\d+\.?\d*|\.\d+)(e[-+]\d+)?$"  # 1E5 is more likely a code than a number
_ANY_FLOAT = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"
_TOO_MANY_DIGITS = r"[1-9](\.?\d){16,}\.?[1-9]"
_BIN = r"^[(\[]\s*([^,]*[^,\s])\s*, ?[^,]+[)\]]$"  # such as (5, 10]
_NANOSECONDS = re.compile(r":\d\d[.,]\d{6}0*[1-9]")


@dataclass(frozen=True, eq=False)
class Levels:
    """A dictionary of levels. Rows refer to it by integer codes."""

    spellings: pa.Array | None  # distinct strings. None: whole numbers, which their digits name
    values: pa.Array  # of one of `TYPES`, and null where a level is only text
    as_written: bool = True  # whether they came as text, in which a number's spelling counts

    @classmethod
    def named(cls, names: Sequence[str]) -> Self:
        """Make levels that are plain text."""
        return cls(from_texts(names), pa.nulls(len(names)))

    @cached_property
    def names(self) -> pa.Array:
        if self.spellings is None:
            return self.values.cast(pa.int64()).cast(pa.string())
        return self.spellings

    def __len__(self) -> int:
        return len(self.values)

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave behind what was cached."""
        return Levels, (self.spellings, self.values, self.as_written)

    def __hash__(self) -> int:
        return len(self)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Levels)
            and self.as_written == other.as_written
            and self.values.equals(other.values)
            and (_are_whole(self, other) or self.names.equals(other.names))
        )

    @property
    def factors(self) -> tuple[tuple[Levels, Ints], ...]:
        """Each column's levels and codes, as `Cells` has them. Here there is one column."""
        return ((self, np.arange(len(self))),)

    def take(self, codes: Ints) -> Levels:
        spellings = None if self.spellings is None else taken(self.spellings, codes)
        return Levels(spellings, taken(self.values, codes), self.as_written)

    def find(self, other: Levels) -> Ints:
        """Return the code that each of `other`'s levels has here, or -1 if it has none."""
        if other == self:
            return np.arange(len(self))
        if _are_whole(self, other):
            if self._places is None:
                return self._lookup(NUMBER)(other.values)
            before, places = self._places
            offsets = (numbers(other.values, "") - before).astype(np.intp)
            return places.take(offsets, mode="clip").astype(np.intp)
        return self._by_value(other, self._lookup(None)(other.names))

    @cached_property
    def _places(self) -> tuple[float, Ints] | None:
        """For whole numbers that lie close: one below them, and the code of each from it on."""
        values = numbers(self.values, "")
        if not len(self) or np.ptp(values) > _MOST_GAP * len(self):
            return None
        offsets = (values - (before := values.min() - 1)).astype(np.intp)
        places = np.full(offsets.max() + 2, -1, np.int32)
        places[offsets] = np.arange(len(self))
        return before, places

    def _lookup(self, kind: pa.DataType | None, as_written: bool = False) -> Lookup:
        """Index the values as this type, or else the names: once, for all the blocks of a pass."""
        lookups = vars(self).setdefault("_lookups", {})
        if (kind, as_written) not in lookups:
            known = self.names if kind is None else self._keys(kind, as_written)
            is_distinct = kind is None or self.spellings is None
            lookups[kind, as_written] = Lookup(known if is_distinct else _unique(known))
        return lookups[kind, as_written]

    def _by_value(self, other: Levels, codes: Ints) -> Ints:
        """Correct the codes that `other`'s names have here, wherever the values say otherwise."""
        kind = _shared_type(self, other)
        if kind is None or not len(self) or (codes.min(initial=0) >= 0 and kind == NUMBER):
            return codes
        as_written = self.as_written and other.as_written
        theirs = other._keys(kind, as_written)
        # One name can stand for two values, as 60 does in seconds and in milliseconds.
        namesakes = self.take(codes.clip(0))._keys(kind, as_written)
        is_other = (bits(namesakes) != bits(theirs)) & ~nulls(namesakes) & ~nulls(theirs)
        return np.where((codes < 0) | is_other, self._lookup(kind, as_written)(theirs), codes)

    def union(self, other: Levels) -> tuple[Levels, Ints]:
        """Append the levels that only `other` has. Also returns the code of each of its levels."""
        if other == self or not len(self):
            return other, np.arange(len(other))
        if _are_whole(self, other):
            fresh = np.flatnonzero((codes := positions_among(other.values, self.values)) < 0)
            codes[fresh] = len(self) + np.arange(len(fresh))
            values = pa.concat_arrays([self.values, taken(other.values, fresh)])
            return replace(self, values=values), codes
        by_name = positions_among(other.names, self.names)
        codes = self._by_value(other, by_name.copy())
        # Levels that `other` keeps apart stay apart, even if they are one number.
        is_shared = np.bincount(codes + 1)[codes + 1] > 1
        codes[is_shared & (by_name != codes)] = -1
        if not len(fresh := np.flatnonzero(codes < 0)):
            return replace(self, as_written=self.as_written and other.as_written), codes
        new, kind = other.take(fresh), _shared_type(self, other) or pa.null()
        if (namesakes := by_name[fresh]).max() >= 0:
            name = self.names[namesakes.max()].as_py()
            raise InputError(f"two different levels are both written {name!r}; write them alike")
        codes[fresh] = len(self) + np.arange(len(fresh))
        values = pa.concat_arrays([self._values_as(kind), new._values_as(kind)])
        names = pa.concat_arrays([self.names, new.names])
        return Levels(names, values, self.as_written and other.as_written), codes

    def sorted_union(self, other: Levels) -> tuple[Levels, Ints] | None:
        """Merge two sets of whole numbers, and give the new codes of both. None for other levels.

        If they lie close or are in order, that is several times as quick as `union`.
        """
        if not _are_whole(self, other):
            return None
        both = np.append(numbers(self.values, ""), numbers(other.values, ""))
        values, codes = distinct(both.astype(np.int64), kind="stable")
        return replace(self, values=from_numpy(values.astype(float))), codes

    def order(self, is_ordinal: bool) -> Ints:
        """Return the codes sorted by name, but with bins, or an ordinal's numbers, rising first."""
        if is_ordinal and self.spellings is None:
            return np.argsort(numbers(self.values, ""), kind="stable")
        if self.spellings is None and (values := numbers(self.values, "")).min(initial=0) >= 0:
            digits = np.searchsorted(_TENS, whole := values.astype(np.int64), "right").clip(1)
            return np.lexsort([digits, whole * _TENS[-digits]])  # as their digits would sort
        import pyarrow.compute as pc

        by_name = integers(pc.array_sort_indices(self.names))
        if is_ordinal and not (self.as_written or self.values.null_count) and self.is_numeric:
            return by_name[np.argsort(numbers(self.values, "")[by_name], kind="stable")]
        if is_ordinal or b"," in characters(self.names):
            return by_name[np.argsort(sort_keys(self.names, is_ordinal)[by_name], kind="stable")]
        return by_name

    def repeats_a_number(self) -> bool:
        """Whether two levels are one number, spelled in two ways."""
        values = self._values_as(NUMBER)
        return _unique(values).null_count > values.null_count

    @property
    def is_numeric(self) -> bool:
        return self.values.type == NUMBER

    @cached_property
    def identities(self) -> pa.Array:
        """Text that is equal for two levels of one table just where they are the same level."""
        if not self.as_written or self.values.type == pa.null():
            return self.names
        import pyarrow.compute as pc

        keys = self._keys(self.values.type, True)
        return pc.coalesce(
            (keys.view(pa.int64()) if pa.types.is_temporal(keys.type) else keys).cast(pa.string()),
            self.names,
        )

    def _values_as(self, kind: pa.DataType) -> pa.Array:
        return self.values if self.values.type == kind else from_names(self.names, kind)

    def _keys(self, kind: pa.DataType, as_written: bool) -> pa.Array:
        """The values by which levels are matched: null where the name alone must decide."""
        values = self._values_as(kind)
        is_fussy = as_written and kind == NUMBER
        return only(values, ~matches(self.names, _PADDED)) if is_fussy else values

    def stored_values(self) -> dict[str, Any] | None:
        """Return what a file holds beside the names, unless the levels are plain text."""
        if self.values.type == pa.null():
            return None
        kind = next(name for name, own in TYPES.items() if own == self.values.type)
        is_time = pa.types.is_temporal(self.values.type)
        values = (self.values.view(pa.int64()) if is_time else self.values).to_pylist()
        return {"type": kind, "as_written": self.as_written, "values": values}

    @classmethod
    def from_stored(cls, names: Sequence[str], stored: Mapping[str, Any] | None) -> Self:
        if stored is None:
            return cls.named(names)
        kind, given = TYPES[stored["type"]], stored["values"]
        if len(given) != len(names):
            raise ValueError("its levels and their values differ in number")
        values = np.array([value or 0 for value in given], float if kind == NUMBER else np.int64)
        is_known = np.array([value is not None for value in given], bool)
        return cls(
            from_texts(names), only(from_numpy(values).cast(kind), is_known), stored["as_written"]
        )

    def packed(self) -> dict[str, Any]:
        """Return the form in which a file holds very many levels: Arrow's, not a list."""
        names = {} if self.spellings is None else {"name": self.spellings}
        return {"as_written": self.as_written, "arrow": pack({"value": self.values, **names})}

    @classmethod
    def unpacked(cls, stored: Mapping[str, Any]) -> Self:
        columns = unpack(stored["arrow"])
        return cls(columns.get("name"), columns["value"], stored["as_written"])


def pack(columns: Mapping[str, pa.Array]) -> str:
    """Write columns as text for a JSON file: a compressed Arrow stream, in base 64."""
    batch = pa.RecordBatch.from_arrays(list(columns.values()), list(columns))
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_stream(sink, batch.schema, options=options) as writer:
        writer.write_batch(batch)
    return base64.b64encode(sink.getvalue()).decode()


def unpack(text: str) -> dict[str, pa.Array]:
    [batch] = pa.ipc.open_stream(base64.b64decode(text, validate=True))
    batch.validate(full=True)
    return dict(zip(batch.schema.names, batch.columns, strict=True))


def _shared_type(one: Levels, other: Levels) -> pa.DataType | None:
    """The type in which to compare two dictionaries' values. Plain text takes the other's."""
    kinds = [own.values.type for own in (one, other) if own.values.type != pa.null()]
    if {*kinds} == {TYPES["time"], TYPES["instant"]}:  # they agree only where the clock is UTC's
        return TYPES["time"]
    return next(iter(kinds), None)


def _are_whole(one: Levels, other: Levels) -> bool:
    """Whether both are whole numbers, as IDs often are. Those need no names to be matched."""
    return one.spellings is None and other.spellings is None


def _unique(values: pa.Array) -> pa.Array:
    """Null in place of each value that occurs twice, and so cannot tell its levels apart."""
    firsts = positions_among(values, values) + 1
    return only(values, np.bincount(firsts, minlength=1)[firsts] == 1)


@dataclass(frozen=True)
class Labels:
    """One column of a batch as codes into a dictionary, which may repeat or go unused."""

    codes: Ints  # -1 where the value is missing
    dictionary: Levels

    @classmethod
    def read(
        cls, column: pa.Array, name: str, na_values: Sequence[str], text: pa.Field | None = None
    ) -> Self:
        """Read a column. If it is from a text file, `text` has the type that it seemed to have."""
        if pa.types.is_integer(column.type) and not na_values and text is None:
            is_varied = _is_varied(column)
            codes, values = (np.arange(len(column)), column) if is_varied else dictionary_of(column)
            if np.abs(whole := numbers(values, name).astype(float)).max(initial=0) < 2**53:
                return cls(codes, Levels(None, from_numpy(whole), False))
        codes, names, values = labels_and_values(column, name, na_values)
        names = normalised(names)
        if type_for(values.type) != pa.null():
            return cls(codes, Levels(names, from_typed(values, names), text is not None))
        kind = pa.null() if text is None else type_for(text.type)
        return cls(codes, Levels(names, from_names(names, kind, text)))

    def codes_of(self, rows: Ints | None) -> Ints:
        """Return the codes of these rows, or with None of all."""
        return self.codes if rows is None else self.codes.take(rows, mode="clip")

    def among(self, rows: Ints | None) -> tuple[Levels, Ints, Ints]:
        """Find the distinct levels of these rows, which have no missing value. None means all.

        Also returns a table and each row's place in it, where the table gives codes of the levels.
        Rows are many, so whoever renumbers the levels need only change the table.
        """
        places = self.codes_of(rows)
        is_present = np.zeros(len(self.dictionary), bool)
        is_present[places] = True
        present = np.flatnonzero(is_present)
        levels = self.dictionary if is_present.all() else self.dictionary.take(present)
        table = np.zeros(len(self.dictionary), np.intp)
        if levels.spellings is None:
            values, table[present] = distinct(numbers(levels.values, "").astype(np.int64))
            return replace(levels, values=from_numpy(values.astype(float))), table, places
        firsts = positions_among(levels.identities, levels.identities)
        is_first = firsts == np.arange(len(present))
        table[present] = (is_first.cumsum() - 1)[firsts]
        return levels if is_first.all() else levels.take(np.flatnonzero(is_first)), table, places


def distinct(whole: Ints, kind: Literal["stable"] | None = None) -> tuple[Ints, Ints]:
    """Sort the distinct whole numbers, and give each of `whole` its place among them.

    Numbers that lie close need no sort. For others, a "stable" one is quick on runs in order.
    """
    if len(whole) and whole.max() - (least := whole.min()) < _MOST_GAP * len(whole):
        is_present = np.zeros((offsets := whole - least).max() + 1, bool)
        is_present[offsets] = True
        present, places = np.flatnonzero(is_present), np.empty(len(is_present), np.int32)
        places[present] = np.arange(len(present), dtype=np.int32)
        return present + least, places.take(offsets, mode="clip").astype(np.intp)
    ordered = whole[order := np.argsort(whole, kind=kind)]
    is_new, places = np.ones(len(whole), bool), np.empty_like(order)
    is_new[1:] = ordered[1:] != ordered[:-1]
    places[order] = np.cumsum(is_new) - 1
    return ordered[is_new], places


def _is_varied(column: pa.Array) -> bool:
    """Whether whole numbers seldom repeat, so that to find the distinct ones would save nothing."""
    if column.null_count or len(column) < 10 * _SAMPLED:
        return False
    some = integers(column)[:: len(column) // _SAMPLED]
    return len(np.unique(some)) > 0.9 * len(some)


def type_for(kind: pa.DataType) -> pa.DataType:
    """Return the type of the values of levels that come in this type. For text it is null."""
    kind = plain(kind)
    if pa.types.is_boolean(kind):
        return kind
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return TYPES["instant" if getattr(kind, "tz", None) else "time"]
    if pa.types.is_duration(kind) or pa.types.is_time(kind):
        return TYPES["duration"]
    return NUMBER if is_number(kind) else pa.null()


def from_typed(values: pa.Array, names: pa.Array) -> pa.Array:
    """Convert values that are not text. One that would be rounded is null, and goes by its name."""
    kind = type_for(values.type)
    if pa.types.is_boolean(kind):
        return values
    if kind == NUMBER:
        if (
            pa.types.is_integer(values.type)
            and np.abs(whole := integers(values)).max(initial=0) < 2**53
        ):
            return from_numpy(whole.astype(float))
        return _numbers(names)  # by way of text, a float32's 0.1 is the float nearest to 0.1
    ticks = integers(values.view(pa.int32() if values.type.bit_width == 32 else pa.int64()))
    unit = "day" if values.type == pa.date32() else getattr(values.type, "unit", "ms")
    if unit == "ns":
        return only(from_numpy(ticks // 1000).view(kind), ticks % 1000 == 0)
    return from_numpy(ticks * _MICROSECONDS[unit]).view(kind)


def from_names(names: pa.Array, kind: pa.DataType, text: pa.Field | None = None) -> pa.Array:
    """Read names as one of `TYPES`, with null for each that is no such value.

    `text` is their column in a text file, which may have a decimal comma or an order of dates.
    """
    if kind == pa.null():
        return pa.nulls(len(names))
    if kind == pa.bool_():
        return only(names, matches(names, "(?i)^(true|false)$")).cast(kind)
    if kind == TYPES["duration"]:
        clocks = replaced(only(names, matches(names, r"^\d\d:\d\d")), "^(.)", r"1970-01-01 \1")
        return _moments(clocks, TYPES["time"], None).view(kind)
    notation = None
    if text is not None:
        from dcoreset.sources.text.values import Notation

        notation = Notation.of(text)
    if kind != NUMBER:
        return _moments(names, kind, notation.date_order if notation else None)
    return _numbers(notation.plain_numbers(names) if notation else names)


def _numbers(names: pa.Array) -> pa.Array:
    values = _floats(names, _DECIMAL) + 0.0  # or -0 would differ from 0
    is_exact = np.isfinite(values) & ~matches(names, _TOO_MANY_DIGITS)
    if (is_large := np.abs(values) >= 2**53).any():  # where integers outnumber floats
        import pyarrow.compute as pc

        is_same = pc.equal(all_in_digits(from_numpy(values).cast(pa.string())), names)
        is_rounded = (numbers(is_same, "") != 1) & ~matches(names, "e")
        is_exact = np.where(is_large, np.isfinite(values) & ~is_rounded, is_exact)
    return only(from_numpy(values), is_exact)


def _floats(names: pa.Array, pattern: str) -> Floats:
    """NaN for each name that does not match."""
    return numbers(replaced(only(names, matches(names, pattern)), r"^\+", ""), "")


def _moments(names: pa.Array, kind: pa.DataType, order: str | None) -> pa.Array:
    """Arrow reads ISO 8601. Only another spelling is read in Python, as a file's cells are."""
    with contextlib.suppress(pa.ArrowInvalid):
        return replaced(names, r"(:\d\d\.\d{6})0+\b", r"\1").cast(kind)
    from dcoreset.sources.text.dates import read_moment

    def value(name: str) -> np.datetime64:
        moment = None if _NANOSECONDS.search(name) else read_moment(name)
        is_alike = moment and (moment.zoned if kind.tz else not moment.ahead)
        return np.datetime64(moment.at(order) if moment and is_alike else None, "us")

    values = np.array([value(name or "") for name in names.to_pylist()], "datetime64[us]")
    return only(from_numpy(values.view(np.int64)).view(kind), ~np.isnat(values) & ~nulls(names))


def sort_keys(names: pa.Array, is_ordinal: bool) -> Floats:
    """Return each bin's lower edge, each number of an ordinal, and infinity for other names."""
    candidates = names if is_ordinal else only(names, matches(names, _BIN))
    keys = _floats(replaced(candidates, _BIN, r"\1"), _ANY_FLOAT)
    return np.where(np.isnan(keys), np.inf, keys)
