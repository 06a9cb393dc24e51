from functools import partial

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyspark.sql import Row
from scipy.sparse import csr_array

import dcoreset
from tests.support.predictions import by_hand
from tests.support.tables import heavy_tailed, mixed, split_xy, write_parts

FRAME = mixed(300).dropna().assign(k=lambda frame: pd.Categorical(frame.id % 3))


@pytest.fixture(scope="module")
def model():
    return dcoreset.fit(FRAME, target="y", features="x0,x1,g,k")


def test_no_rows(model, tmp_path):
    none = FRAME[:0]
    none.to_parquet(tmp_path / "t.parquet")
    none.to_feather(tmp_path / "t.feather")
    none.to_csv(tmp_path / "t.csv", index=False)
    tables = [none, pd.DataFrame(columns=none.columns), pa.table(none), none.to_dict("list")]
    arrays = [[], np.zeros(0), np.zeros((0, 4)), csr_array((0, 4))]
    for data in (*tables, pl.from_pandas(FRAME).lazy().head(0), *arrays, *tmp_path.iterdir()):
        assert model.predict(data).shape == (0,)
    with pytest.raises(dcoreset.InputError, match="lacks the column 'g'"):
        model.predict(none.drop(columns="g"))


def test_a_model_with_no_features(tmp_path):
    model = dcoreset.fit(FRAME, target="y", features=[])
    FRAME[:3].to_parquet(tmp_path / "t.parquet")
    for data in (FRAME[:3], pa.table(FRAME[:3]), tmp_path):
        assert model.predict(data) == pytest.approx([FRAME.y.mean()] * 3)


def test_one_row(model):
    row = FRAME.iloc[7]
    expected = model.intercept + sum(
        [row.x0 * model.coef["x0"], row.x1 * model.coef["x1"]]
        + [model.coef.get(f"{name}={row[name]}", 0) for name in "gk"]
    )
    values = [row.x0, row.x1, row.g, row.k]
    for data in (
        row,
        row.to_dict(),
        {**row, "unused": [1, 2, 3], "other": object()},
        [row.to_dict()],
        list(FRAME.itertuples())[7],
        Row(**row),
        values,
        [values],
    ):
        assert model.predict(data) == pytest.approx([expected])
    for gap in (None, np.nan, pd.NA):
        for name in ("x0", "g"):
            assert np.isnan(model.predict({**row, name: gap})).tolist() == [True]
    for data in (row.drop("x1"), row.drop("x1").to_dict()):
        with pytest.raises(dcoreset.InputError, match="lacks the column 'x1'"):
            model.predict(data)
    with pytest.raises(dcoreset.InputError, match="'x1' must hold a value for each row"):
        model.predict({**FRAME.to_dict("list"), "x1": 0.0})


def test_one_row_of_an_array_or_a_vector():
    x, y = split_xy(heavy_tailed(50, 3))
    for data, rows in [
        ((x, y), [x[0], x[0].tolist()]),
        ((csr_array(x), y), [x[0], csr_array(x)[[0]], {"x": x[0]}]),
        (({"v": x}, y), [{"v": x[0].tolist()}, {"v": x[:1].tolist()}]),
    ]:
        model = dcoreset.fit(data)
        expected = model.intercept + x[0] @ list(model.coef.values())
        for row in rows:
            assert model.predict(row) == pytest.approx([expected])


def test_a_series_is_a_row_or_the_only_feature():
    frame = pd.DataFrame({"a": [0.0, 1, 2], "b": 0.0, "y": [1.0, 3, 5]})
    model = dcoreset.fit(frame, target="y", features="a")
    assert model.predict(frame.a) == pytest.approx([1, 3, 5])
    assert model.predict(pl.from_pandas(frame.a)) == pytest.approx([1, 3, 5])
    assert model.predict(frame.iloc[2]) == pytest.approx([5])
    with pytest.raises(dcoreset.InputError, match="lacks the column 'a'"):
        model.predict(frame.b)
    numbered = frame.set_axis(range(3), axis=1)
    with pytest.raises(dcoreset.InputError, match="a row or a column"):
        dcoreset.fit(numbered, target=2, features=[0]).predict(numbered[0])


NEW = FRAME.assign(
    g=FRAME.g.mask(FRAME.id % 10 == 0, "new"),
    k=FRAME.k.astype(int).mask(FRAME.id % 15 == 0, 7),
    x0=FRAME.x0.mask(FRAME.id % 50 == 0),
)
IS_NEW = ((NEW.g == "new") | (NEW.k == 7)) & NEW.x0.notna()


def test_unseen_levels(model):
    with pytest.raises(dcoreset.InputError, match="has the unseen level 'new'; --unseen"):
        model.predict(NEW)
    with pytest.warns(dcoreset.ResultWarning) as caught:
        np.testing.assert_allclose(model.predict(NEW, unseen="baseline"), by_hand(model, NEW))
    assert [str(each.message).partition(":")[0] for each in caught] == [
        f"{(IS_NEW & (NEW.g == 'new')).sum()} rows have an unseen level of 'g', such as 'new'",
        f"{(IS_NEW & (NEW.k == 7)).sum()} rows have an unseen level of 'k', such as '7'",
    ]
    expected = np.where(IS_NEW, np.nan, by_hand(model, NEW))
    np.testing.assert_allclose(model.predict(NEW, unseen="missing"), expected)
    assert np.isnan(model.predict(NEW[IS_NEW], unseen="missing")).all()
    with pytest.raises(dcoreset.InputError, match="did you mean 'baseline'"):
        model.predict(NEW, unseen="base")


def test_with_no_intercept_the_baseline_is_the_first_level():
    def predicted(intercept):
        model = dcoreset.fit(FRAME, target="y", features="x1,g", intercept=intercept)
        return model.predict(NEW, unseen="baseline")

    np.testing.assert_allclose(predicted(False), predicted(True))


def test_an_unseen_level_beside_a_vector(model):
    def packed(frame):
        return frame.assign(v=list(frame[["x0", "x1"]].to_numpy()))

    other = dcoreset.fit(packed(FRAME), target="y", features="g,v,k")
    for policy in ("baseline", "missing"):
        found = other.predict(packed(NEW), unseen=policy)
        np.testing.assert_allclose(found, model.predict(NEW, unseen=policy))


def test_evaluating_unseen_levels(engine, model, tmp_path):
    data, squares = write_parts(NEW, tmp_path, 3), (NEW.y - by_hand(model, NEW)) ** 2
    with pytest.raises(dcoreset.InputError, match="has the unseen level 'new'; --unseen"):
        dcoreset.evaluate(model, data, engine=engine)
    for policy, used in (("baseline", squares.notna()), ("missing", squares.notna() & ~IS_NEW)):
        found = dcoreset.evaluate(model, data, unseen=policy, weights="w", engine=engine)
        assert found.mean_loss == pytest.approx(np.average(squares[used], weights=NEW.w[used]))
        counts = found.rows, found.rows_dropped, found.rows_unseen
        assert counts == (used.sum(), (~used).sum(), IS_NEW.sum())
        assert "unseen level of 'g'" in found.notes[1]


def test_evaluating_nothing_but_unseen_levels(model):
    with pytest.raises(dcoreset.InputError, match=r"no rows .* usable: .* unseen level"):
        dcoreset.evaluate(model, NEW[IS_NEW], unseen="missing")


def test_an_evaluation_names_its_penalty(cli, model, tmp_path):
    data, path = write_parts(FRAME, tmp_path / "data", 1), tmp_path / "models.json"
    cli("fit", data, "--target", "y", "--penalty", "l2:1,10", "-o", path)
    results = cli("evaluate", path, data, "--json").results
    assert [result["penalty"] for result in results] == ["l2:1", "l2:10"]
    assert "l2:10" in cli("evaluate", path, data).out
    assert dcoreset.evaluate(model, data).penalty is None


def test_transform_adds_a_column_to_a_copy(model):
    frame, expected = NEW.set_axis(NEW.id % 7), by_hand(model, NEW)
    transform = partial(model.transform, unseen="baseline")
    found = transform(frame)
    pd.testing.assert_frame_equal(found, frame.assign(prediction=expected))
    assert "prediction" not in frame
    assert list(transform(found[:0], name="again"))[-2:] == ["prediction", "again"]
    lazy = transform(pl.from_pandas(NEW).lazy())
    assert isinstance(lazy, pl.LazyFrame)
    tables = transform(pl.from_pandas(NEW)), lazy.select("prediction").collect()
    for table in (transform(pa.table(NEW)), *(each.to_arrow() for each in tables)):
        assert table["prediction"].null_count == NEW.x0.isna().sum()
        np.testing.assert_allclose(table["prediction"], expected)
    with pytest.raises(dcoreset.InputError, match="named 'prediction' already"):
        transform(found)
    with pytest.raises(dcoreset.InputError, match="not a numpy ndarray"):
        transform(np.zeros((2, 4)))


def test_dask_stays_lazy(model):
    def refuse(*arguments, **keywords):
        raise AssertionError("something was computed")

    frame = dd.from_pandas(NEW, 4)
    frame = frame[(frame.id < 60) | (frame.id > 170)]  # one partition is empty
    expected = frame.compute().assign(prediction=lambda rows: by_hand(model, rows))
    x, y = split_xy(heavy_tailed(50, 3))
    plain = dcoreset.fit((x, y))
    with dask.config.set(scheduler=refuse):
        whole, alone = (f(frame, unseen="baseline") for f in (model.transform, model.predict))
        strict, array = model.transform(frame), plain.predict(da.from_array(x, (20, 2)))
        with pytest.raises(dcoreset.InputError, match="lacks the column 'g'"):
            model.transform(frame.drop(columns="g"))
    pd.testing.assert_frame_equal(whole.compute(), expected)
    pd.testing.assert_series_equal(alone.compute(), expected.prediction)
    pd.testing.assert_series_equal(whole.prediction.compute(), expected.prediction)
    np.testing.assert_allclose(array.compute(), plain.intercept + x @ list(plain.coef.values()))
    with pytest.raises(dcoreset.InputError, match=r"partition \d, row \d+: .* unseen level"):
        strict.compute()


def test_transform_on_a_dask_cluster(dask_client, model):
    found = model.transform(dd.from_pandas(FRAME, 3)).compute()
    np.testing.assert_allclose(found.prediction, by_hand(model, FRAME))


def test_models_with_different_weights_are_not_judged_by_the_first_ones():
    models = [dcoreset.fit(FRAME, target="y", features="x0", weights=w) for w in (None, "w")]
    with pytest.raises(dcoreset.InputError, match=r"different weights \('none', 'w'\)"):
        dcoreset.evaluate(models, FRAME)
    weighted = dcoreset.evaluate(models, FRAME, weights="w")[1]
    assert weighted.objective == pytest.approx(models[1].objective)


@pytest.mark.parametrize("other", [{"features": "x1,g"}, {"where": "g != 'a'"}, {"offset": "x1"}])
def test_models_that_read_a_table_differently_are_evaluated_apart(other):
    options = {"target": "y", "features": "x0,g"}
    models = [dcoreset.fit(FRAME, **options), dcoreset.fit(FRAME, **options | other)]
    with pytest.raises(dcoreset.InputError, match="must be evaluated one at a time"):
        dcoreset.evaluate(models, FRAME)
