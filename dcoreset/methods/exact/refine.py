"""The optimum on the full table, in a few more passes.

Each pass measures the loss and its gradient at the current fit. Unless the last sample still
serves, it also draws the rows that bend the loss near that fit. The driver minimises their loss
plus the linear term that makes its gradient the table's. For a smooth loss, that cuts the excess by
about width / sample size each time (section 4 of "Sparsifying generalized linear models").

For a kinked loss the pass also keeps every row in a band around the fit. If the step is too short
for any other row to cross the fit, the model was exact, and the step ends at the proved optimum.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcoreset.maths.algebra.linalg import WIDE
from dcoreset.maths.algebra.matrix import Floats, Rows
from dcoreset.maths.algebra.metric import Metric
from dcoreset.maths.algebra.threads import driver_pool
from dcoreset.maths.objectives import precision
from dcoreset.maths.objectives.deviances import Deviance
from dcoreset.maths.objectives.losses import Loss
from dcoreset.maths.objectives.regression import Regression, Solution
from dcoreset.maths.sampling.pilot import affordable_rows
from dcoreset.maths.sampling.priority import PrioritySample, weighted
from dcoreset.maths.solvers import minimise
from dcoreset.maths.solvers.audit import is_balanced, is_resolved
from dcoreset.methods.exact.band_planning import BandPlanner
from dcoreset.methods.exact.geometry import Geometry
from dcoreset.methods.exact.measuring_pass import (
    Candidate,
    Measurement,
    Measuring,
    RowRequest,
    bend_scores,
)
from dcoreset.methods.exact.working_set import approach, minimise_near
from dcoreset.passes.blockwise import Passes
from dcoreset.passes.survey import Survey

MAX_PASSES = 15
_PATIENCE = 3  # passes
# These decide a verdict. See docs/exact.md.
SMOOTH_TOLERANCE = 1e-8  # on the last step's gain, as a share of the deciding rows' loss
_GAP_TOLERANCE = 1e-10  # on the distance to a lower bound, likewise
_SAFE_SHARE = 0.99  # of the band's radius: the rows' lengths are good to 0.1%

_SWAMPED = 100  # times the deciding rows' loss
_TIE = 1e-10  # of the residuals' scale. A row this near the fit is in every band
_SAMPLE_ROWS_PER_COLUMN = 1_500
_LEAST_SAMPLE = 15_000
_FLAT_SHARE = 0.2  # of the mean curvature


@dataclass(frozen=True)
class Point:
    """A fit whose objective on the full table is known."""

    beta: Floats
    objective: float
    pull: Floats | None = None  # the sum of w * slope * z, if a pass measured it


@dataclass(frozen=True)
class Refined:
    point: Point
    measured: Point  # the best fit at which a pass was made
    certificate: str | None  # why it is the optimum, if it is
    separating: tuple[int, ...] = ()


def refine(
    passes: Passes,
    survey: Survey,
    starts: Sequence[tuple[Regression, Solution]],
    tolerance: float = SMOOTH_TOLERANCE,
) -> list[Refined]:
    geometry = _geometry(survey, [(regression, start.beta) for regression, start in starts])
    metric = Metric.of(geometry.whitener, survey.witnesses)

    def begin(regression: Regression, start: Solution) -> _Search:
        return _Search(survey, geometry, regression, start, tolerance, len(starts) == 1)

    with driver_pool() as pool:
        searches = list(pool.map(begin, *zip(*starts, strict=True)))
    while passes.count < MAX_PASSES and (going := [s for s in searches if s.result is None]):
        measuring = Measuring(metric, [search.candidate() for search in going])
        measurements = passes.again("refine", measuring, survey.baseline)
        with driver_pool() as pool:
            list(pool.map(_Search.advance, going, measurements.each))
        for search in going if passes.count >= _PATIENCE else ():
            search.stop_if_hopeless(passes.count)
    return [
        replace(s.result or Refined(s.best, s.best, None), separating=s.separating)
        for s in searches
    ]


def _geometry(survey: Survey, starts: Sequence[tuple[Regression, Floats]]) -> Geometry:
    """A kinked loss bends least among noisy rows, so its fit is least certain there."""
    geometry = Geometry.of(survey.factor.triangle(survey.layout.features))
    if survey.layout.width > WIDE or all(
        regression.loss.slopes is None for regression, _ in starts
    ):
        return geometry
    sample = survey.large_pilot or survey.pilot
    stiffness = np.zeros(len(sample))
    for regression, beta in starts:
        scale = _scale(regression, survey.pilot, beta)
        stiffness += scale / (scale + np.abs(regression.residuals(sample.z, beta)))
    return geometry.stiffened(sample, stiffness)


def _scale(regression: Regression, pilot: Rows, beta: Floats) -> float:
    """Of the residuals that are not zero. Around a perfect fit, any scale will do."""
    if isinstance(regression.loss, Deviance):
        return 1.0
    scale = regression.residual_scale(pilot, beta, off_fit=True)
    return scale or 1e-3 * precision.typical_terms(pilot.z, beta) or 1.0


class _Search:
    """One regression's way to its optimum."""

    def __init__(
        self,
        survey: Survey,
        geometry: Geometry,
        regression: Regression,
        start: Solution,
        tolerance: float,
        is_alone: bool,
    ) -> None:
        beta = start.beta
        self._survey, self._geometry, self._regression = survey, geometry, regression
        self._beta, self._tolerance = beta, tolerance
        self._evidence = survey.pilot  # rows that stand for the table, best near the fit
        self._sample: PrioritySample[Rows] | None = None  # the last one, if its step went well
        self._is_swamped = False  # whether wild targets make the objective useless for comparing
        self.separating = start.separating  # in every row that the driver has seen so far
        self.best = Point(beta, math.inf)
        self.result: Refined | None = None

        self._rank, self._scale = max(geometry.rank, 1), _scale(regression, survey.pilot, beta)
        terms = precision.typical_terms(survey.pilot.z, beta)
        self._tie = _TIE * self._scale + 100 * precision.ROUNDING * terms
        weight = float(survey.factor.totals[0])
        self._distance = 1.5 * self._scale * math.sqrt(weight * self._rank / len(survey.pilot))
        self._size = affordable_rows(
            max(_SAMPLE_ROWS_PER_COLUMN * self._rank, _LEAST_SAMPLE), survey.pilot.z
        )
        slopes = regression.loss.slopes
        self._bands = slopes and BandPlanner(survey, geometry.whitener, slopes, self._tie, is_alone)
        if self._bands and (large := survey.large_pilot):
            lengths = geometry.lengths(large.z)
            self._beta = approach(regression, large, lengths, survey.origin, beta, self._reach)
            self._distance *= math.sqrt(len(survey.pilot) / len(large))
            self._evidence = large

    @property
    def _reach(self) -> float:
        return self._distance / math.sqrt(self._rank)

    def candidate(self) -> Candidate:
        regression, rows = self._regression, self._evidence
        loss, contrast = regression.loss_on(rows.z), regression.contrast(self._beta)
        residuals, lengths = rows.z @ contrast, self._geometry.lengths(rows.z)
        moves, least = self._reach * lengths, self._least_curvature()
        scores = bend_scores(loss, rows.weights, residuals, moves, least)
        is_first, band = self.best.pull is None, None
        back = self.best.beta - self._beta if self._is_swamped else None
        bare = Candidate(regression.loss, regression.target, contrast, None, back)
        if self._bands:
            band = self._bands.rule(contrast, rows, lengths, self._distance, is_first)
            scores[band.distances(residuals, lengths) <= band.radius] = 0
        elif self._sample_serves(loss, residuals, moves):
            return bare
        floor = float(scores.sum()) / self._size if self._survey.tally.used > self._size else 0.0
        return replace(bare, request=RowRequest(self._reach, 2 * self._size, floor, least, band))

    def _least_curvature(self) -> float:
        """So that a deviance's sample also covers the directions in which it is now flat."""
        if not isinstance(self._regression.loss, Deviance):
            return 0.0
        pilot, regression = self._survey.pilot, self._regression
        bends = regression.loss_on(pilot.z).curvature(regression.residuals(pilot.z, self._beta))
        return _FLAT_SHARE * float(np.average(bends, weights=pilot.weights)) + 1e-100

    def _sample_serves(self, loss: Loss, residuals: Floats, moves: Floats) -> bool:
        """Whether it measures the curvature here nearly as precisely as a fresh one would."""
        if not self._sample or self.separating:
            return False
        slope, weights = loss.derivative, self._evidence.weights
        bends = weights * moves * (slope(residuals + moves) - slope(residuals - moves))
        variance = bends**2 @ (1 - self._sample.probabilities)
        return bool(variance * self._size < 2 * bends.sum() ** 2)

    def advance(self, measured: Measurement) -> None:
        beta, regression = self._beta, self._regression
        here = Point(beta, measured.loss + regression.regulariser(beta), measured.pull)
        sample = self._sample if measured.sample is None else measured.sample
        assert sample is not None
        rows = weighted(sample)
        model = regression.corrected(rows, beta, measured.pull)
        if isinstance(regression.loss, Deviance) and sample.threshold == 0:
            model = regression  # these are all the rows
        if measured.band is None:
            solution = minimise(model, rows, self._survey.origin, beta)
        else:
            model = model.tilted(-measured.band.spilled)
            rows = Rows.concat([*measured.band.deduplicated().parts, rows])
            lengths = self._geometry.lengths(rows.z)
            solution = minimise_near(model, rows, lengths, self._survey.origin, beta, self._reach)
        if self.separating:  # rows that are not separated prove that the table is not
            seen = Rows.concat([self._survey.pilot, rows])
            self.separating = minimise(regression, seen, self._survey.origin, beta).separating
        gain = -model.change(rows, beta, solution.beta)
        distance = self._geometry.distance(solution.beta - beta)

        size, progress = self._deciding_size(here, measured), self.best.objective - here.objective
        if self._is_swamped:
            progress = measured.gain + regression.regulariser_change(beta, self.best.beta)
        self._is_swamped = measured.loss > _SWAMPED * size
        if improved := progress >= 0:
            self.best = here
        if is_sound := self._covers_all_directions(solution):
            verdict = self._verdict(here, measured, solution, gain, distance, size)
            if verdict and is_balanced(model, rows, solution.beta, self._geometry.whitener, size):
                self.result = verdict
                return
        self._sample = sample if improved and is_sound else None
        self._evidence = rows if len(rows) else self._evidence
        if not improved:
            self._beta = self.best.beta + 0.3 * (beta - self.best.beta)
        elif solution.converged:
            self._beta, self._distance = solution.beta, distance / 10 + 1e-9 * self._distance
        else:  # the sample was too thin to bound the model: look wider, and move with care
            share = self._distance / max(distance, self._distance)
            self._beta = beta + share * (solution.beta - beta)
            self._distance *= 4

    def stop_if_hopeless(self, passes: int) -> None:
        """No pass proves a fit that is separated, or that double precision cannot resolve."""
        survey, best = self._survey, self.best
        if self.result is None and (
            passes >= 2 * _PATIENCE
            if self.separating
            else not is_resolved(
                self._regression, survey.factor, survey.witnesses, survey.pilot, best.beta
            )
        ):
            self.result = Refined(best, best, None)

    def _covers_all_directions(self, solution: Solution) -> bool:
        free = len(self._regression.features) - len(solution.redundant)
        return solution.converged and free >= self._geometry.rank

    def _deciding_size(self, here: Point, measured: Measurement) -> float:
        """What the tolerances are shares of."""
        deciding = self._regression.deciding_loss(self._survey.pilot, here.beta)
        return min(measured.loss, deciding) + abs(self._regression.regulariser(here.beta))

    def _verdict(
        self,
        here: Point,
        measured: Measurement,
        solution: Solution,
        gain: float,
        distance: float,
        size: float,
    ) -> Refined | None:
        there, band = Point(solution.beta, here.objective - gain), measured.band
        pilot = self._survey.pilot
        noise = self._regression.rounding_loss(pilot, precision.typical_terms(pilot.z, here.beta))
        if band is None:
            if measured.sample is not None and measured.sample.threshold == 0:
                return Refined(there, here, "solved on every row")
            if gain <= self._tolerance * size + noise:
                return Refined(there, here, f"the last step gained under {self._tolerance:g}")
        elif band.lossless and distance < _SAFE_SHARE * band.radius:
            return Refined(there, here, "no row outside the band can have crossed the fit")
        elif band.radius > 0:
            # A step beyond the band may have been cut short by a sampled row, so ask more of it.
            inside = band.radius / max(distance, band.radius)
            if gain + band.lost <= _GAP_TOLERANCE * size * inside + 4 * noise:
                return Refined(here, here, f"within {_GAP_TOLERANCE:g} of a lower bound")
        return None
