"""`update` notices a bad day before it writes, and lets ordinary ones through."""

import json
import shutil
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from deltalake import write_deltalake

import dcoreset
from benchmarks.checks import daily_failures
from jobs import sample_trips
from tests.support import slow_case
from tests.support.days import twice
from tests.support.reading import written

PROBLEM = {"target": "minutes", "features": "distance,hour,zone", "size": 1000}


def day(number):
    return date(2026, 1, 1) + timedelta(number)


def trips(number, rows=2000):
    return sample_trips.trips(day(number), rows).to_pandas()


class Lake:
    def __init__(self, folder):
        self.data, self.output = folder / "trips", folder / "all.parquet"

    def add(self, number, frame=None, name="part-0"):
        (folder := self.data / f"day={day(number)}").mkdir(parents=True, exist_ok=True)
        (trips(number) if frame is None else frame).to_parquet(path := folder / f"{name}.parquet")
        return path

    def update(self, **options):
        return dcoreset.update(self.data, self.output, **PROBLEM | options)

    def failed(self, **options):
        checks = self.update(**options).checks
        return {(own["check"], own["column"]) for own in checks if not own["passed"]}


@pytest.fixture
def lake(tmp_path):
    made = Lake(tmp_path)
    for number in range(4):
        made.add(number)
    return made


def shuffled(frame):
    return frame.assign(minutes=np.random.default_rng(0).permutation(frame.minutes))


BAD_DAYS = {
    "other units": (lambda t: t.assign(distance=t.distance * 1609), "mean", "distance"),
    "target times 100": (lambda t: t.assign(minutes=t.minutes * 100), "mean", "minutes"),
    "half the rows": (lambda t: t[::2], "rows", None),
    "half null": (lambda t: t.assign(hour=t.hour.mask(t.index % 2 == 0)), "missing", "hour"),
    "all null": (lambda t: t.assign(distance=np.nan), "missing", None),
    "stuck": (lambda t: t.assign(distance=3.5), "spread", "distance"),
    "respelled": (lambda t: t.assign(zone=t.zone.str.title()), "levels", "zone"),
    "shuffled": (shuffled, "explained", "minutes"),
    "noisy": (
        lambda t: t.assign(minutes=t.minutes + 9 * (-1) ** t.index.to_numpy()),
        "loss",
        "minutes",
    ),
}


@pytest.mark.parametrize("on_change", [slow_case("error"), "replace"])
@pytest.mark.parametrize("name", BAD_DAYS)
def test_a_bad_day_is_stopped_before_the_write(lake, name, on_change):
    spoil, check, column = BAD_DAYS[name]
    lake.update(on_change=on_change)
    before = lake.output.read_bytes()
    lake.add(4), lake.add(5, spoil(trips(5))), lake.add(6)
    for _ in range(2):  # the second time, its coreset may be in the cache
        with pytest.raises(dcoreset.InputError, match=r"in \S+day=2026-01-06, ") as raised:
            lake.update(on_change=on_change, on_drift="error")
        assert lake.output.read_bytes() == before
    failed = [own for own in raised.value.checks if not own["passed"]]
    assert {own["partition"][-10:] for own in failed} == {"2026-01-06"}
    assert (check, column) in {(own["check"], own["column"]) for own in failed}
    assert column is None or repr(column) in str(raised.value)
    lake.add(5)
    assert lake.update(on_change=on_change, on_drift="error").info()["rows"] == 7 * 2000


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "quantile:0.9"},
        {"loss": "huber", "penalty": "l2:1"},
        {"loss": "poisson"},
        {"loss": "logistic", "target": "minutes > 15"},
        {"by": "zone", "features": "distance,hour"},
        {"intercept": False},
    ],
    ids=str,
)
def test_every_kind_of_problem_is_checked(lake, options):
    lake.update(**options)
    lake.add(4)
    assert lake.failed(**options) == set()
    lake.add(5, shuffled(trips(5)))
    assert {"explained", "loss"} & {check for check, _ in lake.failed(**options)}


def test_the_figures_are_the_days_own_and_cost_no_pass(lake, reads):
    lake.update()
    reads.clear()
    path = lake.add(4, new := trips(4, 2500).assign(hour=lambda t: t.hour.mask(t.index < 250)))
    checks = {(own["check"], own["column"]): own for own in lake.update().checks}
    assert reads == twice(path)
    old, new = pd.concat(map(trips, range(4))), new.dropna()
    slopes = np.linalg.lstsq(design(old), old.minutes, None)[0]
    losses = [np.mean((own.minutes - design(own) @ slopes) ** 2) for own in (old, new)]
    expected = {
        ("rows", None): (2000, 2500, 0.01),
        ("missing", "hour"): (0, 0.1, 1e-12),
        ("mean", "distance"): (old.distance.mean(), new.distance.mean(), 1e-12),
        ("spread", "minutes"): (old.minutes.std(ddof=0), new.minutes.std(ddof=0), 1e-12),
        ("loss", "minutes"): (*losses, 0.1),
    }
    for key, (usual, found, tolerance) in expected.items():
        own = checks[key]
        assert (own["expected"], own["found"]) == pytest.approx((usual, found), rel=tolerance)
    assert all(own["passed"] for own in checks.values())


def design(frame):
    zones = pd.get_dummies(frame.zone, dtype=float)
    return np.c_[zones, frame.distance, frame.hour]


def test_by_default_it_warns_and_writes(lake):
    lake.update()
    lake.add(4, trips(4, 500))
    with pytest.warns(dcoreset.ResultWarning, match="drift: .* 500 rows, where 2,0.. are usual"):
        assert lake.update().info()["rows"] == 8500
    lake.add(5, trips(5, 500))
    assert lake.update(on_drift="ignore").checks == []
    lake.add(6, trips(6, 500))
    assert lake.failed(drift_limits={"fewer-rows": 0.1}) == set()


@pytest.mark.parametrize("on_change", ["error", "replace"])
def test_a_copy_is_noticed(lake, on_change):
    lake.update(on_change=on_change)
    parts = [lake.add(4, trips(4)[n::4], f"part-{n}") for n in range(4)]
    shutil.copy(parts[1], parts[1].with_name("part-4.parquet"))
    assert lake.failed(on_change=on_change) == {("copies", None)}
    lake.add(5)
    assert lake.failed(on_change=on_change) == set()
    lake.add(6, trips(5))
    assert lake.failed(on_change=on_change) == {("copies", None)}
    lake.add(2, name="part-1")  # it comes late, and doubles its day
    assert ("rows", None) in lake.failed(on_change=on_change)


def test_what_is_no_drift(lake):
    """A late file of a day, the same rows written again, and columns that move with the day."""
    options = {"on_change": "replace", "features": "distance,zone,day,month(day)"}
    lake.update(**options)
    lake.add(3, trips(9, 100), "late")
    lake.add(2)
    lake.add(40)
    assert lake.failed(**options) == set()


def test_a_partition_that_the_filter_leaves_out_is_not_missed(lake):
    options = {"where": "day(day) in (1, 5, 7)"}
    lake.update(**options)
    lake.add(4), lake.add(5)
    assert lake.failed(**options) == set()


def test_a_coreset_with_no_target_has_its_columns_checked(lake):
    options = {"target": None, "features": "distance,minutes"}
    lake.update(**options)
    lake.add(4, trips(4).assign(distance=lambda t: t.distance * 100))
    assert lake.failed(**options) == {("mean", "distance"), ("spread", "distance")}


@pytest.mark.parametrize(
    ("where", "missing"),
    [
        ("day >= '2025-12-01' and day < '2026-01-05'", 0),
        ("day >= '2026-01-02' and day < '2026-01-09'", 3),
        ("'2026-01-09' >= day and day > '2026-01-05'", 3),
        ("day < '2026-01-07'", 2),
        ("day < '2026-01-08'", 0),
        ("day < '2026-01-12'", 4),
    ],
)
def test_a_window_s_missing_days(lake, where, missing):
    lake.add(6)
    for _ in range(2):  # also when nothing is new
        [check] = lake.update(where=where, on_change="replace").checks
        assert (check["check"], check["found"], check["passed"]) == ("days", missing, not missing)


def test_the_days_of_files_that_are_named_for_them(tmp_path):
    for number in (0, 1, 3):
        trips(number).assign(t=day(number)).to_parquet(tmp_path / f"trips-{day(number):%Y%m%d}.pq")
    window = {"where": "t >= '2026-01-01' and t < '2026-01-05'", "on_change": "replace"}
    with pytest.raises(dcoreset.InputError, match="'t' has no files for '2026-01-03'"):
        dcoreset.update(
            tmp_path / "*.pq", tmp_path / "o.parquet", **PROBLEM, **window, on_drift="error"
        )


def test_a_table_s_new_partition(tmp_path):
    def append(number, frame):
        write_deltalake(
            tmp_path / "t", frame.assign(day=day(number)), partition_by="day", mode="append"
        )
        return dcoreset.update(tmp_path / "t", tmp_path / "o.parquet", **PROBLEM, on_drift="error")

    append(0, trips(0)), append(1, trips(1))
    with pytest.raises(dcoreset.InputError, match="day=2026-01-03, the last model explains"):
        append(2, shuffled(trips(2)))


def test_a_job_s_report_lists_the_checks(lake, tmp_path, cli):
    keys = {"command": "update", "data": lake.data, "output": lake.output, **PROBLEM}
    lines = [f"{key} = {json.dumps(value, default=str)}" for key, value in keys.items()]
    job = written(tmp_path, "\n".join([*lines, "[drift-limits]", "more-rows = 1.2"]), "job.toml")
    report = lake.output.with_name("all.parquet.report.json")
    assert dcoreset.run(job)["checks"] == []
    lake.add(4, trips(4, 2600))
    done = cli("run", job, "--on-drift", "error")
    found = json.loads(report.read_text())
    assert (done.code, found["status"]) == (2, "failed")
    assert [own["check"] for own in found["checks"] if not own["passed"]] == ["rows"]
    found = dcoreset.run(job)
    assert found["checks"] == found["results"][0]["checks"] and "drift" in found["notes"][0]


@pytest.mark.parametrize(
    ("limits", "message"),
    [({"mor-rows": 2}, "did you mean 'more_rows'"), ({"loss": "2"}, "number")],
)
def test_bad_limits(lake, limits, message):
    with pytest.raises(dcoreset.InputError, match=message):
        lake.update(drift_limits=limits)


@pytest.mark.slow
def test_real_days_are_seldom_flagged_and_shuffled_ones_are(tmp_path):
    found = list(daily_failures(tmp_path, "squared", days=120, shuffle_every=10))
    assert sum(bool(own) for is_shuffled, own in found if not is_shuffled) <= 120 / 20
    assert all(own for is_shuffled, own in found if is_shuffled)
