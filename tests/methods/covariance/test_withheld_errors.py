"""A standard error that would mislead is left out, or comes with the option that mends it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dcoreset
from tests.support.tables import write_parts


def noise(rows, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.standard_normal((rows, 3)), columns=["x", "z", "y"])
    return frame.assign(g=random.choice(list("pqr"), rows), k=random.poisson(np.exp(frame.x / 2)))


def has_note(model, words):
    return any(words in note for note in model.notes)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("rows", [500, 40_000])
def test_complete_separation_leaves_no_error(rows, exact):
    options = {"features": "x,z", "loss": "logistic", "covariance": "robust", "exact": exact}
    model = dcoreset.fit(noise(rows), target="x > 0", **options)
    assert not model.standard_errors
    assert not any("p" in row for row in model.summary().rows.values())


@pytest.mark.parametrize("kind", ["classical", "robust"])
@pytest.mark.parametrize(
    ("features", "emptied", "kept"),
    [
        ("x,g", "g == 'p'", ["x"]),
        ("x,g", "g == 'q'", ["(intercept)", "x", "g=r"]),
        ("x,z,both", "both > z", ["(intercept)", "x"]),  # by the difference of two columns
    ],
)
@pytest.mark.parametrize("rows", [900, 12_000])
def test_the_other_errors_are_those_of_the_rows_left(rows, features, emptied, kept, kind):
    frame = noise(rows).assign(both=lambda f: f.z + f.y.clip(0).round())
    frame["k"] *= ~frame.eval(emptied)
    options = {"features": features, "loss": "poisson", "covariance": kind, "exact": True}
    model, rest = dcoreset.fit(frame, target="k", **options), frame[~frame.eval(emptied)]
    other = rest.z if "z" in features else 1.0 * (rest.g == "r")
    x = sm.add_constant(np.c_[rest.x, other])
    glm = sm.GLM(rest.k, x, sm.families.Poisson())
    errors = glm.fit(cov_type={"classical": "nonrobust", "robust": "HC0"}[kind]).bse
    expected = dict(zip(["(intercept)", "x", "g=r"], errors, strict=True))
    assert model.standard_errors == pytest.approx({name: expected[name] for name in kept}, 1e-4)
    assert has_note(model, "no standard errors where the outcomes are separated")


@pytest.mark.parametrize("loss", ["squared", "quantile:0.7", "poisson"])
@pytest.mark.parametrize(
    ("features", "cluster", "kept"),
    [
        ("site", "site", set()),
        ("x,site", "site", {"x"}),
        ("x,g", "g", {"x"}),
        ("x,firm == 3", "firm", {"x"}),
        ("x,firm < 4", "firm", {"(intercept)", "x", "firm < 4"}),
    ],
)
def test_a_column_that_varies_in_one_cluster_has_no_error(tmp_path, loss, features, cluster, kept):
    frame = noise(2000).assign(site=[3, 7] * 1000, firm=np.arange(2000) % 40)
    options = {"target": "k" if loss == "poisson" else "y", "loss": loss, "exact": True}
    data = write_parts(frame, tmp_path, 3)
    model = dcoreset.fit(data, **options, features=features, cluster=cluster)
    assert set(model.standard_errors) == kept
    assert all(error > 1e-4 for error in model.standard_errors.values())


def test_a_level_of_one_row_has_no_robust_error():
    frame = noise(20_000)
    frame.loc[[5, 7, 8], "g"] = ["single", "twin", "twin"]
    options = {"target": "y", "features": "x,g"}
    robust = dcoreset.fit(frame, **options, covariance="robust")
    assert set(robust.coef) - set(robust.standard_errors) == {"g=single"}
    assert has_note(robust, "varies in one row alone: 'g=single'")
    classical = dcoreset.fit(frame, **options, covariance="classical")
    assert classical.standard_errors["g=single"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("kind", ["classical", "robust"])
def test_a_perfect_fit_tests_nothing(kind):
    frame = noise(500).assign(y=lambda f: 0.1 + 0.3 * f.x)
    model = dcoreset.fit(frame, target="y", features="x,z", covariance=kind)
    assert (model.standard_errors, has_note(model, "only rounding")) == (None, True)


def test_a_level_with_no_noise_has_no_robust_error():
    frame = noise(900).assign(y=lambda f: f.y * (f.g == "r") + 0.1)
    model = dcoreset.fit(frame, target="y", features="g", covariance="robust")
    assert (set(model.standard_errors), has_note(model, "residuals cancel")) == ({"g=r"}, True)


def test_survey_weights_are_pointed_to_robust_errors():
    frame = noise(2000).assign(w=np.random.default_rng(1).uniform(500, 3000, 2000))
    options = {"target": "y > 0", "features": "x", "loss": "logistic"}
    classical = dcoreset.fit(frame, **options, weights="w", covariance="classical")
    assert has_note(classical, "For survey weights, use --covariance robust")
    large, small = (
        dcoreset.fit(frame, **options, weights=weights, covariance="robust")
        for weights in ("w", "w / 1000")
    )
    assert (large.standard_errors, large.notes) == (pytest.approx(small.standard_errors), ())


def test_shares_with_their_trials_are_pointed_to_errors_that_hold():
    frame, random = noise(3000).assign(trials=60), np.random.default_rng(1)
    frame["share"] = random.binomial(60, 1 / (1 + np.exp(-frame.x))) / 60
    counts = np.c_[frame.share, 1 - frame.share] * 60
    expected = sm.GLM(counts, sm.add_constant(frame.x), sm.families.Binomial()).fit().bse["x"]
    options = {"target": "share", "features": "x", "weights": "trials", "loss": "logistic"}
    repeated = dcoreset.fit(frame, **options, covariance="robust", weight_kind="repeats")
    assert has_note(repeated, "use --weight-kind sampling, or --covariance classical")
    for kind, weights in (("robust", "sampling"), ("classical", "repeats")):
        model = dcoreset.fit(frame, **options, covariance=kind, weight_kind=weights)
        assert (model.standard_errors["x"], model.notes) == (pytest.approx(expected, 0.05), ())
