"""The optimum on the full table, in a few more passes.

Each pass measures the loss and its gradient at the current fit, and draws the rows that bend the
loss near it. The driver minimises their loss plus the linear term that makes its gradient the
table's. For a smooth loss, that cuts the excess by about width / sample size each time (section 4
of "Sparsifying generalized linear models").

For a kinked loss the pass also keeps every row in a band around the fit. If the step is too short
for any other row to cross the fit, the model was exact, and the step ends at the proved optimum.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcoreset.maths.band import BandRule
from dcoreset.maths.matrix import Floats, Rows, weighted_quantile
from dcoreset.maths.metric import Metric
from dcoreset.maths.pilot import affordable_rows
from dcoreset.maths.regression import Regression, Solution
from dcoreset.maths.scores import gauge
from dcoreset.maths.solvers import minimise
from dcoreset.maths.solvers.working_set import minimise_near
from dcoreset.pipelines.probe import Finding, Probe, Probing, bend_scores
from dcoreset.pipelines.scan import Passes
from dcoreset.pipelines.survey import Survey

MAX_PASSES = 15
SMOOTH_TOLERANCE = 1e-8  # on the last step's gain, relative to the objective
_GAP_TOLERANCE = 1e-10  # on the distance to a lower bound, relative to the objective
_SAMPLE_ROWS_PER_COLUMN = 1_500
_LEAST_SAMPLE = 15_000


@dataclass(frozen=True)
class Point:
    """A fit whose objective on the full table is known."""

    beta: Floats
    objective: float
    gradient: Floats | None = None  # the sum of w * slope * z, if a pass measured it


@dataclass(frozen=True)
class Refined:
    point: Point
    measured: Point  # the best fit at which a pass was made
    certificate: str | None  # why it is the optimum, if it is


def refine(
    passes: Passes,
    survey: Survey,
    starts: Sequence[tuple[Regression, Floats]],
    tolerance: float = SMOOTH_TOLERANCE,
) -> list[Refined]:
    whitener = survey.factor.triangle(survey.layout.features).whitener()
    searches = [
        _Search(survey, whitener, regression, beta, tolerance) for regression, beta in starts
    ]
    while passes.count < MAX_PASSES and (going := [s for s in searches if s.result is None]):
        probing = Probing(Metric.approximate(whitener), [search.probe() for search in going])
        findings = passes.again("refine", probing, survey.baseline)
        for search, finding in zip(going, findings.each, strict=True):
            search.advance(finding)
    return [search.result or Refined(search.best, search.best, None) for search in searches]


class _Search:
    """One regression's way to its optimum. Distances are lengths of R times a step."""

    def __init__(
        self,
        survey: Survey,
        whitener: Floats,
        regression: Regression,
        beta: Floats,
        tolerance: float,
    ) -> None:
        self._survey, self._whitener, self._regression = survey, whitener, regression
        self._beta, self._tolerance = beta, tolerance
        self._evidence = survey.pilot  # rows that stand for the table, best near the fit
        self.best = Point(beta, math.inf)
        self.result: Refined | None = None

        factor, self._rank = survey.factor, max(whitener.shape[1], 1)
        self._weight = float(factor.totals[0])
        contrast = regression.contrast(beta)
        magnitude = float(
            np.median(np.abs(survey.pilot.z.dense) @ np.abs(contrast[: len(factor.origin)]))
        )
        self._scale = (
            regression.residual_scale(survey.pilot, beta)
            or math.sqrt(factor.sum_of_squares(contrast) / self._weight)
            or 1.0
        )
        self._tie = 1e-10 * self._scale + 1e-13 * magnitude
        self._distance = (
            1.5 * self._scale * math.sqrt(self._weight * self._rank / len(survey.pilot))
        )
        self._size = affordable_rows(
            max(_SAMPLE_ROWS_PER_COLUMN * self._rank, _LEAST_SAMPLE), survey.pilot.z
        )

    def probe(self) -> Probe:
        loss, rows = self._regression.loss, self._evidence
        contrast = self._regression.contrast(self._beta)
        residuals, lengths = rows.z @ contrast, np.sqrt(Metric(self._whitener)(rows.z))
        reach = self._distance / math.sqrt(self._rank)
        scores = bend_scores(loss, rows.weights, residuals, reach * lengths)
        band = None
        if loss.slopes is not None:
            band = self._band_rule(contrast, loss.slopes, residuals, lengths)
            scores[band.distances(residuals, lengths) <= band.radius] = 0
        floor = float(scores.sum()) / self._size if self._survey.tally.used > self._size else 0.0
        return Probe(loss, contrast, reach, 2 * self._size, floor, band)

    def _band_rule(
        self, contrast: Floats, slopes: tuple[float, float], residuals: Floats, lengths: Floats
    ) -> BandRule:
        survey, rows = self._survey, self._survey.tally.used
        wanted = math.sqrt(self._rank) * rows ** (2 / 3)
        capacity = affordable_rows(max(4 * wanted, _LEAST_SAMPLE), survey.pilot.z, budget=8e6)
        off_fit = (np.abs(residuals) > self._tie) & (lengths > 0)
        radius = self._distance
        if off_fit.any():
            distances = np.abs(residuals[off_fit]) / lengths[off_fit]
            share = min(min(2 * wanted, 0.7 * capacity) / rows, 1)
            radius = 1.001 * weighted_quantile(distances, self._evidence.weights[off_fit], share)
            if self.best.objective == math.inf and radius < self._distance / 2:
                radius = 0.0  # too narrow to prove anything from this far off
        random, norms = np.random.default_rng(0), survey.factor.norms
        fingerprint = random.standard_normal((len(norms), 2)) / np.where(norms, norms, 1)[:, None]
        bits = max(int(math.log2(capacity)) - 2, 1)
        planes = self._whitener @ random.standard_normal((self._whitener.shape[1], bits))
        return BandRule(contrast, slopes, radius, self._tie, capacity, fingerprint, planes)

    def advance(self, finding: Finding) -> None:
        beta, regression = self._beta, self._regression
        here = Point(beta, finding.loss + regression.regulariser(beta), finding.gradient)
        model, rows = self._model(finding)
        if finding.band is None or finding.band.radius == 0:
            solution = minimise(model, rows, self._survey.origin, beta)
        else:
            lengths = np.sqrt(Metric(self._whitener)(rows.z))
            solution = minimise_near(model, rows, lengths, self._survey.origin, beta)
        gain = model.objective(rows, beta) - model.objective(rows, solution.beta)
        distance = math.sqrt(self._survey.factor.sum_of_squares(solution.beta - beta))

        improved = here.objective <= self.best.objective
        if improved:
            self.best = here
        if self._covers_all_directions(solution):
            self.result = self._verdict(here, finding, solution, gain, distance)
        self._evidence = rows if len(rows) else self._evidence
        if not improved:
            self._beta = self.best.beta + 0.3 * (beta - self.best.beta)
        elif solution.converged:
            self._beta, self._distance = solution.beta, distance / 10 + 1e-9 * self._distance
        else:  # the sample was too thin to bound the model: look wider, and move with care
            share = self._distance / max(distance, self._distance)
            self._beta = beta + share * (solution.beta - beta)
            self._distance *= 4

    def _model(self, finding: Finding) -> tuple[Regression, Rows]:
        """An objective on few rows that has the table's gradient at the current fit."""
        regression, gradient = self._regression, finding.gradient
        rows = finding.sample.rows.reweighted(1 / finding.sample.probabilities)
        slopes = regression.loss.derivative(regression.residuals(rows.z, self._beta))
        linear = rows.z.tdot(rows.weights * slopes) - gradient
        if finding.band is not None:
            linear -= finding.band.spilled
            rows = Rows.concat([finding.band.deduplicated().rows, rows])
        return regression.tilted(linear), rows

    def _covers_all_directions(self, solution: Solution) -> bool:
        free = len(self._regression.features) - len(solution.redundant)
        return solution.converged and free >= self._whitener.shape[1]

    def _verdict(
        self, here: Point, finding: Finding, solution: Solution, gain: float, distance: float
    ) -> Refined | None:
        there, band = Point(solution.beta, here.objective - gain), finding.band
        # A few wild rows must not make the tolerance meaningless for the others.
        typical, noise = self._weight * gauge(
            self._regression.loss, np.array([self._scale, self._tie])
        )
        size = min(finding.loss, 100 * typical) + abs(here.objective - finding.loss)
        gain -= 1e-3 * noise + 1e-15 * finding.loss
        if band is None:
            if finding.sample.threshold == 0:
                return Refined(there, here, "solved on every row")
            if gain <= self._tolerance * size:
                return Refined(there, here, f"the last step gained under {self._tolerance:g}")
        elif band.lossless and distance < 0.99 * band.radius:  # the lengths are good to 0.1%
            return Refined(there, here, "no row outside the band can have crossed the fit")
        elif band.radius > 0:
            # A step beyond the band may have been cut short by a sampled row, so ask more of it.
            inside = band.radius / max(distance, band.radius)
            if gain <= _GAP_TOLERANCE * size * inside:
                return Refined(here, here, f"within {_GAP_TOLERANCE:g} of a lower bound")
        return None
