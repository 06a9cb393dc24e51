"""A problem: the losses and penalties that the user asked for, over every target."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeGuard, TypeVar

import numpy as np

from dcoreset.errors import InputError, Note
from dcoreset.maths.algebra.matrix import Floats, Rows
from dcoreset.maths.objectives.deviances import DEVIANCES, Deviance, Domain
from dcoreset.maths.objectives.losses import (
    LOSSES,
    Absolute,
    AnyLoss,
    Huber,
    Kind,
    Thresholded,
    check_power,
    kind_of,
    kink_slopes,
)
from dcoreset.maths.objectives.penalties import PENALTIES, Auto, Penalty, net_strengths
from dcoreset.maths.objectives.regression import Regression
from dcoreset.maths.objectives.spelling import Spelled, parse_spelled
from dcoreset.maths.solvers import median_fits
from dcoreset.options import as_list
from dcoreset.table.design import Design
from dcoreset.table.layout import Layout

T = TypeVar("T", bound=Spelled)

_LEAST_SCALE = 1e-6  # of the outliers' residuals


@dataclass(frozen=True)
class Problem:
    losses: Sequence[AnyLoss]
    penalties: Sequence[Penalty] = ()
    scales: Mapping[str, float] = field(default_factory=dict)  # of each target's residuals
    notes: Sequence[Note] = ()  # about those scales

    @classmethod
    def parse(cls, loss: Any, penalty: Any, may_validate: bool = False) -> Problem:
        losses = _terms(loss, "loss", AnyLoss, (*LOSSES, *DEVIANCES))
        if not losses:
            raise InputError("a loss is required")
        for each in losses:
            check_power(each)
        penalties = [item for item in as_list(penalty) if item != "none"]
        penalties = [
            Auto.parse(p) if isinstance(p, str) and Auto.is_meant(p) else p for p in penalties
        ]
        problem = cls(losses, _terms(penalties, "penalty", Penalty, PENALTIES))  # type: ignore[type-abstract]
        if problem.auto and not (may_validate and problem.is_squared):
            raise problem.auto.refusal()
        return problem

    @property
    def auto(self) -> Auto | None:
        """The first penalty whose strength is left to cross-validation."""
        return next((own for own in self.penalties if isinstance(own, Auto)), None)

    @property
    def is_squared(self) -> bool:
        return all(kind_of(loss) is Kind.SQUARED for loss in self.losses)

    @property
    def kinks(self) -> list[tuple[float, float]]:
        """The slopes of each kinked loss."""
        return [kink_slopes(loss) for loss in self.losses if kind_of(loss) is Kind.KINKED]

    @property
    def convex(self) -> bool:
        return all(loss.convex for loss in self.losses) and all(p.convex for p in self.penalties)

    @property
    def domain(self) -> Domain:
        """The values that the targets may take under every one of the losses."""
        domains = {loss.domain for loss in self.losses if isinstance(loss, Deviance)}
        if domains >= {"share", "positive"}:
            raise InputError("logistic and tweedie:2 need different targets; fit them apart")
        strictest: tuple[Domain, ...] = ("share", "positive", "count")
        return next((domain for domain in strictest if domain in domains), "real")

    @property
    def is_penalised(self) -> bool:
        """Whether any of the penalties has some strength."""
        return bool(self.auto) or any(own.value(np.ones(1)) for own in self.penalties)

    @property
    def unsuited_to_sparse(self) -> str | None:
        """The first loss or penalty that the method for many levels cannot fit, if there is one."""
        kinds = (Kind.SQUARED, Kind.LINKED)
        losses = (
            own for own in self.losses if kind_of(own) not in kinds and type(own) is not Huber
        )
        penalties = (own for own in self.penalties if net_strengths(own) is None)
        return next(map(str, [*losses, *penalties]), None)

    def check_baselines(self, design: Design) -> None:
        if design.baselines.rule == "none" and not self.is_penalised:
            raise InputError(
                "--baseline none needs a penalty, such as l2:1: without one, a category's levels "
                "and the intercept cannot be told apart. Or choose --baseline first"
            )

    def row_weight(self, p: float) -> float:
        """Return an L for which L sum(|b|^p) is within every one of the penalties."""
        return min((penalty.row_weight(p) for penalty in self.penalties), default=0.0)

    def with_scales(self, layout: Layout, rows: Rows, origin: Floats) -> Problem:
        """Estimate each target's robust scale, if a loss needs it and none is known yet."""
        if self.scales or not any(map(_lacks_threshold, self.losses)):
            return self
        scales, notes = {}, []
        for name in layout.design.targets:
            median = layout.regression(name, Absolute())
            scales[name], outliers = _robust_scales(median, rows, origin)
            if not scales[name]:  # those off the fit are the outliers, and must not set the scale
                scales[name] = _LEAST_SCALE * (outliers or median.unit(rows.z) or 1.0)
                if outliers:
                    notes.append(
                        Note(
                            f"most rows of {name!r} lie exactly on one fit, so the threshold is "
                            "tiny and all other rows count as outliers; a number, as in huber:1.5, "
                            "sets another"
                        )
                    )
        return replace(self, scales=scales, notes=notes)

    def regressions(self, layout: Layout) -> list[Regression]:
        """Make a regression for each target, loss and penalty, in that order."""
        return [
            layout.regression(name, self._for_target(loss, name), penalty)
            for name in layout.design.targets
            for loss in self.losses
            for penalty in list[Penalty | None](self.penalties) or [None]
        ]

    def _for_target(self, loss: AnyLoss, name: str) -> AnyLoss:
        if _lacks_threshold(loss):
            return replace(loss, threshold=loss.tuning * self.scales[name])
        return loss


def _robust_scales(median: Regression, rows: Rows, origin: Floats) -> tuple[float, float]:
    """Find the scale of all residuals, and of non-zero ones, at the closer of two robust fits."""
    fits = (beta for beta, _ in median_fits(median, rows, origin))
    return min(
        (median.residual_scale(rows, beta), median.residual_scale(rows, beta, off_fit=True))
        for beta in fits
    )


def _lacks_threshold(loss: AnyLoss) -> TypeGuard[Thresholded]:
    return isinstance(loss, Thresholded) and loss.threshold is None


def _terms(given: Any, kind: str, base: type[T], classes: Sequence[type[T]]) -> list[T]:
    terms = []
    for item in as_list(given):
        if not isinstance(item, str | base):
            raise InputError(f"a {kind} must be text or a {kind.title()} object, not {item!r}")
        if kind == "loss" and str(item).strip().lower() == "gamma":
            raise InputError(
                "for Gamma regression, the loss is tweedie:2. The loss gamma:P,T is a robust one, "
                "for a linear model"
            )
        terms += parse_spelled(item, kind, classes) if isinstance(item, str) else [item]
    return terms
