"""Job files: any command in TOML, with dates and environment variables. See docs/production.md."""

from __future__ import annotations

import json
import os
import re
import time
import tomllib
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Any

from dcoreset.commands import COMMANDS, LIST_INPUTS, Outcome
from dcoreset.coreset_file import check_version
from dcoreset.errors import InputError, unknown
from dcoreset.keywords import specs
from dcoreset.options import as_list
from dcoreset.redaction import redact
from dcoreset.storage import Location

VERSION = 1
_PLACEHOLDER = re.compile(
    r"\$\$|\$\{(\w+)(?::-([^}]*))?\}|\$([A-Za-z_]\w*)|\{(date|run)([-+]\d+)?(?::([^}]+))?\}"
)
_PATHS = {"data", "coreset", "coresets", "model", "output", "report", "plot", "save_elements"}
_EXPANDED = {*_PATHS, "engine", "address", "storage_options", "engine_settings"}


@dataclass(frozen=True)
class Job:
    command: str
    inputs: Mapping[str, Any]
    output: str | None
    options: Mapping[str, Any]
    report: str | None
    day: date

    def run(self, overrides: Mapping[str, Any]) -> Outcome:
        """Run the command, and leave a report whether or not it succeeds."""
        command = COMMANDS[self.command]
        overrides = {
            name: value for name, value in overrides.items() if name in specs(command.options)
        }
        started, clock = datetime.now(UTC), time.monotonic()
        facts: dict[str, Any] = {"status": "failed"}
        try:
            outcome = command.run(self.inputs, self.output, {**self.options, **overrides})
            facts = {"status": "done", "results": outcome.results, "notes": outcome.notes}
            return outcome
        except Exception as error:
            facts["error"] = redact(str(error), self.options.get("storage_options"))
            raise
        finally:
            about = {"version": VERSION, "command": self.command, "date": self.day.isoformat()}
            timing = {"started": started.isoformat(), "seconds": round(time.monotonic() - clock, 3)}
            self._write_report(about | timing | facts)

    def _write_report(self, report: Mapping[str, Any]) -> None:
        if self.report is None:
            return
        try:
            location = Location.of(self.report, self.options.get("storage_options"))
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
        return _job(stored, day or date.today())
    except InputError as error:
        raise InputError(f"{location}: {error}") from None


def _job(stored: dict[str, Any], day: date) -> Job:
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
    values: dict[str, Any] = {}
    for written, value in stored.items():
        key = written.replace("-", "_")
        if key in negations and isinstance(value, bool):
            key, value = negations[key], not value
        if key not in keys:
            raise unknown("key", written, keys)
        if (key := keys[key]) in values:
            raise InputError(f"the key {written!r} is given twice")
        values[key] = _expanded(value, day, run) if key in _EXPANDED else value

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
    report = values.pop("report", output and f"{output}.report.json")
    return Job(name, inputs, output, values, report, day)


def _expanded(value: Any, day: date, run: str) -> Any:
    """One sweep, so that what a variable holds is never read as another placeholder."""

    def replacement(match: re.Match[str]) -> str:
        braced, default, bare, word, days, form = match.groups()
        if word is not None:
            return (
                run
                if word == "run"
                else (day + timedelta(int(days or 0))).strftime(form or "%Y-%m-%d")
            )
        if (variable := braced or bare) is None:
            return "$"
        if (found := os.environ.get(variable) or default) is None:
            raise InputError(f"the environment variable {variable} is not set")
        return found

    if isinstance(value, dict):
        return {key: _expanded(item, day, run) for key, item in value.items()}
    if isinstance(value, list):
        return [_expanded(item, day, run) for item in value]
    return _PLACEHOLDER.sub(replacement, value) if isinstance(value, str) else value
