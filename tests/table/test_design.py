import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dcoreset

VALUES = [[1.0, 5, 2], [2, 3, 4], [4, 9, 8]]


@pytest.mark.parametrize(
    "columns", [pd.Index(np.array([10, 20, 5])), pd.MultiIndex.from_product([["m"], [1, 2, 3]])]
)
def test_names_that_are_not_text(columns):
    frame = pd.DataFrame(VALUES, columns=columns)
    for features in (columns[0], columns[:1], [columns[0]]):
        model = dcoreset.fit(frame, target=columns[-1], features=features)
        assert list(model.coef.values()) == pytest.approx([2])


def test_unused_columns_of_any_type_are_left_out():
    kinds = [
        pa.map_(pa.string(), pa.int8()),
        pa.list_(pa.string()),
        pa.list_(pa.list_(pa.float64())),
        pa.list_view(pa.int8()),
        pa.struct({"a": pa.int8()}),
        pa.month_day_nano_interval(),
        pa.binary(4),
        pa.uuid(),
        pa.null(),
    ]
    odd = {f"odd{number}": pa.nulls(3, kind) for number, kind in enumerate(kinds)}
    model = dcoreset.fit(pa.table({"x": [1, 2, 4], "y": [2, 4, 8], **odd}), target="y")
    assert model.coef == {"x": pytest.approx(2)}
    assert model.notes[0].endswith(", ".join(map(repr, odd)))


@pytest.mark.parametrize("roles", [{"features": "x1,x0"}, {"features": "x1", "categorical": "x0"}])
def test_a_matrix_keeps_its_order_of_columns(roles):
    x = np.random.default_rng(0).integers(3, size=(50, 2))
    model = dcoreset.fit((x, x @ [1, 5]), **roles)
    np.testing.assert_allclose(model.predict(x), x @ [1, 5], atol=1e-9)


@pytest.mark.parametrize("features", ["a,a:b", "b,a:b", "a:b", "a,b,a:b", "x:b:a", "x:a"])
def test_an_unseen_level_is_the_first_in_an_interaction_too(features):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.standard_normal((100, 2)), columns=["x", "y"])
    frame = frame.assign(a=random.choice(["p", "q", "r"], 100), b=random.choice(["u", "v"], 100))
    model = dcoreset.fit(frame, target="y", features=features)
    with pytest.warns(dcoreset.ResultWarning, match="unseen level"):
        found = model.predict(frame.assign(a="new"), unseen="baseline")
    np.testing.assert_allclose(found, model.predict(frame.assign(a="p")))


@pytest.mark.parametrize("features", ["t", "t:g", "t:x", "t * 1"])
def test_a_date_and_a_timestamp_count_in_the_unit_of_the_fit(features, tmp_path):
    days = np.arange(40)
    stamps = pd.DataFrame({"t": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")})
    stamps = stamps.assign(g=["p", "q"] * 20, x=days % 3, y=days + np.sin(days))
    stamps.loc[5, "t"] = pd.NaT
    frames = [stamps, stamps.assign(t=stamps.t.dt.date)]
    cores = [dcoreset.reduce(frame, target="y", features=features) for frame in frames]
    for core, own, other in zip(cores, frames, frames[::-1], strict=True):
        core.solve().save(tmp_path / "model")
        model = dcoreset.load(tmp_path / "model")
        np.testing.assert_allclose(model.predict(other), model.predict(own))
        assert dcoreset.evaluate(model, other).objective == pytest.approx(model.objective)
    with pytest.raises(dcoreset.InputError, match="'t' is a timestamp in coreset 1, and a date"):
        dcoreset.merge(cores)
