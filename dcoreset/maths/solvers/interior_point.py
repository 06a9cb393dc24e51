"""A primal-dual interior-point method for weighted kinks plus a quadratic.

It minimises, over the step s,

    sum_i max(low_i e_i, high_i e_i) + gradient . s + s' hessian s / 2,   with e = r - A s.

Write e = u - v with u, v >= 0, and let the dual a_i lie `above` low_i and `below` high_i. The
optimum has A'a = gradient + hessian s, u below = 0 and v above = 0. Mehrotra's predictor-corrector
takes those products down to zero, at one small linear system for each step. It keeps them in the
ratio that they start with, which more than halves the steps at an extreme quantile. With no
quadratic this is the Frisch-Newton method of "The Gaussian hare and the Laplacian tortoise".
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from dcoreset.maths.algebra.basis import Basis
from dcoreset.maths.algebra.bordered import Symmetric, gram_of
from dcoreset.maths.algebra.linalg import positive_solver
from dcoreset.maths.algebra.matrix import Floats, Ints, Matrix

_MAX_ITERATIONS = 200
_TARGET_GAP = 1e-13
_TO_BOUNDARY = 0.9995
_HEAVY = 30  # times the median weight
_UNSEEN_MOVE = 1e-3  # of a typical residual: how far an unbalanced dual is taken to push the fit


@dataclass(frozen=True)
class Kinks:
    """The kinked terms. A has the rows of `x`, then one for each coefficient in `coordinates`."""

    x: Matrix
    basis: Basis
    coordinates: Ints
    residuals: Floats
    low: Floats
    high: Floats

    def times(self, step: Floats) -> Floats:
        product = self.x @ step
        if not self.coordinates.size:
            return product
        return np.concatenate([product, (self.basis @ step)[self.coordinates]])

    def tdot(self, values: Floats) -> Floats:
        product = self.x.tdot(values[: len(self.x)])
        if not self.coordinates.size:
            return product
        return product + self.basis.tdot(self._scattered(values))

    def gram(self, weights: Floats) -> Symmetric:
        x, own = self.x, weights[: len(self.x)]
        runs = x.runs(1 if x.sparse is not None else 256)
        gram = reduce(add, (gram_of(x.take(run), own[run]) for run in runs))
        if self.coordinates.size:
            gram = gram + self.basis.of_diagonal(self._scattered(weights), x)
        return gram

    def take(self, rows: Ints) -> Kinks:
        """Keep the given rows of A, which must ascend."""
        of_x, others = np.split(rows, [np.searchsorted(rows, len(self.x))])
        parts = self.residuals[rows], self.low[rows], self.high[rows]
        return Kinks(self.x.take(of_x), self.basis, self.coordinates[others - len(self.x)], *parts)

    def _scattered(self, values: Floats) -> Floats:
        """The values of the coefficients' rows, each at its coefficient."""
        scattered = np.zeros(len(self.basis.mixed))
        scattered[self.coordinates] = values[len(self.x) :]
        return scattered


@dataclass
class _Point:
    """An iterate, or a direction. In a direction, `below` is the negative of `above`."""

    step: Floats
    u: Floats
    v: Floats
    above: Floats
    below: Floats

    @property
    def gap(self) -> float:
        return float(self.u @ self.below + self.v @ self.above)

    def advanced(self, direction: _Point, together: bool) -> _Point:
        """Move the primal and the dual as far along `direction` as leaves them positive."""
        primal = -min((direction.u / self.u).min(), (direction.v / self.v).min())
        dual = -min((direction.above / self.above).min(), (direction.below / self.below).min())
        if together:
            primal = dual = max(primal, dual)
        primal, dual = (_TO_BOUNDARY / max(rate, _TO_BOUNDARY) for rate in (primal, dual))
        return _Point(
            self.step + primal * direction.step,
            self.u + primal * direction.u,
            self.v + primal * direction.v,
            self.above + dual * direction.above,
            self.below + dual * direction.below,
        )


def minimise_kinks(
    kinks: Kinks,
    gradient: Floats,
    hessian: Symmetric,
    rest: float,
    enough: float,
    slack: float = 0.0,
) -> tuple[Floats, float]:
    """Find the best step, and a bound on how far its objective is above the least.

    `rest` is the size of the other terms. The search goes on while the bound is over `enough`.
    It stops early once the bound is under `slack`.
    """
    span, has_quadratic = kinks.high - kinks.low, bool(hessian.any())
    pulls = span * np.abs(kinks.residuals)
    if not (pulls.any() or rest or gradient.any()):
        return np.zeros(len(gradient)), 0.0
    # A few wild rows can make up nearly all of the objective, but must not set the precision.
    cap = 1e3 * float(np.quantile(pulls, 0.9)) or np.inf
    initial = float(np.minimum(pulls, cap).sum()) + rest or 1.0
    shares = _shares(span, len(kinks.x))
    point = _start(kinks, gradient, 0.1 * initial * shares / span)
    u_share, v_share = shares * point.below / span, shares * point.above / span
    best, best_error = point, np.inf
    for _ in range(_MAX_ITERATIONS):
        infeasible = kinks.tdot(kinks.low + point.above) - gradient - hessian @ point.step
        newton = _NewtonSystem(kinks, point, hessian, infeasible)
        predictor = newton.direction(-point.u * point.below, -point.v * point.above)

        gap = point.gap
        size = np.minimum(kinks.high * point.u - kinks.low * point.v, cap).sum() + rest
        error = gap + abs(float(infeasible @ predictor.step))
        if error < best_error:
            best, best_error = point, error
        target = max(min(_TARGET_GAP * (size + 1e-3 * initial), enough or np.inf), slack / 2)
        if not (error > target and 1e-3 * target < gap < 1e30 * initial):
            break

        predicted = point.advanced(predictor, has_quadratic).gap
        mu = min(predicted / gap, 1) ** 3 * gap
        corrector = newton.direction(
            mu * u_share - point.u * point.below - predictor.u * predictor.below,
            mu * v_share - point.v * point.above - predictor.v * predictor.above,
        )
        point = point.advanced(corrector, has_quadratic)
    # The gap bounds the error only while u - v = e, which rounding undoes on a very long detour.
    drift = span @ np.abs(best.u - best.v - kinks.residuals + kinks.times(best.step))
    return best.step, float(best_error + drift + _imbalance(kinks, best, gradient, hessian, cap))


def _imbalance(
    kinks: Kinks, point: _Point, gradient: Floats, hessian: Symmetric, cap: float
) -> float:
    """Bound what the dual's infeasibility may hide. The last Newton system is too skewed to say."""
    if not (rows := len(kinks.x)):
        return 0.0
    span = kinks.high - kinks.low
    size = float(np.minimum(kinks.high * point.u - kinks.low * point.v, cap)[:rows].sum())
    typical = size / span[:rows].sum()
    infeasible = kinks.tdot(kinks.low + point.above) - gradient - hessian @ point.step
    stiffness = kinks.gram(span * typical / (typical + point.u + point.v)) + typical * hessian
    length = np.sqrt(abs(infeasible @ positive_solver(stiffness)(infeasible)))
    return _UNSEEN_MOVE * typical * float(length * np.sqrt(span[:rows].sum()))


def _shares(span: Floats, rows: int) -> Floats:
    """Share out the gap. A heavy row counts as many, or Newton's system would square its weight."""
    shares = np.ones(len(span))
    if rows:
        shares[:rows] = np.maximum(span[:rows] / (_HEAVY * np.median(span[:rows])), 1)
    return shares / shares.sum()


def _start(kinks: Kinks, gradient: Floats, slack: Floats) -> _Point:
    """Start with no step, and the most nearly feasible dual from zero to its range's middle.

    Zero suits a whole table. Of a band around a fit, half the rows lie on either side.
    """
    u, v = np.maximum(kinks.residuals, 0) + slack, np.maximum(-kinks.residuals, 0) + slack
    middle = (kinks.low + kinks.high) / 2
    image = kinks.tdot(middle)
    dual = middle * np.clip(image @ gradient / (image @ image or 1.0), 0, 1)
    return _Point(np.zeros(kinks.x.width), u, v, dual - kinks.low, kinks.high - dual)


class _NewtonSystem:
    """The optimality conditions, linearised at `point` and reduced to the step alone."""

    def __init__(self, kinks: Kinks, point: _Point, hessian: Symmetric, infeasible: Floats) -> None:
        self._kinks, self._point, self._infeasible = kinks, point, infeasible
        self._u_rate, self._v_rate = point.u / point.below, point.v / point.above
        self._weights = 1 / (self._u_rate + self._v_rate)
        self._solve = positive_solver(hessian + kinks.gram(self._weights))

    def direction(self, u_change: Floats, v_change: Floats) -> _Point:
        """The direction that changes u below and v above by the given amounts."""
        u, v = u_change / self._point.below, v_change / self._point.above
        pull = self._weights * (v - u)
        step = self._solve(self._infeasible + self._kinks.tdot(pull))
        dual = pull - self._weights * self._kinks.times(step)
        return _Point(step, u + self._u_rate * dual, v - self._v_rate * dual, dual, -dual)
