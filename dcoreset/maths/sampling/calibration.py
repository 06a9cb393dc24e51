"""Tilt a sample's weights until it reproduces sums that are known for the whole table.

Each weight is multiplied by a bounded logistic function of a linear score, and Newton's method
finds the score. This is the logit method of "Calibration estimators in survey sampling".
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Literal

import numpy as np

from dcoreset.maths.algebra.basis import Basis
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.linalg import echelon_cholesky, positive_solver
from dcoreset.maths.algebra.matrix import Floats, Ints, Matrix, Rows

Outcome = Literal["full", "gradient", "partial", "none"]

MAX_TILT = 5.0
_LOW, _HIGH = 1 / MAX_TILT, MAX_TILT
_STEEPNESS = (_HIGH - _LOW) / ((1 - _LOW) * (_HIGH - 1))  # makes the tilt's slope 1 at 0
_OFFSET = np.log((1 - _LOW) / (_HIGH - 1))  # makes the tilt 1 at 0
MOST_SUMS = 4_500


@dataclass(frozen=True)
class KnownSums:
    """For each k, the table's sum of w * multiplier_k * z. The first multiplier is 1."""

    multipliers: Floats  # on the sample: rows x k
    sums: Floats  # over the table: columns x k


def calibrate(
    sample: Rows, probabilities: Floats, known: KnownSums, factor: Factor, columns: Ints
) -> tuple[Floats, Outcome]:
    """The tilt of each weight, and how much of `known` it meets.

    "gradient" means all but the plain column totals. "partial" means that even those sums were
    out of reach, and the weights were moved part of the way.
    """
    basis = Basis.independent(factor.triangle(columns), sample.z)
    z, sums = basis.image(sample.z), basis.tdot(known.sums)
    # The less certain a row was, the more it may move: this gives the least added variance.
    freedom = sample.weights * (1.001 - probabilities)

    def system(groups: range) -> _System:
        features = _Features(z, known.multipliers.T[groups])
        targets = np.append(known.sums[0, 0], sums.T[groups])
        return _System(features, targets, sample.weights, freedom)

    count = known.sums.shape[1]
    attempts: list[tuple[range, Outcome]] = [(range(count), "full")]
    if count > 1:
        attempts.append((range(1, count), "gradient"))
    attempts = [attempt for attempt in attempts if len(attempt[0]) * z.width <= MOST_SUMS]
    for groups, outcome in attempts:
        if len(sample) > len(groups) * z.width:
            tilt, met = system(groups).solve(slack=0.0)
            if met:
                return tilt, outcome
    groups = attempts[0][0] if attempts else range(1)
    # With few rows for each sum, chasing the sums does more harm than good.
    crowding = len(groups) * z.width / len(sample)
    return system(groups).solve(slack=3 * crowding + (3 * crowding) ** 4)[0], "partial"


@dataclass(frozen=True)
class _Features:
    """A column for each sum: ones for the total weight, then z times each multiplier."""

    z: Matrix
    multipliers: Floats  # k x rows

    def __matmul__(self, other: Floats) -> Floats:
        parts = zip(self.multipliers, np.split(other[1:], len(self.multipliers)), strict=True)
        return other[0] + sum(multiplier * (self.z @ part) for multiplier, part in parts)

    def tdot(self, values: Floats) -> Floats:
        return np.hstack([values.sum(), *(self.z.tdot(values * own) for own in self.multipliers)])

    def gram(self, weights: Floats) -> Floats:
        count, width = len(self.multipliers), self.z.width
        gram = np.zeros((1 + count * width,) * 2)
        gram[0] = gram[:, 0] = self.tdot(weights)
        places = [slice(1 + k * width, 1 + (k + 1) * width) for k in range(count)]
        for a, b in combinations_with_replacement(range(count), 2):
            signed = weights * self.multipliers[a] * self.multipliers[b]
            part = self.z.gram(np.maximum(signed, 0))
            if len(below := np.flatnonzero(signed < 0)):
                part -= self.z.take(below).gram(-signed[below])
            gram[places[a], places[b]] = gram[places[b], places[a]] = part
        return gram


@dataclass(frozen=True)
class _System:
    features: _Features
    targets: Floats
    weights: Floats
    freedom: Floats

    def solve(self, slack: float) -> tuple[Floats, bool]:
        """The tilt, and whether it meets every target. `slack` prices a miss instead."""
        x, targets, weights, freedom = self.features, self.targets, self.weights, self.freedom
        initial = x.gram(weights * freedom)
        free, ridge = echelon_cholesky(initial)[1], slack * initial

        def dual(multipliers: Floats) -> float:
            t = freedom * (x @ multipliers)
            area = _LOW * t + (_HIGH - _LOW) / _STEEPNESS * np.logaddexp(
                0, _STEEPNESS * t + _OFFSET
            )
            return float(
                weights / freedom @ area + (ridge @ multipliers / 2 - targets) @ multipliers
            )

        multipliers = np.zeros(len(targets))
        for _ in range(30):
            logistic = (1 + np.tanh((_STEEPNESS * freedom * (x @ multipliers) + _OFFSET) / 2)) / 2
            tilt = _LOW + (_HIGH - _LOW) * logistic
            gradient = x.tdot(weights * tilt) - targets + ridge @ multipliers
            if (gradient**2 <= 1e-20 * initial.diagonal())[free].all():
                break
            slope = (_HIGH - _LOW) * _STEEPNESS * logistic * (1 - logistic)
            step, hessian = 0 * multipliers, x.gram(weights * freedom * slope) + ridge
            step[free] = -positive_solver(hessian[np.ix_(free, free)])(gradient[free])
            value = dual(multipliers)
            ceiling = value + 1e-13 * abs(value)
            lengths = (0.5**k for k in range(12))
            length = next((t for t in lengths if dual(multipliers + t * step) <= ceiling), None)
            if length is None:
                break
            multipliers = multipliers + length * step
        miss = x.tdot(weights * tilt) - targets
        return tilt, bool((miss**2 <= 1e-12 * initial.diagonal()).all())
