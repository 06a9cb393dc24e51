"""`passes=1`."""

import numpy as np
import pandas as pd
import pytest

import dcoreset
from tests.support.tables import (
    FLIGHTS,
    FLIGHTS_LEAST_LOSS,
    coefficients,
    heavy_tailed,
    mixed,
    write_parts,
)

MIXED = {"target": "y", "features": "x0,x1,x2,g", "weights": "w", "keep": "id"}


@pytest.fixture
def small_reserve(budgets):
    budgets(reserve_rows=0)


@pytest.mark.slow
@pytest.mark.parametrize("is_sorted", [False, True])
def test_flights(flights, is_sorted):
    table = flights.sort_values("arr_delay") if is_sorted else flights
    options = {**FLIGHTS, "loss": "quantile:0.9", "size": 5000, "passes": 1}
    models = [dcoreset.fit(table, **options, seed=seed) for seed in range(5)]
    assert {(model.passes, model.size) for model in models} == {(1, 5000)}
    losses = [each.objective for each in dcoreset.evaluate(models, flights)]
    assert 0 < np.median(losses) / FLIGHTS_LEAST_LOSS - 1 <= 1e-3


def test_every_engine_gives_the_same_real_rows(engine, tmp_path, small_reserve):
    data = write_parts(frame := mixed(60_000), tmp_path, 9)
    options = {**MIXED, "loss": "huber", "size": 800, "passes": 1}
    found = dcoreset.reduce(data, **options, engine=engine).to_pandas()
    pd.testing.assert_frame_equal(found, dcoreset.reduce(data, **options).to_pandas())
    assert len(found) == 800
    assert found.id.is_monotonic_increasing
    pd.testing.assert_frame_equal(found[list(frame)], frame.loc[found.id].reset_index(drop=True))


def test_least_squares_on_the_coreset_is_still_the_table_s(small_reserve):
    frame = mixed(60_000)
    core = dcoreset.reduce(frame, **MIXED, size=800, passes=1)
    exact = dcoreset.fit(frame, **MIXED)
    np.testing.assert_allclose(coefficients(core.solve()), coefficients(exact), atol=1e-6)


@pytest.mark.slow
def test_uncalibrated_weights_are_unbiased(small_reserve):
    frame = heavy_tailed(40_000, 2)
    options = {"target": "y", "size": 400, "passes": 1, "calibrate": False}
    cores = [dcoreset.reduce(frame, **options, seed=seed).to_pandas() for seed in range(40)]
    sums = np.array([[core._weight.sum(), core._weight @ core.y.abs()] for core in cores])
    errors = sums.mean(axis=0) - [len(frame), frame.y.abs().sum()]
    assert (np.abs(errors) < 3.5 * sums.std(axis=0) / np.sqrt(len(sums))).all()


def test_a_small_table_is_kept_whole_whatever_its_weights():
    frame = mixed(3000).dropna().assign(w=lambda f: 10.0 ** (f.id % 13))
    core = dcoreset.reduce(frame, **MIXED, loss="absolute", passes=1)
    np.testing.assert_array_equal(core.weights, frame.w)


def test_a_rare_level_in_one_of_many_files_survives(tmp_path, small_reserve):
    frame = heavy_tailed(200_000, 2).assign(g=np.repeat(["a", "rare", "b"], [99_000, 3, 100_997]))
    options = {"target": "y", "features": "x0,x1,g", "loss": "quantile:0.9", "size": 2000}
    core = dcoreset.reduce(write_parts(frame, tmp_path, 12), **options, passes=1).to_pandas()
    assert (core.g == "rare").sum() == 3


def test_usable_rows_that_crowd_into_one_split_are_noted(tmp_path):
    frame = heavy_tailed(30_000, 2)
    frame.to_parquet(tmp_path / "0.parquet")
    for number in range(1, 40):
        frame.assign(x0=np.nan).to_parquet(tmp_path / f"{number}.parquet")
    core = dcoreset.reduce(tmp_path, target="y", size=12_000, passes=1)
    assert any("--passes 2" in note for note in core.notes)


def test_close_columns_in_a_wide_table_take_their_pass_and_say_so():
    frame = heavy_tailed(3000, 2).assign(g=np.arange(3000) % 300, x2=lambda f: f.g / 7)
    model = dcoreset.fit(frame, target="y", categorical="g", passes=1)
    assert model.passes == 2
    assert any("--passes 1 was not enough" in note for note in model.notes)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"passes": 3}, "1 or 2"),
        ({"passes": 1, "epsilon": 0.1}, "--epsilon"),
        ({"passes": 1, "method": "uniform"}, "--method uniform"),
        ({"passes": 1, "exact": True}, "--exact"),
    ],
)
def test_what_needs_another_pass_is_refused(options, named):
    with pytest.raises(dcoreset.InputError, match=named):
        dcoreset.fit(heavy_tailed(100), target="y", loss="huber", **options)
