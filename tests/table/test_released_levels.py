"""Files and pickles that hold levels by name alone open, and match levels by value.

Commit d4fb2fc wrote the fixtures in `released-levels/`, from `visits()`:

| File | Holds |
|---|---|
| `model.json`, `coreset.parquet` | `MODEL`, from the frame's CSV file |
| `groups.json`, `groups.parquet` | `GROUPS`, from the frame in nanoseconds |
| `versions.parquet` | coresets by `version`, from the CSV file. Two groups have the value 1.1 |
| `doubled.parquet` | a merge of coresets of `MODEL` from the frame and from its CSV file |
| `results.pickle` | a dictionary of results and estimators |
"""

import datetime as dt
import pickle

import numpy as np
import pandas as pd
import pytest

import dcoreset
from tests.support import ROOT

FOLDER = ROOT / "tests" / "fixtures" / "released-levels"
MODEL = {"target": "y", "features": "x,member,day,member:day", "categorical": "member,day"}
GROUPS = {"target": "y", "features": "x", "by": "member,day"}


def visits(unit="ns", seed=0):
    rows = np.arange(48)
    days = pd.to_datetime(["2024-01-01", "2024-02-01"]).as_unit(unit)
    frame = pd.DataFrame({"x": np.random.default_rng(seed).random(48), "member": rows % 2 == 1})
    frame = frame.assign(
        day=days[rows // 2 % 2], version=np.array(["1.1", "1.10", "1.2"])[rows % 3]
    )
    return frame.assign(y=frame.x + (rows % 4) ** 2)


@pytest.fixture(params=["ns", "ms", "csv"])
def later(request, tmp_path):
    """Other rows of the same levels, in one of several forms."""
    if request.param != "csv":
        return visits(request.param, 1)
    visits(seed=1).to_csv(tmp_path / "later.csv", index=False)
    return tmp_path / "later.csv"


@pytest.mark.parametrize("name", ["model.json", "groups.json", "coreset.parquet", "groups.parquet"])
def test_they_score_their_levels_in_any_form(name, later):
    result = dcoreset.load(FOLDER / name)
    model = result.solve() if name.endswith("parquet") else result
    assert model.predict(later) == pytest.approx(visits(seed=1).y)


def test_coefficients_and_groups_keep_their_names():
    model, groups = dcoreset.load(FOLDER / "model.json"), dcoreset.load(FOLDER / "groups.json")
    assert list(model.coef) == ["x", "member=True", "day=2024-02-01", "member:day=True:2024-02-01"]
    assert model.exact
    assert next(iter(groups)) == (False, "2024-01-01 00:00:00.000000000")
    assert groups[True, dt.date(2024, 2, 1)].intercept == pytest.approx(9)


@pytest.mark.parametrize(
    ("name", "roles"), [("coreset.parquet", MODEL), ("groups.parquet", GROUPS)]
)
def test_they_merge_with_new_coresets(name, roles, later, tmp_path):
    old = dcoreset.load(FOLDER / name)
    dcoreset.merge([old, dcoreset.reduce(later, **roles)]).save(tmp_path / "merged.parquet")
    merged = dcoreset.load(tmp_path / "merged.parquet")
    facts = ("groups", "coefficients")
    assert [merged.info().get(key) for key in facts] == [old.info().get(key) for key in facts]
    assert merged.to_pandas().day.nunique() == 2
    assert merged.solve().predict(visits()) == pytest.approx(visits().y)


def test_the_groups_that_shared_a_number_are_all_there():
    assert list(dcoreset.solve(FOLDER / "versions.parquet")) == ["1.1", "1.10", "1.2"]


def test_levels_that_were_doubled_stay_as_they_were():
    model = dcoreset.solve(FOLDER / "doubled.parquet")
    assert {"member=True", "member=true"} <= model.coef.keys()
    assert model.predict(visits()) == pytest.approx(visits().y)


def test_pickles_open():
    found, frame = pickle.loads((FOLDER / "results.pickle").read_bytes()), visits("us", 1)
    for name in ("model", "groups"):
        assert found[name].predict(frame) == pytest.approx(frame.y)
    for name in ("coreset", "coresets"):
        assert found[name].solve().predict(frame) == pytest.approx(frame.y)
    for name in ("LassoCV", "QuantileRegressor"):
        assert found[name].predict([[1.0]]) == pytest.approx([2], abs=0.01)
    assert found["evaluation"].notes == ("the filter kept 24 of the 48 rows read",)
