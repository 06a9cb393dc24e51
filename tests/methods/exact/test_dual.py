import cvxpy as cp
import numpy as np
import pytest

import dcoreset


@pytest.mark.parametrize("q", [2, 3, 4, 8])
def test_the_norm_is_the_conic_optimum(q):
    a, c = np.random.default_rng(0).standard_t(4, (500, 4)), np.array([3e4, -1e4, 0, 2e4])
    found, y = dcoreset.least_norm(a, c, q=q), cp.Variable(500)
    best = 1e4 * cp.Problem(cp.Minimize(cp.norm(y, q)), [a.T @ y == c / 1e4]).solve(
        solver="CLARABEL"
    )
    assert found.norm == pytest.approx(best, rel=1e-6)
    assert np.linalg.norm(found.y(a), q) == pytest.approx(best, rel=1e-6)


def test_a_tall_table_meets_the_constraints_and_the_dual_bound():
    a, c = np.random.default_rng(0).standard_t(4, (200_000, 3)), np.array([1.0, 2, -3])
    found = dcoreset.least_norm(a, {"x2": -3, "x0": 1, "x1": 2}, q=4)
    y = np.concatenate([found.y(block) for block in np.array_split(a, 7)])
    x = np.array(list(found.multipliers.values()))
    assert found.exact
    np.testing.assert_allclose(y @ a, c, rtol=1e-10)
    # By Hölder's inequality, no y that meets the constraints has a smaller norm than this.
    assert np.linalg.norm(y, 4) == pytest.approx(c @ x / np.linalg.norm(a @ x, 4 / 3), rel=1e-9)


@pytest.mark.parametrize(
    ("c", "q", "message"),
    [([1, 1], 1.5, "at least 2"), ([1], 2, "each of A's 2"), ([1, 3], 3, "no y has")],
)
def test_bad_problems_are_refused(c, q, message):
    with pytest.raises(dcoreset.InputError, match=message):
        dcoreset.least_norm(np.ones((5, 2)), c, q=q)
