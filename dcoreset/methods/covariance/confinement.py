"""Columns that vary within one cluster alone, whose standard errors no sandwich can find.

The fit zeroes the sum of such a column's slopes in that cluster, which leaves no trace of the
cluster's noise. Without clusters, each row is one. Give every cluster its own number u. A column x
that is v everywhere outside the cluster c then has (x - v)(u - c) = 0 in every row. So 1, x, u and
x u are collinear, which their moments show.
"""

from __future__ import annotations

import numpy as np

from dcoreset.maths.algebra.matrix import Floats, Mask, Matrix

_COLLINEAR = 1e-12  # the least eigenvalue of their correlations
_VARYING = 1e-9  # likewise, of 1 and x alone


def moments(z: Matrix, u: Floats) -> Floats:
    """For each column x, the sums of x^a u^b: columns x a x b, for a and b from 0 to 2."""
    powers = np.column_stack([np.ones(len(u)), u, u * u])
    plain = np.broadcast_to(powers.sum(axis=0), (z.width, 3))
    return np.stack([plain, z.tdot(powers), z.squares().tdot(powers)], axis=1)


def confined(sums: Floats) -> Mask:
    """From `moments`: the columns that vary, but only within one cluster."""
    a, b = np.array([0, 1, 0, 1]), np.array([0, 0, 1, 1])
    gram = sums[:, a[:, None] + a, b[:, None] + b]
    scale = np.sqrt(np.einsum("jkk->jk", gram)).clip(min=1e-300)
    gram = gram / scale[:, :, None] / scale[:, None, :]
    varies = np.linalg.eigvalsh(gram[:, :2, :2])[:, 0] > _VARYING
    return varies & (np.linalg.eigvalsh(gram)[:, 0] < _COLLINEAR)
