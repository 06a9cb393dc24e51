"""Least squares for all groups at once is as accurate as a fit of each group alone."""

import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import dcoreset
from tests.support import ROOT
from tests.support.tables import coefficients, write_parts

ROLES = {"target": "y", "features": "a,b"}


def shops(rows=3000, groups=60, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(rows, 4)), columns=["a", "b", "z", "offset"])
    frame["shop"], frame["w"] = random.zipf(1.3, rows) % groups, random.lognormal(size=rows)
    return frame.assign(y=frame.shop * frame.a - frame.b + random.normal(size=rows))


def assert_as_if_alone(models, frame, **options):
    assert list(models) == sorted(frame.shop.unique())
    for shop, rows in frame.groupby("shop"):
        found, alone = models[shop], dcoreset.fit(rows, **options)
        for own, other in zip(
            *(m if isinstance(m, list) else [m] for m in (found, alone)), strict=True
        ):
            expected = coefficients(other)
            assert coefficients(own) == pytest.approx(expected, 1e-8, 1e-9 * np.abs(expected).max())
            assert own.objective == pytest.approx(other.objective, 1e-8, 1e-18)
            for name in ("target", "exact", "certificate", "rows", "rows_dropped", "notes"):
                assert getattr(own, name) == getattr(other, name)


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "w"}, {"intercept": False}, {"target": "y,z", "offset": "offset"}],
    ids=["plain", "weights", "no intercept", "targets and an offset"],
)
def test_each_group_gets_its_own_fit_in_one_pass(options, engine, tmp_path):
    frame, options = shops(), ROLES | options
    models = dcoreset.fit(write_parts(frame, tmp_path, 5), **options, by="shop", engine=engine)
    assert_as_if_alone(models, frame, **options)
    assert {line["passes"] for line in map(json.loads, models._serialised().splitlines())} == {1}


def test_many_columns_of_few_groups(tmp_path):
    random = np.random.default_rng(0)
    frame = (
        pd.DataFrame(random.normal(size=(3000, 13)))
        .add_prefix("x")
        .assign(shop=np.arange(3000) % 3)
    )
    options = {"target": "x0", "features": list(frame.columns[1:-1])}
    assert_as_if_alone(
        dcoreset.fit(write_parts(frame, tmp_path, 3), **options, by="shop"), frame, **options
    )


HARD = {
    "one row": lambda f: f[:1],
    "two rows": lambda f: f[:2],
    "three rows": lambda f: f[:3],
    "repeated rows": lambda f: f.iloc[[0, 0, 1]],
    "a constant column": lambda f: f.assign(a=0.1),
    "a constant target": lambda f: f.assign(y=0.7),
    "collinear": lambda f: f.assign(b=3 * f.a - 1),
    "nearly collinear": lambda f: f.assign(b=f.a + 1e-6 * f.b),
    "far from zero": lambda f: f.assign(a=f.a + 1e9),
    "tiny and huge": lambda f: f.assign(a=f.a * 1e-60, b=f.b * 1e60),
    "nearly perfect": lambda f: f.assign(y=f.a + 1e-7 * f.z),
    "a wild row": lambda f: f.assign(a=f.a.mask(f.index == 39, 1e8)),
    "gaps": lambda f: f.assign(a=f.a.mask(f.index < 4), y=f.y.mask(f.index % 9 == 0)),
}


def test_hard_groups(tmp_path):
    parts = [
        change(shops(40, seed=n)).assign(shop=name) for n, (name, change) in enumerate(HARD.items())
    ]
    frame = pd.concat(parts).sample(frac=1, random_state=0)
    assert_as_if_alone(
        dcoreset.fit(write_parts(frame, tmp_path, 3), **ROLES, by="shop"), frame, **ROLES
    )


def test_tiny_groups_need_no_second_pass():
    frame = pd.concat(
        HARD[name](shops(40)).assign(shop=name) for name in list(HARD)[:3] + list(HARD)[4:6]
    )
    assert {model.passes for model in dcoreset.fit(frame, **ROLES, by="shop").values()} == {1}


@pytest.mark.parametrize("groups", [50_000, pytest.param(1_000_000, marks=pytest.mark.slow)])
def test_very_many_groups_are_fitted_saved_and_scored(groups, tmp_path):
    shop, x = np.arange(3 * groups) % groups, np.arange(3 * groups) // groups
    frame = pd.DataFrame({"shop": shop, "x": x, "y": shop % 7 * x + (x == 1)})
    dcoreset.fit(frame, target="y", features="x", by="shop").save(tmp_path / "models.parquet")
    models = dcoreset.load(tmp_path / "models.parquet")
    assert (len(models), models[groups - 1].objective) == (groups, pytest.approx(2 / 3))
    np.testing.assert_allclose(models.to_pandas().estimate[1::2], np.arange(groups) % 7, atol=1e-12)
    np.testing.assert_allclose(models.predict(frame), shop % 7 * x + 1 / 3)


@pytest.mark.parametrize(
    "options", [{}, {"loss": "quantile:0.2,0.8", "features": "a,c", "covariance": "robust"}]
)
def test_parquet_and_json_hold_the_same_models(options, tmp_path):
    frame = shops(1500, 8).assign(
        c=lambda f: np.where(f.z > f.shop / 4, "p", "q"), big=lambda f: f.b > 0
    )
    frame = frame.assign(y=frame.y.mask(frame.shop == 5))
    models = dcoreset.fit(frame, **ROLES | options, by="shop,big")
    for name in ("models.json", "models.parquet"):
        models.save(tmp_path / name)
        loaded = dcoreset.load(tmp_path / name)
        assert loaded == models
        pd.testing.assert_frame_equal(loaded.to_pandas(), models.to_pandas())
    assert list(loaded.failures) == [(5, False), (5, True)]
    first = models[0, False][0] if options else models[0, False]
    assert json.loads((tmp_path / "models.json").read_text().splitlines()[0]) == first.to_dict()
    row = pq.read_table(tmp_path / "models.parquet").to_pylist()[0]
    assert (row["shop"], row["big"], dict(row["coef"])) == (0, False, first.coef)


def test_the_command_line_writes_parquet_and_prints_a_table(cli, tmp_path):
    shops(groups=400).to_parquet(data := tmp_path / "t.parquet")
    done = cli(
        "fit", data, "--target=y", "--features=a,b", "--by=shop", "-o", tmp_path / "m.parquet"
    )
    assert len(done.out.splitlines()) < 30
    assert "more groups" in done.out
    assert cli("predict", tmp_path / "m.parquet", data, "-o", tmp_path / "scores").code == 0
    assert (
        len(cli("info", tmp_path / "m.parquet", "--json").results)
        == shops(groups=400).shop.nunique()
    )


def test_an_edited_parquet_file_is_refused(tmp_path):
    dcoreset.fit(shops(), **ROLES, by="shop").save(path := tmp_path / "m.parquet")
    table, metadata = pq.read_table(path), pq.read_metadata(path).metadata
    edited = table.set_column(
        table.column_names.index("intercept"), "intercept", table["objective"]
    )
    pq.write_table(edited.replace_schema_metadata(metadata), path, store_schema=True)
    with pytest.raises(dcoreset.InputError, match="not those that were saved"):
        dcoreset.load(path)


def test_the_stored_parquet_format_opens():
    """It is of these rows. They are not drawn, since NumPy's versions draw differently."""
    n = np.arange(200)
    frame = pd.DataFrame({"shop": n % 4, "a": n % 7, "b": n % 11, "y": n * n % 23})
    models = dcoreset.load(ROOT / "tests/fixtures/model-v5-groups.parquet")
    assert_as_if_alone(models, frame, **ROLES)


def test_a_coefficient_that_is_changed_in_place_counts():
    models, frame = dcoreset.fit(shops(), **ROLES, by="shop"), shops().query("shop == 1")
    before = models.predict(frame)
    models[1].coef["a"] += 1
    assert models.predict(frame) == pytest.approx(before + frame.a)
    assert not models.to_pandas().query("shop == 1").exact.any()
