"""Targets and weights that come beside the features."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import dcoreset
from tests.support.tables import coefficients, heavy_tailed, least_squares, write_parts

FRAME = heavy_tailed(240, 2).assign(w=np.arange(240) % 3 + 1.0)
X, Y, W = FRAME[["x0", "x1"]], FRAME.y, FRAME.w
RIGHT = least_squares(X, Y, W)

FEATURES = {
    "pandas": X,
    "levels of names": X.set_axis(pd.MultiIndex.from_product([["a"], [1, 2]]), axis=1),
    "polars": pl.from_pandas(X),
    "lazy polars": pl.from_pandas(X).lazy(),
    "arrow": pa.table(X),
    "batch": pa.record_batch(X),
    "dict": dict(X.items()),
    "records": X.to_records(index=False),
    "dicts": X.to_dict("records"),
    "lists": X.to_numpy().tolist(),
    "objects": X.to_numpy(object),
    "big-endian": X.to_numpy(">f8"),
    "long": X.to_numpy(np.longdouble),
    "dask": dd.from_pandas(X, 3),
    "dask array": da.from_array(X.to_numpy(), 100),
    "dask objects": da.from_array(X.to_numpy(object), 100),
}
VALUES = {
    "pandas": lambda series: series,
    "one column": lambda series: series.to_frame(),
    "nullable": lambda series: series.convert_dtypes(),
    "objects": lambda series: series.to_numpy(object),
    "list": lambda series: series.tolist(),
    "polars": pl.from_pandas,
    "lazy polars": lambda series: pl.from_pandas(series.to_frame()).lazy(),
    "arrow": pa.array,
    "dask": lambda series: dd.from_pandas(series, 4),
    "dask column": lambda series: dd.from_pandas(series.to_frame(), 3),
    "dask array": lambda series: da.from_array(series.to_numpy(), 70),
}


@pytest.mark.parametrize("features", FEATURES)
def test_any_features_with_any_target_and_weights(features):
    for name, form in VALUES.items():
        model = dcoreset.fit((FEATURES[features], form(Y)), weights=form(W))
        np.testing.assert_allclose(coefficients(model), RIGHT, err_msg=name)
        assert model.notes == ()


@pytest.mark.parametrize(
    "form", [pd.Series, pl.from_pandas, pa.array, lambda x: dd.from_pandas(x, 2)]
)
def test_one_feature_as_a_series(form):
    model = dcoreset.fit((form(X.x1), Y))
    np.testing.assert_allclose(coefficients(model), least_squares(X.x1, Y))


def test_gaps_and_words_among_objects():
    x, y = np.array(X, object), np.array(Y, object)
    x[0, 0], x[1, 1], x[2, 0], y[3] = None, pd.NA, np.nan, pd.NA
    for features in (x, X.to_numpy()):
        start = 0 if features is x else 3
        model = dcoreset.fit((features[start:], y[start:]))
        np.testing.assert_allclose(coefficients(model), least_squares(X[4:], Y[4:]))
    x[7, 1] = "12x"
    with pytest.raises(dcoreset.InputError, match=r"row 8.*'x1' holds '12x'"):
        dcoreset.fit((x, y))
    with pytest.raises(dcoreset.InputError, match="must hold real numbers"):
        dcoreset.fit((X.astype(str).to_numpy(object), Y))


def backwards(part):
    return part[::-1]


@pytest.mark.parametrize(
    ("data", "options", "named"),
    [
        ((backwards(X), Y), {}, "'X', 'y'"),
        ((backwards(X.x0), Y), {}, "'X', 'y'"),
        ((X, backwards(Y).to_frame()), {}, "'X', 'y'"),
        (X, {"target": backwards(Y)}, "'X', 'y'"),
        (FRAME, {"target": "y", "weights": backwards(W)}, "'X', 'weight'"),
        ((X.to_numpy(), Y), {"weights": backwards(W)}, "'y', 'weight'"),
        ((X, dd.from_pandas(backwards(Y), 2, sort=False)), {}, "'X', 'y'"),
        ({"a": X.x0, "y": backwards(Y)}, {"target": "y"}, "'a', 'y'"),
    ],
)
def test_different_indexes_are_noted(data, options, named):
    for result in (dcoreset.fit(data, **options), dcoreset.reduce(data, **options)):
        assert result.notes[0].startswith(f"{named} have different indexes")


def test_rows_are_paired_by_position_and_the_same_index_is_silent():
    model = dcoreset.fit((backwards(X), Y))
    np.testing.assert_allclose(coefficients(model), least_squares(backwards(X), Y.to_numpy()))
    assert dcoreset.fit((backwards(X), backwards(Y)), weights=backwards(W)).notes == ()
    assert dcoreset.fit((backwards(X), Y.to_numpy())).notes == ()


@pytest.mark.slow
@pytest.mark.parametrize("on_cluster", [False, True])
def test_parts_of_a_dask_frame_that_the_optimiser_would_fuse(request, tmp_path, on_cluster):
    if on_cluster:
        request.getfixturevalue("dask_client")
    lazy = dd.read_parquet(write_parts(FRAME, tmp_path, 12))
    features = lazy[["x0", "x1"]]
    for x, y in ((features, lazy.y), (features, Y.to_numpy()), (features.values, lazy.y)):
        model = dcoreset.reduce((x, y), weights=lazy.w * 2, size=100).solve()
        np.testing.assert_allclose(coefficients(model), RIGHT, atol=1e-8)
    both = dcoreset.fit((lazy[["x0", "x1"]], lazy[["y", "w"]]))
    np.testing.assert_allclose(coefficients(both[1]), least_squares(X, W), atol=1e-12)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (lambda lazy: lazy.y.map_partitions(backwards), "different indexes in partition"),
        (lambda lazy: lazy.y[lazy.y > 0], "different indexes in partition"),
        (lambda lazy: lazy.y.repartition(npartitions=1).clear_divisions(), "not partitioned"),
        (lambda lazy: backwards(Y), "different indexes in partition"),
        (lambda lazy: np.ones(7), "y has 7 values"),
    ],
)
def test_a_target_that_does_not_fit_a_dask_frame(target, message):
    lazy = dd.from_pandas(FRAME, 3)
    with pytest.raises(dcoreset.InputError, match=message):
        dcoreset.fit((lazy[["x0", "x1"]], target(lazy)))


def test_spark_takes_only_names(spark):
    frame = spark.createDataFrame(pa.table(FRAME))
    for target in (frame.y, frame.select("y"), Y):
        with pytest.raises(dcoreset.InputError, match="as column names"):
            dcoreset.fit((frame, target))


@pytest.mark.parametrize(
    ("name", "given", "right"),
    [
        ("weight", {"weights": W}, RIGHT),
        ("offset", {"offset": W}, least_squares(X, Y - W)),
        ("cluster", {"cluster": W}, least_squares(X, Y)),
    ],
)
def test_a_target_that_is_named_like_another_role(name, given, right):
    assert coefficients(dcoreset.fit((X, Y), target=name, **given)) == pytest.approx(right)
