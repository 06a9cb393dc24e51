"""What a scheduler sees: the Python entry points, the log, and a run that is stopped."""

import json
import logging
import os
import re
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date, datetime

import pytest

import dcoreset
from dcoreset.threads import stopping
from jobs import sample_trips
from tests.support import ROOT
from tests.support.days import Days
from tests.support.engines import before_pass
from tests.support.losses import LogCosh
from tests.support.reading import written
from tests.support.services import run, wait_until

TIME = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[-+]\d\d:\d\d"


@pytest.fixture
def days(tmp_path):
    made = Days(tmp_path)
    made.add(0, 1, rows=700)
    made.update()
    made.add(2, rows=321)
    return made


@pytest.fixture
def job(days, tmp_path):
    keys = {"command": "update", "data": days.data, "output": days.output, "target": "y"}
    keys |= {"features": "x0,x1,g", "on-change": "replace", "report": tmp_path / "{date}.json"}
    lines = [f'{key} = "{value}"' for key, value in keys.items()]
    return written(tmp_path, "\n".join([*lines, "size = 200"]), "job.toml")


def report(job):
    return json.loads(job.with_name("2026-02-01.json").read_text())


def handlers():
    return [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]


@pytest.mark.parametrize("day", ["2026-02-01", date(2026, 2, 1), datetime(2026, 2, 1, 3)])
def test_run_returns_its_report_and_only_logs(job, days, day, caplog, capsys):
    before = handlers()
    with caplog.at_level(logging.INFO, "dcoreset"):
        returned = dcoreset.run(job, date=day, threads=1)
    assert (returned, returned["results"][0]["rows_read"]) == (report(job), 321)
    assert f"read 321 rows of {days.folder(2)}" in caplog.text
    assert (capsys.readouterr(), handlers()) == (("", ""), before)


def test_run_in_another_thread(job, days):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(dcoreset.run, job).result()["status"] == "done"
    days.check()


def test_a_failure_is_raised_and_reported(job):
    with pytest.raises(dcoreset.InputError, match="different problems"):
        dcoreset.run(job, date="2026-02-01", loss="huber")
    assert (report(job)["status"], "has the loss" in report(job)["error"]) == ("failed", True)
    with pytest.raises(dcoreset.InputError, match="did you mean 'size'"):
        dcoreset.run(job, sise=5)
    with pytest.raises(dcoreset.InputError, match="not a date"):
        dcoreset.run(job, date="yesterday")


def test_lines_have_a_time_and_tell_of_this_run(days, cli):
    done = cli(*days.command("--progress"))
    assert done.result["rows"] == 1721
    assert all(re.match(f"{TIME} ", line) for line in done.err.splitlines())
    assert re.search(r"rows read +321\n.*passes +2\n", done.err, re.DOTALL)
    assert ("pass 2: sample took" in done.err, "1,721" in done.err) == (True, False)
    assert re.search(r"rows read +0\n", cli(*days.command()).err)
    assert "rows read" not in cli("merge", days.output, "-o", days.output).err
    assert re.fullmatch(rf"dcoreset: error: .* \[{TIME}\]\n", cli(*days.command("--seed", -1)).err)
    assert logging.getLogger("dcoreset").propagate


def signalled(number):
    return before_pass(2, lambda: signal.raise_signal(number))


@pytest.mark.parametrize(
    ("number", "raised", "code"),
    [(signal.SIGTERM, SystemExit, 143), (signal.SIGINT, KeyboardInterrupt, 1)],
)
def test_a_signal_leaves_a_failed_report(job, days, cli, number, raised, code):
    before = handlers(), days.output.read_bytes()
    with signalled(number):
        done = cli("run", job, "--date", "2026-02-01")
    assert (done.code, number.name in done.err) == (code, True)
    assert (report(job)["status"], number.name in report(job)["error"]) == ("failed", True)
    job.with_name("2026-02-01.json").unlink()
    with signalled(number), pytest.raises(raised):
        dcoreset.run(job, date="2026-02-01")
    assert number.name in report(job)["error"]
    assert (handlers(), days.output.read_bytes()) == before


def test_the_callers_handler_hears_of_it_after_the_report(job):
    heard = []
    earlier = signal.signal(signal.SIGTERM, lambda *_: heard.append(report(job)["status"]))
    try:
        with signalled(signal.SIGTERM), pytest.raises(SystemExit):
            dcoreset.run(job, date="2026-02-01")
    finally:
        signal.signal(signal.SIGTERM, earlier)
    assert heard == ["failed"]


@pytest.mark.slow
def test_the_nightly_script_passes_options_on(tmp_path, monkeypatch):
    monkeypatch.setenv("LAKE", str(tmp_path))
    sample_trips.write(str(tmp_path), [date(2026, 1, 1)])
    dcoreset.run(ROOT / "conf/nightly.toml", size=100, loss="squared")
    flags = ["--on-change", "rebuild", "--loss", "huber", "--size", 150, "--date", "2026-01-02"]
    run(ROOT / "jobs/nightly.sh", *flags)
    model = dcoreset.load(tmp_path / "models/2026-01-02.json")
    assert (model.loss.startswith("huber"), model.size) == (True, 150)


STALLING = f"""#!{sys.executable}
import os, pathlib, sys, time
from dcoreset.cli import main
from tests.support.engines import before_pass
with before_pass(1, lambda: (pathlib.Path(os.environ["LAKE"], "begun").touch(), time.sleep(60))):
    sys.exit(main())
"""


def test_the_nightly_script_passes_a_signal_on(tmp_path, monkeypatch):
    sample_trips.write(str(tmp_path), [date(2026, 1, 1)])
    written(tmp_path, STALLING, "dcoreset").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("LAKE", str(tmp_path))
    with subprocess.Popen([ROOT / "jobs/nightly.sh"]) as script:
        wait_until((tmp_path / "begun").exists, "the job")
        script.terminate()
    [left] = (json.loads(path.read_text()) for path in tmp_path.glob("reports/*/*"))
    assert (script.returncode, left["error"]) == (143, "terminated by SIGTERM")


@dataclass
class Signalling(LogCosh):
    """Sends SIGTERM from the first solve on one of the driver's threads, and counts later steps."""

    steps: int = 0

    def curvature(self, r):
        if threading.current_thread().name.startswith("dcoreset-driver"):
            self.steps += 1
            if self.steps == 1:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
                stopping.wait(30)
        return super().curvature(r)


def test_a_signal_stops_a_solve_that_is_under_way(days, tmp_path):
    job = written(tmp_path, f'command = "fit"\ndata = "{days.data}"\ntarget = "y"', "fit.toml")
    with pytest.raises(SystemExit):
        dcoreset.run(job, loss=(loss := Signalling()), exact=True)
    assert loss.steps == 1
    assert dcoreset.run(job, loss=LogCosh(), exact=True)["results"][0]["exact"]
