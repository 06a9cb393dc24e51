"""CSV. pyarrow parses each chunk; one that it rejects is tidied, or refused by row and column."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dcoreset.errors import Note, RowError
from dcoreset.options.reading import ReadOptions, markers_of, na_markers
from dcoreset.sources.base import FilePlan
from dcoreset.sources.text.chunks import JOINED, TextFile
from dcoreset.sources.text.csv import quoting
from dcoreset.sources.text.csv.dialect import Cells, Dialect, guess_dialect, numeric_columns
from dcoreset.sources.text.evidence import Evidence
from dcoreset.sources.text.inference import DraftPlan, GuessedSplit
from dcoreset.sources.text.values import MISSING, Notation, as_number, parse_column

_CELLS_TO_LOOK_AT = 2_000  # in each column of a chunk, evenly spread

_TOTALS_LABEL = re.compile(
    r"\W*((grand |sub-?)?(totals?|totale|totaal|totalt|summe|gesamt\w*|insgesamt)\b.*"
    r"|итого|合計|合计|sum|suma|somme|all|overall|average|mean)\W*",
    re.IGNORECASE,
)
_LEAST_SUMMED = 3  # 1, 2, 3 ends in its own sum
_ROUNDING = 0.005  # how far totals of rounded values may be off, as a share


@dataclass(frozen=True)
class CsvSplit(GuessedSplit):
    names: Sequence[str]
    width: int  # of a usual record; the fields past the names must be empty

    @property
    def syntax(self) -> quoting.Syntax:
        assert self.text.syntax is not None
        return self.text.syntax

    def scan(self, is_open: Callable[[str], bool]) -> Iterator[Mapping[str, Evidence]]:
        for chunk in self.text.chunks(self.start, self.stop):
            names = filter(is_open, dict.fromkeys(self.names))
            table = self.parse(chunk.text, pa.schema((name, pa.string()) for name in names))
            yield {name: self._evidence(table[name], name) for name in table.column_names}

    def _evidence(self, cells: pa.ChunkedArray, name: str) -> Evidence:
        """Sample a column's distinct cells, or take all if they are few, to miss no rare one."""
        tally = cells.value_counts()
        some = tally[:: len(tally) // _CELLS_TO_LOOK_AT + 1]
        counts = zip(some.field(0).to_pylist(), some.field(1).to_pylist(), strict=True)
        return Evidence.of(dict(counts), self.notations[name].missing)

    def is_row(self, record: bytes) -> bool:
        return bool(record.strip(b' \t\r\n"' + self.syntax.delimiter.encode()))

    def parse(self, chunk: bytes, schema: pa.Schema) -> pa.Table:
        table = self._parse_clean(chunk, schema)
        if table is None:
            chunk = self._tidied(chunk)
            table = self._read(chunk, schema.names, {})
        columns = [
            parse_column(column.combine_chunks(), field, self.notations[field.name])
            if column.type == pa.string()
            else column
            for column, field in zip(table.columns, schema, strict=False)
        ]
        return pa.table(columns, names=schema.names)

    def _parse_clean(self, chunk: bytes, schema: pa.Schema) -> pa.Table | None:
        """Parse by the fast path, or return None if the chunk needs a closer look."""
        if self.syntax.delimiter == quoting.SPACE:
            return None
        numeric = {f.name: self.notations[f.name] for f in schema if f.type == pa.float64()}
        decimal = "," if any(n.decimal == "," for n in numeric.values()) else "."
        missing = set(next(iter(numeric.values()), Notation()).missing)
        missing.intersection_update(*(notation.missing for notation in numeric.values()))
        types = {
            name: pa.float64()
            for name, notation in numeric.items()
            if notation.likely_decimal == decimal and missing.issuperset(notation.missing)
        }
        try:
            table = self._read(chunk, schema.names, types, decimal, missing)
        except pa.ArrowInvalid:
            return None
        if not all(pc.all(_is_blank(extra)).as_py() for extra in table.columns[len(schema) :]):
            return None
        gappy = all(column.null_count or column.type == pa.string() for column in table.columns)
        if gappy and pc.any(reduce(pc.and_, map(_is_blank, table.columns))).as_py():
            return None  # perhaps a row of delimiters alone, which is no row
        return table

    def _read(
        self,
        chunk: bytes,
        wanted: list[str],
        types: Mapping[str, pa.DataType],
        decimal: str = ".",
        missing: Iterable[str] = (),
    ) -> pa.Table:
        """Read the wanted columns, then those past the names. Any not in `types` come as text."""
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
            pyarrow.csv.ParseOptions(delimiter=self.syntax.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=kinds,
                include_columns=list(kinds),
                null_values=[*MISSING, *missing],
                decimal_point=decimal,
                check_utf8=False,
            ),
        )

    def _tidied(self, chunk: bytes) -> bytes:
        """Drop the chunk's empty rows, and make every record `width` fields wide."""
        delimiter = self.syntax.delimiter
        mark, named = delimiter.encode(), len(self.names)
        lines = [line for line in quoting.records(chunk, quoted=True) if self.is_row(line)]
        plain = self.width == named and delimiter != quoting.SPACE
        for row, line in enumerate(lines):
            if plain and b'"' not in line and line.count(mark) == named - 1:
                continue
            cells = quoting.split_cells(line.decode(), delimiter)
            if self.syntax.allows_strays and len(cells) < named:  # two of them may hide a delimiter
                cells = [cell.decode().strip() for cell in self.syntax.split(line)]
            if not self.syntax.fits(cells) or any(cells[named:]):
                raise RowError(
                    row,
                    f"the row is ragged: it has {len(cells)} fields, not {named}. "
                    "Mend it, or set --delimiter, --quote, --escape, --comment or --skip-rows",
                )
            record = quoting.join_cells([cell.encode() for cell in cells[:named]], delimiter)
            lines[row] = record + mark * (self.width - named) + b"\n"
        return b"".join(lines)


def _is_blank(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if column.type == pa.string():
        return pc.equal(pc.utf8_trim_whitespace(column), "")
    return column.is_null()


def plan(
    text: TextFile, sample: bytes, complete: bool, options: ReadOptions
) -> DraftPlan | FilePlan:
    dialect = guess_dialect(text, sample, options)
    if dialect is None or (complete and not dialect.rows):
        return FilePlan(pa.schema([]), [])
    names = tuple(name or f"column{place + 1}" for place, name in enumerate(dialect.names))
    rows = [row for row in dialect.rows if len(row) >= len(names)]
    markers, known = na_markers(options), set(names)
    notations = {name: Notation(missing=markers_of(markers, name, known)) for name in names}
    evidence = {
        name: Evidence.of((row[place] for row in rows), notations[name].missing)
        for place, name in enumerate(names)
    }
    # A nameless column is a row index, as is what pandas renames one to.
    written = zip(names, dialect.names, strict=True)
    aside = (name for name, own in written if re.fullmatch(r"(Unnamed: \d+)?", own))

    text = replace(text, syntax=dialect.syntax, start=text.start + dialect.start)
    notes = [*dialect.notes, *[Note(JOINED)] * dialect.joins_lines]
    if _ends_in_totals(text, dialect, sample[dialect.start :] if complete else None):
        notes.append(Note(f"the last row of {text.file} looks like totals; if it is, remove it"))
    return DraftPlan(
        names,
        evidence,
        [CsvSplit(text, *span, notations, names, dialect.width) for span in text.ranges()],
        is_complete=complete and not dialect.more_rows,
        aside=frozenset(aside if options.header else ()),
        guesses=dialect.guesses,
        notes=notes,
    )


def _ends_in_totals(text: TextFile, dialect: Dialect, whole: bytes | None) -> bool:
    if whole is not None and not dialect.more_rows:
        rows = [row for row in dialect.rows if len(row) >= len(dialect.names)]
        return bool(rows) and _looks_like_totals(rows[-1], rows[:-1], are_all=True)
    lines = quoting.LINE_END.split(whole or text.tail() or b"")[:0:-1]  # the first may be cut
    for line in filter(bytes.strip, lines):
        record = text.standard(line + b"\n", len(line) + 1).text
        cells = quoting.split_cells(record.decode(errors="replace"), dialect.syntax.delimiter)
        if any(cells):
            is_row = len(cells) >= len(dialect.names)
            return is_row and _looks_like_totals(cells, dialect.rows, are_all=False)
    return False


def _looks_like_totals(last: Cells, earlier: Sequence[Cells], are_all: bool) -> bool:
    """Whether `last` is a row of totals. `earlier` are the table's first rows, or all others."""
    for place, cell in enumerate(last):
        if _TOTALS_LABEL.fullmatch(cell):
            own = {row[place] for row in earlier if place < len(row)}
            if earlier and (cell not in own or "total" in cell.lower()):
                return True
    is_unlabelled = any(cell in MISSING for cell in last)
    if len(earlier) < _LEAST_SUMMED or not (are_all or is_unlabelled):
        return False
    sums = []
    for place in numeric_columns(earlier):
        if place < len(last) and (total := as_number(last[place])):
            value = sum(as_number(row[place]) or 0 for row in earlier if place < len(row))
            is_sum = abs(total - value) <= _ROUNDING * abs(total)
            sums.append(is_sum if are_all else abs(total) > abs(value))
    return 2 * sum(sums) > len(sums) if are_all else len(sums) > 1 and all(sums)
