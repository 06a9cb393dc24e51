"""The sandwich covariance of each kind of loss, and the pass that sums its bread and its meat."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dcoreset.engines.base import fold
from dcoreset.maths.algebra.basis import Basis
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.matrix import Floats, Ints, Matrix, Rows
from dcoreset.maths.objectives.curvature import ON_THE_FIT, smoothed_curvature
from dcoreset.maths.objectives.deviances import expected_curvature
from dcoreset.maths.objectives.losses import Kind, kink_slopes
from dcoreset.maths.objectives.precision import ROUNDING
from dcoreset.maths.objectives.regression import Regression
from dcoreset.methods.covariance.clusters import (
    ClusterSums,
    cluster_hashes,
    cluster_moments,
    cluster_numbers,
)
from dcoreset.table.blocks import Block

_OVERFLOWING = 1e100  # as a mean over the rows, of a curvature or a squared slope


@dataclass(frozen=True)
class Sums:
    """A sandwich's sums, with s a row's slope and v its curvature. Unneeded ones are zero."""

    curvature: float  # of w v
    squares: float  # of w s^2, and for a Tweedie loss's classical errors, of w s^2 / v
    bread: Floats | float  # of w v x x'
    meat: Floats | float  # of w^2 s^2 x x', or with one w if the weights are repeats
    clusters: Sequence[ClusterSums] = ()  # of w s x, in place of the meat: see `cluster_hashes`
    moments: Sequence[Floats] = ()  # that show the columns which are confined to one cluster
    has_averages: bool = False  # whether a share or a count is not a whole number

    def merge(self, other: Sums) -> Sums:
        return Sums(
            self.curvature + other.curvature,
            self.squares + other.squares,
            self.bread + other.bread,
            self.meat + other.meat,
            list(map(ClusterSums.merge, self.clusters, other.clusters)),
            list(map(np.add, self.moments, other.moments)),
            self.has_averages or other.has_averages,
        )


@dataclass(frozen=True)
class Sandwich:
    """What to sum for the covariance of a smooth loss's fit. The other kinds override parts."""

    bread_is_in_factor: ClassVar[bool] = False
    meat_is_from_residuals: ClassVar[bool] = True

    regression: Regression
    beta: Floats
    basis: Basis  # the matrices' coordinates
    bandwidth: float
    is_classical: bool

    def sums(
        self,
        rows: Rows,
        own_weights: Floats | float,
        stream: np.random.Generator,
        hashes: Sequence[Ints] = (),
    ) -> Sums:
        """Sum over some rows, each of which is its weight over `own_weights` independent draws."""
        z, weights = rows.z, rows.weights
        slopes, squares, bends = self._terms(z)
        needs_bread = not (self.is_classical or self.bread_is_in_factor)
        needs_meat = not self.is_classical and not hashes
        moments = [cluster_moments(z, cluster_numbers(own)) for own in hashes[:2]]
        if needs_meat and self.meat_is_from_residuals:
            moments = [cluster_moments(z, stream.uniform(-1, 1, len(z)))]
        bread = self.basis.gram(z, weights * np.maximum(bends, 0)) if needs_bread else 0.0
        meat = self.basis.gram(z, weights * own_weights * squares) if needs_meat else 0.0
        clusters = [ClusterSums.of(own, z, weights * slopes) for own in hashes]
        curvature = float(weights @ bends)
        return Sums(curvature, float(weights @ squares), bread, meat, clusters, moments)

    def _terms(self, z: Matrix) -> tuple[Floats, Floats, Floats]:
        """Return each row's slope, squared slope and curvature."""
        loss, residuals = self.regression.loss_on(z), self.regression.residuals(z, self.beta)
        slopes = loss.derivative(residuals)
        return slopes, slopes**2, smoothed_curvature(loss, residuals, self.bandwidth)

    @property
    def has_dispersion(self) -> bool:
        """Whether the noise has a scale that must be estimated."""
        return True

    def classical(self, inverse: Floats, sums: Sums, weight: float, freedom: float) -> Floats:
        """Scale the inverse bread into the classical covariance. `weight` is the table's total."""
        return inverse * (sums.squares / freedom) * (weight / sums.curvature)

    def correction(self, draws: float, freedom: float) -> float:
        """Return the small-sample factor of a robust covariance."""
        return 1.0

    def flaw(self, sums: Sums, factor: Factor) -> str | None:
        """Say why rounding or overflow leaves these sums meaningless, if it does."""
        contrast = self.regression.contrast(self.beta)
        rounding = ROUNDING * (np.abs(contrast) @ factor.unshifted_norms)
        if factor.sum_of_squares(contrast) <= rounding**2:
            return "the fit is perfect, so its residuals are only rounding"
        return None


class _SquaredSandwich(Sandwich):
    bread_is_in_factor = True

    def _terms(self, z: Matrix) -> tuple[Floats, Floats, Floats]:
        slopes = self.regression.row_slopes(z, self.beta)
        return slopes, slopes**2, np.full(len(z), 2.0)

    def correction(self, draws: float, freedom: float) -> float:
        return draws / freedom


class _KinkedSandwich(Sandwich):
    meat_is_from_residuals = False  # unless it is summed by cluster

    def _terms(self, z: Matrix) -> tuple[Floats, Floats, Floats]:
        loss, residuals = self.regression.loss_on(z), self.regression.residuals(z, self.beta)
        # Rounding must not pick the side of a row on the fit.
        is_off = np.abs(residuals) > ON_THE_FIT * self.bandwidth
        slopes = np.where(is_off, loss.derivative(residuals), 0)
        squares = np.full(len(z), -math.prod(kink_slopes(loss)))
        return slopes, squares, smoothed_curvature(loss, residuals, self.bandwidth)


class _LinkedSandwich(Sandwich):
    def sums(
        self,
        rows: Rows,
        own_weights: Floats | float,
        stream: np.random.Generator,
        hashes: Sequence[Ints] = (),
    ) -> Sums:
        regression, z, weights = self.regression, rows.z, rows.weights
        if not self.is_classical:
            has_averages = bool((z.dense[:, regression.target] % 1).any())
            sums = super().sums(rows, own_weights, stream, hashes)
            return replace(sums, has_averages=has_averages)
        residuals = regression.residuals(z, self.beta)
        squares = regression.loss_on(z).derivative(residuals) ** 2
        bends = expected_curvature(regression.deviance, -residuals)
        pearson, is_used = np.zeros(len(z)), (bends > 0) & self.has_dispersion
        with np.errstate(over="ignore"):
            total = float(weights @ np.divide(squares, bends, out=pearson, where=is_used))
        return Sums(float(weights @ bends), total, self.basis.gram(z, weights * bends), 0.0)

    @property
    def has_dispersion(self) -> bool:
        return self.regression.deviance.has_dispersion

    def classical(self, inverse: Floats, sums: Sums, weight: float, freedom: float) -> Floats:
        return inverse * (sums.squares / freedom if self.has_dispersion else 1.0)

    def flaw(self, sums: Sums, factor: Factor) -> str | None:
        is_wild = max(sums.curvature, sums.squares) > _OVERFLOWING * factor.totals[0]
        return "the loss overflows on some of the table's rows at this fit" if is_wild else None


SANDWICHES = {
    Kind.SQUARED: _SquaredSandwich,
    Kind.SMOOTH: Sandwich,
    Kind.KINKED: _KinkedSandwich,
    Kind.LINKED: _LinkedSandwich,
}


@dataclass(frozen=True)
class AllSums:
    each: Sequence[Sums]

    def merge(self, other: AllSums) -> AllSums:
        return AllSums([a.merge(b) for a, b in zip(self.each, other.each, strict=True)])


@dataclass(frozen=True)
class SummingSandwiches:
    sandwiches: Sequence[Sandwich]
    are_repeats: bool
    clusters: Sequence[str]

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> AllSums:
        found = fold(self._of_block(block, stream) for block in blocks)
        assert found is not None
        return found

    def _of_block(self, block: Block, stream: np.random.Generator) -> AllSums:
        rows, own_weights = block.rows, 1.0 if self.are_repeats else block.rows.weights
        hashes = cluster_hashes(block, self.clusters)
        return AllSums([each.sums(rows, own_weights, stream, hashes) for each in self.sandwiches])
