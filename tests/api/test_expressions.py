"""Expressions and interactions in every role, and in models and coresets."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LinearRegression

import dcoreset
from dcoreset import InputError
from tests.support import ROOT
from tests.support.tables import coefficients, least_squares, write_parts

TERMS = "log(x),g,log(x):g,x:n,n in (1, 2)"
FORMULA = "np.log(y) ~ np.log(x) * g + x:n + I(n.isin([1, 2]) * 1)"


def table(rows=600, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": random.lognormal(size=rows), "n": random.integers(0, 12, rows)})
    frame["g"], frame["h"] = random.choice([*"abc"], rows), random.choice(["1:2", "a,b"], rows)
    frame["w"] = random.integers(1, 4, rows)
    signal = np.log(frame.x) * (1 + (frame.g == "b")) + 0.1 * frame.n * (frame.h == "1:2")
    return frame.assign(y=np.exp(signal + random.normal(size=rows)))


@pytest.mark.slow
def test_filtered_and_transformed_fits_equal_statsmodels_on_flights(flights, engine, tmp_path):
    folder = write_parts(flights, tmp_path, 3)
    model = dcoreset.fit(
        folder,
        where="distance < 3000 and origin != 'LGA' and carrier in ('AA', 'B6', 'DL', 'UA')",
        target="log(arr_delay + 60)",
        features="dep_delay,log(distance),carrier,origin,log(distance):origin,carrier:origin,"
        "dep_delay:hour,hour >= 18",
        weights="1 / sqrt(distance)",
        engine=engine,
    )
    rows = flights.query("distance < 3000 and origin != 'LGA' and carrier in ['AA','B6','DL','UA']")
    passed, undefined = len(rows), (rows.arr_delay <= -60).sum()
    rows = rows[rows.arr_delay > -60]
    oracle = smf.wls(
        "np.log(arr_delay + 60) ~ dep_delay + np.log(distance) * origin + carrier * origin"
        "+ dep_delay:hour + I(1 * (hour >= 18))",
        rows,
        weights=rows.distance**-0.5,
    ).fit()
    np.testing.assert_allclose(sorted(coefficients(model)), sorted(oracle.params), 1e-8)
    for name, theirs in {
        "log(distance):origin=JFK": "np.log(distance):origin[T.JFK]",
        "carrier:origin=UA:JFK": "carrier[T.UA]:origin[T.JFK]",
    }.items():
        assert model.coef[name] == pytest.approx(oracle.params[theirs], rel=1e-8)
    assert model.objective == pytest.approx(oracle.ssr, rel=1e-10)
    assert (model.rows, model.rows_dropped) == (len(rows), passed - len(rows))
    assert f"rows left out as 'log(arr_delay + 60)' is undefined: {undefined}" in model.notes
    np.testing.assert_allclose(model.predict(rows), oracle.fittedvalues, 1e-8)


@pytest.mark.parametrize(
    ("features", "formula"),
    [
        ("x:g", "x:g"),
        ("x,x:g", "x + x:g"),
        ("g:h", "g:h"),
        ("g,g:h", "g + g:h"),
        ("g,h,h:g", "g * h"),
        ("x,g,h,x:g,x:h,g:h,g:x:h", "x * g * h"),
        ("x:n:g:h", "x:n:g:h"),
        ("n > 5:g, sqrt(x):n", "I(1 * (n > 5)):g + np.sqrt(x):n"),
    ],
)
def test_interactions_have_the_columns_of_a_formula(features, formula):
    frame = table()
    model, oracle = (
        dcoreset.fit(frame, target="y", features=features),
        smf.ols(f"y ~ {formula}", frame).fit(),
    )
    assert len(model.coef) == oracle.df_model
    assert not any("collinear" in note for note in model.notes)
    np.testing.assert_allclose(model.predict(frame), oracle.fittedvalues, 1e-8, 1e-9)


def test_a_category_can_be_an_expression():
    frame = table()
    model = dcoreset.fit(frame, target="y", features="x,n//1+ 0,x:N//1+0", categorical="n // 1 + 0")
    assert [*model.coef][9:12] == ["n//1+ 0=9", "n//1+ 0=10", "n//1+ 0=11"]
    assert [*model.coef][-2:] == ["x:N//1+0=10", "x:N//1+0=11"]
    assert model.objective == pytest.approx(smf.ols("y ~ x * C(n)", frame).fit().ssr)
    model = dcoreset.fit(frame, target="y", features="'big' if x > 1 else g")
    assert [name.rpartition("=")[2] for name in model.coef] == ["b", "big", "c"]


def test_a_real_column_wins_and_commas_in_expressions_do_not_split():
    frame = table().assign(**{"log(x)": lambda f: f.x**2, "it's (": lambda f: f.n, "a,b": 1.0})
    model = dcoreset.fit(frame, target="y", features="LOG(X),it's (,h == 'a,b',max(N, 3),`w`")
    assert list(model.coef) == ["log(x)", "it's (", "h == 'a,b'", "max(N, 3)", "w"]
    x = np.c_[frame.x**2, frame.n, frame.h == "a,b", frame.n.clip(3), frame.w]
    np.testing.assert_allclose(coefficients(model), least_squares(x, frame.y))
    with pytest.raises(InputError, match=r"lacks the column 'log\(x\)'"):
        model.predict(frame.drop(columns="log(x)"))


def test_a_targets_columns_are_no_features_by_default():
    frame = table().drop(columns=["g", "h"])
    frame.loc[:9, "y"] = np.nan
    model = dcoreset.fit(frame, target="y > 2", weights="w * 2")
    assert list(model.coef) == ["x", "n"] and model.rows_dropped == 10
    assert any("left out of the features: 'w', 'y'" in note for note in model.notes)
    rows = frame[10:]
    expected = least_squares(rows[["x", "n"]], rows.y > 2, rows.w)
    np.testing.assert_allclose(coefficients(model), expected)


@pytest.mark.parametrize("target", ["y > 2", "'yes' if y > 2 else 'no'"])
def test_a_condition_is_a_logistic_target(target):
    frame = table()
    model = dcoreset.fit(frame, target=target, features="log(x):g", loss="logistic", exact=True)
    oracle = smf.logit("I(1 * (y > 2)) ~ np.log(x):g", frame).fit(disp=False)
    np.testing.assert_allclose(coefficients(model), oracle.params, 1e-4)


def test_an_unseen_pair_of_levels_is_refused():
    frame = table()
    model = dcoreset.fit(frame, target="y", features="x:g:h", where="g != 'a' or h != '1:2'")
    assert np.isfinite(model.predict({"x": 0.0, "g": "a", "h": "1:2"})).all()
    with pytest.raises(InputError, match="'x:g:h' has the unseen level"):
        model.predict({"x": 1.0, "g": "a", "h": "1:2"})


def test_an_offset_can_be_an_expression():
    frame = table()
    model = dcoreset.fit(frame, target="y", features="n", offset="log(x)")
    np.testing.assert_allclose(
        coefficients(model), least_squares(frame.n, frame.y - np.log(frame.x))
    )
    expected = model.intercept + model.coef["n"] * frame.n + np.log(frame.x)
    np.testing.assert_allclose(model.predict(frame), expected)


def test_undefined_missing_and_filtered_rows_are_counted_apart():
    frame = table()
    frame.loc[:2, "x"], frame.loc[3:7, "x"], frame.loc[8:9, "x"] = 0, np.nan, 999
    options = {"target": "y", "features": "log(x),n - 1", "na_values": [999, -1]}
    with pytest.warns(dcoreset.ResultWarning, match=r"'log\(x\)' is undefined: 3"):
        model = dcoreset.fit(frame.assign(i=frame.index), where="i < 500", **options)
    assert (model.rows, model.rows_dropped) == (490, 10)
    assert "the filter kept 500 of the 600 rows read" in model.notes
    with pytest.raises(InputError, match=r"row 1: 'log\(x\)' is undefined"):
        dcoreset.fit(frame, missing="error", **options)
    with pytest.raises(InputError, match=r"'log\(-y\)' is undefined in 600"):
        dcoreset.fit(frame, target="log(-y)")


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_models_and_coresets_need_only_raw_columns(form, tmp_path, cli):
    frame, days = table(900), tmp_path / "days"
    oracle = smf.wls(FORMULA, frame, weights=frame.w + 1).fit()
    options = ["--target", "log(y)", "--features", TERMS, "--weights", "w + 1", "--json"]
    days.mkdir()
    for day in range(2):
        path = days / f"{day}.{form}"
        getattr(frame[day::2], f"to_{form}")(path, index=False)
        assert cli("reduce", path, "-o", tmp_path / f"core{day}.parquet", *options).result
        assert cli("update", days, "-o", tmp_path / "state.parquet", *options).result
    for core in (dcoreset.merge([tmp_path / "core*"]), dcoreset.load(tmp_path / "state.parquet")):
        core.solve().save(tmp_path / "model.json")
        model = pickle.loads(pickle.dumps(dcoreset.load(tmp_path / "model.json")))
        np.testing.assert_allclose(model.predict(frame[["x", "n", "g"]]), oracle.fittedvalues, 1e-7)
        assert dcoreset.evaluate(model, days).total_loss == pytest.approx(oracle.ssr)
        assert core.info()["version"] == model.to_dict()["version"] == 3
    row = frame.loc[0, ["x", "n", "g"]]
    assert model.predict(row) == model.predict(row.to_dict()) == pytest.approx(oracle.predict()[0])
    doubled = dcoreset.evaluate(model, frame, weights="2 * w + 2")
    assert doubled.total_loss == pytest.approx(2 * oracle.ssr)
    with pytest.raises(InputError, match="lacks the column 'n'"):
        model.predict(frame[["x", "g"]])


@pytest.mark.parametrize("passes", [1, 2])
def test_another_tool_can_fit_on_a_coreset(passes):
    features = ["log(x)", "x:n", "n > 5"]
    core = dcoreset.reduce(
        table(5000), target="log(y)", features=[*features, "g:h"], size=300, passes=passes
    )
    rows = core.to_pandas()
    assert len(rows) < 400 and {"x", "n", "g", "h", "y"} < set(rows)
    x = pd.get_dummies(rows[[*features, "g:h"]], drop_first=True)
    theirs = LinearRegression().fit(x, rows["log(y)"], rows["_weight"])
    np.testing.assert_allclose(coefficients(core.solve())[1:], theirs.coef_, 1e-6)


def test_an_exact_quantile_fit_equals_that_on_ready_columns():
    frame, options = table(3000), {"loss": "quantile:0.8", "exact": True}
    ready = pd.get_dummies(frame.g).mul(frame.x, axis=0).assign(y=np.log(frame.y))
    model = dcoreset.fit(frame, target="log(y)", features="x:g", **options)
    assert model.exact
    assert model.objective == pytest.approx(dcoreset.fit(ready, target="y", **options).objective)


def test_a_matrix_has_the_raw_columns():
    x, y = table()[["x", "n"]].to_numpy(), table().y.to_numpy()
    model = dcoreset.fit((x, y), features="sqrt(x1),log(x0)", where="x1 > 2")
    z, rows = np.c_[np.sqrt(x[:, 1]), np.log(x[:, 0])], x[:, 1] > 2
    expected = least_squares(z[rows], y[rows])
    np.testing.assert_allclose(model.predict(x), expected[0] + z @ expected[1:])


def test_values_given_apart_are_named_and_not_transformed():
    frame = table()
    with pytest.warns(dcoreset.ResultWarning, match="used as they are"):
        model = dcoreset.fit((frame[["x"]], frame.y), target="log(y)")
    np.testing.assert_allclose(coefficients(model), least_squares(frame.x, frame.y))


def test_an_expression_means_the_same_on_other_types():
    moments = pd.date_range("2026-01-01", periods=600, freq="7h", tz="Asia/Tokyo")
    frame = table().assign(t=moments)
    model = dcoreset.fit(frame, target="y", features="hour(t),n > '5'")
    expected = model.predict(frame)
    for other in (moments.tz_convert("UTC"), moments.tz_localize(None), moments.astype(str)):
        assert model.predict(frame.assign(t=other, n=frame.n.astype(str))).tolist() == [*expected]


def test_a_text_column_can_be_a_category_and_an_operand(tmp_path):
    frame = table().assign(day=lambda f: pd.Timestamp("2026-01-13") + f.w * pd.Timedelta(days=6))
    frame.to_csv(tmp_path / "t.csv", index=False, sep=";", decimal=",", date_format="%d/%m/%Y")
    options = {"target": "y", "features": "x * n,x * weekday(day)", "categorical": "n,day"}
    options |= {"where": "n >= 2 and day < '2026-01-30' and x < 5", "keep": "x"}
    ours, expected = (dcoreset.fit(data, **options) for data in (tmp_path / "t.csv", frame))
    np.testing.assert_allclose(coefficients(ours), coefficients(expected))


def test_a_libsvm_label_takes_the_name_inside_the_target(tmp_path):
    (tmp_path / "t.svm").write_text("-1 1:1\n-1 1:2\n1 1:3\n1 1:4\n")
    model = dcoreset.fit(tmp_path / "t.svm", target="y > 0")
    np.testing.assert_allclose(coefficients(model), [-0.5, 0.4])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": "x:"}, "a colon needs a name on each side"),
        ({"features": "x:X"}, "has a factor twice"),
        ({"features": "x:gg"}, "unknown column 'gg'"),
        ({"features": "1 + 1"}, "uses no column"),
        ({"features": "log( y )", "target": "log(y)"}, "cannot be a feature as well"),
        ({"target": "x:g"}, "needs a number, and has text"),
        ({"keep": "log(x)"}, "--keep takes real columns"),
        ({"weights": "-w"}, "is negative"),
        ({"na_values": {"log(x)": [0]}}, "takes real columns"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        dcoreset.reduce(table(), **{"target": "y", **options})


def test_stored_expressions_keep_opening():
    fixtures, frame = ROOT / "tests" / "fixtures", table(40)
    expected = smf.ols(FORMULA, frame).fit().fittedvalues
    core = dcoreset.load(fixtures / "coreset-v3-expressions.parquet")
    for model in (core.solve(), dcoreset.load(fixtures / "model-v3-expressions.json")):
        np.testing.assert_allclose(model.predict(frame), expected)


def test_a_local_run_imports_neither_pandas_nor_scipy(tmp_path):
    table().to_parquet(tmp_path / "t.parquet")
    options = {"target": "log(y)", "features": "x:n,g:h", "where": "g != 'a' and x < 9"}
    code = (
        f"import sys, dcoreset; dcoreset.fit(sys.argv[1], **{json.dumps(options)}); "
        "assert not {'pandas', 'scipy'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "t.parquet"], check=True)
