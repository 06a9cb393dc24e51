import json
import shutil

import dask.dataframe as dd
import fsspec
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fsspec.implementations.local import LocalFileSystem

import dcoreset
from tests.support.reading import read, written

KEYS = ["a b", "p%q", "c:d"]


def table(start, count=6):
    numbers = range(start, start + count)
    return pd.DataFrame({"y": [float(i) for i in numbers], "k": [KEYS[i % 3] for i in numbers]})


def values(data):
    return sorted(read(data).y)


def part(folder, name, start):
    return written(folder, table(start).to_parquet(), name)


def log(folder, name, *entries):
    lines = [json.dumps({"path": f"s3a://old/k=0/{p}", "action": action}) for action, p in entries]
    written(folder, "\n".join(["v1", *lines]), f"_spark_metadata/{name}")


@pytest.mark.slow
@pytest.mark.parametrize("form", ["parquet", "json"])
def test_a_real_streaming_sink(spark, tmp_path, form):
    for batch in range(3):
        part(tmp_path, f"in/{batch}.parquet", 6 * batch)
    sink, interval = tmp_path / "lake/the sink", "spark.sql.streaming.fileSink.log.compactInterval"
    stream = spark.readStream.schema("y double, k string").option("maxFilesPerTrigger", 1)
    writer = stream.parquet(str(tmp_path / "in")).writeStream.format(form).partitionBy("k")
    spark.conf.set(interval, 2)
    try:
        writer.trigger(availableNow=True).start(
            str(sink), checkpointLocation=str(tmp_path / "checkpoint")
        ).awaitTermination()
    finally:
        spark.conf.unset(interval)
    assert (sink / "_spark_metadata/1.compact").exists()
    (sink / "_spark_metadata/0").unlink()
    shutil.copy(next(sink.glob("k=a b/part*")), sink / "k=a b/part-failed")

    assert values(sink) == values(sink.parent) == values(sink / "*/part*") == list(range(18))
    assert values(sink / "k=a b") == list(range(0, 18, 3))
    assert set(read(sink, features="k").k) == set(KEYS)
    assert values(sink.rename(tmp_path / "moved")) == list(range(18))


def test_a_log_with_deletions_and_gaps(tmp_path):
    for number in range(4):
        part(tmp_path, f"{number}.parquet", 6 * number)
    log(tmp_path, "8", ("add", "3.parquet"))
    log(tmp_path, "9.compact", ("add", "0.parquet"), ("add", "1.parquet"))
    log(tmp_path, "10", ("delete", "0.parquet"), ("add", "2.parquet"))
    written(tmp_path, "v1\n{", "_spark_metadata/.11.tmp")
    assert values(tmp_path) == list(range(6, 18))
    assert "'0.parquet', '3.parquet'" in dcoreset.fit(tmp_path, target="y").notes[0]

    named = dcoreset.fit(sorted(tmp_path.glob("*.parquet")), target="y")
    assert (named.rows, "does not list" in named.notes[0]) == (24, True)

    (tmp_path / "1.parquet").unlink()
    assert values(tmp_path / "[02].parquet") == list(range(12, 18))
    for data in (tmp_path, tmp_path / "*.parquet"):
        with pytest.raises(dcoreset.InputError, match=r"are gone: '1\.parquet'"):
            read(data)
    log(tmp_path, "12")
    with pytest.raises(dcoreset.InputError, match="lacks batch 11"):
        read(tmp_path)
    written(tmp_path, "v1\n{", "_spark_metadata/11")
    with pytest.raises(dcoreset.InputError, match="11 is damaged"):
        read(tmp_path)


def test_a_sink_that_has_committed_nothing(tmp_path):
    part(tmp_path, "0.parquet", 0)
    (tmp_path / "_spark_metadata").mkdir()
    with pytest.raises(dcoreset.InputError, match=r"no data files.*does not list"):
        read(tmp_path)


@pytest.mark.parametrize("keys", [None, ["k"]])
@pytest.mark.parametrize("store", ["", "memory://"])
def test_dask_s_summary_leaves_out_an_earlier_write(tmp_path, keys, store):
    url = f"{store}{tmp_path}/t"
    for frame, parts in ((table(100, 24), 4), (table(0, 12), 2)):
        lazy = dd.from_pandas(frame, npartitions=parts)
        settings = {"partition_on": keys, "compute_kwargs": {"scheduler": "sync"}}
        lazy.to_parquet(url, write_metadata_file=True, write_index=False, **settings)
    assert values(url) == values(f"{url}/**/*.parquet") == list(range(12))
    with fsspec.open(f"{url}-2/more.parquet", "wb") as stream:
        table(12).to_parquet(stream)
    assert values(f"{store}{tmp_path}") == list(range(18))


def test_a_summary_that_lists_nothing_or_lies_far_above(tmp_path):
    groups, rows = [], pa.Table.from_pandas(table(0))
    pq.write_to_dataset(rows, tmp_path, metadata_collector=groups)
    pq.write_metadata(rows.schema, tmp_path / "_metadata", metadata_collector=groups)
    part(tmp_path, "other/0.parquet", 6)
    assert (values(tmp_path), values(tmp_path / "other")) == (list(range(6)), list(range(6, 12)))
    pq.write_metadata(rows.schema, tmp_path / "_metadata")
    assert values(tmp_path) == list(range(12))


@pytest.mark.parametrize(
    ("marker", "name"),
    [
        ("_delta_log/00000000000000000000.json", "Delta"),
        ("metadata/00001-9c12d441-03fe.metadata.json", "Iceberg"),
        ("metadata/v2.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
    ],
)
def test_a_table_is_never_read_past_its_log(tmp_path, marker, name):
    file = part(tmp_path, "lake/t/data/k=1/0.parquet", 0)
    written(tmp_path / "lake/t", "{}", marker)
    (tmp_path / "link").symlink_to(file.parent)
    archive = shutil.make_archive(tmp_path / "z", "zip", tmp_path / "lake/t")
    ways = (
        "lake/t" if name == "Hudi" else "lake/t/data",
        "lake",
        "lake/t/data/k=1",
        "lake/*/*/*/*.parquet",
        "lake/**/*.parquet",
        "link",
    )
    for data in (*(tmp_path / way for way in ways), f"zip://data::{archive}"):
        with pytest.raises(dcoreset.InputError, match=f"is an? {name}"):
            read(data)
    assert len(read(file)) == 6


def test_a_folder_called_metadata_is_no_table_format(tmp_path):
    part(tmp_path, "data/0.parquet", 0)
    written(tmp_path, "{}", "metadata/columns.metadata.json")
    assert len(read(tmp_path / "data")) == 6


@pytest.mark.parametrize("pattern", ["", "*/*.parquet", "**/*.parquet"])
def test_a_folder_that_cannot_be_listed_stops_the_run(tmp_path, monkeypatch, pattern):
    def ls(fs, path, *arguments, **settings):
        if path.endswith("locked"):
            raise PermissionError(13, "Permission denied", path)
        return original(fs, path, *arguments, **settings)

    original = LocalFileSystem.ls
    monkeypatch.setattr(LocalFileSystem, "ls", ls)
    part(tmp_path, "open/0.parquet", 0)
    part(tmp_path, "_locked/0.parquet", 0)
    assert len(read(tmp_path / pattern)) == 6
    part(tmp_path, "locked/0.parquet", 0)
    with pytest.raises(dcoreset.InputError, match="Permission denied"):
        read(tmp_path / pattern)
