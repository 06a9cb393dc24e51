"""Coresets and models as objects and as files."""

import dataclasses
import inspect
import json
import warnings

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import dcoreset
from tests.support import ROOT, oracles
from tests.support.tables import coefficients, heavy_tailed, least_squares, mixed, split_xy

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture(scope="module")
def core():
    options = {"features": "x0,x1,g", "weights": "w", "loss": "huber", "penalty": "l1:3"}
    return dcoreset.reduce(mixed(9000), target="y", size=600, **options)


def test_a_saved_coreset_and_model_come_back_whole(core, tmp_path):
    core.save(tmp_path / "core.parquet")
    loaded = dcoreset.load(tmp_path / "core.parquet")
    assert loaded.to_arrow() == core.to_arrow()
    assert dcoreset.info(tmp_path / "core.parquet") == core.info()
    assert loaded.solve() == core.solve()
    core.solve().save(tmp_path / "model.json")
    assert dcoreset.load(tmp_path / "model.json") == core.solve()
    assert {path.name for path in tmp_path.iterdir()} == {"core.parquet", "model.json"}


def test_files_of_version_1_still_open(tmp_path):
    core, model = (
        dcoreset.load(FIXTURES / "coreset-v1.parquet"),
        dcoreset.load(FIXTURES / "model-v1.json"),
    )
    assert (len(core), core.info()["rows"]) == (120, model.rows)
    assert core.solve().coef == pytest.approx(model.coef, abs=1e-8)
    row = pd.DataFrame({"x0": [1.0], "x1": [0.0], "g": ["c"]})
    assert model.predict(row) == pytest.approx(
        [model.intercept + model.coef["x0"] + model.coef["g=c"]]
    )
    fresh = dcoreset.reduce(
        mixed(500, seed=5), target="y", features="x0,x1,g", loss="quantile:0.75"
    )
    assert dcoreset.merge([core, fresh]).info()["rows"] == model.rows + fresh.info()["rows"]


def rewritten(table, **changes):
    header = json.loads(table.schema.metadata[b"dcoreset"]) | changes
    return table.replace_schema_metadata({"dcoreset": json.dumps(header)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: rewritten(table, version=99), "newer dcoreset"),
        (lambda table: rewritten(table, design=None), "damaged"),
        (lambda table: table.replace_schema_metadata({"dcoreset": "{"}), "damaged"),
        (lambda table: table.replace_schema_metadata(None), "not a coreset"),
        (lambda table: table[:50], "not those that were saved"),
        (lambda table: table.drop_columns("x1"), "damaged"),
        (lambda table: table.drop_columns("_weight"), "damaged"),
    ],
)
def test_an_altered_file_is_refused(tmp_path, change, message):
    pq.write_table(change(pq.read_table(FIXTURES / "coreset-v1.parquet")), tmp_path / "core")
    with pytest.raises(dcoreset.InputError, match=message):
        dcoreset.load(tmp_path / "core")


def with_value(table, name, value):
    values = [value, *table[name].to_pylist()[1:]]
    return table.set_column(table.column_names.index(name), name, [values])


@pytest.mark.parametrize("is_sealed", [True, False])
@pytest.mark.parametrize(
    "edit",
    [
        lambda table: with_value(table, "y", 1e3),
        lambda table: with_value(table, "g", "unseen"),
        lambda table: rewritten(table, distortion=0.0),
        lambda table: rewritten(table, rows=len(table)),
        lambda table: table.drop_columns("_probability"),
    ],
)
def test_an_edited_coreset_is_refused(core, tmp_path, edit, is_sealed):
    core.save(path := tmp_path / "core")
    table = pq.read_table(path if is_sealed else FIXTURES / "coreset-v1.parquet")
    pq.write_table(table, path)
    assert len(dcoreset.load(path)) == len(table)
    pq.write_table(edit(table), path)
    with pytest.raises(dcoreset.InputError, match=r"edited|lacks the column '_probability'"):
        dcoreset.load(path)


@pytest.mark.parametrize(
    "change", [{}, {"intercept": 1}, {"coef": {"x0": 2.0}}, {"objective": 1.0}, {"loss": "lp:3"}]
)
def test_an_edited_model_is_not_exact(tmp_path, change):
    model = dcoreset.fit(heavy_tailed(100, 1), target="y")
    (tmp_path / "model").write_text(json.dumps(model.to_dict() | change, indent=2, sort_keys=True))
    for edited in (dcoreset.load(tmp_path / "model"), dataclasses.replace(model, **change)):
        assert edited.exact == (not change)
        assert ("edited" in str(edited.notes)) == bool(change)
    model.coef["x0"] += 1
    assert not model.to_dict()["exact"]


@pytest.mark.parametrize("text", ["[" * 100_000, '{"version": 1, "design": 3}', "[]", "7"])
def test_json_that_is_not_a_model_is_refused(tmp_path, text):
    (tmp_path / "model").write_text(text)
    with pytest.raises(dcoreset.InputError, match="damaged"):
        dcoreset.load(tmp_path / "model")


def test_a_wide_coreset_of_version_1_opens_and_merges_with_one_of_version_2():
    old, new = (dcoreset.load(FIXTURES / f"wide-v{version}.parquet") for version in (1, 2))
    assert new.info()["version"] == 2
    rows = pd.concat(core.to_pandas() for core in (old, new))  # each holds its whole table
    x, y = pd.get_dummies(rows[["x0", "g"]], drop_first=True, dtype=float), rows.y
    found = dcoreset.merge([old, new], size=len(rows)).solve()
    assert found.exact
    np.testing.assert_allclose(coefficients(found), least_squares(x, y), atol=1e-8)


def test_a_model_of_version_2_knows_its_missing_values():
    model = dcoreset.load(FIXTURES / "model-v2.json")
    assert model.exact
    np.testing.assert_allclose(model.predict(pd.DataFrame({"x": [-200, 3]})), [np.nan, 7])


def test_levels_that_differ_only_in_case_are_noted():
    frame = mixed(300).replace({"g": {"c": "A"}})
    options = {"target": "y", "features": "x0,g"}
    assert "'A', 'a'" in dcoreset.fit(frame, **options).notes[0]
    parts = [dcoreset.reduce(part, **options) for _, part in frame.groupby(frame.g == "A")]
    assert not any(part.notes for part in parts)
    assert "'A', 'a'" in dcoreset.merge(parts).notes[0]


@pytest.mark.parametrize("name", ["coreset-v1.parquet", "model-v1.json"])
@pytest.mark.parametrize(
    "damage", [lambda b: b[:-30], lambda b: b[:200] + b"\0" + b[201:], lambda b: b""]
)
def test_damaged_bytes_are_refused(tmp_path, name, damage):
    (tmp_path / name).write_bytes(damage((FIXTURES / name).read_bytes()))
    with pytest.raises(dcoreset.InputError, match="damaged"):
        dcoreset.load(tmp_path / name)


def test_predict(core):
    model = core.solve()
    frame = pd.DataFrame({"g": ["a", "c", None], "x1": [0, 2, 1], "x0": [0, 0, 1]})
    expected = model.intercept + np.array([0, 2 * model.coef["x1"] + model.coef["g=c"], np.nan])
    np.testing.assert_allclose(model.predict(frame), expected)
    assert model.predict(frame[:0]).shape == (0,)
    with pytest.raises(dcoreset.InputError, match="row 3: the column 'g' has the unseen level 'z'"):
        model.predict(frame.fillna("z"))
    with pytest.raises(dcoreset.InputError, match="lacks the column 'x0'"):
        model.predict(frame.drop(columns="x0"))


def test_evaluate_uses_the_models_weights_and_penalty(core):
    model, frame = core.solve(), mixed(1000, seed=3).dropna()
    losses = oracles.loss(model.loss, frame.y - model.predict(frame))
    found = dcoreset.evaluate(model, frame)
    assert found.objective == pytest.approx(
        frame.w @ losses + 3 * np.abs(coefficients(model)[1:]).sum()
    )
    assert dcoreset.evaluate(model, frame.drop(columns="w")).mean_loss == pytest.approx(
        losses.mean()
    )


def test_a_penalty_path_from_one_coreset():
    x, y = split_xy(heavy_tailed(20_000, 6))
    path = dcoreset.reduce((x, y), loss="huber:1", size=2000).solve(penalty="l1:10,5000,1e5")
    assert [np.count_nonzero(coefficients(model)[1:]) for model in path][1:] == [3, 0]
    for model in path:
        best = oracles.smooth_optimum(x, y, "huber:1", model.penalty)
        assert dcoreset.evaluate(model, (x, y)).objective == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize(
    ("built", "asked", "warns"),
    [
        ({"loss": "quantile:0.5"}, {"loss": "quantile:0.9"}, False),
        ({"loss": "quantile:0.5"}, {"loss": "quantile:0.995"}, True),
        ({"loss": "quantile:0.99"}, {"loss": "quantile:0.995"}, False),
        ({"loss": "quantile:0.99"}, {"loss": "quantile:0.01"}, True),
        ({"loss": "absolute"}, {"penalty": "l2:5"}, False),
        ({"penalty": "l1:5"}, {"penalty": "none"}, False),
        ({"penalty": "l2:5"}, {"penalty": "l1-squared:9"}, False),
        ({"penalty": "l2:5"}, {"penalty": "l2:1"}, False),  # it is exact
        ({"penalty": "l2:5", "calibrate": False}, {"penalty": "l2:1"}, True),
        ({"loss": "absolute", "penalty": "l1:5"}, {"penalty": "none"}, True),
        ({}, {"loss": "absolute"}, True),
        ({"loss": "absolute"}, {"loss": "tukey"}, True),
    ],
)
def test_solving_another_problem_warns_where_the_guarantee_ends(built, asked, warns):
    core = dcoreset.reduce(heavy_tailed(3000), target="y", size=500, **built)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = core.solve(**asked)
    others = [warning for warning in caught if "Use --size" not in str(warning.message)]
    assert [warning.category for warning in others] == [dcoreset.GuaranteeWarning] * warns
    assert model.coef["x3"] == pytest.approx(2, abs=0.3)


def test_notebook_displays_escape_names():
    frame = heavy_tailed(50, 1).set_axis(["<script>", "<b>y"], axis=1).assign(**{"<i>": "text"})
    core = dcoreset.reduce(frame, target="<b>y")
    for html in (core._repr_html_(), core.solve()._repr_html_()):
        assert "&lt;script&gt;" in html
        assert not any(tag in html for tag in ("<script>", "<b>", "<i>"))


def test_keywords_are_visible_and_checked():
    assert inspect.signature(dcoreset.fit).parameters["exact"].default is False
    with pytest.raises(dcoreset.InputError, match="unknown option 'sise'; did you mean 'size'"):
        dcoreset.reduce(heavy_tailed(9), target="y", sise=3)
    with pytest.raises(dcoreset.InputError, match="size must be a whole number"):
        dcoreset.reduce(heavy_tailed(9), target="y", size="7")


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize(
    "command", [dcoreset.solve, dcoreset.info, dcoreset.merge, lambda m: dcoreset.merge([m])]
)
def test_a_model_is_not_taken_for_a_coreset(command, by):
    model = dcoreset.fit(mixed(300), target="y", features="x0", by=by)
    with pytest.raises(TypeError, match="takes a coreset or the path of one, not a Model") as found:
        command(model)
    assert isinstance(found.value, dcoreset.InputError)
