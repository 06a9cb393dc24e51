"""The folder beside the output, which holds a coreset for each partition.

A part's name is a digest of all that it was made from, so a part never changes and is never wrong:
it is wanted, or it is not. Losing one costs only the reading.
"""

from __future__ import annotations

import contextlib
import json
import posixpath
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial

from dcoreset.api.outputs import check_output
from dcoreset.api.update.batches import Batch
from dcoreset.errors import InputError, Note
from dcoreset.results import coreset_file
from dcoreset.results.coreset import Input
from dcoreset.storage.location import Location

_PART = re.compile(r"[\da-f]{16}-(?P<key>[\da-f]{16})")  # after its partition's digest


@dataclass(frozen=True)
class Store:
    folder: Location
    found: Collection[str]  # the names in it when the run began

    @classmethod
    def beside(cls, output: Location) -> Store:
        """Listings pass over a name that starts with a dot, unless it looks like key=value."""
        above, name = posixpath.split(output.path)
        folder = output.at(posixpath.join(above, f".{name.replace('=', '%3D')}.parts"))
        check_output("partition's coreset", folder.at(f"{folder.path}/part"), None, ())
        return cls(folder, folder.retrying(partial(_names, folder)))

    def parts_of(self, partition: str) -> list[str]:
        return sorted(name for name in self.found if name.startswith(partition))

    def read(self, name: str) -> Batch | None:
        """None if it is absent or damaged. Another run may remove it at any time."""
        if name not in self.found:
            return None
        try:
            data = self._at(name).read()
            if data.startswith(b"{"):
                stored = json.loads(data)
                inputs = [Input(**each) for each in stored["inputs"]]
                return Batch(None, inputs, int(stored["rows_dropped"]))
            coreset = coreset_file.deserialise(data, name)
        except (InputError, ValueError, LookupError, TypeError):
            return None
        return Batch(coreset.with_header(inputs=()), coreset.header.inputs)

    def write(self, name: str, batch: Batch) -> None:
        """A partition with no usable row is remembered too, as JSON."""
        if (coreset := batch.coreset) is None:
            inputs = list(map(vars, batch.inputs))
            data = json.dumps({"inputs": inputs, "rows_dropped": batch.unusable}).encode()
        else:
            data = coreset_file.serialise(coreset.with_header(inputs=batch.inputs))
        folder = self.folder
        if not (folder.is_local or folder.stored.fs.async_impl):  # an object store has no folders
            folder.retrying(partial(folder.fs.makedirs, folder.path, exist_ok=True))
        self._at(name).replace_contents(data)

    def keep_only(self, keys: Collection[str]) -> Sequence[Note]:
        """Remove the other parts, and what a crash left of them. Returns a note if that fails.

        What was written since this run began belongs to a run that may know newer files.
        """
        for name in self.found:
            if (part := _PART.search(name)) and part["key"] not in keys:
                try:
                    self.folder.retrying(partial(_remove, self._at(name)))
                except (InputError, OSError) as error:
                    return [Note(f"old coresets are left in {self.folder}: {error}")]
        return []

    def _at(self, name: str) -> Location:
        return self.folder.at(f"{self.folder.path}/{name}")


def _names(folder: Location) -> set[str]:
    folder.fs.invalidate_cache()
    try:
        return {posixpath.basename(path) for path in folder.fs.ls(folder.path, detail=False)}
    except FileNotFoundError:
        return set()


def _remove(file: Location) -> None:
    with contextlib.suppress(FileNotFoundError):
        file.fs.rm_file(file.path)
