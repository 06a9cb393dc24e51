"""A coreset's estimate of its own error, against the error that it really has."""

import numpy as np
import pytest

import dcoreset
from benchmarks.uncertainty import MERGED_LOSSES, merged_misses, skewed
from tests.support import ROOT
from tests.support.tables import coefficients, heavy_tailed

FRAME = heavy_tailed(30_000, 8).assign(event=lambda f: f.y > 2)


def merged(frame, seed, size, **options):
    parts = [
        dcoreset.reduce(frame[k::3], seed=3 * seed + k, size=size, **options) for k in range(3)
    ]
    return dcoreset.merge([dcoreset.merge(parts[:2]), parts[2]], size=2 * size)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (dcoreset.reduce, {"loss": "quantile:0.8"}),
        (dcoreset.reduce, {"loss": "huber:1", "penalty": "l1:300"}),
        (dcoreset.reduce, {"loss": "logistic", "target": "event"}),
        (dcoreset.reduce, {"loss": "squared", "calibrate": False}),
        (dcoreset.reduce, {"loss": "lp:1.5", "method": "uniform"}),
        (merged, {"loss": "huber:1"}),
    ],
    ids=lambda value: value.get("loss") if isinstance(value, dict) else value.__name__,
)
def test_the_estimates_are_of_the_right_size(tmp_path, make, options):
    options = {"target": "y", "features": [f"x{j}" for j in range(8)]} | options
    exact = dcoreset.fit(FRAME, **options | {"method": "auto"}, exact=True)
    ratios, scores = [], []
    for seed in range(12):
        make(FRAME, seed=seed, size=800, **options).save(tmp_path / "core.parquet")
        model = dcoreset.solve(tmp_path / "core.parquet")
        excess = dcoreset.evaluate(model, FRAME).objective / exact.objective - 1
        ratios.append(excess / model.excess)
        errors = np.array(list(model.sampling_errors.values()))
        scores += list((coefficients(model) - coefficients(exact))[errors > 0] / errors[errors > 0])
    assert 0.5 < np.median(ratios) < 2
    assert np.mean(np.abs(scores) < 1.96) > 0.88
    assert np.std(scores) > 0.6


def test_one_pass_counts_the_error_of_its_reserve():
    frame = heavy_tailed(400_000, 8)
    options = {"target": "y", "loss": "huber:1", "size": 3000}
    least, ratios = dcoreset.fit(frame, **options, exact=True).objective, []
    for seed in range(3):
        model = dcoreset.fit(frame, **options, passes=1, seed=seed)
        ratios.append((dcoreset.evaluate(model, frame).objective / least - 1) / model.excess)
    assert model.excess > 5 * dcoreset.fit(frame, **options).excess
    assert 0.4 < np.median(ratios) < 2.5


def test_a_poor_fit_says_so_first_and_suggests_a_size():
    options = {"target": "y", "loss": "quantile:0.95", "calibrate": False}
    with pytest.warns(dcoreset.ResultWarning, match="by the coreset's own estimate"):
        model = dcoreset.fit(FRAME, **options, size=200)
    assert str(model).split()[0] == "excess"
    [note] = [note for note in model.notes if "own estimate" in note]
    assert dcoreset.fit(FRAME, **options, size=int(note.split()[-3][:-1])).excess < 0.01


def test_a_file_that_lacks_its_anchors_says_so():
    model = dcoreset.solve(ROOT / "tests" / "fixtures" / "coreset-v1.parquet")
    assert (model.excess, model.sampling_errors) == (None, None)
    assert any("does not record how it was calibrated" in note for note in model.notes)


@pytest.mark.parametrize("loss", ["absolute", "huber", "lp:1.5"])
def test_a_perfect_fit_has_no_error(loss):
    frame = FRAME[:3000].assign(y=2 * FRAME.x0)
    model = dcoreset.fit(frame, target="y", features="x0,x1", loss=loss, size=300)
    assert model.excess == 0


def test_rare_levels_do_not_inflate_a_quantiles_estimate(flights):
    frame = flights.dropna()[::4].assign(route=lambda f: f.distance // 20)
    options = {"target": "arr_delay", "features": "dep_delay", "categorical": "carrier,route"}
    model = dcoreset.fit(frame, **options, loss="quantile:0.9", size=3000)
    least = dcoreset.fit(frame, **options, loss="quantile:0.9", exact=True).objective
    assert 1 / 3 < (dcoreset.evaluate(model, frame).objective / least - 1) / model.excess < 3


@pytest.mark.parametrize("loss", ["poisson", "tweedie:1.5", "squared"])
def test_a_uniform_sample_makes_no_claim_about_a_long_tail(loss):
    frame, options = skewed("poisson", 60_000), {"target": "y", "loss": loss}
    least = dcoreset.fit(frame, **options, features="x", exact=True).objective
    for seed in range(3):
        sample = {"size": 2000, "method": "uniform", "seed": seed}
        model = dcoreset.fit(frame, **options, **sample, features="x,z")
        assert (model.excess, model.sampling_errors) == (None, None)
        assert "misses the long tail of 'z'" in model.notes[-1]
        model = dcoreset.fit(frame, **options, **sample, features="x")
        assert dcoreset.evaluate(model, frame).objective / least - 1 < 10 * model.excess


def test_a_row_that_was_certain_keeps_its_weight_through_merges():
    """Far out in the tail, it holds much of the curvature."""
    options = {"target": "y", "features": "x,z", "loss": "poisson", "size": 2000}
    merged = dcoreset.merge(
        [dcoreset.reduce(skewed("poisson", 6000, s), **options) for s in range(4)]
    )
    np.testing.assert_allclose(merged.weights[merged.probabilities == 1], 1, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("loss", MERGED_LOSSES)
def test_intervals_cover_after_many_merges(loss):
    misses = np.abs([merged_misses(loss, seed, days=12) for seed in range(8)])
    assert np.mean(misses < 1.96) >= 0.88
    assert misses.max() < 5
