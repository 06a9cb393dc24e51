"""Runs one command, prints its outcome, and turns an error into an exit status."""

from __future__ import annotations

import gc
import io
import json
import os
import sys
import time
from collections.abc import Sequence
from typing import Any

from dcoreset.cli.commands import COMMANDS
from dcoreset.cli.log import log, log_outcome, on_standard_error
from dcoreset.cli.parser import parse
from dcoreset.cli.request import Request
from dcoreset.cli.signals import Terminated, reason, stoppable
from dcoreset.errors import InputError
from dcoreset.options.reading import ReadOptions
from dcoreset.storage.redaction import redact


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 2 bad input or usage, 143 after SIGTERM, 1 anything else."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # it was closed before the process started
            setattr(sys, name, io.StringIO())
    given = parse(sys.argv[1:] if arguments is None else arguments)
    if arguments is None:  # the process is ours: spare the collector the modules, now and at exit
        gc.freeze()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with on_standard_error():
        try:
            with stoppable():
                return _run(given)
        except (KeyboardInterrupt, Terminated) as stop:
            log.error("%s", reason(stop))
            return stop.status if isinstance(stop, Terminated) else 1


def _run(given: dict[str, Any]) -> int:
    name, as_json, started = given.pop("command"), given.pop("json"), time.monotonic()
    if sys.stderr.isatty() and (name == "run" or issubclass(COMMANDS[name].options, ReadOptions)):
        given.setdefault("progress", True)
    in_force = dict(given)  # whose secrets must stay out of a message
    try:
        if name == "run":
            from dcoreset.cli.job import read_job

            job = read_job(given.pop("job"), given.pop("date"), given)
            in_force |= job.request.options
            outcome, _ = job.run()
        else:
            inputs = {key: given.pop(key) for key in COMMANDS[name].inputs}
            outcome = COMMANDS[name].run(Request(inputs, given.pop("output", None), given))
    except (InputError, OSError, MemoryError) as error:
        log.error("error: %s", redact(reason(error), in_force))
        return 2 if isinstance(error, InputError) else 1
    log_outcome(outcome, time.monotonic() - started)
    text = "\n".join(map(json.dumps, outcome.results)) if as_json else outcome.text
    is_set_apart = not as_json and bool(outcome.summary) and sys.stdout.isatty()
    return _printed("\n" * is_set_apart + text) if text else 0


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
