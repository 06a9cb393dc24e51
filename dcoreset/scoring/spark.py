"""Predictions as a column of a Spark DataFrame."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import pyarrow as pa

from dcoreset.engines.shipping import shipped
from dcoreset.errors import InputError, RowError, require, warn_of
from dcoreset.scoring.predictor import PredictionCounts, Predictor, with_nulls
from dcoreset.sources.columns.fields import Projection
from dcoreset.sources.memory.spark_frames import spark_columns, spark_source
from dcoreset.sources.memory.tables import MemorySplit
from dcoreset.threads import as_task

pyspark = require("pyspark", "spark")
cloudpickle = require("pyspark.cloudpickle", "spark")
types = require("pyspark.sql.types", "spark")


def with_predictions(frame: Any, predictor: Predictor) -> Any:
    """Add predictions by Arrow alone. A pandas UDF would change times and long integers."""
    source, names = spark_source(frame), frame.columns
    used = predictor.schema(source).names
    # Every column makes the trip. The source shows as binary those that may be unable to.
    spark_columns(frame, [name for name in names if source.column(name).type == pa.binary()])
    by_place = frame.toDF(*(f"c{place}" for place in range(len(names))))
    added = [types.StructField(f"p{n}", types.DoubleType()) for n in range(len(predictor.names))]
    schema = types.StructType([*by_place.schema, *added])
    task = partial(_scored, predictor, names, used, schema.names)
    # `shipped` would collect a whole partition, so it only delivers the task.
    delivered = shipped(lambda: task, cloudpickle.dumps)
    scored = by_place.mapInArrow(lambda batches: delivered()(batches), schema)
    return scored.toDF(*names, *predictor.names)


def _scored(
    predictor: Predictor,
    names: Sequence[str],
    used: Sequence[str],
    sent: Sequence[str],
    batches: Iterator[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    counts, partition = PredictionCounts(), MemorySplit(0, pyspark.TaskContext.get().partitionId())
    for batch in batches:
        named = pa.RecordBatch.from_arrays(batch.columns, names)
        try:
            with as_task():
                values, own = predictor(Projection.of(named.schema, used).apply(named))
        except RowError as error:
            where = partition.locate(counts.rows + error.row)
            raise InputError(f"{where}: {error.problem}") from None
        counts = counts.merge(own)
        yield pa.RecordBatch.from_arrays([*batch.columns, *map(with_nulls, values)], sent)
    warn_of(counts.notes(predictor))
