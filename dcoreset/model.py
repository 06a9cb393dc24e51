"""A fitted linear model, and its file: one line of JSON. See docs/formats.md."""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from fractions import Fraction
from typing import Any

import numpy as np

from dcoreset.coreset_file import check_version
from dcoreset.display import html_table
from dcoreset.errors import InputError, listing
from dcoreset.maths.audit import Verdict
from dcoreset.maths.losses import Loss
from dcoreset.maths.matrix import Floats
from dcoreset.maths.regression import Regression, Solution
from dcoreset.options import Losses
from dcoreset.problem import Problem
from dcoreset.storage import Location, PathLike, StorageOptions
from dcoreset.table.layout import Layout

VERSION = 2
_EDITED = "not exact: the model was edited after it was fitted, so its objective is stale too"


@dataclass(frozen=True, kw_only=True)
class Model:
    """`objective` is an estimate from the coreset, unless the full table was used to find it."""

    target: str
    intercept: float
    coef: dict[str, float]
    objective: float
    exact: bool
    passes: int = 0
    rows: int = 0
    rows_dropped: int = 0
    loss: str
    penalty: str | None = None
    certificate: str | None = None  # why the model is exact
    size: int | None = None  # of the coreset that it was solved on
    distortion: float | None = None  # of that coreset
    standard_errors: dict[str, float] | None = None  # from core-elements with one block
    robustness: dict[str, Any] | None = None  # from median-of-means
    notes: tuple[str, ...] = ()
    _layout: Layout = field(repr=False)
    _loss: Loss | None = field(default=None, repr=False, compare=False)
    _seal: int | None = field(default=None, repr=False, compare=False)  # the checksum when fitted

    def __post_init__(self) -> None:
        """What was certified of a model does not hold for an edited copy."""
        is_edited = self._seal not in (None, _checksum(self))
        if is_edited or (self.exact and self.certificate is None):
            notes = (*(note for note in self.notes if note != _EDITED), _EDITED)
            vars(self).update(exact=False, certificate=None, distortion=None, notes=notes)
        vars(self).update(_seal=_checksum(self))

    def predict(self, data: Any) -> Floats:
        """A value for each row of a table, an array or files; NaN where a feature is missing."""
        from dcoreset.pipelines.predict import linear_predictions

        layout = self._layout.for_targets(())
        return linear_predictions(data, layout, beta_of(self, layout))

    def to_dict(self) -> dict[str, Any]:
        checked = replace(self)  # `coef` may have been changed in place
        stored = {name: getattr(checked, name) for name in _STORED}
        stored = {k: v for k, v in stored.items() if v is not None or k == "penalty"}
        return stored | {
            "notes": list(checked.notes),
            "design": self._layout.to_dict(),
            "version": self._layout.version,
            "seal": checked._seal,
        }

    def save(self, path: PathLike, storage_options: StorageOptions = None) -> None:
        """Write one line of JSON, atomically."""
        Location.of(path, storage_options).write(serialise([self]))

    def _repr_html_(self) -> str:
        penalty = f", penalty {self.penalty}" if self.penalty else ""
        kind = "Exact fit" if self.exact else "Fit"
        title = (
            f"{kind} of {self.target}: {self.loss} loss{penalty}, objective {self.objective:.8g}"
        )
        return html_table(title, coefficient_table(self), self.notes)


_STORED = [f.name for f in fields(Model) if not f.name.startswith("_")]


def _checksum(model: Model) -> int:
    numbers = [float(value) for value in (model.intercept, model.objective)]
    coef = sorted((name, float(value)) for name, value in model.coef.items())
    facts = [model.target, model.loss, model.penalty, model.certificate, numbers, coef]
    return zlib.crc32(json.dumps(facts).encode())


def coefficient_table(model: Model) -> dict[str, Any]:
    errors = model.standard_errors or {}
    shown = {k: f"{v:.8g} +/- {errors[k]:.3g}" if k in errors else v for k, v in model.coef.items()}
    return {"(intercept)": model.intercept, **shown}


def fitted_model(
    layout: Layout,
    origin: Floats,
    regression: Regression,
    solution: Solution,
    objective: float,
    verdict: Verdict,
) -> Model:
    """A solution over the shifted columns of Z, in the user's terms."""
    beta, columns = solution.beta, layout.coefficients
    notes = []
    if redundant := [name for name, column in columns.items() if column in solution.redundant]:
        notes.append(
            f"constant or collinear with earlier columns, so given 0: {listing(redundant)}"
        )
    if not regression.convex:
        notes.append("the problem is not convex: this is a local optimum, from a robust start")
    if not solution.converged:
        notes.append("the solver stopped short of its tolerance; this is its best fit")
    if verdict.doubt is not None:
        notes.append(f"not exact: {verdict.doubt}; this is the best fit that was found")
    return Model(
        target=layout.target_name(regression.target),
        intercept=_intercept(beta[0], origin, regression.contrast(beta)),
        coef={name: float(beta[column]) + 0.0 for name, column in columns.items()},
        objective=float(objective),
        exact=verdict.certificate is not None,
        certificate=verdict.certificate,
        loss=str(regression.loss),
        penalty=None if regression.penalty is None else str(regression.penalty),
        notes=tuple(notes),
        _layout=layout,
        _loss=regression.loss,
    )


def _intercept(shifted: float, origin: Floats, contrast: Floats) -> float:
    """Rounded only once: with close columns far from zero, the terms all but cancel."""
    if not np.isfinite(contrast).all():
        return math.nan
    terms = (Fraction(a) * Fraction(b) for a, b in zip(origin, contrast, strict=False))
    return float(sum(terms, Fraction(shifted)))


def with_counts(model: Model, passes: int, rows: int, rows_dropped: int) -> Model:
    return replace(model, passes=passes, rows=rows, rows_dropped=rows_dropped)


def beta_of(model: Model, layout: Layout) -> Floats:
    beta = np.zeros(layout.width)
    beta[0] = model.intercept
    beta[list(layout.coefficients.values())] = [model.coef[name] for name in layout.coefficients]
    return beta


def regressions_of(model: Model, layout: Layout, losses: Losses | None) -> list[Regression]:
    """The model's objective, or the same with each of other `losses`."""
    problem = Problem.parse(losses or model._loss or model.loss, model.penalty)
    penalty, target = next(iter(problem.penalties), None), layout.target(model.target)
    return [Regression(layout.features, target, loss, penalty) for loss in problem.losses]


def serialise(models: Sequence[Model]) -> bytes:
    return "".join(json.dumps(model.to_dict()) + "\n" for model in models).encode()


def deserialise(data: bytes, name: str) -> list[Model]:
    try:
        if models := [_from_dict(stored, name) for stored in _json_values(data)]:
            return models
        raise ValueError("it is empty")
    except InputError:
        raise
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{name} is damaged, or is not a coreset or a model: {cause}") from None


def _json_values(data: bytes) -> Iterator[Any]:
    """One value a line, as written, or reformatted over many."""
    text = data.decode(json.detect_encoding(data))
    while text := text.lstrip():
        value, end = json.JSONDecoder().raw_decode(text)
        yield value
        text = text[end:]


def _from_dict(stored: Mapping[str, Any], name: str) -> Model:
    check_version(stored["version"], VERSION, name)
    layout = Layout.from_dict(stored["design"])
    values = {key: stored[key] for key in _STORED if key in stored}
    model = Model(**values, _layout=layout, _seal=stored.get("seal"))
    if not np.isfinite(beta_of(model, layout)).all():
        raise ValueError("a coefficient is not a finite number")
    layout.target(model.target)
    return replace(model, notes=tuple(model.notes))
