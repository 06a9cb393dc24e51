"""Any date can be run again, rehearsed, or sent elsewhere."""

import json
import shutil
from datetime import date, datetime, timedelta

import numpy as np
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

import dcoreset
from jobs import sample_trips
from tests.support import ROOT, slow_case
from tests.support.days import counted_reads
from tests.support.reading import written


def day(number):
    return date(2026, 1, 1) + timedelta(number)


def add(lake, number, name="part-0"):
    """Later days have a zone that sorts before all the others."""
    frame = sample_trips.trips(day(number), 600).to_pandas()
    frame.loc[: number // 3 * 5 - 1, "zone"] = "abbey"
    (folder := lake / "trips" / f"day={day(number)}").mkdir(parents=True, exist_ok=True)
    frame.to_parquet(path := folder / f"{name}.parquet")
    return path


@pytest.fixture
def lake(tmp_path, monkeypatch):
    monkeypatch.setenv("LAKE", str(tmp_path))
    for number in range(4):
        add(tmp_path, number)
    return tmp_path


def run(name, number, **options):
    return dcoreset.run(ROOT / f"conf/{name}.toml", date=day(number), size=400, **options)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


JOBS = {
    "nightly": ("trips", {}),
    "window": ("last-30-days", {"where": "day >= '{date-3}' and day < '{date}'"}),
}


@pytest.mark.parametrize("days", [6, slow_case(31)])
@pytest.mark.parametrize("job", JOBS)
def test_backfills_in_any_order_give_each_date_its_model(lake, job, days):
    (name, options), paths = JOBS[job], [add(lake, number) for number in range(days)]

    def month(order):
        shutil.rmtree(lake / "coresets", ignore_errors=True)
        with counted_reads() as reads:
            for number in order:
                run(job, number, **options)
        assert reads == dict.fromkeys(map(str, paths), 2)  # the two passes of one reduction
        dated = [lake / f"coresets/{name}/{day(n)}.parquet" for n in range(1, days + 1)]
        return [
            dcoreset.solve(own).to_dict() for own in (*dated, lake / f"coresets/{name}.parquet")
        ]

    in_order = month(range(1, days + 1))
    rows = [600 * (n if job == "nightly" else min(n, 3)) for n in (*range(1, days + 1), days)]
    assert [model["rows"] for model in in_order] == rows
    shuffled = np.random.default_rng(0).permutation(np.arange(1, days + 1)).tolist()
    assert month([*shuffled, 1, 4]) == in_order


def test_a_backfill_leaves_the_output_and_its_cache_alone(lake):
    run("window", 4, where="day >= '{date-2}' and day < '{date}'")
    before = snapshot(lake / "coresets")
    report = run("window", 2, where="day >= '{date-2}' and day < '{date}'")
    assert before.items() < snapshot(lake / "coresets").items()
    assert report["results"][0]["output"].endswith("last-30-days/2026-01-03.parquet")
    assert any("a backfill" in note for note in report["notes"])


def test_a_late_file_gives_what_a_first_run_would(lake):
    run("nightly", 4)
    add(lake, 1, "late")
    run("nightly", 4)
    assert len(list((lake / "coresets/.trips.parquet.parts").iterdir())) == 4
    rerun = dcoreset.load(lake / "coresets/trips/2026-01-05.parquet").to_arrow()
    shutil.rmtree(lake / "coresets")
    run("nightly", 4)
    assert dcoreset.load(lake / "coresets/trips.parquet").to_arrow() == rerun


def test_with_no_history_a_window_that_moves_back_is_told(lake):
    options = {"target": "minutes", "features": "distance", "on_change": "replace"}
    dcoreset.update(lake / "trips", lake / "o.parquet", **options, where="day < '2026-01-04'")
    with pytest.warns(dcoreset.ResultWarning, match="has moved back"):
        dcoreset.update(lake / "trips", lake / "o.parquet", **options, where="day < '2026-01-03'")
    for history, message in {
        "trips/h.parquet": "inside the input",
        "o.parquet": "also the",
    }.items():
        with pytest.raises(dcoreset.InputError, match=message):
            dcoreset.update(lake / "trips", lake / "o.parquet", **options, history=lake / history)


def job_file(lake, **keys):
    usual = {"command": "reduce", "data": f"{lake}/trips", "target": "minutes", "size": 100}
    usual |= {"features": "distance", "output": f"{lake}/out/core.parquet"}
    lines = (f"{key} = {json.dumps(own)}" for key, own in (usual | keys).items() if own is not None)
    return written(lake, "\n".join(lines), "job.toml")


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"where": "day > '2026-01-02'", "command": "fit", "output": "$LAKE/out/model.json"},
        {"command": "update", "where": "day != '2026-01-02'"},
        {"command": "update", "on-change": "replace", "history": "$LAKE/out/{run}.parquet"},
        {"command": "update", "on-change": "rebuild"},
    ],
    ids=str,
)
def test_a_dry_run_lists_what_the_real_one_reads(lake, keys, cli):
    job = job_file(lake, **keys)
    for change in (lambda: None, lambda: add(lake, 4), lambda: None):
        change()
        before = snapshot(lake)
        with counted_reads() as reads:
            planned = cli("run", job, "--dry-run", "--json", "--engine", "spark").result
            assert (reads, snapshot(lake)) == ({}, before)
            dcoreset.run(job)
        assert planned["reads"] == list(reads)
        changed = [path for path, data in snapshot(lake).items() if before.get(path) != data]
        places = {path.parent if ".parts" in str(path) else path for path in changed}
        assert len(places) == len(planned["writes"]) or keys.get("command") != "update"
    assert f"would write {lake}/out/" in cli("run", job, "--dry-run").out


def test_a_dry_run_of_a_table_and_of_a_coreset_yet_to_come(lake):
    for number in range(3):
        rows = pq.read_table(add(lake, number), partitioning=None).to_pandas().assign(n=number)
        write_deltalake(lake / "delta", rows, partition_by="n", mode="append")
    report = dcoreset.run(job_file(lake, data=f"{lake}/delta", where="n > 0"), dry_run=True)
    assert report["status"] == "dry run"
    assert sorted(own.split("/")[-2] for own in report["results"][0]["reads"]) == ["n=1", "n=2"]
    [planned] = run("nightly-solve", 3, dry_run=True)["results"]
    assert planned["reads"] == [f"{lake}/coresets/trips/2026-01-04.parquet"]


def test_another_output_takes_the_place_of_the_history_too(lake, cli):
    done = cli(
        "run", ROOT / "conf/nightly.toml", "--date", day(2), "-o", lake / "$a/{date}.pq", "--json"
    )
    assert (done.result["output"], done.result["rows"]) == (f"{lake}/$a/2026-01-03.pq", 1200)
    assert not (lake / "coresets").exists()
    dcoreset.run(job_file(lake), output=lake / "else.parquet")
    assert (lake / "else.parquet.report.json").exists() and not (lake / "out").exists()


@pytest.mark.parametrize("given", ["2026-01-02T03:30", datetime(2026, 1, 2, 3, 30)])
def test_a_date_with_a_time(lake, given):
    hourly = job_file(lake, output="$LAKE/{date-4h:%d_%H%M}-{date+1}.parquet")
    report = dcoreset.run(hourly, date=given)
    assert report["results"][0]["output"] == f"{lake}/01_2330-2026-01-03.parquet"
    assert (report["date"], report["time"], report["notes"]) == (
        "2026-01-02",
        "2026-01-02T03:30:00",
        [],
    )
    [note] = dcoreset.run(job_file(lake, output="$LAKE/{date}.parquet"), date=given)["notes"]
    assert "'output' has only its date" in note


@pytest.mark.parametrize(
    "fault",
    [{"sise": 3}, {"command": "reduec"}, {"data": "$UNSET_NAME"}, {"version": 9}, {"data": None}],
)
def test_a_job_that_fails_on_its_own_file_leaves_a_report(lake, fault, cli):
    job, report = job_file(lake, **fault), lake / "out/core.parquet.report.json"
    assert (cli("run", job, "--dry-run").code, report.exists()) == (2, False)
    done = cli("run", job)
    found = json.loads(report.read_text())
    assert (done.code, found["status"]) == (2, "failed") and found["error"] in done.err


def test_such_a_report_replaces_no_input(lake, cli):
    (data := lake / "rows.json").write_text('{"minutes": 1}')
    assert cli("run", job_file(lake, data=str(data), report=str(data), sise=3)).code == 2
    assert data.read_text() == '{"minutes": 1}'
