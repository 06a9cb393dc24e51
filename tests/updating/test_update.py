import errno
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from datetime import date

import fsspec
import numpy as np
import pandas as pd
import pytest

import dcoreset
from dcoreset.api.inputs import read_coreset
from dcoreset.storage.urls import location_of
from jobs import sample_trips
from tests.support import ROOT
from tests.support.engines import before_pass
from tests.support.services import run
from tests.support.tables import coefficients, heavy_tailed, least_squares, split_xy


class Nightly:
    """A folder that grows by 2,000 rows a day, and the command that keeps its coreset."""

    def __init__(self, folder):
        self.data, self.output = folder / "data", folder / "core.parquet"
        self.data.mkdir()
        self.command = [
            "update",
            str(self.data),
            "--target",
            "y",
            "--size",
            "400",
            "-o",
            str(self.output),
            "--json",
        ]

    def add(self, *days):
        for day in days:
            heavy_tailed(2000, seed=day).to_parquet(self.data / f"{day}.parquet")

    def check_counts_each_row_once(self):
        core, frame = dcoreset.load(self.output), pd.read_parquet(self.data)
        assert core.info()["rows"] == len(frame)
        np.testing.assert_allclose(
            coefficients(core.solve()), least_squares(*split_xy(frame)), atol=1e-7
        )


@pytest.fixture
def nightly(tmp_path, cli):
    nightly = Nightly(tmp_path)
    nightly.add(1, 2)
    assert len(cli(*nightly.command).result["new_files"]) == 2
    return nightly


def test_only_new_files_are_read(nightly, cli, opened):
    before = nightly.output.stat()
    assert cli(*nightly.command).result["new_files"] == []
    assert (nightly.output.stat().st_mtime_ns, nightly.output.stat().st_ino) == (
        before.st_mtime_ns,
        before.st_ino,
    )

    heavy_tailed(0).to_parquet(empty := nightly.data / "empty.parquet")
    assert cli(*nightly.command).result["rows"] == 4000
    heavy_tailed(2000, seed=3).assign(later_column=1).to_parquet(new := nightly.data / "3.parquet")
    assert cli(*nightly.command).result["size"] == 400
    assert {path for path in opened if "/data/" in path} == {str(new), str(empty)}
    nightly.check_counts_each_row_once()


@pytest.mark.parametrize("event", ["changed", "removed", "renamed"])
def test_a_file_that_differs_is_noticed_and_never_counted_twice(nightly, cli, event):
    file, before = nightly.data / "1.parquet", nightly.output.read_bytes()
    {
        "changed": lambda: heavy_tailed(2500, seed=9).to_parquet(file),
        "removed": file.unlink,
        "renamed": lambda: file.rename(nightly.data / "9.parquet"),
    }[event]()
    nightly.add(3)
    refused = cli(*nightly.command)
    assert (refused.code, "1.parquet" in refused.err, nightly.output.read_bytes()) == (
        2,
        True,
        before,
    )
    for _ in range(2):
        assert cli(*nightly.command, "--on-change", "keep").result["rows"] == 6000
    assert cli(*nightly.command, "--on-change", "rebuild").code == 0
    nightly.check_counts_each_row_once()


def test_another_problem_or_a_foreign_output_is_refused(nightly, cli):
    nightly.add(3)
    assert "different problems" in cli(*nightly.command, "--loss", "absolute").err
    shutil.copy(ROOT / "tests/fixtures/coreset-v1.parquet", nightly.output)
    assert "was not made by `update`" in cli(*nightly.command).err


def test_the_state_of_version_1_still_opens(cli, tmp_path):
    nightly = Nightly(tmp_path)
    nightly.add(3)
    shutil.copy(ROOT / "tests/fixtures/state-v1.parquet", nightly.output)
    result = cli(*nightly.command, "--on-change", "keep").result
    assert (result["rows"], result["removed_files"]) == (4000, ["memory:///days/1.parquet"])


def test_the_state_of_version_2_still_opens():
    """Its list of files lies outside the footer, and it follows a table."""
    path = ROOT / "tests/fixtures/state-v2.parquet"
    header = read_coreset(location_of(path)).header
    assert [entry.stamp for entry in header.inputs] == ["logged:"] * 2
    assert dcoreset.info(path)["snapshots"] == [
        {"format": "Delta Lake", "table": "s3://lake/trips", "version": "1"}
    ]


def test_a_list_of_files_that_would_outgrow_the_footer(nightly, cli, budgets):
    budgets(footer_inputs=2)
    for day in (3, 4):
        nightly.add(day)
        assert len(cli(*nightly.command).result["new_files"]) == 1
    nightly.check_counts_each_row_once()
    assert dcoreset.info(nightly.output)["version"] == 2
    assert len(pd.read_parquet(nightly.output)) == 400
    data = nightly.output.read_bytes()
    assert b"3.parquet" not in data

    last = len(data) - 9 - int.from_bytes(data[-8:-4], "little")
    nightly.output.write_bytes(data[:last] + bytes([data[last] ^ 1]) + data[last + 1 :])
    assert "list of files is not the one that was saved" in cli(*nightly.command).err


@pytest.mark.slow
@pytest.mark.parametrize(
    "stage",
    [
        "dcoreset.maths.algebra.factor.Factor:merge",
        "dcoreset.methods.coreset.reduce:plan_sample",
        "dcoreset.maths.sampling.priority.Sampler:sample",
        "dcoreset.updating:merge",
        "os:fsync",
        "os:replace",
    ],
)
def test_a_killed_driver_loses_nothing(nightly, cli, stage):
    before = nightly.output.read_bytes()
    nightly.add(3, 4)
    killed = subprocess.run([sys.executable, "-m", "tests.support.crash", stage, *nightly.command])
    assert (killed.returncode, nightly.output.read_bytes()) == (-signal.SIGKILL, before)
    assert cli(*nightly.command).code == 0
    nightly.check_counts_each_row_once()


def test_a_full_disk_loses_nothing(nightly, cli, monkeypatch):
    before = nightly.output.read_bytes()
    nightly.add(3)
    cramped = subprocess.run(
        [sys.executable, "-B", "-m", "dcoreset", *nightly.command],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
        capture_output=True,
        text=True,
    )
    assert (cramped.returncode, "Traceback" in cramped.stderr) == (1, False)

    def no_space(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patched:
        patched.setattr(os, "fsync", no_space)
        assert "No space left" in cli(*nightly.command).err
    assert nightly.output.read_bytes() == before
    assert {path.name for path in nightly.output.parent.iterdir()} == {"data", "core.parquet"}
    assert cli(*nightly.command).code == 0
    nightly.check_counts_each_row_once()


@pytest.mark.slow
def test_runs_at_once_cannot_corrupt_the_state(nightly):
    nightly.add(3, 4)
    racers = [
        subprocess.Popen([sys.executable, "-m", "dcoreset", *nightly.command]) for _ in range(4)
    ]
    assert 0 in (codes := {racer.wait() for racer in racers})
    assert codes <= {0, 1}
    nightly.check_counts_each_row_once()


def test_an_overtaken_run_gives_way(nightly, cli):
    def overtake():
        nightly.add(4)
        assert cli(*nightly.command).code == 0

    nightly.add(3)
    with before_pass(2, overtake):
        assert "another run updated" in cli(*nightly.command).err
    nightly.check_counts_each_row_once()


@pytest.mark.slow
def test_the_nightly_job_over_s3(lake):
    script = (
        (ROOT / "jobs/crontab")
        .read_text()
        .splitlines()[-1]
        .split()[5]
        .replace("/opt/dcoreset", str(ROOT))
    )
    run(script, "--date", "2026-01-03")
    sample_trips.write(lake, [date(2026, 1, 3)])
    run(script, "--date", "2026-01-04")
    model, s3 = dcoreset.load(f"{lake}/models/2026-01-04.json"), fsspec.filesystem("s3")
    assert (model.rows, model.coef["distance"]) == (90_000, pytest.approx(2.5, abs=0.05))
    s3.invalidate_cache()
    [report] = s3.glob(f"{lake}/reports/2026-01-04/update-*.json")
    assert json.loads(s3.cat(report))["results"][0]["new_files"] == [
        f"{lake}/trips/day=2026-01-03/part-0.parquet"
    ]
