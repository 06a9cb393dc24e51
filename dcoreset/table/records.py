"""Rows as the user has them: Arrow columns under their own names and types."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import pyarrow as pa

from dcoreset.maths.algebra.matrix import Ints
from dcoreset.sources.base import Source
from dcoreset.sources.columns.cells import all_in_digits, decoded, from_numpy, taken
from dcoreset.sources.columns.kinds import plain
from dcoreset.sources.columns.marks import CODE, FROM_TEXT, LABEL, marks
from dcoreset.sources.expressions.values import TIMESTAMP
from dcoreset.sources.files.reconciling import common_type
from dcoreset.table.blocks import Block
from dcoreset.table.design import Design
from dcoreset.table.interactions import crossed
from dcoreset.table.layout import Layout
from dcoreset.table.levels import type_for
from dcoreset.table.reader import ColumnReader


@dataclass(frozen=True)
class Records:
    """Rows that can be sampled and merged. Dictionaries are decoded, as each batch has its own."""

    table: pa.Table

    @classmethod
    def of(cls, batch: pa.RecordBatch, rows: Ints, schema: pa.Schema) -> Records:
        batch = (
            taken(batch, rows)
            if isinstance(batch, pa.RecordBatch)
            else batch.take(from_numpy(rows))
        )
        if getattr(batch, "schema", None) == schema and not any(
            plain(t) != t for t in schema.types
        ):
            return cls(pa.Table.from_batches([batch]))
        columns = [_conformed(batch.column(field.name), plain(field.type)) for field in schema]
        return cls(pa.Table.from_arrays(columns, names=schema.names))

    def take(self, rows: Ints) -> Records:
        return Records(taken(self.table, rows))

    @classmethod
    def concat(cls, parts: Sequence[Records]) -> Records:
        tables = [part.table for part in parts]
        return cls(pa.concat_tables(tables, promote_options="permissive").combine_chunks())

    def restored(self, source: Source) -> pa.Table:
        """Return the rows with the source's dictionaries, and text in its guessed types."""
        names = self.table.column_names
        columns = [_restored(self.table[name], source.column(name)) for name in names]
        return pa.Table.from_arrays(columns, names=names)


@dataclass(frozen=True)
class LazyRecords:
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
    """Join several coresets' rows. A carried column that one of them lacks is null there."""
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


def coreset_rows(records: Records, source: Source, layout: Layout) -> pa.Table:
    """Return sampled rows as a coreset holds them, so that they can be read without their source.

    Computed columns are stored under their names, for any tool to fit on. The seal then rests on
    stored numbers, not on the last digit of some platform's logarithm. Times that came as text
    become timestamps, unless only their clocks are used.
    """
    table, design = records.restored(source), layout.design
    reader = ColumnReader.of(design, source)
    operands = [each for own in design.computed.values() for each in own.operands]
    instants = {each.name for each in operands if each.kind == TIMESTAMP}
    instants -= {each.name for each in operands if each.as_written}
    times = ({*instants, *design.columns} & reader.text.keys()) - design.labelled
    if design.computed:
        batch, _ = reader.derive(table.combine_chunks().to_batches()[0], design.columns)
        for name in (name for name in design.computed if name not in table.column_names):
            table = table.append_column(name, decoded(batch.column(name)))
    for name in (name for name in times if table[name].type == pa.string()):
        table = with_column(table, name, reader.times(table[name].combine_chunks(), name))
    as_text = {n for n in design.labelled & reader.text.keys() if table[n].type == pa.string()}
    return _respelled(table, reader, layout, layout, as_text)


def united_rows(tables: Sequence[pa.Table], layouts: Sequence[Layout], whole: Layout) -> pa.Table:
    """Join the rows of coresets with these layouts, so that each level has one spelling."""

    def must_be_text(name: str) -> bool:
        kinds = {table[name].type for table in tables}
        return kinds == {pa.string()} or len({*map(type_for, kinds)}) > 1

    reader, as_text = ColumnReader(whole.design), {*filter(must_be_text, whole.design.labelled)}
    pairs = zip(tables, layouts, strict=True)
    return concatenated(
        [_respelled(t, reader, own, whole, as_text) for t, own in pairs], whole.design
    )


def _respelled(
    table: pa.Table, reader: ColumnReader, own: Layout, whole: Layout, as_text: Collection[str]
) -> pa.Table:
    """Write the levels of a table of the layout `own` by the names that they have in `whole`.

    That is done for the columns `as_text`, and in a column for each interaction of categories.
    """
    given = table.combine_chunks()
    for feature, known, wanted in zip(own.design.sparse, own.levels, whole.levels, strict=True):
        names = [part.name for part in feature.categories or [feature]]
        has_column = bool(feature.categories) and not feature.numbers
        if feature.kind == "vector" or not (has_column or any(name in as_text for name in names)):
            continue
        batch = given.select(names).to_batches()[0]
        found, places, rows = crossed([reader.labels(batch, name) for name in names], None)
        own_codes, rows = known.find(found), places[rows]
        assert own_codes.min() >= 0, "a coreset's layout has all the levels of its rows"
        meant = wanted.take(wanted.find(known)[own_codes])
        for name, (levels, codes) in zip(names, meant.factors, strict=True):
            if name in as_text:
                table = with_column(table, name, taken(levels.names, codes[rows]))
        if has_column:
            table = with_column(table, feature.name, taken(meant.names, rows))
    return table


def with_column(table: pa.Table, name: str, column: pa.Array) -> pa.Table:
    """Replace the column of this name, or append one."""
    if name not in table.column_names:
        return table.append_column(name, column)
    return table.set_column(table.column_names.index(name), name, column)
