"""The command line: its parser and help, generated from the options, and its exit status."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import gc
import io
import json
import logging
import os
import re
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from decimal import Decimal
from typing import Any, NoReturn

from dcoreset import __version__
from dcoreset.cli.commands import COMMANDS, LIST_INPUTS, log
from dcoreset.cli.signals import Terminated, reason, stoppable
from dcoreset.errors import InputError, printable
from dcoreset.options import UpdateOptions, as_list
from dcoreset.options.reading import ReadOptions
from dcoreset.options.spec import Spec, by_topic, specs, unknown_option
from dcoreset.storage.redaction import redact

_NO_PATH = re.compile(r"""^--[\w-]+[= ]|\{\s*["'][^"']*["']\s*:""")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Return 0 if done, 2 for bad input or usage, 143 after SIGTERM, and else 1."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # it was closed before the process started
            setattr(sys, name, io.StringIO())
    given = parse(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with _logging_to_stderr():
        try:
            with stoppable():
                return _run(given, is_alone=arguments is None)
        except (KeyboardInterrupt, Terminated) as stop:
            log.error("%s", reason(stop))
            return stop.status if isinstance(stop, Terminated) else 1


def _run(given: dict[str, Any], is_alone: bool) -> int:
    """Run a parsed command. `is_alone` says that the process is ours, and not some program's."""
    with _without_collector() if is_alone else contextlib.nullcontext():
        from dcoreset.cli import actions  # and with it the library, which help has no use for

    name, as_json, started = given.pop("command"), given.pop("json"), time.monotonic()
    if sys.stderr.isatty() and (name == "run" or issubclass(COMMANDS[name].options, ReadOptions)):
        given.setdefault("progress", True)
    in_force = dict(given)  # whose secrets must stay out of a message
    try:
        if name == "run":
            from dcoreset.cli.job import read_job

            is_dry = given.pop("dry_run")
            job = read_job(given.pop("job"), given.pop("date"), given.pop("output"), given, is_dry)
            in_force |= job.call.options
            outcome, _ = job.rehearse() if is_dry else job.run()
        else:
            inputs = {key: given.pop(key) for key in COMMANDS[name].inputs}
            outcome = actions.run_command(
                name, actions.Invocation(inputs, given.pop("output", None), given)
            )
    except (InputError, OSError, MemoryError) as error:
        log.error("error: %s", redact(reason(error), in_force))
        return 2 if isinstance(error, InputError) else 1
    outcome.write_log(time.monotonic() - started)
    text = "\n".join(map(json.dumps, outcome.results)) if as_json else outcome.text
    is_set_apart = not as_json and bool(outcome.summary) and sys.stdout.isatty()
    return _printed("\n" * is_set_apart + text) if text else 0


@contextmanager
def _without_collector() -> Iterator[None]:
    """Keep the garbage collector off what is made here, now and at exit: modules leave none."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _printed(text: str) -> int:
    """Print the results, and return the exit status."""
    try:
        print(text, flush=True)
    except OSError as error:
        # What is left in the buffer would fail again as the process exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # a reader such as `head` has seen enough
            log.error("error: cannot write to standard output: %s", error.strerror)
        return 1
    return 0


class _LogFormatter(logging.Formatter):
    def __init__(self, is_timed: bool) -> None:
        super().__init__()
        self._is_timed = is_timed

    def format(self, record: logging.LogRecord) -> str:
        text = printable(record.getMessage())
        time = datetime.fromtimestamp(record.created).astimezone().isoformat(timespec="seconds")
        if record.levelno >= logging.ERROR:  # scripts know an error by how its line starts
            return f"dcoreset: {text}" + f" [{time}]" * self._is_timed
        return f"{time} " * self._is_timed + text


@contextmanager
def _logging_to_stderr() -> Iterator[None]:
    """Send the log to standard error alone, even inside a program that has handlers of its own."""
    handler, before = logging.StreamHandler(sys.stderr), (log.level, log.propagate, log.disabled)
    handler.setFormatter(_LogFormatter(is_timed=not sys.stderr.isatty()))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = log.disabled = False
    try:
        yield
    finally:
        level, log.propagate, log.disabled = before
        log.setLevel(level)
        log.removeHandler(handler)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(redact(message)))

    def refuse(self, stray: str) -> NoReturn:
        """Refuse an argument without quoting it: the value of a mistyped flag may be a secret."""
        if flag := re.match(r"--[\w-]+|-[A-Za-z]", stray):
            self.error(str(unknown_option(flag[0], self._option_string_actions, "flag")))
        self.error(
            "an argument belongs to no flag, and is not shown in case it is a secret. "
            "Keep the paths together, and put JSON in quotes after its flag"
        )


def parse(arguments: Sequence[str]) -> dict[str, Any]:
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
    """Build the program's parser, and each command's."""
    parser = _Parser(
        "dcoreset",
        description="Shrink huge tall tables for regression.",
        epilog="`dcoreset COMMAND --help` has a command's options, and an example.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"dcoreset {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add_command(name: str, purpose: str, inputs: str, example: str) -> argparse.ArgumentParser:
        own = commands.add_parser(
            name,
            help=purpose,
            usage=f"dcoreset {name} {inputs} [options]",
            description=f"{purpose}\n\nexample:\n  dcoreset {name} {example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        as_json = "print one line of JSON for each result"
        own.add_argument("--json", action="store_true", help=as_json)
        return own

    for name, command in COMMANDS.items():
        required = command.output == "required"
        inputs = [key.upper() + "..." * (key in LIST_INPUTS) for key in command.inputs]
        place = "FOLDER" if command.writes_folder else "FILE"
        usage = " ".join(inputs) + f" -o {place}" * required
        own = add_command(name, command.help, usage, command.example)
        for key in command.inputs:
            many = key in LIST_INPUTS
            purpose = "files, folders, globs or URLs" if many else f"a {key} file"
            own.add_argument(key, nargs="+" if many else None, metavar=key.upper(), help=purpose)
        if command.output is not None:
            purpose = "where to save the result"
            own.add_argument("-o", "--output", required=required, metavar=place, help=purpose)
        _add_options(own, specs(command.options))

    purpose = "run a job file; an option given here takes the place of the job's"
    own = add_command("run", purpose, "JOB", "conf/nightly.toml --date 2026-01-02")
    own.add_argument("job", metavar="JOB", help="a TOML file")
    purpose = "the job's {date}, perhaps with a time, as in 2026-01-02T13:00 (default: today)"
    own.add_argument("--date", metavar="YYYY-MM-DD", help=purpose)
    purpose = "write here, in place of the job's output and any history"
    own.add_argument("-o", "--output", metavar="FILE", help=purpose)
    purpose = "list what the job would read and write, and do neither"
    own.add_argument("--dry-run", action="store_true", help=purpose)
    plain = {key: each for key, each in specs(UpdateOptions).items() if each[0].kind is not dict}
    _add_options(own, plain)  # settings and their secrets stay in the job
    return parser, commands.choices


def _add_options(parser: argparse.ArgumentParser, declared: Mapping[str, tuple[Spec, Any]]) -> None:
    for title, own in by_topic(declared).items():
        group = parser.add_argument_group(title)
        for key in own:
            _add_option(group, key, *declared[key])


def _add_option(group: Any, key: str, spec: Spec, default: Any) -> None:
    flag, purpose = spec.flag or key.replace("_", "-"), spec.help
    settings: dict[str, Any] = {"dest": key, "default": argparse.SUPPRESS}
    if key == "progress":
        settings["action"] = argparse.BooleanOptionalAction
        purpose += " (default: on a terminal)"
    elif spec.kind is bool:
        settings["action"] = "store_false" if default else "store_true"
        flag, purpose = (f"no-{flag}", spec.opposite or purpose) if default else (flag, purpose)
    else:
        settings |= {"metavar": spec.metavar, "required": default is dataclasses.MISSING}
        settings |= {"choices": spec.choices} if spec.choices else {}
        settings |= _PARSING.get(spec.kind, {})
        purpose += f" (default: {default})" * isinstance(default, str | int)
    group.add_argument(f"--{flag}", help=purpose, **settings)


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


_PARSING: dict[type, dict[str, Any]] = {
    int: {"type": _whole_number},
    float: {"type": float},
    dict: {"type": _json_object},
    list: {"action": "append"},
}


def _with_joined_values(arguments: Sequence[str]) -> list[str]:
    """Join `--na-values` to its value, or argparse would take `-200,-inf` for an option."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-1:] == ["--na-values"]:
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined
