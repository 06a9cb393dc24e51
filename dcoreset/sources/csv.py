"""CSV. pyarrow parses each chunk; one that it rejects is tidied, or refused by row and column."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dcoreset.errors import InputError, RowError
from dcoreset.options import ReadOptions, na_markers
from dcoreset.sources.base import ASIDE, FilePlan, marked
from dcoreset.sources.csv_dialect import SPACE, Dialect, guess_dialect, split_fields
from dcoreset.sources.text import TextFile, records
from dcoreset.sources.text_split import TextSplit
from dcoreset.sources.text_values import MISSING, Notation, decimal_marks, guess_field, parse_column


@dataclass(frozen=True)
class CsvSplit(TextSplit):
    delimiter: str
    names: Sequence[str]
    width: int  # of a usual record; the fields past the names must be empty
    widest: int
    notations: Mapping[str, Notation]

    def is_row(self, record: bytes) -> bool:
        return bool(record.strip(b' \t\r\n"' + self.delimiter.encode()))

    def parse(self, chunk: bytes, schema: pa.Schema) -> pa.Table:
        table = self._parse_clean(chunk, schema)
        if table is None:
            chunk = self._tidied(chunk)
            table = self._read(chunk, schema.names, {}, ".")
        columns = [
            parse_column(column.combine_chunks(), field, self.notations[field.name])
            if column.type == pa.string()
            else column
            for column, field in zip(table.columns, schema, strict=False)
        ]
        return pa.table(columns, names=schema.names)

    def _parse_clean(self, chunk: bytes, schema: pa.Schema) -> pa.Table | None:
        """The fast path, or None if the chunk needs a closer look."""
        if self.delimiter == SPACE or (b' "' in chunk and self.delimiter.encode() + b' "' in chunk):
            return None
        numeric = {f.name: self.notations[f.name] for f in schema if f.type == pa.float64()}
        decimal = "," if any(n.decimal == "," for n in numeric.values()) else "."
        types = {
            name: pa.float64()
            for name, notation in numeric.items()
            if (notation.decimal or ("." if notation.dot_by_default else None)) == decimal
        }
        try:
            table = self._read(chunk, schema.names, types, decimal)
        except pa.ArrowInvalid:
            return None
        if not all(pc.all(_is_blank(extra)).as_py() for extra in table.columns[len(schema) :]):
            return None
        gappy = all(column.null_count or column.type == pa.string() for column in table.columns)
        if gappy and pc.any(reduce(pc.and_, map(_is_blank, table.columns))).as_py():
            return None  # perhaps a row of delimiters alone, which is no row
        return table

    def _read(
        self, chunk: bytes, wanted: list[str], types: Mapping[str, pa.DataType], decimal: str
    ) -> pa.Table:
        """The wanted columns, then those past the names. Any not in `types` come as text."""
        places = {name: str(place) for place, name in enumerate(self.names)}
        extras = [str(place) for place in range(len(self.names), self.width)]
        kinds = {places[name]: types.get(name, pa.string()) for name in wanted}
        kinds |= dict.fromkeys(extras, pa.string())
        return pyarrow.csv.read_csv(
            pa.py_buffer(chunk + b"\n" if len(chunk) < 2 else chunk),
            pyarrow.csv.ReadOptions(
                column_names=[str(place) for place in range(self.width)],
                use_threads=False,
                block_size=len(chunk) + 16,
            ),
            pyarrow.csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=kinds,
                include_columns=list(kinds),
                null_values=[*MISSING, *self.notations[self.names[0]].missing],
                decimal_point=decimal,
                check_utf8=False,
            ),
        )

    def _tidied(self, chunk: bytes) -> bytes:
        """The chunk without its empty rows, and with every record `width` fields wide."""
        mark, named = self.delimiter.encode(), len(self.names)
        lines = [line for line in records(chunk, mark) if self.is_row(line)]
        plain = self.width == named and self.delimiter != SPACE
        for row, line in enumerate(lines):
            if plain and b'"' not in line and line.count(mark) == named - 1:
                continue
            cells = split_fields(line.decode(), self.delimiter)
            if not named <= len(cells) <= self.widest or any(cells[named:]):
                raise RowError(
                    row,
                    f"the row is ragged: it has {len(cells)} fields, not {named}. "
                    "Mend it, or set --delimiter or --skip-rows",
                )
            quoted = ('"' + cell.replace('"', '""') + '"' for cell in cells[:named])
            lines[row] = self.delimiter.join(quoted).encode() + mark * (self.width - named) + b"\n"
        return b"".join(lines)


def _is_blank(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if column.type == pa.string():
        return pc.equal(pc.utf8_trim_whitespace(column), "")
    return column.is_null()


def plan(text: TextFile, sample: bytes, complete: bool, options: ReadOptions) -> FilePlan:
    dialect = guess_dialect(text, sample, options)
    if dialect is None or (complete and not dialect.rows):
        return FilePlan(pa.schema([]), [])
    names = [name or f"column{place + 1}" for place, name in enumerate(dialect.names)]
    rows = [row for row in dialect.rows if len(row) >= len(names)]
    columns = [[row[place] for row in rows] for place in range(len(names))]
    complete = complete and not dialect.more_rows and bool(rows)
    fields = [
        guess_field(name, cells, complete, na_markers(options))
        for name, cells in zip(names, columns, strict=True)
    ]
    if options.header:  # a nameless column is a row index, as is what pandas renames one to
        is_index = [re.fullmatch(r"(Unnamed: \d+)?", name) for name in dialect.names]
        fields = [marked(f, ASIDE) if i else f for f, i in zip(fields, is_index, strict=True)]
    notations = _notations(fields, columns, dialect, options)
    guesses = list(dialect.guesses)
    if not (options.decimal or options.thousands) and any(n.decimal == "," for n in notations):
        guesses.append("--decimal ','")

    text = replace(text, delimiter=dialect.delimiter.encode(), start=text.start + dialect.start)
    by_name = dict(zip(names, notations, strict=True))
    splits = [
        CsvSplit(
            text, start, stop, dialect.delimiter, names, dialect.width, dialect.widest, by_name
        )
        for start, stop in text.ranges()
    ]
    return FilePlan(pa.schema(fields), splits, [f"guessed {' '.join(guesses)}"] * bool(guesses))


def _notations(
    fields: Sequence[pa.Field], columns: Sequence[list[str]], dialect: Dialect, options: ReadOptions
) -> list[Notation]:
    """A column's own values settle its decimal mark. Failing that, the file's do, if they agree."""
    if options.decimal and options.decimal == options.thousands:
        raise InputError("the decimal mark and the thousands separator must differ")
    given = options.decimal or {",": ".", ".": ","}.get(options.thousands or "")
    shown = [
        decimal_marks(cells) if field.type == pa.float64() and not given else []
        for field, cells in zip(fields, columns, strict=True)
    ]
    own = [max(".,", key=found.count) if found else None for found in shown]
    in_file = set(filter(None, own))
    shared = given or (in_file.pop() if len(in_file) == 1 else None)
    dot_by_default = dialect.delimiter != ";" and "," not in own
    return [Notation(mark or shared, dot_by_default, na_markers(options)) for mark in own]
