import json
import os
import sys
from urllib.request import urlopen

import nbformat
import pytest
from distributed import Client
from nbclient import NotebookClient

import dcoreset
from tests.support import ROOT
from tests.support.losses import Fatal, LogCosh
from tests.support.predictions import files
from tests.support.services import (
    COMPOSE,
    free_port,
    is_listening,
    process,
    run,
    services,
    wait_until,
)
from tests.support.tables import heavy_tailed, write_parts

LOOPBACK = ["--conf", "spark.driver.host=127.0.0.1", "--conf", "spark.ui.enabled=false"]
TRIPS = {"target": "minutes", "features": "distance,hour,zone"}


def test_the_compose_file_is_valid_and_private():
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", "docker-compose.yml")
    for service in COMPOSE.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert "BASE_IMAGE" in service["build"]["args"]
        assert "FROM ${BASE_IMAGE}" in (ROOT / service["build"]["dockerfile"]).read_text()


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_parts(heavy_tailed(40_000), tmp_path_factory.mktemp("data"), 16)


@pytest.fixture(scope="module")
def undisturbed(data):
    return dcoreset.reduce(data, target="y", loss=LogCosh(), size=500).to_arrow()


@pytest.fixture(scope="module")
def shops(tmp_path_factory):
    """Shop 0 holds half the table."""
    frame = heavy_tailed(4000).assign(shop=lambda f: f.index % 2 * (f.index % 13))
    return write_parts(frame, tmp_path_factory.mktemp("shops"), 4)


def assert_each_is_its_own_fit(models, shops):
    assert list(models) == list(range(13))
    for shop, model in models.items():
        options = {"target": "y", "features": "x0,x1,x2,x3", "where": f"shop == {shop}"}
        alone = dcoreset.fit(shops, **options, loss=LogCosh(), exact=True)
        assert model.objective == pytest.approx(alone.objective, 1e-9)


@pytest.fixture(scope="module")
def submit(tmp_path_factory, store):
    """spark-submit, on a standalone master with two worker processes."""
    with services(tmp_path_factory.mktemp("spark"), "spark-master", "spark-worker") as ports:

        def workers():
            try:
                with urlopen(f"http://127.0.0.1:{ports[8080]}/json/", timeout=30) as page:
                    return json.load(page)["aliveworkers"]
            except OSError:  # the master opens the port first, and attaches the page later
                return 0

        wait_until(lambda: workers() == 2, "two Spark workers")
        cluster = ["--master", f"spark://127.0.0.1:{ports[7077]}", *LOOPBACK]
        cluster += ["--conf", f"spark.executorEnv.AWS_ENDPOINT_URL={store}"]
        yield lambda *arguments: run("spark-submit", *cluster, *arguments)


@pytest.mark.slow
def test_spark_submit_runs_the_job(submit, lake):
    printed = submit("jobs/spark_job.py", "conf/spark.toml", "--date", "2026-01-03", "--json")
    expected = dcoreset.reduce(
        f"{lake}/trips/day=2026-01-02", **TRIPS, loss="quantile:0.9", size=20_000
    )
    assert dcoreset.load(f"{lake}/coresets/2026-01-02.parquet").to_arrow() == expected.to_arrow()
    assert '"size": 20000' in printed


@pytest.mark.slow
def test_a_killed_spark_executor_changes_nothing(submit, data, shops, undisturbed, tmp_path):
    submit("tests/support/kill_executor.py", data, shops, tmp_path / "core", tmp_path / "victim")
    assert (tmp_path / "victim").read_text().isdigit()
    assert dcoreset.load(tmp_path / "core").to_arrow() == undisturbed
    assert (tmp_path / "victim-groups").read_text().isdigit()
    assert_each_is_its_own_fit(dcoreset.load(tmp_path / "core-groups.json"), shops)
    assert (tmp_path / "victim-scoring").read_text().isdigit()
    dcoreset.predict(dcoreset.fit(data, target="y"), data, tmp_path / "scores")
    assert files(tmp_path / "core-scores") == files(tmp_path / "scores")


@pytest.mark.slow
def test_a_killed_dask_worker_changes_nothing(dask_client, data, undisturbed, tmp_path):
    workers, loss = (
        dask_client.run(os.getpid).values(),
        Fatal(str(tmp_path / "victim"), os.getpid()),
    )
    core = dcoreset.reduce(data, target="y", loss=loss, size=500, engine="dask")
    assert int((tmp_path / "victim").read_text()) in workers
    assert core.to_arrow() == undisturbed
    dask_client.wait_for_workers(2, timeout=60)


@pytest.mark.slow
def test_a_killed_dask_worker_changes_no_group(dask_client, shops, tmp_path):
    loss = Fatal(str(tmp_path / "victim"), os.getpid())
    models = dcoreset.fit(shops, target="y", by="shop", loss=loss, exact=True, engine="dask")
    assert (tmp_path / "victim").read_text().isdigit()
    assert_each_is_its_own_fit(models, shops)
    dask_client.wait_for_workers(2, timeout=60)


@pytest.mark.slow
def test_the_notebook_and_the_dask_job(lake, tmp_path, monkeypatch, cli):
    private = {"dask-worker": ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]}
    with services(tmp_path, "dask-scheduler", "dask-worker", extra=private) as ports:
        monkeypatch.setenv("DASK_SCHEDULER", address := f"tcp://127.0.0.1:{ports[8786]}")
        with Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        notebook = NotebookClient(
            nbformat.read(ROOT / "jobs/dask_s3.ipynb", 4), timeout=200
        ).execute()
        result = cli("run", ROOT / "conf/dask.toml", "--json").result
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    [excess] = [float(o.text.split()[-1]) for o in outputs if o.get("name") == "stdout"]
    assert 0 < excess < 1e-3
    assert sum("text/html" in output.get("data", {}) for output in outputs) == 3
    assert len(dcoreset.load(f"{lake}/coresets/notebook.parquet")) == 5000
    assert result["coef"] == dcoreset.fit(f"{lake}/trips", **TRIPS, loss="huber", exact=True).coef


CONNECT_CLIENT = """
import sys, dcoreset
from pyspark.sql import SparkSession
address, data = sys.argv[1:]
options = {"target": "y", "loss": "absolute", "size": 300}
by_address = dcoreset.reduce(data, **options, engine="spark", address=address)
frame = SparkSession.builder.remote(address).getOrCreate().read.parquet(data)
print(by_address.to_arrow() == dcoreset.reduce(data, **options).to_arrow())
print(dcoreset.reduce(frame, **options).info()["rows"], frame.count())
halves = dcoreset.fit(frame.withColumn("half", frame.y > 0), **options, by="half")
assert sum(model.rows for model in halves.values()) == frame.count()

from pyspark.ml import Pipeline, PipelineModel
from dcoreset.sparkml import CoresetRegression
core = dcoreset.reduce({"v": [[0.0], [1.0], [2.0]], "y": [1, 3, 5]}, target="y")
small = core.to_spark(frame.sparkSession)
Pipeline(stages=[CoresetRegression(featuresCol="v", labelCol="y")]).fit(small).save(f"{data}-model")
scored = PipelineModel.load(f"{data}-model").transform(small)
print(*(round(row.prediction) for row in scored.collect()))
"""


@pytest.mark.slow
def test_spark_connect(data, tmp_path):
    port = free_port()
    server = ["spark-submit", "--master", "local[2]", *LOOPBACK]
    server += ["--conf", "spark.connect.grpc.binding.address=127.0.0.1"]
    server += ["--conf", f"spark.connect.grpc.binding.port={port}"]
    server += [
        "--class",
        "org.apache.spark.sql.connect.service.SparkConnectServer",
        "spark-internal",
    ]
    with process(server, tmp_path / "connect.log"):
        wait_until(lambda: is_listening(port), "Spark Connect")
        printed = run(
            sys.executable, "-c", CONNECT_CLIENT, f"sc://127.0.0.1:{port}", data, cwd=tmp_path
        )
    assert printed.split() == ["True", "40000", "40000", "1", "3", "5"]


OWN_CLUSTER = """
import json, sys, psutil
from dcoreset.cli import main
from tests.support.engines import before_pass
def look():
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [s for p in family for s in p.net_connections() if s.status == "LISTEN"]
    print(json.dumps([s.laddr.ip for s in sockets]))
with before_pass(2, look, sys.argv[-1]):
    sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dask", "spark"])
def test_a_cluster_that_dcoreset_starts_is_on_loopback(data, tmp_path, monkeypatch, name):
    for variable in ("SPARK_LOCAL_IP", "PYSPARK_PYTHON"):
        monkeypatch.delenv(variable)
    command = ["fit", data, "--target=y", "--covariance=robust", "--json", "--engine", name]
    printed = run(sys.executable, "-c", OWN_CLUSTER, *command, cwd=tmp_path)
    hosts, model = map(json.loads, printed.splitlines())
    assert {host.removeprefix("::ffff:") for host in hosts} == {"127.0.0.1"}
    assert model["coef"] == dcoreset.fit(data, target="y").coef
