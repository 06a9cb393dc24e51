"""The manual's jobs, on containers that share no disk. `make test-cluster` runs these."""

import json
import shlex
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.compose import cluster as compose
from tests.compose.cluster import HERE, documented, run
from tests.support.services import wait_until

ADDRESSES = {"spark": "spark://spark-master:7077", "dask": "tcp://dask-scheduler:8786"}
_, WRITE_TRIPS, DASK_JOB, SPARK_JOB = (
    command.removeprefix("docker compose run --rm driver ")
    for command in documented("A cluster to try")
)
DAY = "2026-01-03"  # the jobs' date is fixed, so that midnight cannot pass between two of them
SPARK_CORESET = "s3://lake/coresets/2026-01-02.parquet"

PRELUDE = """
import dcoreset, json, s3fs
trips = {"target": "minutes", "features": "distance,hour,zone"}
tail = {**trips, "loss": "quantile:0.9", "size": 20_000}
"""


def python(cluster, code):
    """What some lines of Python print on a driver, as JSON."""
    return json.loads(cluster.drive(f"python -c {shlex.quote(PRELUDE + code)}").stdout)


@pytest.fixture(scope="module")
def cluster():
    with compose.cluster() as running:
        ports = ["store 9000", "spark-master 7077", "dask-scheduler 8786"]
        probes = " && ".join(f"</dev/tcp/{port.replace(' ', '/')}" for port in ports)
        running.drive(f"timeout 300 bash -c 'until {probes}; do sleep 1; done'")
        write = "from jobs.sample_trips import *; write('s3://lake', [date(2026, 1, 2)])"
        running.drive(f'{WRITE_TRIPS} && python -c "{write}"')
        yield running


def check_spark_job(cluster, command):
    cluster.drive(f"cd ~/job && {command} --date {DAY}")
    assert python(
        cluster,
        f"there = dcoreset.load('{SPARK_CORESET}').to_arrow()\n"
        "here = dcoreset.reduce('s3://lake/trips/day=2026-01-02', **tail).to_arrow()\n"
        f"s3fs.S3FileSystem().rm('{SPARK_CORESET}')\n"
        "print(json.dumps([len(there), there == here]))",
    ) == [20_000, True]


@contextmanager
def without_dcoreset(containers):
    """Moves it aside in running containers: where it is installed, and where they started."""

    def everywhere(move):
        packages = "$(python -c 'import site; print(site.getsitepackages()[0])')"
        script = f"for folder in {packages} /opt/dcoreset; do cd $folder; {move}; done"
        for container in containers:
            run("docker", "exec", "--user", "root", container, "sh", "-ec", script)

    everywhere("mv dcoreset dcoreset-aside")
    try:
        yield
    finally:
        everywhere("mv dcoreset-aside dcoreset")


@pytest.fixture
def bare_workers(cluster):
    """Spark's workers without dcoreset. Each job starts new Python processes, which see that."""
    with without_dcoreset(cluster.containers("spark-worker")):
        yield


def test_the_network_is_internal_and_no_disk_is_shared(cluster):
    containers = json.loads(run("docker", "inspect", *cluster.containers("spark-worker")).stdout)
    assert [container["Mounts"] for container in containers] == [[], []]
    [network] = containers[0]["NetworkSettings"]["Networks"]
    assert json.loads(run("docker", "network", "inspect", network).stdout)[0]["Internal"]


def test_the_spark_job(cluster):
    check_spark_job(cluster, SPARK_JOB)


def test_the_dask_job_needs_no_dcoreset_on_the_scheduler(cluster):
    with without_dcoreset(cluster.containers("dask-scheduler")):
        model = json.loads(cluster.drive(f"{DASK_JOB} --json").stdout)
    local = "dcoreset.fit('s3://lake/trips', **trips, loss='huber', exact=True)"
    assert model["coef"] == python(cluster, f"print(json.dumps({local}.coef))")


def test_the_nightly_job_on_dask(cluster):
    on_dask = f"dcoreset run conf/nightly.toml --engine dask --address {ADDRESSES['dask']}"
    cluster.drive(f"{on_dask} && jobs/nightly.sh --date {DAY}")
    rows, slope = python(
        cluster,
        "rows = dcoreset.load('s3://lake/coresets/trips.parquet').info()['rows']\n"
        f"print([rows, dcoreset.load('s3://lake/models/{DAY}.json').coef['distance']])",
    )
    assert (rows, slope) == (120_000, pytest.approx(2.5, abs=0.1))


@pytest.mark.parametrize("recipe", ["Shipping the package alone", "Shipping an environment"])
def test_a_shipped_job_on_workers_that_lack_dcoreset(cluster, bare_workers, recipe):
    check_spark_job(cluster, documented(recipe)[-1])


def test_workers_that_lack_dcoreset_are_named(cluster, bare_workers):
    refused = cluster.drive(f"{SPARK_JOB} --date {DAY}", check=False)
    [message] = [line for line in output(refused) if line.startswith("dcoreset: error")]
    assert refused.returncode == 2
    hosts = [container[:12] for container in cluster.containers("spark-worker")]
    assert any(f"the worker on {host} cannot import dcoreset" in message for host in hosts)


def output(done):
    """spark-submit sends a job's standard error to its own standard output."""
    return (done.stdout + done.stderr).splitlines()


def test_spark_retries_a_stores_fault_and_explains_a_result_too_large(cluster):
    done = cluster.drive(f"python - {ADDRESSES['spark']}", input=(HERE / "faults.py").read_text())
    size, message = done.stdout.splitlines()[-2:]
    assert size == "500"
    assert message.startswith("a pass's result is larger than spark.driver.maxResultSize")


def test_a_local_file_must_be_on_every_worker(cluster):
    write = "(echo x,y; seq 99 | sed 's/.*/&,&/') > /tmp/own.csv"
    fit = f"dcoreset fit /tmp/own.csv --target y --json --engine dask --address {ADDRESSES['dask']}"
    refused = cluster.drive(f"{write}; {fit}", check=False)
    assert (refused.returncode, "does not find it" in refused.stderr) == (2, True)
    for worker in cluster.containers("dask-worker"):
        run("docker", "exec", worker, "sh", "-c", write)
    assert json.loads(cluster.drive(f"{write}; {fit}").stdout)["coef"] == {"x": pytest.approx(1)}


@pytest.mark.parametrize("engine", ["spark", "dask"])
def test_a_killed_container_changes_nothing(cluster, engine):
    workers, script = cluster.containers(f"{engine}-worker"), (HERE / "stalled.py").read_text()

    def is_stalled(worker):
        return not run(
            "docker", "exec", worker, "test", "-e", "/tmp/stalled", check=False
        ).returncode

    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(cluster.drive, f"python - {engine} {ADDRESSES[engine]}", input=script)
        try:
            wait_until(lambda: job.done() or any(map(is_stalled, workers)), "pass 2", seconds=600)
            assert not job.done(), job.result().stderr
            run("docker", "kill", victim := next(filter(is_stalled, workers)))
            workers.remove(victim)
        finally:
            for worker in workers:
                run("docker", "exec", worker, "touch", "/tmp/resume")
        assert job.result().stdout.split()[-1] == "True"
    run("docker", "start", victim)
