"""Measurements on a warm Spark session or Dask cluster. Each prints one line of JSON."""

from __future__ import annotations

import itertools
import json
import os
import resource
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import psutil
import pyarrow as pa

import dcoreset
from benchmarks.measure import REPEATS, in_process
from benchmarks.rivals import TRIP_CATEGORIES, TRIP_NUMBERS
from dcoreset.cli import main

QUANTILE: dict[str, Any] = {"target": "y", "loss": "quantile:0.75", "size": 20_000}
BY_ZONE: dict[str, Any] = {"target": "y", "features": list(TRIP_NUMBERS), "by": "zone"}
SEEDS = itertools.count()  # a new one for each run, so that no engine can reuse a result


@contextmanager
def warm(engine: str, memory: str = "1g", master: str = "local[2]") -> Iterator[Any]:
    if engine == "dask":
        from distributed import Client

        private = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
        with Client(
            n_workers=2, threads_per_worker=1, worker_dashboard_address="127.0.0.1:0", **private
        ) as client:
            yield client
        return
    from pyspark.sql import SparkSession

    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.driver.memory": memory,
    }
    with SparkSession.builder.master(master).config(map=settings).getOrCreate() as session:
        yield session


def dask_speed(table: str) -> dict[str, float]:
    with warm("dask"):
        actions = {
            engine: lambda engine=engine: dcoreset.fit(
                table, **QUANTILE, seed=next(SEEDS), engine=engine
            )
            for engine in ("local", "dask")
        }
        in_process(actions, repeats=1)
        return in_process(actions)


def spark_speed(table: str) -> dict[str, float]:
    from pyspark.ml.feature import VectorAssembler
    from pyspark.ml.regression import LinearRegression

    def count_rows(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        yield pa.record_batch({"rows": [sum(map(len, batches))]})

    with warm("spark", memory="8g") as spark:
        frame = spark.read.parquet(table)
        vectors = VectorAssembler(inputCols=frame.columns[:-1], outputCol="features").transform(
            frame
        )
        mllib = LinearRegression(labelCol="y", loss="huber")
        dcoreset.reduce(frame.limit(50_000), **QUANTILE)
        mllib.fit(vectors.limit(50_000))
        actions = {
            "mapInArrow scan": lambda: frame.mapInArrow(count_rows, "rows long").collect(),
            "coreset of a DataFrame": lambda: dcoreset.reduce(frame, **QUANTILE, seed=next(SEEDS)),
            "MLlib Huber": lambda: mllib.fit(vectors),
            "exact Huber": lambda: dcoreset.fit(
                table, target="y", loss="huber", exact=True, engine="spark"
            ),
        }
        return in_process(actions, repeats=3)


def spark_logistic(table: str) -> dict[str, float]:
    """One run of MLlib, between runs of ours."""
    from pyspark.ml.classification import LogisticRegression
    from pyspark.ml.feature import RFormula

    columns = ",".join(TRIP_NUMBERS), ",".join(TRIP_CATEGORIES)
    options: dict[str, Any] = {
        "target": "tipped",
        "features": columns[0],
        "categorical": columns[1],
    }
    formula = f"tipped ~ {' + '.join([*TRIP_NUMBERS, *TRIP_CATEGORIES])}"

    def prepared(frame: Any) -> Any:
        frame = frame.dropna().withColumns({n: frame[n].cast("string") for n in TRIP_CATEGORIES})
        encoded = RFormula(formula=formula).fit(frame).transform(frame)
        vectors = encoded.select("features", "label").cache()
        vectors.count()
        return vectors

    def ours() -> float:
        started = time.perf_counter()
        dcoreset.fit(
            table, **options, loss="logistic", exact=True, engine="spark", seed=next(SEEDS)
        )
        return time.perf_counter() - started

    with warm("spark", memory="8g") as spark:
        LogisticRegression().fit(prepared(spark.read.parquet(table).limit(50_000)))
        own = [ours(), ours()][1:]
        started = time.perf_counter()
        vectors, ready = prepared(spark.read.parquet(table)), time.perf_counter()
        LogisticRegression().fit(vectors)
        done = time.perf_counter()
        own += [ours(), ours()]
    return {
        "exact logistic": sorted(own)[1],
        "MLlib": done - started,
        "its fit alone": done - ready,
    }


def driver_memory(engine: str, table: str) -> dict[str, float]:
    """Peak GB of this process, which also holds Dask's scheduler, and of Spark's JVM."""
    with warm(engine):
        dcoreset.reduce(table, **QUANTILE, engine=engine)
        peaks = {"python": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1.024e-6}
        for child in psutil.Process().children():
            if child.name() == "java":
                with open(f"/proc/{child.pid}/status") as status:
                    peaks["jvm"] = (
                        next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1.024e-6
                    )
        return peaks


def driver_share(engine: str, table: str) -> dict[str, float]:
    """What the driver does in an exact quantile fit for each zone of the trips table.

    The driver is this process, with Dask's scheduler, and the JVM that schedules Spark's tasks.
    """
    received, recv_into = [], socket.socket.recv_into

    def counted(own: socket.socket, *arguments: Any) -> int:
        received.append(size := recv_into(own, *arguments))
        return size

    def cpu_seconds() -> tuple[float, float]:
        """Those of the driver, and those of every process."""
        own = psutil.Process()
        driver = [own, *(child for child in own.children() if child.name() == "java")]
        everyone = [own, *own.children(recursive=True)]
        return (
            sum(sum(each.cpu_times()[:2]) for each in driver),
            sum(sum(each.cpu_times()[:4]) for each in everyone),
        )

    with warm(engine, master="local-cluster[2,1,1024]"):
        dcoreset.fit(table, **BY_ZONE, engine=engine)
        before, started = cpu_seconds(), time.perf_counter()
        with mock.patch.object(socket.socket, "recv_into", counted):
            models = dcoreset.fit(table, **BY_ZONE, loss="quantile:0.9", exact=True, engine=engine)
        driver, everyone = (now - then for now, then in zip(cpu_seconds(), before, strict=True))
        return {
            "groups": len(models),
            "seconds": time.perf_counter() - started,
            "share": driver / everyone,
            "bytes": sum(received),
        }


def spark_scoring(table: str) -> dict[str, float]:
    """Score the trips table's DataFrame with one model, and with one for each zone."""
    models: dict[str, Any] = {
        "pooled": dcoreset.fit(table, target="y", features=TRIP_NUMBERS),
        "by zone": dcoreset.fit(table, **BY_ZONE),
    }
    with warm("spark", memory="4g") as spark:
        frame = spark.read.parquet(table)
        actions = {
            name: lambda model=model: model.transform(frame).agg({"prediction": "sum"}).collect()
            for name, model in models.items()
        }
        actions["pooled"]()
        return in_process(actions, repeats=min(REPEATS, 3))


def command_seconds(engine: str, *arguments: str) -> list[float]:
    """Time each run of a command, after a first one that warms the workers."""

    def run() -> None:
        if main(arguments):
            raise SystemExit("the command failed")

    with warm(engine):
        return [in_process({"run": run}, repeats=1)["run"] for _ in range(1 + REPEATS)][1:]


if __name__ == "__main__":
    tasks: dict[str, Any] = {"dask": dask_speed, "spark": spark_speed, "memory": driver_memory}
    tasks |= {"logistic": spark_logistic, "share": driver_share, "scoring": spark_scoring}
    tasks["command"] = command_seconds
    print(json.dumps(tasks[sys.argv[1]](*sys.argv[2:])))
