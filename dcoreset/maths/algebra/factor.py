"""The factor R, with R'R = Z'WZ: all that squared loss needs to know about a table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcoreset.maths.algebra.codes import spans
from dcoreset.maths.algebra.linalg import (
    WIDE,
    echelon_cholesky,
    echelon_qr,
    inverse_upper,
    qr_triangle,
    solve_upper,
)
from dcoreset.maths.algebra.matrix import Floats, Ints, Matrix, Rows
from dcoreset.maths.algebra.remainders import PartialRoot, Remainders, root_weighted
from dcoreset.threads import stop_if_asked

# A column is collinear if the earlier ones explain all but this share: under 5 digits are left.
COLLINEAR = 1e-11
_SAFE_CONDITION = 300.0  # up to here, the Gram product keeps 11 digits
_FEW_ROWS = 512  # so few rows that QR costs nothing
_COSTLY_QR = 3e8  # operations, on rows whose levels it would have to spell out
_PROJECTED_WIDTH = 32


@dataclass(frozen=True)
class Triangle:
    """An echelon factor of some columns of Z."""

    r: Floats
    pivots: Ints  # the independent columns, as positions in r
    columns: Ints  # what each column of r is in Z
    width: int  # of Z

    @property
    def rank(self) -> int:
        return len(self.pivots)

    @property
    def independent(self) -> Ints:
        return self.columns[self.pivots]

    def solve(self, rhs: Floats) -> Floats:
        """Compute R^-1 rhs, as rows over all of Z's columns. Dependent columns get zero."""
        solution = np.zeros((self.width, *rhs.shape[1:]))
        solution[self.independent] = solve_upper(self.r[:, self.pivots], rhs)
        return solution

    def solve_transposed(self, values: Floats) -> Floats:
        """Compute R'^-1 values, from rows over all of Z's columns. Dependent ones are not read."""
        return solve_upper(self.r[:, self.pivots], values[self.independent], transposed=True)

    def divide(self, values: Floats) -> Floats:
        """Compute (R'R)^-1 values, over the independent columns."""
        return self.solve(self.solve_transposed(values))

    def as_rows(self) -> Rows:
        """Return a few rows of Z that have the same sums of squares as the whole table."""
        z = np.zeros((self.rank, self.width))
        z[:, self.columns] = self.r
        return Rows(Matrix(z), np.ones(self.rank))

    def whitener(self) -> Floats:
        """Return a T for which Z T has orthonormal columns."""
        whitener = np.zeros((self.width, self.rank))
        whitener[self.independent] = inverse_upper(self.r[:, self.pivots])
        return whitener

    def inverse_diagonal(self) -> Floats:
        """Return the diagonal of (R'R)^-1, over all of Z's columns."""
        return np.sum(self.whitener() ** 2, axis=1)

    def remainders(self, share: float, with_dependent: bool) -> tuple[Ints, Floats]:
        """Find the columns of which the earlier ones explain all but `share`.

        Also returns, as a column for each, the combination that leaves only what is unexplained.
        """
        r, pivots, steps = self.r, self.pivots, np.arange(self.rank)
        is_close = np.abs(r[steps, pivots]) < share * np.linalg.norm(r, axis=0)[pivots]
        dependent = np.setdiff1d(np.arange(len(self.columns) * with_dependent), pivots)
        close = np.append(pivots[is_close], dependent)
        explained = r[:, close]
        explained[steps[is_close], np.arange(is_close.sum())] = 0
        mixed = -self.solve(explained) if len(close) else np.zeros((self.width, 0))
        mixed[self.columns[close], np.arange(len(close))] = 1
        return self.columns[close], mixed

    def dependences(self) -> dict[int, Floats]:
        """Map each collinear column to the combination of columns that is zero."""
        dependent = np.setdiff1d(np.arange(len(self.columns)), self.pivots)
        if not len(dependent):
            return {}
        combinations = -self.solve(self.r[:, dependent]).T
        combinations[np.arange(len(dependent)), self.columns[dependent]] = 1
        return dict(zip(self.columns[dependent].tolist(), combinations, strict=True))

    def projected_whitener(self) -> Floats:
        """Return the whitener or, if it is wide, a projection that about keeps rows' lengths."""
        if self.rank <= 2 * _PROJECTED_WIDTH:
            return self.whitener()
        projection = np.random.default_rng(0).standard_normal((self.rank, _PROJECTED_WIDTH))
        return self.solve(projection / np.sqrt(_PROJECTED_WIDTH))


@dataclass(frozen=True)
class Factor:
    """A square root R of Z'WZ. Z's column 0 is all ones, and its dense ones are less `origin`."""

    matrix: Floats  # any R with R'R = Z'WZ
    origin: Floats

    @classmethod
    def of(cls, z: Matrix, weights: Floats | None = None, origin: Floats | None = None) -> Factor:
        stop_if_asked()
        origin = np.zeros(z.dense_width) if origin is None else origin
        root = _cholesky_root(z, weights) if len(z) > _FEW_ROWS and z.width <= WIDE else None
        is_costly = z.codes is not None and len(z) * z.width**2 > _COSTLY_QR
        if root is None and (z.width > WIDE or is_costly):
            partial = PartialRoot.of(gram := z.gram(weights), _spanning(z, gram))
            root = partial.completed(Remainders.of(z, weights, partial.contrasts))
        return cls(_qr_root(z, weights) if root is None else root, origin)

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    @property
    def factored_width(self) -> int:
        """The number of columns that a factorisation's cost is cubic in."""
        return self.width

    @property
    def gram(self) -> Floats:
        return self.matrix.T @ self.matrix

    @property
    def totals(self) -> Floats:
        """The weighted sum of each column. The first is the total weight."""
        return self.matrix[:, 0] @ self.matrix

    @property
    def norms(self) -> Floats:
        return np.linalg.norm(self.matrix, axis=0)

    @property
    def unshifted_norms(self) -> Floats:
        """The norms of the columns themselves, with their origin added back."""
        return self.shifted(0 * self.origin).norms

    @property
    def means(self) -> Floats:
        """The mean of each dense column, as an origin."""
        means = self.origin + self.totals[: len(self.origin)] / self.totals[0]
        means[0] = 0
        return means

    def as_rows(self) -> Rows:
        return Rows(Matrix(self.matrix), np.ones(len(self.matrix)))

    def times(self, vectors: Floats) -> Floats:
        """Multiply `vectors` by Z'WZ."""
        return self.matrix.T @ (self.matrix @ vectors)

    def sum_of_squares(self, contrast: Floats) -> float:
        """Compute the weighted sum of (z . contrast)^2 over the rows."""
        product = self.matrix @ contrast
        return float(product @ product)

    @property
    def deviations(self) -> Floats:
        """The weighted standard deviation of each dense column."""
        centred = self.shifted(self.means).matrix[:, : len(self.origin)]
        return np.linalg.norm(centred, axis=0) / np.sqrt(self.totals[0])

    def shifted(self, origin: Floats) -> Factor:
        offset = self.origin - origin
        if not offset.any():
            return self
        matrix = self.matrix.copy()
        matrix[:, : len(offset)] += np.outer(matrix[:, 0], offset)
        return Factor(matrix, origin)

    def spread(self, positions: Ints, width: int) -> Factor:
        """Move column j to `positions[j]` of a table `width` wide; the new columns are zero."""
        root = np.zeros((len(self.matrix), width))
        root[:, positions] = self.matrix
        return Factor(root, self.origin)

    def merge(self, other: Factor) -> Factor:
        """Return the factor of both tables' rows, at this one's origin."""
        return Factor(qr_triangle(self.matrix, other.shifted(self.origin).matrix), self.origin)

    def with_ridge(self, ridge: Floats) -> Factor:
        """Return the factor of Z'WZ + diag(ridge)."""
        return self.merge(Factor(np.diag(np.sqrt(ridge)), self.origin)) if ridge.any() else self

    def beside(self, share: float, z: Matrix, weights: Floats) -> Factor:
        """Return the factor of some of this table's rows, plus a `share` of the whole table."""
        own = Factor(np.sqrt(share) * self.matrix, self.origin)
        return Factor.of(z, weights, self.origin).merge(own)

    def triangle(self, columns: Ints) -> Triangle:
        # A column is known only to the rounding of its values before they were shifted.
        noise = COLLINEAR * self.norms
        noise[: len(self.origin)] += 1e-15 * np.abs(self.origin) * np.sqrt(self.totals[0])
        r, pivots = echelon_qr(self.matrix[:, columns], noise[columns])
        return Triangle(r, pivots, columns, self.width)

    def rough_triangle(self, columns: Ints) -> Triangle:
        """Do as `triangle`, for scores and estimates: close columns need keep only a few digits."""
        return self.triangle(columns)

    def distortion(self, sample: Factor, columns: Ints) -> float:
        """Find the largest relative error of `sample` in any sum of squares over `columns`."""
        image = sample.shifted(self.origin).matrix @ self.triangle(columns).whitener()
        return float(np.abs(np.linalg.eigvalsh(image.T @ image) - 1).max(initial=0))


def _cholesky_root(z: Matrix, weights: Floats | None) -> Floats | None:
    """Find R from the Gram matrix, or None if squaring the condition number would cost digits."""
    gram = z.gram(weights)
    norms, spanning = np.sqrt(gram.diagonal()), _spanning(z, gram)
    filled = spanning[norms[spanning] > 0]
    own, places = echelon_cholesky(gram[filled][:, filled])
    root, kept = np.zeros((len(own), z.width)), filled[places]
    root[:, filled] = own
    inverse = inverse_upper(root[:, kept])
    if not (np.abs(inverse) * norms[kept, None]).max(initial=0) < _SAFE_CONDITION:
        return None
    # The Gram matrix cannot tell a dependent column from a nearly dependent one. The rows can.
    if len(kept) < len(filled):
        dropped = np.delete(filled, places)
        null = np.zeros((z.width, len(dropped)))
        null[kept] = inverse @ root[:, dropped]
        null[dropped, np.arange(len(dropped))] = -1
        squares = np.dot(np.ones(len(z)) if weights is None else weights, (z @ null) ** 2)
        if (np.sqrt(squares) > 1e-12 * norms[dropped]).any():
            return None
    for largest, levels in _largest_levels(z, gram).items():
        root[:, largest] = root[:, 0] - root[:, levels].sum(axis=1)
    # A file holds a triangle, and a factor that is one already comes back to the bit.
    return root if len(spanning) == z.width else qr_triangle(root)


def _largest_levels(z: Matrix, gram: Floats) -> dict[int, slice]:
    """Map each category's largest level, which is the ones less its others, to all its columns."""
    columns = spans([z.dense_width, *(() if z.codes is None else z.codes.sizes)])[1:]
    totals = gram.diagonal()
    return {own.start + int(totals[own].argmax()): own for own in columns if own.stop > own.start}


def _spanning(z: Matrix, gram: Floats) -> Ints:
    return np.delete(np.arange(z.width), list(_largest_levels(z, gram)))


def _qr_root(z: Matrix, weights: Floats | None) -> Floats:
    parts = (root_weighted(z.take(run).toarray(), weights, run) for run in z.runs(8 * z.width))
    return qr_triangle(*map(qr_triangle, parts))
