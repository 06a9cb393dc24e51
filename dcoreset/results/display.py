"""Results as text for a terminal, and as HTML for a notebook."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from dcoreset.results.model import Fit

_MOST_HTML_ROWS = 60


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


def printable(text: str) -> str:
    """Text that cannot send control codes to a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def text_table(facts: Mapping[str, Any]) -> str:
    rows = [(printable(k), printable(spelled(v))) for k, v in facts.items() if v is not None]
    width = max((len(name) for name, _ in rows), default=0)
    return "\n".join(f"  {name:<{width}}  {value}" for name, value in rows)


def html_table(title: str, facts: Mapping[str, Any], notes: Sequence[str] = ()) -> str:
    rows = [(name, spelled(value)) for name, value in facts.items() if value is not None]
    if len(rows) > _MOST_HTML_ROWS:
        rows[_MOST_HTML_ROWS:] = [("...", f"{len(rows) - _MOST_HTML_ROWS:,} more")]
    left = 'style="text-align: left"'
    body = "".join(
        f"<tr><th {left}>{escape(k)}</th><td {left}>{escape(v)}</td></tr>" for k, v in rows
    )
    remarks = "".join(f"<p><em>{escape(note)}</em></p>" for note in notes)
    return f"<div><strong>{escape(title)}</strong><table>{body}</table>{remarks}</div>"


def model_text(model: Fit) -> str:
    is_estimate = bool(model.size and not model.exact)
    facts = {
        "target": model.target,
        "loss": model.loss,
        "penalty": model.penalty,
        "objective": f"{model.objective:.12g}" + " (an estimate)" * is_estimate,
        "exact": f"yes: {model.certificate}" if model.exact else "no",
        **{name.replace("_", " "): value for name, value in (model.robustness or {}).items()},
    }
    return f"{text_table(facts)}\n\n{text_table(_coefficients(model))}"


def model_html(model: Fit) -> str:
    kind, penalty = (
        "Exact fit" if model.exact else "Fit",
        f", penalty {model.penalty}" * bool(model.penalty),
    )
    title = f"{kind} of {model.target}: {model.loss} loss{penalty}, objective {model.objective:.8g}"
    return html_table(title, _coefficients(model), model.notes)


def _coefficients(model: Fit) -> dict[str, Any]:
    errors = model.standard_errors or {}
    shown = {k: f"{v:.8g} +/- {errors[k]:.3g}" if k in errors else v for k, v in model.coef.items()}
    return {"(intercept)": model.intercept, **shown}
