import json

import numpy as np
import pandas as pd
import pytest

import dcoreset
from tests.support.reading import read, written

TABLE = "a,g,w,y\n1,p,1,2\n2,p,1,4\n-100,p,1,-200\n-200,p,1,8\n3,x,1,9\n4,p,9,1\n..,p,1,5\n"
MARKERS = {"a": [-200, ".."], "g": "x", "w": 9}
OPTIONS = {"target": "y", "features": "a,g", "weights": "w"}


@pytest.mark.parametrize(
    "markers", [MARKERS, json.dumps(MARKERS), ["..", "a=-200", "g=x,z", {"w": [9]}]]
)
def test_missing_values_by_column(tmp_path, markers):
    assert read(written(tmp_path, TABLE), **OPTIONS, na_values=markers).y.tolist() == [2, 4, -200]


def test_a_marker_of_one_column_is_a_fault_in_another(tmp_path):
    with pytest.raises(dcoreset.InputError, match=r"'y' holds '\.\.'"):
        read(written(tmp_path, "a,y\n1,2\n..,3\n4,..\n"), na_values={"a": ".."})


def test_in_memory_on_every_engine(engine):
    frame = pd.DataFrame({"a": [1, -200, 3], "y": [-200, 2, 3]})
    assert read(frame, na_values={"a": -200}, engine=engine).y.tolist() == [-200, 3]


def test_on_the_command_line_and_in_a_job(cli, tmp_path):
    path = written(tmp_path, TABLE)
    flags = ["--na-values", "a=-200,..", "--na-values", "y=9,1"]
    assert cli("fit", path, "--target", "y", *flags, "--json").result["rows"] == 3
    job = f"command = 'fit'\ndata = '{path}'\ntarget = 'y'\n[na_values]\na = [-200, '..']\n"
    assert cli("run", written(tmp_path, job, "job.toml"), "--json").result["rows"] == 5


def test_saved_files_keep_them(cli, tmp_path):
    path = written(tmp_path, TABLE, "data/1.csv")
    dcoreset.reduce(path, **OPTIONS, na_values=MARKERS).save(saved := tmp_path / "c.parquet")
    reordered = dict(reversed(MARKERS.items()))
    other = written(tmp_path, TABLE + "5,p,1,10\n")
    merged = dcoreset.merge([saved, dcoreset.reduce(other, **OPTIONS, na_values=reordered)])
    merged.solve().save(tmp_path / "m.json")
    model = dcoreset.load(tmp_path / "m.json")
    np.testing.assert_allclose(model.predict(path), [2, 4, -200, np.nan, np.nan, 8, np.nan])
    assert dcoreset.evaluate(model, path).rows == 3

    update = ["update", path.parent, "--target", "y", "--na-values", "a=-200,..", "--json"]
    assert cli(*update, "-o", tmp_path / "u.parquet").result["rows"] == 5
    written(tmp_path, TABLE, "data/2.csv")
    assert cli(*update, "-o", tmp_path / "u.parquet").result["rows"] == 10


def test_the_stored_forms(tmp_path):
    markers = [-200, {"a": ["..", "n=0"]}]
    dcoreset.fit(written(tmp_path, TABLE), target="y", na_values=markers).save(tmp_path / "m.json")
    assert json.loads((tmp_path / "m.json").read_text())["design"]["na_values"] == [
        "-200",
        {"column": "a", "value": ".."},
        {"column": "a", "value": "n=0"},
    ]


def test_their_columns_are_matched_like_any_other_name(tmp_path):
    path = written(tmp_path, TABLE)
    assert len(read(path, na_values={"A": [-200, ".."]})) == 5
    with pytest.raises(dcoreset.InputError, match="unknown column 'aa'"):
        read(path, na_values={"aa": -200})


@pytest.mark.parametrize(("first", "then"), [("a=-200", None), (None, "a=-200")])
def test_update_takes_them_for_part_of_the_problem(tmp_path, first, then):
    table, output = TABLE.replace("..", "5"), tmp_path / "u.parquet"
    data = written(tmp_path, table, "data/1.csv").parent
    dcoreset.update(data, output, **OPTIONS, na_values=first)
    dcoreset.update(data, output, **OPTIONS, na_values=first and first.upper())
    written(tmp_path, table, "data/2.csv")
    with pytest.raises(dcoreset.InputError, match=r"different problems.* has the missing values"):
        dcoreset.update(data, output, **OPTIONS, na_values=then)
    rebuilt = dcoreset.update(data, output, **OPTIONS, na_values=then, on_change="rebuild")
    assert rebuilt.info()["rows"] == (12 if then else 14)
