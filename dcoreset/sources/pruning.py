"""Gives a source its `--where` filter, and drops the splits in which no row can pass it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from dcoreset.errors import Note
from dcoreset.options.reading import ReadOptions
from dcoreset.sources.base import Source
from dcoreset.sources.expressions.filter import Filter
from dcoreset.sources.files.readers import FileSplit


def with_filter(source: Source, text: str, options: ReadOptions) -> Source:
    where = Filter.bind(text, source.schema, options)
    source.check_columns(where.schema.names)
    if not source.files:
        return replace(source, where=where)
    splits = [part for split in source.splits for part in _parts(split, where)]
    if not splits:
        raise where.no_match(source.name)
    skipped = _known_rows(source.splits) - _known_rows(splits)
    note = Note.info(f"the filter skipped {skipped:,} rows unread, by their row groups' statistics")
    return replace(source, splits=splits, where=where, notes=[*source.notes, *[note][:skipped]])


def _parts(split: FileSplit, where: Filter) -> list[FileSplit]:
    keyed = (field for field in where.schema if field.name in split.keys)
    try:
        cells = {f.name: split.keys[f.name].column(split.file.keys[f.name], f, 1) for f in keyed}
    except ValueError:  # the first pass meets the same fault, and can say where it is
        return [split]
    may_match = partial(where.may_match, cells)
    if not hasattr(split.inner, "pruned"):
        return [split] * may_match({})
    return [replace(split, inner=part) for part in split.inner.pruned(may_match)]


def _known_rows(splits: Any) -> int:
    return sum(getattr(split.inner, "rows", 0) for split in splits)
