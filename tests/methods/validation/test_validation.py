import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import LassoCV, Ridge
from sklearn.model_selection import PredefinedSplit

import dcoreset
from dcoreset.errors import InputError
from dcoreset.results.plot import curve_figure, picture
from tests.support.engines import recut
from tests.support.tables import coefficients, heavy_tailed, mixed, split_xy, write_parts


def oracle(curve, x, y, folds, weights=None, intercept=True):
    """scikit-learn's held-out losses, by penalty and by fold."""
    weights = np.ones(len(y)) if weights is None else np.asarray(weights)
    x, y, cv = np.asarray(x, float), np.asarray(y), PredefinedSplit(folds)
    if curve["penalty"] == "l1":
        alphas = np.array(curve["penalties"]) / (2 * weights.sum())
        settings = {"tol": 1e-14, "max_iter": 100_000, "fit_intercept": intercept}
        return LassoCV(alphas=alphas, cv=cv, **settings).fit(x, y, weights).mse_path_
    losses, alphas = [], np.array(curve["penalties"])
    for train, test in cv.split():
        ridge = Ridge(alphas, fit_intercept=intercept, solver="svd")
        ridge.fit(x[train], np.tile(y[train, None], len(alphas)), weights[train])
        losses.append(np.average((y[test, None] - ridge.predict(x[test])) ** 2, 0, weights[test]))
    return np.transpose(losses)


def check(model, *arguments, **settings):
    curve = model.cross_validation
    expected = oracle(curve, *arguments, **settings)
    np.testing.assert_allclose(curve["fold_losses"], expected, rtol=1e-8)
    np.testing.assert_allclose(curve["mean_loss"], expected.mean(axis=1), rtol=1e-8)
    assert expected[0].mean() > 1.1 * expected.mean(axis=1).min()
    assert model.exact


@pytest.fixture(scope="module")
def table():
    """The fold 2 alone has the level e."""
    frame = mixed(3000).assign(fold=lambda f: f.id * 7 % 4, base=lambda f: np.sin(f.id))
    frame.loc[(frame.fold == 2) & (frame.id < 100), ["g", "y"]] = "e", 9.0
    return frame.assign(u=frame.y + frame.x0 + 100, w=frame.w * (frame.id % 50 > 0))


@pytest.mark.parametrize("intercept", [True, False])
def test_the_curves_are_scikit_learns(table, intercept, tmp_path):
    roles = {"target": "y,u", "features": "x0,x1,x2,g", "weights": "w", "offset": "base"}
    roles["intercept"], parts = intercept, write_parts(table, tmp_path, 3)
    models = dcoreset.fit(parts, penalty=["l1:auto", "l2:auto"], folds="fold", **roles)
    rows = table.dropna()
    x = pd.get_dummies(rows[["x0", "x1", "x2", "g"]], drop_first=intercept)
    assert [(m.target, m.penalty[:2], m.passes) for m in models] == [
        (target, family, 1) for target in "yu" for family in ("l1", "l2")
    ]
    for model in models:
        check(model, x, rows[model.target] - rows.base, rows.fold, rows.w, intercept)
        plain = dcoreset.fit(table, penalty=model.penalty, **roles | {"target": model.target})
        np.testing.assert_allclose(coefficients(model), coefficients(plain), atol=1e-7)


def test_the_choices_follow_from_the_curve():
    frame = heavy_tailed(303, 30).assign(y=lambda f: f.y + 10 * np.sin(np.arange(303) ** 2))
    model, fixed = dcoreset.fit(frame, target="y", penalty=["l1:auto", "l1:3"])
    curve = model.cross_validation
    losses, strengths = np.array(curve["fold_losses"]), np.array(curve["penalties"])
    best, errors = losses.mean(axis=1).argmin(), losses.std(axis=1, ddof=1) / np.sqrt(5)
    np.testing.assert_allclose(curve["standard_error"], errors)
    within = losses.mean(axis=1) <= losses[best].mean() + errors[best]
    assert curve["one_standard_error"] == strengths[within].max() > curve["chosen"]
    assert model.penalty == f"l1:{strengths[best]}"
    assert (len(strengths), sorted(curve["fold_rows"])) == (50, [60, 60, 61, 61, 61])
    assert (model.notes, fixed.penalty, fixed.cross_validation) == ((), "l1:3", None)
    reseeded = dcoreset.fit(frame, target="y", penalty="l1:auto", seed=1)
    assert reseeded.cross_validation["mean_loss"] != curve["mean_loss"]


@pytest.mark.parametrize("penalty", ["l1:auto", "l2:auto"])
def test_the_path_runs_from_no_fit_to_no_penalty_in_any_units(penalty):
    x, y = split_xy(heavy_tailed(2000))
    x, folds = x * [1e8, 1e-3, 1, 10] + [1e9, 0, 0, 0], np.arange(2000) % 2
    losses = dcoreset.fit((x, y), penalty=penalty, folds=folds).cross_validation["fold_losses"]
    plain = dcoreset.fit((x[1::2], y[1::2]))
    assert losses[-1][0] == pytest.approx(np.mean((y - plain.predict(x))[::2] ** 2), rel=1e-3)
    assert losses[0][0] == pytest.approx(np.mean((y[::2] - y[1::2].mean()) ** 2), rel=0.02)


@pytest.mark.parametrize("penalty", ["l1:auto", "l2:auto"])
def test_a_choice_at_the_end_of_the_path_is_noted(penalty):
    x, folds = np.random.default_rng(0).standard_normal((400, 2)), np.arange(400) % 2
    perfect = dcoreset.fit((x, x @ [1, 2]), penalty=penalty)
    assert "end of the path: it is the weakest" in perfect.notes[-1]
    contrary = dcoreset.fit((x, x[:, 0] * (folds - 0.3)), penalty=penalty, folds=folds)
    assert "end of the path: it is the strongest" in contrary.notes[-1]
    flat = dcoreset.fit((x, np.full(400, 2.5)), penalty=penalty)
    np.testing.assert_allclose(coefficients(flat), [2.5, 0, 0], atol=1e-12)


@pytest.mark.parametrize("penalty", ["l1:auto", "l2:auto"])
@pytest.mark.parametrize("form", ["dense", "sparse", "levels"])
def test_wide_tables(form, penalty):
    random, folds = np.random.default_rng(0), np.arange(1800) % 3
    x, weights = random.standard_normal((1800, 260)), random.uniform(1, 2, 1800)
    if form == "levels":  # the last few are each in one fold alone
        levels = pd.Categorical(np.append(random.integers(100, size=1640), np.arange(100, 260)))
        data = pd.DataFrame({"x": x[:, 0], "g": levels})
        x, features = pd.get_dummies(data, drop_first=True).to_numpy(float), "x,g"
    else:
        x *= random.random(x.shape) < (0.05 if form == "sparse" else 1)
        data, features = sparse.csr_array(x) if form == "sparse" else x, None
    y = x[:, :20] @ np.full(20, 2) + random.standard_normal(1800)
    model = dcoreset.fit(
        (data, y), features=features, weights=weights, penalty=penalty, folds=folds
    )
    check(model, x, y, folds, weights)
    assert model.passes == 1


def test_close_columns_in_a_wide_table_take_one_more_pass_for_all_the_folds():
    random, folds = np.random.default_rng(0), np.arange(900) % 3
    x = random.standard_normal((900, 260))
    x[:, 1] = x[:, 0] + 1e-5 * x[:, 1]
    y = x[:, 0] + random.standard_normal(900) / 10
    model = dcoreset.fit((x, y), penalty="l2:auto", folds=folds)
    check(model, x, y, folds)
    assert model.passes == dcoreset.fit((x, y), penalty="l2:auto", folds=3).passes == 2


def test_a_second_pass_must_find_the_folds_of_the_first(tmp_path):
    """Two of the folds lack the baseline, so there the other levels add up to the intercept."""
    frame = heavy_tailed(1200).assign(g=np.append(0, 1 + np.arange(1199) % 270), w=0.3)
    parts = write_parts(frame, tmp_path, 3)
    options = {"target": "y", "categorical": "g", "weights": "w", "penalty": "l2:auto", "folds": 3}
    model = dcoreset.fit(parts, **options)
    plain = dcoreset.fit(frame, **options | {"penalty": model.penalty, "folds": None})
    np.testing.assert_allclose(coefficients(model), coefficients(plain), atol=1e-9)
    assert model.passes == 2
    with (
        recut(lambda splits: splits[::-1]),
        pytest.raises(InputError, match="fell into other folds"),
    ):
        dcoreset.fit(parts, **options)


def test_the_engines_draw_the_same_folds(table, engine, tmp_path):
    parts, roles = write_parts(table, tmp_path, 5), {"target": "y", "features": "x0,x1,g"}
    for folds in (3, "fold"):
        local, other = (
            dcoreset.fit(parts, penalty="l1:auto", folds=folds, engine=name, **roles)
            for name in ("local", engine)
        )
        assert other.to_dict() == local.to_dict()


@pytest.mark.slow
def test_a_spark_frame_with_a_column_of_folds(table, spark):
    rows = table[["x0", "x1", "u", "fold"]].dropna()
    frame = spark.createDataFrame(rows).repartition(3)
    model = dcoreset.fit(frame, target="u", penalty="l1:auto", folds="fold")
    check(model, rows[["x0", "x1"]], rows.u, rows.fold)


def test_folds_in_any_form():
    frame, numbers = heavy_tailed(90), np.arange(90) // 30
    words = np.array(["a", "b", "c"])[numbers]
    named = dcoreset.fit(frame.assign(k=numbers), target="y", penalty="l2:auto", folds="K")
    assert list(named.coef) == ["x0", "x1", "x2", "x3"]
    assert np.isfinite(named.predict(frame)).all()
    assert dcoreset.evaluate(named, frame).objective == pytest.approx(named.objective)
    for folds in (numbers, list(numbers), numbers / 2, words, words.tolist(), pd.Series(words)):
        for data, target in ((frame, "y"), (split_xy(frame), None)):
            found = dcoreset.fit(data, target=target, penalty="l2:auto", folds=folds)
            np.testing.assert_allclose(
                found.cross_validation["fold_losses"], named.cross_validation["fold_losses"]
            )


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_folds_from_an_expression_beside_a_filter(suffix, tmp_path):
    frame, path = heavy_tailed(300).assign(id=np.arange(300)), tmp_path / f"t.{suffix}"
    getattr(frame, f"to_{suffix}")(path, index=False)
    model = dcoreset.fit(path, target="y", penalty="l1:auto", folds="id % 3", where="x0 < 1")
    rows = frame[frame.x0 < 1]
    check(model, rows.filter(like="x"), rows.y, rows.id % 3)
    assert model.to_dict()["version"] == 1


def test_the_command_line_shows_and_saves_the_curve(table, cli, tmp_path):
    table[["x0", "x1", "y", "fold"]].to_csv(path := tmp_path / "t.csv", index=False)
    command = "fit", path, "--target", "y", "--penalty", "l1:auto"
    shown = cli(*command, "--folds", "fold", "-o", tmp_path / "m.json").out
    assert "on 4 folds" in shown and "within 1 s.e." in shown
    model = dcoreset.load(tmp_path / "m.json")
    assert (list(model.coef), model.exact) == (["x0", "x1"], True)
    assert model.cross_validation["fold_names"] == ["0", "1", "2", "3"]
    assert pickle.loads(pickle.dumps(model)).cross_validation == model.cross_validation
    assert json.loads((tmp_path / "m.json").read_text())["version"] == 1
    assert cli(*command, "--folds", 7, "--json").result["cross_validation"]["folds"] == 7


def test_the_picture_marks_both_choices():
    frame = heavy_tailed(200).rename(columns={"y": "$y^$"})
    model = dcoreset.fit(frame, target="$y^$", penalty="l1:auto")
    figure, curve = curve_figure(model), model.cross_validation
    line, chosen, cautious = figure.axes[0].lines
    assert list(line.get_ydata()) == curve["mean_loss"]
    assert chosen.get_xdata()[0] == curve["chosen"]
    assert cautious.get_xdata()[0] == curve["one_standard_error"]
    assert picture(figure, "png").startswith(b"\x89PNG")
    with pytest.raises(InputError, match="no curve"):
        curve_figure(dcoreset.fit(frame, target="x0"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "huber"}, "with squared loss.*`solve`.*`evaluate`"),
        ({"penalty": "elastic-net:auto"}, "only l1:auto and l2:auto.*`solve`.*`evaluate`"),
        ({"penalty": "l1:3", "folds": 4}, "--folds needs"),
        ({"method": "uniform"}, "no --method uniform"),
        ({"covariance": "robust"}, "need a fit with no penalty"),
        ({"folds": 1}, "from 2 to 200"),
        ({"folds": "2.5"}, "from 2 to 200"),
        ({"folds": "id"}, "'id' has more than 200 values"),
        ({"folds": "x1", "features": "x0"}, "'x1' has a missing value"),
        ({"folds": "y"}, "cannot be the folds as well"),
        ({"folds": "flod"}, "did you mean 'fold'"),
        ({"folds": np.zeros(3000)}, "every row is in the fold '0'"),
        ({"folds": np.arange(7)}, "has 7 values"),
        ({"folds": PredefinedSplit([0, 1])}, "no splitter"),
        ({"folds": PredefinedSplit([0, 1]).split()}, "no splitter"),
    ],
)
def test_refusals(table, options, message):
    table = table.drop(columns="fold") if np.ndim(options.get("folds")) else table
    with pytest.raises(InputError, match=message):
        dcoreset.fit(table, target="y", **{"penalty": "l1:auto"} | options)


def test_the_other_commands_point_to_a_holdout(cli, tmp_path):
    parts, core = write_parts(heavy_tailed(50), tmp_path / "t", 1), tmp_path / "core.parquet"
    dcoreset.reduce(parts, target="y").save(core)
    new = parts, "--target", "y", "-o", tmp_path / "new.parquet"
    for command in (("reduce", *new), ("update", *new), ("solve", core)):
        refused = cli(*command, "--penalty", "l2:auto")
        assert refused.code and "`evaluate` those models on a holdout" in refused.err
