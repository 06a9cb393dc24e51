"""Sampling scores: leverage, Lewis weights and multiscale weights.

All three are the fixed point of one iteration. For a gauge f and a scale s, weight each row by
f(|zT|) / (s |zT|^2), and let T whiten the weighted rows. A row's score is then f(|zT|) / s, and
the scores sum to the rank. With f(t) = t^p they are the l_p Lewis weights, and with p = 2 the
leverages. See section 2 of "Sparsifying generalized linear models".

The iteration runs on the pilot. What it hands to the workers is only T.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from functools import reduce

import numpy as np

from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.gram import rough_triangle
from dcoreset.maths.algebra.matrix import Floats, Ints, Matrix, Rows, weighted_quantile
from dcoreset.maths.algebra.metric import Metric, scoring_whitener, stretch
from dcoreset.maths.objectives.losses import Kind, Loss, Lp, gauge
from dcoreset.maths.sampling.influence import Influence
from dcoreset.methods.coreset.sizes import hardness

_STANDARD_ERRORS = 3.0  # of the pilot's fit: how far the optimum may be from it
_SLOPE_SHARE = 0.15  # for the scarcer side, whose rows make most of the gradient

_MAX_ITERATIONS = 60
_SETTLED = 0.02


@dataclass(frozen=True)
class Nearness:
    """Scores for the rows near a kinked loss's fit.

    Calibration gives the sample the table's gradient at the pilot's fit. What error is left comes
    from the rows that change sides between that fit and the optimum, so those deserve much of the
    sample. A row of length L scores L / (1 + (residual / (reach L))^2), and a little for its slope.
    """

    contrast: Floats
    slopes: tuple[float, float]
    reach: float
    near_weight: float
    slope_weight: float

    @classmethod
    def of(
        cls, contrast: Floats, slopes: tuple[float, float], pilot: Rows, lengths: Floats, rank: int
    ) -> Nearness | None:
        """Build the scores around the pilot's fit, scaled so that the table's sum to about 1."""
        residuals = pilot.z @ contrast
        if not (seen := (residuals != 0) & (lengths > 0)).any():
            return None
        share = _STANDARD_ERRORS * math.sqrt(rank / hardness(slopes) / 2 / len(pilot))
        distances = np.abs(residuals[seen]) / lengths[seen]
        # The pilot's fit passes through `rank` of its rows, which say nothing about the table's.
        distances[np.argsort(distances)[: min(rank, len(distances) // 2)]] = distances.max()
        reach = weighted_quantile(distances, pilot.weights[seen], min(share, 1))
        parts = cls(contrast, slopes, reach, 1.0, 0.0), cls(contrast, slopes, reach, 0.0, 1.0)
        near, sloped = (float(pilot.weights @ part(residuals, lengths)) or 1.0 for part in parts)
        return cls(contrast, slopes, reach, (1 - _SLOPE_SHARE) / near, _SLOPE_SHARE / sloped)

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


@dataclass(frozen=True)
class Rung:
    """The scores of one loss at one scale. A row takes its highest on a *ladder* of these."""

    metric: Metric
    loss: Loss
    scale: float

    def __call__(self, z: Matrix) -> Floats:
        return self.of_squares(self.metric(z))

    def of_squares(self, squares: Floats) -> Floats:
        sizes = squares if self.loss.power == 2 else gauge(self.loss, np.sqrt(squares))
        return sizes / self.scale

    def prepared(self, like: Matrix) -> Rung:
        """Speed the metric up for rows `like` these. Its transform may then be only part of T."""
        return replace(self, metric=Metric.of(self.metric.transform, like))

    def normalised(self, pilot: Rows) -> Rung:
        """Rescale the scores so that the table's sum to about 1."""
        return replace(self, scale=self.scale * (float(pilot.weights @ self(pilot.z)) or 1.0))


@dataclass(frozen=True)
class Shares:
    """The share of the sample that each sort of score gets."""

    uniform: float
    leverage: float  # finds the directions that the pilot missed
    ladder: float = 0.0  # the loss's own scores
    near: float = 0.0
    influence: float = 0.0

    def beside(self, other: Shares) -> Shares:
        return Shares(*((a + b) / 2 for a, b in zip(astuple(self), astuple(other), strict=True)))


_SHARES = {
    Kind.SQUARED: Shares(uniform=0.2, leverage=0.8),
    Kind.SMOOTH: Shares(uniform=0.2, leverage=0.2, ladder=0.6),
    Kind.KINKED: Shares(uniform=0.05, leverage=0.15, ladder=0.5, near=0.3),
    Kind.LINKED: Shares(uniform=0.05, leverage=0.15, influence=0.8),
}


@dataclass(frozen=True)
class Scores:
    """A row's chance of being drawn, up to a factor. The table's scores sum to about 1."""

    rows: int
    leverage: Rung | None = None
    ladder: Sequence[Rung] = ()
    ladder_total: float = 1.0
    stretches: Sequence[float] = ()  # bound each rung's squared lengths by the leverage's
    near: Sequence[Nearness] = ()
    influences: Sequence[Influence] = ()  # for the deviances

    @classmethod
    def of(cls, rows: int, leverage: Rung, ladder: Sequence[Rung], pilot: Rows) -> Scores:
        stretches = [stretch(leverage.metric.transform, rung.metric.transform) for rung in ladder]
        ladder = [rung.prepared(pilot.z).normalised(pilot) for rung in ladder]
        total = float(pilot.weights @ _highest(ladder, pilot.z)) if ladder else 0.0
        bounded = stretches if np.isfinite(stretches).all() else ()
        return cls(rows, leverage.prepared(pilot.z), ladder, total or 1.0, bounded)

    @property
    def shares(self) -> Shares:
        """The shares of the kind whose scores these are. A perfect fit has no `near` ones."""
        if self.influences and not self.ladder:
            return _SHARES[Kind.LINKED]
        shares = _SHARES[Kind.KINKED if self.near else Kind.SMOOTH if self.ladder else Kind.SQUARED]
        return shares.beside(_SHARES[Kind.LINKED]) if self.influences else shares

    @property
    def has_own(self) -> bool:
        """Whether a part of the scores depends on the loss."""
        return bool(self.ladder or self.influences)

    @property
    def least(self) -> float:
        return self.shares.uniform / self.rows

    def __call__(self, rows: Rows, needed: Floats | None = None) -> Floats:
        """Score some rows. One whose score is surely below what is `needed` may get zero."""
        if self.leverage is None:
            return np.full(len(rows), self.least)
        squares = self.leverage.metric(rows.z)
        if not self.has_own:
            return self._mixed(rows.weights, squares, 0.0)
        if needed is None or self.influences or not self.stretches:
            return self._mixed(rows.weights, squares, self._own(rows.z, squares))
        likely = np.flatnonzero(self._mixed(rows.weights, squares, self._bound(squares)) >= needed)
        scores, rows, squares = np.zeros(len(rows)), rows.take(likely), squares[likely]
        scores[likely] = self._mixed(rows.weights, squares, self._own(rows.z, squares))
        return scores

    def _mixed(self, weights: Floats, squares: Floats, own: Floats | float) -> Floats:
        assert self.leverage is not None
        scores = squares * (self.shares.leverage / self.leverage.scale)
        scores += own
        scores *= weights
        scores += self.least
        return scores

    def _own(self, z: Matrix, squares: Floats) -> Floats:
        """The part of the scores that depends on the loss."""
        share = self.shares.ladder / self.ladder_total
        own = _highest(self.ladder, z) * share if self.ladder else np.zeros(len(z))
        for influence in self.influences:
            own += influence(z) * (self.shares.influence / len(self.influences))
        for near in self.near:
            own += near(z @ near.contrast, np.sqrt(squares)) * (self.shares.near / len(self.near))
        return own

    def _bound(self, squares: Floats) -> Floats:
        """Bound `_own` from above, by the rows' leverage alone."""
        lengths, share = np.sqrt(squares), self.shares.ladder / self.ladder_total
        slope = self.shares.near * max((near.peak for near in self.near), default=0)
        pairs = list(zip(self.ladder, np.sqrt(self.stretches), strict=True))
        if all(rung.loss.power == 1 for rung in self.ladder):  # one sweep does it
            return lengths * (slope + share * max(c / rung.scale for rung, c in pairs))
        highest = reduce(np.maximum, (gauge(r.loss, c * lengths) / r.scale for r, c in pairs))
        return share * highest + slope * lengths


def _highest(ladder: Sequence[Rung], z: Matrix) -> Floats:
    return reduce(np.maximum, (rung(z) for rung in ladder))


def leverage(factor: Factor, columns: Ints, ridge: Floats, like: Matrix) -> tuple[Rung, float]:
    """Return the ridge leverages over their total, and that total: the statistical dimension."""
    triangle = factor.with_ridge(ridge).triangle(columns)
    dimension = float(triangle.rank)
    if ridge.any():
        dimension -= float(ridge @ triangle.inverse_diagonal())
    metric = Metric(scoring_whitener(triangle, like))
    return Rung(metric, Lp(2), max(dimension, 1e-12)), dimension


def lewis_weights(pilot: Rows, columns: Ints, p: float, penalty_rows: Floats) -> Rung:
    """Find Z's l_p Lewis weights, with a unit row of weight `penalty_rows[j]` for each column j."""
    return _fixed_point(pilot, columns, Lp(p), 1.0, penalty_rows)


def multiscale_weights(pilot: Rows, columns: Ints, loss: Loss, least_loss: float) -> list[Rung]:
    """Find rungs for total losses from a coefficient's share of `least_loss` to far beyond it."""
    scales = (least_loss or 1.0) * np.array([1 / len(columns), 1.0, 32.0])
    return [_fixed_point(pilot, columns, loss, s, np.zeros(pilot.z.width)) for s in scales]


def _fixed_point(pilot: Rows, columns: Ints, loss: Loss, scale: float, unit_rows: Floats) -> Rung:
    # The plain iteration contracts only for p < 4. This step length does for every p.
    damping = min(1.0, 4 / (2 + (loss.power or 2)))
    weights = np.concatenate([pilot.weights, unit_rows])
    gains, scores = np.full(len(weights), 1 / scale), np.ones(len(weights))
    for _ in range(_MAX_ITERATIONS if pilot.z.width <= 1024 else 4):
        own, ridge = np.split(weights * gains, [len(pilot)])
        transform = scoring_whitener(rough_triangle(pilot.z, own, ridge, columns), pilot.z)
        squares = np.append(Metric.of(transform, pilot.z)(pilot.z), np.sum(transform**2, axis=1))
        live = (weights > 0) & (squares > 0)
        if not live.any():
            break
        if loss.power is not None:  # any multiple of T will do, so keep the lengths near 1
            unit = np.median(squares[live])
            transform, squares = transform / np.sqrt(unit), squares / unit
        sizes = np.maximum(gauge(loss, np.sqrt(squares[live])) / scale, 1e-200)
        change = np.log(sizes / scores[live])
        scores[live] = sizes
        # A homogeneous loss has no scale of its own: only the scores' proportions need settle.
        if np.abs(change - (change.mean() if loss.power else 0)).max() < _SETTLED:
            break
        gains[live] = gains[live] ** (1 - damping) * (sizes / squares[live]) ** damping
    return Rung(Metric(transform), loss, scale)
