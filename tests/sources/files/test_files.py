import datetime as dt
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dcoreset
from dcoreset.options.reading import ReadOptions
from dcoreset.sources import open_data
from tests.support.reading import read, written
from tests.support.tables import heavy_tailed, mixed


def save(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)
    return path


def test_a_folder_as_spark_leaves_it(engine, tmp_path):
    def levels(*names):
        return pa.array(names).dictionary_encode()

    save(
        tmp_path / "year=2023/a.parquet",
        x=pa.array([1, 2], pa.int32()),
        g=levels("p", "q"),
        y=[1.0, 2],
    )
    save(tmp_path / "year=2023/b.parquet", y=pa.array([], pa.int8()))
    save(
        tmp_path / "year=2024/c.PARQUET",
        y=pa.array([3, 4], pa.float32()),
        g=levels("r", "p"),
        x=[0.1, 2.5],
    )
    save(tmp_path / "year=2024/d.parquet", x=[9], g=pa.nulls(1, pa.float64()), y=[9.0])
    save(tmp_path / "year=2024/e.parquet", x=pa.nulls(1), g=["s"], y=[9.0])
    for litter in (
        "_SUCCESS",
        "year=2023/.a.parquet.crc",
        "_temporary/0/x.parquet",
        "README.md",
        "c.report.json",
    ):
        written(tmp_path, "litter", litter)
    written(tmp_path, "", "year=2024/f.parquet")
    assert read(tmp_path, features="x,g,year", engine=engine).to_dict("list") == {
        "x": [1, 2, 0.1, 2.5],
        "g": list("pqrp"),
        "y": [1, 2, 3, 4],
        "year": [2023, 2023, 2024, 2024],
    }


def test_folder_keys_above_the_data_count_only_if_they_vary(tmp_path):
    files = [
        save(tmp_path / f"run=1/city={city}/a.parquet", y=[1.0]) for city in ("New%20York", "Oslo")
    ]
    assert list(read(files)) == ["y"]
    assert read(files, features="city").city.tolist() == ["New York", "Oslo"]
    assert len(read([files[0], tmp_path / "*" / "*" / "*.parquet"])) == 2


@pytest.mark.parametrize(
    "write",
    [
        pd.DataFrame.to_parquet,
        pd.DataFrame.to_feather,
        pd.DataFrame.to_orc,
        lambda frame, path: frame.to_csv(path, index=False),
        lambda frame, path: frame.to_json(path, orient="records", lines=True),
    ],
    ids=["parquet", "feather", "orc", "csv", "json"],
)
def test_a_pass_that_reads_only_folder_keys_gets_every_row(tmp_path, write):
    for k in (1, 2):
        (folder := tmp_path / f"k={k}").mkdir()
        write(pd.DataFrame({"unused": ["1", "2x", None, "4"], "y": [3.0 * k] * 4}), folder / "a")
    model = dcoreset.fit(tmp_path, target="y", features="k")
    assert model.predict(tmp_path) == pytest.approx([3] * 4 + [6] * 4)
    assert read(tmp_path, target="k", features=[]).k.tolist() == [1] * 4 + [2] * 4


@pytest.mark.parametrize(
    ("values", "step"),
    [
        (pa.array([Decimal("1.25"), Decimal("1.75")]), 0.5),
        (pa.array([False, True]), 1),
        (pa.array([1, 3], pa.float32()), 2),
        (pa.array(np.array([1, 3], np.float16)), 2),
        (pa.array([2**60 + 1, 2**61 + 1]), 2.0**60),
        (pa.array([dt.date(2024, 1, 1), dt.date(2024, 1, 8)]), 7),
        (
            pa.array([dt.datetime(2024, 1, 1), dt.datetime(2024, 1, 2)], pa.timestamp("ns", "UTC")),
            86_400,
        ),
        (pa.array([dt.datetime(2024, 1, 1), dt.datetime(2024, 1, 2)], pa.timestamp("ms")), 86_400),
    ],
    ids=lambda value: str(getattr(value, "type", "")),
)
def test_types_become_numbers_and_come_back_as_they_were(tmp_path, values, step):
    core = dcoreset.reduce(
        save(tmp_path / "t.parquet", x=values, y=[0.0, 1]), target="y", features="x"
    )
    assert core.solve().coef["x"] == pytest.approx(1 / step)
    assert core.to_arrow()["x"].combine_chunks() == values
    assert any("since 1970" in note for note in core.notes) == pa.types.is_temporal(values.type)


def test_a_huge_row_group_is_read_in_pieces(tmp_path, budgets):
    budgets(batch_bytes=100_000, parquet_streamed_bytes=400_000, parquet_column_bytes=10_000)
    frame = heavy_tailed(50_000)
    frame.to_parquet(path := tmp_path / "t.parquet")
    source = open_data(path, ReadOptions()).source
    assert max(batch.nbytes for batch in source.splits[0].batches(source.schema)) < 110_000
    pd.testing.assert_frame_equal(read(path), frame)


def test_a_stored_pandas_index_is_no_feature(tmp_path):
    heavy_tailed(50, 1).sample(frac=1, random_state=0).to_parquet(tmp_path / "t.parquet")
    assert list(read(tmp_path)) == ["x0", "y"]


def write_stream(frame, path):
    table = pa.Table.from_pandas(frame)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, 100)


WRITERS = {
    "a.jsonl": lambda frame, path: frame.to_json(
        path, orient="records", lines=True, double_precision=15
    ),
    "a.json.gz": lambda frame, path: frame.to_json(
        path, orient="records", lines=True, double_precision=15
    ),
    "a.feather": lambda frame, path: frame.to_feather(path, chunksize=100),
    "a.arrows": write_stream,
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "no-suffix": lambda frame, path: frame.to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_rows(tmp_path, name):
    frame = mixed(500)
    WRITERS[name](frame, tmp_path / name)
    rows = read(tmp_path / name, categorical="g", weights="w", keep="id")
    pd.testing.assert_frame_equal(rows, frame.dropna().reset_index(drop=True))


def test_json_lines_with_loose_types(tmp_path):
    objects = [
        {"x": 1, "g": "a", "y": 1},
        {"y": 2, "x": "2.5", "g": 7},
        {"x": "NA", "y": 3},
        {"g": "a", "y": 4},
    ]
    path = written(tmp_path, "\n\n".join(map(json.dumps, objects)), "t.jsonl")
    assert read(path, categorical="g").to_dict("list") == {
        "x": [1, 2.5],
        "g": ["a", "7"],
        "y": [1, 2],
    }


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ('{"x": 1, "y": 2}\n{"x": "12x", "y": 2}\n', "row 2.*'x' holds '12x'"),
        ('{"x": 1, "y": 2}\n{"x": 1, "y"', "row 2.*not one JSON object"),
        ('[{"x": 1, "y": 2}]', "write it as JSON Lines"),
    ],
)
def test_broken_json_is_refused(tmp_path, contents, message):
    with pytest.raises(dcoreset.InputError, match=message):
        read(written(tmp_path, contents, "t.jsonl"))


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ({"y": [1.0]}, r"b\.parquet lacks the column 'x'"),
        ({"x": ["2", "12x"], "y": [1.0, 2]}, r"b\.parquet, row 2.*'x' holds '12x'"),
        ({"x": [1, np.inf], "y": [1.0, 2]}, r"b\.parquet, row 2.*'x' holds an infinite"),
    ],
)
def test_a_bad_file_among_good_ones(engine, tmp_path, second, message):
    save(tmp_path / "a.parquet", x=[1.0], y=[1.0])
    save(tmp_path / "b.parquet", **second)
    with pytest.raises(dcoreset.InputError, match=message):
        read(tmp_path, engine=engine)


@pytest.mark.parametrize("name", ["a.feather", "a.arrows", "no-suffix"])
def test_a_cut_off_file(tmp_path, name):
    WRITERS[name](mixed(500), path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(dcoreset.InputError, match=f"{name} is cut off or damaged"):
        read(path)


def test_damage_inside_a_parquet_file(tmp_path):
    heavy_tailed(5000).to_parquet(path := tmp_path / "t.parquet")
    path.write_bytes(b"PAR1" + b"\xff" * 100 + path.read_bytes()[104:])
    with pytest.raises(dcoreset.InputError, match="cut off or damaged"):
        read(path)


@pytest.mark.parametrize(
    ("name", "message"),
    [("*.csv", "no data files match"), ("gone.csv", "does not exist"), ("", "no data files")],
)
def test_nothing_to_read(tmp_path, name, message):
    with pytest.raises(dcoreset.InputError, match=message):
        read(tmp_path / name)


def test_a_name_that_looks_like_a_glob(tmp_path):
    assert len(read(save(tmp_path / "t[1].parquet", y=[1.0]))) == 1


def test_a_wide_row_group_is_read_in_sweeps(tmp_path, budgets):
    frame = mixed(3001)
    frame.to_parquet(path := tmp_path / "t.parquet", row_group_size=700)
    options = {"features": "x0,x1,g", "keep": "id"}
    expected = read(path, **options)
    budgets(parquet_held_bytes=1, batch_bytes=20_000)
    pd.testing.assert_frame_equal(read(path, **options), expected)
    assert expected.id.tolist() == frame.dropna().id.tolist()


@pytest.mark.parametrize(
    ("kinds", "said"),
    [
        ((pa.date32(), pa.int64()), "dates and numbers"),
        ((pa.date32(), pa.timestamp("ms")), "dates and timestamps with no zone"),
        ((pa.timestamp("ms", "UTC"), pa.timestamp("ms")), "a zone and timestamps with no zone"),
        ((pa.duration("ms"), pa.int64()), "durations and numbers"),
    ],
)
def test_files_whose_times_do_not_compare(tmp_path, kinds, said):
    for number, kind in enumerate(kinds):
        save(tmp_path / f"{number}.parquet", t=pa.array([1, 2], kind), x=[1, 2], y=[1, 2])
    assert len(read(tmp_path, features="x")) == 4
    for options in ({"features": "t"}, {"features": "x", "where": "t is not None"}):
        with pytest.raises(dcoreset.InputError, match=f"column 't'.*{said}"):
            dcoreset.fit(tmp_path, target="y", **options)


def test_files_in_two_time_zones_are_read_in_utc(tmp_path):
    for name, zone in {"a": "Asia/Tokyo", "b": "America/New_York"}.items():
        times = pa.array([23 * 3600, 25 * 3600], pa.timestamp("s", zone))
        save(tmp_path / f"{name}.parquet", t=times, y=[23, 25])
    assert dcoreset.fit(tmp_path, target="y", features="t").coef["t"] == pytest.approx(1 / 3600)
    found = read(tmp_path, features="t,hour(t)", where="t >= '1970-01-02'")
    assert found["hour(t)"].tolist() == [1, 1]


@pytest.mark.parametrize(
    "columns",
    [
        (pa.array([1, 2], pa.timestamp("ms")), pa.array([10**6, 2 * 10**6], pa.timestamp("ns"))),
        [pa.array([1, 2], pa.timestamp("ms", zone)) for zone in ("UTC", "Asia/Tokyo")],
        ([1, 10**12], [1.0, 1e12]),
        ([False, True], [0, 1]),
        ([Decimal("0.3"), Decimal("2.0")], [Decimal("0.30"), Decimal("2.00")]),
        (pa.array([0.1, 0.2], pa.float32()), [0.1, 0.2]),
    ],
    ids=["units", "zones", "floats", "booleans", "decimals", "widths"],
)
def test_a_level_is_the_same_in_files_of_two_types(tmp_path, columns):
    for number, column in enumerate(columns):
        save(tmp_path / f"{number}.parquet", g=column, y=[1.0 + number, 5.0 + number])
    options = {"target": "y", "categorical": "g"}
    for model in (dcoreset.fit(tmp_path, **options), dcoreset.reduce(tmp_path, **options).solve()):
        assert [model.intercept, *model.coef.values()] == pytest.approx([1.5, 4])
    groups = dcoreset.fit(tmp_path, target="y", by="g")
    assert [model.intercept for model in groups.values()] == pytest.approx([1.5, 5.5])


def test_long_integers_are_not_rounded_into_one_level(tmp_path):
    save(tmp_path / "a.parquet", g=[2**60, 2**60 + 1], y=[1, 2])
    save(tmp_path / "b.parquet", g=[1.0], y=[3])
    with pytest.raises(dcoreset.InputError, match=r"a\.parquet: the levels of 'g' do not fit"):
        dcoreset.fit(tmp_path, target="y", categorical="g")
