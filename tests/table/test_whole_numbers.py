"""A whole number is one level, as an integer, a float or text.

The fixtures named `exponents` are of `shops(float)`, from when a large float was spelled 1e+10.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dcoreset
from dcoreset.sources.columns.cells import labels
from tests.support import ROOT

FIXTURES = ROOT / "tests" / "fixtures"
ROLES = {"target": "y", "features": "x,id,g,id:g", "categorical": "id"}
IDS = [10**10, 12345678901, 3 * 10**15]


def shops(kind, seed=0):
    random, rows = np.random.default_rng(seed), np.arange(24)
    frame = pd.DataFrame({"id": np.array(IDS)[rows % 3].astype(kind), "x": random.random(24)})
    frame["g"] = np.array(["a", "b"])[rows % 2]
    return frame.assign(y=frame.x + rows % 3 * (1 + rows % 2))


def test_only_whole_floats_lose_their_exponent():
    floats = pa.array([1e10, -12345678901.0, 12345678901.5, 1e-7, 1e22, np.inf, 7.0, None])
    places, text = labels(floats, "id", ())
    expected = ["10000000000", "-12345678901", "1.23456789015e+10", "1e-7", "1e+22", "inf", "7"]
    assert (text.to_pylist(), places[-1]) == (expected, -1)
    assert labels(pa.array([1e12], pa.float32()), "id", ())[1].to_pylist() == [str(10**12)]


@pytest.mark.parametrize("marker", ["1e+10", "10000000000"])
def test_either_spelling_marks_a_float_as_missing(marker):
    assert labels(pa.array([1e10, 2e10]), "id", [marker])[0].tolist() == [-1, 1]


@pytest.mark.parametrize(("one", "other"), [(int, float), (float, int), (str, float)])
def test_types_share_their_levels(one, other):
    first, second = shops(one), shops(other, 1)
    model = dcoreset.fit(first, **ROLES)
    assert model.predict(second) == pytest.approx(second.y)
    merged = dcoreset.merge([dcoreset.reduce(own, **ROLES) for own in (first, second)])
    assert merged.solve().coef == pytest.approx(model.coef)


def test_a_csv_may_write_a_level_with_an_exponent(tmp_path):
    frame = shops(int)
    spelled = frame.id.astype(str).mask((frame.id == 10**10) & (frame.index < 12), "1e+10")
    frame.assign(id=spelled).to_csv(path := tmp_path / "t.csv", index=False)
    model = dcoreset.reduce(path, **ROLES).solve()
    assert model.coef == pytest.approx(dcoreset.fit(frame, **ROLES).coef)


@pytest.mark.parametrize("kind", [int, float])
@pytest.mark.parametrize("name", ["model-v3-exponents.json", "model-v3-exponents-groups.json"])
def test_a_stored_model_with_exponents_applies(name, kind):
    model, frame = dcoreset.load(FIXTURES / name), shops(kind, 1)
    assert model.predict(frame) == pytest.approx(frame.y)
    found = dcoreset.evaluate(model, frame)
    assert sum(own.rows for own in (found.values() if "groups" in name else [found])) == 24


def test_a_stored_model_with_exponents_keeps_its_names_and_baselines():
    model, frame = dcoreset.load(FIXTURES / "model-v3-exponents.json"), shops(float)
    assert not any("edited" in note for note in model.notes)
    assert model.coef["id=3e+15"] == pytest.approx(2)
    with pytest.warns(dcoreset.ResultWarning, match="unseen level"):
        found = model.predict(frame.assign(id=5.0), unseen="baseline")
    assert found == pytest.approx(frame.x)


@pytest.mark.parametrize("kind", [int, float])
def test_a_stored_coreset_with_exponents_merges(kind):
    old, new = dcoreset.load(FIXTURES / "coreset-v3-exponents.parquet"), shops(kind, 1)
    expected = pytest.approx(dcoreset.fit(new, **ROLES).coef)
    assert old.solve().coef == expected
    assert dcoreset.merge([old, dcoreset.reduce(new, **ROLES)]).solve().coef == expected


def test_stored_groups_with_exponents_merge():
    old = dcoreset.load(FIXTURES / "coreset-v3-exponents-groups.parquet")
    new = dcoreset.reduce(shops(int, 1), target="y", features="x,g", by="id")
    models = dcoreset.merge([old, new]).solve()
    assert {key: model.rows for key, model in models.items()} == dict.fromkeys(IDS, 16)


def test_a_stored_coreset_with_both_spellings_opens(tmp_path):
    """It is a merge with `shops(int)`."""
    dcoreset.load(FIXTURES / "coreset-v1-exponents-split.parquet").save(tmp_path / "c.parquet")
    model = dcoreset.solve(tmp_path / "c.parquet")
    assert {"id=3e+15", "id=3000000000000000"} <= model.coef.keys()


def test_a_stored_level_that_a_marker_missed_stays_a_level():
    old = dcoreset.load(FIXTURES / "coreset-v1-exponents-marked.parquet")
    roles = {**ROLES, "features": "x,id", "na_values": IDS[2]}
    merged = dcoreset.merge([old, dcoreset.reduce(shops(float, 1), **roles)])
    assert list(merged.solve().coef) == ["x", "id=12345678901", "id=3e+15"]


def rounded(seed=0):
    """Its `id` has -1, 0 and 1, and half of its zeros are negative."""
    frame = shops(int, seed).assign(id=np.round(np.resize([-0.8, -0.3, 0.3, 0.8, 0.9], 24)))
    return frame.assign(y=frame.x + frame.id**2)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_zero_is_one_level_and_one_group_with_either_sign(tmp_path, suffix):
    frame, path = rounded(), tmp_path / f"t.{suffix}"
    getattr(frame, f"to_{suffix}")(path, index=False)
    roles = {**ROLES, "features": "x,id"}
    expected = dcoreset.fit(frame.astype({"id": int}), **roles).coef
    assert dcoreset.reduce(path, **roles).solve().coef == pytest.approx(expected)
    for by in ("id", "round(id / 1.1)"):
        models = dcoreset.fit(path, target="y", features="x", by=by)
        assert {key: own.rows for key, own in models.items()} == {-1: 5, 0: 10, 1: 9}


def test_a_stored_coreset_with_both_zeros_opens_and_merges():
    """It is of `rounded()`."""
    old, roles = dcoreset.load(FIXTURES / "coreset-v1-zeros.parquet"), {**ROLES, "features": "x,id"}
    assert {"id=-0", "id=0"} <= old.solve().coef.keys()
    new = rounded(1)
    for core in (old, dcoreset.merge([old, dcoreset.reduce(new, **roles)])):
        assert core.solve().predict(new) == pytest.approx(new.y)
