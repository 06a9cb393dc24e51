"""What a column's cells show of its type. Evidence from several files and chunks adds up."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

import pyarrow as pa

from dcoreset.errors import listing
from dcoreset.sources.columns.marks import CODE, DOUBT, FROM_TEXT, LOCAL, marked
from dcoreset.sources.text.dates import ORDERS, read_moment
from dcoreset.sources.text.values import (
    MISSING,
    Notation,
    decimal_marks,
    is_meant_as_number,
    parse_column,
)

_ENOUGH_VALUES = 10  # fewer may be the odd numbers in a column of text
_FEW = 3  # distinct words, which may all mean missing; or distinct numbers, which may be levels
_LONGEST_DATE = 60
_COMMON_NUMBER = re.compile(r"[-+]?(?:(\d{1,18})|\d+\.(?:\d\d?|\d{4,}))")
_PADDED = re.compile(r"0\d+")


class Kind(Enum):
    INTEGER = auto()
    NUMBER = auto()  # of any other form that needs no decimal mark
    DOT = auto()  # a number only if the dot is the decimal mark
    COMMA = auto()
    DOUBTFUL = auto()  # a number under either mark, as 1.234 is
    DECORATED = auto()  # such as $5 or 12%: meant as a number, so refused as one
    BOOLEAN = auto()
    DATE = auto()
    TIMESTAMP = auto()
    ZONED = auto()
    SYMBOL = auto()  # such as .. or -, with which tables mark a gap
    WORD = auto()
    VECTOR = auto()


_NUMBERS = (Kind.INTEGER, Kind.NUMBER, Kind.DOT, Kind.COMMA, Kind.DOUBTFUL)
_MOMENTS = (Kind.DATE, Kind.TIMESTAMP, Kind.ZONED)


@dataclass(frozen=True, slots=True)
class Evidence:
    counts: Counter[Kind] = field(default_factory=Counter)
    numbers: tuple[str, ...] = ()  # the first few distinct ones
    words: tuple[str, ...] = ()  # likewise, symbols included
    padded: bool = False  # whether a number has leading zeros
    orders: tuple[str, ...] = ORDERS  # those in which every date makes sense
    ambiguous: bool = False  # whether a date depends on the order
    local: bool = False  # whether a time has an offset from UTC that is not zero

    @classmethod
    def of(cls, cells: Iterable[str], missing: Sequence[str] = ()) -> Evidence:
        """Gather evidence from cells, or from a mapping of each distinct one to its count."""
        tally = Counter(cells)
        for marker in (*MISSING, *missing):
            del tally[marker]
        kinds: dict[Kind, list[str]] = {}
        orders, ambiguous, local = ORDERS, False, False
        for cell in tally:
            kind = _kind(cell)
            if kind is Kind.WORD and len(cell) <= _LONGEST_DATE and (moment := read_moment(cell)):
                kind = _MOMENTS[(moment.time is not None) + moment.zoned]
                orders = tuple(order for order in orders if order in moment.days)
                ambiguous |= moment.at(None) is None
                local |= moment.ahead != 0
            kinds.setdefault(kind, []).append(cell)
        unmarked = (*kinds.get(Kind.INTEGER, ()), *kinds.get(Kind.NUMBER, ()))
        return cls(
            Counter({kind: sum(map(tally.__getitem__, own)) for kind, own in kinds.items()}),
            _first_few(*(kinds.get(kind, ()) for kind in _NUMBERS)),
            _first_few(kinds.get(Kind.SYMBOL, ()), kinds.get(Kind.WORD, ())),
            any(map(_PADDED.fullmatch, unmarked)),
            orders,
            ambiguous,
            local,
        )

    def __add__(self, other: Evidence) -> Evidence:
        return Evidence(
            self.counts + other.counts,
            _first_few(self.numbers, other.numbers),
            _first_few(self.words, other.words),
            self.padded or other.padded,
            tuple(order for order in self.orders if order in other.orders),
            self.ambiguous or other.ambiguous,
            self.local or other.local,
        )

    def _count(self, *kinds: Kind) -> int:
        return sum(self.counts[kind] for kind in kinds)

    def _mostly(self, *kinds: Kind) -> bool:
        return 2 * self._count(*kinds) >= max(self.counts.total(), 1)

    @property
    def is_numeric(self) -> bool:
        return self._mostly(*_NUMBERS)

    @property
    def shows_type(self) -> bool:
        """Whether more cells would be unlikely to change the type."""
        values = self.counts.total() - self.counts[Kind.SYMBOL]
        return values >= _ENOUGH_VALUES or self._mostly(Kind.WORD, Kind.VECTOR)

    @property
    def decimal(self) -> str | None:
        """The decimal mark that most of the numbers show."""
        dots, commas = self.counts[Kind.DOT], self.counts[Kind.COMMA]
        if not (dots or commas) or not self.is_numeric:
            return None
        return "," if commas > dots else "."

    @property
    def needs_decimal(self) -> bool:
        return self.is_numeric and Kind.DOUBTFUL in self.counts and self.decimal is None

    @property
    def date_order(self) -> str | None:
        return self.orders[0] if len(self.orders) == 1 and self._mostly(*_MOMENTS) else None

    @property
    def needs_date_order(self) -> bool:
        return self.ambiguous and len(self.orders) > 1 and self._mostly(*_MOMENTS)

    def guess(self, name: str, unanimous: bool = False) -> pa.Field:
        """Guess the type that most cells have. The others are refused later, by row, not dropped.

        If the type must be `unanimous`, one cell of another kind makes the column text.
        """
        if self.counts.keys() == {Kind.VECTOR}:
            return pa.field(name, pa.list_(pa.float64()))
        families = (_NUMBERS, _MOMENTS, (Kind.BOOLEAN,))
        if unanimous and not any(self.counts.keys() <= set(family) for family in families):
            return marked(pa.field(name, pa.string()), FROM_TEXT)
        kind = self._type()
        column = marked(pa.field(name, kind), FROM_TEXT)
        if kind == pa.string() and self._has_numbers_among_gaps():
            words = listing(word[:20] for word in self.words)
            doubt = f"holds numbers among {words}; list what means missing in --na-values"
            return column.with_metadata({FROM_TEXT: b"", DOUBT: doubt})
        if self.local and pa.types.is_timestamp(kind):
            return marked(column, LOCAL)
        is_code = self.padded if self.is_numeric else kind == pa.float64()
        return marked(column, CODE) if is_code else column

    def _type(self) -> pa.DataType:
        if not self.counts:
            return pa.null()
        if self.is_numeric:
            return pa.int64() if self.counts.keys() == {Kind.INTEGER} else pa.float64()
        if self._mostly(Kind.BOOLEAN):
            return pa.bool_()
        if self._mostly(*_MOMENTS):
            if not self._count(Kind.TIMESTAMP, Kind.ZONED):
                return pa.date32()
            return pa.timestamp("us", "UTC" if Kind.ZONED in self.counts else None)
        return pa.float64() if self._mostly(*_NUMBERS, Kind.DECORATED) else pa.string()

    def _has_numbers_among_gaps(self) -> bool:
        if not (self.numbers and self.words):
            return False
        measured = len(self.numbers) > _FEW or self._count(Kind.DOT, Kind.COMMA) > 1
        return Kind.WORD not in self.counts or (measured and len(self.words) <= _FEW)


def written_numbers(column: pa.ChunkedArray, name: str, missing: Sequence[str]) -> pa.Array | None:
    """Parse text in which every cell is a number or a gap, unless it was surely text all along.

    That is so of codes such as 007, and where the numbers would have been kept as numbers: that
    is, where each is spelled as Arrow spells it.
    """
    cells = column.combine_chunks()
    evidence = Evidence.of((own.strip() for own in cells.drop_null().unique().to_pylist()), missing)
    is_numeric = evidence.counts and evidence.counts.keys() <= {*_NUMBERS} - {Kind.COMMA}
    if not is_numeric or evidence.padded or evidence.needs_decimal:
        return None
    values = parse_column(
        cells, pa.field(name, pa.float64()), Notation(".", missing=tuple(missing))
    )
    return None if values.cast(pa.string()).equals(cells) else values


def _kind(cell: str) -> Kind:
    """Classify a cell. A date is still a word here, and `Evidence.of` tells them apart."""
    if common := _COMMON_NUMBER.fullmatch(cell):
        return Kind.INTEGER if common[1] else Kind.DOT
    if marks := decimal_marks(cell):
        either = Kind.DOUBTFUL if "." in cell or "," in cell else Kind.NUMBER
        return {".": Kind.DOT, ",": Kind.COMMA}.get(marks, either)
    if cell.lower() in ("true", "false"):
        return Kind.BOOLEAN
    if not any(map(str.isalnum, cell)):
        return Kind.SYMBOL
    return Kind.DECORATED if is_meant_as_number(cell) and not read_moment(cell) else Kind.WORD


def _first_few(*groups: Sequence[str]) -> tuple[str, ...]:
    """Keep one distinct cell more than a few, which is enough to tell a few from many."""
    return tuple(dict.fromkeys(cell for group in groups for cell in group[: _FEW + 1]))[: _FEW + 1]
