"""Later passes reuse the first one's columns."""

import errno
import io
import os
import tempfile

import pandas as pd
import psutil
import pytest

import dcoreset
from dcoreset.sources.text.chunks import TextSplit
from tests.support.engines import before_pass
from tests.support.reading import small_pieces, written
from tests.support.tables import mixed

OPTIONS = {"target": "y", "features": "x0,x1,g", "keep": "id", "loss": "huber", "size": 100}


@pytest.fixture
def data(tmp_path):
    mixed(600).to_csv(path := tmp_path / "table.csv", index=False)
    with small_pieces(chunk=3000, split=10_000):
        yield path


@pytest.fixture
def reads(monkeypatch):
    starts, batches = [], TextSplit.batches

    def counted(split, schema):
        starts.append(split.start)
        return batches(split, schema)

    monkeypatch.setattr(TextSplit, "batches", counted)
    return starts


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(folder := tmp_path / "temporary"))
    folder.mkdir()
    return folder


@pytest.mark.parametrize(("cache_gb", "times"), [(1, {1}), (2e-5, {1, 2}), (0, {2})])
def test_text_is_parsed_once_as_far_as_it_fits(data, reads, cache_gb, times):
    found = dcoreset.reduce(data, **OPTIONS, cache_gb=cache_gb).to_pandas()
    assert {reads.count(start) for start in reads} == times
    pd.testing.assert_frame_equal(found, dcoreset.reduce(data, **OPTIONS, cache_gb=0).to_pandas())


@pytest.mark.parametrize("line", ['{{"x": {0}, "y": {1}}}\n', "{1} 1:{0}\n"])
def test_every_text_format_is_parsed_once(tmp_path, reads, line):
    path = written(tmp_path, "".join(line.format(i, i % 7) for i in range(300)))
    dcoreset.reduce(path, target="y", loss="huber", size=50)
    assert reads == [0]


def test_a_remote_file_is_downloaded_once(web):
    def requests(**options):
        web.requests.clear()
        dcoreset.reduce(f"{web.url}/t.parquet", **OPTIONS, **options)
        return len(web.requests)

    web.pages["/t.parquet"] = mixed(300_000).to_parquet(row_group_size=70_000)
    requests()  # the footer is remembered from here on
    assert requests() < requests(cache_gb=0)


def test_a_full_disk_only_costs_time(data, monkeypatch):
    class Full(io.BytesIO):
        def write(self, data):
            if self.tell() > 15_000:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data)

    expected = dcoreset.reduce(data, **OPTIONS).to_pandas()
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: Full())
    pd.testing.assert_frame_equal(dcoreset.reduce(data, **OPTIONS).to_pandas(), expected)


def test_no_exit_can_leave_a_file_behind(data, folder):
    def look():
        assert not any(folder.iterdir())
        raise KeyboardInterrupt

    before = psutil.Process().num_fds()
    with before_pass(2, look), pytest.raises(KeyboardInterrupt):
        dcoreset.reduce(data, **OPTIONS)
    assert psutil.Process().num_fds() <= before


def test_a_changed_file_is_still_noticed(data):
    cut_short = before_pass(2, lambda: data.write_text(data.read_text()[:-20]))
    with cut_short, pytest.raises(dcoreset.InputError, match="changed between passes"):
        dcoreset.reduce(data, **OPTIONS)


def test_a_change_that_hides_its_stamp_is_harmless(data):
    def rewrite():
        stamp = data.stat().st_mtime_ns
        data.write_text(data.read_text().replace("7", "3"))
        os.utime(data, ns=(stamp, stamp))

    expected = dcoreset.reduce(data, **OPTIONS).to_pandas()
    with before_pass(2, rewrite):
        pd.testing.assert_frame_equal(dcoreset.reduce(data, **OPTIONS).to_pandas(), expected)
