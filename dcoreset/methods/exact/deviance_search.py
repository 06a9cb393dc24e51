"""The search for a deviance's optimum, which may lie at infinity, or seem to in the pilot."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcoreset.maths.algebra.basis import Basis
from dcoreset.maths.algebra.linalg import positive_solver
from dcoreset.maths.algebra.matrix import Floats, Rows
from dcoreset.maths.objectives.regression import Regression, Solution
from dcoreset.maths.sampling.influence import FOR_CURVATURE, Influence
from dcoreset.maths.sampling.priority import PrioritySample, weighted
from dcoreset.maths.solvers import minimise
from dcoreset.methods.exact.measuring_pass import Candidate, Measurement, RowRequest
from dcoreset.methods.exact.search import Point, Refined, Search, Step

_STALE_MOVE = 1.5  # of the linear predictor, since the sample was drawn, in a hundredth of its rows
_SHORT = 0.2  # a move of it, in all rows but a thousandth, for which a quadratic model will do
_NEWTON_TOLERANCE = 1e-9  # this decides a verdict. See docs/exact.md
_ASTRAY = 1e4  # times the expected loss. No step is modelled, nor a gain taken, from so far off
_MEMORY = 0.2  # the weight of the earlier samples, after a step that went wrong


@dataclass(frozen=True)
class _Newton:
    """A step with the table's own Hessian, and a second for what the sample says that it leaves."""

    beta: Floats
    gain: float
    left: float  # the second step's gain


class DevianceSearch(Search):
    _newton: _Newton | None = None
    _drawn_at: Floats
    _basis: Basis | None = None
    _was_set_back = False

    def candidate(self) -> Candidate:
        """Describe the fit to measure next. A pass that needs no sample sums the Hessian."""
        candidate, regression = super().candidate(), self._regression
        if candidate.request or regression.penalty is not None:
            return candidate
        if self._basis is None:
            self._basis = Basis.sparse(self._survey.factor.triangle(regression.features))
        return replace(candidate, basis=self._basis)

    def _request(self, contrast: Floats) -> RowRequest | None:
        if self._sample and not self.separation:
            moves = np.abs(self._evidence.z @ (self._beta - self._drawn_at))
            if np.quantile(moves, 0.99) < _STALE_MOVE:
                return None
        self._drawn_at, factor = self._beta, self._survey.factor
        scores = Influence.of(self._regression, self._beta, self._evidence, factor, FOR_CURVATURE)
        return RowRequest(0.0, 2 * self._size, self._floor_share, influence=scores)

    def advance(self, measured: Measurement) -> None:
        """Take in a pass. Where unseen rows swamp the loss, fit afresh with those rows."""
        regression, survey = self._regression, self._survey
        expected = regression.objective(self._evidence, self._beta) + survey.factor.totals[0]
        if measured.loss < _ASTRAY * min(expected, self.best.objective + survey.factor.totals[0]):
            super().advance(measured)
            return
        self._sample, self._was_set_back = None, True
        if measured.sample is not None:
            self._evidence = Rows.concat([self._evidence, measured.sample.rows])
            self._beta = minimise(regression, self._evidence, survey.origin).beta

    def _step(
        self, measured: Measurement, sample: PrioritySample[Rows]
    ) -> tuple[Regression, Rows, Solution]:
        regression, origin, rows = self._regression, self._survey.origin, weighted(sample)
        self._newton = None
        if sample.threshold == 0:  # these are all the rows
            solution = minimise(regression, rows, origin, self._beta)
            self.separation = solution.separation
            return regression, rows, solution
        if self.separation:  # any rows that are not separated prove that the table is not
            seen = Rows.concat([self._evidence, rows, self._survey.pilot])
            self.separation = minimise(regression, seen, origin, self._beta).separation
        if self._was_set_back:  # a row that held the fit once may not be in this sample
            rows = Rows.concat([self._evidence.reweighted(_MEMORY), rows.reweighted(1 - _MEMORY)])
        model = regression.corrected(rows, self._beta, measured.pull)
        self._newton = self._by_newton(measured, rows)
        if self._newton is not None:
            redundant = np.setdiff1d(regression.features, self._geometry.independent)
            return model, rows, Solution(self._newton.beta, True, redundant)
        if (step := minimise(model, rows, origin, self._beta)).converged:
            return model, rows, step
        # Too far off for a correction. The sample's own fit is rough, but never wild.
        rough = minimise(regression, rows, origin)
        return model, rows, replace(rough, converged=False)

    def _by_newton(self, measured: Measurement, rows: Rows) -> _Newton | None:
        """Take a Newton step, if it is so short that the sample need only give its third order."""
        if (basis := self._basis) is None or isinstance(hessian := measured.hessian, float):
            return None
        solve, pull = positive_solver(hessian), basis.tdot(measured.pull)
        if np.quantile(np.abs(moves := rows.z @ (basis @ (step := solve(pull)))), 0.999) > _SHORT:
            return None
        loss, r = self._regression.loss_on(rows.z), self._regression.residuals(rows.z, self._beta)
        slopes, bends = loss.derivative(r), loss.curvature(r)
        beyond = loss.value(r - moves) - loss.value(r) + moves * (slopes - moves * bends / 2)
        left = rows.weights * (loss.derivative(r - moves) - slopes + moves * bends)
        second = solve(rest := basis.tdot(rows.z.tdot(left)))
        gain = float(pull @ step + rest @ second) / 2 - float(rows.weights @ beyond)
        if not gain >= 0:
            return None
        return _Newton(self._beta + basis @ (step + second), gain, float(rest @ second) / 2)

    def _verdict(self, step: Step, measured: Measurement) -> Refined | None:
        here = step.start
        if (newton := self._newton) is None:
            found = super()._verdict(step, measured)
            moves = np.abs(self._evidence.z @ (step.beta - here.beta))
            if found and moves.max() > _SHORT and 0 <= step.gain <= self._tolerance * step.size:
                return replace(found, point=here)  # so long a step may meet a row not in the sample
            return found
        if newton.left > _NEWTON_TOLERANCE * step.size:
            return None
        there = Point(newton.beta, here.objective - newton.gain)
        return Refined(there, here, f"an exact Newton step left under {_NEWTON_TOLERANCE:g}")

    def _move(self, solution: Solution, distance: float, improved: bool) -> None:
        self._was_set_back |= not (improved and solution.converged)
        if improved or not solution.converged:
            self._beta = solution.beta
        else:
            super()._move(solution, distance, improved)

    def is_hopeless(self, passes: int) -> bool:
        """Give up on a separation too, once the whole loss is less than one wrong row's."""
        if not self.separation:
            return super().is_hopeless(passes)
        return self.best.objective < 0.5 * self._survey.factor.totals[0] / self._survey.tally.used
