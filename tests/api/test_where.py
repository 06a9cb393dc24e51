"""`--where`: in each command, and what it spares from being read."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dcoreset
from dcoreset import InputError
from dcoreset.errors import NoRows
from dcoreset.options.reading import Marker, ReadOptions
from dcoreset.sources import open_data
from dcoreset.sources.files.folder_keys import verdict_on_keys
from tests.support import ROOT, slow_case
from tests.support.engines import CLUSTERS
from tests.support.reading import written
from tests.support.tables import coefficients, least_squares, mixed

DAYS = [date(2026, 1, 1) + timedelta(number) for number in range(30)]


def kept_ids(data, where, **options):
    try:
        core = dcoreset.reduce(data, target="id", features=[], where=where, **options)
    except NoRows:
        return []
    return sorted(core.to_arrow()["id"].to_pylist())


def rows_to_read(data, where):
    return sum(
        split.inner.rows for split in open_data(data, ReadOptions(where=where)).source.splits
    )


def keyed(folder, key, values, form="parquet", **columns):
    for number, value in enumerate(values):
        (own := folder / f"{key}={value}").mkdir()
        frame = pd.DataFrame({"id": [2 * number, 2 * number + 1], **columns})
        getattr(frame, f"to_{form}")(own / f"part.{form}", index=False)
    return folder


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_one_partition_in_thirty_is_all_that_is_opened(form, tmp_path, opened):
    keyed(tmp_path, "day", DAYS, form)
    assert kept_ids(tmp_path, "DAY == '2026-01-07' and id >= 0") == [12, 13]
    assert {*opened} == {f"{tmp_path}/day=2026-01-07/part.{form}"}
    assert kept_ids(tmp_path, "day >= '2026-1-30' or id == 3") == [3, 58, 59]
    assert kept_ids(tmp_path, "weekday(day) == 0 and day < '2026-01-13'") == [8, 9, 22, 23]
    assert kept_ids(tmp_path, "day > '2027-01-01'") == []
    with pytest.raises(InputError, match="is not a date"):
        kept_ids(tmp_path, "day > '2026-13-01'")


def test_a_filter_does_not_change_the_type_of_a_key(tmp_path):
    keyed(tmp_path, "k", ["9", "10", "__HIVE_DEFAULT_PARTITION__", "-1"])
    assert kept_ids(tmp_path, "k > '9'") == [2, 3]
    assert kept_ids(tmp_path, "k is None", na_values=-1) == [4, 5, 6, 7]
    keyed(tmp_path, "k", ["x"])
    assert kept_ids(tmp_path, "k >= '9' and k != 'x'") == [0, 1]
    with pytest.raises(InputError, match="mixes a number with text"):
        kept_ids(tmp_path, "k == 9")


def test_a_key_is_not_taken_for_another_column(tmp_path):
    (tmp_path / "a").mkdir(), (tmp_path / "b").mkdir()
    assert kept_ids(keyed(tmp_path / "a", "k", [1, 2], K=[1, 2]), "K == 1") == [0, 2]
    times = pd.to_datetime(["2026-01-01 08:00", "2026-01-01 20:00"])
    keyed(tmp_path / "b", "t", DAYS[:2], t=times)
    assert kept_ids(tmp_path / "b", "t > '2026-01-01 12:00'") == [1, 3]


@pytest.mark.parametrize(
    ("where", "keys", "verdict"),
    [
        ("day >= '2026-01-02'", {"day": "2026-01-02"}, True),
        ("day >= '2026-01-02' and x>1", {"day": "2026-01-01"}, False),
        ("x>1 and (day>='2026-01-02' and y<2)", {"day": "2026-01-03"}, None),
        ("1 <= m < x", {"M": "03"}, None),
        ("m == 3 or x > 1", {"m": "3"}, True),
        ("not (m == 3 and x > 1)", {"m": "4"}, True),
        ("m != 3", {"m": None}, False),
        ("m is None", {"m": None}, True),
        ("m > '3'", {"m": "10"}, None),
        ("day == '2026-01-02'", {"day": "01/02/2026"}, None),
        ("x > 1", {}, None),
    ],
)
def test_what_keys_settle(where, keys, verdict):
    assert verdict_on_keys(where, keys) is verdict


def test_a_key_can_be_missing():
    assert verdict_on_keys("k < 0", {"k": "-1"}, [Marker("-1", "k")]) is False


@pytest.mark.slow
def test_statistics_skip_row_groups_and_never_a_row(tmp_path):
    random, rows = np.random.default_rng(0), 240
    ids = np.arange(rows)
    frame = pd.DataFrame({"id": ids, "u": (ids // 20).astype("u8") + np.uint64(2**63 - 5)})
    frame["x"] = np.where((random.random(rows) < 0.2) | (ids // 20 == 3), np.nan, ids // 40 / 10)
    frame["f"] = frame.x.astype("f4")
    frame["g"] = np.where(ids // 20 == 5, None, np.array(["a", "b" * 5000, "z", "é"])[ids // 60])
    frame["t"] = pd.Timestamp("2026-01-01", tz="Asia/Tokyo") + pd.to_timedelta(ids, "h")
    table = pa.table({name: pa.array(frame[name]) for name in frame})
    table = table.set_column(2, "x", pa.array(frame.x.to_numpy()))  # NaN, not null
    table = table.set_column(5, "t", table["t"].cast(pa.timestamp("s", "Asia/Tokyo")))
    table = table.append_column("d", pa.array(ids // 30, pa.int32()).cast(pa.date32()))
    pq.write_table(table, path := tmp_path / "t.parquet", row_group_size=20)
    constants = {"x": [0.1, 0.3], "f": [0.1, 0.3], "u": [2**63], "g": ["'a'", "'bb'", "'z'"]}
    constants |= {"t": ["'2026-01-03 11:00'"], "d": ["'1970-01-03'"], "id": [19, 20, 59.5]}
    tests = [
        f"{name} {sign} {value}"
        for name, own in constants.items()
        for value in own
        for sign in ("<", "<=", "==", "!=", ">", ">=", "not in")
    ]
    tests += ["x is None", "g is not None", "20 > id", f"id not in {(*range(40),)}"]
    mixtures = (random.choice(tests, 3) for _ in range(30))
    for where in [*tests, *("not ({} or {}) or {}".format(*three) for three in mixtures)]:
        for options in [{}, {"na_values": {"x": [0.1]}}][: 1 + ("x" in where)]:
            assert kept_ids(path, where, **options) == kept_ids(table, where, **options), where
    expected = {"id in (3, 205)": 40, "x == 0.2": 60, "g > 'z' and d > '1970-01-07'": 40}
    expected |= {"t < '2026-01-01 20:00'": 20, f"u > {2**63}": 120, f"id in {(*range(40),)}": 40}
    assert {where: rows_to_read(path, where) for where in expected} == expected


def test_fastparquets_bounds_of_a_category_are_not_trusted():
    """`k` has the categories 5, 1 and 9, and its first row group claims to lie between 5 and 9."""
    path = ROOT / "tests" / "fixtures" / "fastparquet-categories.parquet"
    assert kept_ids(path, "k == 1") == [1, 4, 7, 10, *range(12, 24)]
    assert rows_to_read(path, "id > 11") == 12


def test_a_delta_table_is_pruned_by_partition_and_statistics(tmp_path, opened):
    from deltalake import write_deltalake

    for start in (0, 60):
        rows = pa.table({"id": np.arange(start, start + 60), "day": np.repeat(DAYS, 2).tolist()})
        write_deltalake(tmp_path, rows, partition_by=["day"], mode="append")
    where = "day == '2026-01-07' and id > 60"
    assert kept_ids(tmp_path, where) == [72, 73]
    assert {path.split("/")[-2] for path in opened} == {"day=2026-01-07"}
    assert rows_to_read(tmp_path, where) == 2


@pytest.mark.parametrize(("form", "place"), [("parquet", "row 78"), ("csv", r"row 78 \(line 79\)")])
def test_an_error_names_the_true_row(form, place, tmp_path):
    frame = pd.DataFrame({"id": range(100), "y": 1.0})
    frame.loc[[3, 76, 77], "y"] = np.inf
    settings = {"row_group_size": 10} if form == "parquet" else {}
    getattr(frame, f"to_{form}")(path := tmp_path / f"t.{form}", index=False, **settings)
    with pytest.raises(InputError, match=f"{place}: the column 'y' holds an infinite"):
        dcoreset.fit(path, target="y", where="id > 50 and id % 2 == 1")


def test_json_keys_that_come_late_are_found(tmp_path):
    early, late = '{"id": 0}\n' * 20_000, '{"id": 1, "k": 5, "a-b": 2}\n{"id": 2, "k": 6}\n'
    (path := tmp_path / "t.jsonl").write_text(early + late)
    assert kept_ids(path, "k > 5") == [2]
    assert kept_ids(path, "id < 3", weights="a-b") == [1]


def test_a_readers_error_keeps_its_row(tmp_path):
    (path := tmp_path / "t.csv").write_text("id,y\n" + "1,1\n2,2\n" * 20 + "2,oops\n")
    with pytest.raises(InputError, match=r"row 41 \(line 42\)"):
        dcoreset.fit(path, target="y", where="id == 2")


@pytest.mark.parametrize("engine", ["local", *map(slow_case, CLUSTERS)], indirect=True)
def test_frames_of_each_engine_are_filtered(engine, request):
    frame = data = mixed(2000).dropna()
    if engine == "dask":
        import dask.dataframe as dd

        data = dd.from_pandas(frame, npartitions=4)
    elif engine == "spark":
        data = request.getfixturevalue("spark").createDataFrame(frame)
    core = dcoreset.reduce(data, target="y", features="x0 * x1", where="id > 1200 and g != 'a'")
    rows = frame.query("id > 1200 and g != 'a'")
    np.testing.assert_allclose(coefficients(core.solve()), least_squares(rows.x0 * rows.x1, rows.y))
    assert "id" not in core.to_arrow().column_names


def test_a_model_records_its_filter_and_does_not_apply_it():
    frame = mixed(500).dropna()
    model = dcoreset.fit(frame, target="y", features="x0", where="ID<100")
    assert model.to_dict()["design"]["where"] == "id < 100"
    assert model.to_dict()["version"] == 1
    assert dcoreset.evaluate(model, frame).rows == len(model.predict(frame)) == len(frame)
    assert dcoreset.evaluate(model, frame, where="g == 'b'").rows == (frame.g == "b").sum()


def test_elements_and_graphs_take_a_filter():
    frame = mixed(2000).dropna().assign(u=lambda f: f.id % 7, v=lambda f: 7 + f.id % 5)
    options = {"target": "y", "features": "abs(x0),x1", "per_column": 50}
    ours = dcoreset.core_elements(frame, where="w > 1", **options)
    assert ours.coef == pytest.approx(dcoreset.core_elements(frame[frame.w > 1], **options).coef)
    graph = dcoreset.sparsify_graph(frame, source="u", destination="v", size=99, where="w > 1")
    assert graph.info()["rows"] == (frame.w > 1).sum()


def test_a_merge_under_different_filters_is_never_silent(tmp_path):
    mixed(500).to_parquet(path := tmp_path / "t.parquet")

    def halves(data):
        return [dcoreset.reduce(data, target="y", where=w) for w in ("id < 300", "id > 200")]

    with pytest.raises(InputError, match="their filters may both pass a row"):
        dcoreset.merge(halves(path))
    with pytest.warns(dcoreset.ResultWarning, match="different filters"):
        assert "where" not in dcoreset.merge(halves(mixed(500))).info()


def test_an_update_keeps_to_its_filter(tmp_path, cli):
    (days := tmp_path / "days").mkdir()
    command = ["update", days, "-o", tmp_path / "c.parquet", "--target", "id", "--json", "--where"]
    keyed(days, "day", DAYS[:3])
    assert cli(*command, "day > '2026-01-01' and id != 2").result["rows"] == 3
    keyed(days, "day", ["2025-12-31"])
    assert cli(*command, "DAY>'2026-01-01' and ID!=2").result["rows"] == 3
    keyed(days, "day", DAYS[5:6])
    assert cli(*command, "day > '2026-01-01' and id != 2").result["rows"] == 5
    refused = cli(*command, "id != 2")
    assert refused.code == 2 and "has the filter" in refused.err


def test_a_filter_must_be_a_condition():
    frame = mixed(50).assign(**{"is ok": lambda f: f.id < 9})
    assert kept_ids(frame, "is ok") == kept_ids(frame, "`is ok`") == [*range(9)]
    with pytest.raises(InputError, match="needs a condition"):
        kept_ids(frame, "id + 1")
    with pytest.warns(dcoreset.ResultWarning, match="the filter is undefined on them: 1"):
        assert kept_ids(frame, "log(id) < 1") == [1, 2]


CODES = ["250.1", "250.10", "007", "7", "V45", "250.0", ""]


@pytest.mark.parametrize("role", [{"categorical": "code"}, {"keep": "code"}, {}])
@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("code != '250.10'", [0, 2, 3, 4, 5]),
        ("code != 'V45'", [0, 1, 2, 3, 5]),
        ("code in ('007', '250.1') or code is None", [0, 2, 6]),
        ("'250' == code or code == '7.0'", [3, 5]),
    ],
)
def test_quoted_text_meets_a_text_files_codes_as_they_are_written(tmp_path, role, where, kept):
    data = written(tmp_path, "code,y\n" + "".join(f"{c},{y}\n" for y, c in enumerate(CODES)))
    found = dcoreset.reduce(data, target="y", features=[], where=where, **role).to_pandas()
    assert list(found.y) == [y for y in kept if CODES[y] or "categorical" not in role]


@pytest.mark.parametrize(
    ("cells", "thousands"),
    [
        (["7", "7,000", "1,234.5", "7.000"], "7,000"),
        (["7", "7.000", "1.234,5", "7,000"], "7.000"),
    ],
)
def test_a_code_keeps_the_zeros_of_its_thousands(tmp_path, cells, thousands):
    data = written(tmp_path, "code;id\n" + "".join(f"{c};{n}\n" for n, c in enumerate(cells)))
    assert kept_ids(data, "code == '7'") == [0, 3]
    assert kept_ids(data, f"code == '{thousands}'") == [1]
    model = dcoreset.fit(data, target="id == 1", features=[f"code == '{thousands}'"])
    assert list(model.predict(data)) == pytest.approx([0, 1, 0, 0])


def test_a_code_in_a_feature_and_plain_numbers_in_quotes(tmp_path):
    data = written(tmp_path, "code,month,y\n250.1,1,0\n250.10,2,4\n3.5,12,0\n")
    model = dcoreset.fit(data, target="y", features="code == '250.10'")
    assert list(model.predict(data)) == pytest.approx([0, 4, 0])
    for where, rows in {"month == '01'": 1, "code > '4'": 2, "code == 250.1": 2}.items():
        assert dcoreset.fit(data, target="y", features=[], where=where).rows == rows
