"""The command line, generated from the commands and their options."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import gc
import io
import json
import re
import sys
import time
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from typing import Any, NoReturn

from dcoreset import __version__
from dcoreset.commands import COMMANDS, LIST_INPUTS, Outcome, Request
from dcoreset.display import printable, text_table
from dcoreset.errors import InputError, unknown
from dcoreset.keywords import Spec, specs
from dcoreset.options import ReadOptions, as_list
from dcoreset.redaction import redact

_RUN_OVERRIDES = ("engine", "address", "progress")
_NO_PATH = re.compile(r"""^--[\w-]+[= ]|\{\s*["'][^"']*["']\s*:""")


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 2 bad input or usage, 1 anything else."""
    given = _parsed(sys.argv[1:] if arguments is None else arguments)
    name, as_json, started = given.pop("command"), given.pop("json"), time.monotonic()
    if arguments is None:  # the process is ours: spare the collector the modules, now and at exit
        gc.freeze()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if sys.stderr.isatty() and (name == "run" or issubclass(COMMANDS[name].options, ReadOptions)):
        given.setdefault("progress", True)
    in_force = dict(given)  # whose secrets must stay out of a message
    try:
        if name == "run":
            from dcoreset.job import read_job

            job = read_job(given.pop("job"), given.pop("date"))
            in_force |= job.request.options
            outcome = job.run(given)
        else:
            inputs = {key: given.pop(key) for key in COMMANDS[name].inputs}
            outcome = COMMANDS[name].run(Request(inputs, given.pop("output", None), given))
    except (InputError, OSError, MemoryError) as error:
        message = redact(str(error) or "out of memory", in_force)
        print(f"dcoreset: error: {printable(message)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("dcoreset: interrupted", file=sys.stderr)
        return 1
    _show(outcome, as_json, time.monotonic() - started)
    return 0


def _show(outcome: Outcome, as_json: bool, seconds: float) -> None:
    for note in outcome.notes:
        print(f"note: {printable(note)}", file=sys.stderr)
    if outcome.summary:
        print(text_table({**outcome.summary, "time": f"{seconds:.2f} s"}), file=sys.stderr)
    text = "\n".join(map(json.dumps, outcome.results)) if as_json else outcome.text
    if text:
        print("\n" * (not as_json and bool(outcome.summary) and sys.stdout.isatty()) + text)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(redact(message)))

    def refuse(self, stray: str) -> NoReturn:
        """argparse would quote the arguments, and the value of a mistyped flag may be a secret."""
        if flag := re.match(r"--[\w-]+|-[A-Za-z]", stray):
            self.error(str(unknown("flag", flag[0], self._option_string_actions)))
        self.error(
            "an argument belongs to no flag, and is not shown in case it is a secret. "
            "Keep the paths together, and put JSON in quotes after its flag"
        )


def _parsed(arguments: Sequence[str]) -> dict[str, Any]:
    parser, commands = _parsers()
    if arguments and re.match(r"-(?!(h|-help|-version)$)", arguments[0]):
        parser.error("the command comes first, before any flag")
    namespace, strays = parser.parse_known_args(_with_joined_values(arguments))
    given = vars(namespace)
    keys = COMMANDS[given["command"]].inputs if given["command"] in COMMANDS else ["job"]
    # argparse takes anything with a space in it for a path, even `--flag={"a": 1}`.
    strays += [path for key in keys for path in as_list(given[key]) if _NO_PATH.search(path)]
    if strays:
        commands[given["command"]].refuse(strays[0])
    return given


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    """The program's parser, and each command's."""
    parser = _Parser(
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
    return parser, commands.choices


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


def _whole_number(text: str) -> int:
    with contextlib.suppress(ValueError):
        if float(text).is_integer():  # as 1e4 is, and infinity is not
            return int(Decimal(text))
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def _date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date as YYYY-MM-DD") from None


_PARSING: dict[type, dict[str, Any]] = {
    int: {"type": _whole_number},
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
