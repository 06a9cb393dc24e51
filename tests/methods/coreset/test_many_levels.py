"""Fits and coresets of a table that is wide enough for its largest category to be eliminated."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.sparse import csr_array, eye, hstack

import dcoreset
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.solvers import descent
from tests.support.wide import early_elimination  # noqa: F401

FEATURES = "x,make,zone"


@pytest.fixture(scope="module")
def frame():
    random, rows = np.random.default_rng(0), 12_000
    x, make, zone = random.standard_normal(rows), *(random.integers(n, size=rows) for n in (8, 270))
    eta = 0.3 * x + random.normal(0, 0.3, 8)[make] + random.normal(0, 0.3, 270)[zone]
    levels = {"make": [f"m{k}" for k in make], "zone": [f"z{k:03}" for k in zone]}
    counts = random.poisson(np.exp(eta + 1)).astype(float)
    return pd.DataFrame({"x": x, **levels, "y": eta + random.standard_normal(rows), "n": counts})


def written_out(frame, model):
    """The rows and the coefficients, with the intercept first."""
    columns = pd.get_dummies(frame[FEATURES.split(",")], prefix_sep="=", dtype=float)
    x = np.c_[np.ones(len(frame)), columns[list(model.coef)]]
    return x, np.array([model.intercept, *model.coef.values()])


@pytest.mark.parametrize(
    ("penalty", "l1", "l2"), [(None, 0, 0), ("l2:2", 0, 2), ("elastic-net:9,1", 9, 1)]
)
@pytest.mark.parametrize(("target", "loss"), [("n", "poisson"), ("y", "squared")])
def test_a_coreset_is_solved_to_its_optimum_with_no_dense_factor(
    frame, monkeypatch, target, loss, penalty, l1, l2
):
    problem = {"loss": loss, "penalty": penalty, "baseline": "none" if penalty else "first"}
    if not (l1 and loss == "squared"):
        monkeypatch.delattr(Factor, "triangle")
    core = dcoreset.reduce(frame, target=target, features=FEATURES, size=4000, **problem)
    rows, model = core.to_pandas(), core.solve()
    x, beta = written_out(rows, model)
    y, eta = rows[target].to_numpy(), x @ beta
    gradient = (core.weights * (np.exp(eta) - y if loss == "poisson" else 2 * (eta - y))) @ x
    gradient[1:] += 2 * l2 * beta[1:] + l1 * np.sign(beta[1:])
    assert (np.abs(gradient) <= 1e-4 + l1 * (beta == 0)).all()


def test_calibration_meets_each_levels_total_and_gradient(frame):
    core = dcoreset.reduce(frame, target="y", features=FEATURES, size=9000)
    model = core.solve()
    (x, beta), (own, _) = written_out(frame, model), written_out(core.to_pandas(), model)
    np.testing.assert_allclose(core.weights @ own, x.sum(axis=0), atol=1e-4)
    np.testing.assert_allclose(beta, np.linalg.lstsq(x, frame["y"], rcond=None)[0], atol=1e-7)


@pytest.mark.parametrize("rows", [1500, 5000])
def test_an_exact_quantile_matches_the_linear_programme(frame, budgets, rows):
    budgets.whole_table_values, budgets.pilot_rows_per_column, budgets.pilot_rows = 0, 1, 1
    part = frame[:rows]
    model = dcoreset.fit(part, target="y", features=FEATURES, loss="quantile:0.7", exact=True)
    x, _ = written_out(part, model)
    costs = np.r_[np.zeros(x.shape[1]), np.full(rows, 0.7), np.full(rows, 0.3)]
    bounds = [(None, None)] * x.shape[1] + [(0, None)] * (2 * rows)
    equations = hstack([csr_array(x), eye(rows), -eye(rows)])
    least = linprog(costs, A_eq=equations, b_eq=part["y"], bounds=bounds).fun
    assert model.exact and model.objective == pytest.approx(least, rel=1e-8)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("loss", ["squared", "poisson", "absolute"])
def test_a_category_alone_gives_each_level_its_own_fit(frame, loss, intercept):
    part = frame[:3000].assign(n=lambda own: own["n"] + 1)
    given = {"target": "n", "features": "zone", "loss": loss, "intercept": intercept}
    fitted = part.groupby("zone")["n"].transform("median" if loss == "absolute" else "mean")
    for model in (dcoreset.fit(part, exact=True, **given), dcoreset.reduce(part, **given).solve()):
        found, expected = (np.abs(own - part["n"]) for own in (model.predict(part), fitted))
        assert found.sum() == pytest.approx(expected.sum(), rel=1e-7)


@pytest.mark.parametrize("is_perfect", [False, True])
def test_a_number_that_describes_the_levels_takes_the_last_ones_place(frame, is_perfect):
    random = np.random.default_rng(0)
    zones = frame["zone"].str[1:].astype(int)
    frame = frame.assign(x=random.standard_normal(270)[zones], w=random.uniform(1, 2, len(frame)))
    frame = frame.assign(y=np.sin(zones)) if is_perfect else frame
    model = dcoreset.fit(frame, target="y", features=FEATURES, weights="w")
    (x, beta), roots = written_out(frame, model), np.sqrt(frame["w"].to_numpy())
    expected = np.linalg.lstsq(x[:, :-1] * roots[:, None], frame["y"] * roots, rcond=None)[0]
    assert model.exact and model.coef["zone=z269"] == 0
    np.testing.assert_allclose(beta[:-1], expected, atol=1e-8)


def test_a_saved_coreset_gives_the_same_fit_and_error(frame, tmp_path):
    core = dcoreset.reduce(frame, target="n", features=FEATURES, loss="poisson", size=4000)
    core.save(tmp_path / "core.parquet")
    before, after = core.solve(), dcoreset.load(tmp_path / "core.parquet").solve()
    assert after.coef == before.coef
    assert after.excess == pytest.approx(before.excess, rel=1e-6)


@pytest.mark.parametrize("wild", [0.0, -1e5, -1e12])
def test_stopping_the_pilots_fit_early_costs_the_coreset_nothing(frame, monkeypatch, wild):
    frame = frame.copy()
    frame.loc[0, ["x", "n"]] = wild, 0

    def objective():
        core = dcoreset.reduce(frame, target="n", features=FEATURES, loss="poisson", size=4000)
        return dcoreset.evaluate(core.solve(), frame).objective

    early, start = objective(), descent.Descent.__init__
    monkeypatch.setattr(descent.Descent, "__init__", lambda *given: start(*given[:4]))
    assert early == pytest.approx(objective(), rel=1e-4)
