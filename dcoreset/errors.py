"""What dcoreset raises and warns, and the notes that go with a result."""

from __future__ import annotations

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, TypeAlias

_FOLDER = f"{Path(__file__).parent}{os.sep}"
_PACKAGES = {"sklearn": "scikit-learn"}  # those that are installed and imported by different names


class InputError(ValueError):
    """The data or the options are at fault. The message names the cause."""


class WrongType(InputError, TypeError):
    """An argument is the wrong kind of object."""


class MissingPackage(ModuleNotFoundError, InputError):
    """An optional dependency is needed, and is not installed."""


class NoRows(InputError):
    """A table has no usable rows."""

    def __init__(self, message: str, dropped: int = 0) -> None:
        super().__init__(message)
        self.dropped = dropped


class DataChanged(InputError):
    """A later pass found other rows than the first."""


class Drifted(InputError):
    """New data failed a check, and `update` was told to stop for that."""

    def __init__(self, message: str, checks: Sequence[Mapping[str, Any]] = ()) -> None:
        super().__init__(message)
        self.checks = checks  # all that were made


class ClusterError(OSError):
    """A cluster could not finish a pass, for a reason that is not the input's fault."""


class ResultWarning(UserWarning):
    """A note that changes what a result means, such as a column that was left out."""


class GuaranteeWarning(ResultWarning):
    """A coreset is being used for a problem that its guarantee does not cover."""


class RowError(InputError):
    """A fault in one row, counted from 0. Whoever knows the row's origin adds it to the message."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(row, problem)
        self.row = row
        self.problem = problem

    def __str__(self) -> str:
        return f"row {self.row + 1}: {self.problem}"

    def after(self, rows: int) -> RowError:
        """The same fault, counted from `rows` rows earlier."""
        return RowError(self.row + rows, self.problem)


# "guess" says how a text file was read, and "dropped" counts the unusable rows.
NoteKind: TypeAlias = Literal["guess", "dropped", "other"]
Severity: TypeAlias = Literal["info", "warning"]


class Note(str):
    """Something that a user is told beside a result: a text, with its kind and its severity.

    Code goes by `kind` and `severity`, never by the words. A note is a `str` as well, so that users
    can print, search and store it as one. A "warning" is also raised as a ResultWarning.
    """

    kind: NoteKind
    severity: Severity

    def __new__(cls, text: str, kind: NoteKind = "other", severity: Severity = "warning") -> Note:
        note = super().__new__(cls, text)
        note.kind, note.severity = kind, severity
        return note

    @classmethod
    def info(cls, text: str, kind: NoteKind = "other") -> Note:
        """Make a note that only informs, and raises no warning."""
        return cls(text, kind, "info")

    def reworded(self, text: str) -> Note:
        return Note(text, self.kind, self.severity)


Remark = str  # the class by which older pickles hold some of their notes


def data_changed(evidence: str) -> DataChanged:
    return DataChanged(
        f"the data changed between passes: {evidence}. Leave the files alone during a run, "
        "and persist or checkpoint a DataFrame that is not deterministic"
    )


def unknown(kind: str, name: str, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest one suggested."""
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.5)
    if nearest:
        return InputError(f"unknown {kind} {name!r}; did you mean {folded[nearest[0]]!r}?")
    return InputError(f"unknown {kind} {name!r}; the choices are {listing(folded.values())}")


def listing(names: Iterable[str], most: int = 12) -> str:
    """Quote the first few names and count the others."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def require(module: str, extra: str | None = None) -> ModuleType:
    """Import an optional dependency, or name the package to install and the extra that has it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        absent = error.name if isinstance(error, ModuleNotFoundError) else None
        lacking = (absent or module).partition(".")[0]
        package = _PACKAGES.get(lacking, lacking)
        state = "is not installed" if absent else f"cannot be imported ({error})"
        hint = f", or dcoreset's [{extra}] extra" if extra else ""
        raise MissingPackage(f"{package} {state}; install it{hint}", name=lacking) from error


def printable(text: str) -> str:
    """Text with no control codes, which would steer a terminal or break an SVG file."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def warn_of(notes: Iterable[Note], category: type[Warning] = ResultWarning) -> None:
    """Raise the notes that change what a result means, from the caller's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_FOLDER):
        level, frame = level + 1, frame.f_back
    for note in dict.fromkeys(notes):
        if note.severity == "warning":
            warnings.warn(printable(note), category, stacklevel=level)
