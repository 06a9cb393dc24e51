"""Parses an expression's text to a tree, and writes a tree as text.

Python's parser reads the text, and nothing ever runs it: the tree holds only the operations that
are listed here, and a name in it can only be a column's.
"""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from dcoreset.errors import InputError
from dcoreset.options.names import matches

COLUMN, CONSTANT, CALL = "column", "constant", "call"

_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
    ast.USub: "negative",
    ast.Not: "not",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.And: "and",
    ast.Or: "or",
}
_INSTEAD: dict[type, str] = {
    ast.BitAnd: "write `and` for &",
    ast.BitOr: "write `or` for |",
    ast.Invert: "write `not` for ~",
    ast.BitXor: "write ** for a power",
}
_QUOTED = re.compile(r"""`(?:[^`]|``)+`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""", re.DOTALL)
_MOST_CHARACTERS, _MOST_DEPTH, _LARGEST = 100_000, 100, 1e300
_SHOWN = 60  # characters on each side of a fault

# From the loosest binding to the tightest.
_ORDER = ("if", "or", "and", "not", "== != < <= > >= in is", "+ -", "* / // %", "negative", "**")
_RANKS = {op: rank for rank, ops in enumerate(_ORDER) for op in ops.split()}


@dataclass(frozen=True)
class Node:
    """A node of an expression's tree. `value` is a column's or a function's name, or a constant."""

    op: str
    args: tuple[Node, ...] = ()
    value: Any = None
    span: tuple[int, int] = field(default=(0, 0), compare=False)  # in the text

    @property
    def is_quoted(self) -> bool:
        return self.op == CONSTANT and isinstance(self.value, str)

    def walk(self) -> Iterator[Node]:
        yield self
        for arg in self.args:
            yield from arg.walk()

    def columns(self) -> Iterator[Node]:
        return (node for node in self.walk() if node.op == COLUMN)

    def names(self) -> list[str]:
        return list(dict.fromkeys(node.value for node in self.columns()))

    def renamed(self, name_of: Callable[[Node], str]) -> Node:
        if self.op == COLUMN:
            return replace(self, value=name_of(self))
        return replace(self, args=tuple(arg.renamed(name_of) for arg in self.args))


class Fault(Exception):
    """What is wrong with a part of an expression. `shown` makes it an error for the user."""

    def __init__(self, problem: str, span: tuple[int, int] | None = None) -> None:
        super().__init__(problem)
        self.problem, self.span = problem, span

    def shown(self, text: str) -> InputError:
        start, stop = self.span or (0, len(text))
        before, after = text[max(start - _SHOWN, 0) : start], text[stop : stop + _SHOWN]
        line = re.sub(r"\s", " ", f"{before}»{text[start:stop][: 2 * _SHOWN]}«{after}")
        return InputError(f"at character {start + 1} of {line}: {self.problem}")


def parse(text: str) -> Node:
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"an expression may have {_MOST_CHARACTERS:,} characters at most")
    code = masked(text)
    indent = len(code) - len(code.lstrip())
    try:
        if stray := re.search(r"[#`?\\]", code):
            raise Fault(f"{text[stray.start()]!r} is out of place", stray.span())
        return _Reader(text, indent).node(ast.parse(code[indent:], mode="eval").body, 0)
    except SyntaxError as error:
        place = min(indent + error.offset - 1, len(text)) if error.offset else len(text)
        raise Fault(_diagnosis(code, error), (place, place + 1)).shown(text) from None
    except (RecursionError, MemoryError):
        raise Fault("the expression is nested too deeply").shown(text) from None
    except Fault as fault:
        raise fault.shown(text) from None


def masked(text: str) -> str:
    """Make one line of ASCII with the text's length and structure, and nothing inside quotes."""

    def blank(quoted: re.Match[str]) -> str:
        edge = "_" if quoted[0][0] == "`" else quoted[0][0]
        return edge + "_" * (len(quoted[0]) - 2) + edge

    def plain(character: str) -> str:
        if character.isspace():
            return " "
        if character.isascii() and character.isprintable():
            return character
        return "_" if f"_{character}".isidentifier() else "?"

    return "".join(map(plain, _QUOTED.sub(blank, text)))


def _diagnosis(code: str, error: SyntaxError) -> str:
    if re.search(r"(?<![=!<>])=(?!=)", code):
        return "write == to compare"
    if word := re.search(r"\b(AND|OR|NOT|IN|IS)\b", code):
        return f"write `{word[0].lower()}` in lower case"
    if error.msg.startswith("invalid syntax"):
        return "invalid syntax (a name with spaces or signs in it goes in `backticks`)"
    return re.split(r" \(|;", error.msg)[0]


@dataclass(frozen=True)
class _Reader:
    """Takes the structure from Python's tree of the masked text, and the words from the text."""

    text: str
    indent: int

    def node(self, tree: ast.expr, depth: int) -> Node:
        span = self._span(tree)
        if depth > _MOST_DEPTH:
            raise RecursionError

        def made(op: str, *args: ast.expr, value: Any = None) -> Node:
            return Node(op, tuple(self.node(arg, depth + 1) for arg in args), value, span)

        match tree:
            case ast.Name() | ast.Attribute():
                return made(COLUMN, value=self._name(tree))
            case ast.Constant():
                return made(CONSTANT, value=self._constant(tree))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.node(operand, depth + 1)
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float()) as number):
                return made(CONSTANT, value=-self._constant(number))
            case ast.UnaryOp(op, operand):
                return made(self._operator(op, span), operand)
            case ast.BinOp(left, op, right):
                return made(self._operator(op, span), left, right)
            case ast.BoolOp(op, values):
                return made(self._operator(op, span), *values)
            case ast.IfExp(test, body, orelse):
                return made("if", test, body, orelse)
            case ast.Call(ast.Name() as function, args, []):
                return made(CALL, *args, value=self._name(function))
            case ast.Compare(left, ops, rights):
                links = zip([left, *rights], ops, rights, strict=False)
                parts = tuple(self._comparison(*link, depth + 1) for link in links)
                return parts[0] if len(parts) == 1 else Node("and", parts, span=span)
        raise Fault("an expression cannot hold this", span)

    def _comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr, depth: int) -> Node:
        span, subject = (self._span(left)[0], self._span(right)[1]), self.node(left, depth)
        if isinstance(op, ast.Is | ast.IsNot):
            if not (isinstance(right, ast.Constant) and right.value is None):
                raise Fault("only None can follow `is`", self._span(right))
            test = Node("is", (subject,), span=span)
        elif isinstance(op, ast.In | ast.NotIn):
            listed = right.elts if isinstance(right, ast.Tuple | ast.List | ast.Set) else [right]
            choices = [self.node(item, depth) for item in listed]
            if odd := [choice for choice in choices if choice.op != CONSTANT]:
                raise Fault("`in` takes a list of constants, such as (1, 2)", odd[0].span)
            test = Node("in", (subject, *choices), span=span)
        else:
            return Node(self._operator(op, span), (subject, self.node(right, depth)), span=span)
        return Node("not", (test,), span=span) if isinstance(op, ast.IsNot | ast.NotIn) else test

    def _operator(self, op: ast.AST, span: tuple[int, int]) -> str:
        if type(op) not in _OPERATORS:
            raise Fault(_INSTEAD.get(type(op), "there is no such operator"), span)
        return _OPERATORS[type(op)]

    def _name(self, tree: ast.expr) -> str:
        """Read a name. Dots are part of it, as in that of a struct's field."""
        word = self._word(tree)
        if _QUOTED.fullmatch(word) and word[0] == "`":
            return word[1:-1].replace("``", "`")
        if not all(part.isidentifier() for part in word.split(".")):
            raise Fault("this is not the name of a column", self._span(tree))
        return word

    def _constant(self, tree: ast.Constant) -> Any:
        word, value = self._word(tree), tree.value
        if isinstance(value, str) and _QUOTED.fullmatch(word):
            return re.sub(r"""\\([\\'"])""", r"\1", word[1:-1])
        if isinstance(value, int | float) and abs(value) < _LARGEST and word == masked(word):
            return value
        problem = "write `is None` or `is not None`" if value is None else "this is not a value"
        raise Fault(problem, self._span(tree))

    def _word(self, tree: ast.expr) -> str:
        return self.text[slice(*self._span(tree))]

    def _span(self, tree: ast.expr) -> tuple[int, int]:
        return self.indent + tree.col_offset, self.indent + (tree.end_col_offset or 0)


def unparse(node: Node) -> str:
    """Write a tree as its one canonical text, which parses to the same tree."""
    if node.op == COLUMN:
        is_plain = node.value.isidentifier() and not keyword.iskeyword(node.value)
        return node.value if is_plain else "`{}`".format(node.value.replace("`", "``"))
    if node.op == CONSTANT:
        if isinstance(node.value, str):
            return "'{}'".format(re.sub(r"[\\']", r"\\\g<0>", node.value))
        return repr(node.value)
    if node.op == CALL:
        return f"{node.value}({', '.join(map(unparse, node.args))})"
    first, *rest = (_operand(arg, node, place) for place, arg in enumerate(node.args))
    match node.op:
        case "if":
            return f"{rest[0]} if {first} else {rest[1]}"
        case "in":
            return f"{first} in ({', '.join(rest)})"
        case "is":
            return f"{first} is None"
        case "not":
            return f"not {first}"
        case "negative":
            return f"-{first}"
    return f" {node.op} ".join([first, *rest])


def _operand(node: Node, parent: Node, place: int) -> str:
    text, outer = unparse(node), _RANKS[parent.op]
    is_negative = node.op == CONSTANT and text.startswith("-")
    inner = _RANKS.get("negative" if is_negative else node.op, len(_ORDER))
    leads = place == 0 and outer in (_RANKS["+"], _RANKS["*"])
    return text if inner > outer or (inner == outer and leads) else f"({text})"


def canonical(text: str, columns: Collection[str] = ()) -> str:
    """Respell a filter, so that two spellings compare equal. Names are spelled as in `columns`."""
    tree = Node(COLUMN, value=text) if matches(text, columns) else parse(text)
    return unparse(tree.renamed(lambda node: (matches(node.value, columns) or [node.value])[0]))
