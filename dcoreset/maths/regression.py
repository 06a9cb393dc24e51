"""One objective over the columns of Z."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcoreset.maths.losses import Loss
from dcoreset.maths.matrix import Floats, Ints, Matrix, Rows, weighted_quantile
from dcoreset.maths.penalties import Penalty


@dataclass(frozen=True)
class Regression:
    """sum(w loss(z[target] - z . beta)) + penalty(beta) + linear . beta.

    `beta` spans all of Z's columns and is zero outside `features`, which ascend. Column 0 is the
    intercept. With no target, the response is zero.
    """

    features: Ints
    target: int | None
    loss: Loss
    penalty: Penalty | None = None
    linear: Floats | None = None

    @property
    def convex(self) -> bool:
        return self.loss.convex and (self.penalty is None or self.penalty.convex)

    @property
    def penalised(self) -> Ints:
        return self.features[self.features != 0]

    def contrast(self, beta: Floats) -> Floats:
        """The vector whose product with a row is its residual."""
        contrast = -beta
        if self.target is not None:
            contrast[self.target] += 1
        return contrast

    def residuals(self, z: Matrix, beta: Floats) -> Floats:
        return z @ self.contrast(beta)

    def regulariser(self, beta: Floats) -> float:
        """The part of the objective that needs no rows."""
        penalty = 0.0 if self.penalty is None else self.penalty.value(beta[self.penalised])
        return penalty + (0.0 if self.linear is None else float(self.linear @ beta))

    def objective(self, rows: Rows, beta: Floats) -> float:
        losses = self.loss.value(self.residuals(rows.z, beta))
        return float(rows.weights @ losses) + self.regulariser(beta)

    def tilted(self, linear: Floats) -> Regression:
        return replace(self, linear=linear if self.linear is None else self.linear + linear)

    def corrected(self, sample: Rows, beta: Floats, pull: Floats) -> Regression:
        """Tilted so that at `beta`, the sample stands in for rows whose w slope z sum to `pull`."""
        slopes = self.loss.derivative(self.residuals(sample.z, beta))
        return self.tilted(sample.z.tdot(sample.weights * slopes) - pull)

    def residual_scale(self, rows: Rows, beta: Floats) -> float:
        """The median absolute residual, in units of a Gaussian's standard deviation.

        Where most rows lie on the fit, the others set the scale. Zero means a perfect fit.
        """
        size = np.abs(self.residuals(rows.z, beta))
        rounding = 1e-9 * float(np.median(np.abs(rows.z @ beta)) + np.quantile(size, 0.99))
        for among in (size >= 0, size > rounding):
            if among.any():
                median = weighted_quantile(size[among], rows.weights[among], 0.5)
                if median > rounding:
                    return median / 0.6744897501960817
        return 0.0


@dataclass(frozen=True)
class Solution:
    beta: Floats
    converged: bool
    redundant: Ints  # features that were collinear with earlier ones, and so were not moved
