"""Least squares for all groups at once, from each group's means and centred products.

Products square the condition number. So a group is solved here only if bounds show that it keeps
ten digits, and any other is left to the ordinary method, which has its rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from dcoreset.maths.algebra.matrix import Floats, Ints, Mask
from dcoreset.maths.objectives.losses import Squared
from dcoreset.maths.objectives.regression import Solution
from dcoreset.maths.solvers.audit import Verdict
from dcoreset.methods.groups.gathering import check_held
from dcoreset.passes.census import GroupSums
from dcoreset.passes.survey import given_weights
from dcoreset.results.grouped_models import GroupedModels
from dcoreset.results.model import ModelRecord, model_from
from dcoreset.table.blocks import Block
from dcoreset.table.design import Design
from dcoreset.table.grouping import Grouping, rows_by_code
from dcoreset.table.interactions import combinations_of
from dcoreset.table.layout import Layout
from dcoreset.table.problem import Problem

MOST_SUMMED_COLUMNS = 64  # a wider table's groups are each worth a fit of their own

_MOST_INFLATION = 1e6  # of a coefficient's variance, by the other columns
_LEAST_RESIDUAL = 1e-6  # the sum of squares, as a share of that of its terms
_LEAST_SPREAD = 1e-12  # a column's variance, as a share of its mean's square
_SUMMED_COLUMNS, _SUMMED_ROWS = 8, 50  # past both, a product for each group beats `bincount`


@dataclass(frozen=True)
class GroupMoments:
    """Each group's counts, and the moments of its features and then its targets less any offset.

    The last axis is the group. A mean is `origin + means`, where the origin is one of the group's
    own rows, so that a constant column has products of exactly zero.
    """

    counts: GroupSums
    weights: Floats
    origin: Floats
    means: Floats
    products: Floats

    @classmethod
    def of(cls, counts: GroupSums, codes: Ints, block: Block) -> GroupMoments:
        design, groups, dense = block.layout.design, len(counts.levels), block.rows.z.dense.T
        x, split = dense[1:], len(design.numeric)
        if design.offset is not None:
            x = np.vstack([x[:split], x[split + 1 :] - x[split]])
        given = given_weights(block)
        weights = np.bincount(codes, given, groups).astype(float)
        origin = np.zeros((len(x), groups))
        means, centred = np.zeros_like(origin), np.empty(x.shape)
        for column, own, mean, out in zip(x, origin, means, centred, strict=True):
            own[codes] = column
            np.subtract(column, own.take(codes, mode="clip"), out=out)
            sums = np.bincount(codes, out if given is None else out * given, groups)
            np.divide(sums, weights, out=mean, where=weights > 0)
            out -= mean.take(codes, mode="clip")
        rooted = centred if given is None else centred * np.sqrt(given)
        return cls(counts, weights, origin, means, _products(rooted, codes, groups))

    def merge(self, other: GroupMoments) -> GroupMoments:
        """Pool by the formula of "Algorithms for computing the sample variance"."""
        counts, codes = self.counts.joined(other.counts)
        _check_memory(len(counts.levels), len(self.origin))
        one, two = self._placed(np.arange(len(self.weights)), counts), other._placed(codes, counts)
        weights = one.weights + two.weights
        origin = np.where(one.weights > 0, one.origin, two.origin)
        shift = (two.origin - origin) + (two.means - one.means)
        share = np.divide(two.weights, weights, out=np.zeros(len(weights)), where=weights > 0)
        between = shift[:, None] * (shift * one.weights * share)
        products = one.products + (two.products + between)
        return GroupMoments(counts, weights, origin, one.means + shift * share, products)

    def take(self, codes: Ints) -> GroupMoments:
        arrays = self.weights, self.origin, self.means, self.products
        return GroupMoments(self.counts.take(codes), *(own.take(codes, -1) for own in arrays))

    def _placed(self, codes: Ints, counts: GroupSums) -> GroupMoments:
        """Move the groups to these codes among the groups of `counts`. The rest get zeros."""
        sources = np.full(len(counts.levels), len(codes))
        sources[codes] = np.arange(len(codes))
        arrays = self.weights, self.origin, self.means, self.products
        padded = (np.concatenate([own, np.zeros((*own.shape[:-1], 1))], -1) for own in arrays)
        return GroupMoments(counts, *(own.take(sources, -1) for own in padded))


def _check_memory(groups: int, columns: int) -> None:
    check_held(4 * 8 * groups * (columns + 2) ** 2, groups)  # merging and solving make copies


def _products(x: Floats, codes: Ints, groups: int) -> Floats:
    _check_memory(groups, len(x))
    products = np.empty((len(x), len(x), groups))
    if len(x) > _SUMMED_COLUMNS and len(codes) > _SUMMED_ROWS * groups:
        for code, rows in enumerate(rows_by_code(codes, groups)):
            products[:, :, code] = (own := x.take(rows, axis=1)) @ own.T
        return products
    for i, j in combinations_with_replacement(range(len(x)), 2):
        products[i, j] = products[j, i] = np.bincount(codes, x[i] * x[j], groups)
    return products


def solve_groups(moments: GroupMoments, design: Design, grouping: Grouping) -> GroupedModels:
    """Fit each group that has usable rows, and whose moments are enough for ten digits."""
    count, used = len(design.numeric), moments.counts.counts("used")
    means, products = moments.origin + moments.means, moments.products
    if not design.intercept:
        products = products + means[:, None] * (means * moments.weights)
    with np.errstate(all="ignore"):
        norms = np.sqrt(products.diagonal().T)
        scales = np.where(norms > 0, norms, 1.0)
        swept, is_free = _swept(products / scales / scales[:, None], count, used - design.intercept)
        inflations, shares = -swept.diagonal().T[:count], swept.diagonal().T[count:]
        slopes = swept[:count, count:] * is_free[:, None]  # features x targets x groups
        coef = slopes * scales[count:] / scales[:count, None]
        intercepts = (
            means[count:] - np.einsum("fg,ftg->tg", means[:count], coef)
        ) * design.intercept
        is_perfect = (is_free.sum(axis=0) == used - design.intercept) | (norms[count:] == 0)
        objectives = np.where(is_perfect, 0.0, shares * norms[count:] ** 2)

        # Far from zero, the intercept cancels the other terms, and their rounding is left.
        terms = np.abs(means[count:]) + np.einsum("fg,ftg->tg", np.abs(means[:count]), np.abs(coef))
        is_resolved = shares >= _LEAST_RESIDUAL * (1 + np.abs(slopes).sum(axis=0)) ** 2
        is_resolved &= objectives >= _LEAST_SPREAD**1.5 * moments.weights * terms**2
        is_sound = (used > 0) & (is_perfect | is_resolved).all(axis=0)
        is_sound &= (~is_free | (inflations > 0) & (inflations < _MOST_INFLATION)).all(axis=0)
        is_sound &= ((norms == 0) | (norms**2 > _LEAST_SPREAD * moments.weights * means**2)).all(0)
    codes, targets = np.flatnonzero(is_sound), len(design.targets)
    templates, kinds = _templates(design, ~is_free[:, codes], moments.counts.take(codes))
    return GroupedModels(
        grouping=grouping,
        groups=codes.repeat(targets),
        templates=templates,
        kinds=(targets * kinds[:, None] + np.arange(targets)).ravel(),
        intercept=intercepts.T[codes].ravel() + 0.0,
        coef=coef.T[codes].ravel() + 0.0,
        objective=objectives.T[codes].ravel(),
        rows=used[codes].repeat(targets),
        rows_dropped=(moments.counts.counts("read") - used)[codes].repeat(targets),
    )


def _swept(matrix: Floats, features: int, freedom: Ints) -> tuple[Floats, Mask]:
    """Sweep each group's correlations on its features, and mark those that were swept.

    Then a feature's row holds its slopes, its diagonal entry is minus its variance inflation, and a
    target's is its unexplained share. As in a single fit, a column gets no coefficient if it is
    constant, or if the earlier ones have used up the group's rows.
    """
    is_free = np.zeros((features, len(freedom)), bool)
    for j in range(features):
        is_free[j] = (matrix[j] != 0).any(axis=0) & (is_free.sum(axis=0) < freedom)
        pivot = np.where(is_free[j], matrix[j, j], np.inf)
        column = matrix[j] / pivot
        matrix -= column[:, None] * matrix[j].copy()
        matrix[j] = matrix[:, j] = column
        matrix[j, j] = -1 / pivot
    return matrix, is_free


def _templates(design: Design, is_zero: Mask, counts: GroupSums) -> tuple[list[ModelRecord], Ints]:
    """Make a model for each target and each set of notes, and give each group's set its number."""
    has_lost = counts.sums["read"] > counts.sums["used"]
    facts = [*is_zero.astype(np.intp), *(counts.counts(name) * has_lost for name in counts.sums)]
    _, kinds = combinations_of(facts, [int(own.max(initial=0)) + 1 for own in facts])
    layout, templates = Layout(design, ()), []
    origin, verdict = np.zeros(layout.width), Verdict("solved from the factor R")
    for code in np.unique(kinds, return_index=True)[1].tolist():
        solution = Solution(origin, True, 1 + np.flatnonzero(is_zero[:, code]))
        for regression in Problem([Squared()]).regressions(layout):
            model = model_from(layout, origin, regression, solution, 0.0, verdict, np.zeros(0))
            templates.append(replace(model, notes=(*counts.tally(code).notes(), *model.notes)))
    return templates, kinds
