"""The search for a deviance's optimum, which may lie at infinity, or seem to in the pilot."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dcoreset.maths.algebra.basis import Basis
from dcoreset.maths.algebra.linalg import positive_solver
from dcoreset.maths.algebra.matrix import Floats, Rows
from dcoreset.maths.objectives.regression import Regression, Solution
from dcoreset.maths.sampling.influence import FOR_CURVATURE, Influence
from dcoreset.maths.sampling.priority import PrioritySample, weighted
from dcoreset.maths.solvers import minimise
from dcoreset.methods.exact.measuring_pass import Candidate, Measurement, RowRequest
from dcoreset.methods.exact.search import Search

_STALE_MOVE = 0.5  # of the linear predictor, since the sample was drawn, in a hundredth of its rows
_NEWTON_MOVE = 0.2  # of it, in any row: the most for which a quadratic model beats the sample
_MEMORY = 0.2  # the weight of the earlier samples, after a step that went wrong


class DevianceSearch(Search):
    _drawn_at: Floats
    _basis: Basis | None = None
    _was_set_back = False

    def candidate(self) -> Candidate:
        """The first pass that needs no sample sums the Hessian instead, for twice the digits."""
        candidate, regression = super().candidate(), self._regression
        if candidate.request or self._basis is not None or regression.penalty is not None:
            return candidate
        self._basis = Basis.sparse(self._survey.factor.triangle(regression.features))
        return replace(candidate, basis=self._basis)

    def _request(self, contrast: Floats) -> RowRequest | None:
        if self._sample and not self.separating:
            moves = np.abs(self._evidence.z @ (self._beta - self._drawn_at))
            if np.quantile(moves, 0.99) < _STALE_MOVE:
                return None
        self._drawn_at, factor = self._beta, self._survey.factor
        scores = Influence.of(self._regression, self._beta, self._evidence, factor, FOR_CURVATURE)
        return RowRequest(0.0, 2 * self._size, self._floor_share, influence=scores)

    def _step(
        self, measured: Measurement, sample: PrioritySample[Rows]
    ) -> tuple[Regression, Rows, Solution]:
        regression, origin, rows = self._regression, self._survey.origin, weighted(sample)
        if sample.threshold == 0:  # these are all the rows
            solution = minimise(regression, rows, origin, self._beta)
            self.separating = solution.separating
            return regression, rows, solution
        if self.separating:  # any rows that are not separated prove that the table is not
            seen = Rows.concat([self._evidence, rows, self._survey.pilot])
            self.separating = minimise(regression, seen, origin, self._beta).separating
        if self._was_set_back:  # a row that held the fit once may not be in this sample
            rows = Rows.concat([self._evidence.reweighted(_MEMORY), rows.reweighted(1 - _MEMORY)])
        model = regression.corrected(rows, self._beta, measured.pull)
        if (step := minimise(model, rows, origin, self._beta)).converged:
            return model, rows, self._by_newton(step, measured)
        # Too far off for a correction. The sample's own fit is rough, but never wild.
        rough = minimise(regression, rows, origin)
        return model, rows, replace(rough, converged=False)

    def _by_newton(self, step: Solution, measured: Measurement) -> Solution:
        """Where the step is so short that the sample's error is the larger one."""
        if self._basis is None or isinstance(measured.hessian, float):
            return step
        change = self._basis @ positive_solver(measured.hessian)(self._basis.tdot(measured.pull))
        is_short = np.abs(self._evidence.z @ change).max() < _NEWTON_MOVE
        return replace(step, beta=self._beta + change) if is_short else step

    def _move(self, solution: Solution, distance: float, improved: bool) -> None:
        self._was_set_back |= not (improved and solution.converged)
        if improved or not solution.converged:
            self._beta = solution.beta
        else:
            super()._move(solution, distance, improved)

    def is_hopeless(self, passes: int) -> bool:
        """Once the whole loss is less than one wrong row's, the separation is plain."""
        if not self.separating:
            return super().is_hopeless(passes)
        return self.best.objective < 0.5 * self._survey.factor.totals[0] / self._survey.tally.used
