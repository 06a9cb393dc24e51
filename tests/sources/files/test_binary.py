"""Parquet, Feather and ORC as the real tools write them: the same model as from memory."""

import datetime as dt
import io
import subprocess
import sys
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather, orc

import dcoreset
from dcoreset.options.reading import ReadOptions
from dcoreset.sources import open_data
from dcoreset.storage.location import Location
from tests.support.reading import read
from tests.support.tables import coefficients, heavy_tailed, least_squares

TEXT = ['TV 40"', "a,b;c\td", "two\nlines", "back\\slash", " padded ", "", "NA", "007", "é😀"]


def awkward(rows=90):
    frame = heavy_tailed(rows, 2).rename(columns={"x0": "a.b", "x1": "c d"})
    number = np.arange(rows)
    return frame.assign(
        text=np.resize(TEXT, rows),
        flag=number % 2 == 0,
        money=[Decimal(int(n) ** 2) / 4 for n in number],
        day=[dt.date(2024, 1, 1) + dt.timedelta(int(n) ** 3 % 17) for n in number],
        blob=[bytes([255, n]) for n in number],
        words=[["p"] * (n % 3) for n in number],
    )


def by_dask(frame):
    """Dask turns objects into text, so it gets them with their types."""
    typed = pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype)
    return dd.from_pandas(typed, npartitions=3)


TOOLS = {
    "pandas parquet": lambda frame, path: frame.to_parquet(path),
    "pandas feather": lambda frame, path: frame.to_feather(path),
    "pandas orc": lambda frame, path: frame.to_orc(path),
    "polars parquet": lambda frame, path: pl.from_pandas(frame).write_parquet(path),
    "polars feather": lambda frame, path: pl.from_pandas(frame).write_ipc(path),
    "polars stream": lambda frame, path: pl.from_pandas(frame).write_ipc_stream(path),
    "dask parquet": lambda frame, path: by_dask(frame).to_parquet(path),
    "dask orc": lambda frame, path: by_dask(frame).to_orc(path),
}


def check_read_back(frame, path):
    options = {"target": "y", "features": ["a.b", "c d", "flag", "money", "day", "text"]}
    rows = read(path, **options, keep=["blob", "words"]).sort_values("money", ignore_index=True)
    rows["words"] = rows.words.map(list)
    assert rows.to_dict("list") == frame.to_dict("list")
    days = [day.toordinal() - dt.date(1970, 1, 1).toordinal() for day in frame.day]
    x = pd.get_dummies(frame[options["features"]].assign(day=days), columns=["text"])
    expected = least_squares(x.drop(columns="text_").to_numpy(float), frame.y)
    np.testing.assert_allclose(coefficients(dcoreset.fit(path, **options)), expected, rtol=1e-6)
    assert list(dcoreset.fit(path, target="y").coef) == ["a.b", "c d", "flag", "money"]


@pytest.mark.parametrize("tool", TOOLS)
def test_what_each_tool_writes_by_default(tmp_path, tool):
    TOOLS[tool](awkward(), str(tmp_path / "t"))
    check_read_back(awkward(), tmp_path / "t")


@pytest.mark.slow
@pytest.mark.parametrize("form", ["parquet", "orc"])
def test_what_spark_writes_by_default(spark, tmp_path, form):
    frame = spark.createDataFrame(pa.table(awkward())).repartition(2)
    frame.write.format(form).save(str(tmp_path / "t"))
    check_read_back(awkward(), tmp_path / "t")


@pytest.mark.slow
def test_sparks_times_in_a_frame_and_in_orc(spark, tmp_path):
    frame = spark.range(1, 9).selectExpr(
        "double(id) as y",
        "make_timestamp(2024, 1, 1, id, 0, 0) as zoned",
        "make_timestamp_ntz(2024, 1, 1, id, 0, 0) as local",
        "make_dt_interval(0, id) as span",
    )
    frame.write.orc(str(tmp_path / "t"))
    for data in (frame, tmp_path / "t"):
        assert dcoreset.fit(data, target="y").coef == {}
        for name in ("zoned", "local", "span"):
            model = dcoreset.reduce(data, target="y", features=name).solve()
            assert model.coef[name] == pytest.approx(1 / 3600)


def indexed(rows=300):
    """An index that would explain the target, and categories whose text sorts another way."""
    frame = heavy_tailed(rows, 1)
    return frame.assign(
        order=frame.y.rank().astype(int),
        shard=np.arange(rows) % 7,
        zone=np.resize(["10", "9"], rows),
        g=pd.Categorical(np.resize([10, 2, 33], rows)),
    ).set_index(["order", "shard"])


PANDAS_FILES = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: feather.write_feather(frame, path),
    "keys": lambda frame, path: frame.to_parquet(path, partition_cols=["zone", "g"]),
    "index as key": lambda frame, path: frame.to_parquet(path, partition_cols=["shard"]),
    "dask": lambda frame, path: dd.from_pandas(
        frame.reset_index("shard", drop=True), npartitions=3
    ).to_parquet(path),
}


@pytest.mark.parametrize("writer", PANDAS_FILES)
@pytest.mark.parametrize(
    ("features", "names"),
    [(None, ["x0"]), ("x0,g,zone,order", ["x0", "g=10", "g=33", "zone=9", "order"])],
)
def test_the_same_model_from_a_frame_and_from_its_file(tmp_path, writer, features, names):
    PANDAS_FILES[writer](frame := indexed(), str(tmp_path / "t"))
    x = frame.reset_index().assign(
        **{
            "g=10": lambda f: f.g == 10,
            "g=33": lambda f: f.g == 33,
            "zone=9": lambda f: f.zone == "9",
        }
    )
    for data in (frame, pa.table(frame), tmp_path / "t"):
        model = dcoreset.fit(data, target="y", features=features)
        assert list(model.coef) == names
        expected = least_squares(x[names].to_numpy(float), x.y)
        np.testing.assert_allclose(coefficients(model), expected)


def test_dask_does_not_record_what_its_folder_keys_were(tmp_path):
    frame = indexed().reset_index(drop=True)
    dd.from_pandas(frame, 2).to_parquet(tmp_path, partition_on="g")
    assert "unless --categorical names them: 'g'" in dcoreset.fit(tmp_path, target="y").notes[0]
    model = dcoreset.fit(tmp_path, target="y", categorical="g")
    assert model.coef == pytest.approx(dcoreset.fit(frame, target="y", categorical="g").coef)


def test_a_coreset_keeps_its_categories(tmp_path):
    indexed().to_parquet(tmp_path / "t", partition_cols=["g"])
    for data in (indexed(), tmp_path / "t"):
        dcoreset.reduce(data, target="y", features="g", size=99).save(tmp_path / "c.parquet")
        again = dcoreset.fit(tmp_path / "c.parquet", target="y", features="g", weights="_weight")
        assert list(again.coef) == ["g=10", "g=33"]


def special(rows=200):
    frame = heavy_tailed(rows, 1)
    month = pd.PeriodIndex.from_ordinals(np.arange(rows) % 5 + 600, freq="M")
    band = pd.cut(frame.x0, [-1, 0, 0.5, 99])  # and some rows in none
    return frame.assign(
        band=band,
        span=pd.arrays.IntervalArray(band),
        quarter=pd.qcut(frame.x0.abs(), 4),
        month=month,
        months=pd.Categorical(month),
    )


def check_special(data, frame, name, **options):
    used = frame.dropna(subset=name)
    x = pd.get_dummies(used[name].astype("category"), drop_first=True)
    names = [f"{name}={getattr(level, 'ordinal', level)}" for level in x]
    if name == "month":
        x, names = used.month.array.asi8, ["month"]
    core = dcoreset.reduce(data, target="y", features=name, size=90, **options)
    model = dcoreset.merge([core], size=80).solve()
    assert list(model.coef) == names
    beta = least_squares(np.asarray(x, float), used.y)
    np.testing.assert_allclose(coefficients(model), beta, rtol=1e-6)
    predicted = model.predict(frame)[frame[name].notna()]
    np.testing.assert_allclose(predicted, np.c_[np.ones(len(x)), x] @ beta, rtol=1e-6)
    assert model.predict(used.iloc[3]) == pytest.approx([predicted[3]])


@pytest.mark.parametrize("name", ["band", "span", "quarter", "month", "months"])
def test_bins_and_periods(tmp_path, name):
    (frame := special()).to_feather(tmp_path / "t.feather")
    forms = [frame, pa.table(frame), dd.from_pandas(frame, 2), tmp_path / "t.feather"]
    if name in ("span", "month"):  # pandas cannot write a category of them to Parquet
        frame[[name, "x0", "y"]].to_parquet(tmp_path / "t.parquet")
        forms.append(tmp_path / "t.parquet")
    for data in forms:
        check_special(data, frame, name)
        assert list(dcoreset.fit(data, target="y").coef) == ["x0"]


@pytest.mark.slow
def test_pandas_types_in_a_process_that_has_not_met_them(tmp_path):
    (frame := special()[["x0", "span", "month", "y"]]).to_parquet(path := tmp_path / "t.parquet")
    script = f"""import dcoreset
print(list(dcoreset.fit({str(path)!r}, target="y").coef))
print(list(dcoreset.fit({str(path)!r}, target="y", features="span").coef))"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    bins = list(dcoreset.fit(frame, target="y", features="span").coef)
    assert printed.stdout.splitlines() == ["['x0']", str(bins)]


def test_pandas_types_on_every_engine(engine, tmp_path):
    frame = (
        special().assign(g=indexed(200).g.array).rename_axis("row").sample(frac=1, random_state=0)
    )
    feather.write_feather(frame, tmp_path / "t.feather")
    frame[["span", "g", "y"]].to_parquet(tmp_path / "t.parquet")
    options = {"target": "y", "features": "span,g"}
    expected = dcoreset.fit(frame, **options).coef
    assert list(expected)[-2:] == ["g=10", "g=33"]
    for data in (frame, tmp_path / "t.feather", tmp_path / "t.parquet"):
        assert dcoreset.fit(data, **options, engine=engine).coef == pytest.approx(expected)


def nested(rows=200):
    """The table, and its values flat. One struct is null, and `m.z` is also a column."""
    flat = heavy_tailed(rows, 3).assign(g=np.resize(["p", "q"], rows))
    structs = [
        {"z": 0.0, "note": ["n"], "in": {"g": row.g, "b": row.x1}, "a": row.x0, "v": [row.x0**2]}
        for row in flat.itertuples()
    ]
    table = pa.table({"m.z": flat.x2, "m": [None, *structs[1:]], "y": flat.y})
    return table, flat.assign(g=flat.g == "q", v=flat.x0**2)[1:]


FIELDS = "m.a,m.in.b,m.z,m.in.g,m.v"


def check_fields(data, **options):
    table, flat = nested()
    x = flat[["x0", "x1", "x2", "g", "v"]].to_numpy(float)
    core = dcoreset.reduce(data, target="y", features=FIELDS, size=120, **options)
    model, beta = dcoreset.merge([core], size=100).solve(), least_squares(x, flat.y)
    assert list(model.coef) == ["m.a", "m.in.b", "m.z", "m.in.g=q", "m.v[0]"]
    np.testing.assert_allclose(coefficients(model), beta, atol=1e-7)
    expected = [np.nan, *(beta[0] + x @ beta[1:])]
    np.testing.assert_allclose(model.predict(table), expected, atol=1e-6)
    np.testing.assert_allclose(model.predict(table.to_pylist()[5]), expected[5], atol=1e-6)
    assert np.isfinite(model.predict(core.to_arrow())).all()


def saved(write):
    return lambda table, path: write(table, path) or path


NESTED = {
    "arrow": lambda table, path: table,
    "polars": lambda table, path: pl.from_arrow(table).lazy(),
    "pandas dicts": lambda table, path: table.to_pandas(),
    "pandas arrow": lambda table, path: table.to_pandas(types_mapper=pd.ArrowDtype),
    "dask": lambda table, path: dd.from_pandas(table.to_pandas(types_mapper=pd.ArrowDtype), 2),
    "parquet": saved(pq.write_table),
    "feather": saved(lambda table, path: pl.from_arrow(table).write_ipc(path)),
    "stream": saved(lambda table, path: pl.from_arrow(table).write_ipc_stream(path)),
    "orc": saved(orc.write_table),
}


@pytest.mark.parametrize("form", NESTED)
def test_the_fields_of_structs(tmp_path, form):
    data = NESTED[form](nested()[0], tmp_path / "t")
    check_fields(data)
    assert list(dcoreset.fit(data, target="y").coef) == ["m.z"]
    rows = read(data, target="m.a", features="y", keep="m")
    assert [struct["a"] for struct in rows.m] == rows["m.a"].tolist() == nested()[1].x0.tolist()


@pytest.mark.slow
def test_the_fields_of_a_spark_frame(spark):
    check_fields(spark.createDataFrame(nested()[0]))


@pytest.mark.parametrize("write", [pq.write_table, orc.write_table])
def test_only_the_used_fields_are_fetched(tmp_path, monkeypatch, write):
    random = np.random.default_rng(0)
    bulk = pa.array([random.bytes(1000) for _ in range(2000)])
    struct = pa.StructArray.from_arrays([bulk, np.arange(2000.0)], ["bulk", "a"])
    write(pa.table({"m": struct, "bulk": bulk, "y": np.arange(2000) * 2}), tmp_path / "t")
    fetched = []

    class Counting(io.FileIO):
        def read(self, size=-1):
            fetched.append(size)
            return super().read(size)

    monkeypatch.setattr(Location, "open", lambda self: pa.PythonFile(Counting(self.path), "r"))
    model = dcoreset.fit(tmp_path / "t", target="y", features="m.a")
    assert model.coef == {"m.a": pytest.approx(2)}
    assert sum(fetched) < 500_000


def test_orc_is_split_by_stripes(engine, tmp_path, budgets):
    budgets(split_rows=2000)
    frame = heavy_tailed(10_000, 2)
    frame.loc[9000, "x1"] = np.inf
    orc.write_table(pa.table(frame), path := tmp_path / "t.orc", stripe_size=1024)
    orc.write_table(pa.table(frame[:0]), tmp_path / "none.orc")
    assert len(open_data(tmp_path, ReadOptions()).source.splits) > 3
    pd.testing.assert_frame_equal(read(tmp_path, features="x0", engine=engine), frame[["x0", "y"]])
    with pytest.raises(dcoreset.InputError, match=r"t\.orc, row 9001.*infinite"):
        read(path)


@pytest.mark.parametrize("kept", [np.s_[:-100], np.s_[:3], np.r_[:3, 103:203, 103:4000]])
def test_a_damaged_orc_file(tmp_path, kept):
    orc.write_table(pa.table(heavy_tailed(500)), path := tmp_path / "t.orc")
    path.write_bytes(np.frombuffer(path.read_bytes(), np.uint8)[kept].tobytes())
    with pytest.raises(dcoreset.InputError, match="cut off or damaged"):
        read(path)


@pytest.mark.parametrize("write", [pl.DataFrame.write_parquet, pl.DataFrame.write_ipc])
def test_a_file_with_a_type_that_arrow_lacks(tmp_path, write):
    write(pl.DataFrame({"y": [1], "id": pl.Series([1], dtype=pl.Int128)}), tmp_path / "t")
    with pytest.raises(dcoreset.InputError, match=r"type that Arrow cannot read.*64 bits"):
        read(tmp_path / "t")
