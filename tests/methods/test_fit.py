from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import HuberRegressor

import dcoreset
from dcoreset.methods.exact import band_search
from tests.support import oracles
from tests.support.losses import LogCosh
from tests.support.tables import FLIGHTS, FLIGHTS_LEAST_LOSS, coefficients, heavy_tailed, split_xy

pytestmark = pytest.mark.usefixtures("bands")
X, Y = split_xy(heavy_tailed(20_000, 8))
PENALTIES = [None, "l2:2000", "l1:1000", "l1-squared:200", "lp:1.5,1000", "elastic-net:700,700"]


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(
    "loss", ["squared", "absolute", "quantile:0.8", "lp:1.5", "lp:3", "huber:1", "gamma:1.5,1"]
)
def test_every_convex_pairing(loss, penalty):
    is_kinked = loss in ("absolute", "quantile:0.8")
    best = (oracles.conic_optimum if is_kinked else oracles.smooth_optimum)(X, Y, loss, penalty)
    rough = dcoreset.reduce((X, Y), loss=loss, penalty=penalty, size=2000).solve()
    exact = dcoreset.fit((X, Y), loss=loss, penalty=penalty, exact=True)
    assert oracles.objective(X, Y, coefficients(rough), loss, penalty) == pytest.approx(
        best, rel=0.01
    )
    assert oracles.objective(X, Y, coefficients(exact), loss, penalty) == pytest.approx(
        best, rel=1e-7
    )
    assert exact.objective == pytest.approx(best, rel=1e-7)
    assert exact.exact
    assert rough.exact == (loss == "squared")  # which is solved from the factor


def test_exact_quantile_on_flights(flights):
    model = dcoreset.fit(flights, **FLIGHTS, loss="quantile:0.9", exact=True)
    assert model.exact
    assert model.passes <= 5
    assert dcoreset.evaluate(model, flights).objective == pytest.approx(
        FLIGHTS_LEAST_LOSS, rel=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("tau", [0.01, 0.99, 0.999])
def test_exact_with_rare_levels_at_an_extreme_quantile(flights, tau):
    model = dcoreset.fit(flights, **FLIGHTS, loss=dcoreset.Quantile(tau), exact=True)
    frame = flights.dropna()
    x = pd.get_dummies(frame, prefix_sep="=", dtype=float)[list(model.coef)]
    assert model.exact
    assert oracles.quantile_slack(x, frame.arr_delay, coefficients(model), tau) < 1e-6


def check_exact_quantile(x, y, tau, best):
    model = dcoreset.fit((x, y), loss=dcoreset.Quantile(tau), exact=True)
    assert model.exact
    assert 1 < model.passes <= 5
    assert oracles.objective(x, y, coefficients(model), f"quantile:{tau}") == pytest.approx(
        best, rel=1e-9
    )
    assert model.objective == pytest.approx(best, rel=1e-9)


def test_exact_at_an_extreme_quantile():
    x, y = split_xy(heavy_tailed(100_000, 4))
    check_exact_quantile(x, y, 0.99, oracles.quantile_optimum(x, y, 0.99))


@pytest.mark.slow
@pytest.mark.parametrize("tau", [0.5, 0.3, 0.9])
def test_exact_with_a_third_of_the_rows_on_the_fit(tau):
    random = np.random.default_rng(0)
    x = random.integers(6, size=(600_000, 3)).astype(float)
    y = x @ [1, 2, -1] + random.choice([-3, -1, 0, 1, 4], len(x), p=[0.1, 0.2, 0.4, 0.2, 0.1])
    distinct, counts = np.unique(np.c_[x, y], axis=0, return_counts=True)
    check_exact_quantile(
        x, y, tau, oracles.quantile_optimum(distinct[:, :3], distinct[:, 3], tau, counts)
    )


def test_exact_when_the_rows_on_the_fit_are_distinct_and_too_many_to_hold():
    """At every x, under half of the rows lie on either side of the plane: it is the median."""
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, (800_000, 3))
    sides = random.random(len(x))
    noise = random.exponential(size=len(x)) * (
        (sides < 0.25 + 0.15 * x[:, 0]) * 1.0 - (sides > 0.8)
    )
    check_exact_quantile(x, x @ [1, 2, 3] + noise, 0.5, np.abs(noise).sum() / 2)


def test_a_band_that_overflows_sheds_rows_and_stays_right(monkeypatch):
    monkeypatch.setattr(band_search, "weighted_quantile", lambda *_: 1e9)
    x, y = split_xy(heavy_tailed(60_000, 2))
    check_exact_quantile(x, y, 0.7, oracles.quantile_optimum(x, y, 0.7))


@cache
def large():
    return split_xy(heavy_tailed(300_000, 5))


@pytest.mark.parametrize("loss", ["huber:1", "huber:0.01", "lp:1.5", "lp:1.2", "lp:4"])
def test_exact_smooth_losses_take_few_passes(loss):
    model = dcoreset.fit(large(), loss=loss, exact=True)
    assert model.exact
    assert model.passes <= 6
    assert oracles.objective(*large(), coefficients(model), loss) <= oracles.smooth_optimum(
        *large(), loss
    ) * (1 + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("tau", [0.5, 0.9])
def test_a_pilot_that_grows_with_the_table_proves_a_quantile_in_two_passes(tau):
    x, y = split_xy(heavy_tailed(1_500_000, 8))
    model = dcoreset.fit((x, y), loss=dcoreset.Quantile(tau), exact=True)
    assert (model.exact, model.passes) == (True, 2)
    assert oracles.quantile_slack(x, y, coefficients(model), tau) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("tau", [0.002, 0.25, 0.5])
def test_noise_that_grows_with_a_skewed_feature_takes_few_passes(tau):
    random = np.random.default_rng(0)
    x = random.lognormal(0, 2, (300_000, 9))
    y = x.sum(axis=1) + x[:, 0] * random.standard_normal(len(x))
    model = dcoreset.fit((x, y), loss=dcoreset.Quantile(tau), exact=True)
    assert model.exact
    assert model.passes <= 4
    assert oracles.quantile_slack(x, y, coefficients(model), tau) < 1e-6


def test_a_table_too_tall_for_one_band_takes_one_more_pass(budgets):
    budgets(band_values=35_000)
    model = dcoreset.fit(large(), loss="absolute", exact=True)
    assert (model.exact, model.passes) == (True, 3)
    assert oracles.quantile_slack(*large(), coefficients(model), 0.5) < 1e-6


def test_huber_agrees_with_scikit_learn_at_its_scale():
    theirs = HuberRegressor(alpha=0, tol=1e-9, max_iter=500).fit(X, Y)
    model = dcoreset.fit((X, Y), loss=dcoreset.Huber(1.35 * theirs.scale_), exact=True)
    np.testing.assert_allclose(coefficients(model), [theirs.intercept_, *theirs.coef_], atol=1e-4)


def test_without_a_certificate_the_model_is_not_called_exact(budgets):
    budgets(exact_passes=2)
    model = dcoreset.fit(large(), loss="huber:1", exact=True)
    assert not model.exact
    assert "no certificate" in model.notes[0]
    assert model.objective == pytest.approx(
        oracles.objective(*large(), coefficients(model), "huber:1")
    )


@pytest.mark.parametrize(("loss", "tuning"), [("huber", 1.345), ("tukey", 4.685)])
def test_a_threshold_left_out_comes_from_the_residuals(loss, tuning):
    y = X[:, 0] + 7 * np.random.default_rng(0).standard_normal(len(X))
    name, threshold = dcoreset.fit((X, y), loss=loss, size=1000).loss.split(":")
    assert name == loss
    assert float(threshold) == pytest.approx(7 * tuning, rel=0.06)


def test_a_users_own_loss(tmp_path):
    exact = dcoreset.fit((X, Y), loss=LogCosh(), exact=True)
    pulls = np.tanh(Y - exact.predict(X)) @ np.c_[np.ones(len(Y)), X]
    assert exact.exact
    assert np.abs(pulls).max() < 1e-5 * len(Y)

    dcoreset.reduce((X, Y), loss=LogCosh(), size=2000).save(tmp_path / "core.parquet")
    model = dcoreset.solve(tmp_path / "core.parquet", loss=LogCosh())
    assert dcoreset.evaluate(model, (X, Y)).objective == pytest.approx(exact.objective, rel=0.01)
    with pytest.raises(dcoreset.InputError, match="'LogCosh' is a Python class"):
        dcoreset.solve(tmp_path / "core.parquet")


@pytest.mark.parametrize("exact", [False, True])
def test_several_targets_and_quantiles_share_the_passes(exact):
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "u": Y, "v": X[:, 2] - X[:, 0]})
    models = dcoreset.fit(frame, target="u,v", loss="quantile:0.1,0.9", size=2000, exact=exact)
    assert [(m.target, m.loss) for m in models] == [
        (t, f"quantile:{q}") for t in "uv" for q in (0.1, 0.9)
    ]
    for model, tau in zip(models, [0.1, 0.9] * 2, strict=True):
        x, y = X[:, :2], frame[model.target].to_numpy()
        found = oracles.objective(x, y, coefficients(model), model.loss)
        assert found == pytest.approx(
            oracles.quantile_optimum(x, y, tau), rel=1e-9 if exact else 0.01
        )
        assert model.passes <= (4 if exact else 2)
