"""Job files: any command in TOML, with dates and environment variables. See docs/production.md."""

from __future__ import annotations

import contextlib
import json
import os
import re
import time
import tomllib
import uuid
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from typing import Any

from dcoreset.api.outputs import check_output, check_outside
from dcoreset.cli.actions import WRITING_OPTIONS, Invocation, Outcome, run_command
from dcoreset.cli.commands import COMMANDS, LIST_INPUTS, log
from dcoreset.cli.signals import reason, stoppable, undisturbed
from dcoreset.errors import InputError, WrongType, unknown
from dcoreset.options import UpdateOptions, as_list
from dcoreset.options.spec import specs, unknown_option
from dcoreset.results.coreset_file import check_version
from dcoreset.sources.files.listing import REPORT_SUFFIX
from dcoreset.storage.location import Location, PathLike
from dcoreset.storage.redaction import redact, redact_url
from dcoreset.storage.urls import location_of, names_folder

VERSION = 1
_WRITTEN = {"output", "report", *WRITING_OPTIONS}
_PATHS = {"data", "coreset", "coresets", "model", *_WRITTEN}
_EXPANDED = {*_PATHS, "engine", "address", "storage_options", "engine_settings"}

_PLACEHOLDER = re.compile(
    r"\$\$|\$\{(?P<braced>\w+)(?::-(?P<default>[^}]*))?\}|\$(?P<bare>[A-Za-z_]\w*)"
    r"|\{run\}|(?P<date>\{date(?P<days>[-+]\d+)?(?::(?P<form>[^}]+))?\})"
)
_STRAY = re.compile(r"\$?\{+[^{}/]*\}*|\}|\$\([^)]*\)?")
_MISTYPED = re.compile(r"\{\W*(date|run)[^{}'\"]*\}?", re.IGNORECASE)
_DATE_FORM = re.compile(r"([^%]*%[-_^]?[a-eghjklmnprstuwxyzA-DF-IMPR-Z%])+[^%]*")
_CHOICES = "{date}, {date-1}, {date:%Y/%m/%d}, {run} and ${NAME}"


@dataclass(frozen=True)
class Job:
    command: str
    call: Invocation
    report: str | None
    day: date

    def run(self) -> tuple[Outcome, dict[str, Any]]:
        """Run the command, and leave a report however it ends."""
        self._check_report()
        started, clock = datetime.now(UTC), time.monotonic()

        def reported(**facts: Any) -> dict[str, Any]:
            about = {"version": VERSION, "command": self.command, "date": self.day.isoformat()}
            timing = {"started": started.isoformat(), "seconds": round(time.monotonic() - clock, 3)}
            text = json.dumps(about | timing | facts, indent=2)
            if self.report is not None:
                self.call.location(self.report).write(text.encode() + b"\n")
            return json.loads(text)

        try:
            outcome = run_command(self.command, self.call)
            outcome = replace(outcome, results=list(outcome.results))
            return outcome, reported(status="done", results=outcome.results, notes=outcome.notes)
        except BaseException as error:
            # If the report cannot be written either, the first failure is the one to hear about.
            with undisturbed(), contextlib.suppress(OSError, InputError):
                reported(status="failed", error=redact(reason(error), self.call.options))
            raise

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
        if COMMANDS[self.command].writes_folder and "output" in others:
            check_outside(others["output"], {"report": call.location(self.report)})

    def _reachable(self, paths: Iterable[str]) -> Iterator[Location]:
        """Yield the paths that open, and their archives. The run will report one that does not."""
        for path in paths:
            with contextlib.suppress(InputError, OSError):
                yield self.call.location(path)
            if "::" in path:
                yield from self._reachable([path.rpartition("::")[2]])


def run(job: PathLike, *, date: date | str | None = None, **options: Any) -> dict[str, Any]:
    """Run a job file, and return its report. A failure is raised, once its report is written.

    Progress and notes go to the logger `dcoreset`. In the main thread, SIGTERM and SIGINT leave a
    failed report too. They then reach the caller's handler, and raise SystemExit and
    KeyboardInterrupt.

    Parameters
    ----------
    job
        The path or URL of a TOML file.
    date : date or str, optional
        The job's ``{date}``, as YYYY-MM-DD (default: today).
    **options
        Options that take the place of the job's own.

    Examples
    --------
    >>> dcoreset.run("conf/window.toml", date="2026-01-31")["results"][0]["rows"]
    """
    with stoppable():
        outcome, report = read_job(job, date, options).run()
    outcome.write_log(report["seconds"])
    return report


def read_job(path: PathLike, day: date | str | None, overrides: Mapping[str, Any]) -> Job:
    if not isinstance(path, str | os.PathLike):
        raise WrongType(
            f"run takes the path of a TOML job file, not a {type(path).__name__}. For settings "
            "in Python, call the command's own function, as in dcoreset.fit(data, **settings)"
        )
    name = f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{uuid.uuid4().hex[:6]}"
    location, placeholders = location_of(path), _Placeholders(_day(day), name)
    try:
        stored = tomllib.loads(location.read().decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{location} is not valid TOML in UTF-8: {error}") from None
    if not isinstance(version := stored.pop("version", VERSION), int):
        raise InputError(f"{location}: version must be a whole number")
    check_version(version, VERSION, str(location))
    try:
        job = _job(stored, placeholders, location)
    except InputError as error:
        raise InputError(f"{location}: {error}") from None
    options = {**job.call.options, **_applicable(overrides, job.command, placeholders)}
    return replace(job, call=replace(job.call, options=options))


def _day(given: date | str | None) -> date:
    if isinstance(given, datetime):
        return given.date()
    try:
        return date.today() if given is None else date.fromisoformat(str(given))
    except ValueError:
        raise InputError(f"{given!r} is not a date as YYYY-MM-DD") from None


def _applicable(
    overrides: Mapping[str, Any], command: str, placeholders: _Placeholders
) -> dict[str, Any]:
    """Keep the command's own options: a script gives the same ones to an update and a solve."""
    own, values = specs(COMMANDS[command].options), {}
    for key, value in overrides.items():
        if key in own:
            values[key] = placeholders.in_filter(value) if key == "where" else value
        elif key not in specs(UpdateOptions):
            raise unknown_option(key, own)
        elif key != "progress":
            log.info("%s has no option %s, so it was passed over", command, key.replace("_", "-"))
    return values


def _job(stored: dict[str, Any], placeholders: _Placeholders, file: Location) -> Job:
    name = stored.pop("command", None)
    if name is None:
        raise InputError('the key "command" is required, as in command = "reduce"')
    if (command := COMMANDS.get(str(name))) is None:
        raise unknown("command", str(name), COMMANDS)

    options = specs(command.options)
    outputs = ["report", "output"] if command.output else ["report"]
    keys = {key: key for key in (*options, *command.inputs, *outputs)}
    keys |= {spec.flag: key for key, (spec, _) in options.items() if spec.flag}
    negations = {f"no_{key}": key for key, (_, default) in options.items() if default is True}
    values: dict[str, Any] = {}
    for written, value in stored.items():
        key = written.replace("-", "_")
        if key in negations and isinstance(value, bool):
            key, value = negations[key], not value
        if key not in keys:
            raise unknown_option(written, keys, "key")
        if (key := keys[key]) in values:
            raise InputError(f"the key {written!r} is given twice")
        if key in _WRITTEN and isinstance(value, str):
            placeholders.check_spelling(value, written)
        is_private = key in options and options[key][0].kind is dict
        if key in _EXPANDED:
            value = placeholders.expanded(value, written, is_private)
        values[key] = placeholders.in_filter(value) if key == "where" else value

    for key in (*command.inputs, *["output"] * (command.output == "required")):
        if not values.get(key):
            raise InputError(f"the key {key!r} is required for {name}")
    for key in _PATHS & values.keys():
        if key in LIST_INPUTS:
            values[key] = as_list(values[key])
        paths = values[key] if key in LIST_INPUTS else [values[key]]
        if not all(isinstance(path, str) for path in paths):
            raise InputError(f"the key {key!r} must be a path, in quotes")
    inputs, output = {key: values.pop(key) for key in command.inputs}, values.pop("output", None)
    output = output.rstrip("/") if output and command.writes_folder else output
    beside_output = output + REPORT_SUFFIX if output and not names_folder(output) else None
    report = values.pop("report", beside_output)
    return Job(name, Invocation(inputs, output, values, file), report, placeholders.day)


@dataclass(frozen=True)
class _Placeholders:
    day: date
    run: str

    def expanded(self, value: Any, key: str, is_private: bool = False) -> Any:
        """Fill in the placeholders in one sweep, so that a variable's value is never read as one.

        No part of a private value is quoted in an error: a password may hold a dollar sign.
        """
        if isinstance(value, dict):
            return {name: self.expanded(v, f"{key}.{name}", True) for name, v in value.items()}
        if isinstance(value, list):
            return [self.expanded(item, key, is_private) for item in value]
        if not isinstance(value, str):
            return value
        return _PLACEHOLDER.sub(lambda match: self._filled(match, key, is_private), value)

    def check_spelling(self, path: str, key: str) -> None:
        """Refuse a mistyped placeholder in a path to write. A path to read is simply not found."""
        shown = redact_url(path)
        rest = _PLACEHOLDER.sub(lambda match: "_" * len(match[0]), shown)
        has_folder = os.path.isdir(os.path.dirname(self.expanded(path, key)))
        is_real = has_folder and not _MISTYPED.search(rest)
        if stray := _STRAY.search(rest, rest.rfind("/") + 1 if is_real else 0):
            word = shown[stray.start() : stray.end()]
            raise InputError(f"{key!r} holds {word!r}; the placeholders are {_CHOICES}")

    def in_filter(self, where: Any) -> Any:
        """Expand a filter. Refuse a mistyped date, which as text might quietly keep every row."""
        rest = _PLACEHOLDER.sub("", where) if isinstance(where, str) else ""
        if stray := _MISTYPED.search(rest):
            raise InputError(f"'where' holds {stray[0]!r}; the placeholders are {_CHOICES}")
        return self.expanded(where, "where")

    def _filled(self, match: re.Match[str], key: str, is_private: bool) -> str:
        if match["date"]:
            return self._date(match, key)
        if (variable := match["braced"] or match["bare"]) is None:
            return "$" if match[0] == "$$" else self.run
        if (found := os.environ.get(variable) or match["default"]) is not None:
            return found
        is_whole = match["braced"] and match[0] == match.string
        if is_whole or (not is_private and _is_public(match)):
            raise InputError(f"the environment variable {variable} is not set")
        raise InputError(
            f"{key!r} names an environment variable that is not set, or holds a secret with a "
            "dollar sign; write a dollar sign as $$"
        )

    def _date(self, match: re.Match[str], key: str) -> str:
        form = match["form"] or "%Y-%m-%d"
        if not _DATE_FORM.fullmatch(form):
            raise InputError(f"{key!r} holds {match[0]!r}; a date's format is like %Y/%m/%d")
        try:
            return (self.day + timedelta(int(match["days"] or 0))).strftime(form)
        except (OverflowError, ValueError):
            raise InputError(f"{key!r} holds {match[0]!r}, which is beyond the calendar") from None


def _is_public(match: re.Match[str]) -> bool:
    """Whether a variable is outside any login or query, even of a URL that another one starts."""
    return "@" not in match.string[match.end() :] and "?" not in match.string[: match.start()]
