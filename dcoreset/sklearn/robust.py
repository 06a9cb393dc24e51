"""Quantile and Huber regression."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from dcoreset.api.fitting import fit
from dcoreset.api.inputs import reduced
from dcoreset.api.model import Model, as_models
from dcoreset.errors import InputError
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.objectives import losses, penalties
from dcoreset.maths.solvers import minimise
from dcoreset.methods.coreset.solve import solve
from dcoreset.options import ReduceOptions
from dcoreset.sklearn.base import OnCoreset, Regressor
from dcoreset.table.problem import Problem
from dcoreset.threads import driver_algebra


class QuantileRegressor(OnCoreset, Regressor):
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
        self._store(locals())

    def _model(self, X: Any, y: Floats, weights: Floats) -> Model:
        loss, penalty = losses.Quantile(self.quantile), penalties.L1(weights.sum() * self.alpha)
        return fit((X, y), loss=loss, penalty=penalty, exact=self.exact, **self._options(weights))


class HuberRegressor(OnCoreset, Regressor):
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
        self._store(locals())

    def _model(self, X: Any, y: Floats, weights: Floats) -> Model:
        if not self.epsilon >= 1:
            raise InputError(f"epsilon must be at least 1, not {self.epsilon}")
        options = self._options(weights)
        coreset = reduced((X, y), ReduceOptions(loss="huber", **options)).members[""]
        rows, origin = coreset.rows()
        total_weight = rows.weights.sum()

        def at(log_scale: float) -> Problem:
            scale = float(np.exp(log_scale))
            loss, penalty = losses.Huber(self.epsilon * scale), penalties.L2(self.alpha * scale / 2)
            return Problem([loss], [penalty])

        def profile(log_scale: float) -> float:
            [regression] = at(log_scale).regressions(coreset.layout)
            least = regression.objective(rows, minimise(regression, rows, origin).beta)
            return total_weight * np.exp(log_scale) + 2 * least / np.exp(log_scale)

        # The objective is convex in the scale, which cannot exceed the target's own spread.
        centre = self.fit_intercept * np.average(y, weights=weights)
        top = np.log(np.sqrt(np.average((y - centre) ** 2, weights=weights)) or 1.0)
        with driver_algebra(rows.z.width):
            best = minimize_scalar(profile, bounds=(top - 20, top + 1), options={"xatol": 1e-7}).x
        self.scale_, problem = float(np.exp(best)), at(best)
        if not self.exact:
            return as_models(solve(coreset, problem))
        return fit((X, y), loss=problem.losses, penalty=problem.penalties, exact=True, **options)
