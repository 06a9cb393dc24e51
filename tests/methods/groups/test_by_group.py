"""--by: each group gets what a run on its rows alone would give."""

import pickle
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dcoreset
from tests.support import ROOT, oracles
from tests.support.losses import LogCosh
from tests.support.tables import coefficients, write_parts

ROLES = {"target": "y", "features": "x,g"}


def stores(rows, seed=0):
    """Four stores of very different sizes, with their own slopes, and a few rows with no store."""
    random = np.random.default_rng(seed)
    store = random.choice([3, 10, 20, 100], rows, p=[0.6, 0.3, 0.09, 0.01])
    frame = pd.DataFrame({"store": store, "x": random.standard_t(5, rows)})
    frame["g"] = np.where(store == 20, "c", random.choice(list("bcd"), rows))
    frame["y"] = np.log(store) * frame.x + (frame.g == "c") + random.standard_t(3, rows)
    return frame.assign(store=frame.store.astype("Int64").mask(frame.index % 500 == 0))


@pytest.mark.slow
def test_flights_by_carrier_and_origin(engine, flights, tmp_path):
    options = {"target": "arr_delay", "features": "dep_delay,distance,hour", "exact": True}
    options["loss"] = "quantile:0.9"
    data = write_parts(flights, tmp_path, 3)
    models = dcoreset.fit(data, **options, by="carrier,origin", engine=engine)
    groups = dict(list(flights.groupby(["carrier", "origin"])))
    assert list(models) == list(groups)
    for key in list(groups)[:: 1 if engine == "local" else 12]:
        own, alone = models[key], dcoreset.fit(groups[key], **options)
        assert (own.exact, own.rows, own.rows_dropped) == (True, alone.rows, alone.rows_dropped)
        assert own.passes <= 4
        assert own.group == {"carrier": key[0], "origin": key[1]}
        residuals = (groups[key].arr_delay - own.predict(groups[key])).dropna()
        assert oracles.loss("quantile:0.9", residuals).sum() == pytest.approx(alone.objective, 1e-9)


@pytest.mark.parametrize("order", ["mixed", "sorted"])
@pytest.mark.parametrize(
    "options",
    [
        {"covariance": "robust"},
        {"penalty": "l1:30"},
        {"loss": "logistic", "target": "y > 1", "exact": True, "where": "x < 3"},
        {"loss": "absolute", "exact": True, "cluster": "row % 200"},
    ],
    ids=["errors", "lasso", "logistic", "clusters"],
)
def test_a_group_is_fitted_as_if_alone(tmp_path, options, order):
    frame, options = stores(20_000).assign(row=np.arange(20_000)), ROLES | options
    data = write_parts(frame.sort_values("store") if order == "sorted" else frame, tmp_path, 4)
    models = dcoreset.fit(data, **options, by="store")
    assert list(models) == [3, 10, 20, 100]
    for store, model in models.items():
        alone = dcoreset.fit(frame[frame.store == store], **options)
        assert model.objective == pytest.approx(alone.objective, rel=1e-9)
        assert list(model.coef) == list(alone.coef)
        assert (model.standard_errors or {}) == pytest.approx(alone.standard_errors or {}, rel=0.03)


def test_one_file_of_coresets_through_every_command(cli, tmp_path):
    frame, problem = stores(30_000), ["--target=y", "--features=x,g", "--loss=huber:1"]
    for half in (0, 1):
        part = frame[half::2]
        part[part.store.ne(100) | bool(half)].to_csv(tmp_path / f"{half}.csv", index=False)
        flags = [*problem, "--by=store", "--size=500", "-o", tmp_path / f"{half}.parquet", "--json"]
        assert cli("reduce", tmp_path / f"{half}.csv", *flags).result["groups"] == 3 + half
    cli("merge", tmp_path / "*.parquet", "-o", core := tmp_path / "core")
    used = pd.concat(pd.read_csv(tmp_path / f"{half}.csv") for half in (0, 1))
    sizes = pd.read_parquet(core).groupby("store").size()
    assert sizes.to_dict() == used.groupby("store").size().clip(upper=500).to_dict()

    models = cli("solve", core, "-o", saved := tmp_path / "models.json", "--json").results
    assert [model["group"] for model in models] == [{"store": n} for n in (3, 10, 20, 100)]
    assert [model["exact"] for model in models] == [False, False, False, True]
    best = dcoreset.fit(used, **ROLES, loss="huber:1", by="store", exact=True)
    for found in cli("evaluate", saved, tmp_path / "*.csv", "--json").results:
        assert (
            0 <= round(found["objective"] / best[found["group"]["store"]].objective - 1, 9) < 2e-3
        )

    scores = tmp_path / "scores"
    assert cli("predict", saved, tmp_path / "*.csv", "-o", scores, "--keep=store,x,g").code == 0
    scored, loaded = pd.read_parquet(scores), dcoreset.load(saved)
    assert scored.prediction.isna().equals(scored.store.isna())
    for store, rows in scored.groupby("store"):
        np.testing.assert_allclose(rows.prediction, loaded[store].predict(rows))


def test_results_are_mappings_and_tidy_tables():
    frame = stores(3000).assign(big=lambda f: f.x > 0)
    cores = dcoreset.reduce(frame, **ROLES, loss="quantile:0.2,0.8", by=["store", "big"], size=300)
    cores = pickle.loads(pickle.dumps(cores))
    assert (len(cores), cores.by, len(cores[3, True])) == (8, ["store", "big"], 300)
    models = pickle.loads(pickle.dumps(cores.solve()))
    table = models.to_pandas().set_index(["store", "big", "loss", "term"])
    assert table.estimate[10, False, "quantile:0.8", "x"] == cores[10, False].solve()[1].coef["x"]
    both, rows = models.transform(frame), frame.store.eq(10).fillna(False) & frame.big
    np.testing.assert_allclose(
        both.prediction_quantile_0_2[rows], models[10, True][0].predict(frame[rows])
    )
    assert len(dcoreset.evaluate(models, frame).to_pandas()) == 16


def test_pickles_keep_the_users_own_loss_and_the_failures():
    frame = stores(1000).assign(y=lambda f: f.y.mask(f.store == 10))
    options = {**ROLES, "loss": [LogCosh(), "absolute"], "by": "store", "size": 200}
    cores, models = dcoreset.reduce(frame, **options), dcoreset.fit(frame, **options)
    same_cores, same = pickle.loads(pickle.dumps((cores, models)))
    assert same_cores[3].solve()[0].coef == cores[3].solve()[0].coef
    assert (list(same.failures), same.notes) == ([10], models.notes)
    rows = frame[frame.store == 3]
    assert dcoreset.evaluate(same, rows) == dcoreset.evaluate(models, rows)


@pytest.mark.parametrize(
    ("options", "endings"),
    [
        ({"penalty": ["l1:auto", "l2:auto"]}, ["l1", "l2"]),
        ({"loss": ["huber", "lp:1.5"]}, ["huber", "lp_1_5"]),
    ],
)
def test_no_column_is_named_after_one_groups_own_number(options, endings):
    frame = stores(600).query("store < 20")
    added = dcoreset.fit(frame, **ROLES, **options, by="store").transform(frame).columns[-2:]
    assert list(added) == [f"prediction_{ending}" for ending in endings]


def test_a_group_with_no_model_is_an_unseen_level():
    frame = stores(2000)
    models = dcoreset.fit(frame, **ROLES, by="store", where="store != 20")
    for use in (models.predict, lambda data: dcoreset.evaluate(models, data)):
        with pytest.raises(dcoreset.InputError, match="the group store=20 has no model"):
            use(frame)
    lacking = frame.store.eq(20).fillna(True)
    np.testing.assert_array_equal(np.isnan(models.predict(frame, unseen="missing")), lacking)
    assert list(dcoreset.evaluate(models, frame, unseen="missing")) == [3, 10, 100]


def test_a_group_that_cannot_be_fitted_does_not_stop_the_others(cli, tmp_path):
    frame = stores(2000).assign(y=lambda f: f.y.mask(f.store == 10))
    with pytest.warns(dcoreset.ResultWarning, match="the group store=10 is left out"):
        models = dcoreset.fit(frame, **ROLES, loss="huber", by="store")
    assert list(models) == [3, 20, 100]
    assert "'y' is missing" in models.failures[10]
    frame.to_parquet(data := tmp_path / "stores.parquet")
    flags = ["--target=y", "--features=x,g", "--by=store", "--size=3", "--json"]
    done = cli("reduce", data, *flags, "-o", tmp_path / "core.parquet")
    assert done.result["groups"] == 1
    assert re.search(r"groups +1\n", done.err)
    assert done.result["rows"] + done.result["rows_dropped"] == 2000
    assert "store=3 is left out: the size 3 is below" in done.err


@pytest.mark.slow
def test_a_large_partition_is_taken_in_chunks(budgets, spark):
    frame, options = stores(40_000), {**ROLES, "loss": "quantile:0.7", "by": "store"}
    data = spark.createDataFrame(frame.dropna().astype({"store": int})).coalesce(2)
    exact, rough = (
        dcoreset.fit(frame, **options, exact=True),
        dcoreset.fit(data, **options, size=900),
    )
    budgets(group_sorting_bytes=1)
    chunked = dcoreset.fit(
        pa.Table.from_batches(pa.table(frame).to_batches(3000)), **options, size=900
    )
    for store, model in exact.items():
        for other in (rough[store], chunked[store]):
            assert other.rows == model.rows
            np.testing.assert_allclose(coefficients(other), coefficients(model), atol=0.1)


@pytest.mark.parametrize("on_change", ["error", "replace"])
def test_update_keeps_every_groups_rows_and_baseline(tmp_path, on_change):
    days, output = [stores(1500, day) for day in range(3)], tmp_path / "all.parquet"
    days[0] = days[0][days[0].store.ne(100).fillna(True)]
    days[2].loc[:200, "g"] = "a"
    options = {**ROLES, "by": "store", "size": 400, "on_change": on_change}
    for number, day in enumerate(days):
        write_parts(day, tmp_path / "days" / f"day={number}", 1)
        models = dcoreset.update(tmp_path / "days", output, **options).solve()
    best = dcoreset.fit(pd.concat(days), **ROLES, by="store")
    assert {k: m.rows for k, m in models.items()} == {k: m.rows for k, m in best.items()}
    assert list(models[3].coef) == ["x", "g=a", "g=c", "g=d"]
    assert models[3].coef["x"] == pytest.approx(best[3].coef["x"], rel=1e-6)
    with pytest.raises(dcoreset.InputError, match="has the groups by 'store'"):
        dcoreset.update(tmp_path / "days", output, **options | {"by": None})


@pytest.mark.parametrize("loss", ["quantile:0.9", "huber:1"])
def test_a_fit_solves_a_group_on_all_its_rows_where_that_is_quicker(loss):
    frame = stores(130_000)
    models = dcoreset.fit(frame, **ROLES, by="store", loss=loss)
    assert [key for key, own in models.items() if own.exact] == [10, 20, 100]
    alone = dcoreset.fit(frame[frame.store == 10], **ROLES, loss=loss, exact=True)
    assert models[10].objective == pytest.approx(alone.objective, rel=1e-9)
    assert dcoreset.fit(frame, **ROLES, by="store", loss=loss, size=10_000)[10].size == 10_000


def test_a_group_is_solved_whole_or_by_sampling_as_its_size_needs(engine, tmp_path):
    frame, options = stores(130_000), {**ROLES, "loss": "quantile:0.9", "exact": True}
    models = dcoreset.fit(write_parts(frame, tmp_path, 3), **options, by="store", engine=engine)
    assert ["every row" in own.certificate for own in models.values()] == [False, True, True, True]
    for key, rows in frame.groupby("store"):
        alone = dcoreset.fit(rows, **options)
        assert alone.passes == 1 or key == 3
        assert models[key].objective == pytest.approx(alone.objective, rel=1e-9)
        assert models[key].passes <= 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "g"}, "'g' is the same throughout a group"),
        ({"by": "store", "missing": "error"}, "row 1: the column 'store' has a missing value"),
        ({"by": "store", "loss": "poisson"}, "in the group store=.*cannot be negative"),
        ({"by": "stor"}, "did you mean 'store'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(dcoreset.InputError, match=message):
        dcoreset.fit(stores(500), **ROLES, **options)


def test_solve_names_the_group_at_fault():
    frame = stores(500).assign(y=lambda f: f.y.abs().mask(f.store == 20, -1))
    with pytest.raises(dcoreset.InputError, match=r"in the group store=20: .*cannot be negative"):
        dcoreset.reduce(frame, **ROLES, by="store").solve(loss="poisson")


def test_groups_do_not_merge_with_other_coresets():
    grouped, plain = (dcoreset.reduce(stores(500), **ROLES, by=by) for by in ("store", None))
    with pytest.raises(dcoreset.InputError, match="has the groups by"):
        dcoreset.merge([grouped, plain])


def test_the_stored_formats_open():
    fixtures, frame = ROOT / "tests" / "fixtures", stores(300)
    expected = dcoreset.fit(frame, **ROLES, by="store").predict(frame)
    solved = dcoreset.solve(fixtures / "coreset-v3-groups.parquet")
    for models in (solved, dcoreset.load(fixtures / "model-v3-groups.json")):
        np.testing.assert_allclose(models.predict(frame), expected, atol=1e-6)


def test_many_groups_in_many_splits(engine, tmp_path):
    frame = stores(20_000).assign(store=np.arange(20_000) % 40)
    data, options = write_parts(frame, tmp_path, 9), {**ROLES, "by": "store", "engine": engine}
    models = dcoreset.reduce(data, **options, size=100).solve()
    for store in (0, 39):
        alone = dcoreset.fit(frame[frame.store == store], **ROLES)
        assert models[store].rows == 500
        np.testing.assert_allclose(coefficients(models[store]), coefficients(alone), atol=1e-6)
    frame.loc[2230, "store"] = np.nan
    with pytest.raises(dcoreset.InputError, match=r"0001\.parquet, row 9: the column 'store'"):
        dcoreset.fit(write_parts(frame, tmp_path, 9), **options, missing="error")


@pytest.mark.parametrize("place", range(3))
def test_a_bare_matrix_holds_the_groups_in_any_column(place):
    random = np.random.default_rng(0)
    features, group = random.random((40, 2)), np.arange(40) % 2
    matrix, y = np.insert(features, place, group, axis=1), features @ [1, 2] * (1 + group)
    models = dcoreset.fit((matrix, y), by=f"x{place}")
    assert models.predict(matrix) == pytest.approx(y)
    assert models.predict(matrix[1]) == pytest.approx(y[1:2])


def test_the_log_counts_the_rows_of_no_model(cli, tmp_path):
    frame = stores(1000).assign(y=lambda f: f.y.mask(f.store == 10))
    frame.to_parquet(data := tmp_path / "t.parquet")
    model = tmp_path / "model.json"
    fitted = cli("fit", data, "--target", "y", "--features", "x,g", "--by", "store", "-o", model)
    unused = int((frame.store.isna() | frame.y.isna()).sum())
    for done in (fitted, cli("evaluate", model, data, "--unseen", "missing")):
        assert re.search(rf"rows read +1,000\n.*rows dropped +{unused}\n", done.err)


def test_a_pickle_of_groups_with_no_list_of_losses_opens():
    data = (ROOT / "tests" / "fixtures" / "model-v3-groups.json").read_bytes()
    models = dcoreset._unpickle_model(data, None, True)
    assert models._serialised() == pickle.loads(pickle.dumps(models))._serialised()
    assert len(models) > 1
