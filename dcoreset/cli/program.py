"""Runs one command, prints its outcome, and turns an error into an exit status."""

from __future__ import annotations

import gc
import io
import json
import sys
import time
from collections.abc import Sequence

from dcoreset.cli.commands import COMMANDS, Outcome, Request
from dcoreset.cli.parser import parse
from dcoreset.errors import InputError
from dcoreset.options import ReadOptions
from dcoreset.results.display import printable, text_table
from dcoreset.storage.redaction import redact


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 2 bad input or usage, 1 anything else."""
    given = parse(sys.argv[1:] if arguments is None else arguments)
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
            from dcoreset.cli.job import read_job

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
