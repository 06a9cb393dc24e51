"""Tells the text formats apart by their first line."""

from __future__ import annotations

import re
from dataclasses import replace

from dcoreset.errors import InputError, Note
from dcoreset.options.reading import ReadOptions
from dcoreset.sources.base import File, FilePlan
from dcoreset.sources.text import jsonl, libsvm
from dcoreset.sources.text.chunks import TextFile
from dcoreset.sources.text.csv import reader as csv
from dcoreset.sources.text.inference import DraftPlan

_JSON_OBJECT = re.compile(rb'(?:\s*+(?:#|//|```).*+)*+\s*\{\s*(?:"[^\n]*"\s*:|\}\s*\{)')
_JSON_ARRAY = re.compile(rb"\s*\[\s*\{")
_LIBSVM_ROW = re.compile(
    rb"(\s*(#.*|[-+.\deE]+ *)\r?\n)*[-+.\deE]+([ \t]+qid:\d+)?[ \t]+\d+:[^\s:,;]+\s"
)


def plan(file: File, options: ReadOptions, label: str | None) -> DraftPlan | FilePlan:
    text = TextFile.sniff(file, options.encoding)
    sample, complete = text.sample()
    planned: DraftPlan | FilePlan
    if _JSON_ARRAY.match(sample):
        raise InputError(f"{file} is one JSON array; write it as JSON Lines, one object a line")
    if _JSON_OBJECT.match(sample):
        planned = jsonl.plan(text, sample, complete, options)
    elif options.delimiter is None and _LIBSVM_ROW.match(sample + b"\n"):
        planned = libsvm.plan(text, label or "label")
    else:
        planned = csv.plan(text, sample, complete, options)
    if options.encoding is None and text.encoding not in (None, "utf-8"):
        note = Note.info(f"guessed --encoding {text.encoding}", "guess")
        return replace(planned, notes=[note, *planned.notes])
    return planned
