"""The command line, generated from the commands and their options."""

from __future__ import annotations

import argparse
import dataclasses
import gc
import io
import json
import sys
import time
from collections.abc import Sequence
from datetime import date
from typing import Any

from dcoreset import __version__
from dcoreset.commands import COMMANDS, LIST_INPUTS, Outcome
from dcoreset.display import printable, text_table
from dcoreset.errors import InputError
from dcoreset.keywords import Spec, specs
from dcoreset.options import ReadOptions
from dcoreset.redaction import redact

_RUN_OVERRIDES = ("engine", "address", "progress")


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 2 bad input or usage, 1 anything else."""
    given = vars(
        _parser().parse_args(_with_joined_values(sys.argv[1:] if arguments is None else arguments))
    )
    name, as_json, started = given.pop("command"), given.pop("json"), time.monotonic()
    if arguments is None:  # the process is ours: spare the collector the modules, now and at exit
        gc.freeze()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        outcome = _run(name, given)
    except (InputError, OSError, MemoryError) as error:
        message = redact(str(error) or "out of memory", given.get("storage_options"))
        print(f"dcoreset: error: {printable(message)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("dcoreset: interrupted", file=sys.stderr)
        return 1
    _show(outcome, as_json, time.monotonic() - started)
    return 0


def _run(name: str, given: dict[str, Any]) -> Outcome:
    if sys.stderr.isatty() and (name == "run" or issubclass(COMMANDS[name].options, ReadOptions)):
        given.setdefault("progress", True)
    if name == "run":
        from dcoreset.job import read_job

        return read_job(given.pop("job"), given.pop("date")).run(given)
    inputs = {key: given.pop(key) for key in COMMANDS[name].inputs}
    return COMMANDS[name].run(inputs, given.pop("output", None), given)


def _show(outcome: Outcome, as_json: bool, seconds: float) -> None:
    for note in outcome.notes:
        print(f"note: {printable(note)}", file=sys.stderr)
    if outcome.summary:
        print(text_table({**outcome.summary, "time": f"{seconds:.2f} s"}), file=sys.stderr)
    text = "\n".join(map(json.dumps, outcome.results)) if as_json else outcome.text
    if text:
        print("\n" * (not as_json and bool(outcome.summary) and sys.stdout.isatty()) + text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "dcoreset", description="Shrink huge tall tables for regression.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"dcoreset {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add_command(name: str, purpose: str) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        own.add_argument(
            "--json", action="store_true", help="print one line of JSON for each result"
        )
        return own

    for name, command in COMMANDS.items():
        own = add_command(name, command.help)
        for key in command.inputs:
            many = key in LIST_INPUTS
            purpose = "files, folders, globs or URLs" if many else f"a {key} file"
            own.add_argument(key, nargs="+" if many else None, metavar=key.upper(), help=purpose)
        if command.output is not None:
            required = command.output == "required"
            own.add_argument(
                "-o", "--output", required=required, metavar="FILE", help="where to save the result"
            )
        # The most specific options come last in a dataclass, and matter most to a reader.
        for key, (spec, default) in reversed(specs(command.options).items()):
            _add_option(own, key, spec, default)

    own = add_command("run", "run a job file")
    own.add_argument("job", metavar="JOB", help="a TOML file")
    own.add_argument(
        "--date", type=_date, metavar="YYYY-MM-DD", help="the job's {date} (default: today)"
    )
    for key in _RUN_OVERRIDES:
        _add_option(own, key, *specs(ReadOptions)[key])
    return parser


def _add_option(parser: argparse.ArgumentParser, key: str, spec: Spec, default: Any) -> None:
    flag, purpose = spec.flag or key.replace("_", "-"), spec.help
    settings: dict[str, Any] = {"dest": key, "default": argparse.SUPPRESS}
    if key == "progress":
        settings["action"] = argparse.BooleanOptionalAction
        purpose += " (default: on a terminal)"
    elif spec.kind is bool:
        settings["action"] = "store_false" if default else "store_true"
        flag, purpose = (f"no-{flag}", f"do not {purpose}") if default else (flag, purpose)
    else:
        settings |= {"metavar": spec.metavar, "required": default is dataclasses.MISSING}
        settings |= {"choices": spec.choices} if spec.choices else {}
        settings |= _PARSING.get(spec.kind, {})
        purpose += f" (default: {default})" * isinstance(default, str | int)
    parser.add_argument(f"--{flag}", help=purpose, **settings)


def _json_object(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:  # argparse's own message would quote the text, secrets and all
        raise argparse.ArgumentTypeError("not a JSON object") from None


def _date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date as YYYY-MM-DD") from None


_PARSING: dict[type, dict[str, Any]] = {
    int: {"type": int},
    float: {"type": float},
    dict: {"type": _json_object},
    list: {"action": "append"},
}


def _with_joined_values(arguments: Sequence[str]) -> list[str]:
    """argparse would take the value in `--na-values -200,-inf` for an option."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-1:] == ["--na-values"]:
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined
