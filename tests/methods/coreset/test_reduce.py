import numpy as np
import pandas as pd
import pytest
from scipy.linalg import eigvalsh
from sklearn.linear_model import LinearRegression

import dcoreset
from benchmarks import paper_data
from dcoreset.maths.sampling.calibration import MAX_TILT
from tests.support import oracles
from tests.support.tables import (
    FLIGHTS,
    FLIGHTS_LEAST_LOSS,
    coefficients,
    heavy_tailed,
    mixed,
    split_xy,
    write_parts,
)


def test_flights_in_two_passes(flights):
    def median_excess(**options):
        models = [
            dcoreset.fit(flights, **FLIGHTS, loss="quantile:0.9", size=5000, seed=seed, **options)
            for seed in range(7)
        ]
        assert {(m.passes, m.rows, m.rows_dropped) for m in models} == {(2, 327_346, 9430)}
        return (
            np.median([e.objective for e in dcoreset.evaluate(models, flights)])
            / FLIGHTS_LEAST_LOSS
            - 1
        )

    assert 0 < median_excess() <= 1.5e-4
    assert median_excess(method="uniform") > 4e-3


@pytest.mark.parametrize("loss", ["squared", "quantile:0.9", "huber"])
def test_a_level_of_three_rows_survives(tmp_path, loss):
    frame = heavy_tailed(400_000, 3).sort_values("x0")
    frame["g"] = np.repeat(["a", "rare", "b"], [250_000, 3, 149_997])
    data = write_parts(frame, tmp_path, 8)
    core = dcoreset.reduce(
        data, target="y", features="x0,x1,x2,g", loss=loss, size=2000
    ).to_pandas()
    assert len(core) == 2000
    assert (core.g == "rare").sum() == 3
    if loss == "squared":
        fits = [
            LinearRegression().fit(
                pd.get_dummies(f[["x0", "x1", "x2", "g"]], drop_first=True), f.y, f.get("_weight")
            )
            for f in (core, frame)
        ]
        np.testing.assert_allclose(*(np.append(f.coef_, f.intercept_) for f in fits), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_uncalibrated_weights_are_unbiased(loss):
    frame = heavy_tailed(1500, 2).assign(id=np.arange(1500), w=np.arange(1500) % 3 + 1.0)

    def sums(f, weights):
        return weights @ np.c_[np.ones(len(f)), f.y.abs(), f.x0**2, f.id < 300, f.x1 > 2]

    options = {
        "target": "y",
        "keep": "id",
        "weights": "w",
        "loss": loss,
        "size": 40,
        "calibrate": False,
    }
    cores = [dcoreset.reduce(frame, **options, seed=seed).to_pandas() for seed in range(500)]
    estimates = np.array([sums(core, core["_weight"].to_numpy()) for core in cores])
    errors = estimates.std(axis=0) / np.sqrt(len(cores))
    assert (np.abs(estimates.mean(axis=0) - sums(frame, frame.w.to_numpy())) < 3.5 * errors).all()
    assert errors[0] < 0.01 * frame.w.sum()  # so the test would see a bias of a few percent
    np.testing.assert_allclose(cores[0]["_weight"] * cores[0]["_probability"], cores[0].w)


def test_the_rows_are_real_and_calibration_meets_the_totals():
    frame = mixed(30_000)
    core = dcoreset.reduce(
        frame, target="y", features="x0,x1,g", weights="w", keep="id", loss="absolute", size=1500
    )
    rows, complete = core.to_pandas(), frame.dropna()
    columns = ["x0", "x1", "y", "g", "w", "id"]
    assert list(rows) == [*columns, "_weight", "_probability"]
    pd.testing.assert_frame_equal(rows[columns], frame.loc[rows.id, columns].reset_index(drop=True))
    assert core.info()["calibration"] == "full"
    assert core.weights @ rows.x0 == pytest.approx(complete.w @ complete.x0)
    np.testing.assert_allclose(rows.groupby("g")["_weight"].sum(), complete.groupby("g").w.sum())
    tilts = core.weights * core.probabilities / rows.w
    assert 1 / MAX_TILT <= tilts.min() < tilts.max() <= MAX_TILT


def test_the_distortion_is_a_true_bound():
    frame = heavy_tailed(20_000)
    core = dcoreset.reduce(frame, target="y", size=500)
    full, kept = (np.c_[np.ones(len(f)), f[frame.columns]] for f in (frame, core.to_pandas()))
    spectrum = eigvalsh(kept.T @ (kept * core.weights[:, None]), full.T @ full)
    assert core.distortion == pytest.approx(np.abs(spectrum - 1).max())
    assert core.distortion < 0.4


def test_a_tiny_coreset_is_calibrated_less_and_says_so():
    core = dcoreset.reduce(heavy_tailed(5000), target="y", loss="absolute", size=5)
    assert len(core) == 5
    assert (core.weights > 0).all()
    assert "part of the way" in core.notes[0]


def test_a_small_table_is_kept_whole():
    core = dcoreset.reduce(heavy_tailed(50), target="y", loss="absolute", size=1000)
    assert (core.weights == np.ones(50)).all()
    assert core.solve().exact


def test_repeated_rows_are_drawn_independently():
    frame = pd.concat([heavy_tailed(40)] * 500, keys=range(500)).reset_index(
        level=1, names=["", "id"]
    )
    counts = dcoreset.reduce(frame, target="y", keep="id", size=2000).to_pandas().id.value_counts()
    assert len(counts) == 40
    assert counts.max() < 500


COVERED = [
    "squared",
    "absolute",
    "quantile:0.9",
    "lp:0.5",
    "lp:1.5",
    "lp:3",
    "huber:1",
    "gamma:1.5,1",
    "gamma:0.5,1",
    "clipped:3",
    "tukey:4",
]


@pytest.mark.parametrize("loss", COVERED)
def test_the_coreset_tracks_the_loss_everywhere_and_a_uniform_sample_does_not(loss):
    """A close fit, so that along a rare direction a few rows make most of even a bounded loss."""
    random = np.random.default_rng(0)
    x = random.standard_t(5, (50_000, 5))
    x[:, 3:] *= np.arange(50_000)[:, None] % 5000 == [7, 8]
    noise = 1e-2 if loss != "lp:0.5" else 1e-6
    y = x.sum(axis=1) + noise * random.standard_t(5, 50_000)
    best = np.append(0, np.ones(5))
    near = best + noise * random.standard_normal((10, 6))
    far = best + 100 * random.standard_normal((10, 6))
    rare = best + np.kron([[1], [-30], [1e4]], np.eye(6)[4:])

    def worst_error(**options):
        core = dcoreset.reduce((x, y), loss=loss, size=2000, **options)
        kept = split_xy(core.to_pandas().iloc[:, :6])
        return max(
            abs(
                oracles.objective(*kept, beta, loss, None, core.weights)
                / oracles.objective(x, y, beta, loss)
                - 1
            )
            for beta in [best, *near, *far, *rare]
        )

    assert worst_error() < 0.15
    assert worst_error(method="uniform") > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("size", [100, 200])
def test_regularised_lad_on_the_ng_matrix(size):
    a, b = paper_data.regularised()
    problem = {"loss": "absolute", "penalty": "l1:0.5", "intercept": False}
    best = dcoreset.fit((a, b), **problem, exact=True)
    assert best.exact
    for seed in range(3):
        beta = coefficients(dcoreset.fit((a, b), **problem, size=size, seed=seed))
        assert (
            -1e-9 < oracles.objective(a, b, beta, "absolute", "l1:0.5") / best.objective - 1 <= 0.01
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "penalty", "epsilon"),
    [
        ("absolute", None, 0.02),
        ("quantile:0.95", None, 0.05),
        ("huber:1", "l1:500", 0.01),
        ("lp:3", None, 0.05),
        ("squared", "l2:1e6", 0.02),
    ],
)
@pytest.mark.parametrize("calibrate", [True, False])
def test_epsilon_bounds_the_excess(loss, penalty, epsilon, calibrate):
    data, problem = split_xy(heavy_tailed(30_000, 6)), {"loss": loss, "penalty": penalty}
    cores = [
        dcoreset.reduce(data, **problem, epsilon=epsilon, seed=s, calibrate=calibrate)
        for s in range(20)
    ]
    assert len(cores[0]) < 12_000
    found = [e.objective for e in dcoreset.evaluate([core.solve() for core in cores], data)]
    excess = np.array(found) / dcoreset.fit(data, **problem, exact=True).objective - 1
    assert (excess <= epsilon).sum() >= 19


def test_a_strong_ridge_needs_fewer_rows():
    frame = heavy_tailed(20_000, 30)
    plain, ridge = (
        dcoreset.reduce(frame, target="y", penalty=p, epsilon=0.1) for p in (None, "l2:1e7")
    )
    assert len(ridge) < len(plain) / 3


@pytest.mark.slow
def test_an_extreme_quantile_of_flights(flights):
    problem = {**FLIGHTS, "loss": "quantile:0.999"}
    models = [dcoreset.fit(flights, **problem, size=10_000, seed=seed) for seed in range(3)]
    found = np.median([e.objective for e in dcoreset.evaluate(models, flights)])
    assert found / dcoreset.fit(flights, **problem, exact=True).objective - 1 <= 3e-3
    assert not any("few" in note for note in models[0].notes)
    assert "--exact" in dcoreset.fit(flights, **problem, size=1000).notes[-1]


@pytest.mark.slow
def test_epsilon_holds_at_an_extreme_quantile():
    data, loss = split_xy(heavy_tailed(100_000, 3)), "quantile:0.999"
    models = [dcoreset.fit(data, loss=loss, epsilon=0.05, seed=seed) for seed in range(20)]
    found = np.array([e.objective for e in dcoreset.evaluate(models, data)])
    assert models[0].size < 4000
    assert (found <= 1.05 * dcoreset.fit(data, loss=loss, exact=True).objective).sum() >= 19
