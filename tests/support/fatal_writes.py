"""A folder whose first worker to finish a file dies before it can say so."""

import os
import signal
from contextlib import suppress
from dataclasses import dataclass

from dcoreset.storage.folders import Folder


@dataclass(frozen=True)
class FatalFolder(Folder):
    marker: str  # a file, which ends up holding the victim's process ID

    def add(self, data):
        draft = super().add(data)
        with suppress(FileExistsError):
            with open(self.marker, "x") as marker:
                marker.write(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return draft
