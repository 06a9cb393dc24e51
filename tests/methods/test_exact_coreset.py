"""A coreset whose optimum is the table's, whoever solves it."""

import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model

import dcoreset
from tests.support import deviances, oracles
from tests.support.tables import FLIGHTS, FLIGHTS_LEAST_LOSS, coefficients, mixed, write_parts

pytestmark = pytest.mark.usefixtures("bands")


def dummies(frame, rows):
    both = pd.concat([frame, rows])[FLIGHTS["features"].split(",")]
    x = pd.get_dummies(both, drop_first=True).astype(float).to_numpy()
    return x[: len(frame)], x[len(frame) :]


def test_scikit_learns_quantile_regressor_finds_the_tables_optimum(flights):
    frame = flights.dropna()
    core = dcoreset.reduce(frame, **FLIGHTS, loss="quantile:0.9", size=2000, exact=True)
    x, own = dummies(frame, rows := core.to_pandas())
    theirs = linear_model.QuantileRegressor(quantile=0.9, alpha=0)
    theirs.fit(own, rows.arr_delay, rows["_weight"])
    found = oracles.loss("quantile:0.9", frame.arr_delay - theirs.predict(x)).sum()
    assert len(rows) == 2000
    assert found == pytest.approx(FLIGHTS_LEAST_LOSS, rel=1e-9)


def test_scikit_learns_logistic_regression_finds_the_tables_optimum(flights):
    frame = flights.dropna().assign(arr_delay=lambda f: 1.0 * (f.arr_delay > 15))
    core = dcoreset.reduce(frame, **FLIGHTS, loss="logistic", size=2000, exact=True)
    x, own = dummies(frame, rows := core.to_pandas())
    theirs = linear_model.LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
    theirs.fit(own, rows.arr_delay, rows["_weight"])
    found = deviances.losses("logistic", frame.arr_delay, theirs.decision_function(x)).sum()
    least = dcoreset.fit(frame, **FLIGHTS, loss="logistic", exact=True).objective
    assert found == pytest.approx(least, rel=1e-9)


ROLES = {"target": "y", "features": "x0,x1,x2,g", "weights": "w"}


@pytest.mark.parametrize(
    ("loss", "penalty"),
    [
        ("squared", "l1:10,1e4"),
        ("huber", None),
        ("lp:3", None),
        ("absolute", "l1:3000"),
        ("quantile:0.1,0.99", None),
        ("quantile:0.7", "l2:100"),
    ],
)
def test_every_convex_problem_after_saving(tmp_path, loss, penalty):
    frame, options = mixed(40_000), {**ROLES, "loss": loss, "penalty": penalty, "exact": True}
    dcoreset.reduce(frame, **options, size=1500).save(tmp_path / "core.parquet")
    own, best = (
        np.atleast_1d(dcoreset.solve(tmp_path / "core.parquet")),
        np.atleast_1d(dcoreset.fit(frame, **options)),
    )
    for model, optimum in zip(own, best, strict=True):
        assert (model.exact, model.excess) == (True, 0)
        assert model.objective == pytest.approx(optimum.objective, rel=1e-9)
        assert dcoreset.evaluate(model, frame).objective <= optimum.objective * (1 + 1e-8)


def test_on_every_engine(engine, tmp_path):
    frame, options = mixed(20_000), {**ROLES, "loss": "quantile:0.8", "exact": True}
    core = dcoreset.reduce(write_parts(frame, tmp_path, 3), **options, size=600, engine=engine)
    expected = coefficients(dcoreset.fit(frame, **options))
    np.testing.assert_allclose(coefficients(core.solve()), expected, atol=1e-7)


def test_more_rows_on_the_fit_than_the_coreset_holds():
    frame = mixed(40_000).assign(y=lambda f: f.y.round(), x0=lambda f: np.sign(f.x0))
    options = {"target": "y", "features": "x0,g", "loss": "quantile:0.6", "exact": True}
    model = dcoreset.reduce(frame, **options, size=1000).solve()
    assert model.exact
    least = dcoreset.fit(frame, **options).objective
    assert dcoreset.evaluate(model, frame).objective == pytest.approx(least, rel=1e-9)


def test_exactness_is_claimed_for_its_own_problem_alone():
    options = {**ROLES, "loss": "huber:1", "exact": True}
    one, two = (dcoreset.reduce(mixed(20_000, seed), **options, size=800) for seed in (0, 1))
    assert not one.solve(penalty="l2:100").exact
    assert not dcoreset.merge([one, two]).solve().exact
    tiny = dcoreset.reduce(mixed(20_000), **options, size=8)
    assert "too few to hold the optimum" in "".join(tiny.notes)
    assert not tiny.solve().exact


@pytest.mark.parametrize("options", [{"loss": "tukey"}, {"passes": 1}, {"calibrate": False}])
def test_refusals(options):
    with pytest.raises(dcoreset.InputError, match="--exact"):
        dcoreset.reduce(mixed(100), **ROLES, exact=True, **options)
