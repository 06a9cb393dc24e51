"""Run a command of dcoreset, then print the seconds of each of its passes."""

import sys
import time
from typing import Any
from unittest import mock

from dcoreset.cli import main
from dcoreset.engines.local import LocalEngine

if __name__ == "__main__":
    seconds, run = list[float](), LocalEngine.run

    def timed(*arguments: Any) -> Any:
        started = time.perf_counter()
        summary = run(*arguments)
        seconds.append(time.perf_counter() - started)
        return summary

    with mock.patch.object(LocalEngine, "run", timed):
        status = main(sys.argv[1:])
    print(seconds)
    sys.exit(status)
