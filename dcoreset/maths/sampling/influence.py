"""Scores for a deviance: how much each row pulls on the pilot's fit, and how much it holds it.

With s and v the slope and curvature of a row's loss there, H the table's Hessian, and
q = x' H^-1 x, a row is scored for its share of the gradient, |s| sqrt(q), and of the curvature,
v q. A rare level's few events have a large s^2 q, as in Cook's distance. Each outcome also gets a
fixed share, so that rare events are kept however well they are predicted.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.matrix import Floats, Matrix, Rows
from dcoreset.maths.algebra.metric import Metric, scoring_metric
from dcoreset.maths.objectives.regression import Regression
from dcoreset.maths.sampling.pilot import strata_of

# Shares of a sample: gradient, curvature, Cook's distance, q alone, and the two outcomes.
FOR_CORESET = np.array([0.25, 0.35, 0.1, 0.0, 0.15, 0.15])
FOR_CURVATURE = np.array([0.05, 0.6, 0.1, 0.15, 0.05, 0.05])
_LEAST_CURVATURE = 1e-3  # of the mean: for a direction that the pilot missed, or found separated


@dataclass(frozen=True)
class Influence:
    regression: Regression
    beta: Floats
    metric: Metric  # gives q
    factors: Floats  # what each of `_parts` is multiplied by

    @classmethod
    def of(
        cls, regression: Regression, beta: Floats, pilot: Rows, factor: Factor, shares: Floats
    ) -> Influence:
        """Build the scores at the fit `beta`, scaled so that the table's sum to about 1."""
        bends = regression.loss_on(pilot.z).curvature(regression.residuals(pilot.z, beta))
        bends /= np.average(bends, weights=pilot.weights) or 1.0
        hessian = factor.beside(_LEAST_CURVATURE, pilot.z, pilot.weights * bends)
        metric = scoring_metric(hessian.rough_triangle(regression.features), pilot.z)
        own = cls(regression, beta, metric, shares)
        totals = np.array([pilot.weights @ part for part in own._parts(pilot.z)])
        return replace(own, factors=shares / np.where(totals > 0, totals, np.inf))

    def __call__(self, z: Matrix) -> Floats:
        scores = np.zeros(len(z))
        for factor, part in zip(self.factors, self._parts(z), strict=True):
            scores += factor * part
        return scores

    def _parts(self, z: Matrix) -> tuple[Floats, ...]:
        regression, squares = self.regression, self.metric(z)
        loss, residuals = regression.loss_on(z), regression.residuals(z, self.beta)
        pulls = loss.derivative(residuals) ** 2 * squares
        sides = strata_of(z.dense[:, regression.target], regression.is_bounded)
        return np.sqrt(pulls), loss.curvature(residuals) * squares, pulls, squares, *sides
