"""Lasso and ridge fits at many strengths, from a factor, for about the price of one.

The lasso uses an active-set method that starts each fit from the last. Once it is known which
coefficients are not zero, and their signs, the lasso is a linear system. So solve that, let a
column go when its coefficient reaches zero, and take one in when the residuals pull on it harder
than the penalty holds it. Every move lowers the objective, so this ends, and at the optimum itself.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcoreset.errors import InputError
from dcoreset.maths.algebra.factor import COLLINEAR, Factor
from dcoreset.maths.algebra.linalg import inverse_upper, qr_triangle, solve_upper
from dcoreset.maths.algebra.matrix import Floats, Ints
from dcoreset.maths.objectives.regression import Regression
from dcoreset.threads import stop_if_asked

_EVEN_SCALES = 1e5  # columns within this ratio of each other keep 11 digits in one SVD

_CLOSE = 1e-4  # a column that the active ones explain to within this enters alone, or for one
_ROUNDING = 1e-14  # of a pull, as a share of the terms that the residuals are summed from
_COLUMNS_PER_ENTRANT = 32  # in a wide table, several columns enter at once
_MOVES_PER_COLUMN = 50  # far more than any fit is seen to need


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
        triangle = Factor(matrix, factor.origin).triangle(columns)
        r, means = triangle.r, np.zeros(len(columns))
        if columns[0] == 0:
            r, means = r[1:, 1:], r[0, 1:] / r[0, 0]
        pivots = np.flatnonzero(np.isin(regression.penalised, triangle.independent))
        return cls(r[:, :-1], r[:, -1], pivots, means, regression.penalised, factor.width)

    @property
    def norms(self) -> Floats:
        return np.linalg.norm(self.x, axis=0)

    def least_squares(self) -> Floats:
        """Solve with no penalty. A column that depends on earlier ones gets zero."""
        b, x = np.zeros(len(self.columns)), self.x[: len(self.pivots)]
        b[self.pivots] = solve_upper(x[:, self.pivots], self.y[: len(x)])
        return b

    def lasso(self, strengths: Floats) -> Floats:
        """Fit a lasso, as a row over Z, at each strength. It is fastest if they descend."""
        live = np.flatnonzero(self.norms)
        return self._betas(live, lasso_path(self.x[:, live], self.y, strengths))

    def ridge(self, strengths: Floats) -> Floats:
        """Fit a ridge, as a row over Z, at each strength."""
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
    """Fit one ridge by QR, which keeps the digits of a small column beside a huge one."""
    width = x.shape[1]
    ridge = np.maximum(np.sqrt(strength), COLLINEAR * np.linalg.norm(x, axis=0))
    r = qr_triangle(np.column_stack([x, y]), np.eye(width, width + 1) * ridge[:, None])
    return solve_upper(r[:width, :width], r[:width, width])


def lasso_path(x: Floats, y: Floats, strengths: Floats) -> Floats:
    """Minimise |y - x b|^2 + L sum(|b|) for each strength L. No column may be zero."""
    norms = np.linalg.norm(x, axis=0)
    lasso = _Lasso(x / norms, y)
    return np.array([lasso.solve(strength / 2 / norms) / norms for strength in strengths])


class _ActiveSet:
    """Some independent columns of x, and a T for which Q = x[:, columns] T is orthonormal.

    T need not be triangular, so a column leaves by one reflection.
    """

    def __init__(self, x: Floats) -> None:
        most = min(x.shape)
        self.columns: Ints = np.zeros(0, np.intp)
        self._x, self._q, self._t = x, np.zeros((most, len(x))), np.zeros((most, most))

    def solve(self, pulls: Floats) -> Floats:
        """The inverse of these columns' Gram matrix, times `pulls`."""
        t = self._t[: len(pulls), : len(pulls)]
        return t @ (pulls @ t)

    def regress(self, columns: Ints) -> tuple[Floats, Floats]:
        """Other columns' coefficients on these, and what remains of them."""
        count, remainders = len(self.columns), self._x[:, columns]
        q, along = self._q[:count], np.zeros((count, len(columns)))
        for _ in range(2):  # the second round removes the rounding of the first
            part = q @ remainders
            along, remainders = along + part, remainders - q.T @ part
        return self._t[:count, :count] @ along, remainders

    def add(self, columns: Ints, coefficients: Floats, remainders: Floats) -> None:
        """Add the first column, and those that follow for as long as they stand well apart."""
        q, r = np.linalg.qr(remainders)
        new = max(int(np.cumprod(np.abs(r.diagonal()) > _CLOSE).sum()), 1)
        inverse, old = inverse_upper(r[:new, :new]), len(self.columns)
        place = slice(old, old + new)
        self._q[place] = q[:, :new].T
        self._t[:old, place] = -coefficients[:, :new] @ inverse
        self._t[place, :old], self._t[place, place] = 0, inverse
        self.columns = np.append(self.columns, columns[:new])

    def remove(self, place: int) -> None:
        """Turn Q until only its last direction needs that column, and drop both."""
        count = len(self.columns)
        q, t = self._q[:count], self._t[:count, :count]
        mirror = t[place].copy()
        mirror[-1] += np.copysign(np.linalg.norm(mirror), mirror[-1])
        mirror *= np.sqrt(2) / np.linalg.norm(mirror)
        q -= np.outer(mirror, mirror @ q)
        t -= np.outer(t @ mirror, mirror)
        t[place], self.columns[place] = t[-1], self.columns[-1]
        self.columns = self.columns[:-1]


class _Lasso:
    """A lasso on columns of unit length. A column's *pull* is its product with the residuals."""

    def __init__(self, x: Floats, y: Floats) -> None:
        self._x, self._y, self._active = x, y, _ActiveSet(x)
        self._b, self._signs = np.zeros(x.shape[1]), np.zeros(x.shape[1])
        self._pulls = y @ x

    def solve(self, holds: Floats) -> Floats:
        """The b of least |y - x b|^2 / 2 + sum(holds |b|)."""
        width = len(holds)
        barred = np.zeros(width, bool)
        for _ in range(_MOVES_PER_COLUMN * (width + 1)):
            stop_if_asked()
            columns = self._active.columns
            noise = _ROUNDING * (np.linalg.norm(self._y) + np.abs(self._b).sum())
            imbalance = (self._pulls - holds * self._signs)[columns]
            if (np.abs(imbalance) > noise).any():
                self._move(self._active.solve(imbalance), 1.0)
                continue
            excess = np.abs(self._pulls) - holds
            excess[columns] = excess[barred] = 0
            if not (count := np.count_nonzero(excess > 10 * noise)):
                return self._b
            entrants = np.argsort(-excess)[: min(count, 1 + width // _COLUMNS_PER_ENTRANT)]
            barred[entrants[0]] = not self._admit(entrants, float(excess[entrants[0]]))
        raise InputError(
            "the lasso's path did not settle: some features are too nearly collinear. "
            "Leave one of them out, or use l2:auto"
        )

    def _admit(self, entrants: Ints, excess: float) -> bool:
        """Let columns enter. False if the first adds nothing, and can replace no active one."""
        active, first = self._active, entrants[0]
        coefficients, remainders = active.regress(entrants)
        self._signs[entrants] = np.sign(self._pulls[entrants])
        if (new := float(np.linalg.norm(remainders[:, 0]))) < _CLOSE:
            # Trading active columns for this one all but keeps the fit, and lowers the penalty.
            trade = -self._signs[first] * coefficients[:, 0]
            trade[np.abs(trade) < COLLINEAR] = 0
            length, leaving = self._room(trade)
            if leaving is not None and length * new**2 <= excess:
                self._b[first] = self._signs[first] * length
                self._move(trade, np.inf)
                entrants = entrants[:1]
                coefficients, remainders = active.regress(entrants)
            elif new < COLLINEAR:
                return False
        active.add(entrants, coefficients, remainders)
        return True

    def _room(self, step: Floats) -> tuple[float, int | None]:
        """How far the active coefficients can go before one reaches zero, and which one that is."""
        columns = self._active.columns
        if not len(shrinking := np.flatnonzero(step * self._signs[columns] < 0)):
            return np.inf, None
        lengths = np.abs(self._b[columns[shrinking]] / step[shrinking])
        return float(lengths.min()), int(shrinking[lengths.argmin()])

    def _move(self, step: Floats, most: float) -> None:
        columns, (length, leaving) = self._active.columns, self._room(step)
        self._b[columns] += min(length, most) * step
        if leaving is not None and length <= most:
            self._b[columns[leaving]] = 0
            self._active.remove(leaving)
        if length:
            self._pulls = (self._y - self._x @ self._b) @ self._x
