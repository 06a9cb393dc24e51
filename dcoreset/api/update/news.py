"""What an update has to do, whichever way it follows the data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from dcoreset.api.update.batches import Batch
from dcoreset.errors import Note
from dcoreset.methods.coreset.changes import Changes
from dcoreset.results.coreset import Input


@dataclass(frozen=True)
class News:
    changes: Changes
    batches: Iterable[Batch] | None  # to merge into the next output; None if it is up to date
    inputs: Sequence[Input]  # for the next output to remember
    notes: Sequence[Note] = ()
    parts: Sequence[str] | None = None  # the keys of the stored coresets that it is made of
