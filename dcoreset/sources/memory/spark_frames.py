"""Spark DataFrames, which only the Spark engine can read."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import reduce
from inspect import signature
from operator import getitem
from typing import Any

import pyarrow as pa

from dcoreset.errors import InputError
from dcoreset.sources.base import Source
from dcoreset.sources.columns.fields import Projection, source_schema


def spark_source(frame: Any) -> Source:
    frame = frame.to_spark() if hasattr(type(frame), "to_spark") else frame
    if not hasattr(type(frame), "mapInArrow"):
        raise InputError(f"cannot read a Spark {type(frame).__name__}; give a DataFrame")
    zone = _arrow_zone(frame.sparkSession.conf.get("spark.sql.session.timeZone"))
    schema = source_schema(pa.schema(_arrow_type(frame.schema, zone)))
    return Source(schema, [], engine="spark", frame=frame)


def _arrow_zone(java: str) -> str:
    """Spell a session's time zone as Arrow does. Java also has Z, GMT+8 and UTC-03:30."""
    if re.fullmatch(r"(Etc/)?(UTC?|UCT|GMT|Z|Zulu|Universal)|(UTC?|GMT)?[-+]0+(:00)?", java):
        return "UTC"
    fixed = re.fullmatch(r"(?:UTC?|GMT)?([-+])(\d\d?):?(\d\d)?", java)
    return f"{fixed[1]}{fixed[2]:0>2}:{fixed[3] or '00'}" if fixed else java


def spark_columns(frame: Any, names: Sequence[str]) -> Any:
    """Select these columns of a DataFrame's source, in order."""
    stored = pa.schema(_arrow_type(frame.schema))
    # Renaming by position is safe for names with dots, backticks, or twins in another case.
    frame = frame.toDF(*(f"c{place}" for place in range(len(stored))))
    paths = (column.path for column in Projection.of(stored, names).columns)
    wanted = (reduce(getitem, inner, frame[stored.names.index(top)]) for top, *inner in paths)
    frame = frame.select(*(column.alias(f"c{place}") for place, column in enumerate(wanted)))
    for name, field in zip(names, frame.schema, strict=True):
        try:
            _sent_as(field.dataType)
        except TypeError:
            kind = field.dataType.simpleString()
            raise InputError(f"Spark cannot hand over {name!r}, of type {kind}; cast it") from None
    return frame


def _arrow_type(kind: Any, zone: str = "UTC") -> pa.DataType:
    if kind.typeName() == "timestamp":
        return pa.timestamp("us", zone)
    if kind.typeName() == "struct":
        return pa.struct((field.name, _arrow_type(field.dataType, zone)) for field in kind)
    try:
        return _sent_as(kind)
    except TypeError:  # harmless unless the column is used
        return pa.binary()


def _sent_as(kind: Any) -> pa.DataType:
    from pyspark.sql.pandas.types import to_arrow_type

    # Later versions of Spark must be told the zone that earlier ones assume.
    zone = {"timezone": "UTC"} if "timezone" in signature(to_arrow_type).parameters else {}
    return to_arrow_type(kind, **zone)
