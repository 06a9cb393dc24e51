"""What a file's key=value folders tell of a filter, before the file or any other is opened.

A key's type is not known yet: `month=3` is a number, unless another folder or a file's own
metadata makes the column text. So an answer must hold under each type that the filter allows.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import product
from typing import TypeAlias

import pyarrow as pa

from dcoreset.errors import InputError
from dcoreset.options.markers import Marker, markers_of
from dcoreset.sources.columns.fields import matches
from dcoreset.sources.columns.marks import LABEL
from dcoreset.sources.expressions.outcomes import Facts, verdict
from dcoreset.sources.expressions.syntax import Fault, Node, parse
from dcoreset.sources.expressions.values import EMPTY, TIMESTAMP, Operand, Value
from dcoreset.sources.text.evidence import Evidence
from dcoreset.sources.text.values import Notation, parse_column

Keys: TypeAlias = Mapping[str, str | None]

_MOST_KEYS = 8  # each doubles the work


def verdict_on_keys(where: str, keys: Keys, na_values: Sequence[Marker] = ()) -> bool | None:
    """True if the filter keeps all the rows under these keys, False if none, and else None."""
    tree = _tree(where)
    return None if tree is None else _verdict(tree, keys, na_values)


@lru_cache(maxsize=32)
def _tree(where: str) -> Node | None:
    """None, if the text is no expression. It may yet be the name of a column."""
    try:
        return parse(where)
    except InputError:
        return None


def _verdict(tree: Node, keys: Keys, na_values: Sequence[Marker]) -> bool | None:
    readings: dict[str, tuple[Value, ...]] = {}
    for name in tree.names():
        if len(found := matches(name, keys)) == 1 and len(readings) < _MOST_KEYS:
            own = _readings(keys[found[0]], markers_of(na_values, found[0], keys))
            readings |= {name: own} if own else {}
    verdicts = set()
    for values in product(*readings.values()):
        with contextlib.suppress(Fault):  # the filter would be refused under these types
            verdicts.add(verdict(Facts(dict(zip(readings, values, strict=True))).outcomes(tree)))
    return verdicts.pop() if len(verdicts) == 1 else None


@lru_cache(maxsize=4096)
def _readings(text: str | None, markers: tuple[str, ...]) -> tuple[Value, ...]:
    """As text, and as what it looks like. There are none if only other folders can tell."""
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
