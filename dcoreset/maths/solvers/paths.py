"""Lasso and ridge fits at many strengths, from a factor, for about the price of one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcoreset.maths.algebra.factor import COLLINEAR, Factor
from dcoreset.maths.algebra.linalg import qr_triangle, solve_upper
from dcoreset.maths.algebra.matrix import Floats, Ints
from dcoreset.maths.objectives.regression import Regression
from dcoreset.maths.solvers.active_set import lasso_path

_EVEN_SCALES = 1e5  # columns within this ratio of each other keep 11 digits in one SVD


@dataclass(frozen=True)
class Centred:
    """A squared loss as |y - x b|^2, with the intercept solved for and taken out."""

    x: Floats
    y: Floats
    pivots: Ints  # the independent columns of x
    means: Floats  # of the columns of x, and then of y. Zero with no intercept
    columns: Ints  # what each column of x is in Z
    width: int  # of Z

    @classmethod
    def of(cls, regression: Regression, factor: Factor) -> Centred:
        assert regression.target is not None
        matrix = factor.matrix.copy()
        matrix[:, regression.target] = matrix @ regression.contrast(np.zeros(factor.width))
        columns = np.append(regression.features, regression.target)
        triangle = replace(factor, matrix=matrix).triangle(columns)
        r, means = triangle.r, np.zeros(len(columns))
        if columns[0] == 0:
            r, means = r[1:, 1:], r[0, 1:] / r[0, 0]
        pivots = np.flatnonzero(np.isin(regression.penalised, triangle.independent))
        return cls(r[:, :-1], r[:, -1], pivots, means, regression.penalised, factor.width)

    @property
    def norms(self) -> Floats:
        return np.linalg.norm(self.x, axis=0)

    def least_squares(self) -> Floats:
        """The b of no penalty. A column that depends on earlier ones gets zero."""
        b, x = np.zeros(len(self.columns)), self.x[: len(self.pivots)]
        b[self.pivots] = solve_upper(x[:, self.pivots], self.y[: len(x)])
        return b

    def lasso(self, strengths: Floats) -> Floats:
        """A row of coefficients over Z for each strength. Fastest if the strengths descend."""
        live = np.flatnonzero(self.norms)
        return self._betas(live, lasso_path(self.x[:, live], self.y, strengths))

    def ridge(self, strengths: Floats) -> Floats:
        """A row of coefficients over Z for each strength."""
        norms = self.norms
        live = np.flatnonzero(norms)
        x, y = self.x[:, live], self.y
        if len(live) and norms.max() > _EVEN_SCALES * norms[live].min():
            return self._betas(live, np.array([_ridge(x, y, each) for each in strengths]))
        return self._betas(live, _ridge_path(x, y, strengths))

    def _betas(self, live: Ints, coefficients: Floats) -> Floats:
        betas = np.zeros((len(coefficients), self.width))
        betas[:, self.columns[live]] = coefficients
        betas[:, 0] = self.means[-1] - coefficients @ self.means[live]
        return betas


def _ridge_path(x: Floats, y: Floats, strengths: Floats) -> Floats:
    left, sizes, right = np.linalg.svd(x, full_matrices=False)
    real = sizes > 1e-14 * sizes.max(initial=0)
    return (sizes[real] / (sizes[real] ** 2 + strengths[:, None]) * (y @ left)[real]) @ right[real]


def _ridge(x: Floats, y: Floats, strength: float) -> Floats:
    """By QR, which keeps the digits of a small column beside a huge one."""
    width = x.shape[1]
    ridge = np.maximum(np.sqrt(strength), COLLINEAR * np.linalg.norm(x, axis=0))
    r = qr_triangle(np.column_stack([x, y]), np.eye(width, width + 1) * ridge[:, None])
    return solve_upper(r[:width, :width], r[:width, width])
