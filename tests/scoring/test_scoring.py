"""`dcoreset predict`: what it writes, and what a reader finds after a fault."""

import json
import os
import subprocess
import sys
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fsspec.implementations.local import LocalFileSystem
from s3fs import S3FileSystem
from scipy.special import expit

import dcoreset
from dcoreset.storage import folders
from dcoreset.storage.urls import location_of
from tests.support import slow_case
from tests.support.fatal_writes import FatalFolder
from tests.support.predictions import by_hand, files, outcomes
from tests.support.services import run
from tests.support.tables import mixed, write_parts

FRAME = mixed(3000)
PROBLEM = {"target": "y", "features": "x0,x1,g"}


@pytest.fixture(scope="module")
def model():
    return dcoreset.fit(FRAME, **PROBLEM)


@pytest.fixture(scope="module")
def saved(model, tmp_path_factory):
    model.save(path := tmp_path_factory.mktemp("model") / "model.json")
    return path


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_parts(FRAME, tmp_path_factory.mktemp("data"), 6)


@pytest.fixture(scope="module")
def undisturbed(model, data, tmp_path_factory):
    dcoreset.predict(model, data, folder := tmp_path_factory.mktemp("scores"), keep="id")
    return files(folder)


def test_every_engine_writes_the_same_files(engine, model, data, undisturbed, tmp_path):
    done = dcoreset.predict(model, data, tmp_path, keep="id", engine=engine)
    assert files(tmp_path) == undisturbed
    assert (done.files, done.rows, done.rows_missing) == (6, 3000, FRAME.x1.isna().sum())
    table = pq.read_table(tmp_path)
    assert table.column_names == list(done.columns) == ["id", "prediction"]
    assert table["id"].to_pylist() == list(FRAME.id)
    assert table["prediction"].null_count == done.rows_missing > 0
    np.testing.assert_allclose(table["prediction"], by_hand(model, FRAME))


@pytest.mark.slow
def test_frames_as_input(model, data, spark, tmp_path):
    for frame in (FRAME, dd.from_pandas(FRAME, 3), spark.read.parquet(str(data)).repartition(3)):
        dcoreset.predict(model, frame, tmp_path, keep="id,g")
        found = pd.read_parquet(tmp_path).sort_values("id")
        assert list(found.g) == list(FRAME.g)
        np.testing.assert_allclose(found.prediction, by_hand(model, FRAME))
    assert spark.read.parquet(str(tmp_path)).where("prediction is not null").count() == model.rows


def test_the_command_and_the_job(cli, saved, data, undisturbed, tmp_path):
    result = cli("predict", saved, data, "-o", tmp_path / "a", "--keep", "ID", "--json").result
    assert (result["rows"], result["passes"], result["columns"]) == (3000, 1, ["id", "prediction"])
    job = f'command = "predict"\nmodel = "{saved}"\ndata = "{data}"\nkeep = ["id"]\n'
    (tmp_path / "job.toml").write_text(job := f'{job}output = "{tmp_path}/b/"\n')
    assert cli("run", tmp_path / "job.toml").code == 0
    assert json.loads((tmp_path / "b.report.json").read_text())["status"] == "done"
    (tmp_path / "job.toml").write_text(f'{job}report = "{tmp_path}/b/report.json"\n')
    assert "would lie among the files" in cli("run", tmp_path / "job.toml").err
    assert files(tmp_path / "a") == files(tmp_path / "b") == undisturbed


def test_a_local_run_imports_little(saved, data, tmp_path):
    script = "import sys; from dcoreset.cli import main; main(sys.argv[1:]); print(*sys.modules)"
    loaded = run(sys.executable, "-c", script, "predict", saved, data, "-o", tmp_path, "--keep=id")
    assert pq.read_table(tmp_path).num_rows == 3000
    assert not {"pandas", "scipy", "pyarrow.compute"} & set(loaded.split())


def test_several_models_give_several_columns(model, data, tmp_path):
    def columns(models):
        names = dcoreset.predict(models, data, tmp_path).columns
        for name, each in zip(names, models, strict=True):
            np.testing.assert_allclose(pd.read_parquet(tmp_path)[name], by_hand(each, FRAME))
        return [name.removeprefix("prediction_") for name in names]

    quantiles = dcoreset.fit(FRAME[:300], **PROBLEM, loss="quantile:0.1,0.9")
    assert columns(quantiles) == ["quantile_0_1", "quantile_0_9"]
    path = dcoreset.fit(FRAME, target="y,x2", features="x0", penalty="l2:1,10")
    assert columns(path) == ["y_l2_1", "y_l2_10", "x2_l2_1", "x2_l2_10"]
    assert columns([model, dcoreset.fit(FRAME, target="y", features="x2")]) == ["1", "2"]
    with pytest.raises(dcoreset.InputError, match="different --na-values"):
        columns([model, dcoreset.fit(FRAME, **PROBLEM, na_values=-9)])


@pytest.mark.parametrize(
    ("loss", "mean"), [("logistic", expit), ("poisson", np.exp), ("tweedie:1.5", np.exp)]
)
def test_the_mean_and_the_linear_predictor(cli, tmp_path, loss, mean):
    frame, path = outcomes(500), tmp_path / "model.json"
    target = loss.partition(":")[0]
    model = dcoreset.fit(frame, target=target, features="x0,x1", offset="o", loss=loss)
    model.save(path)
    frame = frame[["x0", "x1"]].assign(o=frame.o.mask(frame.index == 3))
    data, linear = write_parts(frame, tmp_path / "data", 2), by_hand(model, frame) + frame.o
    for flags, expected in (([], mean(linear)), (["--linear"], linear)):
        assert cli("predict", path, data, "-o", tmp_path / "out", *flags).code == 0
        np.testing.assert_allclose(pd.read_parquet(tmp_path / "out").prediction, expected)
        np.testing.assert_allclose(model.predict(frame, linear=bool(flags)), expected)
        np.testing.assert_allclose(model.transform(frame, linear=bool(flags)).prediction, expected)


def test_expressions_and_a_filter(engine, tmp_path):
    model = dcoreset.fit(FRAME[FRAME.g != "c"], target="y", features="log(x0),x2:g")
    FRAME.to_csv(data := tmp_path / "t.csv", index=False, sep=";", decimal=",")
    options = {"keep": "id,x0,w", "where": "id >= 100 and w > 1.5", "unseen": "missing"}
    done = dcoreset.predict(model, data, tmp_path / "out", **options, engine=engine)
    rows, found = FRAME.query(options["where"]), pd.read_parquet(tmp_path / "out")
    np.testing.assert_allclose(found[["id", "x0", "w"]], rows[["id", "x0", "w"]])
    logged, *slopes = model.coef.values()
    slope = rows.g.map(dict(zip("abd", slopes, strict=True)))
    expected = model.intercept + logged * np.log(rows.x0.where(rows.x0 > 0)) + slope * rows.x2
    np.testing.assert_allclose(found.prediction, expected)
    np.testing.assert_allclose(model.transform(rows, unseen="missing").prediction, expected)
    assert done.rows_unseen == ((rows.g == "c") & (rows.x0 > 0)).sum()
    assert (
        f"rows with no prediction as 'log(x0)' is undefined: {(rows.x0 <= 0).sum()}" in done.notes
    )


def test_missing_values_and_unseen_levels(model, tmp_path):
    frame = FRAME.dropna()[:5].assign(g=["a", "new", None, "b", "b"], x0=[1, 2, 3, -9, 5])
    predict = partial(dcoreset.predict, model, frame, tmp_path, na_values=-9)
    with pytest.raises(dcoreset.InputError, match=r"row 2: .* level 'new'; --unseen"):
        predict()
    with pytest.raises(dcoreset.InputError, match="row 3: the column 'g' has a missing value"):
        predict(missing="error")
    for policy, nulls in (("baseline", [2, 3]), ("missing", [1, 2, 3])):
        with pytest.warns(dcoreset.ResultWarning, match="1 row has an unseen level of 'g'"):
            done = predict(unseen=policy)
        assert (done.rows, done.rows_missing, done.rows_unseen) == (5, len(nulls), 1)
        assert list(np.flatnonzero(pd.read_parquet(tmp_path).prediction.isna())) == nulls


def test_kept_text_has_its_types(model, tmp_path):
    (tmp_path / "t.csv").write_text(
        "id;zip;x0;x1;g;price;day;word\n"
        "9007199254740993;007;1;1,5;a;1.234,5;2026-01-02;NA\n"
        "NA;120;2;2,5;b;1.000;;\n"
    )
    keep = "id,zip,x0,g,price,day,word"
    dcoreset.predict(model, tmp_path / "t.csv", tmp_path / "out", keep=keep)
    found = pq.read_table(tmp_path / "out").drop(["prediction"])
    assert found.to_pydict() == {
        "id": [9007199254740993, None],
        "zip": ["007", "120"],
        "x0": [1, 2],
        "g": ["a", "b"],
        "price": [1234.5, 1000.0],
        "day": [pd.Timestamp("2026-01-02").date(), None],
        "word": ["NA", ""],
    }
    assert found["x0"].type == pa.int64()


@pytest.mark.parametrize(("late", "kept"), [("1.5", 1.5), ("007", "007"), ("9" * 30, "9" * 30)])
def test_a_late_value_widens_a_kept_column(model, tmp_path, late, kept):
    (tmp_path / "t.csv").write_text("k,x0,x1,g\n" + "1,1,1,a\n" * 150_000 + f"{late},1,1,a\n")
    done = dcoreset.predict(model, tmp_path / "t.csv", tmp_path / "out", keep="k")
    column = pq.read_table(tmp_path / "out")["k"]
    assert (done.passes, len(column), column[-1].as_py()) == (2, 150_001, kept)
    assert len(files(tmp_path / "out")) == done.files + 1


def test_files_that_differ_in_type_give_one_schema(model, tmp_path):
    for day, own in enumerate([pa.array([1], pa.int32()), pa.array([None]), pa.array([2**40])]):
        (folder := tmp_path / "in" / f"day={day}").mkdir(parents=True)
        pq.write_table(pa.table({"k": own, "x0": [1], "x1": [1], "g": ["a"]}), folder / "t.parquet")
    dcoreset.predict(model, tmp_path / "in", tmp_path / "out", keep="k,day")
    parts = [pq.read_table(path) for path in sorted((tmp_path / "out").glob("*.parquet"))]
    found = pa.concat_tables(parts).to_pydict()
    assert (found["k"], found["day"]) == ([1, None, 2**40], [0, 1, 2])


def test_a_dask_column_of_objects_keeps_its_type(model, tmp_path):
    pq.write_table(pa.table(FRAME[:2]).append_column("k", [[[1], [2, 3]]]), tmp_path / "t.parquet")
    dcoreset.predict(model, dd.read_parquet(tmp_path / "t.parquet"), tmp_path / "out", keep="k")
    assert pq.read_table(tmp_path / "out")["k"].to_pylist() == [[1], [2, 3]]


def test_a_model_with_no_features(tmp_path):
    FRAME.to_csv(data := tmp_path / "t.csv", index=False)
    for keep in ([], ["x0"]):
        dcoreset.predict(
            dcoreset.fit(FRAME, target="y", features=[]), data, tmp_path / "out", keep=keep
        )
        expected = FRAME[keep].assign(prediction=FRAME.y.mean())
        pd.testing.assert_frame_equal(
            pd.read_parquet(tmp_path / "out"), expected, check_column_type=False
        )


def test_a_large_split_is_written_in_pieces(model, tmp_path, budgets):
    budgets(prediction_file_bytes=1, batch_bytes=20_000, parquet_held_bytes=20_000)
    data = write_parts(FRAME, tmp_path / "in", 1)
    assert dcoreset.predict(model, data, tmp_path / "out", keep="id").files > 2
    assert list(pd.read_parquet(tmp_path / "out").id) == list(FRAME.id)


def test_a_second_run_replaces_the_first(model, data, tmp_path):
    (tmp_path / ".gitkeep").touch()
    dcoreset.predict(model, data, tmp_path, keep="id")
    dcoreset.predict(model, FRAME[:7], tmp_path)
    assert pd.read_parquet(tmp_path).shape == (7, 1)
    assert (tmp_path / ".gitkeep").exists()


def test_a_failed_run_changes_nothing(model, data, undisturbed, tmp_path):
    bad = write_parts(FRAME.assign(g=FRAME.g.mask(FRAME.id == 2900, "new")), tmp_path / "bad", 6)
    dcoreset.predict(model, data, tmp_path / "old", keep="id")
    for name in ("old", "new"):
        with pytest.raises(dcoreset.InputError, match=r"0005.parquet, row 401: .* unseen level"):
            dcoreset.predict(model, bad, tmp_path / name)
    assert files(tmp_path / "old") == undisturbed
    assert not (tmp_path / "new").exists()


PUBLISHING = "dcoreset.storage.folders:Folder:publish"
RENAMING = "fsspec.implementations.local:LocalFileSystem:mv"


def crash(where, *arguments):
    command = [sys.executable, "-m", "tests.support.crash", where, "predict", *map(str, arguments)]
    assert subprocess.run(command, check=False).returncode == -9


@pytest.mark.slow
def test_what_a_crash_leaves(model, saved, data, undisturbed, spark, tmp_path):
    def is_refused():
        with pytest.raises(pa.ArrowInvalid, match="INCOMPLETE"):
            pd.read_parquet(tmp_path)
        with pytest.raises(dcoreset.InputError, match="INCOMPLETE"):
            dcoreset.fit(tmp_path, target="prediction")
        with pytest.raises(Exception, match="INCOMPLETE"):
            spark.read.parquet(str(tmp_path)).count()
        return not (tmp_path / "_SUCCESS").exists()

    def is_mended():
        dcoreset.predict(model, data, tmp_path, keep="id")
        return files(tmp_path) == undisturbed

    crash(PUBLISHING, saved, data, "-o", tmp_path)
    assert is_refused() and is_mended()
    crash(PUBLISHING, saved, data, "-o", tmp_path)
    assert list(pd.read_parquet(tmp_path).id) == list(FRAME.id)
    assert spark.read.parquet(str(tmp_path)).count() == 3000
    crash(RENAMING, saved, data, "-o", tmp_path)
    assert is_refused() and is_mended()


def test_a_fault_while_publishing_leaves_the_barrier(model, data, tmp_path, monkeypatch):
    def move(fs, old, new, original=LocalFileSystem.mv):
        if "part-00003" in new:
            raise OSError("scripted fault")
        original(fs, old, new)

    monkeypatch.setattr(LocalFileSystem, "mv", move)
    with pytest.raises(OSError, match="scripted fault"):
        dcoreset.predict(model, data, tmp_path)
    with pytest.raises(pa.ArrowInvalid, match="INCOMPLETE"):
        pd.read_parquet(tmp_path)


@pytest.mark.slow
def test_a_killed_dask_worker_changes_nothing(
    dask_client, model, data, undisturbed, tmp_path, monkeypatch
):
    workers = dask_client.run(os.getpid).values()
    monkeypatch.setattr(folders, "Folder", partial(FatalFolder, marker=str(tmp_path / "victim")))
    done = dcoreset.predict(model, data, tmp_path / "out", keep="id", engine="dask")
    assert int((tmp_path / "victim").read_text()) in workers
    assert (files(tmp_path / "out"), done.rows) == (undisturbed, 3000)
    dask_client.wait_for_workers(2, timeout=60)


def test_a_worker_that_lacks_the_folder_says_so(tmp_path):
    with pytest.raises(dcoreset.InputError, match="to a folder that they share"):
        folders.Folder(location_of(tmp_path / "on-the-driver"), "0" * 32).add(b"PAR1")


def test_of_two_runs_at_once_the_later_wins(model, data, undisturbed, tmp_path):
    with folders.claimed(location_of(tmp_path)) as earlier:
        draft = earlier.add(b"PAR1")
        dcoreset.predict(model, data, tmp_path, keep="id")
        with pytest.raises(dcoreset.InputError, match="another run has taken it over"):
            earlier.add(b"PAR1")
        with pytest.raises(OSError, match="another run has taken over"):
            earlier.publish([draft])
    assert files(tmp_path) == undisturbed


def objects(url):
    store = S3FileSystem(skip_instance_cache=True)
    return {path.rpartition("/")[2]: store.cat_file(path) for path in store.find(url)}


def test_an_object_store(model, data, undisturbed, lake):
    url = f"{lake}/scores"
    dcoreset.predict(model, FRAME, url)
    dcoreset.predict(model, data, url, keep="id")
    with pytest.raises(dcoreset.InputError, match="unseen level"):
        dcoreset.predict(model, FRAME.assign(g="new"), url)
    assert objects(url) == undisturbed
    assert dcoreset.fit(url, target="prediction").rows == model.rows
    for taken, cause in [
        (f"{lake}/trips", "not dcoreset's predictions"),
        (f"{url}/_SUCCESS", "is a file"),
        ("s3://no-such-bucket/scores", "does not exist"),
    ]:
        with pytest.raises(dcoreset.InputError, match=cause):
            dcoreset.predict(model, data, taken)


@pytest.mark.parametrize("engine", ["dask", slow_case("spark")], indirect=True)
def test_workers_write_to_a_store(engine, model, data, undisturbed, lake, store):
    url, options = f"{lake}/scores", {"endpoint_url": store}
    dcoreset.predict(model, data, url, keep="id", engine=engine, storage_options=options)
    assert objects(url) == undisturbed


def test_no_other_file_is_replaced(model, tmp_path):
    data, other = (write_parts(FRAME, tmp_path / name, 1) for name in ("data", "other"))
    (tmp_path / "link").symlink_to(data)
    before = files(data)
    for given, output, cause in [
        (data, data, "holds the input"),
        (data, tmp_path, "holds the input"),
        (data / "0000.parquet", tmp_path / "link", "holds the input"),
        (data, tmp_path / "link" / "scores", "lies inside the input"),
        (tmp_path / "d*", tmp_path / "done" / "scores", "lies inside the input"),
        (data, other, "not dcoreset's predictions: '0000.parquet'"),
        (data, other / "0000.parquet", "not a writable folder"),
        (data, tmp_path / "scores.csv", "would hold Parquet"),
    ]:
        with pytest.raises(dcoreset.InputError, match=cause):
            dcoreset.predict(model, given, output)
    assert files(data) == files(other) == before
    assert dcoreset.predict(model, data, data / "_scores").rows == 3000
    assert dcoreset.predict(model, data / "*.parquet", data / "scores").rows == 3000


def test_bad_input_is_refused_by_name(model, tmp_path):
    for frame, keep, cause in [
        (FRAME, "idd", "did you mean 'id'"),
        (FRAME.assign(Prediction=0), "Prediction", "named 'Prediction' already"),
        (FRAME.drop(columns="g"), None, "lacks the column 'g'"),
        (FRAME, "log(x0)", "takes real columns"),
        (FRAME[:0], None, "has no rows"),
    ]:
        with pytest.raises(dcoreset.InputError, match=cause):
            dcoreset.predict(model, frame, tmp_path / "out", keep=keep)
    with pytest.raises(dcoreset.InputError, match="predict takes a model"):
        dcoreset.predict(dcoreset.reduce(FRAME, **PROBLEM), FRAME, tmp_path / "out")
    assert not (tmp_path / "out").exists()
