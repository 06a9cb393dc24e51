from fractions import Fraction
from functools import reduce

import numpy as np
import pytest
from scipy.linalg import solve_triangular
from statsmodels.datasets import longley

import dcoreset
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.linalg import echelon_cholesky, echelon_qr
from dcoreset.maths.algebra.matrix import Matrix
from dcoreset.maths.algebra.metric import Metric
from tests.support.tables import coefficients


@pytest.mark.parametrize("width", [3, 30, 300])
@pytest.mark.parametrize("pieces", [1, 2, 50])
def test_merged_factors_give_the_gram_matrix_whatever_their_origins(width, pieces):
    random = np.random.default_rng(0)
    z, weights = np.c_[np.ones(3000), random.normal(5, 1, (3000, width))], random.random(3000)
    factors = []
    for rows in np.array_split(np.arange(3000), pieces):
        origin = np.append(0, z[rows[0], 1:])
        factors.append(
            Factor.of(Matrix(np.asfortranarray(z[rows] - origin)), weights[rows], origin)
        )
    merged = reduce(Factor.merge, factors).shifted(np.zeros(width + 1))
    np.testing.assert_allclose(merged.gram, z.T @ (z * weights[:, None]), rtol=1e-11)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e60])
@pytest.mark.parametrize("closeness", [1.0, 1e-2, 1e-7])
def test_approximate_lengths_are_good_to_a_thousandth(scale, closeness):
    z = np.random.default_rng(0).standard_normal((5000, 4))
    z[:, 3] = z[:, 2] + closeness * z[:, 3]
    q, r = np.linalg.qr(scale * z)
    found = Metric.of(np.linalg.inv(r), rows := Matrix(scale * z))(rows)
    np.testing.assert_allclose(found, np.sum(q**2, axis=1), rtol=1e-3)


def test_the_later_of_collinear_columns_is_the_one_dropped():
    a = np.random.default_rng(0).standard_normal((400, 200))
    a[:, 1], a[:, 4], a[:, 150] = 0, 1e6 * a[:, 0], a[:, 2] - a[:, 140]
    for r, kept in (echelon_qr(a, 1e-11 * np.linalg.norm(a, axis=0)), echelon_cholesky(a.T @ a)):
        assert sorted({*range(200)} - {*kept}) == [1, 4, 150]
        np.testing.assert_allclose(r.T @ r, a.T @ a, rtol=1e-9, atol=1e-5)


def rational_least_squares(a, y):
    """The normal equations, solved with no rounding at all."""
    rows = np.vectorize(Fraction, [object])(np.c_[a, y])
    system = rows[:, :-1].T @ rows
    for j in range(len(system)):
        system[j] /= system[j, j]
        for i in {*range(len(system))} - {j}:
            system[i] -= system[i, j] * system[j]
    return system[:, -1].astype(float)


def hard_problems():
    """Longley's data, and polynomials in the manner of Wampler's, Pontius's and Filippelli's."""
    random, data = np.random.default_rng(0), longley.load_pandas()
    yield data.exog.to_numpy(), data.endog.to_numpy()
    for x, degree, noise in [
        (np.arange(21.0), 5, 0),
        (np.arange(21.0), 5, 2e5),
        (np.linspace(1.5e5, 3e6, 40), 2, 1e8),
        (random.uniform(-9, -3, 82), 10, 1e6),
        (random.uniform(-9, -3, 1500), 7, 1e3),
    ]:
        powers = x[:, None] ** np.arange(1, degree + 1)
        yield powers, 1 + powers.sum(axis=1) + noise * random.standard_normal(len(x))


@pytest.mark.parametrize(("x", "y"), list(hard_problems()))
def test_least_squares_keeps_as_many_digits_as_lapack(x, y):
    a = np.c_[np.ones(len(y)), x]
    truth, (q, r) = rational_least_squares(a, y), np.linalg.qr(a)

    def digits(found):
        return -np.log10(np.abs(found / truth - 1).max() + 1e-16)

    needed = min(10, digits(solve_triangular(r, q.T @ y)) - 1.5)
    assert digits(coefficients(dcoreset.fit((x, y)))) >= needed
