"""The columns that key=value folders stand for, and which files they let a filter skip.

All of a key's values settle its type. Until the files are opened that is not known: `month=3` is a
number, unless another folder or a file's metadata makes it text. So a verdict must hold for both.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import TypeAlias

import pyarrow as pa

from dcoreset.errors import InputError
from dcoreset.options.names import matches
from dcoreset.options.reading import Marker, ReadOptions, markers_of, na_markers
from dcoreset.sources.base import File, Source
from dcoreset.sources.columns.marks import LABEL
from dcoreset.sources.expressions.expression import names_in
from dcoreset.sources.expressions.filter import ColumnFacts
from dcoreset.sources.expressions.syntax import Fault, Node, parse
from dcoreset.sources.expressions.values import EMPTY, TIMESTAMP, Operand, Value
from dcoreset.sources.text.evidence import Evidence
from dcoreset.sources.text.values import Notation, parse_column

Keys: TypeAlias = Mapping[str, str | None]  # what one file's folders say
_MOST_KEYS = 8  # each doubles the work


@dataclass(frozen=True)
class KeyColumn:
    field: pa.Field
    notation: Notation

    def column(self, value: str | None, field: pa.Field, rows: int) -> pa.Array:
        one = parse_column(pa.array([value], pa.string()), field, self.notation)
        return one.take(pa.repeat(0, rows))


def infer_keys(files: Sequence[Keys], options: ReadOptions) -> dict[str, KeyColumn]:
    names = dict.fromkeys(name for values in files for name in values)

    def key(name: str) -> KeyColumn:
        missing = markers_of(na_markers(options), name, names)
        evidence = Evidence.of(((values.get(name) or "").strip() for values in files), missing)
        order = options.date_order or evidence.date_order
        notation = Notation(evidence.decimal, missing=missing, date_order=order)
        return KeyColumn(notation.noted_on(evidence.guess(name, unanimous=True)), notation)

    return {name: key(name) for name in names}


def prune_by_keys(files: Sequence[File], where: str, options: ReadOptions) -> list[File]:
    """Keep the files whose keys leave a chance that some row passes the filter."""
    markers, folders = na_markers(options), {tuple(file.keys.items()) for file in files}
    verdicts = {keys: verdict_on_keys(where, dict(keys), markers) for keys in folders}
    return [file for file in files if verdicts[tuple(file.keys.items())] is not False]


def trusted_keys(source: Source, where: str) -> list[str] | None:
    """List the filter's keys that the files hold as columns too, now that some have been opened.

    None, if the keys should not have been used: the filter turns out to mean another column, or
    one with times of day, which a folder's name only rounds.
    """
    keys = dict.fromkeys(name for file in source.files for name in file.keys)
    if matches(where, source.schema.names) != matches(where, keys):
        return None
    doubled = []
    for given in names_in(where):
        if own := matches(given, keys):
            if own != matches(given, source.schema.names):
                return None
            if any(own[0] in split.file.keys.keys() - split.keys for split in source.splits):
                doubled.append(own[0])
    return None if any(pa.types.is_timestamp(source.column(n).type) for n in doubled) else doubled


def verdict_on_keys(where: str, keys: Keys, na_values: Sequence[Marker] = ()) -> bool | None:
    """Return True if the filter keeps all the rows under these keys, False if none, else None."""
    if (tree := _tree(where)) is None:
        return None
    readings: dict[str, tuple[Value, ...]] = {}
    for name in tree.names():
        if len(found := matches(name, keys)) == 1 and len(readings) < _MOST_KEYS:
            own = _readings(keys[found[0]], markers_of(na_values, found[0], keys))
            readings |= {name: own} if own else {}
    possible = set[bool | None]()
    for values in product(*readings.values()):
        with contextlib.suppress(Fault):  # the filter would be refused under these types
            possible |= ColumnFacts(dict(zip(readings, values, strict=True))).truth_values(tree)
    if possible == {True}:
        return True
    return False if possible and True not in possible else None


@lru_cache(maxsize=32)
def _tree(where: str) -> Node | None:
    """Parse a filter, or return None if it is no expression. It may yet be the name of a column."""
    try:
        return parse(where)
    except InputError:
        return None


@lru_cache(maxsize=4096)
def _readings(text: str | None, markers: tuple[str, ...]) -> tuple[Value, ...]:
    """Read a key as text, and as what it looks like. Return none if only other folders can tell."""
    evidence = Evidence.of([(text or "").strip()], markers)
    if evidence.needs_decimal or evidence.ambiguous:
        return ()
    guess = evidence.guess("", unanimous=True).type
    notation = Notation(evidence.decimal, missing=markers, date_order=evidence.date_order)
    kinds = {LABEL, {pa.string(): LABEL, pa.null(): pa.float64()}.get(guess, guess)}
    cell = pa.array([text], pa.string())
    columns = (parse_column(cell, pa.field("", kind), notation) for kind in kinds)
    readings = [Operand("", EMPTY).read(column, markers) for column in columns]
    if evidence.local:
        readings.append(Operand("", TIMESTAMP, as_written=True).read(cell, markers, notation))
    return tuple(readings)
