import errno
import os
import signal
import subprocess
import sys
from datetime import date
from unittest import mock

import distributed
import fsspec
import numpy as np
import pyarrow as pa
import pytest
import statsmodels.api as sm

import dcoreset
from jobs import sample_trips
from tests.sources.lakehouse import writers
from tests.support.days import twice
from tests.support.engines import before_pass
from tests.support.reading import written
from tests.support.tables import coefficients, heavy_tailed, least_squares, split_xy


def test_only_what_changed_is_read(days, reads, cli):
    def step():
        reads.clear()
        result = cli(*days.command()).result
        days.check()
        return result

    step()
    assert reads == twice(*days.frames)
    before = days.output.stat()
    assert (step()["rows_read"], reads, days.output.stat().st_ino) == (0, {}, before.st_ino)

    rewritten = days.rewrite(1, rows=250)
    result = step()
    assert (reads, result["rows_read"], result["files_read"]) == (twice(rewritten), 250, 1)
    assert (result["new_files"], len(result["removed_files"])) == ([str(rewritten)], 1)

    late = days.add(0)
    step()
    assert (reads, len(days.parts)) == (twice(late), 4)

    days.frames[late] = days.frames[late][:100]
    days.frames[late].drop(columns="day").to_parquet(late)
    assert (step()["changed_files"], reads) == ([str(late)], twice(late))

    days.remove(0)
    step()
    assert (reads, len(days.parts)) == ({}, 2)


@pytest.mark.parametrize(
    ("names", "parts"),
    [
        ("a b c", 3),
        ("part-0 part-1 part-2", 3),
        ("d=1/part-0 d=1/x d=2/part-0", 2),
        ("r=eu/2026-01-01 r=eu/2026-01-02 r=eu/2026-01-03", 3),
        ("01/31/part-0 01/31/part-1 02/01/part-0", 2),
        ("01/30 01/31 02/01", 3),
    ],
)
def test_what_counts_as_a_partition(tmp_path, reads, names, parts):
    frames = [heavy_tailed(50, seed=seed).to_parquet() for seed in range(3)]
    paths = [written(tmp_path / "t", *pair) for pair in zip(frames, names.split(), strict=True)]
    options = {"target": "y", "features": "x0", "on_change": "replace"}
    dcoreset.update(tmp_path / "t", tmp_path / "c", **options)
    assert len(os.listdir(tmp_path / ".c.parts")) == parts
    paths[-1].unlink()
    assert len(dcoreset.update(tmp_path / "t", tmp_path / "c", **options)) == 100
    assert reads == twice(*paths)


def test_days_with_no_usable_row_are_remembered(days, reads):
    days.add(3, y=np.nan)
    days.add(4, rows=0)
    assert "'y' is missing in 300" in "".join(days.update().notes)
    reads.clear()
    new = days.add(5)
    assert (days.update().info()["rows_dropped"], reads) == (300, twice(new))
    days.check(days.rows.dropna())

    before = days.output.read_bytes()
    for number in (0, 1, 2, 5):
        days.remove(number)
    with pytest.raises(dcoreset.InputError, match="no file has a usable row"):
        days.update()
    assert days.output.read_bytes() == before


def test_options_decide_whether_a_part_still_holds(days, reads):
    days.update()
    reads.clear()
    days.update(features=["G", "x1", "x0"], loss=dcoreset.Squared(), threads=1)
    assert reads == {}
    assert len(days.update(size=500)) == 500
    marked = float(days.rows.x0.iloc[0])
    days.update(na_values={"x0": marked})
    days.check(days.rows[days.rows.x0 != marked])
    assert len(days.parts) == 3


def test_one_days_values_do_not_change_what_a_column_is(tmp_path):
    def update(name, rows):
        written(tmp_path / "t", "g,y\n" + rows, name)
        options = {"target": "y", "features": "g", "on_change": "replace"}
        return dcoreset.update(tmp_path / "t", tmp_path / "c", **options).solve()

    written(tmp_path / "t", "g,y\n1,1\n2,2\n", "0.csv")
    assert update("1.csv", "a,5\nb,6\nc,7\n").coef["g=a"] == pytest.approx(4)
    assert update("2.csv", "1,1\n3,9\n").coef["g=3"] == pytest.approx(8)


@pytest.mark.parametrize("on_change", ["replace", "error"])
def test_days_with_one_class(days, on_change):
    days.add(3, y=100.0)
    for path, frame in days.frames.items():
        frame["y"] = np.where(frame.y > 7, "yes", "no")
        frame.drop(columns="day").to_parquet(path)
    options = {"features": "x0", "offset": "x1", "loss": "logistic", "size": 5000}
    days.update(on_change=on_change, **options)
    days.add(4, y="no")
    model, rows = days.update(on_change=on_change, **options).solve(), days.rows
    x, family = sm.add_constant(rows.x0.to_numpy()), sm.families.Binomial()
    best = sm.GLM((rows.y == "yes").to_numpy(float), x, family, offset=rows.x1.to_numpy()).fit()
    np.testing.assert_allclose(coefficients(model), best.params, atol=1e-5)
    with pytest.raises(dcoreset.InputError, match="has the offset 'x1', and this job has none"):
        days.update(on_change=on_change, **options | {"offset": None})


def test_more_parts_than_fit_in_one_merge(days, budgets):
    budgets(merged_bytes=20_000)
    days.add(*range(3, 9))
    assert len(days.update()) == 200
    days.check()


@pytest.mark.parametrize("name", ["core.parquet", "w=30 [a].parquet"])
def test_parts_are_no_ones_input(days, name):
    days.output = days.data / name
    for _ in range(2):
        days.update()
        days.check()
    days.output.unlink()
    for data in (days.data, f"{days.data}/**", f"{days.data}/*/*"):
        assert dcoreset.fit(data, target="y", features="x0").rows == 900


def test_a_lost_or_damaged_part_is_made_again(days, reads):
    days.update()
    lost, damaged, _ = days.parts
    lost.unlink()
    damaged.write_bytes(damaged.read_bytes()[:-20])
    foreign = written(lost.parent, "mine", "notes.txt")
    reads.clear()
    days.update()
    days.check()
    assert (len(reads), len(days.parts), foreign.exists()) == (2, 4, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stage", "is_committed", "read_again"),
    [
        ("os:replace", False, 2),
        ("dcoreset.updating:merge", False, 0),
        ("fsspec.implementations.local:LocalFileSystem:rm_file", True, 0),
    ],
)
def test_a_killed_run_leaves_a_whole_output(days, reads, stage, is_committed, read_again):
    days.update()
    before = days.rows
    days.rewrite(1)
    days.add(3)
    killed = subprocess.run([sys.executable, "-m", "tests.support.crash", stage, *days.command()])
    assert killed.returncode == -signal.SIGKILL
    days.check(days.rows if is_committed else before)
    reads.clear()
    days.update()
    days.check()
    assert len(reads) == read_again
    days.remove(1)
    days.remove(3)
    days.update()
    assert len(days.parts) == 2


@pytest.mark.parametrize("writes", range(3))
def test_a_disk_that_fills_at_any_write(days, monkeypatch, writes):
    days.update()
    before, left, original = days.rows, iter(range(writes)), os.fsync

    def fsync(descriptor):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        original(descriptor)

    days.rewrite(1)
    days.add(3)
    with monkeypatch.context() as patched, pytest.raises(OSError, match="No space"):
        patched.setattr(os, "fsync", fsync)
        days.update()
    days.check(before)
    days.update()
    days.check()
    assert len(days.parts) == 4


def test_a_run_that_is_overtaken_spoils_nothing(days, reads):
    days.update()
    days.add(3)
    # The other run also removes the parts that this one counts on.
    overtaken = before_pass(2, lambda: days.update(seed=1))
    with overtaken, pytest.raises(OSError, match="another run updated"):
        days.update()
    days.check()
    reads.clear()
    days.update(seed=1)
    assert (reads, len(days.parts)) == ({}, 4)


@pytest.mark.slow
def test_runs_at_once(days):
    days.update()
    days.rewrite(1)
    days.add(3)
    racers = [
        subprocess.Popen([sys.executable, "-m", "dcoreset", *days.command()]) for _ in range(3)
    ]
    assert {0} <= {racer.wait() for racer in racers} <= {0, 1}
    days.check()
    assert len(days.parts) == 4


def test_one_output_through_every_policy(days):
    for number, policy in enumerate(["error", "replace", "error", "keep", "replace", "rebuild"], 3):
        days.add(number)
        days.update(on_change=policy)
        days.check()
    days.rewrite(0)
    days.update(on_change="keep")
    days.update()
    days.check()


def test_engines_agree(days, engine, tmp_path):
    here = days.update(loss="huber").to_arrow()
    days.output = tmp_path / "there.parquet"
    assert days.update(loss="huber", engine=engine).to_arrow() == here


def test_one_dask_cluster_serves_every_partition(days, monkeypatch):
    started = mock.Mock(wraps=distributed.LocalCluster)
    monkeypatch.setattr(distributed, "LocalCluster", started)
    days.update(engine="dask", threads=1)
    days.check()
    assert [call.kwargs["threads_per_worker"] for call in started.call_args_list] == [1]


def test_in_an_object_store(lake, reads):
    def rows():
        options = {"target": "minutes", "size": 100, "on_change": "replace"}
        return dcoreset.update(lake, f"{lake}/core.parquet", **options).info()["rows"]

    s3 = fsspec.filesystem("s3")
    assert rows() == 60_000
    s3.rm(f"{lake}/trips/day=2026-01-01", recursive=True)
    sample_trips.write(lake, [date(2026, 1, 3), date(2026, 1, 4)])
    assert rows() == rows() == 90_000
    assert list(reads.values()) == [2] * 4
    assert len(s3.ls(f"{lake}/.core.parquet.parts", refresh=True)) == 3


@pytest.mark.parametrize(
    ("make", "partitions"),
    [(writers.delta_with_vectors, 1), (lambda folder: writers.Iceberg(folder, True), 4)],
)
def test_a_table_is_followed_through_any_change(make, partitions, tmp_path, reads):
    made = make(tmp_path)

    def files_read():
        reads.clear()
        options = {"target": "y", "features": "x", "size": 30, "on_change": "replace"}
        core = dcoreset.update(made.path, tmp_path / "core", **options)
        whole = made.own_rows().select(["x", "y"]).to_pandas()
        assert (core.info()["rows"], len(core.info()["snapshots"])) == (len(whole), 1)
        np.testing.assert_allclose(coefficients(core.solve()), least_squares(*split_xy(whole)))
        return len(reads)

    assert [files_read(), files_read()] == [partitions, 0]
    made.append(writers.rows(100, 200))
    assert files_read() == partitions
    made.mark_deleted([3])
    assert files_read() == 1
    made.overwrite(writers.rows(1, 101))
    assert files_read() == partitions
    assert len(os.listdir(tmp_path / ".core.parts")) == partitions


def test_a_table_whose_columns_swapped_names(tmp_path):
    made = writers.delta_by_name(tmp_path)
    options = {"target": "y", "features": "x", "on_change": "replace"}
    dcoreset.update(made.table, tmp_path / "core", **options)
    made.swap_names("x", "y")
    found = dcoreset.update(made.table, tmp_path / "core", **options).to_arrow()
    assert sorted(found["x"].to_pylist()) == sorted(made.own_rows()["x"].to_pylist())


def test_what_cannot_be_followed_or_written_is_refused(days):
    with pytest.raises(dcoreset.InputError, match="not a Table; reduce that, and merge"):
        dcoreset.update(pa.table({"y": [1.0]}), days.output, target="y")
    written(days.output.parent, "in the way", ".core.parquet.parts")
    with pytest.raises(dcoreset.InputError, match="not a writable folder"):
        days.update()
