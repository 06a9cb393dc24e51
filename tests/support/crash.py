"""Run the command line, and die without warning on reaching MODULE:FUNCTION."""

import os
import pkgutil
import signal
import sys

from dcoreset.cli import main

if __name__ == "__main__":
    owner, _, name = sys.argv[1].rpartition(":")
    setattr(
        pkgutil.resolve_name(owner), name, lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
    )
    sys.exit(main(sys.argv[2:]))
