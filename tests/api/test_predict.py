import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyspark.sql import Row
from scipy.sparse import csr_array

import dcoreset
from tests.support.tables import heavy_tailed, mixed, split_xy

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
