"""Requests, as an S3 server counts them."""

import re

import fsspec
import numpy as np
import pytest

import dcoreset
from dcoreset.storage.urls import location_of
from tests.support.services import counting_proxy
from tests.support.tables import heavy_tailed


@pytest.fixture
def counted(store):
    """Runs two passes over a URL, and gives the requests that arrived."""
    with counting_proxy(store) as proxy:

        def run(url, **options):
            proxy.requests.clear()
            settings = {"storage_options": {"endpoint_url": proxy.url}, **options}
            return dcoreset.reduce(url, target="y", size=99, **settings), [*proxy.requests]

        yield run


@pytest.mark.slow
@pytest.mark.parametrize("way", ["", "/day=*", "/day=*/*.parquet"])
@pytest.mark.parametrize(("cache_gb", "reads"), [(0, 3), (1, 2)])
def test_small_parquet_files(lake, counted, way, cache_gb, reads):
    days, data = 12, heavy_tailed(4000, 8).to_parquet()
    fsspec.filesystem("s3").pipe({f"{lake}/t/day={day}/0.parquet": data for day in range(days)})
    core, requests = counted(f"{lake}/t{way}", features="x1,x4,x7", cache_gb=cache_gb)
    assert core.info()["rows"] == 4000 * days
    # The plan and each uncached pass. One footer more tells what pandas meant by the folders' keys.
    assert len([request for request in requests if "0.parquet" in request]) == reads * days + 1
    assert not [request for request in requests if re.search(r"prefix=t(/|%2F)day%3D\d", request)]
    assert len(requests) <= 6 * days


@pytest.mark.slow
def test_a_glob_of_a_few_folders_lists_no_others(lake, counted):
    data = heavy_tailed(50).to_parquet()
    fsspec.filesystem("s3").pipe({f"{lake}/t/day={day}/0.parquet": data for day in range(10)})
    for pattern, days in {"[1-4]": 4, "[1-7]": 7}.items():
        core, requests = counted(f"{lake}/t/day={pattern}")
        assert core.info()["rows"] == 50 * days
        assert any(re.search(r"prefix=t(/|%2F)&delimiter=&", r) for r in requests) == (days > 5)


def test_a_gzip_file_of_4_mb(lake, counted):
    url = f"{lake}/t.csv.gz"
    heavy_tailed(82_000).to_csv(
        url, index=False, compression={"method": "gzip", "compresslevel": 1}
    )
    core, requests = counted(url)
    assert (core.info()["rows"], fsspec.filesystem("s3").size(url) > 4e6) == (82_000, True)
    assert len(requests) <= 15


@pytest.mark.parametrize(("held", "most"), [(10**9, 4), (4 << 20, 16)])
def test_a_huge_row_group_comes_in_large_pieces(lake, counted, budgets, held, most):
    budgets(parquet_streamed_bytes=0, parquet_column_bytes=0, fetched_bytes=held)
    heavy_tailed(150_000).to_parquet(url := f"{lake}/t.parquet")
    core, requests = counted(url)
    assert core.info()["rows"] == 150_000
    assert len([r for r in requests if r.startswith("GET") and "t.parquet" in r]) <= most


@pytest.mark.parametrize("new", [b"other bytes", b"short", None])
def test_a_read_notices_another_version(lake, new):
    s3, location = fsspec.filesystem("s3"), location_of(f"{lake}/file")
    location.write(b"first bytes")
    with location.pin(location.version()).open() as stream:
        assert stream.read_at(2, 6) == b"by"
        s3.pipe(location.url, new) if new else s3.rm(location.url)
        with pytest.raises(dcoreset.InputError, match="file was rewritten or removed"):
            stream.read(3)


def test_buffered_reads_give_the_file_s_bytes(tmp_path):
    random = np.random.default_rng(0)
    data, location = random.bytes(3 << 20), location_of(f"memory://{tmp_path}/file")
    location.write(data)
    with location.open() as stream:
        for size in (2 ** random.uniform(-1, 21.5, 500)).astype(int).tolist():
            if random.random() < 0.3:
                stream.seek(int(random.integers(stream.size())))
            start = stream.tell()
            assert stream.read(size) == data[start : start + size]
