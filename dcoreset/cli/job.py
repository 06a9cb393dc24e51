"""Job files: any command in TOML, with dates and environment variables. See docs/production.md."""

from __future__ import annotations

import contextlib
import json
import time
import tomllib
import uuid
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from typing import Any

from dcoreset.api.outputs import check_output
from dcoreset.cli.commands import COMMANDS, LIST_INPUTS, WRITING_OPTIONS, Outcome, Request
from dcoreset.cli.placeholders import Placeholders
from dcoreset.errors import InputError, unknown
from dcoreset.options import as_list
from dcoreset.options.spec import specs
from dcoreset.results.coreset_file import check_version
from dcoreset.sources.files.listing import REPORT_SUFFIX
from dcoreset.storage.location import Location
from dcoreset.storage.paths import names_folder
from dcoreset.storage.redaction import redact

VERSION = 1
_WRITTEN = {"output", "report", *WRITING_OPTIONS}
_PATHS = {"data", "coreset", "coresets", "model", *_WRITTEN}
_EXPANDED = {*_PATHS, "engine", "address", "storage_options", "engine_settings"}


@dataclass(frozen=True)
class Job:
    command: str
    request: Request
    report: str | None
    day: date

    def run(self, overrides: Mapping[str, Any]) -> Outcome:
        """Run the command, and leave a report whether or not it succeeds."""
        command = COMMANDS[self.command]
        overrides = {
            name: value for name, value in overrides.items() if name in specs(command.options)
        }
        request = replace(self.request, options={**self.request.options, **overrides})
        self._check_report()
        started, clock = datetime.now(UTC), time.monotonic()
        facts: dict[str, Any] = {"status": "failed"}
        try:
            outcome = command.run(request)
            facts = {"status": "done", "results": outcome.results, "notes": outcome.notes}
            return outcome
        except Exception as error:
            facts["error"] = redact(str(error), request.options)
            raise
        finally:
            about = {"version": VERSION, "command": self.command, "date": self.day.isoformat()}
            timing = {"started": started.isoformat(), "seconds": round(time.monotonic() - clock, 3)}
            self._write_report(about | timing | facts)

    def _check_report(self) -> None:
        """Before all else, because even a failed run writes it."""
        if self.report is None:
            return
        request = self.request
        others = {"job file": request.job_file} if request.job_file else {}
        for role, path in request.paths_written.items():
            for location in self._reachable([path]):
                others[role] = location
        inputs = self._reachable(request.paths_read)
        check_output("report", request.location(self.report), "JSON", inputs, others)

    def _reachable(self, paths: Iterable[str]) -> Iterator[Location]:
        """A path that cannot be opened is a failure to put in the report. Its archive may open."""
        for path in paths:
            with contextlib.suppress(InputError, OSError):
                yield self.request.location(path)
            if "::" in path:
                yield from self._reachable([path.rpartition("::")[2]])

    def _write_report(self, report: Mapping[str, Any]) -> None:
        if self.report is None:
            return
        try:
            location = self.request.location(self.report)
            location.write(json.dumps(report, indent=2).encode() + b"\n")
        except (OSError, InputError):
            if report["status"] == "done":  # otherwise the first failure is the one to hear about
                raise


def read_job(path: str, day: date | None = None) -> Job:
    location = Location.of(path)
    try:
        stored = tomllib.loads(location.read().decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{location} is not valid TOML in UTF-8: {error}") from None
    if not isinstance(version := stored.pop("version", VERSION), int):
        raise InputError(f"{location}: version must be a whole number")
    check_version(version, VERSION, str(location))
    try:
        return _job(stored, day or date.today(), location)
    except InputError as error:
        raise InputError(f"{location}: {error}") from None


def _job(stored: dict[str, Any], day: date, file: Location) -> Job:
    name = stored.pop("command", None)
    if name is None:
        raise InputError('the key "command" is required, as in command = "reduce"')
    if (command := COMMANDS.get(str(name))) is None:
        raise unknown("command", str(name), COMMANDS)

    options = specs(command.options)
    keys = {
        key: key
        for key in (*options, *command.inputs, "report", *["output"] * bool(command.output))
    }
    keys |= {spec.flag: key for key, (spec, _) in options.items() if spec.flag}
    negations = {f"no_{key}": key for key, (_, default) in options.items() if default is True}
    run = f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{uuid.uuid4().hex[:6]}"
    placeholders = Placeholders(day, run)
    values: dict[str, Any] = {}
    for written, value in stored.items():
        key = written.replace("-", "_")
        if key in negations and isinstance(value, bool):
            key, value = negations[key], not value
        if key not in keys:
            raise unknown("key", written, keys)
        if (key := keys[key]) in values:
            raise InputError(f"the key {written!r} is given twice")
        if key in _WRITTEN and isinstance(value, str):
            placeholders.check_spelling(value, written)
        is_private = key in options and options[key][0].kind is dict
        values[key] = (
            placeholders.expanded(value, written, is_private) if key in _EXPANDED else value
        )

    for key in (*command.inputs, *["output"] * (command.output == "required")):
        if not values.get(key):
            raise InputError(f"the key {key!r} is required for {name}")
    for key in _PATHS & values.keys():
        if key in LIST_INPUTS:
            values[key] = as_list(values[key])
        if not all(
            isinstance(item, str) for item in (values[key] if key in LIST_INPUTS else [values[key]])
        ):
            raise InputError(f"the key {key!r} must be a path, in quotes")
    inputs, output = {key: values.pop(key) for key in command.inputs}, values.pop("output", None)
    beside_output = output + REPORT_SUFFIX if output and not names_folder(output) else None
    report = values.pop("report", beside_output)
    return Job(name, Request(inputs, output, values, file), report, day)
