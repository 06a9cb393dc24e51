"""Job files: any command in TOML, with dates and environment variables. See docs/production.md."""

from __future__ import annotations

import contextlib
import json
import os
import time
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from typing import Any

from dcoreset.api.outputs import check_output, check_outside
from dcoreset.cli.actions import WRITING_OPTIONS, Invocation, Outcome, rehearse_command, run_command
from dcoreset.cli.catalog import Tables
from dcoreset.cli.commands import COMMANDS, LIST_INPUTS, log
from dcoreset.cli.placeholders import Placeholders
from dcoreset.cli.signals import reason, stoppable, undisturbed
from dcoreset.errors import Drifted, InputError, Note, WrongType, listing, printable, unknown
from dcoreset.options import UpdateOptions, as_list
from dcoreset.options.spec import specs, unknown_option
from dcoreset.results.coreset_file import check_version
from dcoreset.sources.files.listing import REPORT_SUFFIX
from dcoreset.storage.location import Location, PathLike
from dcoreset.storage.redaction import redact
from dcoreset.storage.urls import location_of, names_folder

VERSION = 1
_WRITTEN = {"output", "report", *WRITING_OPTIONS}
_PATHS = {"data", "coreset", "coresets", "model", *_WRITTEN}
_EXPANDED = {*_PATHS, "engine", "address", "storage_options", "engine_settings"}
_EXPANDED |= {"table", "output_table"}
_REPLACED = {"output", "output_table", "history"}  # by --output
_TO_TABLE = ("reduce", "merge")
_TABLES_ARE_FOR = "update follows files, and only reduce and merge write a table"


@dataclass(frozen=True)
class Job:
    command: str
    call: Invocation
    report: str | None
    placeholders: Placeholders
    tables: Tables
    notes: Sequence[Note] = ()

    def run(self) -> tuple[Outcome, dict[str, Any]]:
        """Run the command, and leave a report however it ends."""
        self._check_report()
        started = datetime.now(UTC), time.monotonic()
        try:
            with self.tables.opened(self.call) as call:
                outcome = run_command(self.command, call)
            results, notes = list(outcome.results), [*self.notes, *outcome.notes]
            checks = [check for result in results for check in result.get("checks", ())]
            report = self._report(started, "done", results=results, notes=notes, checks=checks)
            return replace(outcome, results=results, notes=notes), self._saved(report)
        except BaseException as error:
            self.report_failure(error, started)
            raise

    def rehearse(self) -> tuple[Outcome, dict[str, Any]]:
        """List what a run would read and write. Not even the report is saved."""
        self._check_report()
        started, tables = (datetime.now(UTC), time.monotonic()), self.tables
        found = rehearse_command(self.command, self.call)
        found["reads"] += [*(f"the table {name}" for name in tables.names), *as_list(tables.sql)]
        found["writes"] += [f"the table {name}" for name in as_list(tables.output)]
        found["writes"] += [str(self.call.location(path)) for path in as_list(self.report)]
        lines = [f"would {verb} {own}" for verb in ("read", "write") for own in found[f"{verb}s"]]
        report = self._report(started, "dry run", results=[found], notes=self.notes, checks=[])
        return Outcome([found], "\n".join(map(printable, lines)), notes=self.notes), report

    def report_failure(self, error: BaseException, started: tuple[datetime, float]) -> None:
        """Save a report if that can be done. If not, the first failure is the one to hear about."""
        with undisturbed(), contextlib.suppress(OSError, InputError):
            self._check_report()
            cause = redact(reason(error), self.call.options)
            checks = error.checks if isinstance(error, Drifted) else []
            self._saved(self._report(started, "failed", error=cause, checks=checks))

    def _report(self, started: tuple[datetime, float], status: str, **facts: Any) -> dict[str, Any]:
        about = {"version": VERSION, "command": self.command, **self.placeholders.to_dict()}
        seconds = round(time.monotonic() - started[1], 3)
        timing = {"started": started[0].isoformat(), "seconds": seconds, "status": status}
        return json.loads(json.dumps(about | timing | facts))

    def _saved(self, report: dict[str, Any]) -> dict[str, Any]:
        if self.report is not None:
            self.call.location(self.report).write(json.dumps(report, indent=2).encode() + b"\n")
        return report

    def _check_report(self) -> None:
        """Check the report's path before all else, because even a failed run writes to it."""
        if self.report is None:
            return
        call = self.call
        others = {"job file": call.job_file} if call.job_file else {}
        for role, path in call.paths_written.items():
            for location in self._reachable([path]):
                others[role] = location
        inputs = self._reachable(call.paths_read)
        check_output("report", call.location(self.report), "JSON", inputs, others)
        if self.command == "predict" and "output" in others:
            check_outside(others["output"], {"report": call.location(self.report)})

    def _reachable(self, paths: Iterable[str]) -> Iterator[Location]:
        """Yield the paths that open, and their archives. The run will report one that does not."""
        for path in paths:
            with contextlib.suppress(InputError, OSError):
                yield self.call.location(path)
            if "::" in path:
                yield from self._reachable([path.rpartition("::")[2]])


def run(
    job: PathLike,
    *,
    date: date | str | None = None,
    output: PathLike | None = None,
    dry_run: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Run a job file, and return its report. A failure is raised, once its report is written.

    Progress and notes go to the logger `dcoreset`. In the main thread, SIGTERM and SIGINT leave a
    failed report too. They then reach the caller's handler, and raise SystemExit and
    KeyboardInterrupt.

    Parameters
    ----------
    job
        The path or URL of a TOML file.
    date : date or str, optional
        The job's ``{date}``, as YYYY-MM-DD and perhaps a time (default: today).
    output : path, optional
        Where to write, in place of the job's output and any history.
    dry_run : bool, default False
        List what the job would read and write, and do neither.
    **options
        Options that take the place of the job's own.

    Examples
    --------
    >>> dcoreset.run("conf/window.toml", date="2026-01-31")["results"][0]["rows"]
    """
    with stoppable():
        planned = read_job(job, date, output, options, dry_run)
        outcome, report = planned.rehearse() if dry_run else planned.run()
    outcome.write_log(report["seconds"])
    return report


def read_job(
    path: PathLike,
    day: date | str | None,
    output: PathLike | None,
    overrides: Mapping[str, Any],
    is_dry: bool,
) -> Job:
    """Read a job file. If it is at fault, and the run is not a dry one, try to leave a report."""
    if not isinstance(path, str | os.PathLike):
        raise WrongType(
            f"run takes the path of a TOML job file, not a {type(path).__name__}. For settings "
            "in Python, call the command's own function, as in dcoreset.fit(data, **settings)"
        )
    location, placeholders = location_of(path), Placeholders.of(day)
    try:
        stored = tomllib.loads(location.read().decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{location} is not valid TOML in UTF-8: {error}") from None
    if output is not None:
        stored = {k: v for k, v in stored.items() if k.replace("-", "_") not in _REPLACED}
        stored["output"] = os.fspath(output).replace("$", "$$")
    try:
        if not isinstance(version := stored.pop("version", VERSION), int):
            raise InputError(f"{location}: version must be a whole number")
        check_version(version, VERSION, str(location))
        try:
            job = _job(dict(stored), placeholders, location)
        except InputError as error:
            raise InputError(f"{location}: {error}") from None
        options = {**job.call.options, **_applicable(overrides, job.command, placeholders)}
        return replace(job, call=replace(job.call, options=options))
    except InputError as error:
        if not is_dry and (paths := _paths_alone(stored, placeholders, location)):
            paths.report_failure(error, (datetime.now(UTC), time.monotonic()))
        raise


def _paths_alone(
    stored: Mapping[str, Any], placeholders: Placeholders, file: Location
) -> Job | None:
    """Make of a faulty job only what it takes to write its report, and to harm nothing by that."""
    given = {key.replace("-", "_"): value for key, value in stored.items()}
    values: dict[str, Any] = {}
    for key in given.keys() & {*_PATHS, "storage_options"}:
        try:
            if key in _WRITTEN and isinstance(given[key], str):
                placeholders.check_spelling(given[key], key)
            values[key] = placeholders.expanded(given[key], key)
        except InputError:
            if key in ("report", "storage_options"):
                return None
    if not isinstance(settings := values.pop("storage_options", None), dict | None):
        return None
    paths = {key: own for key, own in values.items() if isinstance(own, str | list)}
    output, report = (paths.pop(key, None) for key in ("output", "report"))
    if not (isinstance(output, str | None) and isinstance(report, str | None)):
        return None
    call = Invocation(paths, output, {"storage_options": settings}, file)
    name = str(stored.get("command"))
    return Job(name, call, report or _beside(output), placeholders, Tables(""))


def _beside(output: str | None) -> str | None:
    return output + REPORT_SUFFIX if output and not names_folder(output) else None


def _applicable(
    overrides: Mapping[str, Any], command: str, placeholders: Placeholders
) -> dict[str, Any]:
    """Keep the command's own options: a script gives the same ones to an update and a solve."""
    own, values = specs(COMMANDS[command].options), {}
    for key, value in overrides.items():
        if key in own:
            if key == "history":
                value = placeholders.expanded(value, key)
            values[key] = placeholders.in_filter(value) if key == "where" else value
        elif key not in specs(UpdateOptions):
            raise unknown_option(key, own)
        elif key != "progress":
            log.info("%s has no option %s, so it was passed over", command, key.replace("_", "-"))
    return values


def _job(stored: dict[str, Any], placeholders: Placeholders, file: Location) -> Job:
    name = stored.pop("command", None)
    if name is None:
        raise InputError('the key "command" is required, as in command = "reduce"')
    if (command := COMMANDS.get(str(name))) is None:
        raise unknown("command", str(name), COMMANDS)

    options = specs(command.options)
    outputs = ["report", "output"] if command.output else ["report"]
    tables = [*["table", "sql"] * (name != "update"), *["output_table"] * (name in _TO_TABLE)]
    keys = {key: key for key in (*options, *command.inputs, *outputs, *tables)}
    keys |= {spec.flag: key for key, (spec, _) in options.items() if spec.flag}
    negations = {f"no_{key}": key for key, (_, default) in options.items() if default is True}
    values: dict[str, Any] = {}
    notes: list[Note] = []
    for written, value in stored.items():
        key = written.replace("-", "_")
        if key in negations and isinstance(value, bool):
            key, value = negations[key], not value
        if key in ("table", "sql", "output_table") and key not in keys:
            raise InputError(f"{name} takes no {written!r}; {_TABLES_ARE_FOR}")
        if key not in keys:
            raise unknown_option(written, keys, "key")
        if (key := keys[key]) in values:
            raise InputError(f"the key {written!r} is given twice")
        if key in _WRITTEN and isinstance(value, str):
            placeholders.check_spelling(value, written)
            notes += [_drops_time(written)] * placeholders.drops_time(value)
        is_private = key in options and options[key][0].kind is dict
        if key in _EXPANDED:
            value = placeholders.expanded(value, written, is_private)
        values[key] = placeholders.in_filter(value, key) if key in ("where", "sql") else value

    catalog = _tables(values, command.inputs[-1])
    required = [
        *command.inputs,
        *["output"] * (command.output == "required" and not catalog.output),
    ]
    if catalog.names or catalog.sql:
        required.remove(catalog.role)
    for key in required:
        if not values.get(key):
            raise InputError(f"the key {key!r} is required for {name}")
    for key in _PATHS & values.keys():
        if key in LIST_INPUTS:
            values[key] = as_list(values[key])
        paths = values[key] if key in LIST_INPUTS else [values[key]]
        if not all(isinstance(path, str) for path in paths):
            raise InputError(f"the key {key!r} must be a path, in quotes")
    inputs = {key: values.pop(key, None) for key in command.inputs}
    output = values.pop("output", None)
    output = output.rstrip("/") if output and command.writes_folder else output
    report = values.pop("report", _beside(output))
    return Job(name, Invocation(inputs, output, values, file), report, placeholders, catalog, notes)


def _tables(values: dict[str, Any], role: str) -> Tables:
    """Take a job's Spark tables out of its values. Those that it reads stand for `role`."""
    if len(given := [key for key in (role, "table", "sql") if key in values]) > 1:
        raise InputError(f"give only one of {listing(given)}")
    names = as_list(values.pop("table", None))
    sql, output = values.pop("sql", None), values.pop("output_table", None)
    if not all(isinstance(own, str | None) for own in (*names, sql, output)):
        raise InputError("a table or a query must be text, in quotes")
    if len(names) > 1 and role != "coresets":
        raise InputError("only merge reads several tables; join or unite them with 'sql'")
    return Tables(role, names, sql, output)


def _drops_time(key: str) -> Note:
    return Note(
        f"the run has a time of day, but {key!r} has only its date, so that day's runs replace "
        "each other's. {date:%Y-%m-%dT%H} has the hour"
    )
