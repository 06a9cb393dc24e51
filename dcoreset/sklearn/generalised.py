"""Logistic, Poisson and Tweedie regression. They are exact, unless they are given a `size`."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import d2_tweedie_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from dcoreset.api.fitting import fit
from dcoreset.api.model import Model
from dcoreset.errors import InputError
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.objectives import penalties
from dcoreset.maths.objectives.deviances import Deviance, Logistic, Poisson, Tweedie
from dcoreset.maths.objectives.losses import AnyLoss, Kind, Squared, kind_of
from dcoreset.sklearn.base import Linear, OnCoreset, Regressor


class _Generalised(OnCoreset):
    def _fit(self, X: Any, y: Floats, weights: Floats, loss: AnyLoss, penalty: Any) -> Model:
        exact = self.size is None if self.exact is None else self.exact
        return fit((X, y), loss=loss, penalty=penalty, exact=exact, **self._options(weights))


class LogisticRegression(ClassifierMixin, _Generalised, Linear):
    """C sum(w logloss) + l1_ratio sum(|b|) + (1 - l1_ratio) sum(b^2) / 2, for two classes."""

    def __init__(
        self,
        penalty: str | None = "deprecated",
        *,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        fit_intercept: bool = True,
        class_weight: Any = None,
        size: int | None = None,
        exact: bool | None = None,
        random_state: Any = 0,
        dual: bool = False,
        tol: float = 1e-4,
        intercept_scaling: float = 1,
        solver: str = "lbfgs",
        max_iter: int = 100,
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self._store(locals())

    def _validated(self, X: Any, y: Any) -> tuple[Any, Any]:
        X, y = validate_data(self, X, y, accept_sparse="csr")
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if (count := len(self.classes_)) != 2:
            found = "one class" if count == 1 else f"{count} classes"
            raise InputError(f"Only binary classification is supported, and y has {found}")
        return X, y

    def _model(self, X: Any, y: Any, weights: Floats) -> Model:
        events = y == self.classes_[1]
        by_class = np.bincount(events, weights, 2)
        if not by_class.all():
            raise InputError("only one class has rows of positive weight")
        if self.class_weight == "balanced":
            factors = weights.sum() / (2 * by_class)
        else:
            factors = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
        weights = weights * factors[events.astype(int)]
        return self._fit(X, events.astype(float), weights, Logistic(), self._penalty())

    def _penalty(self) -> penalties.Penalty | None:
        ratio = self.l1_ratio or 0.0
        ratios = {None: 0.0, "l1": 1.0, "l2": 0.0, "elasticnet": ratio, "deprecated": ratio}
        if self.penalty not in ratios or not (self.C > 0 and 0 <= ratio <= 1):
            raise InputError(
                "penalty must be 'l1', 'l2', 'elasticnet' or None, "
                "C positive, and l1_ratio from 0 to 1"
            )
        if self.solver == "liblinear" and self.fit_intercept:
            raise InputError(
                "solver='liblinear' penalises the intercept, which this estimator never does; "
                "leave the solver out to fit with a free intercept"
            )
        strength, ratio = (self.penalty is not None) / self.C, ratios[self.penalty]
        return penalties.ElasticNet(strength * ratio, strength * (1 - ratio) / 2)

    def _keep(self, coef: Floats, intercept: float, passes: int) -> None:
        self.coef_, self.intercept_ = coef[None], np.array([intercept])
        self.n_iter_ = np.array([passes])

    def decision_function(self, X: Any) -> Floats:
        return self._linear(X)

    def predict(self, X: Any) -> Any:
        is_event = self._linear(X) > 0
        return self.classes_[is_event.astype(int)]

    def predict_proba(self, X: Any) -> Floats:
        return Logistic().mean(np.outer(self._linear(X), [-1, 1]))

    def predict_log_proba(self, X: Any) -> Floats:
        return -np.logaddexp(0, np.outer(self._linear(X), [1, -1]))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class PoissonRegressor(_Generalised, Regressor):
    """sum(w deviance) / (2 sum(w)) + alpha sum(b^2) / 2. `score` is the share of it explained."""

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        size: int | None = None,
        exact: bool | None = None,
        random_state: Any = 0,
        solver: str = "lbfgs",
        max_iter: int = 100,
        tol: float = 1e-4,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self._store(locals())

    def _loss(self) -> AnyLoss:
        return Poisson()

    def _model(self, X: Any, y: Floats, weights: Floats) -> Model:
        # Squared loss is a whole deviance, and the others are half of one.
        share = 0.5 if kind_of(loss := self._loss()) is Kind.LINKED else 1.0
        return self._fit(X, y, weights, loss, penalties.L2(share * weights.sum() * self.alpha))

    def predict(self, X: Any) -> Floats:
        linear, loss = self._linear(X), self._loss()
        return loss.mean(linear) if isinstance(loss, Deviance) else linear

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        power = getattr(self, "power", 1)
        return d2_tweedie_score(y, self.predict(X), sample_weight=sample_weight, power=power)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = getattr(self, "power", 1) != 0
        return tags


class TweedieRegressor(PoissonRegressor):
    """As `PoissonRegressor`, for a power from 1 to 2 with the log link, or 0 with the identity."""

    def __init__(
        self,
        *,
        power: float = 0.0,
        link: str = "auto",
        alpha: float = 1.0,
        fit_intercept: bool = True,
        size: int | None = None,
        exact: bool | None = None,
        random_state: Any = 0,
        solver: str = "lbfgs",
        max_iter: int = 100,
        tol: float = 1e-4,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self._store(locals())

    def _loss(self) -> AnyLoss:
        if self.link not in ("auto", "log" if self.power else "identity"):
            raise InputError(f"link={self.link!r} is not supported with power={self.power:g}")
        return Tweedie(self.power) if self.power else Squared()
