"""The record of a fitted linear model, and what the methods do with one.

`Model` is this record with a user's methods added, so the record's attributes are public. All that
is internal lies in its context, or in this module's functions.
"""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError, Note, listing
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.matrix import Floats, Mask
from dcoreset.maths.objectives.deviances import Deviance
from dcoreset.maths.objectives.losses import AnyLoss
from dcoreset.maths.objectives.penalties import Penalty
from dcoreset.maths.objectives.regression import FittedRegression, Regression, Separation, Solution
from dcoreset.maths.objectives.spelling import CUSTOM
from dcoreset.maths.solvers.audit import Verdict
from dcoreset.options import Losses
from dcoreset.passes.blockwise import stored_note
from dcoreset.sources.columns.cells import from_numpy, from_texts, taken
from dcoreset.table.design import INTERCEPT, BaselineChoice
from dcoreset.table.grouping import Grouping
from dcoreset.table.layout import Layout
from dcoreset.table.problem import Problem

_NO_PART = 1e-8  # of a direction's largest term: below it, a term is rounding
_EDITED = Note("not exact: the model was edited after it was fitted, so its objective is stale too")
_OF_ROWS = Note(
    "not exact: the rows were a coreset's, read as a plain table. The fit, its count of rows and "
    "any errors are about those rows, and do not say how far it is from the full table's"
)


@dataclass(frozen=True)
class FitContext:
    """What it takes to apply a model to a table, beyond the facts that a user is told."""

    layout: Layout
    loss: AnyLoss | None = field(default=None, compare=False)  # a file has only its name
    separation: Separation | None = field(default=None, compare=False)  # for unshifted columns
    sampling_root: Floats | None = field(default=None, compare=False)  # see `with_sampling_errors`
    grouping: Grouping | None = None
    key: str = ""  # of its group
    seal: int | None = field(default=None, compare=False)  # the checksum when it was fitted
    effects: Floats | None = field(default=None, compare=False)  # of the absorbed levels
    mean_effects: Mapping[str, float] | None = field(default=None, compare=False)  # by feature


@dataclass(frozen=True, kw_only=True)
class ModelRecord:
    """A fitted model. Each public field is stored in its file: see docs/formats.md."""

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
    excess: float | None = None  # over the least loss, as that coreset estimates it
    sampling_errors: dict[str, float] | None = None  # about the table's own fit
    standard_errors: dict[str, float] | None = None
    covariance_type: str | None = None
    covariance: Floats | None = field(default=None, compare=False)  # any intercept's comes first
    robustness: dict[str, Any] | None = None  # from median-of-means
    group: dict[str, Any] | None = None  # whose rows it was fitted on
    cross_validation: dict[str, Any] | None = None  # the curve that chose the penalty
    notes: tuple[Note, ...] = ()
    _context: FitContext = field(repr=False)

    def __post_init__(self) -> None:
        """Take back what was certified, if this is an edited copy."""
        context = self._context
        names = context.layout.coefficient_names
        if list(self.coef) != names and self.coef.keys() != set(names):
            added, lost = sorted(self.coef.keys() - names), sorted(names - self.coef.keys())
            fault = f"has no column for {listing(added)}" if added else f"lacks {listing(lost)}"
            raise InputError(f"the model's coefficients do not match its design: it {fault}")
        notes = tuple(own if isinstance(own, Note) else stored_note(own) for own in self.notes)
        seal = seal_of(vars(self))
        if context.seal not in (None, seal) or (self.exact and self.certificate is None):
            notes = (*(note for note in notes if note != _EDITED), _EDITED)
            vars(self).update(exact=False, certificate=None, distortion=None)
            vars(self).update(excess=None, sampling_errors=None)
            context = replace(context, mean_effects=None)
            seal = seal_of(vars(self))
        vars(self).update(notes=notes, _context=replace(context, seal=seal))


FACTS = [own.name for own in fields(ModelRecord) if own.name != "_context"]
M = TypeVar("M", bound=ModelRecord)


def context_of(model: ModelRecord) -> FitContext:
    return model._context


def with_context(model: M, **changes: Any) -> M:
    return replace(model, _context=replace(model._context, **changes))


def with_notes(model: M, *notes: Note) -> M:
    return replace(model, notes=(*model.notes, *notes))


def of_coreset_rows(model: M) -> M:
    """Keep a fit of a coreset's rows, read as a plain table, from passing for the full table's."""
    facts: dict[str, Any] = {"exact": False, "certificate": None, "notes": (*model.notes, _OF_ROWS)}
    return replace(model, **facts, _context=replace(model._context, seal=None))


def model_from(
    layout: Layout,
    origin: Floats,
    regression: Regression,
    solution: Solution,
    objective: float,
    verdict: Verdict,
    weights: Floats,
) -> ModelRecord:
    """Put a solution over the shifted columns of Z in the user's terms.

    `weights` has each column's weighted sum of squares, which for a level is its rows' weight.
    """
    beta, design, notes = solution.beta, layout.design, []
    names, columns = layout.coefficient_names, layout.coefficient_columns
    if redundant := [names[j] for j in np.flatnonzero(np.isin(columns, solution.redundant))]:
        others = "earlier columns" + " or a category's levels" * layout.is_packed
        notes.append(Note(f"constant or collinear with {others}, so given 0: {listing(redundant)}"))
    if regression.penalty is not None and design.baselines == BaselineChoice():
        notes += _baseline_notes(layout, regression.penalty)
    if solution.separation:
        notes.append(_separation(layout, solution.separation.columns))
    if not regression.convex:
        notes.append(
            Note.info("the problem is not convex: this is a local optimum, from a robust start")
        )
    if not solution.converged:
        notes.append(Note("the solver stopped short of its tolerance; this is its best fit"))
    if verdict.doubt is not None:
        notes.append(Note(f"not exact: {verdict.doubt}; this is the best fit that was found"))
    separation = solution.separation and solution.separation.unshifted(origin)
    effects = beta[layout.absorbed] if design.absorbed else None
    means = {
        f.name: float(weights[own] @ beta[own] / (weights[own].sum() or 1.0))
        for f, own in zip(design.sparse, layout.spans.values(), strict=True)
        if f.kind != "vector"
    }
    return ModelRecord(
        target=layout.target_name(regression.target),
        intercept=_intercept(beta[0], origin, regression.contrast(beta)),
        coef=dict(zip(names, (beta[columns] + 0.0).tolist(), strict=True)),
        objective=float(objective),
        exact=verdict.certificate is not None,
        certificate=verdict.certificate,
        loss=str(regression.loss),
        penalty=None if regression.penalty is None else str(regression.penalty),
        notes=tuple(notes),
        _context=FitContext(
            layout, regression.loss, separation, effects=effects, mean_effects=means
        ),
    )


def _baseline_notes(layout: Layout, penalty: Penalty) -> list[Note]:
    names = [f.name for f in layout.design.sparse if layout.baselines(f).any()]
    note = Note.info(
        f"the penalty pulls the levels of {listing(names)} towards the first, so the predictions "
        "depend on which that is. --baseline none treats every level alike"
    )
    return [note] if names and penalty.value(np.ones(1)) else []


def of_group(model: ModelRecord, grouping: Grouping, key: str) -> ModelRecord:
    context = replace(model._context, grouping=grouping, key=key)
    return replace(model, group=grouping.values(key), _context=context)


def diverging(model: ModelRecord, factor: Factor) -> Mask:
    """Mark the columns of Z whose coefficients rest on separated rows alone."""
    if (separation := model._context.separation) is None:
        return np.zeros(factor.width, bool)
    terms = np.abs(separation.loose) * factor.unshifted_norms[: len(separation.loose), None]
    return (terms > _NO_PART * terms.max(axis=0)).any(axis=1)


def with_sampling_errors(model: ModelRecord, root: Floats, excess: float) -> ModelRecord:
    """Add a coreset's own error. Its covariance is root root', with a row for each column of Z."""
    errors = _by_name(model, np.linalg.norm(root, axis=1))
    return with_context(replace(model, excess=excess, sampling_errors=errors), sampling_root=root)


def with_covariance(
    model: ModelRecord, covariance: Floats, lacking: Mapping[str, Mask], kind: str
) -> ModelRecord:
    """Add a covariance over Z's columns, and any sampling error. `lacking` says where none is."""
    variances, notes = covariance.diagonal(), []
    has_none = np.isnan(variances) | (variances <= 0) & (beta_of(model)[: len(variances)] == 0)
    for reason, columns in lacking.items():
        marked = _by_name(model, 1.0 * (columns & ~has_none))
        if names := [name for name, is_marked in marked.items() if is_marked]:
            notes.append(Note(f"no standard errors where {reason}: {listing(names)}"))
        has_none |= columns
    if (root := model._context.sampling_root) is not None:
        covariance = covariance + root @ root.T
        has_none |= np.isnan(covariance.diagonal())
    covariance = np.where(has_none | has_none[:, None], np.nan, (covariance + covariance.T) / 2)
    order = list(_columns(model).values())
    return replace(
        with_notes(model, *notes),
        standard_errors=_by_name(model, np.sqrt(covariance.diagonal().clip(0))),
        covariance=covariance[np.ix_(order, order)],
        covariance_type=kind,
    )


def _columns(model: ModelRecord) -> dict[str, int]:
    layout = model._context.layout
    return ({INTERCEPT: 0} if layout.design.intercept else {}) | layout.coefficients


def _by_name(model: ModelRecord, values: Floats) -> dict[str, float]:
    """Name a value for each column of Z, and leave out those that are NaN."""
    return {
        name: float(values[j]) for name, j in _columns(model).items() if not np.isnan(values[j])
    }


def beta_of(model: ModelRecord, layout: Layout | None = None) -> Floats:
    """Return the coefficients of a layout's unshifted columns, with 1 for an offset.

    A `layout` other than the model's own must have the same features and levels.
    """
    layout = layout or model._context.layout
    beta = np.zeros(layout.width)
    beta[0] = model.intercept
    beta[layout.coefficient_columns] = _in_order(model.coef, model._context.layout)
    if layout.offset is not None:
        beta[layout.offset] = 1
    if model._context.effects is not None:
        beta[layout.absorbed] = model._context.effects
    return beta


def _in_order(coef: Mapping[str, float], layout: Layout) -> Floats:
    """List the coefficients in the layout's order, which they have unless they were edited."""
    names = layout.coefficient_names
    values = coef.values() if list(coef) == names else map(coef.__getitem__, names)
    return np.fromiter(values, "<f8", len(names))


def effects_table(model: ModelRecord) -> pa.Table:
    layout, effects = model._context.layout, model._context.effects
    names = [name for name in layout.levels_by_name if name in layout.design.absorbed]
    levels = [layout.levels_by_name[name].names for name in names]
    columns = taken(from_texts(names), np.arange(len(names)).repeat(list(map(len, levels))))
    arrays = (
        columns,
        pa.chunked_array(levels, pa.string()),
        from_numpy(np.zeros(0) if effects is None else effects),
    )
    return pa.Table.from_arrays(arrays, ["column", "level", "effect"])


def unseen_effects(model: ModelRecord, policy: str) -> Mapping[str, float]:
    """Give the effect of each feature's unseen levels, where that is not simply its baseline's."""
    design, means = model._context.layout.design, model._context.mean_effects
    features = [own for own in design.sparse if own.kind != "vector"]
    if policy == "baseline":
        return {own.name: 0.0 for own in features if design.has_every_level(own)}
    if policy != "average" or not features:
        return {}
    if means is None:
        raise InputError(
            "--unseen average needs the model's mean effects, which it lacks: it was edited, or "
            "saved by an earlier dcoreset. Fit it again, or use --unseen baseline"
        )
    return means


def fitted_regression(model: ModelRecord, origin: Floats) -> FittedRegression:
    """Return a model's own regression and coefficients, for columns that are less `origin`."""
    [regression], beta = regressions_of(model, model._context.layout, None), beta_of(model)
    beta[0] = _intercept(beta[0], -origin, regression.contrast(beta))
    if regression.offset is not None:
        beta[regression.offset] = 0
    return regression, beta


def deviance_of(model: ModelRecord) -> Deviance | None:
    """Return a model's loss, if it is one that has a link."""
    [loss] = [None] if model.loss.startswith(CUSTOM) else Problem.parse(model.loss, None).losses
    return loss if isinstance(loss, Deviance) else None


def regressions_of(model: ModelRecord, layout: Layout, losses: Losses | None) -> list[Regression]:
    """Return a model's objective over a layout, or the same with each of some other losses."""
    problem = Problem.parse(losses or model._context.loss or model.loss, model.penalty)
    for loss in problem.losses:
        if _link(loss) != (link := _link(deviance_of(model))):
            raise InputError(
                f"{loss} loss cannot judge a {model.loss} model: the loss has the "
                f"{_link(loss)} link, and the model the {link} link"
            )
    penalty = next(iter(problem.penalties), None)
    return [layout.regression(model.target, loss, penalty) for loss in problem.losses]


def seal_of(facts: Mapping[str, Any]) -> int:
    """Compute the checksum of what a model's certificate is about."""
    numbers = [float(facts[name]) for name in ("intercept", "objective")]
    texts = [facts.get(name) for name in ("target", "loss", "penalty", "certificate")]
    coef, context = facts["coef"], facts.get("_context")
    if context is None or not context.layout.is_packed:
        pairs = sorted((name, float(value)) for name, value in coef.items())
        return zlib.crc32(json.dumps([*texts, numbers, pairs]).encode())
    values = _in_order(coef, context.layout)
    effects = np.asarray(() if context.effects is None else context.effects, "<f8")
    return zlib.crc32(b"".join([json.dumps([*texts, numbers]).encode(), values.data, effects.data]))


def _separation(layout: Layout, columns: tuple[int, ...]) -> Note:
    if columns == (0,):
        return Note("no finite optimum, so not exact: every row has the same outcome")
    named = {column: name for name, column in layout.coefficients.items()}
    names = listing(named.get(column) or _level_name(layout, column) for column in columns)
    return Note(
        f"no finite optimum, so not exact: the outcomes are separated by {names}, as when a level "
        "has no events. Those coefficients stand for infinity; a penalty, such as --penalty l2:1, "
        "gives finite ones"
    )


def _level_name(layout: Layout, column: int) -> str:
    """Name a column of Z that has no coefficient: a baseline, or an absorbed level."""
    feature, level = layout.level_at(column)
    return f"{feature.name}={level}"


def _link(loss: AnyLoss | None) -> str:
    return loss.link_name if isinstance(loss, Deviance) else "identity"


def _intercept(shifted: float, origin: Floats, contrast: Floats) -> float:
    """Undo the origin, rounding once: close columns far from zero have terms that cancel."""
    if not np.isfinite(contrast).all():
        return math.nan
    terms = (Fraction(a) * Fraction(b) for a, b in zip(origin, contrast, strict=False))
    return float(sum(terms, Fraction(shifted)))
