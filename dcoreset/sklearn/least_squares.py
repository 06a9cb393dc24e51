"""Least squares with a penalty, whose `alpha` is given or is chosen by cross-validation."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from sklearn import linear_model
from sklearn.model_selection import check_cv

from dcoreset.api.fitting import fit
from dcoreset.api.model import Model
from dcoreset.errors import InputError
from dcoreset.maths.algebra.matrix import Floats, Ints
from dcoreset.maths.objectives import penalties
from dcoreset.maths.objectives.penalties import L1, L2, Auto
from dcoreset.maths.objectives.spelling import check_positive
from dcoreset.options import MAX_FOLDS
from dcoreset.sklearn.base import Regressor

_Splits: TypeAlias = Sequence[tuple[Ints, Ints]]  # the training rows and the test rows of each


class _LeastSquares(Regressor):
    """An estimator with squared loss, which is fitted exactly in one pass."""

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
        self._store(locals())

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
        self._store(locals())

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
        self._store(locals())

    def _penalty(self, total_weight: float) -> Any:
        strength = total_weight * self.alpha
        return penalties.ElasticNet(2 * strength * self.l1_ratio, strength * (1 - self.l1_ratio))


class _Validated(Regressor):
    """Cross-validates in one pass if the splits are folds, and otherwise in one for each split."""

    cv: Any
    _family: type[L1] | type[L2]

    def _splits(self, X: Any, y: Floats, weights: Floats) -> _Splits:
        rows = np.arange(len(y))
        splits = [(rows[train], rows[test]) for train, test in check_cv(self.cv).split(X, y)]
        if not splits or not all(weights[part].any() for split in splits for part in split):
            raise InputError("cv must give splits, each with training and test rows of some weight")
        return splits

    def _strengths(self, alphas: Any, weights: Floats) -> Any:
        return alphas * (2 * weights.sum() if self._family is L1 else 1.0)

    def _path(self, X: Any, y: Floats, weights: Floats, alphas: Floats, folds: Ints) -> Model:
        auto = Auto(self._family, tuple(self._strengths(alphas, weights)))
        return fit((X, y), weights=weights, penalty=auto, folds=folds, intercept=self.fit_intercept)

    def _errors(
        self, X: Any, y: Floats, weights: Floats, alphas: Floats, splits: _Splits
    ) -> tuple[Floats, Model | None]:
        """The mean squared error by descending alpha and by split, and any fit that came of it."""
        if (folds := _as_folds(splits, len(y))) is not None:
            model = self._path(X, y, weights, alphas, folds)
            return _fold_losses(model), model
        errors = []
        for train, test in splits:
            rows, sides = np.append(test, train), np.repeat([0, 1], [len(test), len(train)])
            errors.append(_fold_losses(self._path(X[rows], y[rows], weights[rows], alphas, sides)))
        return np.array(errors)[:, :, 0].T, None

    def _fit_at(self, alpha: float, X: Any, y: Floats, weights: Floats, found: Any = None) -> Model:
        self.alpha_, penalty = float(alpha), self._family(self._strengths(alpha, weights))
        if found is not None and found.penalty == str(penalty):
            return found
        return fit((X, y), weights=weights, penalty=penalty, intercept=self.fit_intercept)


def _as_folds(splits: _Splits, rows: int) -> Ints | None:
    """Each row's fold, if every row is tested once, by a fit to all the other folds."""
    if not 2 <= len(splits) <= MAX_FOLDS or sum(len(test) for _, test in splits) != rows:
        return None
    folds = np.full(rows, -1, np.int16)
    for number, (train, test) in enumerate(splits):
        is_seen = np.zeros(rows, bool)
        is_seen[train] = is_seen[test] = True
        if len(train) + len(test) != rows or not is_seen.all():
            return None
        folds[test] = number
    return folds if folds.min() >= 0 else None


def _fold_losses(model: Model) -> Floats:
    assert model.cross_validation is not None
    return np.array(model.cross_validation["fold_losses"])


def _listed(alphas: Any) -> Floats:
    listed = np.array(alphas, float, ndmin=1)
    if listed.ndim != 1 or not len(listed):
        raise InputError("alphas must list one number or more")
    for alpha in listed:
        check_positive("each of alphas", alpha, or_zero=True)
    return listed


class LassoCV(_Validated):
    """`Lasso` at the `alpha_` among `alphas_` whose row of `mse_path_` has the least mean."""

    _family = L1

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        copy_X: bool = True,
        cv: Any = None,
        verbose: Any = False,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        n_alphas: Any = "deprecated",
    ) -> None:
        self._store(locals())

    def _model(self, X: Any, y: Floats, weights: Floats) -> Model:
        splits = self._splits(X, y, weights)
        self.alphas_ = self._grid(X, y, weights)
        self.mse_path_, found = self._errors(X, y, weights, self.alphas_, splits)
        alpha = self.alphas_[self.mse_path_.mean(axis=1).argmin()]
        self.dual_gap_ = 0.0
        return self._fit_at(alpha, X, y, weights, found)

    def _grid(self, X: Any, y: Floats, weights: Floats) -> Floats:
        """List the alphas to try. Before version 1.7, scikit-learn took a count as `n_alphas`."""
        count = self.alphas
        if count is None or isinstance(count, str):
            count = 100
        if not isinstance(count, Integral):
            return np.sort(_listed(count))[::-1]
        count = int(self.n_alphas if isinstance(self.n_alphas, Integral) else count)
        check_positive("the number of alphas", count)
        check_positive("eps", self.eps)
        shares = weights / weights.sum()
        pulls = shares * (y - self.fit_intercept * (shares @ y))
        pulls -= self.fit_intercept * pulls.sum() * shares  # or a far column's mean would count
        strongest, least = np.abs(X.T @ pulls).max(), np.finfo(float).resolution
        if strongest <= least:
            return np.full(count, least)
        return np.sort(np.geomspace(strongest, strongest * self.eps, count))[::-1]


class RidgeCV(_Validated):
    """`Ridge` at the `alpha_` among `alphas` that has the best mean score, `best_score_`.

    The folds' factors give squared errors alone. So with `cv=None`, which means leave-one-out, or
    a `scoring` that needs more, scikit-learn's own RidgeCV chooses `alpha_`.
    """

    _family = L2

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        fit_intercept: bool = True,
        scoring: Any = None,
        cv: Any = None,
        gcv_mode: str | None = None,
        store_cv_results: bool = False,
        alpha_per_target: bool = False,
    ) -> None:
        self._store(locals())

    def _model(self, X: Any, y: Floats, weights: Floats) -> Model:
        needs_rows = self.store_cv_results or self.alpha_per_target
        if self.cv is None or self.scoring not in _SCORINGS or needs_rows:
            return self._fit_at(self._chosen_on_rows(X, y, weights), X, y, weights)
        alphas, splits = _listed(self.alphas), self._splits(X, y, weights)
        order = np.argsort(-alphas)
        errors, found = self._errors(X, y, weights, alphas[order], splits)
        scores = self._scores(errors[order.argsort()], y, weights, splits).mean(axis=1)
        self.best_score_ = float(scores.max())
        return self._fit_at(alphas[scores.argmax()], X, y, weights, found)

    def _scores(self, errors: Floats, y: Floats, weights: Floats, splits: _Splits) -> Floats:
        if self.scoring not in (None, "r2"):
            return -(errors if self.scoring == "neg_mean_squared_error" else np.sqrt(errors))
        if any(len(test) < 2 for _, test in splits):
            raise InputError("R^2 needs two test rows; use scoring='neg_mean_squared_error'")
        spreads = np.array([_variance(y[test], weights[test]) for _, test in splits])
        is_flat = spreads == 0  # scikit-learn scores such rows 1 if the fit is perfect, or else 0
        return np.where(is_flat, errors == 0, 1 - errors / np.where(is_flat, 1, spreads))

    def _chosen_on_rows(self, X: Any, y: Floats, weights: Floats) -> float:
        given = None if (weights == 1).all() else weights
        theirs = linear_model.RidgeCV(**self.get_params(deep=False)).fit(X, y, given)
        self.best_score_ = theirs.best_score_
        if self.store_cv_results:
            self.cv_results_ = theirs.cv_results_
        return theirs.alpha_


_SCORINGS = (None, "r2", "neg_mean_squared_error", "neg_root_mean_squared_error")


def _variance(values: Floats, weights: Floats) -> float:
    return float(np.average((values - np.average(values, weights=weights)) ** 2, weights=weights))
