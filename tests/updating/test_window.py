"""--on-change replace with a filter that moves."""

import os
from datetime import date

import numpy as np
import pandas as pd
import pytest

import dcoreset
from jobs import sample_trips
from tests.sources.lakehouse import writers
from tests.support import ROOT, oracles
from tests.support.days import Days, day, twice
from tests.support.reading import written
from tests.support.tables import coefficients


def since(number):
    return f"day >= '{day(number)}'"


@pytest.mark.slow
def test_ninety_days(tmp_path, reads):
    days = Days(tmp_path)
    job = written(
        tmp_path,
        f"""command = "update"
        data = "{days.data}"
        output = "{days.output}"
        where = "day >= '{{date-30}}'"
        on-change = "replace"
        target = "y"
        features = "x0,x1,g"
        loss = "quantile:0.9"
        size = 300""",
        "job.toml",
    )
    missing, late, rewrites, wanted = 70, {75: 66}, {20: 12, 50: 21, 82: 79, 85: 79, 88: 60}, []
    for today in range(1, 91):
        if today - 1 not in (missing, *late.values()):
            wanted.append(days.add(today - 1, rows=800))
        if today in late:
            wanted.append(days.add(late[today], rows=800))
        if today in rewrites:
            wanted.append(days.rewrite(rewrites[today], rows=700 + today))
        if today == 65:
            days.rewrite(3)  # long after it left the window
        [result] = dcoreset.run(job, date=day(today))["results"]
        assert result["rows"] == (days.rows.day >= day(today - 30)).sum()

    assert reads == twice(*wanted)
    assert len(days.parts) == 29
    rows = days.rows[days.rows.day >= day(60)]
    x, y = np.column_stack([rows.x0, rows.x1, rows.g == "c", rows.g == "d"]), rows.y.to_numpy()
    found = oracles.objective(x, y, coefficients(dcoreset.solve(days.output)), "quantile:0.9")
    excess = found / oracles.quantile_optimum(x, y, 0.9) - 1
    assert -1e-9 < excess < 0.005


def test_the_example(tmp_path, monkeypatch, cli):
    monkeypatch.setenv("LAKE", str(tmp_path))
    sample_trips.write(str(tmp_path), [date(2026, 1, 1), date(2026, 1, 2), date(2026, 2, 1)])
    results = [
        cli("run", ROOT / "conf/window.toml", "--date", today, "--size", 500, "--json").result
        for today in ("2026-01-31", "2026-02-01", "2026-02-02")
    ]
    counts = [(result["rows"], result["rows_read"]) for result in results]
    assert counts == [(60_000, 60_000), (30_000, 0), (30_000, 30_000)]


def test_a_filter_on_the_rows_beside_the_window(days, reads):
    wanted = twice(*days.frames)
    days.add(3, x0=-1.0)
    for first in (0, 1, 2):
        days.update(where=f"x0 > 0 and {since(first)}")
        days.check(days.rows[(days.rows.x0 > 0) & (days.rows.day >= day(first))])
    assert reads == wanted
    days.update(where=f"x0 > 1 and {since(2)}")
    days.check(days.rows[(days.rows.x0 > 1) & (days.rows.day >= day(2))])
    days.update()
    days.check()


def test_an_expired_day_is_not_even_opened(days):
    written(days.folder(0), "PAR1 and no more", "part-9.parquet")
    days.update(where=since(1))
    days.check(days.rows[days.rows.day >= day(1)])


def test_an_empty_window_spares_the_output(days):
    days.update(where=since(0))
    with pytest.raises(dcoreset.InputError, match="no rows pass the filter"):
        days.update(where=since(9))
    days.check()
    assert len(days.parts) == 3


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_a_window_on_a_column_of_the_rows(days, reads, tmp_path, form):
    days.add(*range(3, 8))
    rows, days.data = days.rows, tmp_path / "flat"
    days.data.mkdir()
    rows.iloc[-1, rows.columns.get_loc("day")] = None
    paths = [days.data / f"{pair}.{form}" for pair in range(4)]
    for pair, path in enumerate(paths):
        getattr(rows[600 * pair :][:600], f"to_{form}")(path, index=False)
    for first, needed in [(0, paths), (1, paths[:1]), (2, []), (3, paths[1:2])]:
        reads.clear()
        days.update(where=since(first))
        days.check(rows[pd.to_datetime(rows.day) >= pd.Timestamp(day(first))])
        if form == "parquet":
            assert reads == twice(*needed)


def test_a_key_that_only_rounds_a_column_of_times(days):
    for path, frame in days.frames.items():
        frame["day"] = pd.to_datetime(frame.day) + pd.to_timedelta(np.arange(300) % 24, "h")
        frame.to_parquet(path)
    days.update()
    for last in (2, 1):
        days.update(where=f"day <= '{day(last)}'")
        days.check(days.rows[days.rows.day <= pd.Timestamp(day(last))])


@pytest.mark.parametrize("partitioned", [True, False])
def test_a_window_on_a_table(tmp_path, reads, partitioned):
    made = writers.Delta(tmp_path, partitioned)
    options = {"target": "y", "features": "x", "on_change": "replace"}
    for today in (1, 2, 3):
        made.append(writers.rows(100 * today, 100 * today + 100))
        core = dcoreset.update(made.path, tmp_path / "c", where=since(today - 1), **options)
        assert sorted(core.to_arrow()["y"].to_pylist()) == [
            *range(100 * today - 100, 100 * today + 100)
        ]
    assert {*reads.values()} == {2}
    assert len(os.listdir(tmp_path / ".c.parts")) == (8 if partitioned else 2)


def test_under_other_policies_a_filter_is_part_of_the_problem(days, reads):
    where = f"{since(1)} and x0 > 0"
    days.update(where=where, on_change="error")
    days.add(3, x0=-1.0)
    days.update(where=where.replace(" > ", ">"), on_change="error")
    reads.clear()
    new = days.add(4)
    days.update(where=where, on_change="error")
    days.check(days.rows[(days.rows.x0 > 0) & (days.rows.day >= day(1))])
    assert reads == twice(new)
    for policy in ("error", "keep"):
        for other in (since(2), None):
            with pytest.raises(dcoreset.InputError, match=r"different problems.* has the filter"):
                days.update(where=other, on_change=policy)
    days.update(where=since(2), on_change="rebuild")
    days.check(days.rows[days.rows.day >= day(2)])


@pytest.mark.parametrize("on_change", ["replace", "error"])
def test_expressions_and_interactions(days, reads, on_change):
    options = {"target": "y * 2", "features": "abs(x0),g,x1:g", "weights": "1 + abs(x1)"}
    days.update(on_change=on_change, **options)
    days.add(3, levels="ac")
    model = days.update(on_change=on_change, **options).solve()
    assert reads == twice(*days.frames)
    assert ("g=a" in model.coef, "g=b" in model.coef) == (True, False)
    whole = dcoreset.fit(days.rows, **options)
    np.testing.assert_allclose(model.predict(days.rows), whole.predict(days.rows), atol=1e-6)
    with pytest.raises(dcoreset.InputError, match="has the target"):
        days.update(on_change=on_change, **options | {"target": "y * 3"})


def test_a_mistyped_date_in_a_filter(cli, tmp_path):
    job = 'command = "fit"\ndata = "t"\nwhere = "day <= \'{date - 30}\'"'
    assert "holds '{date - 30}'" in cli("run", written(tmp_path, job, "job.toml")).err


def test_each_group_records_the_whole_filter(days):
    where = f"{since(1)} and x0 > 0"
    cores = days.update(where=where, by="x1 > 0")
    assert [own.info()["where"] for own in cores.values()] == [cores.info()["where"]] * 2
    assert "day" in cores.info()["where"]
