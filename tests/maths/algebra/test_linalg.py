import numpy as np
import pytest

from dcoreset.maths.algebra.linalg import inverse_upper, positive_solver, solve_upper
from tests.support.tables import coded


@pytest.mark.parametrize("width", [1, 300, 1100])
def test_the_solvers_recover_a_known_solution_at_any_width(width):
    random = np.random.default_rng(0)
    r = np.linalg.qr(random.standard_normal((2 * width, width)), mode="r")
    r *= 10 ** random.uniform(-6, 6, width)
    solution = random.uniform(1, 2, width) / np.linalg.norm(r, axis=0)
    np.testing.assert_allclose(solve_upper(r, r @ solution), solution, rtol=1e-10)
    np.testing.assert_allclose(inverse_upper(r) @ (r @ solution), solution, rtol=1e-10)
    gram = r.T @ r
    twice = solve_upper(r, solve_upper(r, gram @ solution, transposed=True))
    np.testing.assert_allclose(twice, solution, rtol=1e-10)
    np.testing.assert_allclose(positive_solver(gram)(gram @ solution), solution, rtol=1e-10)


@pytest.mark.parametrize("sizes", [(90,), (7, 90, 40), (80, 80)])
@pytest.mark.parametrize("numbers", [0, 3])
def test_a_system_with_levels_is_solved_like_any_other(sizes, numbers):
    random = np.random.default_rng(0)
    z = np.c_[random.standard_normal((900, numbers)), coded(900, sizes)[1]]
    gram, solution = z.T @ z + 0.01 * np.eye(z.shape[1]), random.uniform(1, 2, z.shape[1])
    np.testing.assert_allclose(positive_solver(gram)(gram @ solution), solution, rtol=1e-8)


@pytest.mark.parametrize("width", [2, 90, 1100])
@pytest.mark.parametrize("rest", [0, 1e-100])
def test_equal_columns_are_solved_when_rounding_cancels_the_ridge(width, rest):
    gram = np.eye(width) + rest
    gram[0, 1] = gram[1, 0] = 1 + 2e-15 * np.sqrt(width)
    solve = positive_solver(gram)
    np.testing.assert_allclose(gram @ solve(np.ones(width)), 1, rtol=1e-9)
    assert solve(np.eye(width)[0])[0] > 1e11  # a direction with no curvature must still show
