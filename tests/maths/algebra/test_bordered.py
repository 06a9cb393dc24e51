import numpy as np
import pytest
from scipy.sparse import csr_array

from dcoreset.maths.algebra.basis import Basis
from dcoreset.maths.algebra.bordered import Bordered, gram_of, plus_diagonal, principal
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.gram import moments_of, triangle_of
from dcoreset.maths.algebra.level_triangle import stacked_solver, whitener_of
from dcoreset.maths.algebra.linalg import positive_solver, spectral_radius
from dcoreset.maths.algebra.matrix import Matrix
from dcoreset.maths.algebra.metric import Metric
from tests.support.tables import coded
from tests.support.wide import early_elimination  # noqa: F401

ROWS = 2500
SIZES = [(300,), (300, 3), (7, 280, 40), (150, 150)]


def table(sizes):
    random, (codes, written) = np.random.default_rng(1), coded(ROWS, sizes)
    dense = np.c_[np.ones(ROWS), random.standard_normal((ROWS, 2))]
    full, weights = np.c_[dense, written], random.uniform(0.5, 2, ROWS)
    return Matrix(dense, codes), full, weights, full.T @ (weights[:, None] * full)


@pytest.mark.parametrize("sizes", SIZES)
def test_a_bordered_matrix_has_the_arithmetic_of_the_whole_one(sizes):
    z, full, weights, whole = table(sizes)
    gram, random = gram_of(z, weights), np.random.default_rng(0)
    vectors, offset = random.standard_normal((z.width, 2)), np.array([0, 0.5, -2])
    kept = np.flatnonzero(random.random(z.width) < 0.95)
    moved = full + np.append(offset, np.zeros(sum(sizes)))
    assert isinstance(gram, Bordered) and gram.is_level.sum() == max(sizes)
    for found, expected in [
        (gram.tocsr().toarray(), whole),
        (moments_of(z, weights).bordered.toarray(), whole),
        ((np.float64(2) * gram + gram / 4).toarray(), 2.25 * whole),
        (whole + gram, 2 * whole),
        (gram @ vectors, whole @ vectors),
        (vectors[:, 0] @ gram, vectors[:, 0] @ whole),
        (plus_diagonal(gram, vectors[:, 0]).toarray(), whole + np.diag(vectors[:, 0])),
        (principal(gram, kept).toarray(), whole[kept][:, kept]),
        (gram_of(z.select(kept), weights).toarray(), whole[kept][:, kept]),
        (gram.shifted(offset).toarray(), moved.T @ (weights[:, None] * moved)),
        (gram_of(z.take(slice(0)), weights[:0]).toarray(), 0 * whole),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("ridge", [0.0, 0.01])
def test_a_bordered_system_is_solved_even_if_it_is_singular(sizes, ridge):
    z, _, weights, whole = table(sizes)
    whole += ridge * np.eye(z.width)
    rhs = whole @ np.random.default_rng(0).standard_normal(z.width)
    found = positive_solver(plus_diagonal(gram_of(z, weights), np.full(z.width, ridge)))(rhs)
    np.testing.assert_allclose(whole @ found, rhs, atol=1e-8)


@pytest.mark.parametrize("sizes", SIZES)
def test_the_eliminated_triangle_whitens_and_gives_each_row_its_leverage(sizes):
    z, full, weights, whole = table(sizes)
    columns = np.delete(np.arange(z.width), [2, 12])
    triangle, part = triangle_of(gram_of(z, weights), columns), whole[columns][:, columns]
    assert triangle.rank == np.linalg.matrix_rank(part)
    rows, whitener = triangle.as_rows().z.dense[:, columns], triangle.whitener()
    np.testing.assert_allclose(rows.T @ rows, part, atol=1e-8)
    np.testing.assert_allclose(whitener.T @ whole @ whitener, np.eye(triangle.rank), atol=1e-9)
    np.testing.assert_allclose(triangle.inverse_diagonal(), np.sum(whitener**2, axis=1))
    lazy, own = whitener_of(triangle), full[:, columns]
    np.testing.assert_allclose(full[:5] @ lazy, full[:5] @ whitener, atol=1e-12)
    leverages = np.sum(own @ np.linalg.pinv(part, 1e-12, hermitian=True) * own, axis=1)
    for like in (z, Matrix(full)):
        np.testing.assert_allclose(Metric.of(lazy, like)(like), leverages, rtol=1e-7, atol=1e-12)


def test_a_diagonal_penalty_follows_the_basis():
    z = table((7, 280, 40))[0]
    basis = Basis.complete(Factor.of(z).triangle(np.arange(z.width)))
    diagonal, directions = np.random.default_rng(0).random(z.width), basis @ np.eye(len(basis))
    found = basis.of_diagonal(diagonal, basis.image(z)).toarray()
    np.testing.assert_allclose(found, directions.T * diagonal @ directions, atol=1e-9)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_several_columns_for_each_level_are_eliminated_together(count):
    random, (_, written) = np.random.default_rng(0), coded(600, (90, 5))
    multipliers = [np.ones(600), random.choice([-0.1, 0.9], 600), random.standard_normal(600)]
    x = np.hstack([np.ones((600, 1)), *(own[:, None] * written for own in multipliers[:count])])
    gram, levels = x.T @ x, 1 + 95 * np.arange(count)[:, None] + np.arange(90)
    independent, solve = stacked_solver(csr_array(gram), levels, np.arange(len(gram)))
    assert len(independent) == np.linalg.matrix_rank(x) == np.linalg.matrix_rank(x[:, independent])
    found = solve(rhs := gram @ random.standard_normal((len(gram), 2)))
    np.testing.assert_allclose(gram @ found, rhs, atol=1e-7)
    assert not np.delete(found, independent, axis=0).any()


@pytest.mark.parametrize("size", [1, 2, 200])
@pytest.mark.parametrize("shift", [-0.3, 0.0, 0.3])
def test_the_spectral_radius_is_close_and_never_too_small(size, shift):
    matrix = np.random.default_rng(0).standard_normal((size, size)) / np.sqrt(size)
    matrix = matrix + matrix.T + shift * np.eye(size)
    truth = np.abs(np.linalg.eigvalsh(matrix)).max()
    assert -1e-14 < spectral_radius(matrix.dot, size) / truth - 1 < 2e-6
    assert spectral_radius(np.zeros_like, size) == 0
