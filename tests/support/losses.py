"""Users' own losses. Workers import them from here."""

import os
import signal
from dataclasses import dataclass

import numpy as np
import psutil

import dcoreset


class LogCosh(dcoreset.Loss):
    convex = True

    def value(self, r):
        return np.logaddexp(r, -r) - np.log(2)


@dataclass
class Fatal(LogCosh):
    """Kills the first worker that calls it: its Python process, or its Spark executor."""

    marker: str  # a file, which ends up holding the victim's process ID
    driver: int
    executor: bool = False

    def value(self, r):
        if os.getpid() != self.driver:
            victim = psutil.Process()
            if self.executor:
                victim = next(
                    p
                    for p in victim.parents()
                    if "CoarseGrainedExecutorBackend" in str(p.cmdline())
                )
            try:
                with open(self.marker, "x") as marker:
                    marker.write(str(victim.pid))
                victim.send_signal(signal.SIGKILL)
            except FileExistsError:
                pass
        return super().value(r)


@dataclass
class AlwaysFatal(LogCosh):
    """Kills every worker process that calls it."""

    driver: int

    def value(self, r):
        if os.getpid() != self.driver:
            os.kill(os.getpid(), signal.SIGKILL)
        return super().value(r)
