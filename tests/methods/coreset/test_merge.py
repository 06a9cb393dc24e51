import numpy as np
import pandas as pd
import pytest

import dcoreset
from benchmarks.drift import day
from tests.support.tables import coefficients, heavy_tailed, mixed


def test_sizes_levels_and_column_orders_may_differ():
    days = [mixed(9000, seed) for seed in range(3)]
    days[0] = days[0][days[0].g != "a"]
    days[1] = days[1].replace({"g": {"d": "e"}}).astype({"x0": "float32", "g": "category"})
    features = ["x0,x1,g", "g,x1,x0", "x1,g,x0"]
    cores = [
        dcoreset.reduce(frame, target="y", features=names, weights="w", size=size)
        for frame, names, size in zip(days, features, [500, 1200, 20_000], strict=True)
    ]
    merged, union = dcoreset.merge(cores, size=900), pd.concat(days)
    full = dcoreset.fit(union, target="y", features=features[0], weights="w")
    assert (len(merged), merged.info()["rows"]) == (900, full.rows)
    assert merged.info()["rows_dropped"] == full.rows_dropped
    assert merged.weights.sum() == pytest.approx(union.dropna().w.sum())
    np.testing.assert_allclose(coefficients(merged.solve()), coefficients(full), atol=1e-7)
    assert list(merged.solve().coef) == list(full.coef)


@pytest.mark.parametrize("weights", ["w", "w * 1"])
def test_an_unweighted_part_does_not_hide_the_others_weights(weights, tmp_path):
    plain, weighted = mixed(500, 0).dropna(), mixed(500, 1).dropna()
    union, roles = pd.concat([plain.assign(w=1), weighted]), {"target": "y", "features": "x0,g"}
    cores = [dcoreset.reduce(plain, **roles), dcoreset.reduce(weighted, **roles, weights=weights)]
    dcoreset.merge(cores).save(tmp_path / "merged")
    model = dcoreset.solve(tmp_path / "merged", covariance="robust")
    full = dcoreset.fit(union, **roles, weights="w", covariance="robust")
    assert model.standard_errors == pytest.approx(full.standard_errors)
    assert dcoreset.evaluate(model, union).objective == pytest.approx(full.objective)


def test_a_new_group_takes_the_first_inputs_order_of_features():
    early, late = mixed(500, 0).dropna().query("g != 'a'"), mixed(500, 1).dropna()
    cores = [
        dcoreset.reduce(frame, target="y", features=names, by="g")
        for frame, names in [(early, "x0,x1"), (late, "x1,x0")]
    ]
    full = dcoreset.fit(pd.concat([early, late]), target="y", features="x0,x1", by="g")
    np.testing.assert_allclose(dcoreset.merge(cores).solve().predict(late), full.predict(late))


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["quantile:0.9", "huber"])
def test_twelve_drifting_days_merged_one_at_a_time(loss):
    days, problem = (
        [day(number, 12, 30_000) for number in range(12)],
        {"target": "y", "categorical": "site"},
    )
    merged = None
    for table in days:
        core = dcoreset.reduce(table, **problem, loss=loss, size=4000)
        merged = core if merged is None else dcoreset.merge([merged, core])
    model, union = merged.solve(), pd.concat(table.to_pandas() for table in days)
    best = dcoreset.fit(union, **problem, loss=model.loss, exact=True)
    assert len(merged) == 4000
    assert dcoreset.evaluate(model, union).objective < 1.01 * best.objective


def test_the_output_may_be_an_input(cli, tmp_path):
    for seed, name in enumerate("ab"):
        dcoreset.reduce(heavy_tailed(3000, seed=seed), target="y", size=300).save(tmp_path / name)
    a, b = tmp_path / "a", tmp_path / "b"
    assert cli("merge", a, b, "-o", a, "--json").result["rows"] == 6000
    before, again = a.read_bytes(), cli("merge", a, b, "-o", a)
    assert again.code == 2
    assert "count twice" in again.err
    assert a.read_bytes() == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loss": "absolute"}, "the loss"),
        ({"penalty": "l2:1"}, "the penalty"),
        ({"features": "x0"}, "the features"),
        ({"target": "x0"}, "the targets"),
        ({"intercept": False}, "the intercept"),
        ({"na_values": {"x0": -1}}, "the missing values"),
    ],
)
def test_different_problems_are_refused(change, message):
    a = dcoreset.reduce(heavy_tailed(100), target="y")
    b = dcoreset.reduce(heavy_tailed(100, seed=1), **{"target": "y", **change})
    with pytest.raises(dcoreset.InputError, match=f"different problems.*{message}"):
        dcoreset.merge([a, b])


def test_the_same_file_under_two_seeds_is_refused(tmp_path):
    heavy_tailed(500).to_parquet(path := tmp_path / "t.parquet")
    with pytest.raises(dcoreset.InputError, match="same rows"):
        dcoreset.merge([dcoreset.reduce(path, target="y", size=100, seed=seed) for seed in (1, 2)])


def test_sets_of_files_that_overlap_are_refused(tmp_path):
    for seed, name in enumerate("abcd"):
        heavy_tailed(500, seed=seed).to_parquet(tmp_path / name)
    heavy_tailed(0).to_parquet(tmp_path / "0")

    def core(names):
        return dcoreset.reduce([tmp_path / name for name in names], target="y", size=100)

    dcoreset.merge([core("ab0"), core("c0")]).save(tmp_path / "merged")
    with pytest.raises(dcoreset.InputError, match="merged and coreset 2 cover some of the same"):
        dcoreset.merge([tmp_path / "merged", core("bd")])
    heavy_tailed(600, seed=9).to_parquet(tmp_path / "b")  # a staging file, with the next day's rows
    assert dcoreset.merge([tmp_path / "merged", core("bd")]).info()["rows"] == 2600
