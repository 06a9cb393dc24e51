"""Columns that vary within one cluster alone, whose standard errors no sandwich can find.

The fit zeroes the sum of such a column's slopes in that cluster, which leaves no trace of the
cluster's noise. Without clusters, each row is one. Give every cluster its own number u. A column x
that is v everywhere outside the cluster c then has (x - v)(u - c) = 0 in every row. So 1, x, u and
x u are collinear, which their moments show.
"""

from __future__ import annotations

import numpy as np

from dcoreset.maths.algebra.matrix import Floats, Mask, Matrix

# Least eigenvalues: below the first, vectors are collinear; above the second, plainly not.
_COLLINEAR, _VARYING = 1e-12, 1e-9
_ENOUGH_ROWS = 4_000


def moments(z: Matrix, u: Floats) -> Floats:
    """For each column x, the sums of x^a u^b: columns x a x b, for a and b from 0 to 2.

    A few rows show of most columns that they are not confined. Only the others need every row.
    """
    some = np.arange(0, len(z), len(z) // _ENOUGH_ROWS + 1)
    sums = _moments(z.take(some), u[some])
    doubtful = 1 + np.flatnonzero(_least_eigenvalues(sums[1:], 4) < _VARYING)
    if len(some) < len(z) and len(doubtful):
        sums[doubtful] = _moments(z.select(doubtful), u)
    return sums


def confined(sums: Floats) -> Mask:
    """From `moments`: the columns that vary, but only within one cluster."""
    return (_least_eigenvalues(sums, 2) > _VARYING) & (_least_eigenvalues(sums, 4) < _COLLINEAR)


def _moments(z: Matrix, u: Floats) -> Floats:
    powers = np.array([np.ones(len(u)), u, u * u]).T
    plain = np.broadcast_to(powers.sum(axis=0), (z.width, 3))
    return np.stack([plain, z.tdot(powers), z.squares().tdot(powers)], axis=1)


def _least_eigenvalues(sums: Floats, count: int) -> Floats:
    """For each column, of the normalised products of the first `count` of 1, x, u and x u."""
    b, a = np.divmod(np.arange(count), 2)
    gram = sums[:, a[:, None] + a, b[:, None] + b]
    scale = np.sqrt(np.einsum("jkk->jk", gram)).clip(min=1e-300)
    return np.linalg.eigvalsh(gram / scale[:, :, None] / scale[:, None, :])[:, 0]
