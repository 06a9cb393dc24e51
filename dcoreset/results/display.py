"""Results as text for a terminal, and as HTML for a notebook."""

from __future__ import annotations

import html
from collections.abc import Mapping, Sequence
from typing import Any

from dcoreset.errors import printable

_MOST_HTML_ROWS = 60
_LEFT = 'style="text-align: left"'


def spelled(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:.8g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{key}: {spelled(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        rest = f" and {len(value) - 20:,} more" if len(value) > 20 else ""
        return ", ".join(map(spelled, value[:20])) + rest
    return str(value)


def rows_text(used: int, dropped: int) -> str:
    return f"{used:,} used, {dropped:,} dropped"


def escape(text: str) -> str:
    return html.escape(printable(text))


def text_table(facts: Mapping[str, Any]) -> str:
    rows = [(printable(k), printable(spelled(v))) for k, v in facts.items() if v is not None]
    width = max((len(name) for name, _ in rows), default=0)
    return "\n".join(f"  {name:<{width}}  {value}" for name, value in rows)


def html_table(title: str, facts: Mapping[str, Any], notes: Sequence[str] = ()) -> str:
    rows = [(name, spelled(value)) for name, value in facts.items() if value is not None]
    if len(rows) > _MOST_HTML_ROWS:
        rows[_MOST_HTML_ROWS:] = [("...", f"{len(rows) - _MOST_HTML_ROWS:,} more")]
    body = "".join(
        f"<tr><th {_LEFT}>{escape(k)}</th><td {_LEFT}>{escape(v)}</td></tr>" for k, v in rows
    )
    return f"<div><strong>{escape(title)}</strong><table>{body}</table>{_remarks(notes)}</div>"


def grid_text(heads: Sequence[str], cells: Mapping[str, Sequence[str]]) -> str:
    """Named rows of figures, under `heads` if there are any."""
    if not heads:
        return text_table({name: row[0] for name, row in cells.items()})
    lines = [["", *heads], *([printable(name), *row] for name, row in cells.items())]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join(["", name.ljust(first), *map(str.rjust, row, widths)]).rstrip()
        for name, *row in lines
    )


def grid_html(
    heads: Sequence[str], cells: Mapping[str, Sequence[str]], notes: Sequence[str]
) -> str:
    rows = list(cells.items())
    if len(rows) > _MOST_HTML_ROWS:
        rows[_MOST_HTML_ROWS:] = [("...", [f"{len(rows) - _MOST_HTML_ROWS:,} more"])]
    top = "".join(f"<th>{escape(head)}</th>" for head in ["", *heads])
    body = "".join(
        f"<tr><th {_LEFT}>{escape(name)}</th>{''.join(f'<td>{escape(c)}</td>' for c in row)}</tr>"
        for name, row in rows
    )
    return f"<div><table><tr>{top}</tr>{body}</table>{_remarks(notes)}</div>"


def _remarks(notes: Sequence[str]) -> str:
    return "".join(f"<p><em>{escape(note)}</em></p>" for note in notes)
