"""Before a refinement pass of a kinked loss: how wide a band to keep around the fit."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from dcoreset.budgets import BUDGETS
from dcoreset.maths.algebra.matrix import Floats, Rows, weighted_quantile
from dcoreset.maths.sampling.pilot import affordable_rows
from dcoreset.methods.exact.band import BandRule
from dcoreset.passes.survey import Survey

_MARGIN = 1.5  # of the first band over its expected need
_LATER_MARGIN = 3.0
_CHEAP_ROWS = 400_000


@dataclass(frozen=True)
class BandPlanner:
    survey: Survey
    whitener: Floats
    slopes: tuple[float, float]
    tie: float
    is_alone: bool  # fits that share their passes get half the memory each

    def rule(
        self, contrast: Floats, evidence: Rows, lengths: Floats, distance: float, is_first: bool
    ) -> BandRule:
        """`evidence` stands for the table, and `distance` is a guess at the way left to go."""
        rows, rank = self.survey.tally.used, max(self.whitener.shape[1], 1)
        needed = rows * self._share_within_error(evidence, lengths) if is_first else 0.0
        wanted = max(2 * math.sqrt(rank) * rows ** (2 / 3), _MARGIN * needed)
        budget = BUDGETS.band_values / (1 if self.is_alone else 2)
        capacity = affordable_rows(max(2 * wanted, BUDGETS.band_rows), self.survey.pilot.z, budget)

        residuals = np.abs(evidence.z @ contrast)
        off_fit = (residuals > self.tie) & (lengths > 0)
        radius = distance
        if needed > capacity:
            radius = 0.0  # no band that fits can prove anything from this far off
        elif off_fit.any():
            distances = residuals[off_fit] / lengths[off_fit]
            share = min(min(wanted, 0.9 * capacity) / rows, 1)
            at = partial(weighted_quantile, distances, evidence.weights[off_fit])
            radius = 1.001 * at(share)
            if not is_first and share * rows > _CHEAP_ROWS:  # the last step says what is left
                radius = min(radius, max(_LATER_MARGIN * distance, at(_CHEAP_ROWS / rows)))

        random, norms = np.random.default_rng(0), self.survey.factor.norms
        fingerprint = random.standard_normal(len(norms)) / np.where(norms, norms, 1)
        bits = max(int(math.log2(capacity)) - 2, 1)
        planes = self.whitener @ random.standard_normal((self.whitener.shape[1], bits))
        return BandRule(contrast, self.slopes, radius, self.tie, capacity, fingerprint, planes)

    def _share_within_error(self, sample: Rows, lengths: Floats) -> float:
        """The share of the table that a band must hold to reach the optimum from a sample's fit.

        The fit's error is the noise in the sample's gradient, over the density of the residuals at
        zero. The rows within a given distance are proportional to that density, so it cancels.
        """
        low, high = self.slopes
        noise = math.sqrt(-low * high) / (high - low) * np.linalg.norm(sample.weights * lengths)
        return float(2 * noise * np.average(lengths, weights=sample.weights))
