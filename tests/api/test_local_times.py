"""`hour(t)`, `date(t)` and quoted times are on the clock that the user sees."""

import numpy as np
import pandas as pd
import pytest

import dcoreset
from tests.support import ROOT, slow_case
from tests.support.reading import notes, read, written
from tests.support.tables import coefficients

FIXTURES = ROOT / "tests/fixtures"
TIMES = pd.date_range("2024-03-08", periods=120, freq="h", tz="America/New_York")  # clocks change
FRAME = pd.DataFrame({"t": TIMES, "y": TIMES.hour + np.random.default_rng(0).normal(size=120)})
FRAME["u"] = FRAME.t + pd.to_timedelta(np.arange(120) % 5, "h")
WRITERS = {
    "csv": lambda frame: frame.to_csv(index=False),
    "words": lambda frame: frame.to_csv(index=False, date_format="%b %d %Y %I:%M %p %z"),
    "json": lambda frame: frame.astype({"t": str, "u": str}).to_json(orient="records", lines=True),
}


@pytest.fixture
def data(tmp_path):
    return written(tmp_path, WRITERS["csv"](FRAME))


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize(
    "options",
    [
        {"features": "hour(t)"},
        {"features": "t,hour(t),u - t,weekday(max(t, u))"},
        {"features": "t >= '2024-03-10 12:00',t < '2024-03-09 12:00Z'"},
        {"features": "t", "where": "t < '2024-03-11' and hour(t) > 5"},
        {"features": "u - t", "where": "t not in ('2024-03-08 05:00', '2024-03-11 05:00')"},
        {"features": "hour(t)", "categorical": "date(t)", "keep": "t"},
    ],
    ids=lambda options: options["features"],
)
def test_text_with_offsets_is_read_as_its_frame_is(tmp_path, form, options):
    data, expected = (
        written(tmp_path, WRITERS[form](FRAME)),
        dcoreset.fit(FRAME, target="y", **options),
    )
    dcoreset.reduce(data, target="y", **options).save(tmp_path / "core")
    for model in (dcoreset.fit(data, target="y", **options), dcoreset.solve(tmp_path / "core")):
        assert model.rows == expected.rows
        np.testing.assert_allclose(coefficients(model), coefficients(expected), 1e-6)
        for rows in (data, FRAME):
            np.testing.assert_allclose(model.predict(rows), expected.predict(FRAME), atol=1e-5)


def test_each_row_has_its_own_clock(engine, tmp_path):
    cells = ["2024-06-03T07:30+05:45", "2024-06-03 23:00:00-08", "2024-06-03T09:00Z", "NA"]
    data = written(tmp_path, "t,y\n" + "".join(f"{cell},1\n" for cell in cells))
    for given in (data, {"t": cells, "y": [1] * 4}):
        found = read(given, features="hour(t),day(t)", engine=engine)
        assert (list(found["hour(t)"]), set(found["day(t)"])) == ([7, 23, 9], {3})


def test_groups_and_folders_go_by_the_local_date(data, tmp_path):
    models = dcoreset.fit(data, target="y", features="t", by="date(t)")
    assert [model.rows for model in models.values()] == [24, 24, 23, 24, 24, 1]
    for hour in (7, 11):
        written(tmp_path, "y\n1\n", f"in/t=2024-06-03T{hour:02}%3A00-04%3A00/part.csv")
    found = read(tmp_path / "in", features="hour(t)", where="hour(t) == 7")
    assert list(found["hour(t)"]) == [7]


def test_times_whose_clocks_are_not_used_stay_timestamps(data):
    found = read(data, features="t,u - t")
    assert (list(found.t), list(found.u)) == (list(FRAME.t), list(FRAME.u))


def test_a_model_keeps_the_clock_that_it_was_fitted_on(data, tmp_path):
    in_utc = FRAME.assign(t=FRAME.t.dt.tz_convert("UTC"))
    utc_data = written(tmp_path, WRITERS["csv"](in_utc), "utc.csv")
    assert "the times of 't' are read in UTC" in notes(utc_data, features="hour(t)")
    for fitted in (FRAME, in_utc, FRAME.assign(t=FRAME.t.dt.tz_localize(None))):
        model = dcoreset.fit(fitted, target="y", features="hour(t)")
        np.testing.assert_allclose(model.predict(data), model.predict(fitted))
    local = dcoreset.fit(data, target="y", features="hour(t)")
    for rows in (in_utc, utc_data):
        with pytest.raises(dcoreset.InputError, match="Convert the column to its local time zone"):
            local.predict(rows)


@pytest.mark.parametrize(("version", "hours"), [(3, TIMES.tz_convert("UTC").hour), (4, TIMES.hour)])
def test_stored_files_keep_their_clocks(data, version, hours):
    """Both were fitted on this text. Version 3 read it in UTC."""
    core = dcoreset.load(FIXTURES / f"coreset-v{version}-times.parquet")
    expected = np.polyval(np.polyfit(hours, FRAME.y, 1), hours)
    for model in (core.solve(), dcoreset.load(FIXTURES / f"model-v{version}-times.json")):
        assert model.to_dict()["version"] == version
        np.testing.assert_allclose(model.predict(data), expected, atol=1e-6)


def test_coresets_on_different_clocks_do_not_merge(data):
    new = dcoreset.reduce(data, target="y", features="hour(t)")
    with pytest.raises(dcoreset.InputError, match=r"time zones \['UTC'\], and .* \['local'\]"):
        dcoreset.merge([FIXTURES / "coreset-v3-times.parquet", new])


@pytest.mark.parametrize(
    ("zone", "same"),
    [("America/New_York",) * 2, slow_case("GMT+8", "Asia/Singapore")],
)
def test_a_spark_frame_is_on_its_sessions_clock(spark, tmp_path, zone, same):
    FRAME.to_parquet(path := tmp_path / "t.parquet", coerce_timestamps="us")
    options = {"target": "y", "features": "hour(t)", "where": "t >= '2024-03-09'"}
    expected = dcoreset.fit(FRAME.assign(t=FRAME.t.dt.tz_convert(same)), **options)
    before = spark.conf.get(setting := "spark.sql.session.timeZone")
    spark.conf.set(setting, zone)
    try:
        model = dcoreset.fit(spark.read.parquet(str(path)), **options)
    finally:
        spark.conf.set(setting, before)
    assert (model.rows, model.coef) == (expected.rows, pytest.approx(expected.coef))
    scored = model.transform(spark.read.parquet(str(path))).select("prediction").collect()
    np.testing.assert_allclose(np.ravel(scored), expected.predict(FRAME))
