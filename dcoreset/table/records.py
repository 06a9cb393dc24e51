"""Rows as the user has them: Arrow columns under their own names and types."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from dcoreset.maths.algebra.matrix import Ints
from dcoreset.sources.base import Source
from dcoreset.sources.columns.cells import decoded, from_numpy
from dcoreset.sources.columns.kinds import plain
from dcoreset.sources.columns.marks import CODE, FROM_TEXT, LABEL, marks
from dcoreset.sources.columns.whole import all_in_digits
from dcoreset.sources.files.reconciling import common_type
from dcoreset.table.blocks import Block
from dcoreset.table.design import Design


@dataclass(frozen=True)
class Records:
    """Rows that can be sampled and merged. Dictionaries are decoded, as each batch has its own."""

    table: pa.Table

    @classmethod
    def of(cls, batch: pa.RecordBatch, rows: Ints, schema: pa.Schema) -> Records:
        batch = batch.take(from_numpy(rows))
        if getattr(batch, "schema", None) == schema and not any(
            plain(t) != t for t in schema.types
        ):
            return cls(pa.Table.from_batches([batch]))
        columns = [_conformed(batch.column(field.name), plain(field.type)) for field in schema]
        return cls(pa.Table.from_arrays(columns, names=schema.names))

    def take(self, rows: Ints) -> Records:
        return Records(self.table.take(from_numpy(rows)))

    @classmethod
    def concat(cls, parts: Sequence[Records]) -> Records:
        tables = [part.table for part in parts]
        return cls(pa.concat_tables(tables, promote_options="permissive").combine_chunks())

    def restored(self, source: Source) -> pa.Table:
        """With the source's dictionaries back, and text in the types it seemed to have."""
        names = self.table.column_names
        columns = [_restored(self.table[name], source.column(name)) for name in names]
        return pa.Table.from_arrays(columns, names=names)


@dataclass(frozen=True)
class Unread:
    """A block's records, of which only those that are taken get copied."""

    block: Block
    schema: pa.Schema

    def take(self, rows: Ints) -> Records:
        return Records.of(self.block.batch, self.block.positions(rows), self.schema)


def _conformed(column: pa.Array, kind: pa.DataType) -> pa.Array:
    column = decoded(column)
    if column.type == kind:
        return column
    if column.null_count == len(column):
        return pa.nulls(len(column), kind)
    with contextlib.suppress(pa.ArrowException):
        return column.cast(kind, safe=not pa.types.is_floating(kind))
    return column


def _restored(column: pa.ChunkedArray, field: pa.Field) -> pa.ChunkedArray:
    if FROM_TEXT not in marks(field):
        return column.dictionary_encode() if pa.types.is_dictionary(field.type) else column
    if column.type == pa.string():
        if CODE in marks(field) or field.type in (pa.string(), pa.null(), LABEL):
            return column
        import pyarrow.compute as pc

        if field.type == pa.float64() and _may_separate_thousands(column, field):
            return column
        column_or_null = pc.if_else(pc.equal(column, ""), None, column)
        with contextlib.suppress(pa.ArrowException):
            typed = column_or_null.cast(plain(field.type))
            if typed.cast(pa.string()).equals(column_or_null):  # or a value would have changed
                return typed.dictionary_encode() if pa.types.is_dictionary(field.type) else typed
    elif field.type == pa.int64():
        with contextlib.suppress(pa.ArrowException):
            return column.cast(field.type)
    return column


def _may_separate_thousands(cells: pa.ChunkedArray, field: pa.Field) -> bool:
    """Whether a cell has a dot that is not known to be decimal: 1.125 may be 1125."""
    import pyarrow.compute as pc

    from dcoreset.sources.text.values import Notation

    is_decimal = (Notation.of(field) or Notation()).likely_decimal == "."
    return not is_decimal and bool(pc.any(pc.match_substring(cells, ".")).as_py())


def concatenated(tables: Sequence[pa.Table], design: Design) -> pa.Table:
    """Several coresets' rows. A carried column that one of them lacks is null there."""
    as_given = {*design.keep, *design.labelled}
    types: dict[str, set[pa.DataType]] = {}
    for field in (field for table in tables for field in table.schema):
        types.setdefault(field.name, set()).add(field.type)

    def shared_type(name: str) -> pa.DataType:
        kinds = types[name] - {pa.null()} or types[name]
        return pa.string() if name in as_given and pa.string() in kinds else common_type(kinds)

    cast = (pa.table({n: _cast(t[n], shared_type(n)) for n in t.column_names}) for t in tables)
    return pa.concat_tables(cast, promote_options="default").unify_dictionaries()


def _cast(column: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    """A float that becomes text is spelled as its level is."""
    cast = column.cast(kind, safe=False)
    if kind == pa.string() and pa.types.is_floating(plain(column.type)):
        return pa.chunked_array(map(all_in_digits, cast.chunks), kind)
    return cast
