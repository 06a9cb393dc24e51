import json
import shutil

import pandas as pd
import pytest

import dcoreset
from tests.support import ROOT
from tests.support.reading import written
from tests.support.tables import mixed


def test_a_job_file_of_version_1_is_its_command_line(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("FOLDER", str(tmp_path))
    data = written(tmp_path, mixed(3000).to_csv(index=False), "2026/02/28.csv")
    result = cli(
        "run", ROOT / "tests/fixtures/job-v1.toml", "--date", "2026-03-01", "--json"
    ).result
    flags = (
        "--target y --features x0,g --loss quantile:0.75 --size 200 --no-calibrate --na-values -200"
    )
    cli("reduce", data, *flags.split(), "-o", tmp_path / "direct")
    assert (
        dcoreset.load(tmp_path / "2026-03-01.parquet").to_arrow()
        == dcoreset.load(tmp_path / "direct").to_arrow()
    )
    report = json.loads((tmp_path / "2026-03-01.parquet.report.json").read_text())
    assert (report["status"], report["date"], report["results"]) == ("done", "2026-03-01", [result])


def test_other_commands_as_jobs(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests/fixtures/coreset-v1.parquet", "core")
    mixed(100).to_parquet("table")
    pd.DataFrame({"u": [1, 2], "v": [2, 1]}).to_parquet("arcs")
    for job, key in [
        ('command = "solve"\ncoreset = "core"\noutput = "model"', "coef"),
        ('command = "evaluate"\nmodel = "model"\ndata = ["table"]', "mean_loss"),
        ('command = "merge"\ncoresets = "core"\noutput = "less"\nsize = 50', "distortion"),
        ('command = "info"\ncoreset = "less"', "calibration"),
        ('command = "elements"\ndata = "table"\ntarget = "y"\nper-column = 50', "standard_errors"),
        (
            'command = "graph"\ndata = "arcs"\nfrom = "u"\nto = "v"\nsize = 5\noutput = "few"',
            "vertices",
        ),
    ]:
        assert (
            key
            in cli("run", written(tmp_path, job.encode("utf-8-sig"), "job.toml"), "--json").result
        )


FIT = 'command = "fit"\ndata = "t.csv"\n'


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (FIT + 'taget = "y"', "unknown key 'taget'; did you mean 'target'?"),
        (FIT + 'size = "big"', "size must be a whole number"),
        (FIT + "calibrate = true\nno-calibrate = true", "given twice"),
        (FIT + 'output = "${NOT_SET_ANYWHERE}/x"', "NOT_SET_ANYWHERE is not set"),
        (FIT + "output = 3", "must be a path"),
        (FIT + "version = 2", "newer dcoreset"),
        ('command = "reduce"\ndata = "t.csv"', "'output' is required"),
        ('command = "elements"\ndata = "t.csv"', "per_column is required"),
        ('command = "fitt"', "did you mean 'fit'"),
        ('data = "t.csv"', '"command" is required'),
        ("command = fit", "not valid TOML"),
    ],
)
def test_a_bad_job_is_refused_by_name(cli, tmp_path, job, message):
    done = cli("run", written(tmp_path, job, "job.toml"))
    assert done.code == 2
    assert message in done.err
