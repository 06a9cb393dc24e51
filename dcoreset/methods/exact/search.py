"""One regression's search for its optimum: what to ask of each pass, and what to make of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcoreset.budgets import BUDGETS
from dcoreset.maths.algebra.factor import Triangle
from dcoreset.maths.algebra.level_triangle import LevelTriangle, Whitener, whitener_of
from dcoreset.maths.algebra.matrix import Floats, Ints, Matrix, Rows
from dcoreset.maths.algebra.metric import Metric
from dcoreset.maths.objectives import precision
from dcoreset.maths.objectives.losses import Loss
from dcoreset.maths.objectives.regression import Regression, Separation, Solution
from dcoreset.maths.sampling.pilot import affordable_rows
from dcoreset.maths.sampling.priority import PrioritySample, weighted
from dcoreset.maths.solvers import audit, minimise
from dcoreset.methods.exact.measuring_pass import Candidate, Measurement, RowRequest, bend_scores
from dcoreset.passes.survey import Survey

_LEAST_STIFFNESS = 1e-6  # for a direction that the sample missed

_PATIENCE = 3  # passes
_SWAMPED = 100  # times the deciding rows' loss


@dataclass(frozen=True)
class Geometry:
    """Lengths for steps and for rows, such that a step moves a residual by at most their product.

    A step s is |root s| long, and a row z is |z whitener| long.
    """

    root: Floats | LevelTriangle
    whitener: Whitener
    independent: Ints  # the columns that a step may move
    like: Matrix  # some of the table's rows

    @classmethod
    def of(cls, triangle: Triangle, like: Matrix) -> Geometry:
        root = triangle if isinstance(triangle, LevelTriangle) else triangle.as_rows().z.dense
        return cls(root, whitener_of(triangle), triangle.independent, like)

    @property
    def rank(self) -> int:
        return len(self.independent)

    @cached_property
    def metric(self) -> Metric:
        return Metric.of(self.whitener, self.like)

    def stiffened(self, sample: Rows, stiffness: Floats) -> Geometry:
        """Make steps count as longer where the rows are stiff, and those rows as shorter.

        The bound holds in any geometry, but is tight in that of the loss's own curvature.
        """
        assert isinstance(self.root, np.ndarray) and isinstance(self.whitener, np.ndarray)
        weights = sample.weights * stiffness / np.average(stiffness, weights=sample.weights)
        gram = Matrix(sample.z @ self.whitener).gram(weights)
        upper = np.linalg.cholesky(gram + _LEAST_STIFFNESS * np.eye(self.rank)).T
        return replace(self, root=upper @ self.root, whitener=self.whitener @ np.linalg.inv(upper))

    def distance(self, step: Floats) -> float:
        if isinstance(self.root, LevelTriangle):
            return float(np.linalg.norm(self.root.solve_transposed(self.root.gram @ step)))
        return float(np.linalg.norm(self.root @ step))

    def lengths(self, z: Matrix) -> Floats:
        """Measure each row's length, to 0.1%."""
        is_alike = (z.codes is None) == (self.like.codes is None)
        return np.sqrt((self.metric if is_alike else Metric.of(self.whitener, z))(z))


@dataclass(frozen=True)
class Point:
    """A fit whose objective on the full table is known."""

    beta: Floats
    objective: float
    pull: Floats | None = None  # the sum of w * slope * z, if a pass measured it


@dataclass(frozen=True)
class Step:
    """A move from a measured fit to the minimum of the driver's model of the objective."""

    start: Point
    beta: Floats
    gain: float  # by that model
    distance: float
    size: float  # the deciding rows' loss, which the tolerances are shares of

    @property
    def end(self) -> Point:
        return Point(self.beta, self.start.objective - self.gain)


@dataclass(frozen=True)
class Refined:
    """The end of a search: its best fit, and the certificate if that is proved optimal."""

    point: Point
    measured: Point  # the best fit at which a pass was made
    certificate: str | None  # why it is the optimum, if it is
    separation: Separation | None = None


def is_resolved(survey: Survey, regression: Regression, beta: Floats) -> bool:
    """Whether double precision can tell this fit from a worse one, going by the survey."""
    return audit.is_resolved(regression, survey.factor, survey.ordinary_rows, survey.pilot, beta)


def residual_unit(regression: Regression, pilot: Rows, beta: Floats) -> float:
    """Return the scale of the non-zero residuals. Around a perfect fit, any scale will do."""
    scale = regression.residual_scale(pilot, beta, off_fit=True)
    return scale or 1e-3 * precision.typical_terms(pilot.z, beta) or 1.0


@dataclass(frozen=True)
class Setting:
    """What the searches that share their passes have in common."""

    survey: Survey
    geometry: Geometry
    tolerance: float
    is_shared: bool  # whether there is more than one search


class Search:
    """The search for a smooth loss's optimum. Those for the other kinds override its steps."""

    def __init__(self, setting: Setting, regression: Regression, start: Solution) -> None:
        survey, geometry, beta = setting.survey, setting.geometry, start.beta
        self._survey, self._geometry, self._regression = survey, geometry, regression
        self._beta, self._tolerance = beta, setting.tolerance
        self._evidence: Rows = survey.pilot  # rows that stand for the table, best near the fit
        self._sample: PrioritySample[Rows] | None = None  # the last one, if its step went well
        self._is_swamped = False  # whether wild targets make the objective useless for comparing
        self.best = Point(beta, math.inf)
        self.result: Refined | None = None
        self.separation = start.separation  # in every row that the driver has seen so far

        self._rank = max(geometry.rank, 1)
        self._scale = residual_unit(regression, survey.pilot, beta)
        weight = float(survey.factor.totals[0])
        self._distance = 1.5 * self._scale * math.sqrt(weight * self._rank / len(survey.pilot))
        wanted = max(BUDGETS.curvature_rows_per_column * self._rank, BUDGETS.curvature_rows)
        self._size = affordable_rows(wanted, survey.pilot.z)

    @property
    def _reach(self) -> float:
        return self._distance / math.sqrt(self._rank)

    @property
    def _floor_share(self) -> float:
        """The least priority that a pass need bring back, as a share of the scores' total."""
        return 1 / self._size if self._survey.tally.used > self._size else 0.0

    def candidate(self) -> Candidate:
        regression, contrast = self._regression, self._regression.contrast(self._beta)
        back = self.best.beta - self._beta if self._is_swamped else None
        request = self._request(contrast)
        return Candidate(regression.loss, regression.target, contrast, request, back)

    def _request(self, contrast: Floats) -> RowRequest | None:
        rows, loss = self._evidence, self._regression.loss_on(self._evidence.z)
        residuals, moves = rows.z @ contrast, self._reach * self._geometry.lengths(rows.z)
        if self._sample_serves(loss, residuals, moves):
            return None
        total = bend_scores(loss, rows.weights, residuals, moves).sum()
        return RowRequest(self._reach, 2 * self._size, total * self._floor_share)

    def _sample_serves(self, loss: Loss, residuals: Floats, moves: Floats) -> bool:
        """Whether the last sample measures the curvature here nearly as well as a fresh one."""
        if not self._sample:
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
        model, rows, solution = self._step(measured, sample)
        gain = -model.change(rows, beta, solution.beta)
        distance = self._geometry.distance(solution.beta - beta)

        size, progress = self._deciding_size(here, measured), self.best.objective - here.objective
        if self._is_swamped:
            progress = measured.gain + regression.regulariser_change(beta, self.best.beta)
        self._is_swamped = measured.loss > _SWAMPED * size
        if improved := progress >= 0:
            self.best = here
        if is_sound := self._covers_all_directions(solution):
            verdict = self._verdict(Step(here, solution.beta, gain, distance, size), measured)
            whitener = self._geometry.whitener
            if verdict and audit.is_balanced(model, rows, solution.beta, whitener, size):
                self.result = verdict
                return
        self._sample = sample if improved and is_sound else None
        self._evidence = rows if len(rows) else self._evidence
        self._move(solution, distance, improved)

    def _move(self, solution: Solution, distance: float, improved: bool) -> None:
        """Choose the fit that the next pass will measure."""
        beta = self._beta
        if not improved:
            self._beta = self.best.beta + 0.3 * (beta - self.best.beta)
        elif solution.converged:
            self._beta, self._distance = solution.beta, distance / 10 + 1e-9 * self._distance
        else:  # the sample was too thin to bound the model: look wider, and move with care
            share = self._distance / max(distance, self._distance)
            self._beta = beta + share * (solution.beta - beta)
            self._distance *= 4

    def _step(
        self, measured: Measurement, sample: PrioritySample[Rows]
    ) -> tuple[Regression, Rows, Solution]:
        """A model of the table's objective, the rows that it is over, and its solution."""
        beta, origin, rows = self._beta, self._survey.origin, weighted(sample)
        model = self._regression.corrected(rows, beta, measured.pull)
        return model, rows, minimise(model, rows, origin, beta)

    def is_hopeless(self, passes: int) -> bool:
        """Whether to give up: no pass proves a fit that double precision cannot resolve."""
        beta = self.best.beta
        return passes >= _PATIENCE and not is_resolved(self._survey, self._regression, beta)

    def _covers_all_directions(self, solution: Solution) -> bool:
        free = len(self._regression.features) - len(solution.redundant)
        return solution.converged and free >= self._geometry.rank

    def _deciding_size(self, here: Point, measured: Measurement) -> float:
        """Return the size that the tolerances are shares of."""
        deciding = self._regression.deciding_loss(self._survey.pilot, here.beta)
        return min(measured.loss, deciding) + abs(self._regression.regulariser(here.beta))

    def _noise(self, beta: Floats) -> float:
        pilot = self._survey.pilot
        return self._regression.rounding_loss(pilot, precision.typical_terms(pilot.z, beta))

    def _verdict(self, step: Step, measured: Measurement) -> Refined | None:
        """Return the search's result, if this step proves one."""
        if measured.sample is not None and measured.sample.threshold == 0:
            return Refined(step.end, step.start, "solved on every row")
        if step.gain <= self._tolerance * step.size + self._noise(step.start.beta):
            return Refined(step.end, step.start, f"the last step gained under {self._tolerance:g}")
        return None
