import json
import os
from pathlib import Path

import pandas as pd
import pytest

import dcoreset
from tests.support.tables import heavy_tailed

FIT = {"command": "fit", "data": "in", "target": "y"}
ELEMENTS = FIT | {"command": "elements", "per-column": 9}


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("in")
    heavy_tailed(50).to_csv("in/t", index=False)
    heavy_tailed(50).to_csv("z", index=False, compression={"method": "zip", "archive_name": "t"})
    dcoreset.reduce("in", target="y").save("core")
    os.symlink("in/t", "link")
    os.symlink("in", "linked")
    os.symlink("core", "core.png")
    os.link("in/t", "twin")


def as_job(keys):
    Path("job").write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
    return "job"


@pytest.mark.parametrize(
    ("job", "message"),
    [
        *(
            (FIT | {key: path}, "one of the inputs")
            for key in ("report", "output")
            for path in ("in/t", "link", "linked/t", "twin", "in/absent/../t", "file:in/t")
        ),
        (FIT | {"data": ["absent", "i*/*"], "report": "in/t"}, "one of the inputs"),
        (FIT | {"data": "zip://t::./z", "report": "z"}, "one of the inputs"),
        (FIT | {"data": "zip://t::./z", "output": "z"}, "one of the inputs"),
        (FIT | {"output": "m", "report": "./m"}, "also the output"),
        (FIT | {"output": "job"}, "also the job file"),
        (FIT | {"report": "job"}, "also the job file"),
        (FIT | {"report": "in/_metadata"}, "a table's log"),
        (FIT | {"command": "update", "output": "c", "report": "in/t"}, "one of the inputs"),
        ({"command": "merge", "coresets": "core", "output": "c", "report": "core"}, "inputs"),
        ({"command": "info", "coreset": "core", "plot": "core.png"}, "one of the inputs"),
        ({"command": "info", "coreset": "core", "plot": "p.png", "report": "p.png"}, "the plot"),
        (ELEMENTS | {"save-elements": "e", "output": "e"}, "also the output"),
        (ELEMENTS | {"save-elements": "job"}, "also the job file"),
        *(
            (FIT | {"output": name}, "placeholders are")
            for name in ("m{date-1d}", "{day}/m", "{{date}}", "m{date", "{run-1}", "${A", "$(date)")
        ),
        (FIT | {"report": "{Date}.json"}, "placeholders are"),
        (FIT | {"output": "{date:YYYY-MM}"}, "like %Y/%m/%d"),
        (FIT | {"output": "{date-9999999999}"}, "beyond the calendar"),
        (FIT | {"data": "{date+3000000}"}, "beyond the calendar"),
        (FIT | {"output": "new/"}, "is a folder"),
        (FIT | {"report": "new/"}, "is a folder"),
        (FIT | {"output": "dbfs:/m"}, "neither a URL nor plainly local"),
    ],
)
def test_a_job_that_would_lose_or_misname_a_file_is_refused(cli, job, message):
    as_job(job)
    before = contents()
    done = cli("run", "job")
    assert (done.code, message in done.err) == (2, True), done.err
    assert {p: kept for p, kept in contents().items() if ".report" not in p.name} == before


def test_a_job_may_run_again_and_report_a_missing_input(cli):
    os.mkdir("{id}")
    job = FIT | {"output": "{id}/m-{date:%Y}.json", "report": "in/_report.json"}
    assert [cli("run", as_job(job), "--date", "2026-01-01").code for _ in range(2)] == [0, 0]
    assert dcoreset.load("{id}/m-2026.json").rows == 50
    assert cli("run", as_job(job | {"data": "absent"})).code == 2
    assert json.loads(Path("in/_report.json").read_text())["status"] == "failed"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("core.csv", "would hold"),
        ("core.CSV.gz", "would hold"),
        ("new/", "is a folder"),
        ("in", "is a folder"),
        ("memory://new/", "is a folder"),
        ("hdfs:/c", "neither a URL"),
        (Path("s3://bucket/c"), "neither a URL"),
        ("s3:bucket/c", "neither a URL"),
        ("zip://c::./z", "inside an archive"),
    ],
)
def test_a_misleading_name_is_refused_everywhere(cli, name, message):
    before, core = contents(), dcoreset.load("core")
    for command in ("reduce", "update", "fit"):
        done = cli(command, "in", "--target", "y", "-o", name)
        assert (done.code, message in done.err) == (2, True), done.err
    for result in (core, core.solve()):
        with pytest.raises(dcoreset.InputError, match=message):
            result.save(name)
    assert contents() == before


@pytest.mark.parametrize("name", ["c.pq", "c.v1.2", "c.parquet.gzip", "at-10:30", "./dbfs:/c"])
def test_other_names_are_free(cli, name):
    assert cli("reduce", "in", "--target", "y", "-o", name).code == 0
    assert len(pd.read_parquet(Path(name).resolve())) == 50


def test_a_state_keeps_the_name_that_it_has(cli):
    cli("update", "in", "--target", "y", "-o", "state")
    os.rename("state", "state.csv")
    heavy_tailed(20, seed=1).to_csv("in/u", index=False)
    assert cli("update", "in", "--target", "y", "-o", "state.csv", "--json").result["rows"] == 70
