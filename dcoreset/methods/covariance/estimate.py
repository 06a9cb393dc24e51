"""Estimate the covariance matrix of a fit. The conventions are in docs/uncertainty.md."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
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
    table = FittedTable(
        survey.factor, survey.tally.used, design.weights, passes.keys.clusters, options
    )
    sandwiches = [table.sandwich(model, survey.pilot.largest) for model in models]
    if all(each.is_classical and each.bread_is_in_factor for each in sandwiches):
        sums = list(map(table.sums_of_squares, models))
    else:
        step = SummingSandwiches(sandwiches, table.are_repeats, passes.keys.clusters)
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
    table = FittedTable(coreset.factor.shifted(origin), header.rows, given, (), options)
    own_weights: Floats | float = 1.0
    if given is not None and not table.are_repeats:
        if given != WEIGHT and not coreset.table[given].null_count:
            own_weights = coreset.column(given)
        else:
            own_weights = rows.weights * coreset.column(PROBABILITY)
    sandwiches = [table.sandwich(model, rows) for model in models]
    sums = (
        table.sums_of_squares(model)
        if model.exact and each.is_classical and each.bread_is_in_factor
        else each.sums(rows, own_weights, uniform_stream(0))
        for model, each in zip(models, sandwiches, strict=True)
    )
    return list(map(table.finished, models, sandwiches, sums))


@dataclass(frozen=True)
class FittedTable:
    """What turns a sandwich's sums into a covariance: the table's size, and the conventions."""

    factor: Factor
    rows: int
    weights: str | None
    clusters: Sequence[str]
    options: CovarianceOptions
    effects: int = 0  # the absorbed ones that count as coefficients. With any, fixest is followed

    @property
    def are_repeats(self) -> bool:
        return self.options.weight_kind == "repeats"

    @property
    def draws(self) -> float:
        return float(self.factor.totals[0]) if self.are_repeats else self.rows

    def sums_of_squares(self, model: ModelRecord) -> Sums:
        """Give the sums behind the classical errors of exact least squares, which need no rows."""
        return Sums(2 * float(self.factor.totals[0]), 4 * model.objective, 0.0, 0.0)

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
        basis, factor = sandwich.basis, self.factor
        layout = context_of(model).layout.without_absorbed()
        # What the bread would be, were the curvature the same in every row.
        even = basis.gram(factor.as_rows().z, None) * (sums.curvature / factor.totals[0])
        bread = even if isinstance(sums.bread, float) else sums.bread
        inverse = _inverse(bread + even / _FLAT**2)
        matrices = self._covariance(sandwich, sums, inverse), inverse, _inverse(even)
        named = slice(layout.width)
        found, own, usual = (basis.expanded(each, factor.origin)[named, named] for each in matrices)
        if self.effects:  # the intercept is only their mean
            found[0, 0] = own[0, 0] = np.nan
        unit, noise = "cluster" if sums.clusters else "row", self._noise(sandwich, sums)
        lacking = {
            "the outcomes are separated": diverging(model, factor)[named],
            "the loss is flat": own.diagonal() > _FLAT * usual.diagonal(),
            f"a column varies in one {unit} alone": _resting_on_one(layout, sums.moments),
            "the two-way variance is negative": (found.diagonal() < 0) & (len(self.clusters) > 1),
            "the residuals cancel": found.diagonal() < _ROUNDING * noise * own.diagonal(),
        }
        model = with_covariance(model, found, lacking, self._name(sums))
        notes = self._weight_note(sandwich, sums), *_cluster_notes(sums.clusters)
        return with_notes(model, *filter(None, notes))

    def _why_none(self, sandwich: Sandwich, sums: Sums) -> str | None:
        if sandwich.bandwidth == math.inf and is_rough(sandwich.regression.loss):
            return "most rows lie exactly on the fit, so it has no density"
        if self.draws <= len(sandwich.basis) + self.effects or not sums.curvature > 0:
            return "there are too few rows for the coefficients"
        if any(len(own.keys) < 2 for own in sums.clusters):
            return "all the rows are in one cluster"
        return sandwich.flaw(sums, self.factor)

    def _noise(self, sandwich: Sandwich, sums: Sums) -> float:
        """Return the multiple of the inverse bread that even noise would give as covariance."""
        if sandwich.is_classical:
            return 0.0  # it is that already
        weight = float(self.factor.totals[0]) / self.draws
        return weight * (sums.squares / sums.curvature if sandwich.has_dispersion else 1.0)

    def _covariance(self, sandwich: Sandwich, sums: Sums, inverse: Floats) -> Floats:
        draws, freedom = self.draws, self.draws - len(inverse) - self.effects
        if sandwich.is_classical:
            found = sandwich.classical(inverse, sums, self.factor.totals[0], freedom)
            is_adjusted = self.effects and not sandwich.has_dispersion
            return found * (draws - 1) / freedom if is_adjusted else found
        if not sums.clusters:
            correction = draws / freedom if self.effects else sandwich.correction(draws, freedom)
            return inverse @ sums.meat @ inverse * correction
        counts = np.array([len(own.keys) for own in sums.clusters])
        if self.effects:
            counts[:] = counts.min()
        # Rows that share both clusters are in both sums, so they are taken off once.
        factors = counts / (counts - 1) * [1, 1, -1][: len(counts)]
        meats = [sandwich.basis.gram(own.sums, None) for own in sums.clusters]
        return inverse @ np.tensordot(factors, meats, 1) @ inverse * ((draws - 1) / freedom)

    def _name(self, sums: Sums) -> str:
        name = self.options.covariance or "robust"
        if sums.clusters:
            name = "clustered by " + " and ".join(
                f"{column!r} ({'over ' * (not own.is_exact)}{len(own.keys):,} clusters)"
                for column, own in zip(self.clusters, sums.clusters, strict=False)
            )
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
        if self.are_repeats and sums.has_averages and not sums.clusters:
            return Note(
                "the target holds shares or rates, and repeats of those lack the noise of the "
                "trials behind them. If the weights count trials, these errors are too small: "
                "use --weight-kind sampling, or --covariance classical"
            )
        return None


def _cluster_notes(each: Sequence[ClusterSums]) -> Iterator[Note]:
    if each and (count := min(len(own.keys) for own in each)) < _FEW_CLUSTERS:
        yield Note(f"with only {count} clusters, the standard errors tend to be too small")
    if count := min((len(own.keys) for own in each if not own.is_exact), default=0):
        yield Note.info(
            f"the clusters were too many to hold, and share {count:,} sums. If they are of like "
            f"size, that moves a standard error by about {(2 * count) ** -0.5:.2%}"
        )


def _resting_on_one(layout: Layout, moments: Sequence[Floats]) -> Mask:
    """The coefficients that rest on the noise of one cluster or row.

    A baseline's noise is in the intercept and in every other level of its category.
    """
    resting, dense = np.zeros(layout.width, bool), layout.dense_width
    for own in moments:
        resting |= varies_in_one_cluster(own[: layout.width])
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
