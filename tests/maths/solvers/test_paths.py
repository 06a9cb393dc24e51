import numpy as np
import pytest

from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.matrix import Matrix
from dcoreset.maths.objectives.losses import Squared
from dcoreset.maths.objectives.regression import Regression
from dcoreset.maths.solvers.paths import Centred


def columns(kind, random):
    x = random.standard_normal((200, 40))
    levels = np.eye(8)[np.arange(200) % 8]
    return {
        "plain": lambda: x,
        "correlated": lambda: x[:, :1] + 0.02 * x,
        "repeated": lambda: np.c_[x, x[:, :5], -2 * x[:, 5:9], x[:, :6] + x[:, 6:12]],
        "nearly repeated": lambda: np.c_[
            x[:, :20], x[:, :20] + x[:, 20:] * np.logspace(-3, -13, 20)
        ],
        "every level": lambda: np.c_[x[:, :3], levels, levels[:, ::2] + levels[:, 1::2]],
        "constant": lambda: np.c_[x, np.zeros(200), np.full(200, 0.1)],
        "units": lambda: x * np.logspace(-4, 8, 40),
        "wider than tall": lambda: random.standard_normal((30, 90)),
        "ties": lambda: random.integers(0, 2, (12, 70)).astype(float),
    }[kind]()


KINDS = "plain,correlated,repeated,nearly repeated,every level,constant,units,wider than tall,ties"


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind", KINDS.split(","))
@pytest.mark.parametrize("seed", range(2))
def test_every_fit_of_a_path_meets_the_conditions_for_an_optimum(kind, intercept, seed):
    random = np.random.default_rng(seed)
    x = columns(kind, random)
    norms = np.linalg.norm(x, axis=0)
    y = 3 + x[:, :10] @ (20 / norms[:10]) + random.standard_normal(len(x))
    y = y.round() if kind == "ties" else y
    z = np.c_[np.ones(len(x)), x, y]
    regression = Regression(np.arange(not intercept, z.shape[1] - 1), z.shape[1] - 1, Squared())
    problem = Centred.of(regression, Factor.of(Matrix(z)))
    strengths = np.append(np.geomspace(3 * np.abs(y @ x).max(), 1e-4, 30), 0)
    for family, betas in (("l1", problem.lasso(strengths)), ("l2", problem.ridge(strengths))):
        assert np.count_nonzero(betas[-1]) > 9
        for strength, beta in zip(strengths, betas, strict=True):
            b, residuals = beta[1:-1], y - z @ beta
            pulls, rounding = 2 * residuals @ x, 1e-10 * np.linalg.norm(y) + 1e-12 * norms @ abs(b)
            if family == "l1":
                left = np.where(b == 0, abs(pulls) - strength, abs(pulls - strength * np.sign(b)))
            else:
                left = abs(pulls - 2 * strength * b)
            assert (left <= rounding * norms + 1e-10 * strength * (1 + abs(b).max())).all()
            assert abs(residuals.sum()) < 20 * rounding if intercept else beta[0] == 0
