"""Estimate how far a coreset's fit is from the table's, from the coreset alone.

The fit zeroes the coreset's gradient, so the table's gradient there is the coreset's sampling error
in that sum. Replicate weights give its spread. A Newton step turns each replicate into an error of
the coefficients, and half their product is the loss that it costs.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.level_factor import LevelFactor, factor_of, with_levels_eliminated
from dcoreset.maths.algebra.level_triangle import Whitener, whitener_of
from dcoreset.maths.algebra.linalg import echelon_cholesky, is_diagonal
from dcoreset.maths.algebra.matrix import Floats, Rows
from dcoreset.maths.algebra.metric import Metric
from dcoreset.maths.objectives.curvature import ON_THE_FIT, bandwidth, is_rough, smoothed_curvature
from dcoreset.maths.objectives.losses import Kind, kink_slopes
from dcoreset.maths.objectives.regression import Regression
from dcoreset.maths.sampling import calibration
from dcoreset.maths.sampling.calibration import Anchor, Calibration
from dcoreset.maths.sampling.priority import uniform_stream
from dcoreset.results.coreset import Anchoring, CoresetRecord
from dcoreset.table.blocks import encode_table
from dcoreset.table.design import PROBABILITY, WEIGHT

LEAST_ROWS = 4  # for each coefficient. With fewer, the fit has used up the evidence of its error

# Fitted on real tables: see docs/uncertainty.md.
_LOCAL_WIDTH = 2.5  # times a row's own error: ties make a kink's curvature vary on that scale
_LOCAL_ROWS = 3.0  # but a kernel spans at least so many of the table's rows
_WIDE_SHARE = 0.2  # of the curvature, from the usual bandwidth
_TELLING_ROWS = 5  # a level with fewer rows near the fit borrows from the mean density
_LEAST_CURVATURE = 0.01  # of the mean, for a level with no row near its kink


@dataclass(frozen=True)
class OwnError:
    root: Floats  # columns x any: times its transpose, the covariance about the table's fit
    excess: float  # in units of the loss


def replicate_weights(coreset: CoresetRecord) -> Floats:
    """Draw a coreset's replicate weights. It needs its anchoring, unless it has every row."""
    header, probabilities = coreset.header, coreset.column(PROBABILITY)
    if len(coreset) == header.rows:
        return np.zeros((len(coreset), calibration.REPLICATES))
    layout, factor, anchoring = coreset.layout, coreset.factor, coreset.anchoring
    assert anchoring is not None
    rows = encode_table(coreset.table, layout, WEIGHT, factor.origin).rows
    errors = np.zeros((layout.width, 1 + len(anchoring.anchors), calibration.REPLICATES))
    if anchoring.errors is not None:
        errors[:, 1:] = anchoring.errors
    factor = with_levels_eliminated(factor, rows.z)
    known = calibration.KnownSums(anchoring.anchors, errors, factor, layout.active)
    # Coresets that are merged must not share their signs.
    stream = uniform_stream(header.seed, 0, len(header.parts), int(header.parts[-1], 16))
    return calibration.replicates(rows, probabilities, known, anchoring.outcome, stream)


def uniform_replicates(coreset: CoresetRecord, share: float) -> Floats:
    """Draw replicate weights with the spread that a uniform `share` of the table would have had."""
    weights, count = coreset.column(WEIGHT), calibration.REPLICATES
    variances = weights**2 * coreset.column(PROBABILITY) * (1 / share - 1)
    signs = calibration.random_signs(
        uniform_stream(coreset.header.seed, 1, 1), (len(weights), count)
    )
    return signs * np.sqrt(variances / count)[:, None]


def union_anchoring(
    coresets: Sequence[CoresetRecord], union: Rows, anchors: Sequence[Anchor], outcome: Calibration
) -> Anchoring | None:
    """Anchor a sample that is calibrated to the coresets' union. None if one lacks its own."""
    if any(own.anchoring is None and len(own) < own.header.rows for own in coresets):
        return None
    errors, start = np.zeros((union.z.width, len(anchors), calibration.REPLICATES)), 0
    for coreset in coresets if calibration.non_squared(anchors) else ():
        z, start = union.z.take(slice(start, start + len(coreset))), start + len(coreset)
        changes = replicate_weights(coreset)
        for k, anchor in calibration.non_squared(anchors):
            errors[:, k] += z.tdot(anchor.row_slopes(z)[:, None] * changes)
    return Anchoring(outcome, anchors, errors if errors.any() else None)


def own_error(
    regression: Regression, rows: Rows, beta: Floats, changes: Floats, table_rows: int
) -> OwnError:
    """Estimate the sampling error of the fit `beta`. `changes` are the replicate weights."""
    z, loss, residuals = rows.z, regression.loss_on(rows.z), regression.residuals(rows.z, beta)
    width = _width(regression, rows, beta) if is_rough(loss) else 0.0
    slopes, bends = loss.derivative(residuals), smoothed_curvature(loss, residuals, width)
    if regression.kind is not Kind.KINKED:
        return _stepped(_whitener(regression, rows, beta, bends), z.tdot(slopes[:, None] * changes))

    # The fit passes through some rows because it was fitted to them. They tell of no density.
    (low, high), is_off = kink_slopes(loss), np.abs(residuals) > ON_THE_FIT * width
    doubts = _doubts(regression, rows, beta, bends := bends * is_off)
    mean = np.average(bends, weights=rows.weights)
    bends += doubts * (mean - bends) + _LEAST_CURVATURE * mean
    whitener = _whitener(regression, rows, beta, bends)
    slopes = np.where(is_off, slopes, (low + high) / 2)
    rough = _stepped(whitener, z.tdot(slopes[:, None] * changes))

    # The table's fit is that far off, so a row near this one may lie on either side of it.
    errors = np.linalg.norm(z @ rough.root, axis=1) + ON_THE_FIT * width
    above = (1 + np.tanh(0.85 * residuals / errors)) / 2  # a Gaussian's, to 0.01
    sides = calibration.random_signs(uniform_stream(0), changes.shape)
    slopes = low + (high - low) * (above[:, None] + np.sqrt(above * (1 - above))[:, None] * sides)
    pull = (high - low) * rows.weights.sum() / table_rows  # of one of the table's rows
    squares = Metric.of(whitener, z)(z)
    widths = np.minimum(_LOCAL_WIDTH * errors + _LOCAL_ROWS * pull * squares, width)
    local = smoothed_curvature(loss, residuals, widths) * is_off
    blended = local + np.maximum(_WIDE_SHARE, doubts) * (bends - local)
    whitener = _whitener(regression, rows, beta, blended)
    found = _stepped(whitener, z.tdot(slopes * changes))

    # The table's own optimum may be a flat stretch between two rows, and a fit any point of it.
    leverages = rows.weights * bends * squares
    grain = _stepped(whitener, z.tdot(pull * np.sqrt(leverages / sides.shape[1])[:, None] * sides))
    return replace(found, root=np.hstack([found.root, grain.root]))


def _doubts(regression: Regression, rows: Rows, beta: Floats, bends: Floats) -> Floats:
    """Give a row 0 if many like it lie near the fit, and up to 1 if too few tell the density."""
    whitener, near = _whitener(regression, rows, beta, np.ones(len(rows))), rows.weights * bends
    alike = 1 / np.maximum(rows.weights * Metric.of(whitener, rows.z)(rows.z), 1e-300)
    share = near.sum() ** 2 / (near @ near or 1.0) / len(rows)
    return np.clip(1 - alike * share / _TELLING_ROWS, 0, 1)


def _width(regression: Regression, rows: Rows, beta: Floats) -> float:
    """Choose a bandwidth that is positive even if most rows lie on the fit."""
    found = bandwidth(regression.loss, regression.residuals(rows.z, beta), rows.weights, len(rows))
    scale = regression.residual_scale(rows, beta, off_fit=True)
    return max(found, 0.1 * scale / math.sqrt(len(rows))) or 1.0


def _stepped(whitener: Whitener, gradients: Floats) -> OwnError:
    steps = whitener.T @ gradients
    return OwnError(whitener @ steps, float(np.sum(steps**2)) / 2)


def _whitener(regression: Regression, rows: Rows, beta: Floats, bends: Floats) -> Whitener:
    """Whiten the objective's Hessian, over the coefficients that no penalty holds at zero."""
    positive, weights = np.maximum(bends, 0), rows.weights
    # A loss that is not convex bends both ways. Its positive part is scaled to the true total.
    positive *= max(float(weights @ bends), 0) / (weights @ positive or 1.0)
    hessian, free = factor_of(rows.z, weights * positive), regression.features
    if regression.penalty is not None:
        penalised, local = regression.penalised, regression.local_penalty(beta)
        if isinstance(hessian, LevelFactor) and is_diagonal(local.hessian):
            ridge = np.zeros(len(beta))
            ridge[penalised] = local.hessian.diagonal()
            hessian = hessian.with_ridge(ridge)
        else:
            root = Factor(echelon_cholesky(local.hessian)[0], hessian.origin)
            hessian = hessian.merge(root.spread(penalised, len(beta)))
        free = np.setdiff1d(free, penalised[(beta[penalised] == 0) & (local.l1 > 0)])
    return whitener_of(hessian.rough_triangle(free))
