import numpy as np
import pandas as pd
import pytest

import dcoreset
from dcoreset.maths.solvers import working_set
from tests.support import oracles
from tests.support.tables import coefficients

ROWS = 4_000


def table(kind):
    random = np.random.default_rng(0)
    level = random.choice(list("abcdefghijkl"), ROWS, p=[0.001, 0.002, 0.097, *[0.1] * 9])
    u, v = random.standard_t(2, (2, ROWS))
    y = u + 3 * (level == "b") + random.standard_t(2, ROWS) * (1 + np.abs(v))
    weights = random.lognormal(0, 2 * (kind == "weighted"), ROWS)
    if kind == "tied":
        u, v, y = (np.clip(own, -2, 2).round() for own in (u, v, y))
    return pd.DataFrame({"u": u, "v": v, "level": level, "y": y, "w": weights})


def check(frame, loss, penalty=None):
    roles = {"target": "y", "features": "u,v,level", "weights": "w"}
    model = dcoreset.fit(frame, **roles, loss=loss, penalty=penalty)
    x = pd.get_dummies(frame[["u", "v", "level"]], drop_first=True, dtype=float).to_numpy()
    problem = loss, penalty, frame.w.to_numpy()
    found = oracles.objective(x, frame.y.to_numpy(), coefficients(model), *problem)
    assert model.exact
    assert found <= oracles.conic_optimum(x, frame.y.to_numpy(), *problem) * (1 + 1e-9)


@pytest.fixture
def solved_rows(monkeypatch):
    counts, solve = [], working_set.minimise_kinks

    def counted(kinks, *others):
        counts.append(len(kinks.x))
        return solve(kinks, *others)

    monkeypatch.setattr(working_set, "minimise_kinks", counted)
    return counts


@pytest.mark.parametrize("kind", ["plain", "weighted", "tied"])
@pytest.mark.parametrize(
    ("loss", "penalty"),
    [("quantile:0.9", None), ("quantile:0.01", None), ("absolute", "l1:5"), ("absolute", "l2:5")],
)
def test_the_optimum_is_that_of_all_the_rows(kind, loss, penalty):
    check(table(kind), loss, penalty)


def test_few_rows_need_their_kinks(solved_rows):
    check(table("plain"), "quantile:0.75")
    assert sum(solved_rows) < ROWS / 5


@pytest.mark.parametrize("error", [1e-3, 3e-2, 1.0, 1e200, np.nan])
def test_a_poor_start_changes_nothing(error, monkeypatch):
    smoothed = working_set.smoothed_minimum

    def spoilt(*given):
        step, lengths = smoothed(*given)
        return step + error, lengths

    monkeypatch.setattr(working_set, "smoothed_minimum", spoilt)
    check(table("plain"), "quantile:0.75")
