import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.linear_model import Lasso

import dcoreset
from benchmarks import flights
from dcoreset.maths.solvers import interior_point
from tests.support import oracles
from tests.support.tables import coefficients, heavy_tailed, split_xy

X, Y = split_xy(heavy_tailed(600, 6))
WEIGHTS = np.random.default_rng(0).lognormal(0, 1.5, 600)


@pytest.mark.parametrize("penalty", [None, "l1:300", "l1-squared:40", "lp:1.1,300", "lp:3,20"])
@pytest.mark.parametrize("loss", ["quantile:0.995", "lp:1.05", "lp:4", "huber:0.001"])
def test_awkward_problems_reach_the_conic_optimum(loss, penalty):
    model = dcoreset.fit((X, Y), weights=WEIGHTS, loss=loss, penalty=penalty)
    found = oracles.objective(X, Y, coefficients(model), loss, penalty, WEIGHTS)
    assert model.exact
    assert model.objective == pytest.approx(found, rel=1e-10)
    assert found <= oracles.conic_optimum(X, Y, loss, penalty, WEIGHTS) * (1 + 1e-9)


def test_a_penalised_fit_with_many_nearly_collinear_levels():
    frame = pd.read_csv(flights.path(), usecols=["air_time", "distance", "dest"]).dropna()[::40]
    x = pd.get_dummies(frame[["distance", "dest"]], drop_first=True, dtype=float).to_numpy()
    model = dcoreset.fit(
        frame, target="air_time", categorical="dest", loss="absolute", penalty="l1:75"
    )
    assert model.exact
    best = oracles.conic_optimum(x, frame.air_time.to_numpy(), "absolute", "l1:75")
    assert model.objective == pytest.approx(best, rel=1e-8)


def test_a_detour_that_loses_the_residuals_is_not_taken_for_convergence(monkeypatch):
    start = interior_point._start
    monkeypatch.setattr(interior_point, "_start", lambda *given: start(*given[:2], 1e14))
    model = dcoreset.fit((X, Y), loss="absolute")
    assert model.objective > oracles.conic_optimum(X, Y, "absolute", None) * (1 + 1e-7)
    assert not model.exact


def test_engel_matches_the_published_coefficients():
    engel = sm.datasets.engel.load_pandas().data
    median, *others = dcoreset.fit(engel, target="foodexp", loss="quantile:0.5,0.05,0.25,0.75,0.95")
    assert coefficients(median) == pytest.approx([81.48225, 0.56018], abs=5e-6)
    slopes = [model.coef["income"] for model in others]
    assert slopes == pytest.approx([0.343, 0.474, 0.644, 0.709], abs=5e-4)


def test_the_lasso_has_scikit_learns_zeros():
    expected = Lasso(0.3, tol=1e-14).fit(X, Y).coef_
    found = coefficients(dcoreset.fit((X, Y), penalty=dcoreset.L1(2 * 600 * 0.3)))[1:]
    assert 0 < (expected == 0).sum() < 6
    assert ((found == 0) == (expected == 0)).all()
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("penalty", ["l1:90", "l1-squared:25", "elastic-net:90,5"])
@pytest.mark.parametrize("loss", ["absolute", "huber:1", "lp:1.3", "tukey:5"])
def test_l1_penalties_give_true_zeros(loss, penalty):
    found = coefficients(dcoreset.fit((X, Y), loss=loss, penalty=penalty))[1:]
    assert (found[::2] == 0).all()
    assert found[5] > 1


@pytest.mark.parametrize("loss", ["quantile:0.8", "lp:1.5", "huber"])
def test_a_fit_follows_changes_of_units(loss):
    scales = 10.0 ** np.array([-8, -3, 0, 2, 5, 8])
    plain = coefficients(dcoreset.fit((X, Y), loss=loss))
    scaled = coefficients(dcoreset.fit((X * scales, 1e-6 * Y + 1e-3), loss=loss))
    np.testing.assert_allclose(scaled[1:] * scales * 1e6, plain[1:], atol=1e-6)


@pytest.mark.parametrize("loss", ["absolute", "huber:1", "tukey"])
def test_one_absurd_target_does_not_blunt_the_solver(loss):
    fits = [dcoreset.fit((X, np.append(wild, Y[1:])), loss=loss) for wild in (1e3, 1e13)]
    np.testing.assert_allclose(*map(coefficients, fits), atol=1e-4)


def test_tukey_agrees_with_statsmodels_at_the_same_scale():
    theirs = sm.RLM(Y, sm.add_constant(X), M=sm.robust.norms.TukeyBiweight()).fit(
        tol=1e-13, conv="coefs", maxiter=500
    )
    model = dcoreset.fit((X, Y), loss=dcoreset.Tukey(4.685 * theirs.scale))
    np.testing.assert_allclose(coefficients(model), theirs.params, atol=1e-5)


@pytest.mark.parametrize(
    ("loss", "penalty"),
    [
        ("tukey:4", None),
        ("clipped:3", None),
        ("lp:0.5", None),
        ("gamma:0.5,1", None),
        ("huber:1", "lp:0.5,20"),
    ],
)
def test_a_non_convex_fit_improves_on_a_robust_start_and_says_what_it_is(loss, penalty):
    y = Y + 50 * (np.arange(600) % 7 == 0)
    model = dcoreset.fit((X, y), loss=loss, penalty=penalty, exact=True)
    start = coefficients(dcoreset.fit((X, y), loss="absolute"))
    start_value = (
        oracles.objective(X, y, start, loss) + 20 * bool(penalty) * np.sqrt(np.abs(start[1:])).sum()
    )
    assert model.objective <= start_value * (1 + 1e-6)
    assert model.coef["x5"] == pytest.approx(2, abs=0.15)
    assert not model.exact
    assert any("local optimum" in note for note in model.notes)
    assert any("only a convex problem" in note for note in model.notes)
