import json
import os
import traceback

import fsspec
import numpy as np
import pandas as pd
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from s3fs import S3FileSystem

import dcoreset
from dcoreset.storage.location import Location
from tests.support.tables import heavy_tailed

TRIPS = {"target": "minutes", "features": "distance,hour,zone", "loss": "quantile:0.9", "size": 800}


def test_every_engine_reads_and_writes_s3(engine, store, lake, tmp_path):
    """The workers were started without this endpoint: only the storage options can bring it."""
    options = {"storage_options": {"endpoint_url": store}}
    dcoreset.reduce(f"{lake}/trips", **TRIPS, engine=engine, **options).save(
        f"{lake}/core", **options
    )
    fsspec.filesystem("s3").get(f"{lake}/trips/", str(tmp_path), recursive=True)
    assert (
        dcoreset.load(f"{lake}/core", **options).to_arrow()
        == dcoreset.reduce(tmp_path, **TRIPS).to_arrow()
    )


@pytest.mark.parametrize("data", ["in", "in/", "i*/t.parquet", "in/t.parquet"])
def test_an_output_cannot_replace_an_input_in_a_store(lake, cli, data):
    heavy_tailed(50).to_parquet(url := f"{lake}/in/t.parquet")
    assert "one of the inputs" in cli("reduce", f"{lake}/{data}", "--target", "y", "-o", url).err
    assert len(pd.read_parquet(url).columns) == 5


@pytest.fixture
def fetches(monkeypatch, budgets):
    """Records each range that is fetched from S3, and raises the faults queued for it."""
    original, sizes, faults = S3FileSystem._call_s3, [], {}

    async def call(fs, method, *arguments, **request):
        if "Range" in request:
            first, last = map(int, request["Range"].removeprefix("bytes=").split("-"))
            sizes.append(last + 1 - first)
            if (fault := faults.get(len(sizes), faults.get("always"))) is not None:
                raise fault
        return await original(fs, method, *arguments, **request)

    monkeypatch.setattr(S3FileSystem, "_call_s3", call)
    budgets(first_retry_seconds=0.01)
    return sizes, faults


def test_only_the_needed_columns_are_fetched(lake, fetches):
    heavy_tailed(50_000, 40).to_parquet(f"{lake}/wide.parquet")
    dcoreset.fit(f"{lake}/wide.parquet", target="y", features="x7")
    assert sum(fetches[0]) < 0.1 * fsspec.filesystem("s3").size(f"{lake}/wide.parquet")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["t.parquet", "t.csv.gz", "t.csv"])
@pytest.mark.parametrize("fault", [ConnectionResetError("reset"), OSError("slow down")])
def test_transient_faults_are_retried(lake, fetches, name, fault):
    frame, url, (sizes, faults) = heavy_tailed(3000), f"{lake}/{name}", fetches
    (frame.to_csv if "csv" in name else frame.to_parquet)(url, index=False)
    expected = dcoreset.reduce(url, target="y", size=99).to_arrow()
    for position in range(1, len(sizes) + 1):
        sizes.clear()
        faults.clear()
        faults[position] = fault
        assert dcoreset.reduce(url, target="y", size=99).to_arrow() == expected


def test_credentials_appear_nowhere(cli, lake, fetches, tmp_path):
    secret = "another-secret-9000"
    secrets = (secret, os.environ["AWS_SECRET_ACCESS_KEY"], "signature-1234")
    job = tmp_path / "job.toml"
    job.write_text(
        f'command = "update"\ndata = "{lake}/trips"\noutput = "{tmp_path}/core"\n'
        'target = "minutes"\n'
        f'[storage-options]\nkey = "another-key-id"\nsecret = "{secret}"\n'
    )
    done = cli("run", job, "--json")
    seen = [done.out, done.err, (tmp_path / "core").read_bytes().decode("latin-1")]
    assert done.code == 0

    (tmp_path / "core").unlink()
    fetches[1]["always"] = ConnectionError(
        f"{secrets[0]} {secrets[1]} at https://x/y?sig={secrets[2]}"
    )
    failed, report = cli("run", job), (tmp_path / "core.report.json").read_text()
    assert (failed.code, json.loads(report)["status"]) == (1, "failed")
    with pytest.raises(OSError, match=r"\*\*\*") as caught:
        dcoreset.fit(
            f"{lake}/trips", target="minutes", storage_options={"key": "k", "secret": secret}
        )
    seen += [failed.err, report, "".join(traceback.format_exception(caught.value))]
    assert not [word for word in secrets if word in "".join(seen)]


def test_a_missing_bucket_is_bad_input(cli, lake):
    done = cli("fit", "s3://no-such-bucket/t.parquet", "--target", "y")
    assert (done.code, "does not exist" in done.err) == (2, True)


def test_a_missing_output_bucket_is_refused_before_the_passes(cli, lake, fetches):
    done = cli("reduce", f"{lake}/trips", "--target", "minutes", "-o", "s3://no-such-bucket/a/core")
    assert (done.code, "bucket 'no-such-bucket' does not exist" in done.err) == (2, True)
    assert not fetches[0]


def test_a_rewritten_object_is_read_afresh(lake):
    for slope in (2, 3):
        pd.DataFrame({"x": np.arange(9.0), "y": slope * np.arange(9.0)}).to_parquet(
            f"{lake}/t.parquet"
        )
        assert dcoreset.fit(f"{lake}/t.parquet", target="y").coef["x"] == pytest.approx(slope)


class Remembering(MemoryFileSystem):
    """Like Azure's, it answers from a folder's listing until that very folder is invalidated."""

    def ls(self, path, detail=True, **options):
        self.dircache[path] = super().ls(path, detail=True)
        return self.dircache[path]

    def info(self, path, **options):
        return (self._ls_from_cache(path) or [super().info(path)])[0]

    def invalidate_cache(self, path=None):
        self.dircache.pop(path, None)


def test_a_version_is_never_taken_from_a_listing(tmp_path):
    file = Location(Remembering(), f"{tmp_path}/core.parquet")
    file.replace_contents(b"first")
    file.fs.ls(str(tmp_path))
    seen = file.version()
    file.fs.pipe_file(file.path, b"another run's result")
    assert not file.replace_if(seen, b"mine")
    assert file.read() == b"another run's result"


@pytest.mark.slow
def test_a_log_is_followed_in_a_store(lake):
    s3, names = fsspec.filesystem("s3"), ("kept", "orphan")
    for name in names:
        heavy_tailed(50).to_parquet(f"{lake}/sink/k=1/{name}.parquet")
    entry = {"path": f"{lake}/sink/k=1/kept.parquet".replace("s3:", "s3a:"), "action": "add"}
    s3.pipe(f"{lake}/sink/_spark_metadata/0", f"v1\n{json.dumps(entry)}".encode())
    ways = [f"{lake}/{way}" for way in ("sink", "sink/k=1", "sink/*/*.parquet", "s*", "si*/k*/*")]
    assert [dcoreset.fit(way, target="y").rows for way in ways] == [50] * len(ways)
    s3.pipe(f"{lake}/sink/_delta_log/0.json", b"{}")
    for way in (*ways[1:], lake):
        with pytest.raises(dcoreset.InputError, match="Delta"):
            dcoreset.fit(way, target="y")


def test_an_output_cannot_be_a_folder_in_a_store(lake, cli):
    done = cli("reduce", f"{lake}/trips/*/*", "--target", "minutes", "-o", f"{lake}/trips")
    assert (done.code, "is a folder" in done.err) == (2, True)
