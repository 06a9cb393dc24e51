"""scikit-learn estimators. Each `alpha` means what it does in the estimator of the same name."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.optimize import minimize_scalar
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data

import dcoreset
from dcoreset.coreset import solve_all
from dcoreset.errors import InputError
from dcoreset.maths.matrix import Floats
from dcoreset.model import Model
from dcoreset.problem import Problem
from dcoreset.sources.pairing import index_notes

__all__ = ["ElasticNet", "HuberRegressor", "Lasso", "QuantileRegressor", "Ridge"]


class _Regressor(RegressorMixin, BaseEstimator, ABC):
    fit_intercept: bool

    @abstractmethod
    def _model(self, X: Any, y: Floats, weights: Floats) -> Model: ...

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        notes = index_notes({"X": X, "y": y, "sample_weight": sample_weight})
        for note in notes:
            warnings.warn(note, stacklevel=2)
        X, y = validate_data(self, X, y, accept_sparse="csr", y_numeric=True)
        weights = np.ones(len(y))
        if np.asarray(sample_weight).ndim:
            weights = check_array(
                sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight"
            )
        elif sample_weight is not None:
            weights *= sample_weight
        if weights.shape != y.shape or not weights.any():
            raise InputError("sample_weight needs a number for each row, and not all weights zero")
        model = self._model(X, y.astype(float), weights)
        self.model_ = replace(model, notes=(*notes, *model.notes))
        self.coef_ = np.array(list(self.model_.coef.values()))
        self.intercept_ = self.model_.intercept
        return self

    def predict(self, X: Any) -> Floats:
        check_is_fitted(self)
        return (
            validate_data(self, X, accept_sparse="csr", reset=False) @ self.coef_ + self.intercept_
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class _LeastSquares(_Regressor):
    """Exact, in one pass."""

    def __init__(self, alpha: float = 1.0, *, fit_intercept: bool = True) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept

    @abstractmethod
    def _penalty(self, total_weight: float) -> Any: ...

    def _model(self, X: Any, y: Floats, weights: Floats) -> Model:
        penalty = self._penalty(float(weights.sum()))
        return dcoreset.fit((X, y), weights=weights, penalty=penalty, intercept=self.fit_intercept)


class Ridge(_LeastSquares):
    """sum(w r^2) + alpha sum(b^2)."""

    def _penalty(self, total_weight: float) -> Any:
        return dcoreset.L2(self.alpha)


class Lasso(_LeastSquares):
    """sum(w r^2) / (2 sum(w)) + alpha sum(|b|)."""

    def _penalty(self, total_weight: float) -> Any:
        return dcoreset.L1(2 * total_weight * self.alpha)


class ElasticNet(_LeastSquares):
    """sum(w r^2) / (2 sum(w)) + alpha l1_ratio sum(|b|) + alpha (1 - l1_ratio) sum(b^2) / 2."""

    def __init__(
        self, alpha: float = 1.0, *, l1_ratio: float = 0.5, fit_intercept: bool = True
    ) -> None:
        super().__init__(alpha, fit_intercept=fit_intercept)
        self.l1_ratio = l1_ratio

    def _penalty(self, total_weight: float) -> Any:
        strength = total_weight * self.alpha
        return dcoreset.ElasticNet(2 * strength * self.l1_ratio, strength * (1 - self.l1_ratio))


class _Sampled(_Regressor):
    """Solved on a coreset of `size` rows or, with `exact`, on all of them."""

    def _set_sampling(
        self, fit_intercept: bool, size: int | None, exact: bool, random_state: Any
    ) -> None:
        self.fit_intercept = fit_intercept
        self.size = size
        self.exact = exact
        self.random_state = random_state

    def _options(self, weights: Floats) -> dict[str, Any]:
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31)
        return {
            "weights": weights,
            "intercept": self.fit_intercept,
            "size": self.size,
            "seed": seed,
        }


class QuantileRegressor(_Sampled):
    """sum(w pinball(r)) / sum(w) + alpha sum(|b|)."""

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        size: int | None = None,
        exact: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self._set_sampling(fit_intercept, size, exact, random_state)

    def _model(self, X: Any, y: Floats, weights: Floats) -> Model:
        loss, penalty = dcoreset.Quantile(self.quantile), dcoreset.L1(weights.sum() * self.alpha)
        return dcoreset.fit(
            (X, y), loss=loss, penalty=penalty, exact=self.exact, **self._options(weights)
        )


class HuberRegressor(_Sampled):
    """sum(w (s + 2 s huber(r / s))) + alpha sum(b^2), over the coefficients and the scale s.

    The scale is always fitted on the coreset. With `exact`, the coefficients are optimal for it.
    """

    def __init__(
        self,
        *,
        epsilon: float = 1.35,
        alpha: float = 0.0001,
        fit_intercept: bool = True,
        size: int | None = None,
        exact: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.epsilon = epsilon
        self.alpha = alpha
        self._set_sampling(fit_intercept, size, exact, random_state)

    def _model(self, X: Any, y: Floats, weights: Floats) -> Model:
        if not self.epsilon >= 1:
            raise InputError(f"epsilon must be at least 1, not {self.epsilon}")
        options = self._options(weights)
        coreset = dcoreset.reduce((X, y), loss="huber", **options)

        def at(log_scale: float) -> Problem:
            scale = float(np.exp(log_scale))
            return Problem(
                [dcoreset.Huber(self.epsilon * scale)], [dcoreset.L2(self.alpha * scale / 2)]
            )

        def profile(log_scale: float) -> float:
            least = solve_all(coreset, at(log_scale))[0].objective
            return coreset.weights.sum() * np.exp(log_scale) + 2 * least / np.exp(log_scale)

        # The objective is convex in the scale, which cannot exceed the target's own spread.
        centre = self.fit_intercept * np.average(y, weights=weights)
        top = np.log(np.sqrt(np.average((y - centre) ** 2, weights=weights)) or 1.0)
        best = minimize_scalar(profile, bounds=(top - 20, top + 1), options={"xatol": 1e-7}).x
        self.scale_, problem = float(np.exp(best)), at(best)
        if not self.exact:
            return solve_all(coreset, problem)[0]
        return dcoreset.fit(
            (X, y), loss=problem.losses, penalty=problem.penalties, exact=True, **options
        )
