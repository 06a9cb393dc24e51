"""How the files that are there now differ from those that a coreset has taken in."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Literal

from dcoreset.errors import InputError, Note, listing
from dcoreset.results.coreset import ReducedFile
from dcoreset.sources.base import File
from dcoreset.sources.lakehouse.table import DataFile
from dcoreset.storage.location import Version
from dcoreset.storage.redaction import without_values

_UNREAD = "unread "  # before a stamp: the coreset has the rows that this file replaced

# Some states name a URL by what is left without these, and with no digest of them.
_LOGIN_OR_QUERY = re.compile(r"(?<=://)[^/@\s]+@|\?[\w.-]+=[^\s'\"]*")
_WRITERS_NAME = re.compile(r"^part[-._]|[\da-f]{8}-[\da-f]{4}-|[\da-f]{32}")
_DATED_NAME = re.compile(r"(?<![\da-f])(19|20)\d\d[-_.]?[01]\d")


@dataclass(frozen=True)
class Changes:
    """The files that are there now, sorted by how they relate to those that were reduced."""

    new: Sequence[File]
    same: Sequence[tuple[ReducedFile, File]] = ()  # as they were at an earlier run
    rewritten: Sequence[tuple[ReducedFile, File]] = ()  # under their old names
    renamed: Sequence[ReducedFile] = ()
    gone: Sequence[ReducedFile] = ()
    substitutes: Sequence[File] = ()  # with new names, in the place of files that differ

    @property
    def changed(self) -> list[File]:
        unread = [file for entry, file in self.same if entry.stamp.startswith(_UNREAD)]
        return [*unread, *(file for _, file in self.rewritten), *self.substitutes]

    @property
    def removed(self) -> list[ReducedFile]:
        return [*self.renamed, *self.gone]

    def to_dict(self) -> dict[str, list[str]]:
        return {
            "new_files": list(map(str, self.new)),
            "changed_files": list(map(str, self.changed)),
            "removed_files": [entry.path for entry in self.removed],
        }

    def describe(self) -> str:
        kinds = {"changed": list(map(str, self.changed)), "removed": [e.path for e in self.removed]}
        return "; ".join(f"{kind}: {listing(paths, 3)}" for kind, paths in kinds.items() if paths)

    def remembered(self) -> list[ReducedFile]:
        """List what to store of all but the new files. A substitute stands for what it replaced."""
        same = [reduced_file(file) for e, file in self.same if not e.stamp.startswith(_UNREAD)]
        unread = map(reduced_file, self.changed)
        refilled = {_Name.of(file.location.identity).folder for file in self.substitutes}
        gone = [entry for entry in self.gone if _Name.of(entry.path).folder not in refilled]
        return [*gone, *self.renamed, *same, *(replace(e, stamp=_UNREAD + e.stamp) for e in unread)]


def reduced_file(file: File) -> ReducedFile:
    """Describe a file as a coreset remembers it. Deleting a table's rows changes its file."""
    stamp = file.stamp if isinstance(file, DataFile) else file.version.stamp
    return ReducedFile(file.location.identity, file.version.size, stamp)


def compare(reduced: Sequence[ReducedFile], files: Sequence[File]) -> Changes:
    """Pair each entry with one file at most, on the best evidence first."""
    entries, unpaired = dict(enumerate(reduced)), dict(enumerate(files))

    def pair(
        of_entry: Callable[[ReducedFile], Hashable],
        of_file: Callable[[File], Hashable],
        alike: bool,
    ) -> Iterator[tuple[ReducedFile, File]]:
        waiting = defaultdict(list)
        for number, entry in entries.items():
            waiting[of_entry(entry)].append(number)
        for place, file in list(unpaired.items()):
            for number in waiting.get(of_file(file), ()):
                if number in entries and not (alike and _differs(entries[number], file)):
                    yield entries.pop(number), unpaired.pop(place)
                    break

    path, names = attrgetter("path"), (attrgetter("location.identity"), _bare_name)
    same = [found for name in names for found in pair(path, name, alike=True)]
    rewritten = [found for name in names for found in pair(path, name, alike=False)]
    # Where a store stamps nothing, an equal size alone is no sign of a renamed file.
    moved = pair(_version, lambda file: file.version.stamp != ":" and file.version, alike=True)
    renamed = [entry for entry, _ in moved]
    return Changes([*unpaired.values()], same, rewritten, renamed, [*entries.values()])


def _differs(entry: ReducedFile, file: File) -> bool:
    return _version(entry).contradicts(file.version)


def _version(entry: ReducedFile) -> Version:
    return Version(entry.size, entry.stamp.removeprefix(_UNREAD))


def _bare_name(file: File) -> str:
    url = file.location.url
    return url if file.location.is_local else _LOGIN_OR_QUERY.sub("", without_values(url))


@dataclass(frozen=True)
class _Name:
    folder: str
    stem: str

    @classmethod
    def of(cls, identity: str) -> _Name:
        path, *digest = re.split(r"(#[\da-f]{16})$", identity)
        folder, _, name = path.rpartition("/")
        return cls("".join([*digest, folder]), re.sub(r"(\.[A-Za-z]\w*)+$", "", name))

    @property
    def series(self) -> str:
        return re.sub(r"\d+", "0", self.stem)

    @property
    def numbers(self) -> list[int]:
        return [int(digits) for digits in re.findall(r"\d+", self.stem)]


def partition_of(file: File) -> str:
    """Name the files that tend to come and go together. Only its path decides, so this stays."""
    if isinstance(file, DataFile):
        return repr(sorted(file.partition.items())) if file.partition else file.location.identity
    return _partition(file.location.identity, bool(file.keys))


def former_partition(entry: ReducedFile) -> str:
    """Name the partition of a file that is no longer there."""
    return _partition(entry.path, "=" in _Name.of(entry.path).folder)


def _partition(identity: str, has_keys: bool) -> str:
    name = _Name.of(identity)
    if _WRITERS_NAME.search(name.stem):
        is_shared = has_keys or name.folder[-1:].isdigit()  # as in 2026/01/31/part-0
    else:
        is_shared = has_keys and not _DATED_NAME.search(name.stem)
    return name.folder if is_shared else identity


def without_substitutes(changes: Changes) -> tuple[Changes, list[Note]]:
    """Set apart the new files that hold the rows of old ones, and give notes on them."""
    lost: dict[str, list[_Name]] = defaultdict(list)
    intact: dict[str, list[_Name]] = defaultdict(list)
    for name in (_Name.of(e.path) for e in [*changes.gone, *(e for e, _ in changes.rewritten)]):
        lost[name.folder].append(name)
    for name in (_Name.of(e.path) for e in [*changes.renamed, *(e for e, _ in changes.same)]):
        intact[name.folder].append(name)
    names = [_Name.of(file.location.identity) for file in changes.new]
    folders = {*lost, *intact, *(name.folder for name in names)}

    sorted_out: dict[str, list[File]] = defaultdict(list)
    for file, name in zip(changes.new, names, strict=True):
        is_partition = len(folders) > 1 or "=" in name.folder.rpartition("/")[2]
        verdict = _verdict(name, lost[name.folder], intact[name.folder], is_partition)
        sorted_out[verdict].append(file)
    shown = {verdict: listing(map(str, files), 3) for verdict, files in sorted_out.items()}
    if "unclear" in shown:
        raise InputError(
            f"cannot tell whether {shown['unclear']} hold new rows, or those of the files beside "
            "them that changed or went, which --on-change keep would count twice. "
            "--on-change rebuild starts again; or, if the rows are new, move them to another folder"
        )
    texts = {
        "substitute": "not read, as they replace files whose rows are kept: {}",
        "likely new": "read as new, although files beside them changed or went: {}. "
        "If they hold those files' rows, run again with --on-change rebuild",
    }
    substitutes = sorted_out["substitute"]
    set_apart = set(map(id, substitutes))
    new = [file for file in changes.new if id(file) not in set_apart]
    notes = [Note(text.format(shown[kind])) for kind, text in texts.items() if kind in shown]
    return replace(changes, new=new, substitutes=substitutes), notes


def _verdict(
    name: _Name, lost: Sequence[_Name], intact: Sequence[_Name], is_partition: bool
) -> Literal["new", "likely new", "unclear", "substitute"]:
    """What a file is, given the reduced files of its folder that are lost and that are intact."""
    if not lost:
        return "new"
    if any(name.stem == old.stem for old in lost):  # compressed, or in another format
        return "substitute"
    is_writers = bool(_WRITERS_NAME.search(name.stem))  # such a name says nothing of the rows
    earlier = [old.numbers for old in (*lost, *intact) if old.series == name.series]
    is_next = bool(earlier) and name.numbers > max(earlier)
    if is_next and (intact or _DATED_NAME.search(name.stem) or not (is_partition or is_writers)):
        return "new"
    if is_partition and not intact:
        return "substitute"
    is_revision = any(name.stem.startswith(tuple(old.stem + c for c in "-_. ")) for old in lost)
    return "unclear" if is_partition or is_writers or is_revision else "likely new"
