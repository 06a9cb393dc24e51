import json
import os
import re
import sys
import uuid
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

from benchmarks import flights as flights_table
from dcoreset.budgets import BUDGETS
from dcoreset.cli import main
from dcoreset.storage.location import Location
from jobs import sample_trips
from tests.support import ROOT, slow_case
from tests.support.engines import CLUSTERS, unruly_cluster
from tests.support.services import services, web_server

# Before any client or worker starts: nothing may reach beyond this host.
for name in [name for name in os.environ if name.startswith("AWS_")]:
    del os.environ[name]
os.environ.update(
    AWS_ACCESS_KEY_ID="test-key-id-4711",
    AWS_SECRET_ACCESS_KEY="test-secret-value-0815",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ENDPOINT_URL="http://127.0.0.1:1",
    JAVA_TOOL_OPTIONS="-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",  # short jobs start sooner
    SPARK_LOCAL_IP="127.0.0.1",
    PYSPARK_PYTHON=sys.executable,
    PYTHONPATH=str(ROOT),
    PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One process runs all the tests that need a server, so that each server starts once.

    A test that asks for its server as it runs must name it in its own name or in its case's.
    """
    for item in items:
        is_served = {"spark", "dask_cluster", "store"} & {*item.fixturenames}
        is_served = is_served or re.search("spark|dask|s3", item.name)
        item.add_marker(pytest.mark.xdist_group("servers" if is_served else item.path.stem))


@pytest.fixture(scope="session")
def dask_cluster():
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    ) as cluster:
        yield cluster


@pytest.fixture
def dask_client(dask_cluster):
    with dask_cluster.get_client() as client:
        yield client


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "4",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    session = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
    yield session
    session.stop()


@pytest.fixture(params=["local", "unruly", *map(slow_case, CLUSTERS)])
def engine(request):
    """The name of each engine, ready to run. In the quick suite, one stands in for the clusters."""
    if request.param == "unruly":
        with unruly_cluster() as name:
            yield name
        return
    if request.param in CLUSTERS:
        request.getfixturevalue(CLUSTERS[request.param])
    yield request.param


@pytest.fixture
def budgets():
    """Sets budgets for the rest of the test, as in `budgets(split_rows=100)`."""
    with ExitStack() as stack:
        yield lambda **sizes: stack.enter_context(mock.patch.multiple(BUDGETS, **sizes))


@pytest.fixture
def opened(monkeypatch):
    """The paths of the files that were opened."""
    paths, original = [], Location.open
    monkeypatch.setattr(Location, "open", lambda self: paths.append(self.path) or original(self))
    return paths


@pytest.fixture(scope="session")
def flights():
    return pd.read_csv(
        flights_table.path(), usecols=[flights_table.TARGET, *flights_table.FEATURES]
    )


@dataclass
class Finished:
    code: int
    out: str
    err: str

    @property
    def results(self):
        assert self.code == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]

    @property
    def result(self):
        [result] = self.results
        return result


@pytest.fixture
def cli(capsys):
    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return Finished(code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    with services(tmp_path_factory.mktemp("store"), "store") as ports:
        yield f"http://127.0.0.1:{ports[9000]}"


@pytest.fixture
def web(budgets):
    budgets(first_retry_seconds=0.001)
    with web_server() as server:
        yield server


@pytest.fixture
def lake(store, monkeypatch):
    """A new bucket with two days of trips, named by $LAKE."""
    from s3fs import S3FileSystem

    url = f"s3://lake-{uuid.uuid4().hex[:8]}"
    monkeypatch.setenv("AWS_ENDPOINT_URL", store)
    monkeypatch.setenv("LAKE", url)
    S3FileSystem.clear_instance_cache()
    sample_trips.write(url, [date(2026, 1, 1), date(2026, 1, 2)])
    return url


@pytest.fixture
def bands(budgets):
    """A table of a test's size takes the path of a large one to its exact quantile fit."""
    budgets(whole_table_values=0)
