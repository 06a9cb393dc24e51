"""How results reach a Python caller: as one or a list, and with their notes as warnings."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from dcoreset.errors import Note, ResultWarning
from dcoreset.results.display import printable

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


def one_or_list(results: Sequence[Any]) -> Any:
    return results[0] if len(results) == 1 else list(results)


def warn_of(notes: Iterable[Note], category: type[Warning] = ResultWarning) -> None:
    """Raise the notes that change what a result means, from the caller's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    for note in dict.fromkeys(notes):
        if note.severity == "warning":
            warnings.warn(printable(note), category, stacklevel=level)
