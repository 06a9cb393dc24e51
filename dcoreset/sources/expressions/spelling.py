"""Expressions as text: one spelling for each tree, and lists of expressions."""

from __future__ import annotations

import keyword
import re
from collections.abc import Callable, Collection, Iterator

from dcoreset.errors import InputError
from dcoreset.sources.columns.fields import matches
from dcoreset.sources.expressions.operations import FUNCTIONS
from dcoreset.sources.expressions.syntax import CALL, COLUMN, CONSTANT, Node, masked, parse

# From the loosest binding to the tightest.
_LEVELS = ("if", "or", "and", "not", "== != < <= > >= in is", "+ -", "* / // %", "negative", "**")
_RANKS = {op: rank for rank, ops in enumerate(_LEVELS) for op in ops.split()}
_OPERATION = re.compile(r"[-+*/%<>=()`&|^~:]|\b(?:and|or|not|in|is|if)\b")


def spelled(node: Node) -> str:
    """The canonical text, which parses to the same tree."""
    if node.op == COLUMN:
        is_plain = node.value.isidentifier() and not keyword.iskeyword(node.value)
        return node.value if is_plain else "`{}`".format(node.value.replace("`", "``"))
    if node.op == CONSTANT:
        if isinstance(node.value, str):
            return "'{}'".format(re.sub(r"[\\']", r"\\\g<0>", node.value))
        return repr(node.value)
    if node.op == CALL:
        return f"{node.value}({', '.join(map(spelled, node.args))})"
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
    text, outer = spelled(node), _RANKS[parent.op]
    is_negative = node.op == CONSTANT and text.startswith("-")
    inner = _RANKS.get("negative" if is_negative else node.op, len(_LEVELS))
    leads = place == 0 and outer in (_RANKS["+"], _RANKS["*"])
    return text if inner > outer or (inner == outer and leads) else f"({text})"


def canonical(text: str, columns: Collection[str] = ()) -> str:
    """So that two spellings of a filter compare equal. Names are spelled as in `columns`."""
    tree = Node(COLUMN, value=text) if matches(text, columns) else parse(text)
    return spelled(tree.renamed(lambda node: (matches(node.value, columns) or [node.value])[0]))


def has_operation(text: str) -> bool:
    return bool(_OPERATION.search(text))


def pieces(text: str, separator: str, is_column: Callable[[str], bool]) -> Iterator[str]:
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


def mentioned(text: str, columns: Collection[str] = ()) -> list[str]:
    """The names in a list of columns, expressions and interactions, as far as it can be read."""

    def is_column(name: str) -> bool:
        return bool(matches(name, columns))

    if is_column(text):
        return [text]
    for separator in ",:":
        if (parts := list(pieces(text, separator, is_column))) != [text]:
            return [name for part in parts if part.strip() for name in mentioned(part, columns)]
    try:
        tree = parse(text)
    except InputError:
        return [text]
    is_name = tree.op == CALL and tree.value.lower() not in FUNCTIONS  # such as price (usd)
    return tree.names() if has_operation(text) and not is_name else [text]
