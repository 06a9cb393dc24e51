"""The Spark engine, on a classic session or through Spark Connect.

Given paths, tasks read their own splits with pyarrow. Only a DataFrame goes through the JVM.
Summaries travel as rows, pickled and cut into numbered pieces, and are merged on the executors.
"""

from __future__ import annotations

import os
import pickle
import re
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import groupby, islice
from typing import Any, TypeAlias

import pyarrow as pa

from dcoreset.engines.base import (
    Advance,
    Pass,
    S,
    Shuffle,
    fold,
    pass_label,
    run_length,
    scatter_run,
    summarise_run,
)
from dcoreset.engines.shipping import shipped
from dcoreset.errors import ClusterError, InputError, require
from dcoreset.options.reading import ReadOptions, flat_settings
from dcoreset.sources.base import Source
from dcoreset.sources.memory.spark_frames import spark_columns
from dcoreset.sources.memory.tables import MemorySplit
from dcoreset.storage.faults import StorageError
from dcoreset.threads import core_count

pyspark = require("pyspark", "spark")
sql = require("pyspark.sql", "spark")
cloudpickle = require("pyspark.cloudpickle", "spark")

_TASKS_PER_SLOT = 2
_FAN_IN = 64
_COLLECTED = 4  # so few summaries are not worth a shuffle
_TASK_BYTES = 1 << 20  # Spark's own advice on the most that a task should carry
_RAISED = {"StorageError": StorageError, "InputError": InputError, "ImportError": InputError}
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

_ROW_SCHEMA = "position long, piece long, data binary"
Row: TypeAlias = tuple[int, int, bytes]
Task: TypeAlias = Callable[[Any], Iterator[Row]]
Work: TypeAlias = Callable[..., Iterator[Row]]  # of a run: see `_summarise`
Report: TypeAlias = Callable[[Iterable[tuple[int, int]]], None]  # each stage's tasks: done, and all

# Spark hands Python 10,000 rows at a time, and neither a value nor a batch may pass 2 GB.
_PIECE_BYTES = 32 << 10
_BATCH_ROWS = 1024

# A shuffled row's `piece` has so many bits for its part, and as many above those for its turn.
_PART_BITS = 20

_GROUP = "spark.jobGroup.id"
_DESCRIPTION = "spark.job.description"
_POLL_SECONDS = 0.5


@dataclass(frozen=True)
class SparkEngine:
    session: Any

    def run(self, job: Pass[S], source: Source, advance: Advance) -> S | None:
        with _plain_errors():
            summaries, count = self._reading(partial(_summarise, job), job.schema, source)
            return self._collected(summaries, count, source, advance)

    def shuffle(self, job: Shuffle[S], source: Source, advance: Advance) -> S | None:
        with _plain_errors():
            pieces, _ = self._reading(partial(_scatter, job), job.schema, source)
            # With a number of partitions given, Spark does not join those that it finds small.
            buckets = pieces.repartition(job.buckets, "position")
            summaries = _in_order(buckets, partial(_gather, job.gather))
            return self._collected(summaries, job.buckets, source, advance)

    def _collected(
        self, summaries: Any, count: int | None, source: Source, advance: Advance
    ) -> Any:
        """Merge so many summaries, on the executors unless they are few."""
        if count is None or count > _FAN_IN:
            by_run = summaries.repartition(sql.functions.expr(f"position div {_FAN_IN}"))
            summaries = _in_order(by_run, partial(_merge, _FAN_IN))
        if count is None or count > _COLLECTED:
            summaries = _in_order(summaries.repartition(1), partial(_merge, sys.maxsize))
        reporting = _reporting(self.session, self._context, advance, len(source.splits) or 1)
        with _described(self.session, self._context, f"dcoreset {pass_label.get()}"), reporting:
            return fold(_summaries_in(sorted(summaries.collect())))

    @property
    def _context(self) -> Any:
        """The session's SparkContext, or None on Spark Connect."""
        try:
            return self.session.sparkContext
        except (AttributeError, NotImplementedError):
            return None

    def _reading(self, work: Work, schema: pa.Schema, source: Source) -> tuple[Any, int | None]:
        """Make a frame of the rows that `work` gives for each run of splits, and count the runs."""
        if source.frame is not None:
            columns = spark_columns(source.frame, schema.names)
            return _mapped(columns, partial(_on_partition, work)), None
        splits = source.splits
        step = run_length(len(splits), _TASKS_PER_SLOT * self._slots())
        runs = [cloudpickle.dumps(splits[i : i + step]) for i in range(0, len(splits), step)]
        # A run that holds its rows is too large for a task. In the function, it is broadcast.
        large = {position: run for position, run in enumerate(runs) if len(run) > _TASK_BYTES}
        rows = [(position, b"" if position in large else run) for position, run in enumerate(runs)]
        task = partial(_on_runs, work, step, large, len(runs) > _FAN_IN)
        return self._one_task_each(rows, task), len(runs)

    def _one_task_each(self, runs: Sequence[tuple[int, bytes]], task: Task) -> Any:
        """Apply `task` so that each Spark task gets its own run and no other, with no shuffle."""
        count = max(len(runs), 1)
        if (context := self._context) is not None:
            spread = context.parallelize(runs, count)
            rows = spread.mapPartitions(shipped(task, cloudpickle.dumps))
            return self.session.createDataFrame(rows, _ROW_SCHEMA, verifySchema=False)
        table = sql.functions.broadcast(self.session.createDataFrame(runs, "id long, run binary"))
        spread = self.session.range(0, count, 1, count).join(table, "id")
        return _mapped(spread, partial(_on_rows, task))

    def _slots(self) -> int:
        if (context := self._context) is not None:
            return context.defaultParallelism
        guess = self.session.conf.get("spark.sql.shuffle.partitions", "200")
        return int(guess) if guess.isdigit() else 200  # Databricks has "auto"


def _mapped(frame: Any, task: Task) -> Any:
    return frame.mapInArrow(shipped(partial(_as_batches, task), cloudpickle.dumps), _ROW_SCHEMA)


def _in_order(rows: Any, task: Task) -> Any:
    return _mapped(rows.sortWithinPartitions("position", "piece"), partial(_on_rows, task))


def _on_rows(task: Task, batches: Iterable[pa.RecordBatch]) -> Iterator[Row]:
    """Run a task that takes rows on the batches that `mapInArrow` hands over."""
    return task(row for batch in batches for row in zip(*batch.to_pydict().values(), strict=True))


def _on_runs(
    work: Work,
    step: int,
    large: Mapping[int, bytes],
    is_long: bool,
    runs: Iterable[tuple[int, bytes]],
) -> Iterator[Row]:
    for position, run in runs:
        yield from work(position, position * step, pickle.loads(run or large[position]), is_long)


def _on_partition(work: Work, batches: Iterator[pa.RecordBatch]) -> Iterator[Row]:
    number = pyspark.TaskContext.get().partitionId()
    return work(number, number, [_Partition(0, number, batches)], False)


def _summarise(
    job: Pass[Any], position: int, first: int, splits: Any, is_long: bool
) -> Iterator[Row]:
    return _rows_of(position, partial(summarise_run, job, first, splits), is_long)


def _scatter(
    job: Shuffle[Any], position: int, first: int, splits: Any, is_long: bool
) -> Iterator[Row]:
    for bucket, number, turn, data in scatter_run(job, first, splits):
        yield from _cut(bucket, data, (number << _PART_BITS | turn) << _PART_BITS)


def _gather(gather: Callable[..., Any], rows: Iterable[Row]) -> Iterator[Row]:
    for bucket, own in groupby(rows, lambda row: row[0]):
        pieces = (parts for _, parts in groupby(own, lambda row: row[1] >> _PART_BITS))
        yield from _rows_of(bucket, partial(gather, (b"".join(r[2] for r in p) for p in pieces)))


def _merge(fan_in: int, rows: Iterable[Row]) -> Iterator[Row]:
    for position, run in groupby(rows, lambda row: row[0] // fan_in):
        yield from _rows_of(position, partial(fold, _summaries_in(run)))


@dataclass(frozen=True)
class _Partition(MemorySplit):
    stream: Iterator[pa.RecordBatch]

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        return (pa.RecordBatch.from_arrays(batch.columns, schema.names) for batch in self.stream)


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Dig out of Spark's Java trace the errors that have a plain cause."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*pandas", FutureWarning)
            yield
    except Exception as error:
        trace = str(error)
        if found := re.search(rf"^\s*[\w.]*\b({'|'.join(_RAISED)}): (.+)", trace, re.MULTILINE):
            raise _RAISED[found[1]](found[2]) from None
        if "spark.driver.maxResultSize" in trace:
            raise ClusterError(
                "a pass's result is larger than spark.driver.maxResultSize. Raise that setting "
                "and the driver's memory, or ask for fewer rows or columns"
            ) from None
        raise


@contextmanager
def connect(source: Source, options: ReadOptions) -> Iterator[SparkEngine]:
    if source.frame is not None:
        yield SparkEngine(source.frame.sparkSession)
        return
    with open_session(options) as session:
        yield SparkEngine(session)


@contextmanager
def open_session(options: ReadOptions) -> Iterator[Any]:
    """Borrow the caller's session, or start one and stop it afterwards."""
    address = options.address
    is_connect = (address or "").startswith("sc://")
    if not is_connect and (session := _running_session()) is not None:
        if address is not None and address != session.conf.get("spark.master", address):
            raise InputError(f"this process has a Spark session already, and not at {address}")
        yield session
        return
    session = _start(options)
    try:
        yield session
    finally:
        session.stop()


def is_open() -> bool:
    """Whether the caller has a session. This never makes one."""
    try:
        return sql.SparkSession.active() is not None
    except RuntimeError:
        return False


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


def _rows_of(position: int, compute: Callable[[], Any], is_long: bool = False) -> Iterator[Row]:
    """Pickle what `compute` returns, and cut it into rows.

    Bad input travels as a result, which spares the user Spark's retries and its Java traces, unless
    the pass `is_long` and so worth stopping. A store's fault always fails the task, as another
    executor may have better luck.
    """
    try:
        result = compute()
    except InputError as error:
        if is_long:
            raise InputError(str(error)) from None
        result = error
    yield from _cut(position, cloudpickle.dumps(result))


def _cut(position: int, data: bytes, first: int = 0) -> Iterator[Row]:
    for piece, start in enumerate(range(0, len(data), _PIECE_BYTES), first):
        yield position, piece, data[start : start + _PIECE_BYTES]


def _summaries_in(rows: Iterable[Row]) -> Iterator[Any]:
    """Unpickle the summaries in rows that are sorted by position and piece."""
    for _, pieces in groupby(rows, lambda row: row[0]):
        result = pickle.loads(b"".join(data for _, _, data in pieces))
        if isinstance(result, InputError):
            raise result
        yield result


def _as_batches(task: Task, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Run `task`, and gather its rows into the batches that `mapInArrow` expects."""
    rows = task(batches)
    while some := list(islice(rows, _BATCH_ROWS)):
        columns = [pa.array(column) for column in zip(*some, strict=True)]
        yield pa.RecordBatch.from_arrays(columns, ["position", "piece", "data"])


@contextmanager
def _described(session: Any, context: Any, text: str) -> Iterator[None]:
    """Name this thread's jobs in Spark's UI, after the caller's words. Connect has only tags."""
    if context is None:
        session.addTag(text)
        undo = partial(session.removeTag, text)
    else:
        callers = context.getLocalProperty(_DESCRIPTION)
        context.setLocalProperty(_DESCRIPTION, f"{callers} ({text})" if callers else text)
        undo = partial(context.setLocalProperty, _DESCRIPTION, callers)
    try:
        yield
    finally:
        undo()


def _reporting(
    session: Any, context: Any, advance: Advance, splits: int
) -> AbstractContextManager[None]:
    """Move `advance` through `splits` as this thread's Spark tasks finish, while it is open."""
    reported = 0.0

    def report(stages: Iterable[tuple[int, int]]) -> None:
        nonlocal reported
        # The largest stage is the one that reads; merges are few.
        done, tasks = max(stages, key=lambda stage: stage[::-1], default=(0, 0))
        if (reached := splits * done / max(tasks, 1)) > reported:
            advance(reached - reported)
            reported = reached

    if context is not None:
        return _polling(context, report)
    # Spark Connect tells of progress from version 4 on.
    is_told = hasattr(type(session), "registerProgressHandler")
    return _listening(session, report) if is_told else nullcontext()


@contextmanager
def _polling(context: Any, report: Report) -> Iterator[None]:
    """Poll the jobs of a group. The caller's group is kept, as a notebook cancels a cell by it."""
    callers = context.getLocalProperty(_GROUP)
    group, tracker = callers or f"dcoreset-{uuid.uuid4().hex}", context.statusTracker()
    earlier, is_over = set(tracker.getJobIdsForGroup(group)), threading.Event()

    def poll() -> None:
        while not is_over.wait(_POLL_SECONDS):
            jobs = map(tracker.getJobInfo, set(tracker.getJobIdsForGroup(group)) - earlier)
            stages = (tracker.getStageInfo(i) for job in jobs if job for i in job.stageIds)
            report((stage.numCompletedTasks, stage.numTasks) for stage in stages if stage)

    context.setLocalProperty(_GROUP, group)
    poller = threading.Thread(target=poll, name="dcoreset-progress", daemon=True)
    poller.start()
    try:
        yield
    finally:
        is_over.set()
        poller.join()
        context.setLocalProperty(_GROUP, callers)


@contextmanager
def _listening(session: Any, report: Report) -> Iterator[None]:
    def handler(stages: Iterable[Any] | None, **rest: Any) -> None:
        report((stage.num_completed_tasks, stage.num_tasks) for stage in stages or ())

    session.registerProgressHandler(handler)
    try:
        yield
    finally:
        session.removeProgressHandler(handler)
