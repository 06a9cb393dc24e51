"""An expression bound to the columns of a table, and how lists of expressions are cut apart."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import pyarrow as pa

from dcoreset.errors import InputError, listing, unknown
from dcoreset.options.names import matches
from dcoreset.sources.columns.kinds import plain
from dcoreset.sources.columns.marks import CODE, DOUBT, FROM_TEXT, LABEL, LEVELS, LOCAL, marks
from dcoreset.sources.expressions.operations import CLOCK_PARTS, FUNCTIONS, evaluate
from dcoreset.sources.expressions.syntax import CALL, COLUMN, Fault, Node, masked, parse, unparse
from dcoreset.sources.expressions.values import (
    EMPTY,
    NUMBER,
    TEXT,
    TIMESTAMP,
    Operand,
    Value,
    as_floats,
    kind_of,
)

_OPERATION = re.compile(r"[-+*/%<>=()`&|^~:]|\b(?:and|or|not|in|is|if)\b")


@dataclass(frozen=True)
class Expression:
    tree: Node  # with the columns' own names
    operands: tuple[Operand, ...]
    text: str = field(compare=False)  # what the tree's spans point into

    @classmethod
    def bind(cls, text: str, schema: pa.Schema) -> Self:
        """Parse `text` for a table. Refuse an unknown column, or an operation on the wrong kind."""
        fields = {field.name: field for field in schema}

        def name_of(node: Node) -> str:
            if not (found := matches(node.value, fields)):
                raise Fault(str(unknown("column", node.value, fields)), node.span)
            if len(found) > 1:
                raise Fault(f"the column could be any of {listing(found)}", node.span)
            if kind_of(kind := fields[found[0]].type) is None:
                raise Fault(f"an expression cannot use a column of the type {kind}", node.span)
            return found[0]

        is_column = bool(matches(text, fields))
        tree = Node(COLUMN, value=text, span=(0, len(text))) if is_column else parse(text)
        try:
            tree = tree.renamed(name_of)
        except Fault as fault:
            raise fault.shown(text) from None
        used = [fields[name] for name in tree.names()]
        bound = cls(tree, tuple(_operand(each, tree) for each in used), text)
        try:
            bound.on_no_rows(schema)
        except InputError as error:
            doubts = (f"; {f.name!r} {marks(f)[DOUBT].decode()}" for f in used if DOUBT in marks(f))
            raise InputError(f"{error}{''.join(doubts)}") from None
        return bound

    @property
    def columns(self) -> list[str]:
        return [operand.name for operand in self.operands]

    @property
    def clocks(self) -> set[str]:
        """The time zones in which the expression reads its columns."""
        times = (each for each in self.operands if each.kind == TIMESTAMP)
        return {"local" if each.as_written else each.zone for each in times if each.zone}

    def evaluate(self, read: Callable[[Operand], Value]) -> Value:
        values = {operand.name: read(operand) for operand in self.operands}
        try:
            return evaluate(self.tree, values.__getitem__)
        except Fault as fault:
            raise fault.shown(self.text) from None

    def on_no_rows(self, schema: pa.Schema) -> Value:
        """Evaluate the expression on empty columns, which shows the kind of its result."""
        types = {field.name: plain(field.type) for field in self.fields(schema)}
        return self.evaluate(lambda operand: operand.read(pa.nulls(0, types[operand.name])))

    def fields(self, schema: pa.Schema) -> list[pa.Field]:
        """Return the fields to ask a source for. Text stays in its dictionary."""
        by_name = {field.name: field for field in schema}
        return [_to_read(by_name[operand.name], operand) for operand in self.operands]

    def to_stored(self) -> dict[str, Any]:
        columns = [{k: v for k, v in asdict(each).items() if v} for each in self.operands]
        return {"formula": unparse(self.tree), "columns": columns}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        tree, operands = parse(stored["formula"]), tuple(Operand(**c) for c in stored["columns"])
        if {*tree.names()} != {operand.name for operand in operands}:
            raise ValueError("an expression does not use the columns that it lists")
        return cls(tree, operands, stored["formula"])


def _operand(field: pa.Field, tree: Node) -> Operand:
    kind = kind_of(field.type) or EMPTY
    has_parts = any(n.op == CALL and n.value.lower() in CLOCK_PARTS for n in tree.walk())
    as_written = {
        TEXT: has_parts,
        TIMESTAMP: LOCAL in marks(field) and (has_parts or any(n.is_quoted for n in tree.walk())),
        NUMBER: FROM_TEXT in marks(field) and _holds_codes(field, tree),
    }
    zone = getattr(plain(field.type), "tz", None)
    return Operand(field.name, kind, zone, as_written.get(kind, False))


def _holds_codes(field: pa.Field, tree: Node) -> bool:
    """Whether a text file's column of numbers is only ever tested for equality with quoted text.

    Plain whole numbers have one spelling each, so they stay numbers if the text is numbers too.
    """
    column, quoted = Node(COLUMN, value=field.name), []
    for node in (node for node in tree.walk() if column in node.args and node.op != "is"):
        others = [arg for arg in node.args if arg != column]
        if node.op not in ("==", "!=", "in") or not all(other.is_quoted for other in others):
            return False
        quoted += [other.value for other in others]
    is_plain = field.type == pa.int64() and CODE not in marks(field)
    return bool(quoted) and not (is_plain and len(as_floats(quoted)) == len(quoted))


def _to_read(field: pa.Field, operand: Operand) -> pa.Field:
    found = kind_of(field.type)
    kind = (found or EMPTY) if operand.kind == EMPTY else operand.kind
    if LOCAL in marks(field):  # any expression or filter in the pass may need its clocks
        return pa.field(field.name, LABEL if kind == TEXT else pa.string())
    if operand.as_written and kind == TIMESTAMP and getattr(field.type, "tz", None) == "UTC":
        raise operand.lacks_clocks()
    if operand.as_written and FROM_TEXT in marks(field):
        return pa.field(field.name, LABEL)
    if FROM_TEXT not in marks(field):
        return pa.field(field.name, field.type, metadata={LEVELS: b""} if kind == TEXT else None)
    if kind in (NUMBER, EMPTY):
        return pa.field(field.name, pa.float64())
    return pa.field(field.name, plain(field.type) if kind == found != TEXT else LABEL)


def has_operation(text: str) -> bool:
    return bool(_OPERATION.search(text))


def split_top_level(text: str, separator: str, is_column: Callable[[str], bool]) -> Iterator[str]:
    """Split outside quotes and brackets. Those in a real column's name do not count."""
    while text:
        end = len(text.partition(separator)[0])
        if not is_column(text[:end]):
            end = _outermost(masked(text), separator)
        yield text[:end]
        text = text[end + 1 :]


def _outermost(code: str, separator: str) -> int:
    depth = 0
    for place, character in enumerate(code):
        if character == separator and depth <= 0:
            return place
        depth += (character in "([{") - (character in ")]}")
    return len(code)


def names_in(text: str, columns: Collection[str] = ()) -> list[str]:
    """Find the names in a list of columns, expressions and interactions, as far as it parses."""

    def is_column(name: str) -> bool:
        return bool(matches(name, columns))

    if is_column(text):
        return [text]
    for separator in ",:":
        if (parts := list(split_top_level(text, separator, is_column))) != [text]:
            return [name for part in parts if part.strip() for name in names_in(part, columns)]
    try:
        tree = parse(text)
    except InputError:
        return [text]
    is_name = tree.op == CALL and tree.value.lower() not in FUNCTIONS  # such as price (usd)
    return tree.names() if has_operation(text) and not is_name else [text]
