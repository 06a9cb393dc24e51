import numpy as np
import pandas as pd
import pytest

import dcoreset
from tests.support import oracles
from tests.support.tables import coefficients, heavy_tailed, least_squares, split_xy

pytestmark = pytest.mark.usefixtures("bands")
ROUTES = {
    "factor": {},
    "coreset": {"loss": "absolute", "size": 3000},
    "band": {"loss": "absolute", "exact": True},
    "refinement": {"loss": "huber:1", "exact": True},
    "penalised": {"loss": "huber:1", "penalty": "l1:1e-9", "exact": True},
}
routes = pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
RANDOM = np.random.default_rng(0)
X = RANDOM.standard_normal((40_000, 3))
Y = X @ [1, 2, 3] + RANDOM.standard_normal(40_000)


def tolerance(route):
    return 0.05 if "size" in route else 2e-5


@routes
@pytest.mark.parametrize(
    ("offsets", "scales"),
    [([1.7e9, 0, 0], [50, 1, 1]), ([1000, 1000, 0], [0.01, 0.01, 1]), ([0, 0, 0], [1e-8, 1, 1e8])],
)
def test_offsets_and_scales_change_nothing(route, offsets, scales):
    plain, moved = dcoreset.fit((X, Y), **route), dcoreset.fit((X * scales + offsets, Y), **route)
    route_tolerance = tolerance(route)
    np.testing.assert_allclose(
        coefficients(moved)[1:] * scales, coefficients(plain)[1:], atol=route_tolerance
    )
    np.testing.assert_allclose(
        moved.predict(X * scales + offsets), plain.predict(X), atol=10 * route_tolerance
    )
    assert moved.exact == plain.exact == ("size" not in route)


def test_float32_is_summed_in_double_precision():
    frame = (heavy_tailed(500_000) + 100).astype("float32")
    expected = least_squares(*split_xy(frame.astype(float)))
    np.testing.assert_allclose(
        coefficients(dcoreset.fit(frame, target="y")), expected, rtol=1e-9, atol=1e-11
    )


@routes
def test_constant_and_collinear_features(route):
    days = np.eye(7)[np.arange(len(X)) % 7]
    wide = np.c_[X, np.full(len(X), 0.1), days, X[:, 0] - X[:, 1]]
    full, lean = (dcoreset.fit((x, Y), **route) for x in (wide, np.c_[X, days[:, :6]]))
    np.testing.assert_allclose(
        full.predict(wide), lean.predict(np.c_[X, days[:, :6]]), atol=6 * tolerance(route)
    )
    if "penalty" not in route:
        assert [full.coef[name] for name in ("x3", "x10", "x11")] == [0, 0, 0]
        assert "'x3', 'x10', 'x11'" in full.notes[-1]


@pytest.mark.parametrize(
    "route", [*ROUTES.values(), {"loss": "tukey", "size": 500}, {"loss": "lp:1.5", "exact": True}]
)
@pytest.mark.parametrize(
    "beta", [[5, 0, 0, 0], [0, 0, 0, 0], [0.3, 1, -2, 3]], ids=["constant", "zero", "perfect"]
)
def test_a_target_with_no_noise(route, beta):
    model = dcoreset.fit((X, beta[0] + X @ beta[1:]), **route)
    np.testing.assert_allclose(coefficients(model), beta, atol=1e-8)
    assert model.objective == pytest.approx(0, abs=1e-6)
    assert model.exact == ("size" not in route)


@routes
@pytest.mark.parametrize("rows", [1, 4])
def test_fewer_rows_than_columns(route, rows):
    x, y = split_xy(heavy_tailed(rows, 9))
    np.testing.assert_allclose(dcoreset.fit((x, y), **route).predict(x), y, atol=1e-6)


@pytest.mark.parametrize("loss", ["squared", "quantile:0.3", "huber:1"])
def test_weights_are_repeated_rows(loss):
    frame = pd.DataFrame(X).assign(
        y=Y, g=np.where(X[:, 0] > 0, "b", "c"), w=RANDOM.choice([0, 1, 3], len(X))
    )
    frame.loc[frame.w == 0, "g"] = "a"  # a level that only weightless rows have
    options = {"target": "y", "features": [0, 1, 2, "g"], "loss": loss, "exact": True}
    weighted = dcoreset.fit(frame, weights="w", **options)
    repeated = dcoreset.fit(frame.loc[frame.index.repeat(frame.w)], **options)
    assert weighted.coef == pytest.approx(repeated.coef, abs=2e-5)
    assert weighted.objective == pytest.approx(repeated.objective, rel=1e-10)


def test_an_intercept_alone_is_the_quantile():
    model = dcoreset.fit(
        pd.DataFrame({"y": Y[:39_999]}), target="y", loss="quantile:0.5", exact=True
    )
    assert model.intercept == pytest.approx(np.median(Y[:39_999]), abs=1e-8)


def test_no_intercept_keeps_every_level_and_rows_of_zeros():
    x = X * (np.arange(len(X)) % 2)[:, None]
    model = dcoreset.fit((x, Y), loss="lp:1.5", intercept=False, exact=True)
    slopes = np.sign(r := Y - model.predict(x)) * np.abs(r) ** 0.5
    assert model.intercept == 0
    assert np.abs(slopes @ x).max() < 1e-5 * len(x)
    assert model.objective == pytest.approx(oracles.objective(x, Y, coefficients(model), "lp:1.5"))
    frame = pd.DataFrame({"g": list("abab"), "y": [1, 5, 3, 7]})
    assert dcoreset.fit(frame, target="y", features="g", intercept=False).coef == pytest.approx(
        {"g=a": 2, "g=b": 6}
    )


@pytest.mark.parametrize("seed", range(3))
def test_huge_coefficients_that_cancel_do_not_pass_for_a_perfect_fit(seed):
    """With no intercept, the last level is collinear, and its tiny weight hides that from R."""
    random = np.random.default_rng(seed)
    a, b = random.integers(30, size=3000), random.integers(9, size=3000)
    table = {"a": a, "b": b, "y": random.normal(size=3000), "w": np.where(b == 8, 1e-10, 1)}
    options = {"target": "y", "categorical": "a,b", "weights": "w", "loss": "quantile:0.8"}
    plain, model = (dcoreset.fit(table, **options, exact=True, intercept=i) for i in (True, False))
    assert plain.exact
    assert not model.exact or model.objective == pytest.approx(plain.objective, rel=1e-7)
