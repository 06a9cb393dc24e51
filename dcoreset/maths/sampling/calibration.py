"""Tilt a sample's weights until it reproduces sums that are known for the whole table.

Each weight is multiplied by a bounded logistic function of a linear score, and Newton's method
finds the score. This is the logit method of "Calibration estimators in survey sampling".
"""

from __future__ import annotations

from dataclasses import dataclass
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
        features, targets = _constraints(z, sums, known, groups)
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


def _constraints(z: Matrix, sums: Floats, known: KnownSums, groups: range) -> tuple[Matrix, Floats]:
    """One column for each sum in `groups`, led by the total weight."""
    parts = [z.scaled(known.multipliers[:, k]) for k in groups]
    dense = np.hstack([np.ones((len(z), 1)), *(part.dense for part in parts)])
    split = z.dense_width
    targets = [known.sums[:1, 0], *sums[:split, groups].T, *sums[split:, groups].T]
    if z.sparse is None:
        return Matrix(dense), np.concatenate(targets)
    from scipy.sparse import hstack

    sparse = hstack([part.sparse for part in parts], format="csr")
    return Matrix(dense, sparse), np.concatenate(targets)


@dataclass(frozen=True)
class _System:
    features: Matrix
    targets: Floats
    weights: Floats
    freedom: Floats

    def solve(self, slack: float) -> tuple[Floats, bool]:
        """The tilt, and whether it meets every target. `slack` prices a miss instead."""
        weights, freedom = self.weights, self.freedom
        initial = self.features.gram(weights * freedom)
        free = echelon_cholesky(initial)[1]
        x, targets = self.features.select(free), self.targets[free]
        ridge = slack * initial[np.ix_(free, free)]

        def dual(multipliers: Floats) -> float:
            t = freedom * (x @ multipliers)
            area = _LOW * t + (_HIGH - _LOW) / _STEEPNESS * np.logaddexp(
                0, _STEEPNESS * t + _OFFSET
            )
            return float(
                weights / freedom @ area + (ridge @ multipliers / 2 - targets) @ multipliers
            )

        multipliers = np.zeros(len(free))
        for _ in range(30):
            logistic = (1 + np.tanh((_STEEPNESS * freedom * (x @ multipliers) + _OFFSET) / 2)) / 2
            tilt = _LOW + (_HIGH - _LOW) * logistic
            gradient = x.tdot(weights * tilt) - targets + ridge @ multipliers
            if (gradient**2 <= 1e-20 * initial.diagonal()[free]).all():
                break
            slope = (_HIGH - _LOW) * _STEEPNESS * logistic * (1 - logistic)
            step = -positive_solver(x.gram(weights * freedom * slope) + ridge)(gradient)
            value = dual(multipliers)
            ceiling = value + 1e-13 * abs(value)
            lengths = (0.5**k for k in range(12))
            length = next((t for t in lengths if dual(multipliers + t * step) <= ceiling), None)
            if length is None:
                break
            multipliers = multipliers + length * step
        miss = self.features.tdot(weights * tilt) - self.targets
        return tilt, bool((miss**2 <= 1e-12 * initial.diagonal()).all())
