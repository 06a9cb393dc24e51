"""Proximal Newton descent: the one loop behind every pairing of a loss and a penalty.

Each round keeps the objective's kinks as they are, replaces its smooth parts by quadratics, solves
that model, and searches the line to its solution.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcoreset.maths.linalg import positive_solver
from dcoreset.maths.losses import Loss
from dcoreset.maths.matrix import Floats, Ints, Matrix
from dcoreset.maths.penalties import Penalty, safe_curvature
from dcoreset.maths.solvers.interior_point import Kinks, minimise_kinks

_MAX_ROUNDS = 500
_TOLERANCE = 1e-14
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Objective:
    """sum(weights loss(y - x b)) + penalty(b[penalised]) + linear . b."""

    x: Matrix
    y: Floats
    weights: Floats
    loss: Loss
    linear: Floats
    penalty: Penalty | None
    penalised: Ints

    def size(self, b: Floats) -> float:
        """The terms that cannot be negative."""
        penalty = 0.0 if self.penalty is None else self.penalty.value(b[self.penalised])
        return float(self.weights @ self.loss.value(self.y - self.x @ b)) + penalty

    def value(self, b: Floats) -> float:
        return self.size(b) + float(self.linear @ b)


def descend(objective: Objective, b: Floats) -> tuple[Floats, bool]:
    """A minimiser, local if the objective is not convex, and whether the descent converged."""
    model = _Model(objective, b)
    one_round = objective.loss.slopes is not None and (
        objective.penalty is None or objective.penalty.is_own_model
    )
    value, idle, solved = objective.value(b), 0, False
    for _ in range(_MAX_ROUNDS):
        size = objective.size(b)
        step, solved = model.step(b, size)
        step = _with_true_zeros(objective, b + step, model.unit, model.kinked) - b
        if one_round:
            return b + step, solved
        length, lowered = _search(objective, b, step, value + _ROUNDING * size)
        b, gain, value = b + length * step, value - lowered, min(value, lowered)
        idle = idle + 1 if gain <= _TOLERANCE * size + model.noise else 0
        if idle == (1 if objective.loss.power == 2 and length == 1 else 3):
            return _with_true_zeros(objective, b, model.unit, model.kinked), solved
    return b, False


def _search(objective: Objective, b: Floats, step: Floats, ceiling: float) -> tuple[float, float]:
    """A step length, halved for as long as that helps, and the value it reaches."""
    with np.errstate(over="ignore", invalid="ignore"):
        length, value = 1.0, objective.value(b + step)
        for _ in range(60):
            shorter = objective.value(b + length / 2 * step)
            if value <= ceiling and shorter >= value - _ROUNDING * abs(value):
                return length, value
            length, value = length / 2, shorter
    return 0.0, ceiling


def _with_true_zeros(objective: Objective, b: Floats, unit: Floats, kinked: Ints) -> Floats:
    """Interior points only approach zero. Set the tiny coefficients to it where that is free."""
    for tiny in (1e-6, 1e-8, 1e-10):
        near = kinked[(np.abs(b) < tiny * unit)[kinked] & (b[kinked] != 0)]
        if not len(near):
            break
        snapped = b.copy()
        snapped[near] = 0
        if objective.value(snapped) <= objective.value(b) + 1e-12 * objective.size(b):
            return snapped
    return b


class _Model:
    """Builds and solves the local models, and remembers the slopes that the last one predicted."""

    def __init__(self, objective: Objective, b: Floats) -> None:
        self._objective = objective
        x, y, weights = objective.x, objective.y, objective.weights
        spread = np.sqrt(weights @ (y**2 + (x @ b) ** 2) / weights.sum()) or 1.0
        columns = np.sqrt(x.squares().tdot(weights) / weights.sum())
        self.unit = spread / np.where(columns > 0, columns, 1.0)  # of a coefficient that matters
        self.kinked: Ints = np.zeros(0, dtype=np.intp)
        self._floor = 1e-13 * (float(np.median(np.abs(y) + np.abs(x @ b))) or spread)
        self.noise = float(weights.sum() * objective.loss.value(np.array([1e-2 * self._floor]))[0])
        self._loss_force: Floats = np.zeros(len(y))
        self._penalty_force: Floats = np.zeros(len(objective.penalised))

    def step(self, b: Floats, size: float) -> tuple[Floats, bool]:
        objective = self._objective
        x, weights, penalised = objective.x, objective.weights, objective.penalised
        r = objective.y - x @ b
        gradient, hessian, l1 = (
            objective.linear.copy(),
            np.zeros((len(b), len(b))),
            np.zeros(len(b)),
        )
        if objective.penalty is not None:
            floor = 1e-12 * self.unit[penalised]
            local = objective.penalty.local(b[penalised], floor, self._penalty_force)
            gradient[penalised] += local.gradient
            hessian[np.ix_(penalised, penalised)] = local.hessian
            l1[penalised] = local.l1
        self.kinked = np.flatnonzero(l1)
        residuals, low, high = -b[self.kinked], -l1[self.kinked], l1[self.kinked]

        if (slopes := self._slopes(r)) is not None:
            residuals = np.concatenate([r, residuals])
            low = np.concatenate([weights * slopes[0], low])
            high = np.concatenate([weights * slopes[1], high])
            kinks = Kinks(x, self.kinked, residuals, low, high)
            step, solved = minimise_kinks(kinks, gradient, hessian, 0.0)
        else:
            slope = objective.loss.derivative(r)
            curvature = self._curvature(r, slope)
            gradient -= x.tdot(weights * slope)
            hessian += x.gram(weights * curvature)
            if len(self.kinked):
                kinks = Kinks(Matrix(np.zeros((0, len(b)))), self.kinked, residuals, low, high)
                step, solved = minimise_kinks(kinks, gradient, hessian, size)
            else:
                step, solved = -positive_solver(hessian)(gradient), True
            self._loss_force = slope - curvature * (x @ step)
        if objective.penalty is not None:
            self._penalty_force = local.gradient + local.hessian @ step[penalised]
        return step, solved

    def _slopes(self, r: Floats) -> tuple[Floats | float, Floats | float] | None:
        """The two slopes of each row's kink, or None if the loss is smooth."""
        loss = self._objective.loss
        if loss.power is None or loss.power >= 1:
            return loss.slopes
        # Concave in |r|, so its tangent lies above it. The offset keeps the slope finite.
        tangent = loss.derivative(np.abs(r) + 1e-3 * np.median(np.abs(r)) + self._floor)
        return -tangent, tangent

    def _curvature(self, r: Floats, slope: Floats) -> Floats:
        loss = self._objective.loss
        away = np.where(np.abs(r) < self._floor, self._floor, r)
        secant = np.maximum(loss.derivative(away) / away, 0)
        if not loss.convex:
            return secant
        return safe_curvature(secant, np.maximum(loss.curvature(away), 0), slope, self._loss_force)
