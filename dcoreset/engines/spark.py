"""Spark, through only what classic sessions and Spark Connect share: no RDDs, no broadcasts.

Given paths, tasks read their own splits with pyarrow. Only a DataFrame goes through the JVM.
Summaries travel pickled, as rows of (position, bytes), and are merged on the executors.
"""

from __future__ import annotations

import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import pyarrow as pa

from dcoreset.engines.base import Pass, S, core_count, fold, run_length, summarise, summarise_run
from dcoreset.errors import InputError, require
from dcoreset.options import ReadOptions, flat_settings
from dcoreset.sources.base import Source
from dcoreset.sources.memory.distributed import spark_columns
from dcoreset.sources.memory.frames import MemorySplit
from dcoreset.storage.location import StorageError

pyspark = require("pyspark", "spark")
sql = require("pyspark.sql", "spark")
cloudpickle = require("pyspark.cloudpickle", "spark")

_ROWS = "position long, summary binary"
_TASKS_PER_SLOT = 2
_FAN_IN = 64
_COLLECTED = 4  # so few summaries are not worth a shuffle
_QUIET = {
    "spark.app.name": "dcoreset",
    "spark.log.level": "ERROR",
    "spark.ui.showConsoleProgress": "false",
}
_LOOPBACK = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.ui.enabled": "false",
}


@dataclass(frozen=True)
class SparkEngine:
    session: Any

    def run(self, job: Pass[S], source: Source, advance: Callable[[int], None]) -> S | None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*pandas", FutureWarning)
            summarised = self._of_splits if source.frame is None else self._of_frame
            summaries, count = summarised(job, source)
            if count is None or count > _FAN_IN:
                by_run = summaries.repartition(sql.functions.expr(f"position div {_FAN_IN}"))
                summaries = _merged(by_run, _FAN_IN)
            if count is None or count > _COLLECTED:
                summaries = _merged(summaries.repartition(1), sys.maxsize)
            rows = sorted(summaries.collect())
        return fold(_unpack(row.summary) for row in rows)

    def _of_splits(self, job: Pass[Any], source: Source) -> tuple[Any, int]:
        splits = source.splits
        step = run_length(len(splits), _TASKS_PER_SLOT * self._slots())
        count = -(-len(splits) // step)

        def task(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for position in (value for batch in batches for value in batch["id"].to_pylist()):
                first = position * step
                yield _packed(position, summarise_run, job, first, splits[first : first + step])

        return self.session.range(0, count, 1, max(count, 1)).mapInArrow(task, _ROWS), count

    def _of_frame(self, job: Pass[Any], source: Source) -> tuple[Any, None]:
        def task(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            number = pyspark.TaskContext.get().partitionId()
            yield _packed(number, summarise, job, number, _Partition(0, number, batches))

        return spark_columns(source.frame, job.schema.names).mapInArrow(task, _ROWS), None

    def _slots(self) -> int:
        try:
            return self.session.sparkContext.defaultParallelism
        except (AttributeError, NotImplementedError):  # Spark Connect does not say
            return int(self.session.conf.get("spark.sql.shuffle.partitions", "200"))


@dataclass(frozen=True)
class _Partition(MemorySplit):
    stream: Iterator[pa.RecordBatch]

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        return (batch.rename_columns(schema.names) for batch in self.stream)


def _merged(summaries: Any, fan_in: int) -> Any:
    def task(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        rows = (row for batch in batches for row in zip(*batch.to_pydict().values(), strict=True))
        for position, run in groupby(rows, lambda row: row[0] // fan_in):
            yield _packed(position, fold, (_unpack(summary) for _, summary in run))

    return summaries.sortWithinPartitions("position").mapInArrow(task, _ROWS)


def _packed(position: int, function: Callable[..., Any], *arguments: Any) -> pa.RecordBatch:
    """Our own errors travel as results: Spark would retry them, then bury them in a Java trace."""
    try:
        result = function(*arguments)
    except (InputError, StorageError) as error:
        result = error
    return pa.record_batch({"position": [position], "summary": [cloudpickle.dumps(result)]})


def _unpack(summary: bytes) -> Any:
    if isinstance(result := cloudpickle.loads(summary), Exception):
        raise result
    return result


@contextmanager
def connect(source: Source, options: ReadOptions) -> Iterator[SparkEngine]:
    if source.frame is not None:
        yield SparkEngine(source.frame.sparkSession)
        return
    address = options.address
    is_connect = (address or "").startswith("sc://")
    if not is_connect and (session := _running_session()) is not None:
        if address is not None and address != session.conf.get("spark.master", address):
            raise InputError(f"this process has a Spark session already, and not at {address}")
        yield SparkEngine(session)
        return
    session = _start(options)
    try:
        yield SparkEngine(session)
    finally:
        session.stop()


def _running_session() -> Any:
    try:
        return sql.SparkSession.active()
    except RuntimeError:
        # A context with no session is the caller's too.
        context = getattr(getattr(pyspark, "SparkContext", None), "_active_spark_context", None)
        return None if context is None else sql.SparkSession(context)


def _start(options: ReadOptions) -> Any:
    settings = flat_settings(options.engine_settings)
    builder, address = sql.SparkSession.builder, options.address or settings.get("spark.master")
    if (address or "").startswith("sc://"):
        return builder.config(map=settings).remote(address).create()
    if address is None and {"PYSPARK_GATEWAY_PORT", "SPARK_REMOTE"} & os.environ.keys():
        # spark-submit, or the environment, has chosen the cluster.
        return builder.config(map=settings).getOrCreate()

    master = address or f"local[{options.threads or core_count()}]"
    defaults, environment = {"spark.master": master, **_QUIET}, {}
    if re.match(r"local|spark://(127\.0\.0\.1|localhost):", master):
        defaults |= _LOOPBACK
        environment = {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    added = {name: value for name, value in environment.items() if name not in os.environ}
    os.environ.update(added)
    try:
        return builder.config(map=defaults | settings).getOrCreate()
    finally:
        for name in added:
            del os.environ[name]
