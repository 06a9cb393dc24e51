"""LIBSVM: a label, then index:value pairs. Indices stay as written, whether from 0 or from 1."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcoreset.errors import RowError
from dcoreset.maths.algebra.matrix import Ints
from dcoreset.sources.base import FilePlan
from dcoreset.sources.columns.cells import first_uncastable
from dcoreset.sources.columns.marks import SPARSE_VECTOR
from dcoreset.sources.text.chunks import TextFile, TextSplit

FEATURES = "features"


@dataclass(frozen=True)
class LibsvmSplit(TextSplit):
    label: str

    def is_row(self, record: bytes) -> bool:
        return bool(record.partition(b"#")[0].strip())

    def parse(self, chunk: bytes, schema: pa.Schema) -> pa.Table:
        lines = pa.array(chunk.splitlines(), pa.string())
        if b"#" in chunk or b"qid:" in chunk:
            lines = pc.replace_substring_regex(lines, r"#.*|\sqid:\d+", "")
        lines = pc.ascii_trim_whitespace(lines)
        words = pc.ascii_split_whitespace(lines.filter(pc.not_equal(lines, "")))
        labels = _cast(pc.list_element(words, 0), pa.float64(), np.arange(len(words)))

        pairs = pc.list_slice(words, 1)
        rows = pc.list_parent_indices(pairs).to_numpy()
        halves = pc.split_pattern(pairs.flatten(), ":", max_splits=1)
        if (bad := pc.index(pc.list_value_length(halves), 1).as_py()) >= 0:
            raise RowError(int(rows[bad]), f"{halves[bad][0].as_py()!r} is not index:value")
        indices = _cast(pc.list_element(halves, 0), pa.int32(), rows)
        values = _cast(pc.list_element(halves, 1), pa.float64(), rows)
        lists = [pa.ListArray.from_arrays(pairs.offsets, items) for items in (indices, values)]
        sizes = pa.nulls(len(words), pa.int32())
        vectors = pa.StructArray.from_arrays([sizes, *lists], fields=list(SPARSE_VECTOR))
        return pa.table({self.label: labels, FEATURES: vectors}).select(schema.names)


def _cast(words: pa.Array, kind: pa.DataType, rows: Ints) -> pa.Array:
    try:
        return words.cast(kind)
    except pa.ArrowInvalid:
        bad = first_uncastable(words, kind)
        raise RowError(int(rows[bad]), f"{words[bad].as_py()!r} is not a number") from None


def plan(text: TextFile, label: str) -> FilePlan:
    splits = [LibsvmSplit(text, start, stop, label) for start, stop in text.ranges()]
    schema = pa.schema({label: pa.float64(), FEATURES: SPARSE_VECTOR})
    return FilePlan(schema, splits, label=label, is_text=True)
