"""Newton's method on the whole table. Each pass measures a fit, and the driver takes a step."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from dcoreset.budgets import BUDGETS
from dcoreset.maths.algebra.factor import COLLINEAR
from dcoreset.maths.algebra.matrix import Floats, Ints
from dcoreset.maths.objectives.deviances import Deviance, constant_fit, overflow
from dcoreset.maths.objectives.losses import Kind, Thresholded
from dcoreset.maths.objectives.precision import ROUNDING, typical_size
from dcoreset.maths.objectives.regression import GAUSSIAN_MEDIAN, Regression
from dcoreset.maths.solvers.audit import UNRESOLVED, Verdict
from dcoreset.maths.solvers.conjugate import Hessian, OffDiagonal, reciprocal
from dcoreset.maths.solvers.sparse_steps import (
    Remainders,
    Step,
    Strengths,
    penalised_step,
    plain_step,
)
from dcoreset.methods.coreset.planning import memory_limit
from dcoreset.methods.sparse.arrangement import Arrangement
from dcoreset.methods.sparse.inventory import Inventory
from dcoreset.methods.sparse.measuring import Measurement, Measuring, Position, StreamedPairs
from dcoreset.methods.sparse.thin_levels import ThinLevels
from dcoreset.passes.blockwise import FirstPass
from dcoreset.passes.runner import Passes

_TOLERANCE = 1e-9  # of the deciding loss, for the last step's gain
_SMALL_MOVE = 1e-3  # of a linear predictor: the last step leaves about its square
_FLIGHT = 0.1  # a separated row moves about 1 in every step, while the others stand still
_MOST_CANCELLATION = 1e5  # in a sum of squares that is trusted without another pass
_MOST_BLUR = 2e-5  # of the deciding loss, for roundings 20 times the usual
_LAST_BLEND, _LEAST_BLEND = 1e-2, 1e-4
_MOST_RESCALINGS = 8
_PAIR_BYTES = 100  # of the driver's memory, for each pair that it holds and merges

_BY_NEWTON = Verdict(f"a step with the table's sparse Hessian gained under {_TOLERANCE:g}")
_BY_EQUATIONS = Verdict("solved from the table's sparse normal equations")


@dataclass(frozen=True)
class Point:
    """The table's quadratic model at a fit. Its variables are the levels, then the directions."""

    beta: Floats
    found: Measurement
    directions: Floats
    hessian: Hessian
    pull: Floats
    secants: Floats  # each level's, for Huber's loss

    def in_places(self, moves: Floats) -> Floats:
        count = len(self.hessian.of_levels)
        placed = self.directions @ moves[count:]
        placed[:count] += moves[:count]
        return placed


@dataclass(frozen=True)
class Optimum:
    beta: Floats
    objective: float
    verdict: Verdict
    flight: Floats | None = None  # a move along which the loss falls for ever


class Search:
    """Finds the optimum of one target and loss, under one penalty after another.

    The border is fitted through *directions*. With no penalty, each is a column less all that the
    levels and the earlier columns explain of it, so a pass measures that remainder on the rows.
    """

    def __init__(
        self,
        passes: Passes,
        inventory: Inventory,
        first_pass: FirstPass,
        arrangement: Arrangement,
        regression: Regression,
    ) -> None:
        self.passes, self.first_pass, self.arrangement = passes, first_pass, arrangement
        self.regression, self.thin = regression, ThinLevels.unknown(arrangement, inventory.rows)
        count, origin = arrangement.count, first_pass.origin
        self.own: Ints = count + np.flatnonzero(arrangement.free[count:])  # each direction's place
        self.directions: Floats = np.zeros((len(arrangement.free), len(self.own)))
        self.directions[self.own, np.arange(len(self.own))] = 1
        self.curvatures: Floats = np.zeros(0)  # along each direction, once a step has found them
        self._most_pairs = int(min(BUDGETS.level_pairs, memory_limit() / _PAIR_BYTES))
        self._blend, self._rescalings, self._measured, self._are_known = 1.0, 0, 0, False
        targets = regression.targets(inventory.ordinary_rows.shifted(-origin))
        self._unit = 0.0 if regression.kind is Kind.LINKED else typical_size(targets)
        if isinstance(regression.loss, Thresholded) and regression.loss.threshold is None:
            self._rescalings = _MOST_RESCALINGS
            self._set_threshold(self._unit or 1.0)
        start = self._start(inventory, offsets=-targets)
        self._point: Point | None = self.measure(start, 0 * start)
        if not math.isfinite(self.point.found.loss):
            raise overflow()
        self._first_loss = self.point.found.loss
        # A column is known only to the rounding of its values before they were shifted.
        shifts = np.pad(origin, (count, len(arrangement.border) - len(origin)))[self.own]
        corner = self.point.hessian.corner.diagonal()
        weight = self.point.hessian.of_levels[: arrangement.sizes[0]].sum()
        self._noise = COLLINEAR**2 * corner + (ROUNDING * shifts) ** 2 * weight

    @property
    def point(self) -> Point:
        assert self._point is not None
        return self._point

    def optimum(self, l1: float = 0.0, l2: float = 0.0) -> Optimum:
        """Minimise the loss plus l1 sum(|b|) + l2 sum(b^2), from the last point measured."""
        arrangement, last_pass = self.arrangement, self._measured + BUDGETS.newton_passes
        is_held = ~arrangement.layout.absorbed[arrangement.columns] & (arrangement.columns > 0)
        strengths = Strengths(l1 * is_held, l2 * is_held)
        while True:
            beta, found = self.point.beta, self.point.found
            penalty = strengths.change(0 * beta, beta)
            step = self._step(strengths, size := found.deciding + penalty)
            move, is_settled = self._settled(step)
            end = Optimum(beta + move, max(found.loss + penalty - step.gain, 0.0), _BY_NEWTON)
            if is_settled and self._is_solved_at_once(step, end.objective):
                return replace(end, verdict=_BY_EQUATIONS)
            is_near = is_settled and step.gain <= _TOLERANCE * size + self._rounding()
            if is_near and found.fleeing > max(_FLIGHT, 1e6 * found.moving):
                return replace(end, verdict=Verdict(), flight=move)
            is_last = self._measured >= last_pass or not step.is_solved
            if is_near and (is_last or self._reach(move) <= _SMALL_MOVE):
                return end if self._is_resolved(size) else replace(end, verdict=UNRESOLVED)
            if is_last:
                doubt = f"no certificate was reached in {self.passes.count} passes"
                return Optimum(beta, found.loss + penalty, Verdict(doubt=doubt))
            self._advance(move, step.gain, strengths, last_pass)

    def measure(self, beta: Floats, last_move: Floats, is_classical: bool = False) -> Point:
        """Take a pass at a fit. It also counts the levels' rows, until the thin ones are known."""
        arrangement, count = self.arrangement, self.arrangement.count
        position = self.position(beta, is_classical)
        terms, alone = np.zeros((2, len(beta)))
        terms[:count] = np.abs(beta[:count]) * (self.regression.kind is not Kind.LINKED)
        alone[:count] = self.thin.alone & (self._rescalings > 0)
        origin = self.first_pass.origin
        terms[count] = self._unit + np.abs(origin) @ np.abs(
            position.contrast[count:][: len(origin)]
        )
        vectors = position.with_vectors(last_move, terms, alone, *self.directions.T)
        wanted = not self.thin.is_complete, self._rescalings > 0
        step = Measuring(position, vectors, self._unit, self._most_pairs, *wanted)
        found = self.passes.again("Newton step", step, self.first_pass)
        self._measured += 1
        if found.counts is not None:
            self.thin = self.thin.counted(arrangement, found.counts.total().T)
        [diagonal], pairs = found.diagonal.total(), cast(OffDiagonal | None, found.pairs.total())
        if pairs is None:
            self._most_pairs = 0
            pairs = StreamedPairs(self.passes, self.first_pass, position, diagonal)
        pull, cross, secants = np.vsplit(found.by_level.total(), [1, 1 + len(self.own)])
        corner = (own := found.measurement).corner
        hessian = Hessian(arrangement.sizes[0], diagonal, pairs, cross.T, (corner + corner.T) / 2)
        pull = np.append(pull, own.pull)
        return Point(beta, own, self.directions, hessian, pull, secants.sum(axis=0))

    def position(self, beta: Floats, is_classical: bool = False) -> Position:
        arrangement, regression = self.arrangement, self.regression
        contrast = regression.contrast(arrangement.in_z(beta))[arrangement.columns]
        return Position(
            arrangement, regression, contrast, self.thin.spent, self._blend, is_classical
        )

    def refit_directions(self, beta: Floats) -> None:
        """Take the levels out of the directions again, by the curvature that the model expects."""
        self._point, self._are_known = None, False
        self._point = self.measure(beta, 0 * beta, is_classical=True)
        self._settled(self._step(Strengths(0 * beta, 0 * beta), self.point.found.deciding))

    def _start(self, inventory: Inventory, offsets: Floats) -> Floats:
        """Start from a constant. The origin has taken it out already, unless there is a link."""
        arrangement, regression = self.arrangement, self.regression
        beta, totals = np.zeros(len(arrangement.free)), inventory.moments.totals
        if regression.kind is Kind.LINKED:
            means = np.full(len(offsets), totals[regression.target] / totals[0])
            constant = constant_fit(regression.deviance, means, np.ones(len(means)), offsets)
            if arrangement.whole:
                beta[arrangement.spans[arrangement.whole[0]]] = constant
            elif arrangement.layout.design.intercept:
                beta[arrangement.count] = constant
        return beta

    def _step(self, strengths: Strengths, size: float) -> Step:
        arrangement, point, count = self.arrangement, self.point, self.arrangement.count
        places = np.append(np.arange(count), self.own)
        own, start = Strengths(strengths.l1[places], strengths.l2[places]), point.beta[places]
        pulls, curvatures = own.downhill(start, point.pull)[:count], point.hessian.of_levels
        lone = self._lone_moves(pulls)
        damping = np.divide(pulls, lone, out=np.zeros(count), where=lone != 0) - curvatures
        damping = np.where(damping > 1e-12 * curvatures, damping, 0)
        model = point.hessian, point.pull, arrangement.free[places], damping, size
        is_squared = self.regression.kind is Kind.SQUARED
        if arrangement.is_penalised:
            step = penalised_step(*model, own, start, may_be_rough=not is_squared)
        else:
            step = plain_step(*model, may_be_rough=self._are_known and not is_squared)
        # Damping can only shorten a move. The first category's are solved last, and may be longer.
        if arrangement.features[0] in arrangement.plain and self.regression.kind is Kind.LINKED:
            first = slice(arrangement.sizes[0])
            shortfall = lone[first] - pulls[first] * reciprocal(curvatures[first] + damping[first])
            step.move[first] += shortfall * arrangement.free[first]
        return step

    def _lone_moves(self, pulls: Floats) -> Floats:
        """Find how far each level should move, were it the only one to. Newton may overshoot.

        Under Huber's loss, that is as far as is safe, or a threshold if that is further.
        """
        arrangement, loss, curvatures = (
            self.arrangement,
            self.regression.loss,
            self.point.hessian.of_levels,
        )
        if isinstance(loss, Thresholded) and loss.threshold:
            return pulls * reciprocal(
                curvatures + np.minimum(self.point.secants, np.abs(pulls) / loss.threshold)
            )
        newton = pulls * reciprocal(curvatures)
        if not isinstance(loss, Deviance):
            return newton
        categories = [own for own in arrangement.features if own.kind != "slopes"]
        return np.where(arrangement.marks(categories), loss.common_move(newton), newton)

    def _settled(self, step: Step) -> tuple[Floats, bool]:
        """Take in what a step has shown. Returns its move, and whether the problem is settled."""
        move = self.point.in_places(step.move)
        is_settled = step.is_solved and self.thin.is_complete and not self._rescalings
        if isinstance(self.regression.loss, Thresholded):
            is_settled &= self._blend <= _LAST_BLEND
        if step.remainders is None:
            return move, is_settled
        move, self._are_known = self._turn(step.remainders, move)
        return move, is_settled and self._are_known

    def _turn(self, remainders: Remainders, move: Floats) -> tuple[Floats, bool]:
        """Replace the directions by their remainders, and drop those that are nothing.

        A dropped direction moves no row, so it can set its own coefficient to zero. Also returns
        whether the other remainders were large enough, beside their columns, to be trusted.
        """
        before, left = self.point.hessian.corner.diagonal(), remainders.squares
        directions, beta = self.point.in_places(remainders.moves), self.point.beta
        is_kept = np.maximum(left, 1e-12 * before) > self._noise
        for j in np.flatnonzero(~is_kept):
            move = move - (beta + move)[self.own[j]] * directions[:, j]
            move[self.own[j]] = -beta[self.own[j]]
            directions -= np.outer(directions[:, j], directions[self.own[j]])
        self.directions = directions if is_kept.all() else directions[:, is_kept]
        self.own, self._noise = self.own[is_kept], self._noise[is_kept]
        self.curvatures = left[is_kept]
        return move, bool((left * _MOST_CANCELLATION >= before)[is_kept].all())

    def _advance(self, move: Floats, gain: float, strengths: Strengths, last_pass: int) -> None:
        """Move to a better point. A step that does not gain is shortened, and measured again."""
        beta, found, length = self.point.beta, self.point.found, 1.0
        slack, is_rescaling = 1e-12 * found.deciding + self._rounding(), self._rescalings > 0
        if not is_rescaling:
            self._blend = max(self._blend / 5, _LEAST_BLEND)
        elif self._measured > 1:
            self._rescale(found.median_residual)
        while True:
            self._point = None  # or two Hessians would be held at once
            self._point = self.measure(beta + length * move, length * move)
            is_huber = self.regression.kind is Kind.SMOOTH
            change = self.point.found.change if is_huber else self.point.found.loss - found.loss
            change += strengths.change(beta, self.point.beta)
            if change <= slack or is_rescaling or not length:
                return
            least = length * gain / (change + 2 * length * gain)  # of the parabola through both
            length *= min(0.5, least) if least > 0.1 else 0.1
            length *= self._measured < last_pass
            self._blend = min(25 * self._blend, 1.0)

    def _rescale(self, median: float) -> None:
        """Set Huber's threshold from the last fit's residuals, until it stands still."""
        before = self.regression.loss
        if median:
            self._set_threshold(median)
        self._rescalings = 0 if self.regression.loss == before else self._rescalings - 1

    def _set_threshold(self, median: float) -> None:
        loss = cast(Thresholded, self.regression.loss)
        threshold = loss.tuning * median / GAUSSIAN_MEDIAN
        if loss.threshold is None or abs(threshold / loss.threshold - 1) > 0.05:
            self.regression = replace(self.regression, loss=replace(loss, threshold=threshold))

    def _rounding(self) -> float:
        """The gain that rounding alone could show. A link's loss may fall to zero for ever."""
        is_linked = self.regression.kind is Kind.LINKED
        return self.point.found.rounding + is_linked * ROUNDING * self._first_loss

    def _is_resolved(self, size: float) -> bool:
        """Whether double precision can tell the fit from a worse one, or the fit is perfect."""
        found = self.point.found
        is_linked = self.regression.kind is Kind.LINKED
        return is_linked or not found.misses or found.rounding <= _MOST_BLUR * size

    def _is_solved_at_once(self, step: Step, objective: float) -> bool:
        """Whether the model is the loss itself, and the step cancelled few of its digits."""
        if self.regression.kind is not Kind.SQUARED:
            return False
        cancelled = (
            self.point.hessian.diagonal @ step.move**2 + self.point.found.rounding / ROUNDING**0.5
        )
        return bool(cancelled < _MOST_CANCELLATION * objective)

    def _reach(self, move: Floats) -> float:
        """Bound the move of any row's linear predictor, if the loss has a link."""
        if self.regression.kind is not Kind.LINKED:
            return 0.0
        by_feature = (np.abs(move[own]).max() for own in self.arrangement.spans.values())
        sizes = np.append(sum(by_feature), np.abs(move[self.arrangement.count :]))
        return float(self.point.found.reach @ sizes)
