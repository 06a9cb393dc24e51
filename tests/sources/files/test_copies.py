"""What a worker finds at a local path need not be the driver's own file."""

import os

import pytest

import dcoreset
from dcoreset.options.reading import ReadOptions
from dcoreset.sources import open_data
from dcoreset.sources.base import NOTE
from tests.support.tables import heavy_tailed


def shipped(path, rows, engine="dask"):
    """Reads the file's split, as a worker would."""
    heavy_tailed(rows).to_csv(path, index=False)
    source = open_data(path, ReadOptions(engine=engine)).source
    os.utime(path, (1, 1))
    return lambda: list(source.splits[0].batches(source.schema))


@pytest.mark.parametrize(("rows", "is_noted"), [(500, False), (5000, True)])
def test_an_identical_copy_is_read(tmp_path, rows, is_noted):
    [batch] = shipped(tmp_path / "t.csv", rows)()
    assert (len(batch), NOTE in (batch.schema.metadata or {})) == (rows, is_noted)


@pytest.mark.parametrize("rows", [500, 5000])
def test_other_bytes_of_the_same_size_are_not(tmp_path, rows):
    read = shipped(path := tmp_path / "t.csv", rows)
    path.write_bytes(path.read_bytes()[:-3] + b"00\n")
    with pytest.raises(dcoreset.InputError, match=r"t\.csv was rewritten, or the worker"):
        read()


def test_a_path_that_a_worker_lacks(tmp_path):
    read = shipped(path := tmp_path / "t.csv", 500)
    path.unlink()
    with pytest.raises(dcoreset.InputError, match=r"t\.csv is on the driver, but the worker"):
        read()


def test_without_workers_a_new_time_is_a_rewrite(tmp_path):
    with pytest.raises(dcoreset.InputError, match="rewritten or removed"):
        shipped(tmp_path / "t.csv", 500, "local")()
