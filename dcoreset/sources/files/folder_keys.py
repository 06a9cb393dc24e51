"""The columns that key=value folders stand for. All of a key's values settle its type."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa

from dcoreset.options.markers import markers_of
from dcoreset.options.reading import ReadOptions, na_markers
from dcoreset.sources.base import File, Source
from dcoreset.sources.columns.fields import matches
from dcoreset.sources.expressions.keys import verdict_on_keys
from dcoreset.sources.expressions.spelling import mentioned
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
        return Key(notation.noted_on(evidence.guess(name, unanimous=True)), notation)

    return {name: key(name) for name in names}


def ruled_in(files: Sequence[File], where: str, options: ReadOptions) -> list[File]:
    """The files whose keys leave a chance that some row passes the filter."""
    markers, folders = na_markers(options), {tuple(file.keys.items()) for file in files}
    verdicts = {keys: verdict_on_keys(where, dict(keys), markers) for keys in folders}
    return [file for file in files if verdicts[tuple(file.keys.items())] is not False]


def trusted_keys(source: Source, where: str) -> list[str] | None:
    """The filter's keys that the files hold as columns too, now that some have been opened.

    None, if the keys should not have been used: the filter turns out to mean another column, or
    one with times of day, which a folder's name only rounds.
    """
    keys = dict.fromkeys(name for file in source.files for name in file.keys)
    if matches(where, source.schema.names) != matches(where, keys):
        return None
    doubled = []
    for given in mentioned(where):
        if own := matches(given, keys):
            if own != matches(given, source.schema.names):
                return None
            if any(own[0] in split.file.keys.keys() - split.keys for split in source.splits):
                doubled.append(own[0])
    return None if any(pa.types.is_timestamp(source.column(n).type) for n in doubled) else doubled
