import numpy as np
import pytest

from dcoreset.maths.algebra.linalg import positive_solver, solve_upper


@pytest.mark.parametrize("width", [1, 300, 1100])
def test_the_solvers_recover_a_known_solution_at_any_width(width):
    random = np.random.default_rng(0)
    r = np.linalg.qr(random.standard_normal((2 * width, width)), mode="r")
    r *= 10 ** random.uniform(-6, 6, width)
    solution = random.uniform(1, 2, width) / np.linalg.norm(r, axis=0)
    np.testing.assert_allclose(solve_upper(r, r @ solution), solution, rtol=1e-10)
    gram = r.T @ r
    np.testing.assert_allclose(positive_solver(gram)(gram @ solution), solution, rtol=1e-10)
