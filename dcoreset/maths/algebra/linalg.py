"""Factorisations and solvers that cope with collinear columns.

An *echelon* factor has one row for each column that is independent of the columns before it.
LAPACK's rank-revealing routines pivot, and so would drop whichever column is shortest, even the
intercept. Here the later of two collinear columns is always the one to go.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from dcoreset.maths.algebra.bordered import Bordered, Symmetric
from dcoreset.maths.algebra.matrix import Floats, Ints
from dcoreset.threads import stop_if_asked

WIDE = 256  # beyond this many columns, cubic costs decide the choice of method
_PANEL = 128
_NUMPY_WIDTH = 1024  # SciPy can reuse a factorisation, but its BLAS threads fight with NumPy's
_SECOND_RIDGE = 1e-13
GRAM_NOISE = 1e-11  # a pivot below this share of its diagonal entry is rounding error
_RADIUS_ERROR, _LEAST_RADIUS = 1e-6, 1e-10  # relative, and absolute


def qr_triangle(*parts: Floats) -> Floats:
    """Return the R of the QR factorisation of these matrices, stacked one above the other."""
    return np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))


def echelon_qr(root: Floats, noise: Floats) -> tuple[Floats, Ints]:
    """Find an echelon R with R'R = root'root, and its independent columns.

    Column j counts as dependent when the earlier columns explain all but `noise[j]` of it.
    """
    r = _triangular(root)
    if len(r) == len(noise) and (np.abs(r.diagonal()) > noise).all():
        return r, np.arange(len(noise))
    kept: list[int] = []
    for j in range(len(noise)):
        rest = r[len(kept) : j + 1, j:]
        if np.linalg.norm(rest[:, 0]) <= noise[j]:
            rest[:, 0] = 0
            continue
        if rest[1:, 0].any():  # a Householder reflection
            mirror = rest[:, 0].copy()
            mirror[0] += np.copysign(np.linalg.norm(mirror), mirror[0])
            mirror /= np.linalg.norm(mirror)
            rest -= 2 * np.outer(mirror, mirror @ rest)
            rest[1:, 0] = 0
        kept.append(j)
    return r[: len(kept)], np.array(kept, dtype=np.intp)


def _triangular(root: Floats) -> Floats:
    """Do as `qr_triangle`, but skip the leading columns that are triangular already."""
    height = min(root.shape)
    unfinished = np.flatnonzero(np.tril(root, -1).any(axis=0))
    r = root[:height].copy()
    if len(unfinished):
        first = unfinished[0]
        r[first:, first:] = qr_triangle(root[first:, first:])
    return r


def echelon_cholesky(gram: Floats, noise: Floats | None = None) -> tuple[Floats, Ints]:
    """Find an echelon R with R'R = gram, and its columns whose squared pivots are above `noise`."""
    noise = GRAM_NOISE * gram.diagonal() if noise is None else noise
    try:
        r = np.linalg.cholesky(gram).T
        if (r.diagonal() ** 2 > noise).all():
            return r, np.arange(len(gram))
    except np.linalg.LinAlgError:
        pass
    r = np.zeros_like(gram)
    for start in range(0, len(gram), _PANEL):
        stop = min(start + _PANEL, len(gram))
        panel = gram[start:stop, start:] - r[:start, start:stop].T @ r[:start, start:]
        for j in range(start, stop):
            row = panel[j - start, j - start :] - r[start:j, j] @ r[start:j, j:]
            if row[0] > noise[j]:
                r[j, j:] = row / np.sqrt(row[0])
    kept = np.flatnonzero(r.diagonal())
    return r[kept], kept


def solve_upper(r: Floats, rhs: Floats, transposed: bool = False) -> Floats:
    """Solve an upper triangular system by halves. NumPy cannot, and SciPy is slow to import."""
    if len(r) <= _PANEL // 2:
        return np.linalg.solve(r.T if transposed else r, rhs)
    top, bottom = slice(len(r) // 2), slice(len(r) // 2, None)
    if transposed:
        first = solve_upper(r[top, top], rhs[top], True)
        rest = solve_upper(r[bottom, bottom], rhs[bottom] - r[top, bottom].T @ first, True)
    else:
        rest = solve_upper(r[bottom, bottom], rhs[bottom])
        first = solve_upper(r[top, top], rhs[top] - r[top, bottom] @ rest)
    return np.concatenate([first, rest])


def inverse_upper(r: Floats) -> Floats:
    if len(r) <= _PANEL // 2:
        return np.linalg.inv(r)
    top, bottom, inverse = slice(len(r) // 2), slice(len(r) // 2, None), np.zeros_like(r)
    inverse[top, top] = inverse_upper(r[top, top])
    inverse[bottom, bottom] = inverse_upper(r[bottom, bottom])
    inverse[top, bottom] = -solve_upper(r[top, top], r[top, bottom] @ inverse[bottom, bottom])
    return inverse


def is_diagonal(matrix: Floats) -> bool:
    return bool(np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()))


def spectral_radius(times: Callable[[Floats], Floats], size: int) -> float:
    """Find the largest size of a symmetric map's eigenvalues by Lanczos's method, rounded up."""
    start = np.random.default_rng(0).standard_normal(size)
    basis, diagonal, below = start[None] / np.linalg.norm(start), [], list[float]()
    while True:
        image = times(basis[-1])
        diagonal.append(float(basis[-1] @ image))
        for _ in range(2):
            image -= (basis @ image) @ basis
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(below, -1))
        below.append(float(np.linalg.norm(image)))
        # An eigenvalue lies within its error of each end. The larger end's must be small.
        sizes, errors = np.abs(values[[0, -1]]), below[-1] * np.abs(vectors[-1, [0, -1]])
        radius = float((sizes + errors).max())
        if not radius > (1 + _RADIUS_ERROR) * sizes.max() + _LEAST_RADIUS or len(basis) == size:
            return radius
        basis = np.vstack([basis, image / below[-1]])


def positive_solver(matrix: Symmetric) -> Callable[[Floats], Floats]:
    """Factor a positive semi-definite matrix, with a ridge at the level of rounding error."""
    stop_if_asked()
    diagonal = matrix.diagonal()
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    pivot = 1 + 2e-15 * np.sqrt(len(matrix))
    if isinstance(matrix, Bordered):
        return _bordered_solver(matrix.with_diagonal(pivot / scale**2), scale[~matrix.is_level])
    if (levels := _diagonal_run(matrix)).stop == 0:
        scaled = matrix * scale * scale[:, None]
        scaled.flat[:: len(matrix) + 1] = pivot
        solve = _lu_solver(scaled)
        return lambda rhs: scale * solve(scale * rhs)
    rest = np.delete(np.arange(len(matrix)), levels)
    scaled = matrix[rest] * scale * scale[rest, None]
    cross, scaled = scaled[:, levels], scaled[:, rest]
    np.fill_diagonal(scaled, pivot)
    solve = _lu_solver(scaled - cross @ cross.T / pivot)

    def solution(rhs: Floats) -> Floats:
        found = scale * rhs
        found[rest] = solve(found[rest] - cross @ found[levels] / pivot)
        found[levels] = (found[levels] - found[rest] @ cross) / pivot
        return scale * found

    return solution


def _bordered_solver(matrix: Bordered, scale: Floats) -> Callable[[Floats], Floats]:
    """Eliminate the levels, and factor the other columns in units of `scale`."""
    scaled, is_level = matrix.complement * scale * scale[:, None], matrix.is_level
    try:
        r = np.linalg.cholesky(scaled).T
    except np.linalg.LinAlgError:
        solve = _lu_solver(scaled)
    else:

        def solve(rhs: Floats, /) -> Floats:
            return solve_upper(r, solve_upper(r, rhs, transposed=True))

    def solution(rhs: Floats) -> Floats:
        found, levels = np.empty(len(rhs)), rhs[is_level] / matrix.pivots
        others = scale * solve(scale * (rhs[~is_level] - matrix.border.T @ levels))
        found[~is_level], found[is_level] = others, levels - matrix.border @ others / matrix.pivots
        return found

    return solution


def _diagonal_run(matrix: Floats) -> slice:
    """The longest run of columns that do not touch each other, as one category's levels do not.

    They can be eliminated at once, which leaves a small system.
    """
    best, start = slice(0, 0), 0
    if len(matrix) <= _PANEL // 2 or matrix.diagonal(1).all():
        return best
    earlier = np.tril(matrix != 0, -1)
    earlier[:, 0] = True
    last_touched = len(matrix) - 1 - earlier[:, ::-1].argmax(axis=1)
    for column, touched in enumerate(last_touched.tolist()):
        start = max(start, touched + 1)
        if column + 1 - start > best.stop - best.start:
            best = slice(start, column + 1)
    return best


def _lu_solver(matrix: Floats) -> Callable[[Floats], Floats]:
    """Factor a scaled matrix, whose rounding may cancel the ridge and leave a zero pivot."""

    def narrow(rhs: Floats) -> Floats:
        try:
            return np.linalg.solve(matrix, rhs)
        except np.linalg.LinAlgError:
            return np.linalg.solve(matrix + _SECOND_RIDGE * np.eye(len(matrix)), rhs)

    if len(matrix) <= _NUMPY_WIDTH:
        return narrow
    from scipy.linalg import lapack, lu_solve

    lu, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
    np.fill_diagonal(lu, np.where(lu.diagonal() == 0, _SECOND_RIDGE, lu.diagonal()))
    return partial(lu_solve, (lu, pivots))
