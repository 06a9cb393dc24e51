"""A job's Spark tables: one or a query to read, and one to write its coreset to."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dcoreset.cli.actions import Invocation
from dcoreset.errors import InputError, require
from dcoreset.options.reading import ReadOptions
from dcoreset.table.design import STORED_FILE


@dataclass(frozen=True)
class Tables:
    role: str  # the command's input that they stand for
    names: Sequence[str] = ()
    sql: str | None = None
    output: str | None = None

    @contextmanager
    def opened(self, call: Invocation) -> Iterator[Invocation]:
        """Give a command its DataFrames and its way to save, in a session that outlasts it."""
        if self.names or self.sql or self.output:
            from dcoreset.engines.spark import open_session

            with open_session(_session_options(call.options)) as session, _plain_errors():
                yield self._given(call, session)
        else:
            yield call

    def _given(self, call: Invocation, session: Any) -> Invocation:
        if self.output is not None:
            self._check_output(self.output, session)
            call = replace(call, save_table=partial(_save, session, self.output))
        frames = [session.sql(self.sql)] if self.sql else list(map(session.table, self.names))
        if not frames:
            return call
        if call.options.get("engine") not in (None, "spark"):
            raise InputError("a table or a query can be read only by the spark engine")
        is_many = self.role == "coresets"
        return replace(call, inputs={**call.inputs, self.role: frames if is_many else frames[0]})

    @staticmethod
    def _check_output(name: str, session: Any) -> None:
        """Refuse, before any pass, a table that cannot be written or that holds anything else."""
        if session.catalog.tableExists(name) and STORED_FILE not in session.table(name).columns:
            raise InputError(f"the table {name!r} holds no coreset, and would be replaced by one")
        schema, _, _ = name.rpartition(".")
        if schema and "`" not in name and not session.catalog.databaseExists(schema):
            raise InputError(f"cannot write the table {name!r}: {schema!r} does not exist")


def _session_options(options: Mapping[str, Any]) -> ReadOptions:
    is_for_spark = options.get("engine") in (None, "spark")
    names = ("address", "engine_settings", "threads") if is_for_spark else ()
    return ReadOptions(**{name: options[name] for name in names if name in options})


def _save(session: Any, name: str, coreset: Any) -> str:
    rows = coreset.to_spark(session, restorable=True).coalesce(1)
    rows.write.mode("overwrite").option("overwriteSchema", "true").saveAsTable(name)
    return name


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Take a name or a query that Spark refuses for bad input, and leave out its plan."""
    errors = require("pyspark.errors", "spark")
    try:
        yield
    except (errors.AnalysisException, errors.ParseException) as error:
        raise InputError(f"Spark says: {str(error).strip().splitlines()[0]}") from None
