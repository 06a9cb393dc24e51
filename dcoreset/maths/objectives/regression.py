"""A regression, which is one objective over the columns of Z, and its solution."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np

from dcoreset.maths.algebra.basis import unshifted
from dcoreset.maths.algebra.matrix import Floats, Ints, Matrix, Rows, weighted_quantile
from dcoreset.maths.objectives import precision
from dcoreset.maths.objectives.deviances import Deviance, GivenTargets, Tethered, on_rows
from dcoreset.maths.objectives.losses import AnyLoss, Kind, Loss, kind_of
from dcoreset.maths.objectives.penalties import LocalPenalty, Penalty
from dcoreset.maths.objectives.precision import ROUNDING, total_loss

GAUSSIAN_MEDIAN = 0.6744897501960817  # of a standard Gaussian's size
_ON_THE_FIT = 1e-10  # a residual this small beside the fitted values is the solver's error


@dataclass(frozen=True)
class Regression:
    """sum(w loss(z[target] - z[offset] - z . beta)) + penalty(beta) + linear . beta.

    `beta` spans all of Z's columns and is zero outside `features`, which ascend. Column 0 is the
    intercept. With no target, the response is zero. A deviance holds its target itself, and leaves
    it out of the residual.
    """

    features: Ints
    target: int | None
    loss: AnyLoss
    penalty: Penalty | None = None
    linear: Floats | None = None
    offset: int | None = None
    tether: Floats | None = None  # a fit that a deviance is held to: see `Tethered`

    @property
    def kind(self) -> Kind:
        return kind_of(self.loss)

    @property
    def deviance(self) -> Deviance:
        """The loss of a regression whose kind is linked."""
        return cast(Deviance, self.loss)

    @property
    def convex(self) -> bool:
        return self.loss.convex and (self.penalty is None or self.penalty.convex)

    @property
    def is_bounded(self) -> bool:
        """Whether the target is a share."""
        return self.kind is Kind.LINKED and self.deviance.domain == "share"

    @property
    def penalised(self) -> Ints:
        return self.features[self.features != 0]

    def contrast(self, beta: Floats) -> Floats:
        """Return the vector whose product with a row is that row's residual."""
        contrast = -beta
        if self.target is not None and self.kind is not Kind.LINKED:
            contrast[self.target] += 1
        if self.offset is not None:
            contrast[self.offset] = -1
        return contrast

    def targets(self, z: Matrix) -> Floats:
        """Return what the fitted values are subtracted from: the residuals at beta = 0."""
        is_held = self.target is None or self.kind is Kind.LINKED
        y = np.zeros(len(z)) if is_held else z.dense[:, self.target]
        return y if self.offset is None else y - z.dense[:, self.offset]

    def loss_on(self, z: Matrix) -> Loss:
        if self.tether is None or self.kind is not Kind.LINKED:
            return on_rows(self.loss, z, self.target)
        return Tethered(self.deviance_on(z), self.residuals(z, self.tether))

    def deviance_on(self, z: Matrix) -> GivenTargets:
        return self.deviance.given(z.dense[:, self.target])

    def unit(self, z: Matrix) -> float:
        """Return the targets' typical size, or 0 if the loss never finds a target too far."""
        is_robust = self.kind is not Kind.LINKED and (self.loss.power or 1) < 2
        return precision.typical_size(self.targets(z)) if is_robust else 0.0

    def residuals(self, z: Matrix, beta: Floats) -> Floats:
        return z @ self.contrast(beta)

    def penalty_at(self, beta: Floats) -> float:
        return 0.0 if self.penalty is None else self.penalty.value(beta[self.penalised])

    def local_penalty(self, beta: Floats) -> LocalPenalty:
        """Model the penalty at a finished fit, where only a true zero counts as zero."""
        assert self.penalty is not None
        b = beta[self.penalised]
        return self.penalty.local(b, np.full(len(b), 1e-100), 0 * b)

    def regulariser(self, beta: Floats) -> float:
        """Compute the part of the objective that needs no rows."""
        return self.penalty_at(beta) + (0.0 if self.linear is None else float(self.linear @ beta))

    def regulariser_change(self, beta: Floats, other: Floats) -> float:
        linear = 0.0 if self.linear is None else float(self.linear @ (other - beta))
        return self.penalty_at(other) - self.penalty_at(beta) + linear

    def change(self, rows: Rows, beta: Floats, other: Floats) -> float:
        """Compute the objective at `other` less that at `beta`, free of their rounding."""
        residuals, moves = self.residuals(rows.z, beta), rows.z @ (other - beta)
        losses = precision.loss_changes(self.loss_on(rows.z), residuals, moves)
        return float(rows.weights @ losses) + self.regulariser_change(beta, other)

    def deciding_loss(self, rows: Rows, beta: Floats) -> float:
        """Sum the loss, without the rows whose targets are absurdly far from the fit."""
        y, fitted = self.targets(rows.z), rows.z @ beta
        horizon = precision.horizon(self.unit(rows.z), fitted)
        return precision.deciding_loss(self.loss_on(rows.z), rows.weights, y - fitted, horizon)

    def rounding_loss(self, rows: Rows, terms: float) -> float:
        """Return the loss of a perfect fit, whose residuals are the rounding of `terms`."""
        if self.kind is Kind.LINKED:  # a row at the edge never gets there
            loss = self.deviance_on(rows.z)
            edge, inside = ROUNDING * loss.unit, (ROUNDING * (terms + 1)) ** 2 * loss.own_curvature
            return float(rows.weights @ np.where(loss.at_edge, edge, inside))
        worst = self.loss_on(rows.z).value(np.array([-ROUNDING, ROUNDING]) * terms).max()
        return float(len(rows) * np.median(precision.evenly_spaced(rows.weights)) * worst)

    def overflows(self, z: Matrix, beta: Floats) -> bool:
        """Whether some row's loss is too large to compute with, as under an exponential link."""
        return self.kind is Kind.LINKED and self.deviance_on(z).overflows(self.residuals(z, beta))

    def row_slopes(self, z: Matrix, beta: Floats) -> Floats:
        """Compute the derivative of each row's loss in its residual."""
        return self.loss_on(z).derivative(self.residuals(z, beta))

    def objective(self, rows: Rows, beta: Floats) -> float:
        residuals = self.residuals(rows.z, beta)
        return total_loss(self.loss_on(rows.z), rows.weights, residuals) + self.regulariser(beta)

    def tilted(self, linear: Floats) -> Regression:
        return replace(self, linear=linear if self.linear is None else self.linear + linear)

    def corrected(self, sample: Rows, beta: Floats, pull: Floats) -> Regression:
        """Tilt the objective so that the sample's sum of w * slope * z at `beta` is `pull`."""
        own = sample.z.tdot(sample.weights * self.row_slopes(sample.z, beta))
        return replace(self.tilted(own - pull), tether=beta)

    def residual_scale(self, rows: Rows, beta: Floats, off_fit: bool = False) -> float:
        """Find the median absolute residual, in units of a Gaussian's standard deviation.

        It is zero if most rows lie on the fit. With `off_fit`, it is that of the deciding rows
        that do not, and zero only if there are none.
        """
        y, fitted = self.targets(rows.z), rows.z @ beta
        sizes, unit, weights = np.abs(y - fitted), precision.typical_size(y), rows.weights
        usual = float(np.mean(np.abs(precision.evenly_spaced(fitted)).clip(max=1e3 * unit)))
        rounding = _ON_THE_FIT * usual + 10 * ROUNDING * precision.typical_terms(rows.z, beta)
        if off_fit:
            weights = weights * ((sizes > rounding) & (sizes <= precision.horizon(unit, fitted)))
        median = weighted_quantile(sizes, weights, 0.5) if weights.any() else 0.0
        return median / GAUSSIAN_MEDIAN if median > rounding else 0.0


FittedRegression: TypeAlias = tuple[Regression, Floats]  # a regression, and a fit of it


@dataclass(frozen=True)
class Separation:
    """The evidence that a deviance has no finite minimum."""

    columns: tuple[int, ...]  # the chief ones along which the loss falls for ever
    loose: Floats  # Z's columns x directions: those that move only rows whose loss is spent

    def unshifted(self, origin: Floats) -> Separation:
        """Convert the directions from columns less `origin` to the columns themselves."""
        return replace(self, loose=unshifted(self.loose, origin))


@dataclass(frozen=True)
class Solution:
    beta: Floats
    converged: bool
    redundant: Ints  # features that were collinear with earlier ones, and so were not moved
    separation: Separation | None = None
