"""The columns that key=value folders stand for. All of a key's values settle its type."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa

from dcoreset.options import ReadOptions, na_markers
from dcoreset.options.markers import markers_of
from dcoreset.sources.text.evidence import Evidence
from dcoreset.sources.text.values import Notation, parse_column


@dataclass(frozen=True)
class Key:
    field: pa.Field
    notation: Notation

    def column(self, value: str | None, field: pa.Field, rows: int) -> pa.Array:
        one = parse_column(pa.array([value], pa.string()), field, self.notation)
        return one.take(pa.repeat(0, rows))


def settle_keys(files: Sequence[Mapping[str, str | None]], options: ReadOptions) -> dict[str, Key]:
    names = dict.fromkeys(name for values in files for name in values)

    def key(name: str) -> Key:
        missing = markers_of(na_markers(options), name, names)
        evidence = Evidence.of(((values.get(name) or "").strip() for values in files), missing)
        order = options.date_order or evidence.date_order
        notation = Notation(evidence.decimal, missing=missing, date_order=order)
        return Key(evidence.guess(name, unanimous=True), notation)

    return {name: key(name) for name in names}
