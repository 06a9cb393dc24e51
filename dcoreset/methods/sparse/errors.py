"""Standard errors beside absorbed effects, by the conventions of fixest.

The rows' levels are replaced by a few sums of them: their part of each direction, and of the fit.
That leaves a narrow table with the same residuals and the same sandwich for the other columns.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcoreset.engines.base import fold
from dcoreset.errors import Note
from dcoreset.maths.algebra.basis import Basis
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.matrix import Floats, Matrix, Rows
from dcoreset.maths.algebra.pairs import LevelSums
from dcoreset.maths.objectives.deviances import Logistic, Poisson
from dcoreset.maths.objectives.losses import Kind, Squared
from dcoreset.methods.covariance.clusters import cluster_hashes, cluster_numbers
from dcoreset.methods.covariance.estimate import FittedTable
from dcoreset.methods.covariance.sandwich import SANDWICHES, Sandwich, Sums
from dcoreset.methods.sparse.arrangement import Arrangement
from dcoreset.methods.sparse.measuring import Vectors
from dcoreset.methods.sparse.newton import Search
from dcoreset.options import CovarianceOptions
from dcoreset.results.model import ModelRecord, with_notes
from dcoreset.table.blocks import Block


@dataclass(frozen=True)
class _Found:
    sums: Sums
    factor: Factor  # of the narrow table
    rows: int
    by_level: LevelSums  # of a one, and of each cluster's number and its square

    def merge(self, other: _Found) -> _Found:
        sums, factor = self.sums.merge(other.sums), self.factor.merge(other.factor)
        return _Found(sums, factor, self.rows + other.rows, self.by_level.merge(other.by_level))


@dataclass(frozen=True)
class _SummingNarrow:
    arrangement: Arrangement
    vectors: Vectors  # the levels whose rows are left out, then the narrow table's last columns
    sandwich: Sandwich
    are_repeats: bool
    clusters: tuple[str, ...]

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> _Found:
        found = fold(own for block in blocks for own in self._of_block(block, stream))
        assert found is not None
        return found

    def _of_block(self, block: Block, stream: np.random.Generator) -> Iterator[_Found]:
        hashes = cluster_hashes(block, self.clusters)
        for run in block.rows.z.runs(len(self.arrangement.border)):
            entries, border = self.arrangement.split(block.rows.z.take(run))
            products = self.vectors.products(entries, border)
            kept = np.flatnonzero(is_kept := products[0] == 0)
            z = Matrix(np.vstack([border.T, products[1:]]).T).take(kept)
            rows = Rows(z, block.rows.weights[run][kept])
            own_weights = 1.0 if self.are_repeats else rows.weights
            sums = self.sandwich.sums(rows, own_weights, stream, [own[run][kept] for own in hashes])
            factor = Factor.of(z, rows.weights, _padded(block.origin, z.width))
            numbers = [cluster_numbers(own[run]) for own in hashes[:2]]
            columns = np.array([is_kept, *(is_kept * u**p for u in numbers for p in (1, 2))], float)
            yield _Found(sums, factor, len(kept), LevelSums.of(entries, columns))


def with_absorbed_covariance(
    search: Search, beta: Floats, model: ModelRecord, options: CovarianceOptions
) -> ModelRecord:
    """Give a model the covariance of its coefficients, in a pass or two. `beta` is its fit."""
    arrangement, thin, regression = search.arrangement, search.thin, search.regression
    count, clusters = arrangement.count, tuple(search.passes.keys.clusters)
    is_classical, are_repeats = options.covariance == "classical", options.weight_kind == "repeats"
    left_out = thin.spent | thin.alone & (not are_repeats)
    if left_out.all() or not len(search.directions.own):
        return with_notes(model, Note("no standard errors: the effects leave nothing to estimate"))
    is_canonical = isinstance(regression.loss, Squared | Logistic | Poisson)
    if is_classical and not is_canonical:
        search.refit_directions(beta)
    levels, border = np.split(search.directions.vectors, [count])
    width = border.shape[1]
    mixed = np.vstack([border, np.eye(width + 1, width)])
    basis = Basis(mixed, np.zeros(0, np.intp), np.zeros(width, bool))
    narrow = np.concatenate([beta[count:], np.zeros(width), [1.0]])
    sandwich = SANDWICHES[regression.kind](regression, narrow, basis, math.inf, is_classical)
    is_perfect = regression.kind is Kind.SQUARED and not search.point.found.misses
    if is_classical and is_canonical and model.exact and not (is_perfect or are_repeats):
        sums, factor = _known(search, model.objective, len(narrow))
        rows, by_level = thin.live_rows - thin.singletons, 1.0 - left_out[None]
    else:
        parts = 1.0 * left_out, *levels.T, beta[:count]
        vectors = Vectors.of(count, [_padded(own, len(beta)) for own in parts])
        step = _SummingNarrow(arrangement, vectors, sandwich, are_repeats, clusters)
        found = search.passes.again("covariance", step, search.first_pass)
        sums, factor, rows = found.sums, found.factor, found.rows
        by_level = found.by_level.total()
    effects, weights = _counted_effects(arrangement, by_level.T), arrangement.layout.design.weights
    table = FittedTable(factor, rows, weights, clusters, options, effects)
    return table.finished(model, sandwich, sums)


def _known(search: Search, squares: float, width: int) -> tuple[Sums, Factor]:
    """Do without the pass, for classical errors where the search has the curvature that they need.

    The directions are orthogonal, so the narrow table stands as a diagonal. `squares` is the loss.
    """
    origin, weight = search.first_pass.origin, float(search.first_pass.totals[0])
    norms = np.sqrt(_padded(np.array([weight]), width))
    norms[-1 - len(search.directions.own) :] = np.sqrt([*search.directions.curvatures / 2, squares])
    return Sums(2 * weight, 4 * squares, 0.0, 0.0), Factor(np.diag(norms), _padded(origin, width))


def _padded(values: Floats, length: int) -> Floats:
    return np.pad(values, (0, length - len(values)))


def _counted_effects(arrangement: Arrangement, sums: Floats) -> int:
    """Count the effects that cost a degree of freedom. Those nested in the clusters cost none."""
    rows, totals, squares = sums[:, :1], sums[:, 1::2], sums[:, 2::2]
    spans_clusters = squares - totals**2 / rows.clip(min=1) > 1e-10 * rows
    counted = (own for own in arrangement.spans.values() if spans_clusters[own].any(axis=0).all())
    return 1 + sum(int(np.count_nonzero(rows[own])) - 1 for own in counted)
