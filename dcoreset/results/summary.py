"""Results as text for a terminal and as HTML for a notebook, and a model's summary."""

from __future__ import annotations

import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from statistics import NormalDist
from typing import Any

import pyarrow as pa

from dcoreset.errors import InputError, Note, printable, require
from dcoreset.results.model import ModelRecord, context_of
from dcoreset.table.design import INTERCEPT
from dcoreset.table.layout import MAX_COLUMNS, Layout

_MOST_HTML_ROWS, _MOST_HTML_COLUMNS = 60, 20
_FIRST_ROWS, _LONGEST_CELL = 5, 40
_LEFT = 'style="text-align: left"'

_FORMS = {"estimate": ".8g", "z": ".2f", "p": ".3g", "lower": ".6g", "upper": ".6g"}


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
    """Lay out named rows of figures, under `heads` if there are any."""
    if not heads:
        return text_table({name: row[0] for name, row in cells.items()})
    lines = [
        ["", *map(printable, heads)],
        *([printable(name), *map(printable, row)] for name, row in cells.items()),
    ]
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


def first_rows_html(table: pa.Table, notes: Sequence[str]) -> str:
    """Show a table's first rows. A wide one keeps its first and its last columns."""

    def cell(value: pa.Scalar) -> str:
        is_float = value.is_valid and pa.types.is_floating(value.type)
        text = f"{value.as_py():.6g}" if is_float else str(value) * value.is_valid
        return text if len(text) <= _LONGEST_CELL else text[:_LONGEST_CELL] + "..."

    top = table.slice(0, _FIRST_ROWS)
    columns = [(name, list(map(cell, top[name]))) for name in top.column_names]
    if len(columns) > _MOST_HTML_COLUMNS:
        columns[_MOST_HTML_COLUMNS - 3 : -2] = [("...", ["..."] * len(top))]
    heads, values = zip(*columns, strict=True)
    return grid_html(heads, {str(n): row for n, row in enumerate(zip(*values, strict=True))}, notes)


def _remarks(notes: Sequence[str]) -> str:
    return "".join(f"<p><em>{escape(note)}</em></p>" for note in notes)


@dataclass(frozen=True, repr=False)
class Summary:
    """A model's coefficients as a table to print or show. `rows` maps each name to its figures."""

    title: str
    facts: Mapping[str, Any]
    rows: Mapping[str, Mapping[str, float]]
    notes: tuple[Note, ...]

    def to_pandas(self) -> Any:
        return require("pandas").DataFrame.from_dict(dict(self.rows), orient="index")

    def __repr__(self) -> str:
        return "\n".join([self._text(), *(f"note: {printable(note)}" for note in self.notes)])

    def _repr_html_(self) -> str:
        return html_table(self.title, self.facts) + grid_html(*self._grid(), self.notes)

    def _text(self) -> str:
        heads, cells = self._grid()
        return f"{text_table(self.facts)}\n\n{grid_text(heads if len(heads) > 1 else [], cells)}"

    def _grid(self) -> tuple[list[str], dict[str, list[str]]]:
        keys = list(dict.fromkeys(key for row in self.rows.values() for key in row))
        cells = {
            name: [format(row[key], _FORMS.get(key, ".4g")) if key in row else "" for key in keys]
            for name, row in self.rows.items()
        }
        return [key.replace("_", " ") for key in keys], cells


def summarise(model: ModelRecord, level: float = 0.95, is_for_show: bool = False) -> Summary:
    """Tabulate a model. One that is only to be shown leaves out all but a few of very many rows."""
    if not 0 < level < 1:
        raise InputError(f"the level must lie strictly between 0 and 1, not {level}")
    reach = NormalDist().inv_cdf((1 + level) / 2)
    errors, sampling = model.standard_errors or {}, model.sampling_errors or {}
    rows, shown = {}, _MOST_HTML_ROWS - 2 if is_for_show and len(model.coef) > MAX_COLUMNS else None
    for name, value in [(INTERCEPT, model.intercept), *islice(model.coef.items(), shown)]:
        rows[name] = row = {"estimate": value}
        if (error := errors.get(name)) is not None:
            z = value / error if error else math.nan
            row |= {"standard_error": error, "z": z, "p": math.erfc(abs(z) / math.sqrt(2))}
            row |= {"lower": value - reach * error, "upper": value + reach * error}
        if name in sampling and not model.exact:
            row["sampling_error"] = sampling[name]
    kind = "Exact fit" if model.exact else "Fit"
    cut = f"the first {shown} of {len(model.coef):,} coefficients" if shown else None
    return Summary(f"{kind} of {model.target}", _facts(model, level, cut), rows, model.notes)


def model_text(model: ModelRecord) -> str:
    """Return a model's summary as text, without its notes."""
    return summarise(model, is_for_show=True)._text()


def _facts(model: ModelRecord, level: float, shown: str | None) -> dict[str, Any]:
    is_estimate = bool(model.size and not model.exact)
    has_excess = is_estimate and model.excess is not None
    errors = model.covariance_type and model.covariance_type + "; plus sampling" * has_excess
    return {
        "excess": f"about {model.excess:.2g} of the least loss" if has_excess else None,
        "group": model.group,
        "target": model.target,
        "rows": rows_text(model.rows, model.rows_dropped),
        "absorbed": _absorbed(context_of(model).layout),
        "loss": model.loss,
        "penalty": model.penalty,
        **curve_facts(model.cross_validation),
        "objective": f"{model.objective:.12g}" + " (an estimate)" * is_estimate,
        "exact": f"yes: {model.certificate}" if model.exact else "no",
        "shown": shown,
        "errors": errors,
        "intervals": f"{100 * level:g}%" if model.standard_errors else None,
        **{name.replace("_", " "): value for name, value in (model.robustness or {}).items()},
    }


def _absorbed(layout: Layout) -> str | None:
    levels = layout.levels_by_name
    return ", ".join(f"{n} ({len(levels[n]):,} levels)" for n in layout.design.absorbed) or None


def curve_facts(curve: Mapping[str, Any] | None) -> dict[str, str]:
    if curve is None:
        return {}
    strengths, simplest = curve["penalties"], "one_standard_error"

    def loss_at(choice: str) -> str:
        place = strengths.index(curve[choice])
        return f"{curve['mean_loss'][place]:.6g} +/- {curve['standard_error'][place]:.2g}"

    tried = f"{len(strengths)} from {strengths[0]:.3g} to {strengths[-1]:.3g}"
    return {
        "chosen among": f"{tried}, on {curve['folds']} folds",
        "held-out loss": loss_at("chosen"),
        "within 1 s.e.": f"{named_strength(curve, simplest)}, {loss_at(simplest)}",
    }


def named_strength(curve: Mapping[str, Any], choice: str) -> str:
    return f"{curve['penalty']}:{curve[choice]:.6g}"
