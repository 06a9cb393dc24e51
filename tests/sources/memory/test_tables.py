"""Tables in memory, and how the user's names find their columns."""

import uuid

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import dcoreset
from tests.support.reading import read
from tests.support.tables import coefficients, heavy_tailed, least_squares, mixed, split_xy

FORMS = {
    "pandas": lambda frame: frame,
    "objects": lambda frame: frame.astype(object),
    "nullable": lambda frame: frame.convert_dtypes(),
    "categorical": lambda frame: frame.astype({"g": pd.CategoricalDtype(list("zdcba"))}),
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy().cast({"g": pl.Categorical}),
    "arrow": lambda frame: pa.concat_tables([pa.table(frame[:7]), pa.table(frame[7:])]),
    "arrow views": lambda frame: (t := pa.table(frame)).set_column(
        4, "g", t["g"].cast(pa.string_view())
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_kind_of_table_gives_the_weighted_fit(form):
    frame = mixed(3000)
    core = dcoreset.reduce(
        FORMS[form](frame), target="y", categorical="g", weights="w", keep="id", size=400
    )
    complete, model = frame.dropna(), core.solve()
    x = pd.get_dummies(complete.drop(columns=["y", "w", "id"]), drop_first=True, dtype=float)
    np.testing.assert_allclose(
        coefficients(model), least_squares(x, complete.y, complete.w), atol=1e-8
    )
    assert list(model.coef) == ["x0", "x1", "x2", "g=b", "g=c", "g=d"]
    assert (model.rows, model.rows_dropped) == (len(complete), len(frame) - len(complete))


def test_the_ways_to_pass_arrays():
    frame = heavy_tailed(300, 2)
    x, y = split_xy(frame)
    for model in (
        dcoreset.fit((x, y)),
        dcoreset.fit(x, target=y),
        dcoreset.fit((x, y.tolist()), weights=np.ones(300)),
        dcoreset.fit((frame[["x0", "x1"]], frame.y)),
        dcoreset.fit(frame.to_numpy(), target="x2"),
    ):
        np.testing.assert_allclose(coefficients(model), least_squares(x, y))
        np.testing.assert_allclose(model.predict(x), model.predict(frame))
    assert [model.target for model in dcoreset.fit((x, np.c_[y, y]))] == ["y0", "y1"]
    with pytest.raises(dcoreset.InputError, match="299 values"):
        dcoreset.fit((x, y[1:]))


def test_default_features_and_the_note_on_the_rest():
    frame = pd.DataFrame(
        {"a": [1, 2], "b": [True, False], "s": ["p", "q"], "k": [1, 2], "y": [1.0, 2]}
    )
    model = dcoreset.fit(frame.assign(t=pd.Timestamp(0)), target="y", keep="k")
    assert list(model.coef) == ["a", "b"]
    assert "'s', 't'" in model.notes[0]


def test_names_match_despite_case_and_spaces_unless_that_is_ambiguous():
    frame = pd.DataFrame({" Price ": [1.0, 2], "a,b": [1.0, 3], "x": [1.0, 2], "X": [2.0, 1]})
    assert list(read(frame, target="price", features=["A,B", "X"])) == [" Price ", "a,b", "X"]
    with pytest.raises(dcoreset.InputError, match="could be any of 'x', 'X'"):
        read(frame, target="price", features="x ")
    with pytest.raises(dcoreset.InputError, match="did you mean ' Price '"):
        read(frame, target="prise")


def test_a_coreset_can_be_reduced_again():
    frame = heavy_tailed(20_000)
    once = dcoreset.reduce(frame, target="y", size=3000).to_pandas()
    twice = dcoreset.reduce(once, target="y", weights="_weight", size=300)
    assert list(twice.to_pandas()) == list(once)
    np.testing.assert_allclose(
        coefficients(twice.solve()), least_squares(*split_xy(frame)), atol=1e-7
    )
    clash = {"features": "x0", "keep": "_probability"}
    for function, given in ((dcoreset.reduce, {}), (dcoreset.reduce, clash), (dcoreset.fit, clash)):
        with pytest.raises(dcoreset.InputError, match="--weights _weight"):
            function(once, target="y", **given)


def test_a_stray_word_in_a_column_of_objects():
    with pytest.raises(dcoreset.InputError, match=r"row 3.*'x' holds '12x'"):
        read(pd.DataFrame({"x": [1, 2.5, "12x"], "y": [1, 2, 3]}))


def test_limits_are_refused_by_name(budgets):
    frame = heavy_tailed(6000).assign(user=[f"u{number}" for number in range(6000)])
    with pytest.raises(dcoreset.InputError, match=r"'user' has at least 6,000 levels.*4,200"):
        read(frame, features="x0,user")
    with pytest.raises(dcoreset.InputError, match="5,000 features"):
        dcoreset.fit((np.ones((3, 5000)), np.ones(3)))
    budgets(driver_bytes=1e6)
    with pytest.raises(dcoreset.InputError, match="lower --size to"):
        dcoreset.reduce(frame, target="y", size=5000)


@pytest.mark.parametrize(
    "names",
    [
        pd.RangeIndex(4),
        pd.Index([10, 20, 5, 7]),
        pd.Index([0.5, 1.5, 2.5, 3.5]),
        pd.date_range("2024-01-01", periods=4),
        pd.MultiIndex.from_product([["a", "b"], ["p", "q"]]),
    ],
    ids=lambda names: names.inferred_type,
)
def test_names_that_are_not_text(tmp_path, names):
    plain = heavy_tailed(60, 2).assign(w=np.arange(60) % 3 + 1)
    (frame := plain.set_axis(names, axis=1)).to_parquet(tmp_path / "t.parquet")
    x = plain[["x0", "x1"]]
    for data in (frame, dict(frame.items()), dd.from_pandas(frame, 2), tmp_path / "t.parquet"):
        model = dcoreset.fit(data, target=[names[2]], weights=[names[3]])
        assert list(model.coef) == list(map(str, names[:2]))
        np.testing.assert_allclose(coefficients(model), least_squares(x, plain.y, plain.w))
        assert model.predict(frame.iloc[5]) == pytest.approx(model.predict(x.to_numpy()[5]))
        first, second = dcoreset.fit(data, target=names[2:], features=names[:2])
        np.testing.assert_allclose(coefficients(second), least_squares(x, plain.w))
        assert dcoreset.fit(data, target=names[2], features=names[:2]).coef == pytest.approx(
            first.coef
        )


ODD_VALUES = {
    "complex": np.array([1j, 2j, 3j]),
    "long": np.array([1, 2, 3], np.longdouble).astype(object),
    "objects": [object(), {1, 2}, len],
    "mixed": [{"a": 1}, [1], "text"],
    "keys": [{1: 2}, {"a": object()}, None],
    "matrices": [np.eye(2), np.eye(3), None],
    "huge": [1, 10**400, -(10**400)],
    "surrogate": np.array(["\ud800", "a", "b"], object),
    "ids": [uuid.UUID(int=n) for n in range(3)],
    "frames": [pd.DataFrame({"a": [1]}), pd.Series([1]), 1j],
}


@pytest.mark.parametrize("kind", ["pandas", "dict", "polars", "arrow"])
def test_an_unused_column_may_hold_anything(kind):
    used = {"x": [0.0, 1, 2], "y": [1.0, 3, 5]}
    odd = {name: np.fromiter(values, object) for name, values in ODD_VALUES.items()}
    if kind == "pandas":
        data = pd.DataFrame({**used, **{n: pd.Series(v, dtype=object) for n, v in odd.items()}})
        data = data.assign(c=ODD_VALUES["complex"], k=pd.Categorical([1, "a", (2, 3)]))
    elif kind == "polars":
        wide = pl.Series("wide", [1, 2, 2**100], pl.Int128)
        things = pl.Series("things", ODD_VALUES["objects"], pl.Object)
        data = pl.DataFrame(used).with_columns(wide, things).lazy()
    elif kind == "arrow":
        union = pa.UnionArray.from_sparse(pa.array([0] * 3, pa.int8()), [pa.array([1, 2, 3])])
        runs = pa.RunEndEncodedArray.from_arrays([3], ["r"])
        spans = pa.array([(1, 2, 3)] * 3, pa.month_day_nano_interval())
        data = pa.table({**used, "union": union, "runs": runs, "spans": spans})
    else:
        data = used | ODD_VALUES
    model = dcoreset.reduce(data, target="y", features="x").solve()
    assert model.coef == {"x": pytest.approx(2)}
    assert model.predict(data) == pytest.approx(used["y"])


def test_a_spark_column_that_arrow_has_no_type_for(spark):
    frame = spark.range(5).selectExpr(
        "id as x",
        "2 * id as y",
        "make_interval(id) as calendar",
        "make_ym_interval(id) as months",
        "parse_json('{}') as variant",
        "named_struct('a', id, 'span', make_interval(id), 'b', 1, 'b', 2) as m",
    )
    for features, name in ((None, "x"), ("m.a", "m.a")):
        assert dcoreset.fit(frame, target="y", features=features).coef == {name: pytest.approx(2)}
    for options in ({"features": "months"}, {"keep": "calendar"}, {"keep": "m"}):
        with pytest.raises(dcoreset.InputError, match="cast it"):
            dcoreset.reduce(frame, target="y", **options)


def test_categories_of_mixed_objects():
    frame = pd.DataFrame({"g": pd.Categorical([1, "a", (2, 3), None]), "y": [1.0, 2, 4, 8]})
    model = dcoreset.reduce(frame, target="y", features="g").solve()
    assert model.coef == pytest.approx({"g=1": -3, "g=a": -2})


def test_long_integers_stay_apart_as_levels():
    ids = [2**100, 2**100 + 1]
    for column in (np.array(ids, object), pl.Series(ids, dtype=pl.Int128)):
        model = dcoreset.fit({"id": column, "y": [1, 4]}, target="y", categorical="id")
        assert model.coef == {f"id={ids[1]}": pytest.approx(3)}


def test_the_lowest_bin_is_the_baseline(tmp_path):
    frame = pd.DataFrame({"y": [-7.0, -2, 3, 8, 15]})
    frame["g"] = pd.cut(frame.y, [-10, -5, 0, 5, 10, 20])
    frame.to_csv(tmp_path / "t.csv")
    for data in (frame, tmp_path / "t.csv"):
        coef = dcoreset.fit(data, target="y", features="g").coef
        assert list(coef) == ["g=(-5, 0]", "g=(0, 5]", "g=(5, 10]", "g=(10, 20]"]
        assert list(coef.values()) == pytest.approx([5, 10, 15, 22])


def test_categories_that_dask_has_not_listed_sort_as_numbers():
    lazy = dd.from_pandas(pd.DataFrame({"g": [2, 10], "y": [1.0, 4]}), 2).astype({"g": "category"})
    assert dcoreset.fit(lazy, target="y", features="g").coef == {"g=10": pytest.approx(3)}


def test_merging_the_same_levels_in_another_order():
    frame = heavy_tailed(2000, 1).assign(g=[2, 10, 10, 10] * 500)
    frame["y"] += frame.g
    parts = (frame[:800], frame[800:].astype({"g": str}))
    cores = [dcoreset.reduce(part, target="y", categorical="g", size=300) for part in parts]
    expected = least_squares(np.c_[frame.x0, frame.g == 10], frame.y)
    np.testing.assert_allclose(coefficients(dcoreset.merge(cores).solve()), expected, rtol=1e-6)


def test_tuples_with_numbers_in_them_and_a_silent_index():
    names = pd.MultiIndex.from_product([["a"], [1, 2]])
    frame = pd.DataFrame([[0, 1], [1, 3]], pd.Index([7, 5], name="id"), names)
    model = dcoreset.fit(frame, target=names[1])
    assert (model.coef, model.notes) == ({"('a', '1')": pytest.approx(2)}, ())
    assert dcoreset.fit(frame, target=("a", 2), features=[("a", 1)]) == model
