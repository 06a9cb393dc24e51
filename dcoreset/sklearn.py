"""scikit-learn estimators. Each `alpha` means what it does in the estimator of the same name.

They take their namesakes' arguments. Those that only steer scikit-learn's solvers, such as `tol`
and `max_iter`, have no effect: these always solve to full precision. `n_iter_` counts the passes.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.optimize import minimize_scalar
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data

from dcoreset.api.fitting import fit
from dcoreset.api.inputs import reduced
from dcoreset.api.model import Model, as_models
from dcoreset.api.returning import warn_of
from dcoreset.errors import InputError
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.objectives import losses, penalties
from dcoreset.methods.coreset.solve import solve
from dcoreset.options import ReduceOptions
from dcoreset.sources.memory.pairing import index_notes
from dcoreset.table.design import WEIGHT
from dcoreset.table.problem import Problem

__all__ = ["ElasticNet", "HuberRegressor", "Lasso", "QuantileRegressor", "Ridge"]


class _Regressor(RegressorMixin, BaseEstimator, ABC):
    fit_intercept: bool

    @abstractmethod
    def _model(self, X: Any, y: Floats, weights: Floats) -> Model: ...

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        notes = index_notes({"X": X, "y": y, "sample_weight": sample_weight})
        warn_of(notes)
        if getattr(self, "positive", False):
            raise InputError("positive=True is not supported: the coefficients cannot be bounded")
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
        self.n_iter_ = model.passes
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
        solver: str = "highs",
        solver_options: Any = None,
    ) -> None:
        self.quantile = quantile
        self.solver, self.solver_options = solver, solver_options
        self.alpha = alpha
        self._set_sampling(fit_intercept, size, exact, random_state)

    def _model(self, X: Any, y: Floats, weights: Floats) -> Model:
        loss, penalty = losses.Quantile(self.quantile), penalties.L1(weights.sum() * self.alpha)
        return fit((X, y), loss=loss, penalty=penalty, exact=self.exact, **self._options(weights))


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
        max_iter: int = 100,
        tol: float = 1e-5,
        warm_start: bool = False,
    ) -> None:
        self.epsilon = epsilon
        self.max_iter, self.tol, self.warm_start = max_iter, tol, warm_start
        self.alpha = alpha
        self._set_sampling(fit_intercept, size, exact, random_state)

    def _model(self, X: Any, y: Floats, weights: Floats) -> Model:
        if not self.epsilon >= 1:
            raise InputError(f"epsilon must be at least 1, not {self.epsilon}")
        options = self._options(weights)
        coreset = reduced((X, y), ReduceOptions(loss="huber", **options))
        total_weight = coreset.column(WEIGHT).sum()

        def at(log_scale: float) -> Problem:
            scale = float(np.exp(log_scale))
            return Problem(
                [losses.Huber(self.epsilon * scale)], [penalties.L2(self.alpha * scale / 2)]
            )

        def profile(log_scale: float) -> float:
            least = solve(coreset, at(log_scale))[0].objective
            return total_weight * np.exp(log_scale) + 2 * least / np.exp(log_scale)

        # The objective is convex in the scale, which cannot exceed the target's own spread.
        centre = self.fit_intercept * np.average(y, weights=weights)
        top = np.log(np.sqrt(np.average((y - centre) ** 2, weights=weights)) or 1.0)
        best = minimize_scalar(profile, bounds=(top - 20, top + 1), options={"xatol": 1e-7}).x
        self.scale_, problem = float(np.exp(best)), at(best)
        if not self.exact:
            return as_models(solve(coreset, problem))
        return fit((X, y), loss=problem.losses, penalty=problem.penalties, exact=True, **options)
