"""The command line's parser and help, generated from the commands and their options."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import json
import re
from collections.abc import Collection, Sequence
from datetime import date
from decimal import Decimal
from typing import Any, NoReturn

from dcoreset import __version__
from dcoreset.cli.commands import COMMANDS, LIST_INPUTS
from dcoreset.options import UpdateOptions, as_list
from dcoreset.options.groups import grouped
from dcoreset.options.spec import Options, Spec, specs, unknown_option
from dcoreset.results.display import printable
from dcoreset.storage.redaction import redact

_NO_PATH = re.compile(r"""^--[\w-]+[= ]|\{\s*["'][^"']*["']\s*:""")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(redact(message)))

    def refuse(self, stray: str) -> NoReturn:
        """argparse would quote the arguments, and the value of a mistyped flag may be a secret."""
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
    """The program's parser, and each command's."""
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
        own.add_argument(
            "--json", action="store_true", help="print one line of JSON for each result"
        )
        return own

    for name, command in COMMANDS.items():
        required = command.output == "required"
        inputs = [key.upper() + "..." * (key in LIST_INPUTS) for key in command.inputs]
        place = "FOLDER" if command.writes_folder else "FILE"
        own = add_command(
            name, command.help, " ".join(inputs) + f" -o {place}" * required, command.example
        )
        for key in command.inputs:
            many = key in LIST_INPUTS
            purpose = "files, folders, globs or URLs" if many else f"a {key} file"
            own.add_argument(key, nargs="+" if many else None, metavar=key.upper(), help=purpose)
        if command.output is not None:
            own.add_argument(
                "-o", "--output", required=required, metavar=place, help="where to save the result"
            )
        _add_options(own, command.options, specs(command.options))

    own = add_command(
        "run",
        "run a job file; an option given here takes the place of the job's",
        "JOB",
        "conf/nightly.toml --date 2026-01-02",
    )
    own.add_argument("job", metavar="JOB", help="a TOML file")
    own.add_argument(
        "--date", type=_date, metavar="YYYY-MM-DD", help="the job's {date} (default: today)"
    )
    plain = [key for key, (spec, _) in specs(UpdateOptions).items() if spec.kind is not dict]
    _add_options(own, UpdateOptions, plain)  # settings and their secrets stay in the job
    return parser, commands.choices


def _add_options(
    parser: argparse.ArgumentParser, options: type[Options], names: Collection[str]
) -> None:
    declared = specs(options)
    for title, own in grouped(names).items():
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
