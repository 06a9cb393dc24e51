import uuid
from datetime import date

import pytest
from s3fs import S3FileSystem

from dcoreset import storage
from jobs import sample_trips
from tests.support.services import services, web_server


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    with services(tmp_path_factory.mktemp("store"), "store") as ports:
        yield f"http://127.0.0.1:{ports[9000]}"


@pytest.fixture
def web(monkeypatch):
    monkeypatch.setattr(storage, "_FIRST_WAIT_SECONDS", 0.001)
    with web_server() as server:
        yield server


@pytest.fixture
def lake(store, monkeypatch):
    """A new bucket with two days of trips, named by $LAKE."""
    url = f"s3://lake-{uuid.uuid4().hex[:8]}"
    monkeypatch.setenv("AWS_ENDPOINT_URL", store)
    monkeypatch.setenv("LAKE", url)
    S3FileSystem.clear_instance_cache()
    sample_trips.write(url, [date(2026, 1, 1), date(2026, 1, 2)])
    return url
