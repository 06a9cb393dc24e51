"""Least squares with a penalty."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

from dcoreset.api.fitting import fit
from dcoreset.api.model import Model
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.objectives import penalties
from dcoreset.sklearn.base import Regressor


class _LeastSquares(Regressor):
    """Exact, in one pass."""

    alpha: float

    @abstractmethod
    def _penalty(self, total_weight: float) -> Any: ...

    def _model(self, X: Any, y: Floats, weights: Floats) -> Model:
        penalty = self._penalty(float(weights.sum()))
        return fit((X, y), weights=weights, penalty=penalty, intercept=self.fit_intercept)


class Ridge(_LeastSquares):
    """sum(w r^2) + alpha sum(b^2)."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float = 1e-4,
        positive: bool = False,
        random_state: Any = None,
        solver: str = "auto",
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.max_iter = max_iter
        self.tol = tol
        self.positive = positive
        self.random_state = random_state
        self.solver = solver

    def _penalty(self, total_weight: float) -> Any:
        return penalties.L2(self.alpha)


class Lasso(_LeastSquares):
    """sum(w r^2) / (2 sum(w)) + alpha sum(|b|)."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float = 1e-4,
        positive: bool = False,
        random_state: Any = None,
        precompute: Any = False,
        warm_start: bool = False,
        selection: str = "cyclic",
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.max_iter = max_iter
        self.tol = tol
        self.positive = positive
        self.random_state = random_state
        self.precompute = precompute
        self.warm_start = warm_start
        self.selection = selection

    def _penalty(self, total_weight: float) -> Any:
        return penalties.L1(2 * total_weight * self.alpha)


class ElasticNet(_LeastSquares):
    """sum(w r^2) / (2 sum(w)) + alpha l1_ratio sum(|b|) + alpha (1 - l1_ratio) sum(b^2) / 2."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float = 1e-4,
        positive: bool = False,
        random_state: Any = None,
        precompute: Any = False,
        warm_start: bool = False,
        selection: str = "cyclic",
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.max_iter = max_iter
        self.tol = tol
        self.positive = positive
        self.random_state = random_state
        self.precompute = precompute
        self.warm_start = warm_start
        self.selection = selection

    def _penalty(self, total_weight: float) -> Any:
        strength = total_weight * self.alpha
        return penalties.ElasticNet(2 * strength * self.l1_ratio, strength * (1 - self.l1_ratio))
