"""A near minimiser of many kinks, by Newton's method on kinks that are rounded off.

Each kink becomes a parabola over a short stretch, so only the rows near the fit have curvature.
The stretches narrow whenever a step settles. A poor answer here costs time, and never accuracy.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcoreset.maths.algebra.gram import Gram
from dcoreset.maths.algebra.linalg import positive_solver
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.solvers.interior_point import Kinks

_MAX_STEPS = 20
_FIRST_SHARE = 0.4  # of the rows: those that have curvature in the first step
_NARROWING, _MOST_STAGES = 3, 3
_SETTLED = 0.5  # of their stretches: how far a step may move the near rows, on average
_FAR_CURVATURE = 0.1  # of the mean, for a direction that no near row has
_FLAT = 0.2  # of the first slope along a line
_PROBES = 8  # random directions, which give a row's length to about a quarter


def smoothed_minimum(
    kinks: Kinks, gradient: Floats, hessian: Floats, near_rows: int
) -> tuple[Floats, Floats]:
    """The step, and for each row a length in proportion to its residual's error."""
    residuals, step = kinks.residuals, np.zeros(len(gradient))
    middle, half = (kinks.high + kinks.low) / 2, (kinks.high - kinks.low) / 2
    curvature = whole = kinks.gram(half) / half.sum()
    lengths = _lengths(kinks, whole)
    count = max(min(int(_FIRST_SHARE * len(half)), near_rows * _NARROWING**_MOST_STAGES), near_rows)
    for _ in range(_MAX_STEPS):
        distances = np.abs(residuals) / lengths
        if not (radius := np.partition(distances, count)[count]) > 1e-150:
            break  # so many rows are on the fit that it is likely the best
        near, scales = np.flatnonzero(distances <= radius), 1 / (radius * lengths)
        bends, ratios = (half * scales)[near], residuals * scales
        curvature = kinks.take(near).gram(bends) + _FAR_CURVATURE * bends.sum() * whole + hessian
        slopes = half * ratios.clip(-1, 1)
        descent = kinks.tdot(middle + slopes) - gradient - hessian @ step
        direction = positive_solver(curvature)(descent)
        moves = kinks.times(direction)
        shifts = moves * scales
        slope, bend = -float(descent @ direction), float(direction @ hessian @ direction)
        length = _Line(slope, bend, moves * half, ratios, shifts).minimum()
        step, residuals = step + length * direction, residuals - length * moves
        if length > 0.3 and length * np.abs(shifts[near]).mean() < _SETTLED:
            if count == near_rows:
                break
            count = max(count // _NARROWING, near_rows)
    return step, _lengths(kinks, curvature)


@dataclass(frozen=True)
class _Line:
    """The rounded objective along a direction. Residuals and their shifts are in stretches."""

    first_slope: float
    bend: float  # of the quadratic
    pulls: Floats
    ratios: Floats
    shifts: Floats

    def minimum(self) -> float:
        """Roughly: by doubling, and then by false position."""
        low, low_slope, high, high_slope, length = 0.0, self.first_slope, np.inf, np.inf, 1.0
        level = self.first_slope + self.pulls @ self.ratios.clip(-1, 1)
        for _ in range(12):
            slope = level + length * self.bend
            slope -= self.pulls @ (self.ratios - length * self.shifts).clip(-1, 1)
            if not abs(slope) > _FLAT * abs(self.first_slope):
                break
            if slope < 0:
                low, low_slope = length, slope
            else:
                high, high_slope = length, slope
            share = min(max(low_slope / (low_slope - high_slope), 0.1), 0.9)
            length = 2 * low if high == np.inf else low + share * (high - low)
        return length


def _lengths(kinks: Kinks, curvature: Floats) -> Floats:
    triangle = Gram(curvature, np.zeros(0)).triangle(np.arange(len(curvature)))
    probes = triangle.solve(np.random.default_rng(0).standard_normal((triangle.rank, _PROBES)))
    return np.sqrt(sum(kinks.times(probe) ** 2 for probe in probes.T)) + 1e-150
