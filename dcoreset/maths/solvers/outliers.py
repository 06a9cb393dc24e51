"""Find the rows whose features are far from the rest, by a measure that they cannot distort."""

from __future__ import annotations

import numpy as np

from dcoreset.maths.algebra.compressed import Compressed
from dcoreset.maths.algebra.gram import rough_triangle
from dcoreset.maths.algebra.matrix import Floats, Ints, Matrix, Rows, weighted_quantile
from dcoreset.maths.algebra.metric import Metric

_ROUNDS = 5
_BULK = 0.6  # this share of the table keeps its whole weight
_LEAST_VARIANCE = 1e-4  # or a rare column would lose weight, then variance, round after round
_HOPELESS = 1e16  # a row whose squared distance is this many times the bulk's gets no weight


def inlier_weights(rows: Rows, columns: Ints) -> Floats:
    """Weight the bulk of the rows by 1, and the rest less, by their distance's fourth power.

    Distances start from each column's own median and spread. Each round then measures them in the
    covariance of the rows as last weighted, which finds those that break a correlation.
    """
    z = _standardised(rows, columns[columns != 0])
    with np.errstate(over="ignore"):
        weights = _falling(z.squares_times(np.ones(z.width)), rows.weights)
        for _ in range(_ROUNDS):
            ridge = np.full(z.width, _LEAST_VARIANCE * (rows.weights @ weights))
            triangle = rough_triangle(z, rows.weights * weights, ridge, np.arange(z.width))
            weights = _falling(Metric(triangle.projected_whitener())(z), rows.weights)
    return weights


def _falling(squares: Floats, weights: Floats) -> Floats:
    edge = weighted_quantile(squares, weights, _BULK)
    return np.where(squares < _HOPELESS * edge, (edge / np.maximum(squares, edge)) ** 2, 0)


def _standardised(rows: Rows, columns: Ints) -> Matrix:
    """Return ones, then the columns in robust units. Levels cannot be wild, so they go."""
    z = rows.z.select(columns)
    dense = np.ones((len(z), 1 + z.dense_width), order="F")
    for place, values in enumerate(z.dense.T, start=1):
        centred = values - weighted_quantile(values, rows.weights, 0.5)
        dense[:, place] = centred / _spread(centred, rows.weights)
    if not isinstance(z.sparse, Compressed) or (z.sparse.csr.data == 1).all():
        return Matrix(dense)
    by_column = z.sparse.csr.tocsc()
    for start, stop in zip(by_column.indptr[:-1], by_column.indptr[1:], strict=True):
        values = by_column.data[start:stop]
        values /= _spread(values, rows.weights[by_column.indices[start:stop]])
    return Matrix(dense, Compressed(by_column.tocsr()))


def _spread(values: Floats, weights: Floats) -> float:
    """The median size of the values that are not zero."""
    filled = values != 0
    return weighted_quantile(np.abs(values[filled]), weights[filled], 0.5) if filled.any() else 1.0
