"""A fit's covariance matrix. The conventions are in docs/uncertainty.md."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcoreset.errors import InputError, Remark
from dcoreset.maths.algebra.basis import Basis
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.linalg import inverse_upper
from dcoreset.maths.algebra.matrix import Floats, Rows
from dcoreset.maths.algebra.threads import driver_threads
from dcoreset.maths.objectives.curvature import bandwidth, is_rough
from dcoreset.maths.objectives.deviances import Deviance
from dcoreset.methods.covariance.sums_pass import Sandwich, Summing, Sums
from dcoreset.options import CovarianceOptions
from dcoreset.passes.blockwise import Passes
from dcoreset.passes.survey import Survey
from dcoreset.results.coreset import CoresetRecord
from dcoreset.results.model import ModelRecord
from dcoreset.table.design import PROBABILITY, WEIGHT
from dcoreset.table.problem import Problem

_FLAT = 1e7  # times the variance that the mean curvature would give: the loss does not hold it
_FEW_CLUSTERS = 30
_TIED = 1e-9  # of the residuals' deviation: a bandwidth that is only the solver's error


def check_has_covariance(problem: Problem) -> None:
    if problem.auto or any(penalty.value(np.ones(1)) for penalty in problem.penalties):
        raise InputError(
            "standard errors need a fit with no penalty: a penalty biases the coefficients, "
            "so intervals around them would not cover the truth"
        )
    if loss := next((loss for loss in problem.losses if not loss.convex), None):
        raise InputError(
            f"standard errors need a convex loss, and {loss} is not: its fit is one of many "
            "local optima. Try huber"
        )


def with_covariances(
    passes: Passes, survey: Survey, models: Sequence[ModelRecord], options: CovarianceOptions
) -> list[ModelRecord]:
    """From one more pass, unless R has all that it takes."""
    design = survey.layout.design
    table = _Table(survey.factor, survey.tally.used, design.weights, design.cluster, options)
    sandwiches = [table.sandwich(model, survey.large_pilot or survey.pilot) for model in models]
    if all(each.is_classical and each.regression.loss.power == 2 for each in sandwiches):
        weight = float(survey.factor.totals[0])
        sums = [Sums(2 * weight, 4 * model.objective, 0.0, 0.0, None) for model in models]
    else:
        step = Summing(sandwiches, table.are_repeats, design.cluster)
        sums = list(passes.again("covariance", step, survey.baseline).each)
    with driver_threads(survey.layout.width):
        return [
            replace(table.finished(*each), passes=passes.count)
            for each in zip(models, sandwiches, sums, strict=True)
        ]


def with_estimated_covariances(
    coreset: CoresetRecord, models: Sequence[ModelRecord], options: CovarianceOptions
) -> list[ModelRecord]:
    """With the table's sums as a coreset estimates them."""
    header, given = coreset.header, coreset.header.layout.design.weights
    rows, origin = coreset.rows(models[0].layout)
    table = _Table(header.factor.shifted(origin), header.rows, given, None, options)
    own_weights: Floats | float = 1.0
    if given is not None and not table.are_repeats:
        is_kept = given != WEIGHT and not coreset.table[given].null_count
        own_weights = (
            coreset.column(given) if is_kept else rows.weights * coreset.column(PROBABILITY)
        )
    sandwiches = [table.sandwich(model, rows) for model in models]
    return [
        table.finished(model, each, each.sums(rows, own_weights))
        for model, each in zip(models, sandwiches, strict=True)
    ]


@dataclass(frozen=True)
class _Table:
    factor: Factor
    rows: int
    weights: str | None
    cluster: str | None
    options: CovarianceOptions

    @property
    def are_repeats(self) -> bool:
        return self.options.weight_kind == "repeats"

    @property
    def draws(self) -> float:
        return float(self.factor.totals[0]) if self.are_repeats else self.rows

    def sandwich(self, model: ModelRecord, sample: Rows) -> Sandwich:
        factor, width = self.factor, 0.0
        regression, beta = model.posed(factor.origin)
        if is_rough(regression.loss):
            contrast = regression.contrast(beta)
            mean, total = factor.totals @ contrast / factor.totals[0], factor.totals[0]
            variance = max(factor.sum_of_squares(contrast) / total - mean**2, 0)
            deviation = math.sqrt(variance * self.draws / max(self.draws - 1, 1))
            residuals = sample.z @ contrast
            width = bandwidth(regression.loss, residuals, sample.weights, self.draws, deviation)
            if width <= _TIED * regression.residual_scale(sample, beta, off_fit=True):
                width = math.inf
        basis = Basis.sparse(factor.triangle(regression.features))
        is_classical = self.options.covariance == "classical"
        return Sandwich(regression, beta, basis, width or math.inf, is_classical)

    def finished(self, model: ModelRecord, sandwich: Sandwich, sums: Sums) -> ModelRecord:
        basis, factor = sandwich.basis, self.factor
        clusters = len(sums.clusters.keys) if sums.clusters else math.inf
        if sandwich.bandwidth == math.inf and is_rough(sandwich.regression.loss):
            return _without(model, "most rows lie exactly on the fit, so it has no density")
        if self.draws <= len(basis) or not sums.curvature > 0:
            return _without(model, "there are too few rows for the coefficients")
        if clusters < 2:
            return _without(model, "all the rows are in one cluster")
        # What the bread would be, were the curvature the same in every row.
        even = basis.gram(factor.as_rows().z, None) * (sums.curvature / factor.totals[0])
        bread = even if isinstance(sums.bread, float) else sums.bread
        inverse = _inverse(bread + even / _FLAT**2)
        found = self._covariance(sandwich, sums, inverse)
        own, usual = (basis.expanded(m, factor.origin) for m in (inverse, _inverse(even)))
        is_flat = own.diagonal() > _FLAT * usual.diagonal()
        model = model.with_covariance(
            basis.expanded(found, factor.origin), is_flat, self._name(sums)
        )
        return replace(model, notes=(*model.notes, *self._notes(sums, clusters)))

    def _covariance(self, sandwich: Sandwich, sums: Sums, inverse: Floats) -> Floats:
        loss, draws = sandwich.regression.loss, self.draws
        freedom = draws - len(inverse)
        if sandwich.is_classical and isinstance(loss, Deviance):
            return inverse * (sums.squares / freedom if loss.has_dispersion else 1.0)
        if sandwich.is_classical:
            return inverse * (sums.squares / freedom) * (self.factor.totals[0] / sums.curvature)
        if sums.clusters is None:
            return inverse @ sums.meat @ inverse * (draws / freedom if loss.power == 2 else 1.0)
        count, meat = len(sums.clusters.keys), sandwich.basis.gram(sums.clusters.sums, None)
        return inverse @ meat @ inverse * (count / (count - 1) * (draws - 1) / freedom)

    def _name(self, sums: Sums) -> str:
        name = self.options.covariance or "robust"
        if sums.clusters is not None:
            count = f"{'over ' * (not sums.clusters.is_exact)}{len(sums.clusters.keys):,}"
            name = f"clustered by {self.cluster!r} ({count} clusters)"
        kind = "repeats" if self.are_repeats else "sampling weights"
        return name if self.weights is None else f"{name}, with the weights as {kind}"

    def _notes(self, sums: Sums, clusters: float) -> list[str]:
        if clusters < _FEW_CLUSTERS:
            return [f"with only {clusters} clusters, the standard errors tend to be too small"]
        if sums.clusters is None or sums.clusters.is_exact:
            return []
        return [
            Remark(
                f"the clusters were too many to hold, and share {clusters:,} sums. If they are of "
                f"like size, that moves a standard error by about {(2 * clusters) ** -0.5:.2%}"
            )
        ]


def _without(model: ModelRecord, reason: str) -> ModelRecord:
    return replace(model, notes=(*model.notes, f"no standard errors: {reason}"))


def _inverse(matrix: Floats) -> Floats:
    """Of a positive definite matrix. Infinite variances come out very large."""
    scale = 1 / np.sqrt(matrix.diagonal())
    scaled = matrix * scale * scale[:, None] + 1e-15 * len(matrix) * np.eye(len(matrix))
    half = scale[:, None] * inverse_upper(np.linalg.cholesky(scaled).T)
    return half @ half.T
