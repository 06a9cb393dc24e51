"""What the estimators share: checking the arrays, and keeping the fitted model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data

from dcoreset.api.model import Model
from dcoreset.errors import InputError, warn_of
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.sources.memory.objects import index_notes


class Linear(BaseEstimator, ABC):
    fit_intercept: bool
    coef_: Floats
    intercept_: Any
    n_iter_: Any

    def _store(self, arguments: dict[str, Any]) -> None:
        """Keep each constructor argument unchanged under its own name, as scikit-learn requires."""
        for name, value in list(arguments.items()):
            if name != "self":
                setattr(self, name, value)

    @abstractmethod
    def _model(self, X: Any, y: Any, weights: Floats) -> Model: ...

    @abstractmethod
    def _validated(self, X: Any, y: Any) -> tuple[Any, Any]: ...

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        notes = index_notes({"X": X, "y": y, "sample_weight": sample_weight})
        warn_of(notes)
        if getattr(self, "positive", False):
            raise InputError("positive=True is not supported: the coefficients cannot be bounded")
        X, y = self._validated(X, y)
        weights = np.ones(len(y))
        if np.asarray(sample_weight).ndim:
            weights = check_array(
                sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight"
            )
        elif sample_weight is not None:
            weights *= sample_weight
        if weights.shape != y.shape or not weights.any():
            raise InputError("sample_weight needs a number for each row, and not all weights zero")
        model = self._model(X, y, weights)
        self.model_ = replace(model, notes=(*notes, *model.notes))
        self._keep(np.array(list(model.coef.values())), model.intercept, model.passes)
        return self

    def _keep(self, coef: Floats, intercept: float, passes: int) -> None:
        self.coef_, self.intercept_, self.n_iter_ = coef, intercept, passes

    def _linear(self, X: Any) -> Floats:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        return X @ self.coef_.ravel() + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class Regressor(RegressorMixin, Linear):
    def _validated(self, X: Any, y: Any) -> tuple[Any, Any]:
        X, y = validate_data(self, X, y, accept_sparse="csr", y_numeric=True)
        return X, y.astype(float)

    def predict(self, X: Any) -> Floats:
        return self._linear(X)


class OnCoreset:
    """An estimator that solves on a coreset of `size` rows or, with `exact`, on all of them."""

    fit_intercept: bool
    size: int | None
    exact: Any
    random_state: Any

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
