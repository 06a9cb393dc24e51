"""The search for a kinked loss's optimum, which keeps every row in a band around the fit.

If a step is too short for any other row to cross the fit, the driver's model was exact, and the
step ends at the proved optimum.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from dcoreset.budgets import BUDGETS
from dcoreset.maths.algebra.matrix import Floats, Rows, weighted_quantile
from dcoreset.maths.objectives import precision
from dcoreset.maths.objectives.losses import kink_slopes
from dcoreset.maths.objectives.regression import Regression, Solution
from dcoreset.maths.sampling.pilot import affordable_rows
from dcoreset.maths.sampling.priority import PrioritySample, weighted
from dcoreset.maths.solvers import fit_pilot, minimise
from dcoreset.methods.exact.band import BandRule
from dcoreset.methods.exact.measuring_pass import Measurement, RowRequest, bend_scores
from dcoreset.methods.exact.search import Refined, Search, Setting, Step

_MARGIN = 1.5  # the first band has this many times the rows that it is expected to need
_LATER_MARGIN = 3.0
_CHEAP_ROWS = 400_000
_TIE = 1e-10  # of the residuals' scale. A row this near the fit is in every band
# These decide a verdict. See docs/exact.md.
_GAP_TOLERANCE = 1e-10  # on the distance to a lower bound, as a share of the deciding rows' loss
_SAFE_SHARE = 0.99  # of the band's radius: the rows' lengths are good to 0.1%


class BandSearch(Search):
    def __init__(self, setting: Setting, regression: Regression, start: Solution) -> None:
        super().__init__(setting, regression, start)
        pilot, self._slopes = self._survey.pilot, kink_slopes(regression.loss)
        terms = precision.typical_terms(pilot.z, start.beta)
        self._tie = _TIE * self._scale + 100 * precision.ROUNDING * terms
        self._budget = BUDGETS.band_values / (2 if setting.is_shared else 1)
        if large := pilot.larger:
            closer = fit_pilot(regression, large, self._survey.origin, start.beta)
            self._beta = closer.beta if closer.converged else start.beta
            self._distance *= math.sqrt(len(pilot) / len(large))
            self._evidence = large

    def _request(self, contrast: Floats) -> RowRequest:
        rows, loss = self._evidence, self._regression.loss_on(self._evidence.z)
        residuals, lengths = rows.z @ contrast, self._geometry.lengths(rows.z)
        band = self._rule(contrast, np.abs(residuals), lengths)
        scores = bend_scores(loss, rows.weights, residuals, self._reach * lengths)
        scores[band.distances(residuals, lengths) <= band.radius] = 0
        return RowRequest(self._reach, 2 * self._size, scores.sum() * self._floor_share, band)

    def _step(
        self, measured: Measurement, sample: PrioritySample[Rows]
    ) -> tuple[Regression, Rows, Solution]:
        assert measured.band is not None
        band, rows = measured.band, weighted(sample)
        model = self._regression.corrected(rows, self._beta, measured.pull).tilted(-band.spilled)
        rows = Rows.concat([*band.deduplicated().parts, rows])
        return model, rows, minimise(model, rows, self._survey.origin, self._beta)

    def _verdict(self, step: Step, measured: Measurement) -> Refined | None:
        assert measured.band is not None
        band, here = measured.band, step.start
        if band.lossless and step.distance < _SAFE_SHARE * band.radius:
            return Refined(step.end, here, "no row outside the band can have crossed the fit")
        if band.radius > 0:
            # A step beyond the band may have been cut short by a sampled row, so ask more of it.
            inside = band.radius / max(step.distance, band.radius)
            allowed = _GAP_TOLERANCE * step.size * inside + 4 * self._noise(here.beta)
            if step.gain + band.lost <= allowed:
                return Refined(here, here, f"within {_GAP_TOLERANCE:g} of a lower bound")
        return None

    def _rule(self, contrast: Floats, residuals: Floats, lengths: Floats) -> BandRule:
        """Choose the next band's width, given the evidence's absolute residuals and lengths."""
        survey, evidence, whitener = self._survey, self._evidence, self._geometry.whitener
        rows, is_first = survey.tally.used, self.best.pull is None
        needed = rows * self._share_within_error(evidence, lengths) if is_first else 0.0
        wanted = max(2 * math.sqrt(self._rank) * rows ** (2 / 3), _MARGIN * needed)
        capacity = affordable_rows(max(2 * wanted, BUDGETS.band_rows), survey.pilot.z, self._budget)

        off_fit = (residuals > self._tie) & (lengths > 0)
        radius = self._distance
        if needed > capacity:
            radius = 0.0  # no band that fits can prove anything from this far off
        elif off_fit.any():
            distances = residuals[off_fit] / lengths[off_fit]
            share = min(min(wanted, 0.9 * capacity) / rows, 1)
            at = partial(weighted_quantile, distances, evidence.weights[off_fit])
            radius = 1.001 * at(share)
            if not is_first and share * rows > _CHEAP_ROWS:  # the last step says what is left
                radius = min(radius, max(_LATER_MARGIN * self._distance, at(_CHEAP_ROWS / rows)))

        random, norms = np.random.default_rng(0), survey.factor.norms
        fingerprint = random.standard_normal(len(norms)) / np.where(norms, norms, 1)
        bits = max(int(math.log2(capacity)) - 2, 1)
        planes = whitener @ random.standard_normal((self._geometry.rank, bits))
        return BandRule(contrast, self._slopes, radius, self._tie, capacity, fingerprint, planes)

    def _share_within_error(self, sample: Rows, lengths: Floats) -> float:
        """The share of the table that a band must hold to reach the optimum from a sample's fit.

        The fit's error is the noise in the sample's gradient, over the density of the residuals at
        zero. The rows within a given distance are proportional to that density, so it cancels.
        """
        low, high = self._slopes
        noise = math.sqrt(-low * high) / (high - low) * np.linalg.norm(sample.weights * lengths)
        return float(2 * noise * np.average(lengths, weights=sample.weights))
