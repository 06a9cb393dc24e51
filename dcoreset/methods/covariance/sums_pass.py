"""One pass at the fits: the bread and the meat of their sandwiches."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcoreset.engines.base import fold
from dcoreset.maths.algebra.basis import Basis
from dcoreset.maths.algebra.matrix import Floats, Ints, Rows
from dcoreset.maths.objectives.curvature import ON_THE_FIT, smoothed_curvature
from dcoreset.maths.objectives.deviances import Deviance, expected_curvature
from dcoreset.maths.objectives.regression import Regression
from dcoreset.methods.covariance.clusters import ClusterSums, cluster_hashes
from dcoreset.methods.covariance.confinement import moments
from dcoreset.table.blocks import Block


@dataclass(frozen=True)
class Sums:
    """With s a row's slope and v its curvature. A matrix that is not needed is zero."""

    curvature: float  # of w v
    squares: float  # of w s^2, and for a Tweedie loss's classical errors, of w s^2 / v
    bread: Floats | float  # of w v x x'
    meat: Floats | float  # of w^2 s^2 x x', or with one w if the weights are repeats
    clusters: ClusterSums | None  # of w s x, in place of the meat
    moments: Floats | float = 0.0  # that show the columns which are confined to one cluster
    has_averages: bool = False  # whether a share or a count is not a whole number

    def merge(self, other: Sums) -> Sums:
        return Sums(
            self.curvature + other.curvature,
            self.squares + other.squares,
            self.bread + other.bread,
            self.meat + other.meat,
            self.clusters and other.clusters and self.clusters.merge(other.clusters),
            self.moments + other.moments,
            self.has_averages or other.has_averages,
        )


@dataclass(frozen=True)
class Sandwich:
    """What to sum for one fit."""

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
        hashes: Ints | None = None,
    ) -> Sums:
        """A row stands for its weight over `own_weights` independent draws."""
        regression, z, weights = self.regression, rows.z, rows.weights
        loss, residuals = regression.loss_on(z), regression.residuals(z, self.beta)
        slopes = loss.derivative(residuals)
        squares = slopes**2
        if loss.slopes is not None:  # rounding must not pick the side of a row on the fit
            slopes = np.where(np.abs(residuals) > ON_THE_FIT * self.bandwidth, slopes, 0)
            squares = np.full(len(z), -math.prod(loss.slopes))
        if self.is_classical and isinstance(regression.loss, Deviance):
            bends = expected_curvature(regression.loss, -residuals)
            pearson, is_used = np.zeros(len(z)), (bends > 0) & regression.loss.has_dispersion
            with np.errstate(over="ignore"):
                total = float(weights @ np.divide(squares, bends, out=pearson, where=is_used))
            bread = self.basis.gram(z, weights * bends)
            return Sums(float(weights @ bends), total, bread, 0.0, None)
        if loss.power == 2:  # the factor R is its bread
            bends, needs_bread = np.full(len(z), 2.0), False
        else:
            bends = smoothed_curvature(loss, residuals, self.bandwidth)
            needs_bread = not self.is_classical
        needs_meat = not self.is_classical and hashes is None
        # A kink's meat does not come from the residuals, unless it is summed by cluster.
        own_moments: Floats | float = 0.0
        if hashes is not None:
            own_moments = moments(z, hashes / 2.0**63 - 1)
        elif needs_meat and loss.slopes is None:
            own_moments = moments(z, stream.uniform(-1, 1, len(z)))
        return Sums(
            float(weights @ bends),
            float(weights @ squares),
            self.basis.gram(z, weights * np.maximum(bends, 0)) if needs_bread else 0.0,
            self.basis.gram(z, weights * own_weights * squares) if needs_meat else 0.0,
            None if hashes is None else ClusterSums.of(hashes, z, weights * slopes),
            own_moments,
            isinstance(regression.loss, Deviance)
            and bool((z.dense[:, regression.target] % 1).any()),
        )


@dataclass(frozen=True)
class AllSums:
    each: Sequence[Sums]

    def merge(self, other: AllSums) -> AllSums:
        return AllSums([a.merge(b) for a, b in zip(self.each, other.each, strict=True)])


@dataclass(frozen=True)
class Summing:
    sandwiches: Sequence[Sandwich]
    are_repeats: bool
    cluster: str | None

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> AllSums:
        found = fold(self._of_block(block, stream) for block in blocks)
        assert found is not None
        return found

    def _of_block(self, block: Block, stream: np.random.Generator) -> AllSums:
        rows, hashes = block.rows, None
        if self.cluster is not None:
            hashes = cluster_hashes(block, self.cluster)
        own_weights = 1.0 if self.are_repeats else rows.weights
        return AllSums([each.sums(rows, own_weights, stream, hashes) for each in self.sandwiches])
