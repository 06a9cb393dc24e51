"""Newton's method on the whole table. Each pass measures a fit, and the driver takes a step."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from dcoreset.budgets import BUDGETS
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.objectives.deviances import Deviance, constant_fit, overflow
from dcoreset.maths.objectives.losses import Kind, Thresholded
from dcoreset.maths.objectives.precision import ROUNDING, typical_size
from dcoreset.maths.objectives.regression import GAUSSIAN_MEDIAN, Regression
from dcoreset.maths.solvers.audit import UNRESOLVED, Verdict
from dcoreset.maths.solvers.conjugate import Hessian, OffDiagonal, reciprocal
from dcoreset.maths.solvers.sparse_steps import Quadratic, Step, Strengths
from dcoreset.methods.coreset.planning import memory_limit
from dcoreset.methods.sparse.arrangement import Arrangement
from dcoreset.methods.sparse.directions import MOST_CANCELLATION, Directions
from dcoreset.methods.sparse.inventory import Inventory
from dcoreset.methods.sparse.measuring import Measurement, Measuring, Position, StreamedPairs
from dcoreset.methods.sparse.thin_levels import ThinLevels
from dcoreset.passes.blockwise import FirstPass
from dcoreset.passes.runner import Passes

_TOLERANCE = 1e-9  # of the deciding loss, for the last step's gain
_SMALL_MOVE = 1e-3  # of a linear predictor: the last step leaves about its square
_FLIGHT = 0.1  # a separated row moves about 1 in every step, while the others stand still
_SLIGHT_DAMPING = 0.01
_MOST_BLUR = 2e-5  # of the deciding loss, for roundings 20 times the usual
_LAST_BLEND, _LEAST_BLEND = 1e-2, 1e-4
_MOST_RESCALINGS = 8
_PAIR_BYTES = 100  # of the driver's memory, for each pair that it holds and merges

_BY_NEWTON = Verdict(f"a step with the table's sparse Hessian gained under {_TOLERANCE:g}")
_BY_EQUATIONS = Verdict("solved from the table's sparse normal equations")


@dataclass(frozen=True)
class Point:
    """What a pass found at a fit. The Hessian's variables are the levels, then the directions."""

    beta: Floats
    found: Measurement
    hessian: Hessian
    pull: Floats
    secants: Floats  # each level's, for Huber's loss


@dataclass(frozen=True)
class Optimum:
    beta: Floats
    objective: float
    verdict: Verdict
    flight: Floats | None = None  # a move along which the loss falls for ever


class Search:
    """Finds the optimum of one target and loss, under one penalty after another."""

    point: Point  # the latest

    def __init__(
        self,
        passes: Passes,
        inventory: Inventory,
        first_pass: FirstPass,
        arrangement: Arrangement,
        regression: Regression,
    ) -> None:
        self.passes, self.first_pass, self.arrangement = passes, first_pass, arrangement
        self.regression, self.directions = regression, Directions.of(arrangement)
        self.thin = ThinLevels.unknown(arrangement, inventory.rows)
        self._is_linked = regression.kind is Kind.LINKED
        self._most_pairs = int(min(BUDGETS.level_pairs, memory_limit() / _PAIR_BYTES))
        self._last_product = passes.count + BUDGETS.product_passes
        self._blend, self._rescalings, self._measured = 1.0, 0, 0
        targets = regression.targets(inventory.ordinary_rows.shifted(-first_pass.origin))
        self._unit = 0.0 if self._is_linked else typical_size(targets)
        if isinstance(regression.loss, Thresholded) and regression.loss.threshold is None:
            self._rescalings = _MOST_RESCALINGS
            self._set_threshold(self._unit or 1.0)
        self._measure(start := self._start(inventory, offsets=-targets), 0 * start)
        if not math.isfinite(first_loss := self.point.found.loss):
            raise overflow()
        self._first_loss = first_loss if self._is_linked else 0.0  # from which it may fall for ever
        curvatures = self.point.hessian.corner.diagonal()
        self.directions = self.directions.with_noise(curvatures, inventory, arrangement.columns)

    def optimum(self, l1: float = 0.0, l2: float = 0.0) -> Optimum:
        """Minimise the loss plus l1 sum(|b|) + l2 sum(b^2), from the latest point."""
        arrangement, last_pass = self.arrangement, self._measured + BUDGETS.newton_passes
        is_held = ~arrangement.layout.absorbed[arrangement.columns] & (arrangement.columns > 0)
        strengths = Strengths(l1 * is_held, l2 * is_held)
        while True:
            found, penalty = self.point.found, strengths.at(self.point.beta)
            step, move = self._step(strengths, size := found.deciding + penalty)
            beta = self.point.beta
            end = Optimum(beta + move, max(found.loss + penalty - step.gain, 0.0), _BY_NEWTON)
            is_settled = step.is_solved and self._is_settled()
            if is_settled and self._is_solved_at_once(step, end.objective):
                return replace(end, verdict=_BY_EQUATIONS)
            if self._is_separated(step, move, move * is_held * (l1 + l2 > 0)):
                return replace(end, verdict=Verdict(), flight=move)
            is_near = is_settled and step.gain <= _TOLERANCE * size + self._rounding()
            is_stuck = step.gain <= _TOLERANCE * size or not self.point.hessian.pairs.most_steps
            is_last = self._measured >= last_pass or (is_stuck and not step.is_solved)
            if is_near and (is_last or not self._is_linked or self.reach(move) <= _SMALL_MOVE):
                is_blurred = found.misses and found.rounding > _MOST_BLUR * size
                return replace(end, verdict=UNRESOLVED) if is_blurred else end
            if is_last:
                doubt = f"no certificate was reached in {self.passes.count} passes"
                return Optimum(beta, found.loss + penalty, Verdict(doubt=doubt))
            self._advance(move, step.gain, strengths, last_pass)

    def refit_directions(self, beta: Floats) -> None:
        """Take the levels out of the directions again, by the curvature that the model expects."""
        self._measure(beta, 0 * beta, is_classical=True)
        self.directions = replace(self.directions, are_known=False)
        self._step(Strengths(0 * beta, 0 * beta), self.point.found.deciding)

    def _start(self, inventory: Inventory, offsets: Floats) -> Floats:
        """Start from a constant. The origin has taken it out already, unless there is a link."""
        arrangement, regression = self.arrangement, self.regression
        beta, totals = np.zeros(len(arrangement.free)), inventory.moments.totals
        if self._is_linked:
            means = np.full(len(offsets), totals[regression.target] / totals[0])
            constant = constant_fit(regression.deviance, means, np.ones(len(means)), offsets)
            if arrangement.whole:
                beta[arrangement.spans[arrangement.whole[0]]] = constant
            elif arrangement.layout.design.intercept:
                beta[arrangement.count] = constant
        return beta

    def _measure(self, beta: Floats, last_move: Floats, is_classical: bool = False) -> None:
        """Take a pass at a fit. It also counts the levels' rows, until the thin ones are known."""
        vars(self).pop("point", None)  # or two Hessians would be held at once
        arrangement, thin, vectors = self.arrangement, self.thin, self.directions.vectors
        contrast = self.regression.contrast(arrangement.in_z(beta))[arrangement.columns]
        position = Position(
            arrangement, self.regression, contrast, thin.spent, self._blend, is_classical
        )
        step = Measuring.of(
            position,
            last_move,
            vectors,
            self._unit,
            self._most_pairs,
            wants_counts=not thin.is_complete,
            unsized=thin.alone if self._rescalings else None,
        )
        sums = self.passes.again("Newton step", step, self.first_pass)
        self._measured += 1
        if sums.counts is not None:
            self.thin = thin.counted(arrangement, sums.counts.total().T)
        [diagonal], pairs = sums.diagonal.total(), cast(OffDiagonal | None, sums.pairs.total())
        if pairs is None:
            self._most_pairs = 0
            pairs = StreamedPairs(
                self.passes, self.first_pass, position, diagonal, self._last_product
            )
        pull, cross, secants = np.vsplit(sums.by_level.total(), [1, 1 + vectors.shape[1]])
        found, corner = sums.measurement, sums.measurement.corner
        hessian = Hessian(arrangement.sizes[0], diagonal, pairs, cross.T, (corner + corner.T) / 2)
        self.point = Point(beta, found, hessian, np.append(pull, found.pull), secants.sum(axis=0))

    def _step(self, strengths: Strengths, size: float) -> tuple[Step, Floats]:
        """Find the step from the latest point, and its move of each place. The directions turn."""
        arrangement, directions, point = self.arrangement, self.directions, self.point
        places = np.append(np.arange(count := arrangement.count), directions.own)
        own, start = Strengths(strengths.l1[places], strengths.l2[places]), point.beta[places]
        pulls, curvatures = own.downhill(start, point.pull)[:count], point.hessian.of_levels
        lone = self._lone_moves(pulls)
        damping = np.divide(pulls, lone, out=np.zeros(count), where=lone != 0) - curvatures
        # Slight damping helps a level little, and would hold back the moves that levels share.
        damping[damping <= curvatures * (_SLIGHT_DAMPING if self._is_linked else 1)] = 0
        is_trusted = arrangement.is_penalised or directions.are_known
        may_be_rough = is_trusted and self.regression.kind is not Kind.SQUARED
        model = Quadratic(
            point.hessian, point.pull, arrangement.free[places], damping, size, may_be_rough
        )
        if arrangement.is_penalised:
            step = model.penalised_step(own, start)
        else:
            step = model.plain_step(directions.noise)
        move = directions.in_places(step.move)
        # Damping can only shorten a move. The first category's are solved last, and may be longer.
        if self._is_linked and arrangement.features[0] in arrangement.plain:
            shortfall = (lone - pulls * reciprocal(curvatures + damping)) * arrangement.free[:count]
            move[: arrangement.sizes[0]] += shortfall[: arrangement.sizes[0]]
        if step.remainders is None:
            return step, move
        self.directions, (beta, move) = directions.turned(step.remainders, point.beta, move)
        self.point = replace(point, beta=beta)
        if self._is_settled():
            self.directions = self.directions.for_good()
        return step, move

    def _lone_moves(self, pulls: Floats) -> Floats:
        """Find how far each level should move, were it the only one to. Newton may overshoot.

        Under Huber's loss, that is as far as is safe, or a threshold if that is further.
        """
        arrangement, loss, point = self.arrangement, self.regression.loss, self.point
        if isinstance(loss, Thresholded) and loss.threshold:
            safety = np.minimum(point.secants, np.abs(pulls) / loss.threshold)
            return pulls * reciprocal(point.hessian.of_levels + safety)
        newton = pulls * reciprocal(point.hessian.of_levels)
        if not isinstance(loss, Deviance):
            return newton
        categories = [own for own in arrangement.features if own.kind != "slopes"]
        return np.where(arrangement.marks(categories), loss.common_move(newton), newton)

    def _advance(self, move: Floats, gain: float, strengths: Strengths, last_pass: int) -> None:
        """Move to a better point. A step that does not gain is shortened, and measured again."""
        beta, found, length = self.point.beta, self.point.found, 1.0
        slack, is_rescaling = 1e-12 * found.deciding + self._rounding(), self._rescalings > 0
        if not is_rescaling:
            self._blend = max(self._blend / 5, _LEAST_BLEND)
        elif self._measured > 1:
            self._rescalings = self._set_threshold(found.median_residual) * (self._rescalings - 1)
        while True:
            self._measure(beta + length * move, length * move)
            is_huber = self.regression.kind is Kind.SMOOTH
            change = self.point.found.change if is_huber else self.point.found.loss - found.loss
            change += strengths.change(beta, self.point.beta)
            if change <= slack or is_rescaling or not length:
                return
            least = length * gain / (change + 2 * length * gain)  # of the parabola through both
            length *= (min(0.5, least) if least > 0.1 else 0.1) * (self._measured < last_pass)
            self._blend = min(25 * self._blend, 1.0)

    def _set_threshold(self, median: float) -> bool:
        """Set Huber's threshold by the median residual. Returns whether that was a real change."""
        loss = cast(Thresholded, self.regression.loss)
        threshold = loss.tuning * median / GAUSSIAN_MEDIAN
        if not median or (loss.threshold and abs(threshold / loss.threshold - 1) < 0.05):
            return False
        self.regression = replace(self.regression, loss=replace(loss, threshold=threshold))
        return True

    def _is_settled(self) -> bool:
        """Whether the latest pass measured the problem itself, with its true curvature."""
        is_eased = self.regression.kind is Kind.SMOOTH and self._blend > _LAST_BLEND
        are_known = self.arrangement.is_penalised or self.directions.are_known
        return are_known and self.thin.is_complete and not is_eased

    def _is_solved_at_once(self, step: Step, objective: float) -> bool:
        """Whether the model is the loss itself, and the step cancelled few of its digits."""
        cancelled = float(self.point.hessian.diagonal @ step.move**2)
        is_precise = cancelled < MOST_CANCELLATION * objective
        is_resolved = self.point.found.rounding < _TOLERANCE**2 * objective
        return self.regression.kind is Kind.SQUARED and is_precise and is_resolved

    def _is_separated(self, step: Step, move: Floats, held_move: Floats) -> bool:
        """Whether only rows with no loss left are still moving, and no penalty will stop them."""
        found = self.point.found
        is_fleeing = found.fleeing > max(_FLIGHT, 1e6 * found.moving)
        is_spent = step.gain <= _TOLERANCE * max(found.loss, 1e-3 * self._first_loss)
        if not (is_fleeing and is_spent and self.thin.is_complete):
            return False
        return self.reach(move) > _FLIGHT and self.reach(held_move) <= _SMALL_MOVE

    def _rounding(self) -> float:
        """The gain that rounding alone could show."""
        return self.point.found.rounding + ROUNDING * self._first_loss

    def reach(self, move: Floats) -> float:
        """Bound what a move does to any row's linear predictor."""
        by_feature = (np.abs(move[own]).max() for own in self.arrangement.spans.values())
        sizes = np.append(sum(by_feature), np.abs(move[self.arrangement.count :]))
        return float(self.point.found.reach @ sizes)
