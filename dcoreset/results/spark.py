"""A coreset as a Spark DataFrame, and back.

Both use only what Spark 3.5 and Spark Connect have.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError, require
from dcoreset.results.coreset import AnyCoreset
from dcoreset.results.coreset_file import deserialise, serialise
from dcoreset.sources.columns.cells import decoded
from dcoreset.sources.columns.kinds import is_list, is_vector
from dcoreset.table.design import STORED_FILE
from dcoreset.table.vectors import read_vectors

types = require("pyspark.sql.types", "spark")

_PIECE_BYTES, _NUMBER_BYTES = 1 << 18, 4  # each piece of a file starts with its number
_WIDER = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20),
    pa.date64(): pa.date32(),
}


def coreset_frame(record: AnyCoreset, session: Any, restorable: bool = False) -> Any:
    if not hasattr(session, "createDataFrame"):
        raise InputError(f"to_spark takes a SparkSession, not a {type(session).__name__}")
    schema, columns = types.StructType(), []
    entries = {} if record.grouping else next(iter(record.members.values())).layout.levels_by_name
    vectors = {feature.name for feature in record.design.sparse if feature.kind == "vector"}
    for name, chunks in zip(record.table.column_names, record.table.columns, strict=True):
        column = decoded(pa.concat_arrays(chunks.chunks))
        if name in vectors or (is_vector(column.type) and not is_list(column.type)):
            kind, values = _as_vectors(column, name, entries.get(name, ()))
        else:
            kind, values = _as_values(column, name)
        schema.add(name, kind)
        columns.append(values)
    if restorable:
        data = serialise(record)
        step = max(_PIECE_BYTES, -(-len(data) // len(record)))
        starts = range(0, len(data), step)
        pieces = [n.to_bytes(_NUMBER_BYTES) + data[at : at + step] for n, at in enumerate(starts)]
        schema.add(STORED_FILE, types.BinaryType())
        columns.append(pieces + [None] * (len(record) - len(pieces)))
    return session.createDataFrame(list(zip(*columns, strict=True)), schema)


def restored(frame: Any) -> AnyCoreset:
    """Read the coreset in a DataFrame, in whatever order its rows come. Refuse an edited one."""
    if STORED_FILE not in frame.columns:
        raise InputError(
            "this DataFrame holds no coreset. A job's output-table writes one, and so does "
            "to_spark with restorable=True"
        )
    pieces = frame.select(STORED_FILE).dropna().collect()
    data = b"".join(own[_NUMBER_BYTES:] for own in sorted(bytes(row[0]) for row in pieces))
    record = deserialise(data, "the table's coreset")
    found = frame.drop(STORED_FILE).limit(len(record) + 1)
    expected = coreset_frame(record, frame.sparkSession)
    if _counted(found) != _counted(expected):
        raise InputError(
            "the table's rows were edited after its coreset was saved. To fit them as they are "
            "now, give the DataFrame to `fit`"
        )
    return record


def _counted(frame: Any) -> Counter[str]:
    return Counter(repr(tuple(row)) for row in frame.collect())


def _as_vectors(column: pa.Array, name: str, known: Sequence[int]) -> tuple[Any, list[Any]]:
    """`known` are the indices of the whole table, which the coreset's rows may not all have."""
    from pyspark.ml.linalg import DenseVector, SparseVector, VectorUDT

    read = read_vectors(column, name, ())
    matrix, indices = read.matrix, np.asarray(read.levels, np.int32)[read.matrix.indices]
    size = 1 + max([*known[-1:], *read.levels[-1:]], default=-1)

    def vector(start: int, stop: int) -> Any:
        sparse = SparseVector(size, indices[start:stop], matrix.data[start:stop])
        # Dense where Spark's own `compressed` would be.
        return DenseVector(sparse.toArray()) if 1.5 * (stop - start + 1) >= size else sparse

    rows = zip(pairwise(matrix.indptr), column.is_valid().to_pylist(), strict=True)
    return VectorUDT(), [vector(*span) if is_there else None for span, is_there in rows]


def _as_values(column: pa.Array, name: str) -> tuple[Any, list[Any]]:
    from pyspark.sql.pandas.types import from_arrow_type

    if pa.types.is_timestamp(column.type):  # Spark keeps microseconds
        column = column.cast(pa.timestamp("us", column.type.tz), safe=False)
    elif pa.types.is_duration(column.type):
        column = column.cast(pa.duration("us"), safe=False)
    elif pa.types.is_float16(column.type):
        column = pa.array(
            column.to_numpy(zero_copy_only=False).astype(np.float32), from_pandas=True
        )
    elif column.type in _WIDER:
        column = column.cast(_WIDER[column.type])
    try:
        kind = from_arrow_type(column.type, prefer_timestamp_ntz=True)
    except TypeError:
        raise InputError(
            f"Spark has no type for the column {name!r}, which is {column.type}; "
            "cast it before the table is reduced"
        ) from None
    values = column.to_pylist()
    if pa.types.is_map(column.type):
        values = [None if pairs is None else dict(pairs) for pairs in values]
    return kind, values
