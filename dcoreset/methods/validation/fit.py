"""Squared loss at the penalty that predicts held-out rows best. See docs/cross-validation.md."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcoreset.errors import Note
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.objectives.penalties import L1, Auto
from dcoreset.maths.objectives.regression import Regression
from dcoreset.maths.solvers.paths import Centred
from dcoreset.methods.exact.fit import fit_squared
from dcoreset.methods.validation.folds import Folds, survey_folds
from dcoreset.options import DEFAULT_FOLDS, FitOptions, fold_count
from dcoreset.passes.runner import Passes
from dcoreset.passes.survey import Survey
from dcoreset.results.model import ModelRecord
from dcoreset.table.design import Design
from dcoreset.table.problem import Problem
from dcoreset.threads import driver_algebra

COUNT = 50
_LEAST_NOISE = 1e-5  # of the target's spread, so that a perfect fit's path ends too


def fit_validated(
    passes: Passes, design: Design, problem: Problem, options: FitOptions
) -> list[ModelRecord]:
    folds = survey_folds(passes, design, fold_count(options.folds) or DEFAULT_FOLDS)
    survey = folds.survey
    regressions = problem.regressions(survey.layout)
    with driver_algebra(survey.layout.width):
        paths = {
            place: _Path.of(regression, regression.penalty, survey)
            for place, regression in enumerate(regressions)
            if isinstance(regression.penalty, Auto)
        }
        losses = [  # one training factor at a time, for all the paths
            {place: path.losses(training, held_out) for place, path in paths.items()}
            for training, held_out in zip(folds.training(), folds.factors, strict=True)
        ]
        return [
            _at_best(passes, folds, paths[place], [own[place] for own in losses])
            if place in paths
            else fit_squared(passes, survey, regression)
            for place, regression in enumerate(regressions)
        ]


@dataclass(frozen=True)
class _Path:
    regression: Regression
    penalty: Auto
    strengths: Floats  # for the whole table, descending

    @classmethod
    def of(cls, regression: Regression, penalty: Auto, survey: Survey) -> _Path:
        if penalty.strengths:
            return cls(regression, penalty, np.sort(penalty.strengths)[::-1])
        spanning = lasso_strengths if penalty.family is L1 else ridge_strengths
        whole = Centred.of(regression, survey.factor)
        return cls(regression, penalty, spanning(whole, survey.tally.used))

    def losses(self, training: Factor, held_out: Factor) -> Floats:
        """At each strength, the held-out rows' mean loss under the fit to the training rows.

        The best lasso strength grows with the table, so the training rows get their share of it.
        The best ridge strength does not. scikit-learn's LassoCV and RidgeCV do the same.
        """
        problem, weight = Centred.of(self.regression, training), held_out.totals[0]
        if self.penalty.family is L1:
            share = training.totals[0] / (training.totals[0] + weight)
            betas = problem.lasso(share * self.strengths)
        else:
            betas = problem.ridge(self.strengths)
        contrasts = np.array([self.regression.contrast(beta) for beta in betas])
        return np.sum((held_out.matrix @ contrasts.T) ** 2, axis=0) / weight


def _at_best(passes: Passes, folds: Folds, path: _Path, losses: Sequence[Floats]) -> ModelRecord:
    curve = _curve(folds, path, np.column_stack(losses))
    regression = replace(path.regression, penalty=path.penalty.family(curve["chosen"]))
    model = fit_squared(passes, folds.survey, regression)
    return replace(model, cross_validation=curve, notes=(*model.notes, *_end_notes(curve)))


def _curve(folds: Folds, path: _Path, losses: Floats) -> dict[str, Any]:
    """`losses` is by strength and then by fold. A tie goes to the stronger penalty."""
    means, errors = losses.mean(axis=1), losses.std(axis=1, ddof=1) / np.sqrt(len(folds.names))
    best = means.argmin()
    return {
        "penalty": path.penalty.family.keyword,
        "penalties": path.strengths.tolist(),
        "mean_loss": means.tolist(),
        "standard_error": errors.tolist(),
        "chosen": float(path.strengths[best]),
        "one_standard_error": float(path.strengths[means <= means[best] + errors[best]][0]),
        "folds": len(folds.names),
        "fold_names": list(folds.names),
        "fold_rows": list(folds.rows),
        "fold_losses": losses.tolist(),
    }


def _end_notes(curve: dict[str, Any]) -> list[Note]:
    strongest, weakest = curve["penalties"][0], curve["penalties"][-1]
    if strongest == weakest or weakest < curve["chosen"] < strongest:
        return []
    meaning = (
        "the weakest, so a penalty may not help on this table"
        if curve["chosen"] == weakest
        else "the strongest, so the features may not help to predict the target"
    )
    return [Note.info(f"the chosen penalty is at the end of the path: it is {meaning}")]


def lasso_strengths(problem: Centred, rows: int) -> Floats:
    """Choose a path. At its end, a lone coefficient would move by 1% of its standard error."""
    strongest = 2 * np.abs(problem.y @ problem.x).max(initial=0)
    if not strongest:
        return np.ones(1)
    norms, (noise, _) = problem.norms, _unpenalised(problem, rows)
    weakest = min(0.02 * noise * norms[norms > 0].min(), strongest / 1e3)
    return np.geomspace(strongest, weakest, COUNT)


def ridge_strengths(problem: Centred, rows: int) -> Floats:
    """Choose a path that ends well under noise^2 / |b|^2, below which more ridge always helps."""
    if not (problem.y @ problem.x).any():
        return np.ones(1)
    squares, (noise, b) = problem.norms**2, _unpenalised(problem, rows)
    least = squares[squares > 0].min()
    weakest = np.clip(0.01 * noise**2 / (b @ b), 1e-10 * least, 1e-3 * least)
    return np.geomspace(100 * squares.sum(), weakest, COUNT)


def _unpenalised(problem: Centred, rows: int) -> tuple[float, Floats]:
    """A typical weighted residual of the least-squares fit, and its coefficients."""
    b = problem.least_squares()
    left = np.linalg.norm(problem.y - problem.x @ b)
    return float(max(left, _LEAST_NOISE * np.linalg.norm(problem.y)) / np.sqrt(rows)), b
