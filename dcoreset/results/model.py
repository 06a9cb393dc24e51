"""A fitted linear model, as the methods make it."""

from __future__ import annotations

import json
import math
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from fractions import Fraction
from typing import Any, Self

import numpy as np

from dcoreset.errors import InputError, Note, listing
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.matrix import Floats, Mask
from dcoreset.maths.objectives.deviances import Deviance
from dcoreset.maths.objectives.losses import AnyLoss
from dcoreset.maths.objectives.regression import FittedRegression, Regression, Separation, Solution
from dcoreset.maths.objectives.spelling import CUSTOM
from dcoreset.maths.solvers.audit import Verdict
from dcoreset.options import Losses
from dcoreset.table.design import INTERCEPT
from dcoreset.table.dropped import stored_note
from dcoreset.table.grouping import Grouping
from dcoreset.table.layout import Layout
from dcoreset.table.problem import Problem

_NO_PART = 1e-8  # of a direction's largest term: below it, a term is rounding
_EDITED = Note("not exact: the model was edited after it was fitted, so its objective is stale too")


@dataclass(frozen=True, kw_only=True)
class Fit:
    """What a user is told of a model. See docs/formats.md."""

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


FACTS = [own.name for own in fields(Fit)]


def facts(fit: Fit) -> dict[str, Any]:
    return {name: getattr(fit, name) for name in FACTS}


@dataclass(frozen=True, kw_only=True)
class ModelRecord(Fit):
    """A fit, and what it takes to apply it to a table."""

    layout: Layout
    fitted_loss: AnyLoss | None = field(default=None, compare=False)  # a file has only its name
    sampling_root: Floats | None = field(default=None, compare=False)  # of their covariance
    separation: Separation | None = field(default=None, compare=False)  # for unshifted columns
    grouping: Grouping | None = None
    key: str = ""  # of its group
    seal: int | None = field(default=None, compare=False)  # the checksum when it was fitted

    def __post_init__(self) -> None:
        """What was certified of a model does not hold for an edited copy."""
        if self.coef.keys() != (named := self.layout.coefficients.keys()):
            added, lost = sorted(self.coef.keys() - named), sorted(named - self.coef.keys())
            fault = f"has no column for {listing(added)}" if added else f"lacks {listing(lost)}"
            raise InputError(f"the model's coefficients do not match its design: it {fault}")
        notes = tuple(n if isinstance(n, Note) else stored_note(n) for n in self.notes)
        vars(self).update(notes=notes)
        is_edited = self.seal not in (None, self._checksum())
        if is_edited or (self.exact and self.certificate is None):
            notes = (*(note for note in self.notes if note != _EDITED), _EDITED)
            vars(self).update(exact=False, certificate=None, distortion=None, notes=notes)
            vars(self).update(excess=None, sampling_errors=None)
        vars(self).update(seal=self._checksum())

    @classmethod
    def of(
        cls,
        layout: Layout,
        origin: Floats,
        regression: Regression,
        solution: Solution,
        objective: float,
        verdict: Verdict,
    ) -> Self:
        """A solution over the shifted columns of Z, in the user's terms."""
        beta, columns = solution.beta, layout.coefficients
        notes = []
        if redundant := [name for name, column in columns.items() if column in solution.redundant]:
            notes.append(
                Note(
                    f"constant or collinear with earlier columns, so given 0: {listing(redundant)}"
                )
            )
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
        return cls(
            target=layout.target_name(regression.target),
            intercept=_intercept(beta[0], origin, regression.contrast(beta)),
            coef={name: float(beta[column]) + 0.0 for name, column in columns.items()},
            objective=float(objective),
            exact=verdict.certificate is not None,
            certificate=verdict.certificate,
            loss=str(regression.loss),
            penalty=None if regression.penalty is None else str(regression.penalty),
            notes=tuple(notes),
            layout=layout,
            fitted_loss=regression.loss,
            separation=solution.separation and solution.separation.unshifted(origin),
        )

    def with_counts(self, passes: int, rows: int, rows_dropped: int) -> Self:
        return replace(self, passes=passes, rows=rows, rows_dropped=rows_dropped)

    def of_group(self, grouping: Grouping, key: str) -> Self:
        return replace(self, group=grouping.values(key), grouping=grouping, key=key)

    def diverging(self, factor: Factor) -> Mask:
        """The columns of Z whose coefficients rest on separated rows alone."""
        if self.separation is None:
            return np.zeros(self.layout.width, bool)
        terms = np.abs(self.separation.loose) * factor.unshifted_norms[:, None]
        return (terms > _NO_PART * terms.max(axis=0)).any(axis=1)

    def with_sampling_errors(self, root: Floats, excess: float) -> Self:
        """`root` has a row for each column of Z, and times its transpose is their covariance."""
        errors = self._by_name(np.linalg.norm(root, axis=1))
        return replace(self, excess=excess, sampling_errors=errors, sampling_root=root)

    def with_covariance(self, covariance: Floats, lacking: Mapping[str, Mask], kind: str) -> Self:
        """Over Z's columns, with any sampling error added. `lacking` says where there is none."""
        has_none, notes = (covariance.diagonal() <= 0) & (self.beta(self.layout) == 0), []
        for reason, columns in lacking.items():
            marked = self._by_name(1.0 * (columns & ~has_none))
            if names := [name for name, is_marked in marked.items() if is_marked]:
                notes.append(Note(f"no standard errors where {reason}: {listing(names)}"))
            has_none |= columns
        if self.sampling_root is not None:
            covariance = covariance + self.sampling_root @ self.sampling_root.T
            has_none |= np.isnan(covariance.diagonal())
        covariance = np.where(has_none | has_none[:, None], np.nan, (covariance + covariance.T) / 2)
        order = list(self._columns.values())
        return replace(
            self,
            standard_errors=self._by_name(np.sqrt(covariance.diagonal().clip(0))),
            covariance=covariance[np.ix_(order, order)],
            covariance_type=kind,
            notes=(*self.notes, *notes),
        )

    @property
    def _columns(self) -> dict[str, int]:
        return ({INTERCEPT: 0} if self.layout.design.intercept else {}) | self.layout.coefficients

    def _by_name(self, values: Floats) -> dict[str, float]:
        """Without those that are NaN."""
        return {
            name: float(values[j]) for name, j in self._columns.items() if not np.isnan(values[j])
        }

    def beta(self, layout: Layout) -> Floats:
        """The coefficients over the columns of `layout`, which are not shifted. An offset has 1."""
        beta, columns = np.zeros(layout.width), layout.coefficients
        beta[0] = self.intercept
        beta[list(columns.values())] = [self.coef[name] for name in columns]
        if layout.offset is not None:
            beta[layout.offset] = 1
        return beta

    def posed(self, origin: Floats) -> FittedRegression:
        """Its own regression and its coefficients, for columns that are less `origin`."""
        [regression], beta = self.regressions(self.layout, None), self.beta(self.layout)
        beta[0] = _intercept(beta[0], -origin, regression.contrast(beta))
        if regression.offset is not None:
            beta[regression.offset] = 0
        return regression, beta

    @property
    def deviance(self) -> Deviance | None:
        """The model's loss, if it is one that has a link."""
        [loss] = [None] if self.loss.startswith(CUSTOM) else Problem.parse(self.loss, None).losses
        return loss if isinstance(loss, Deviance) else None

    def regressions(self, layout: Layout, losses: Losses | None) -> list[Regression]:
        """The model's objective, or the same with each of other `losses`."""
        problem = Problem.parse(losses or self.fitted_loss or self.loss, self.penalty)
        for loss in problem.losses:
            if _link(loss) != _link(self.deviance):
                raise InputError(
                    f"{loss} loss cannot judge a {self.loss} model: the loss has the "
                    f"{_link(loss)} link, and the model the {_link(self.deviance)} link"
                )
        penalty = next(iter(problem.penalties), None)
        return [layout.regression(self.target, loss, penalty) for loss in problem.losses]

    def _checksum(self) -> int:
        numbers = [float(value) for value in (self.intercept, self.objective)]
        coef = sorted((name, float(value)) for name, value in self.coef.items())
        sealed = [self.target, self.loss, self.penalty, self.certificate, numbers, coef]
        return zlib.crc32(json.dumps(sealed).encode())


def by_key(models: Sequence[ModelRecord]) -> tuple[Grouping | None, dict[str, list[ModelRecord]]]:
    """Sort models by their group's key. Those that have no group come under an empty key."""
    if len({model.grouping and tuple(model.grouping.names) for model in models}) > 1:
        raise InputError("these models are not all for groups of the same columns")
    if not (groupings := {id(own.grouping): own.grouping for own in models if own.grouping}):
        return None, {"": list(models)}
    grouping, keys = Grouping.union(list(groupings.values()))
    renamed, found = dict(zip(groupings, keys, strict=True)), defaultdict(list)
    for model in models:
        found[renamed[id(model.grouping)][model.key]].append(model)
    return grouping, dict(found)


def _separation(layout: Layout, columns: tuple[int, ...]) -> Note:
    if columns == (0,):
        return Note("no finite optimum, so not exact: every row has the same outcome")
    names = listing(_column_name(layout, column) for column in columns)
    return Note(
        f"no finite optimum, so not exact: the outcomes are separated by {names}, as when a level "
        "has no events. Those coefficients stand for infinity; a penalty, such as --penalty l2:1, "
        "gives finite ones"
    )


def _column_name(layout: Layout, column: int) -> str:
    """Even of a baseline."""
    names = {place: name for name, place in layout.coefficients.items()}
    if column in names:
        return names[column]
    feature, level = layout.level_at(column)
    return f"{feature.name}={level}"


def _link(loss: AnyLoss | None) -> str:
    return loss.link_name if isinstance(loss, Deviance) else "identity"


def _intercept(shifted: float, origin: Floats, contrast: Floats) -> float:
    """Rounded only once: with close columns far from zero, the terms all but cancel."""
    if not np.isfinite(contrast).all():
        return math.nan
    terms = (Fraction(a) * Fraction(b) for a, b in zip(origin, contrast, strict=False))
    return float(sum(terms, Fraction(shifted)))
