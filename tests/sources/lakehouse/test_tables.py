import json
import pickle
from datetime import date
from pathlib import Path

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg.types import DoubleType, LongType

import dcoreset
from dcoreset.options.reading import ReadOptions
from dcoreset.sources import open_data
from tests.sources.lakehouse.writers import (
    Delta,
    Iceberg,
    delta_by_id,
    delta_by_name,
    delta_with_vectors,
    listed,
    read,
    rows,
)
from tests.support.engines import before_pass


def check(made, data=None, **options):
    own = made.own_rows()
    assert read(data or made.path, own.column_names, **options) == listed(own)
    return len(own)


@pytest.fixture(scope="module", params=[delta_with_vectors, Iceberg])
def worn(request, tmp_path_factory):
    """Overwritten, appended to, compacted, deleted from in both ways, and given a column."""
    made = request.param(tmp_path_factory.mktemp("worn"), partitioned=True)
    made.overwrite(rows(100, 200))
    made.append(rows(200, 250))
    made.append(rows(250, 300))
    made.compact()
    made.delete("y >= 120 and y < 130")
    made.append(rows(300, 400).append_column("later", pa.array(range(100))))
    made.mark_deleted([0, 3, 24])
    return made


def test_every_engine_reads_what_the_library_does(worn, engine):
    assert check(worn, engine=engine) == 287


def test_a_filter_keeps_the_live_rows_that_pass(worn):
    live = listed(worn.own_rows().select(["y", "k", "day"]))
    key = next(row["k"] for row in live if row["k"])
    where = f"k == '{key}' and day > '2026-01-02' and y < 350"
    expected = [row for row in live if row["k"] == key and 200 <= row["y"] < 350]
    assert read(worn.path, ["y", "k", "day"], where=where) == expected
    source = open_data(worn.path, ReadOptions(where=where)).source
    assert any("by their partitions" in note for note in source.notes)


def test_a_library_s_object_gives_the_coreset_of_its_path(worn):
    options = {"target": "y", "features": "x,k,day,m.a", "size": 50, "loss": "absolute"}
    core = dcoreset.reduce(worn.table, **options)
    assert core.to_arrow() == dcoreset.reduce(worn.path, **options).to_arrow()


def test_a_task_needs_neither_library(worn):
    shipped = pickle.dumps(open_data(worn.path, ReadOptions()).source.splits[0])
    assert not [name for name in (b"deltalake", b"pyiceberg", b"arro3") if name in shipped]
    assert len(shipped) < 3000


def test_a_model_names_its_snapshot(worn, cli):
    model = cli("fit", worn.path, "--target", "y", "--features", "x", "--json").result
    assert model["notes"][0].endswith(f"at version {worn.version}")


@pytest.mark.parametrize("make", [Delta, Iceberg])
def test_a_coreset_records_its_snapshots(make, tmp_path):
    made = make(tmp_path)
    dcoreset.reduce(made.path, target="y").save(first := tmp_path / "first.parquet")
    versions = [made.version]
    assert dcoreset.solve(first).notes[-1].endswith(f"at version {made.version}")

    made.append(rows(100, 110))
    with pytest.raises(dcoreset.InputError, match="the same rows"):
        dcoreset.merge([first, dcoreset.reduce(made.path, target="y")])
    made.compact()
    merged = dcoreset.merge([first, dcoreset.reduce(made.path, target="y")])
    assert [each["version"] for each in merged.info()["snapshots"]] == [*versions, made.version]
    assert "any row that they share counts twice" in merged.notes[0]


@pytest.mark.parametrize("make", [Delta, Iceberg])
def test_a_commit_between_the_passes_changes_nothing(make, tmp_path):
    made = make(tmp_path)
    expected = listed(made.own_rows().select(["y", "x"]))
    with before_pass(2, lambda: made.overwrite(rows(500, 510))):
        assert read(made.table if make is Iceberg else made.path, ["y", "x"]) == expected


def test_a_delta_table_is_read_at_the_version_that_it_was_opened_at(tmp_path):
    (made := Delta(tmp_path)).overwrite(rows(0, 5))
    assert dcoreset.fit(DeltaTable(made.path, version=0), target="y").rows == 100


@pytest.mark.parametrize("make", [delta_by_name, delta_by_id, Iceberg])
def test_columns_that_swapped_names(make, tmp_path):
    made = make(tmp_path, partitioned=True)
    made.swap_names("x", "y")
    made.swap_names("a", "b")
    check(made)
    seen = read(made.path, ["y", "x", "m.a"])
    assert all(row["m.a"] == (-row["x"] if row["x"] % 7 else None) for row in seen)


@pytest.mark.parametrize(
    ("make", "form"), [(delta_with_vectors, ()), (Iceberg, ["PARQUET"]), (Iceberg, ["PUFFIN"])]
)
def test_deleted_rows_across_splits_and_batches(make, form, tmp_path, monkeypatch, budgets):
    made = make(tmp_path)
    made.append(rows(100, 400))
    made.mark_deleted([5], *form)
    made.mark_deleted([5, 49, *range(50, 100), 101, 298], *form)
    expected = listed(made.own_rows())
    assert len(expected) == 346

    # The same rows in six row groups. Only the size in the log is then out of date.
    [path] = (p for p in tmp_path.rglob("*.parquet") if pq.read_metadata(p).num_rows == 300)
    pq.write_table(pq.read_table(path), path, row_group_size=50)
    monkeypatch.setattr("dcoreset.sources.files.readers.check_unchanged", lambda *_: None)
    budgets(split_rows=2, batch_bytes=500, parquet_streamed_bytes=0, parquet_column_bytes=0)
    assert read(made.path, list(expected[0])) == expected
    splits = open_data(made.path, ReadOptions()).source.splits
    [third] = (split for split in splits if split.inner.groups.first_row == 100)
    assert third.locate(1).endswith("row 103")

    budgets(split_rows=1000)
    passing = [row for row in expected if 200 <= row["y"] < 250 or row["y"] > 350]
    assert read(made.path, list(expected[0]), where="200 <= y < 250 or y > 350") == passing


def test_iceberg_files_that_were_added_as_they_were(tmp_path):
    """Such a file has no field ids, and may leave out the partition's column."""
    made = Iceberg(tmp_path)
    with made.table.update_schema() as schema:
        schema.add_column("n", LongType())
        schema.add_column("f", DoubleType())
    with made.table.update_spec() as spec:
        spec.add_identity("day")
    narrow = rows(100, 200).append_column("n", pa.array(range(100), pa.int32()))
    pq.write_table(narrow, path := tmp_path / "added.parquet")
    made.table.add_files([f"file://{path}"])
    size = path.stat().st_size
    pq.write_table(narrow.drop_columns("day"), path)
    data = path.read_bytes()
    footer = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    path.write_bytes(data[:footer] + bytes(size - len(data)) + data[footer:])
    with made.table.update_schema() as schema:
        schema.rename_column("n", "count")
    assert check(made) == 200
    last = read(made.path, ["y", "day", "count", "f"])[-1]
    assert last == {"y": 199, "day": date(2026, 1, 2), "count": 99, "f": None}
    mapping = json.dumps([{"field-id": number, "names": ["n"]} for number in (1, 2)])
    with made.table.transaction() as change:
        change.set_properties({"schema.name-mapping.default": mapping})
    with pytest.raises(dcoreset.InputError, match="'n', a name that its table gives to two"):
        dcoreset.fit(made.path, target="y")


def test_only_partition_columns(tmp_path):
    write_deltalake(tmp_path, pa.table({"y": [1, 1, 2], "x": [0, 1, 2]}), partition_by=["y"])
    assert read(tmp_path, ["y"]) == [{"y": 1}, {"y": 1}, {"y": 2}]


def test_an_iceberg_folder_is_read_only_if_it_needs_no_catalog(tmp_path):
    made = Iceberg(tmp_path)
    made.overwrite(rows(0, 30))
    with pytest.raises(dcoreset.InputError, match=f"only its catalog.*{Path(made.path).name}"):
        dcoreset.fit(made.folder, target="y")
    for number, path in enumerate(sorted(made.folder.glob("metadata/*.json")), start=8):
        path.rename(path.with_name(f"v{number}.metadata.json"))
    (made.folder / "metadata/version-hint.text").write_text("9")  # a hint may lag
    assert check(made, made.folder) == 30


def test_equality_deletes_are_refused(tmp_path):
    (made := Iceberg(tmp_path)).mark_deleted([1], content="EQUALITY_DELETES")
    with pytest.raises(dcoreset.InputError, match="it has equality deletes"):
        dcoreset.fit(made.table, target="y")


def test_an_old_library_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("deltalake.__version__", "1.0.2")
    with pytest.raises(dcoreset.InputError, match=r"1\.0\.2 is too old.*\[delta\] extra"):
        dcoreset.fit(Delta(tmp_path).path, target="y")


def test_an_unknown_delta_feature_is_refused(tmp_path):
    features = {"readerFeatures": ["timeMachine"], "writerFeatures": ["timeMachine"]}
    made = Delta(tmp_path)
    made.commit({"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    with pytest.raises(dcoreset.InputError, match=r"Delta Lake table.*timeMachine"):
        dcoreset.fit(made.path, target="y")


@pytest.mark.parametrize("make", [Delta, Iceberg])
def test_a_broken_table_is_bad_input(make, tmp_path):
    made = make(tmp_path)
    for data in ([made.path, made.path], [made.table, made.table]):
        with pytest.raises(dcoreset.InputError, match="the only input"):
            dcoreset.fit(data, target="y")
    next(tmp_path.rglob("*.parquet")).unlink()
    with pytest.raises(dcoreset.InputError, match=r"\.parquet does not exist"):
        dcoreset.fit(made.path, target="y")
    made.overwrite(rows(0, 9).slice(0, 0))
    with pytest.raises(dcoreset.InputError, match="has no rows"):
        dcoreset.fit(made.path, target="y")
    for path in tmp_path.rglob("*.json"):
        path.write_text("{")
    with pytest.raises(dcoreset.InputError, match="table that dcoreset cannot read"):
        dcoreset.fit(made.path, target="y")


def test_a_log_cannot_lead_to_another_kind_of_store(tmp_path):
    made = Iceberg(tmp_path)
    path = Path(made.path.removeprefix("file://"))
    metadata = json.loads(path.read_text())
    metadata["snapshots"][0]["manifest-list"] = "memory://elsewhere/list.avro"
    path.write_text(json.dumps(metadata))
    with pytest.raises(dcoreset.InputError, match="another kind of store"):
        dcoreset.fit(path, target="y")


@pytest.mark.parametrize("make", [Delta, Iceberg])
def test_an_output_cannot_replace_a_table_s_file(make, tmp_path, cli):
    made = make(tmp_path)
    done = cli("reduce", made.path, "--target", "y", "-o", next(tmp_path.rglob("*.parquet")))
    assert "one of the inputs" in done.err


def test_tables_on_s3(lake, store, tmp_path, monkeypatch):
    """Only the options, or the table's own, lead to the server."""
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1")
    keys = {"key": "another-key-id", "secret": "another-secret-9000"}
    options = {"storage_options": {"endpoint_url": store, **keys}}

    properties = {"s3.endpoint": store, "s3.region": "us-east-1"}
    properties |= {"s3.access-key-id": keys["key"], "s3.secret-access-key": keys["secret"]}
    properties["py-io-impl"] = "pyiceberg.io.fsspec.FsspecFileIO"
    iceberg = Iceberg(tmp_path, partitioned=True, warehouse=lake, **properties)
    iceberg.delete("y < 10")
    assert check(iceberg, **options) == check(iceberg, iceberg.table) == 90

    delta = delta_with_vectors(tmp_path, partitioned=True)
    delta.mark_deleted([0, 2])
    url = f"{lake}/delta"
    fsspec.filesystem("s3", endpoint_url=store).put(f"{delta.path}/", url, recursive=True)
    table = DeltaTable(url, storage_options={"AWS_ENDPOINT_URL": store, "AWS_ALLOW_HTTP": "true"})
    assert check(delta, url, **options) == check(delta, table) == 98


def test_a_delta_folder_is_not_taken_for_the_one_that_its_name_decodes_to(tmp_path):
    for name, count in (("a b", 30), ("a%20b", 20), ("50%", 10)):
        write_deltalake(tmp_path / "new", rows(0, count))
        (tmp_path / "new").rename(tmp_path / name)
    assert [len(read(tmp_path / name, ["y"])) for name in ("a b", "50%")] == [30, 10]
    with pytest.raises(dcoreset.InputError, match="would decode the % in its path"):
        read(tmp_path / "a%20b", ["y"])
