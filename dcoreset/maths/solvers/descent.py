"""Proximal Newton descent: the one loop behind every pairing of a loss and a penalty.

Each round keeps the objective's kinks as they are, replaces its smooth parts by quadratics, solves
that model, and searches the line to its solution.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcoreset.maths.algebra.basis import Basis
from dcoreset.maths.algebra.bordered import Symmetric, gram_of, plus_diagonal, zeros_for
from dcoreset.maths.algebra.linalg import is_diagonal, positive_solver
from dcoreset.maths.algebra.matrix import Floats, Ints, Rows
from dcoreset.maths.objectives import precision
from dcoreset.maths.objectives.deviances import Deviance, Tethered, constant_fit, overflow
from dcoreset.maths.objectives.losses import Kind
from dcoreset.maths.objectives.penalties import safe_curvature
from dcoreset.maths.objectives.regression import Regression
from dcoreset.maths.solvers.interior_point import Kinks, minimise_kinks
from dcoreset.maths.solvers.working_set import minimise_many

# Shares of the deciding rows' loss. See docs/exact.md.
ACCEPTED_GAP = 1e-10  # of a model's solution: the interior-point method aims at 1e-13
IDLE_GAIN = 1e-14  # a round that gains less has met the rounding of the sum itself
_NEWTON_GAIN = 1e-12  # a deviance has its true curvature: the next gain is the square of this
_FREE_ZEROS = 1e-12  # what setting tiny coefficients to zero may cost
_LONG_STEP = 1e-3  # after a larger gain, the residuals are computed afresh

_HOPELESS_GAP = 1e-5  # of the objective that a model starts from
_LONGEST_MOVE = 1e4  # of a linear predictor, where its loss is a straight line
_STALLED_MOVE = 0.5  # each step moves the row that stalls it by about 1
_MAX_ROUNDS = 500
_TETHERED_ROUNDS = 50  # a model that needs more is too far from its anchor to be of use
_MAX_RETRIES = 4  # of a model whose solution is short of the accepted gap


@dataclass(frozen=True)
class _Fit:
    beta: Floats
    residuals: Floats
    horizon: Floats
    size: float  # the deciding rows' loss, and the penalty
    terms: float  # what a typical fitted value is summed from
    noise: float  # the loss that rounding would leave to a perfect fit


class Descent:
    """Minimises a regression over some rows, by steps in the coordinates of `basis`."""

    def __init__(
        self, regression: Regression, rows: Rows, basis: Basis, slack: float = 0.0
    ) -> None:
        self._regression, self._rows, self._basis = regression, rows, basis
        self._x, self._y = basis.image(rows.z), regression.targets(rows.z)
        self._loss, self._unit = regression.loss_on(rows.z), regression.unit(rows.z)
        self._kind, self._slack = regression.kind, slack
        linear = regression.linear
        self._linear = np.zeros(len(basis)) if linear is None else basis.tdot(linear)
        self._kinked: Ints = np.zeros(0, dtype=np.intp)
        self._reach = 10.0  # in horizons
        # The slopes that the last model predicted.
        self._loss_force: Floats = np.zeros(len(rows))
        self._penalty_force: Floats = np.zeros(len(regression.penalised))

    def first_guess(self) -> Floats:
        """Guess a fit: least squares with the wildest targets pulled in, or a constant.

        The constant is for a deviance. Under a penalty, least squares is shrunk while that helps.
        """
        regression, y = self._regression, self._y
        if self._kind is Kind.LINKED:
            return self._constant_guess(regression.deviance)
        if self._unit:
            limit = 100 * min(np.quantile(np.abs(y), 0.9), 100 * self._unit)
            y = np.clip(y, -limit, limit)
        beta = self._fitted_to(y)
        if regression.penalty is None:
            return beta
        zero, guesses = np.zeros(self._rows.z.width), (beta * 0.01**k for k in range(10))
        return min(guesses, key=lambda guess: regression.change(self._rows, zero, guess))

    def _constant_guess(self, loss: Deviance) -> Floats:
        """The best constant beside the offsets, or beside what the features leave of them."""
        regression, rows = self._regression, self._rows
        y, zero = rows.z.dense[:, regression.target], np.zeros(rows.z.width)
        has_intercept = 0 in regression.features
        ones = np.eye(1, len(zero))[0] if has_intercept else self._fitted_to(np.ones(len(rows)))
        starts = [zero] if regression.offset is None else [self._fitted_to(self._y), zero]
        guesses = (
            beta + ones * constant_fit(loss, y, rows.weights, -regression.residuals(rows.z, beta))
            for beta in starts
        )
        best = min([*guesses, zero], key=lambda guess: regression.objective(rows, guess))
        if regression.overflows(rows.z, best):
            raise overflow()
        return best

    def _fitted_to(self, y: Floats) -> Floats:
        """The least-squares coefficients."""
        x, weights = self._x, self._rows.weights
        gram = gram_of(x, weights)
        solve = positive_solver(plus_diagonal(gram, 1e-10 * gram.diagonal()))
        return self._basis @ solve(x.tdot(weights * y))

    def run(self, beta: Floats) -> tuple[Floats, bool]:
        """Descend from `beta` to a minimum, local unless convex. Also says if that converged."""
        kind, penalty = self._kind, self._regression.penalty
        is_own_model = kind is Kind.KINKED and (penalty is None or penalty.is_own_model)
        fit, idle, retries = self._at(beta), 0, 0
        for _ in range(_TETHERED_ROUNDS if isinstance(self._loss, Tethered) else _MAX_ROUNDS):
            step, gap = self._step(fit)
            moves = self._x @ step
            if is_own_model and not gap <= (_HOPELESS_GAP + self._slack) * self._model_size(fit):
                return fit.beta + self._basis @ step, False  # most likely it has no minimum
            if self._went_too_far(fit, moves):
                gap, retries = np.inf, 0
            length, gain = (1.0, np.inf) if is_own_model else self._search(fit, step, moves)
            is_long = gain > _LONG_STEP * fit.size
            residuals = None if is_long else fit.residuals - length * moves
            beta = fit.beta + length * (self._basis @ step)
            fit = self._with_true_zeros(self._at(beta, residuals))
            solved = gap <= max(ACCEPTED_GAP, 2 * self._slack) * fit.size + fit.noise
            if is_own_model:
                retries += 1
                if solved or retries > _MAX_RETRIES:
                    return fit.beta, solved
                if retries > 2:  # what is left may be the rounding of the far rows
                    self._reach /= 100
                continue
            is_perfect = fit.size <= fit.noise
            least = _NEWTON_GAIN if kind is Kind.LINKED else IDLE_GAIN
            if self._slack and not self._may_be_stalled(step):
                least = self._slack
            idle = idle + 1 if gain <= least * fit.size + is_perfect * fit.noise else 0
            is_newton = kind in (Kind.SQUARED, Kind.LINKED) and length == 1 and solved
            if idle >= (1 if is_newton else 3):
                return fit.beta, solved
        return fit.beta, False

    def _may_be_stalled(self, step: Floats) -> bool:
        """Whether a wild feature may hold a deviance back, so that a small gain says nothing."""
        numbers = self._rows.z.dense[:, 1:]
        moves = numbers @ (self._basis @ step)[1 : 1 + numbers.shape[1]]
        return self._kind is Kind.LINKED and bool(np.abs(moves).max() > _STALLED_MOVE)

    def _at(self, beta: Floats, residuals: Floats | None = None) -> _Fit:
        """Describe a fit. Given residuals keep their rounding, so the descent cannot chase it."""
        regression, z, weights = self._regression, self._rows.z, self._rows.weights
        fitted = z @ beta
        residuals = self._y - fitted if residuals is None else residuals
        horizon, terms = precision.horizon(self._unit, fitted), precision.typical_terms(z, beta)
        size = precision.deciding_loss(self._loss, weights, residuals, horizon)
        noise = regression.rounding_loss(self._rows, terms)
        return _Fit(beta, residuals, horizon, size + regression.penalty_at(beta), terms, noise)

    def _search(self, fit: _Fit, step: Floats, moves: Floats) -> tuple[float, float]:
        """A step length, halved for as long as that helps, and what it gains."""
        regression, change = self._regression, self._basis @ step
        penalty, slack = regression.penalty_at(fit.beta), IDLE_GAIN * fit.size

        def gain_at(length: float) -> float:
            losses = precision.loss_changes(self._loss, fit.residuals, length * moves)
            rise = regression.penalty_at(fit.beta + length * change) - penalty
            return -float(self._rows.weights @ losses + rise + length * (self._linear @ step))

        with np.errstate(over="ignore", invalid="ignore"):
            length, gain = 1.0, gain_at(1.0)
            for _ in range(60):
                shorter = gain_at(length / 2)
                if gain >= -slack and shorter <= gain + slack:
                    return length, gain
                length, gain = length / 2, shorter
        return 0.0, 0.0

    def _with_true_zeros(self, fit: _Fit) -> _Fit:
        """Interior points only approach zero. Set tiny coefficients to it where that is free."""
        beta, regression, columns = fit.beta, self._regression, self._kinked
        if self._kind is Kind.KINKED and np.mean(self._y == 0) > 0.25:
            columns = regression.features  # the fit may be zero, and pass through those rows
        if not len(columns):
            return fit
        sizes = np.abs(beta / self._coefficient_units(fit))[columns]
        for tiny in (1e-6, 1e-8, 1e-10):
            if not len(near := columns[(sizes > 0) & (sizes < tiny)]):
                break
            snapped = beta.copy()
            snapped[near] = 0
            if regression.change(self._rows, beta, snapped) <= _FREE_ZEROS * fit.size:
                return self._at(snapped, fit.residuals - self._rows.z @ (snapped - beta))
        return fit

    def _coefficient_units(self, fit: _Fit) -> Floats:
        """For each column, the size of a coefficient that matters."""
        z, weights = self._rows.z, self._rows.weights
        y = np.clip(self._y, -fit.horizon, fit.horizon)
        spread = np.sqrt(weights @ (y**2 + (z @ fit.beta) ** 2)) or np.sqrt(weights.sum())
        norms = np.sqrt(z.squares().tdot(weights))
        return spread / np.where(norms > 0, norms, 1.0)

    def _step(self, fit: _Fit) -> tuple[Floats, float]:
        """The solution of the model at `fit`, and a bound on its excess in that model."""
        regression, basis, x, weights = self._regression, self._basis, self._x, self._rows.weights
        beta, r, penalised = fit.beta, fit.residuals, regression.penalised
        gradient, l1 = self._linear.copy(), 0 * beta
        hessian = zeros_for(x)
        if regression.penalty is not None:
            floor = 1e-12 * self._coefficient_units(fit)[penalised]
            local = regression.penalty.local(beta[penalised], floor, self._penalty_force)
            slopes = 0 * beta
            slopes[penalised], l1[penalised] = local.gradient, local.l1
            gradient, hessian = gradient + basis.tdot(slopes), self._in_basis(local.hessian)
        enough, slack = (ACCEPTED_GAP * fit.size + fit.noise) / 10, self._slack * fit.size
        kinked = self._kinked = np.flatnonzero(l1)
        residuals, low, high = -beta[kinked], -l1[kinked], l1[kinked]

        if (sides := self._sides(fit)) is not None:
            limit = self._reach * fit.horizon  # a far row's kink does not matter until it is near
            residuals = np.concatenate([np.clip(r, -limit, limit), residuals])
            low = np.concatenate([weights * sides[0], low])
            high = np.concatenate([weights * sides[1], high])
            kinks = Kinks(x, basis, kinked, residuals, low, high)
            step, gap = minimise_many(kinks, gradient, hessian, enough, slack)
        else:
            slope = self._loss.derivative(r)
            curvature = self._curvature(fit, slope)
            gradient -= x.tdot(weights * slope)
            hessian = hessian + gram_of(x, weights * curvature)
            if len(kinked):
                no_rows = x.take(slice(0))
                kinks = Kinks(no_rows, basis, kinked, residuals, low, high)
                step, gap = minimise_kinks(kinks, gradient, hessian, fit.size, enough, slack)
            else:
                step, gap = -positive_solver(hessian)(gradient), 0.0
            self._loss_force = slope - curvature * (x @ step)
        if regression.penalty is not None:
            self._penalty_force = local.gradient + local.hessian @ (basis @ step)[penalised]
        return step, gap

    def _in_basis(self, hessian: Floats) -> Symmetric:
        """Convert the penalty's Hessian, which is diagonal for most, to the basis."""
        penalised, width = self._regression.penalised, self._rows.z.width
        if is_diagonal(hessian):
            diagonal = np.zeros(width)
            diagonal[penalised] = hessian.diagonal()
            return self._basis.of_diagonal(diagonal, self._x)
        bends = np.zeros((width, width))
        bends[np.ix_(penalised, penalised)] = hessian
        return self._basis.congruent(bends)

    def _model_size(self, fit: _Fit) -> float:
        """The objective of a kinked loss, with the far rows pulled in as the model has them."""
        pulled_in = np.minimum(np.abs(fit.residuals), self._reach * fit.horizon)
        return float(self._rows.weights @ pulled_in) + fit.size + fit.noise

    def _went_too_far(self, fit: _Fit, moves: Floats) -> bool:
        """Whether the step came near a kink that was pulled in. If so, the next looks further."""
        power, limit = self._regression.loss.power, self._reach * fit.horizon
        if power is None or power > 1:
            return False
        pulled_in = np.abs(fit.residuals) > limit
        is_far = bool((pulled_in & (moves * np.sign(fit.residuals) > limit / 2)).any())
        self._reach = min(100 * self._reach, 1e6) if is_far else 10.0
        return is_far

    def _floor(self, fit: _Fit) -> float:
        """A residual that is as good as zero."""
        return 1e-14 * (fit.terms + self._unit or float(np.abs(self._y).mean()) or 1.0)

    def _sides(self, fit: _Fit) -> tuple[Floats | float, Floats | float] | None:
        """The two slopes of each row's kink, or None if the loss is smooth."""
        loss, sizes = self._loss, np.abs(fit.residuals)
        if loss.power is None or loss.power >= 1:
            return loss.slopes
        # Concave in |r|, so its tangent lies above it. The offset keeps the slope finite.
        tangent = loss.derivative(sizes + 1e-3 * np.median(sizes) + self._floor(fit))
        return -tangent, tangent

    def _curvature(self, fit: _Fit, slope: Floats) -> Floats:
        loss, floor = self._loss, self._floor(fit)
        if self._kind is Kind.LINKED:
            longest = np.maximum(_LONGEST_MOVE, 100 * np.abs(fit.residuals))
            return np.maximum(loss.curvature(fit.residuals), np.abs(slope) / longest)
        away = np.where(np.abs(fit.residuals) < floor, floor, fit.residuals)
        secant = np.maximum(loss.derivative(away) / away, 0)
        if not loss.convex:
            return secant
        return safe_curvature(secant, np.maximum(loss.curvature(away), 0), slope, self._loss_force)
