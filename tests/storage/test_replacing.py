import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from dcoreset.storage.faults import StorageError
from dcoreset.storage.location import Location
from dcoreset.storage.s3 import S3Location
from dcoreset.storage.urls import location_of
from tests.support.services import webhdfs_server


class Killed(BaseException):
    """Nothing cleans up after it."""


class Dbfs(MemoryFileSystem):
    """A store that never renames onto a file. `faults` are raised by its renames, in turn."""

    protocol, cachable = "dbfs", False

    def __init__(self, *faults):
        super().__init__()
        self.store, self.pseudo_dirs, self.faults = {}, [""], list(faults)

    def mv(self, old, new):
        if self.faults and (fault := self.faults.pop(0)):
            raise fault
        if self.exists(new):
            raise FileExistsError(new)
        self.store[new] = self.store.pop(old)


@pytest.fixture(autouse=True)
def impatient(budgets):
    budgets(first_retry_seconds=0.001)


@pytest.mark.parametrize("is_gateway", [False, True])
def test_webhdfs(is_gateway):
    with webhdfs_server(is_gateway) as server:
        location = location_of(f"webhdfs://127.0.0.1:{server.server_port}/a/core")
        for data in (b"old", b"new"):
            location.write(data)
        assert server.files == {"/a/core": b"new"}
        assert server.was_ever_missing == is_gateway

        server.refuses = True
        with pytest.raises(StorageError, match="did not rename"):
            location.write(b"newer")
        assert server.files == {"/a/core": b"new"}


@pytest.mark.parametrize("renames", [0, 1])
@pytest.mark.parametrize("fault", [Killed(), PermissionError("no")])
def test_a_swap_that_is_cut_short_loses_nothing(renames, fault):
    location = Location(Dbfs(None, *[None] * renames, fault), "/core")
    location.write(b"old")
    with pytest.raises((Killed, ValueError)):
        location.write(b"new")
    if isinstance(fault, Killed):
        location.recover()
    assert location.read() == b"old"
    location.write(b"new")
    assert (location.read(), location.fs.exists("/.core.previous")) == (b"new", False)


@pytest.mark.parametrize("kind", ["local", "memory", "s3"])
def test_a_conditional_write_gives_way(kind, tmp_path, request):
    folder = {"local": tmp_path, "memory": f"memory://{tmp_path}"}.get(kind)
    location = location_of(f"{folder or request.getfixturevalue('lake')}/core")
    assert location.replace_if(None, b"1")
    first = location.version()
    assert not location.replace_if(None, b"lost")
    assert location.replace_if(first, b"22")
    assert not location.replace_if(first, b"lost")
    assert location.read() == b"22"


@pytest.mark.parametrize("exists", [False, True])
def test_s3_itself_refuses_a_writer_overtaken_at_the_last_moment(lake, monkeypatch, exists):
    location = location_of(f"{lake}/core")
    if exists:
        location.write(b"old")
    seen = location.version()
    fsspec.filesystem("s3").pipe(location.url, b"the other run's")
    monkeypatch.setattr(S3Location, "version", lambda self: seen)
    # An old botocore cannot send the condition, and must still write.
    request = location.fs.s3.meta.service_model.operation_model("PutObject").input_shape
    can_ask = ("IfMatch" if exists else "IfNoneMatch") in request.members
    assert location.replace_if(seen, b"ours") != can_ask
    assert location.read() == (b"the other run's" if can_ask else b"ours")


def test_retries_wait_longer_each_time_and_never_in_step(monkeypatch):
    waits = []
    monkeypatch.setattr("time.sleep", waits.append)

    def fail():
        raise ConnectionError

    for _ in range(2):
        with pytest.raises(StorageError):
            location_of("memory://file").retrying(fail)
    assert len({*waits}) == 6
    assert waits[0] < waits[2]
