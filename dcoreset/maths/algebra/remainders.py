"""A root of a Gram matrix that is as accurate as a QR factorisation of the rows.

Squaring loses the part of a column that lies within 1e-8 of the others. So only the columns that
stand well apart are factored from the Gram matrix. Each other column is regressed on them, and
what remains of it is measured on the rows.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import numpy as np

from dcoreset.maths.algebra.linalg import inverse_upper, qr_triangle, solve_upper
from dcoreset.maths.algebra.matrix import Floats, Ints, Mask, Matrix

APART = 1e-6  # a pivot with this share of its diagonal entry keeps 10 digits
_WHOLE_NUMBER = 1e-9  # a coefficient this near one, in units of its column, is taken to be it
_ROUNDING = 1e-14


def root_weighted(values: Floats, weights: Floats | None, run: slice) -> Floats:
    """Multiply each of a run of rows by the square root of its weight."""
    return values if weights is None else values * np.sqrt(weights[run])[:, None]


@dataclass(frozen=True)
class Remainders:
    """Second moments of V, which holds what remains of each close column."""

    root: Floats  # of V'WV
    cross: Floats  # Z'WV

    @classmethod
    def of(cls, z: Matrix, weights: Floats | None, contrasts: Floats) -> Remainders:
        count = contrasts.shape[1]
        total = cls(np.zeros((0, count)), np.zeros((z.width, count)))
        for run in z.runs(count // 4):
            v = (part := z.take(run)) @ contrasts
            if len(live := np.flatnonzero(v.any(axis=0))):  # nested levels leave exact zeros
                root, cross = np.zeros((min(len(v), len(live)), count)), np.zeros((z.width, count))
                root[:, live] = qr_triangle(v := root_weighted(v[:, live], weights, run))
                cross[:, live] = part.tdot(root_weighted(v, weights, run))
                total = total.merge(cls(root, cross))
        return total

    def merge(self, other: Remainders) -> Remainders:
        return Remainders(qr_triangle(self.root, other.root), self.cross + other.cross)


@dataclass(frozen=True)
class PartialRoot:
    """The root of the columns that stand apart, and the other columns in terms of them."""

    apart: Ints
    others: Ints
    r: Floats  # upper triangular, over `apart`
    contrasts: Floats  # Z times these is V
    close: Mask  # which of `others` may have a remainder

    @classmethod
    def of(cls, gram: Floats, spanning: Ints, counts: Mask | None = None) -> PartialRoot:
        """Factor a Gram matrix, whose columns outside `spanning` depend on those in it.

        Between two columns marked in `counts`, the Gram matrix has an exact whole number.
        """
        norms = np.sqrt(np.maximum(gram.diagonal(), 0))
        filled = spanning[norms[spanning] > 0]
        scaled = gram[np.ix_(filled, filled)] / norms[filled] / norms[filled, None]
        kept, r = _standing_apart(scaled)
        apart = filled[kept]
        others, r = np.setdiff1d(np.arange(len(gram)), apart), r * norms[apart]

        coefficients = solve_upper(r, solve_upper(r, gram[np.ix_(apart, others)], transposed=True))
        whole = np.round(coefficients)
        is_whole = np.abs(coefficients - whole) * norms[apart, None] < _WHOLE_NUMBER * norms[others]
        contrasts = np.zeros((len(gram), len(others)))
        contrasts[apart] = -np.where(is_whole, whole, coefficients)
        contrasts[others, np.arange(len(others))] = 1

        close = np.isin(others, filled)
        if counts is not None:  # whole numbers do not round, so there a zero is a true zero
            is_exact = is_whole.all(axis=0) & ~contrasts[~counts].any(axis=0)
            close &= ~is_exact | (np.sum(contrasts * (gram @ contrasts), axis=0) != 0)
        return cls(apart, others, r, contrasts, close)

    def completed(self, remainders: Remainders | None) -> Floats:
        """Return the root of every column. With no `remainders`, they are taken to be zero."""
        root = np.zeros((len(self.apart), len(self.contrasts)))
        root[:, self.apart] = self.r
        root[:, self.others] = -self.r @ self.contrasts[self.apart]
        if remainders is None or not len(remainders.root):
            return root
        # The regression was a little off, so V still has a part along the other columns.
        along = solve_upper(self.r, remainders.cross[self.apart], transposed=True)
        root[:, self.others] += along
        across = _downdated(remainders.root, along)
        below = np.zeros((len(across), root.shape[1]))
        below[:, self.others] = across
        return np.vstack([root, below])


def _standing_apart(scaled: Floats) -> tuple[Ints, Floats]:
    """Pick columns that stand well apart, and factor them. `scaled` has a unit diagonal."""
    with contextlib.suppress(np.linalg.LinAlgError):  # usually all do, and SciPy is not needed
        r = np.linalg.cholesky(scaled).T
        is_likely = (r.diagonal() ** 2 > APART).all()
        if is_likely and (np.sum(inverse_upper(r) ** 2, axis=1) < 1 / APART).all():
            return np.arange(len(r)), r
    from scipy.linalg import lapack

    _, order, rank, _ = lapack.dpstrf(scaled, tol=APART)
    kept = np.sort(order[:rank] - 1)
    return kept, np.linalg.cholesky(scaled[np.ix_(kept, kept)]).T


def _downdated(root: Floats, part: Floats) -> Floats:
    """Find a root of root'root - part'part without squaring `root`."""
    norms = np.linalg.norm(root, axis=0)
    norms[norms == 0] = 1
    _, sizes, directions = np.linalg.svd(root / norms, full_matrices=False)
    real = sizes > _ROUNDING
    sizes, directions = sizes[real], directions[real]
    shares = (part / norms) @ directions.T / sizes
    left, turn = np.linalg.eigh(np.eye(len(sizes)) - shares.T @ shares)
    return (turn * np.sqrt(np.maximum(left, 0))).T * sizes @ directions * norms
