"""Estimate the covariance matrix of a fit. The conventions are in docs/uncertainty.md."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcoreset.errors import InputError, Note
from dcoreset.maths.algebra.basis import Basis
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.linalg import echelon_cholesky, inverse_upper
from dcoreset.maths.algebra.matrix import Floats, Mask, Rows
from dcoreset.maths.objectives.curvature import bandwidth, is_rough
from dcoreset.maths.sampling.priority import uniform_stream
from dcoreset.methods.covariance.clusters import ClusterSums, varies_in_one_cluster
from dcoreset.methods.covariance.sandwich import SANDWICHES, Sandwich, SummingSandwiches, Sums
from dcoreset.options import CovarianceOptions
from dcoreset.passes.runner import Passes
from dcoreset.passes.survey import Survey
from dcoreset.results.coreset import CoresetRecord
from dcoreset.results.model import (
    ModelRecord,
    context_of,
    diverging,
    fitted_regression,
    with_covariance,
    with_notes,
)
from dcoreset.table.design import PROBABILITY, WEIGHT
from dcoreset.table.layout import Layout
from dcoreset.table.problem import Problem
from dcoreset.threads import driver_algebra

_FLAT = 1e7  # times the variance that the mean curvature would give: the loss does not hold it
_ROUNDING = 1e-12  # of the variance that equal noise would give: the residuals have cancelled
_RIDGE = 1e-10  # far above the rounding of a singular bread, and still flat
_FEW_CLUSTERS = 30
_TIED = 1e-9  # of the residuals' deviation: a bandwidth that is only the solver's error


def check_has_covariance(problem: Problem) -> None:
    if problem.is_penalised:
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
    """Give each model its covariance. That takes one more pass, unless R has all that it needs."""
    design = survey.layout.design
    table = _Table(survey.factor, survey.tally.used, design.weights, passes.keys.cluster, options)
    sandwiches = [table.sandwich(model, survey.pilot.largest) for model in models]
    if all(each.is_classical and each.bread_is_in_factor for each in sandwiches):
        weight = float(survey.factor.totals[0])
        sums = [Sums(2 * weight, 4 * model.objective, 0.0, 0.0, None) for model in models]
    else:
        step = SummingSandwiches(sandwiches, table.are_repeats, passes.keys.cluster)
        sums = list(passes.again("covariance", step, survey.first_pass).each)
    with driver_algebra(survey.layout.width):
        finished = map(table.finished, models, sandwiches, sums)
        return [replace(model, passes=passes.count) for model in finished]


def with_estimated_covariances(
    coreset: CoresetRecord, models: Sequence[ModelRecord], options: CovarianceOptions
) -> list[ModelRecord]:
    """Give each model its covariance, from a coreset's estimates of the table's sums."""
    header, given = coreset.header, coreset.design.weights
    rows, origin = coreset.rows(context_of(models[0]).layout)
    table = _Table(coreset.factor.shifted(origin), header.rows, given, None, options)
    own_weights: Floats | float = 1.0
    if given is not None and not table.are_repeats:
        if given != WEIGHT and not coreset.table[given].null_count:
            own_weights = coreset.column(given)
        else:
            own_weights = rows.weights * coreset.column(PROBABILITY)
    sandwiches = [table.sandwich(model, rows) for model in models]
    sums = (each.sums(rows, own_weights, uniform_stream(0)) for each in sandwiches)
    return list(map(table.finished, models, sandwiches, sums))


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
        regression, beta = fitted_regression(model, factor.origin)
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
        return SANDWICHES[regression.kind](regression, beta, basis, width or math.inf, is_classical)

    def finished(self, model: ModelRecord, sandwich: Sandwich, sums: Sums) -> ModelRecord:
        """Give a model its covariance, with notes on what that lacks or assumes."""
        if reason := self._why_none(sandwich, sums):
            return with_notes(model, Note(f"no standard errors: {reason}"))
        basis, factor, layout = sandwich.basis, self.factor, context_of(model).layout
        # What the bread would be, were the curvature the same in every row.
        even = basis.gram(factor.as_rows().z, None) * (sums.curvature / factor.totals[0])
        bread = even if isinstance(sums.bread, float) else sums.bread
        inverse = _inverse(bread + even / _FLAT**2)
        matrices = self._covariance(sandwich, sums, inverse), inverse, _inverse(even)
        found, own, usual = (basis.expanded(matrix, factor.origin) for matrix in matrices)
        unit, noise = "cluster" if sums.clusters else "row", self._noise(sandwich, sums)
        lacking = {
            "the outcomes are separated": diverging(model, factor),
            "the loss is flat": own.diagonal() > _FLAT * usual.diagonal(),
            f"a column varies in one {unit} alone": _resting_on_one(layout, sums.moments),
            "the residuals cancel": found.diagonal() < _ROUNDING * noise * own.diagonal(),
        }
        model = with_covariance(model, found, lacking, self._name(sums))
        notes = self._weight_note(sandwich, sums), _cluster_note(sums.clusters)
        return with_notes(model, *filter(None, notes))

    def _why_none(self, sandwich: Sandwich, sums: Sums) -> str | None:
        if sandwich.bandwidth == math.inf and is_rough(sandwich.regression.loss):
            return "most rows lie exactly on the fit, so it has no density"
        if self.draws <= len(sandwich.basis) or not sums.curvature > 0:
            return "there are too few rows for the coefficients"
        if sums.clusters and len(sums.clusters.keys) < 2:
            return "all the rows are in one cluster"
        return sandwich.flaw(sums, self.factor)

    def _noise(self, sandwich: Sandwich, sums: Sums) -> float:
        """Return the multiple of the inverse bread that even noise would give as covariance."""
        if sandwich.is_classical:
            return 0.0  # it is that already
        weight = float(self.factor.totals[0]) / self.draws
        return weight * (sums.squares / sums.curvature if sandwich.has_dispersion else 1.0)

    def _covariance(self, sandwich: Sandwich, sums: Sums, inverse: Floats) -> Floats:
        draws, freedom = self.draws, self.draws - len(inverse)
        if sandwich.is_classical:
            return sandwich.classical(inverse, sums, self.factor.totals[0], freedom)
        if sums.clusters is None:
            return inverse @ sums.meat @ inverse * sandwich.correction(draws, freedom)
        count, meat = len(sums.clusters.keys), sandwich.basis.gram(sums.clusters.sums, None)
        return inverse @ meat @ inverse * (count / (count - 1) * (draws - 1) / freedom)

    def _name(self, sums: Sums) -> str:
        name = self.options.covariance or "robust"
        if sums.clusters is not None:
            count = f"{'over ' * (not sums.clusters.is_exact)}{len(sums.clusters.keys):,}"
            name = f"clustered by {self.cluster!r} ({count} clusters)"
        kind = "repeats" if self.are_repeats else "sampling weights"
        return name if self.weights is None else f"{name}, with the weights as {kind}"

    def _weight_note(self, sandwich: Sandwich, sums: Sums) -> Note | None:
        """Warn where the weights or the targets may not mean what these errors assume."""
        loss = sandwich.regression.loss
        if self.weights is None or sandwich.has_dispersion:
            return None
        if sandwich.is_classical and not self.are_repeats:
            return Note(
                f"classical {loss} errors take each weight for a number of trials or an exposure, "
                "and shrink as the weights grow. For survey weights, use --covariance robust; "
                "if they do count trials, say so with --weight-kind repeats"
            )
        if self.are_repeats and sums.has_averages and sums.clusters is None:
            return Note(
                "the target holds shares or rates, and repeats of those lack the noise of the "
                "trials behind them. If the weights count trials, these errors are too small: "
                "use --weight-kind sampling, or --covariance classical"
            )
        return None


def _cluster_note(sums: ClusterSums | None) -> Note | None:
    if sums is None:
        return None
    if (count := len(sums.keys)) < _FEW_CLUSTERS:
        return Note(f"with only {count} clusters, the standard errors tend to be too small")
    shared = Note.info(
        f"the clusters were too many to hold, and share {count:,} sums. If they are of like size, "
        f"that moves a standard error by about {(2 * count) ** -0.5:.2%}"
    )
    return None if sums.is_exact else shared


def _resting_on_one(layout: Layout, moments: Floats | float) -> Mask:
    """The coefficients that rest on the noise of one cluster or row.

    A baseline's noise is in the intercept and in every other level of its category.
    """
    if isinstance(moments, float):
        return np.zeros(layout.width, bool)
    resting, dense = varies_in_one_cluster(moments), layout.dense_width
    resting[1 + len(layout.design.numeric) : dense] = False  # the offset and the targets
    owners = np.repeat(np.arange(len(layout.sizes)), layout.sizes)
    baselines = np.setdiff1d(np.flatnonzero(resting), layout.features)
    resting[0] = resting[1:dense].any() or len(baselines)
    resting[dense:] |= np.isin(owners, owners[baselines - dense])
    return resting


def _inverse(matrix: Floats) -> Floats:
    """Invert a positive semidefinite matrix. Infinite variances come out very large."""
    scale = 1 / np.sqrt(matrix.diagonal())
    root, independent = echelon_cholesky(scaled := matrix * scale * scale[:, None])
    if len(independent) < len(matrix):
        root = np.linalg.cholesky(scaled + _RIDGE * np.eye(len(matrix))).T
    half = scale[:, None] * inverse_upper(root)
    return half @ half.T
