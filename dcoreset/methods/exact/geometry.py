"""Lengths for steps and for rows, such that a step moves a residual by at most their product."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcoreset.maths.algebra.factor import Triangle
from dcoreset.maths.algebra.matrix import Floats, Matrix, Rows
from dcoreset.maths.algebra.metric import Metric

_LEAST_STIFFNESS = 1e-6  # for a direction that the sample missed


@dataclass(frozen=True)
class Geometry:
    """A step s is |root s| long, and a row z is |z whitener| long."""

    root: Floats
    whitener: Floats

    @classmethod
    def of(cls, triangle: Triangle) -> Geometry:
        return cls(triangle.as_rows().z.dense, triangle.whitener())

    @property
    def rank(self) -> int:
        return len(self.root)

    def stiffened(self, sample: Rows, stiffness: Floats) -> Geometry:
        """Steps count as longer where the rows are stiff, and those rows as shorter.

        The bound holds in any geometry, but is tight in that of the loss's own curvature.
        """
        weights = sample.weights * stiffness / np.average(stiffness, weights=sample.weights)
        gram = Matrix(sample.z @ self.whitener).gram(weights)
        upper = np.linalg.cholesky(gram + _LEAST_STIFFNESS * np.eye(self.rank)).T
        return Geometry(upper @ self.root, self.whitener @ np.linalg.inv(upper))

    def distance(self, step: Floats) -> float:
        return float(np.linalg.norm(self.root @ step))

    def lengths(self, z: Matrix) -> Floats:
        """Good to 0.1%."""
        return np.sqrt(Metric.of(self.whitener, z)(z))
