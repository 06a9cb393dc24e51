"""Scores for the rows near a quantile's fit.

Calibration gives the sample the table's gradient at the pilot's fit. What error is left comes from
the rows that change sides between that fit and the optimum, so those deserve much of the sample.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dcoreset.maths.algebra.matrix import Floats, Rows, weighted_quantile

_STANDARD_ERRORS = 3.0  # of the pilot's fit: how far the optimum may be from it
_SLOPE_SHARE = 0.15  # for the scarcer side, whose rows make most of the gradient


@dataclass(frozen=True)
class Nearness:
    """A row of length L scores L / (1 + (residual / (reach L))^2), and a little for its slope."""

    contrast: Floats
    slopes: tuple[float, float]
    reach: float
    near_weight: float = 1.0
    slope_weight: float = 0.0

    @classmethod
    def of(
        cls, contrast: Floats, slopes: tuple[float, float], pilot: Rows, lengths: Floats, rank: int
    ) -> Nearness | None:
        """Around a fit to `pilot`, scaled so that the table's scores sum to about 1."""
        residuals = pilot.z @ contrast
        if not (seen := (residuals != 0) & (lengths > 0)).any():
            return None
        share = _STANDARD_ERRORS * math.sqrt(rank / hardness(slopes) / 2 / len(pilot))
        distances = np.abs(residuals[seen]) / lengths[seen]
        # The pilot's fit passes through `rank` of its rows, which say nothing about the table's.
        distances[np.argsort(distances)[: min(rank, len(distances) // 2)]] = distances.max()
        near = cls(
            contrast, slopes, weighted_quantile(distances, pilot.weights[seen], min(share, 1))
        )
        totals = (
            pilot.weights @ part(residuals, lengths)
            for part in (near, replace(near, near_weight=0.0, slope_weight=1.0))
        )
        by_nearness, by_slope = (float(total) or 1.0 for total in totals)
        return replace(
            near, near_weight=(1 - _SLOPE_SHARE) / by_nearness, slope_weight=_SLOPE_SHARE / by_slope
        )

    @property
    def peak(self) -> float:
        """The highest score of a row of length 1."""
        return self.near_weight + self.slope_weight * max(-self.slopes[0], self.slopes[1])

    def __call__(self, residuals: Floats, lengths: Floats) -> Floats:
        low, high = self.slopes
        with np.errstate(over="ignore"):
            ratios = residuals / (self.reach * lengths + 1e-300)
            scores = self.near_weight / (1 + ratios * ratios)
        scores += np.where(residuals < 0, -low * self.slope_weight, high * self.slope_weight)
        return scores * lengths


def hardness(slopes: tuple[float, float]) -> float:
    """How many more rows than squared loss a kinked loss needs: its scarcer side sets the pace."""
    low, high = slopes
    return (high - low) ** 2 / (-2 * low * high)
