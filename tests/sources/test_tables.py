"""Tables in memory, and how the user's names find their columns."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import dcoreset
from dcoreset.pipelines import planning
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
    for clash in ({}, {"features": "x0", "keep": "_probability"}):
        for function in (dcoreset.reduce, dcoreset.fit):
            with pytest.raises(dcoreset.InputError, match="--weights _weight"):
                function(once, target="y", **clash)


def test_a_stray_word_in_a_column_of_objects():
    with pytest.raises(dcoreset.InputError, match=r"row 3.*'x' holds '12x'"):
        read(pd.DataFrame({"x": [1, 2.5, "12x"], "y": [1, 2, 3]}))


def test_limits_are_refused_by_name(monkeypatch):
    frame = heavy_tailed(6000).assign(user=[f"u{number}" for number in range(6000)])
    with pytest.raises(dcoreset.InputError, match=r"'user' has at least 6,000 levels.*4,200"):
        read(frame, features="x0,user")
    with pytest.raises(dcoreset.InputError, match="5,000 features"):
        dcoreset.fit((np.ones((3, 5000)), np.ones(3)))
    monkeypatch.setattr(planning, "memory_limit", lambda: 1e6)
    with pytest.raises(dcoreset.InputError, match="lower --size to"):
        dcoreset.reduce(frame, target="y", size=5000)
