"""Reading ahead gives the same answers, with no more requests, within its budget."""

import io
import itertools
import signal
import threading
import time
import uuid
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from fsspec.implementations.memory import MemoryFileSystem
from hypothesis import given, settings
from hypothesis import strategies as st

import dcoreset
from dcoreset.engines.read_ahead import read_ahead
from dcoreset.options.reading import ReadOptions
from dcoreset.sources import open_data
from dcoreset.storage import download
from dcoreset.storage.download import Download, DownloadedFile, requests_for
from dcoreset.storage.faults import StorageError
from dcoreset.storage.location import Location
from tests.support import slow_case
from tests.support.engines import before_pass, unruly_cluster
from tests.support.services import counting_proxy, wait_until
from tests.support.tables import heavy_tailed

FETCHING = "dcoreset-fetch"


@pytest.fixture
def large(monkeypatch):
    """No file is small enough to come whole."""
    for module in ("readers", "parquet"):
        monkeypatch.setattr(f"dcoreset.sources.files.{module}.SMALL_BYTES", 0)


@pytest.fixture
def folder():
    yield (url := f"memory://{uuid.uuid4().hex}")
    fsspec.filesystem("memory").rm(url, recursive=True)


@pytest.fixture
def reads(monkeypatch):
    """The reads of a store in memory, each as whether it was made ahead, and its path."""
    made = []

    def opened(self, path, mode="rb", **settings):
        if mode != "rb":
            return writing(self, path, mode, **settings)
        made.append((threading.current_thread().name.startswith(FETCHING), path))
        return io.BytesIO(self.store[self._strip_protocol(path)].getvalue())

    writing = MemoryFileSystem._open
    monkeypatch.setattr(MemoryFileSystem, "_open", opened)
    return made


def write_days(url, days=12, rows=500):
    frame = heavy_tailed(days * rows)
    for day in range(days):
        frame[day * rows :][:rows].to_parquet(f"{url}/{day:02}.parquet", index=False)
    return frame


@contextmanager
def fetching(action):
    """Call `action(location)` before each request that is made ahead."""
    original = Location.read_range

    def read_range(location, *arguments):
        action(location)
        return original(location, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Location, "read_range", read_range)
        yield


WRITERS = {
    "t.parquet": lambda frame, url: frame.to_parquet(url, row_group_size=700),
    "t.csv": lambda frame, url: frame.to_csv(url, index=False),
    "t.csv.gz": lambda frame, url: frame.to_csv(url, index=False),
    "t.csv.zip": lambda frame, url: frame.to_csv(url, index=False),
    "t.csv.xz": lambda frame, url: frame.to_csv(url, index=False),
    "t.jsonl": lambda frame, url: frame.to_json(url, orient="records", lines=True),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_pass_finds_all_its_bytes_fetched(name, folder, tmp_path, reads, large, budgets):
    budgets(split_rows=1000, text_split_bytes=50_000, text_record_bytes=2000)
    frame, options = heavy_tailed(5000, 6), {"target": "y", "features": "x1,x4", "size": 200}
    for place in (folder, tmp_path):
        WRITERS[name](frame, f"{place}/{name}")
    with before_pass(1, reads.clear):
        remote = dcoreset.reduce(f"{folder}/{name}", cache_gb=0, **options)
    assert {is_ahead for is_ahead, _ in reads} == {True}
    assert remote.to_pandas().equals(dcoreset.reduce(tmp_path / name, **options).to_pandas())


@pytest.mark.parametrize("suffix", ["orc", "feather"])
def test_a_small_file_of_any_format_comes_whole(suffix, folder, reads):
    frame = heavy_tailed(500)
    with fsspec.open(url := f"{folder}/t.{suffix}", "wb") as file:
        getattr(frame, f"to_{suffix}")(file)
    with before_pass(1, reads.clear):
        model = dcoreset.fit(url, target="y")
    assert [is_ahead for is_ahead, _ in reads] == [True]
    assert model.coef == pytest.approx(dcoreset.fit(frame, target="y").coef)


def test_a_delta_table_s_columns_are_fetched(tmp_path, large):
    write_deltalake(tmp_path, heavy_tailed(20_000, 9).assign(day=1), partition_by="day")
    source = open_data(tmp_path, ReadOptions()).source
    [split], wanted = source.splits, []
    schema = pa.schema(map(source.column, ["x2", "day"]))
    split.inner.fetched(schema, lambda ranges: wanted.extend(ranges) or split.file)
    chunk = pq.read_metadata(split.file.location.path).row_group(0).column(2)
    assert (chunk.path_in_schema, [*map(len, wanted)]) == ("x2", [chunk.total_compressed_size])


@pytest.mark.parametrize("name", ["t.parquet", slow_case("t.csv")])
def test_s3_on_every_engine(name, lake, store, engine, tmp_path, budgets):
    budgets(split_rows=10_000, text_split_bytes=1 << 20)
    frame, options = heavy_tailed(70_000, 8), {"target": "y", "features": "x1,x7", "size": 300}
    for place in (lake, tmp_path):
        WRITERS[name](frame, f"{place}/{name}")
    reached = {"storage_options": {"endpoint_url": store}, "engine": engine}
    remote = dcoreset.reduce(f"{lake}/{name}", **reached, **options)
    assert remote.to_pandas().equals(dcoreset.reduce(tmp_path / name, **options).to_pandas())


def test_a_file_s_splits_share_one_request_for_its_footer(lake, store, budgets):
    budgets(split_rows=10_000)
    heavy_tailed(80_000, 8).to_parquet(url := f"{lake}/t.parquet", row_group_size=10_000)
    with counting_proxy(store) as proxy:
        dcoreset.fit(url, target="y", storage_options={"endpoint_url": proxy.url})
    assert sum(r.startswith("GET") and r.endswith("t.parquet") for r in proxy.requests) == 2 + 8


@pytest.mark.parametrize("on_cluster", [False, True])
def test_requests_overlap(on_cluster, folder):
    write_days(folder, days=24)
    together = threading.Barrier(8, timeout=30)  # which one request at a time would never pass
    with fetching(lambda location: together.wait()), unruly_cluster() as cluster:
        model = dcoreset.fit(folder, target="y", threads=1, engine=cluster if on_cluster else None)
    assert (model.rows, together.broken, together.n_waiting) == (24 * 500, False, 0)


def test_the_bytes_ahead_stay_within_the_budget(folder, budgets):
    write_days(folder)
    source, fetched = open_data(folder, ReadOptions()).source, []
    budgets(ahead_bytes=3.5 * source.files[0].version.size)
    with fetching(fetched.append), read_ahead(source.splits, source.schema) as take:
        for place in range(12):
            assert sum(map(len, take(place).batches(source.schema))) == 500
            wait_until(lambda: len(fetched) >= min(place + 4, 12), "the next three")  # noqa: B023
            assert len(fetched) == min(place + 4, 12)


def test_a_split_beyond_the_budget_is_read_by_its_task(folder, reads, budgets):
    frame = write_days(folder)
    budgets(fetched_bytes=1000)
    with before_pass(1, reads.clear):
        model = dcoreset.fit(folder, target="y")
    assert {is_ahead for is_ahead, _ in reads} == {False}
    assert model.coef == pytest.approx(dcoreset.fit(frame, target="y").coef)


def test_the_cache_spares_later_passes_their_downloads(folder, reads):
    write_days(folder)
    with before_pass(2, reads.clear):
        assert dcoreset.reduce(folder, target="y", size=100).info()["passes"] == 2
    assert not reads


def test_a_failed_download_is_made_again_by_its_task(folder, large):
    frame = write_days(folder)

    def fail(location):
        raise ConnectionResetError

    with fetching(fail):
        model = dcoreset.fit(folder, target="y")
    assert model.coef == pytest.approx(dcoreset.fit(frame, target="y").coef)


@pytest.mark.parametrize("least_splits", [64, 2])
def test_a_lasting_fault_is_retried_and_names_its_file(folder, monkeypatch, budgets, least_splits):
    budgets(first_retry_seconds=0.001, least_splits=least_splits)
    write_days(folder)
    tries, original = Counter(), Location._stream

    def stream(location):
        tries[location.path[-10:]] += 1
        if location.path.endswith("07.parquet"):
            raise ConnectionResetError("reset")
        return original(location)

    def fail(location):
        raise ConnectionResetError

    def start_failing():
        monkeypatch.setattr(Location, "_stream", stream)

    named = pytest.raises(StorageError, match=r"07\.parquet: reset")
    with fetching(fail), before_pass(1, start_failing), named:
        dcoreset.fit(folder, target="y")
    assert tries.pop("07.parquet") == 4
    assert {*tries.values()} == {1}


@pytest.mark.parametrize("is_removed", [False, True])
def test_a_file_that_changes_as_it_is_fetched_is_noticed(folder, is_removed):
    write_days(folder)

    def change(location):
        if location.path.endswith("09.parquet") and is_removed:
            location.fs.rm(location.path)
        elif location.path.endswith("09.parquet"):
            location.write(heavy_tailed(400).to_parquet(index=False))

    with fetching(change), pytest.raises(dcoreset.InputError, match=r"09\.parquet was rewritten"):
        dcoreset.fit(folder, target="y")


def test_an_error_does_not_wait_for_the_store(folder):
    write_days(folder, days=40)
    heavy_tailed(500).assign(y=np.inf).to_parquet(f"{folder}/00.parquet", index=False)
    released, asked, answered = threading.Event(), [], []

    def stall(location):
        asked.append(location)
        if int(location.path[-10:-8]) > 4:
            answered.append(released.wait(60))

    with fetching(stall):
        with pytest.raises(dcoreset.InputError, match=r"00\.parquet, row 1"):
            dcoreset.fit(folder, target="y", threads=1)
        assert not answered
        released.set()
        wait_until(lambda: not any(FETCHING in t.name for t in threading.enumerate()), "the end")
    assert len(asked) <= 5 + 8  # the requests that were still waiting were never made


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_an_interrupt_cuts_off_the_requests_in_flight(web, interruptible):
    class Stalling(dict):
        def get(self, path, default=None):
            if path != "*" and is_in_pass.is_set() and next(asked) == 1:  # after a probe for ranges
                time.sleep(0.3)  # a thread that is just about to wait would miss the signal
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
                answered.append(released.wait(60))
            return super().get(path, default)

    is_in_pass, released, answered = threading.Event(), threading.Event(), []
    asked = itertools.count()
    web.pages = Stalling({"/t.parquet": heavy_tailed(500).to_parquet()})
    with before_pass(1, is_in_pass.set), pytest.raises(KeyboardInterrupt):
        dcoreset.fit(f"{web.url}/t.parquet", target="y")
    wait_until(lambda: not any(FETCHING in t.name for t in threading.enumerate()), "the end", 30)
    assert not answered
    released.set()


RANGES = st.builds(lambda start, n: range(start, min(start + n, 999)), *[st.integers(0, 999)] * 2)


@given(st.lists(RANGES, max_size=6), st.lists(RANGES, max_size=6))
@settings(derandomize=True, deadline=None)
def test_a_download_gives_the_file_s_bytes(wanted, others):
    data, opened = np.random.default_rng(0).bytes(999), []
    with pytest.MonkeyPatch.context() as patch, ThreadPoolExecutor(2) as pool:
        patch.setattr(download, "_GAP_BYTES", 20)
        patch.setattr(download, "_REQUEST_BYTES", 100)
        own = Download(lambda at, _: data[at.start : at.stop], time.time, requests_for(wanted))
        own.start(pool, threading.Event())
        file = DownloadedFile(own, len(data), lambda: opened.append(1) or pa.BufferReader(data))
        for number, each in enumerate([*wanted, *others]):
            file.seek(each.start)
            assert file.read(len(each)) == data[each.start : each.stop]
            assert not opened or number >= len(wanted)
    assert max(map(len, own.requests), default=0) <= 100
    assert own.nbytes <= len({place for each in wanted for place in each}) + 20 * len(wanted)


@pytest.mark.parametrize(
    ("cluster", "said"), [("dask_client", "engine='dask'"), ("spark", "a Spark session is open")]
)
def test_an_idle_cluster_is_pointed_out_once(cluster, said, request, folder, tmp_path, budgets):
    def warned(data, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            dcoreset.reduce(data, target="y", size=100, **options)
        return [str(each.message) for each in caught if "local engine" in str(each.message)]

    request.getfixturevalue(cluster)
    write_days(folder), write_days(tmp_path)
    assert not warned(folder)
    budgets(large_remote_bytes=10_000)
    [message] = warned(folder)
    assert said in message
    assert not warned(folder, engine="local") + warned(tmp_path)
