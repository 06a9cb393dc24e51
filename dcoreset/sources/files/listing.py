"""Turns paths, folders and globs into a frozen, sorted list of files."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import PurePosixPath
from typing import Any, TypeAlias
from urllib.parse import unquote

from fsspec.utils import glob_translate

from dcoreset.errors import InputError, Note, listing
from dcoreset.sources.base import File
from dcoreset.sources.files.manifests import UnreadTable, committed, find_manifests
from dcoreset.storage.location import Location, Version
from dcoreset.storage.redaction import redact_url
from dcoreset.storage.urls import location_of

Entries: TypeAlias = dict[str, dict[str, Any]]  # fsspec's facts about each path

REPORT_SUFFIX = ".report.json"  # of a job's report, beside its output
_NOT_DATA = {
    *(".md", ".rst", ".html", ".pdf", ".png"),
    *(".crc", ".log", ".py", ".toml", ".yaml", ".yml"),
}
_UNFINISHED = {".tmp", ".part", ".partial", ".inprogress", "._copying_"}
_BY_DASK = re.compile(r"\d+\.part$")  # finished, despite its suffix
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_FEW_FOLDERS = 3  # so many cost no more to list one by one


@dataclass(frozen=True)
class Matches:
    """What one path stands for, before any manifest has its say."""

    root: str  # the folder that the user named, or the one above the first wildcard
    tables: Entries
    others: Sequence[str] = ()  # the names of documents and unfinished files


def list_files(paths: Sequence[Location]) -> tuple[list[File], list[Note]]:
    """List the files, each once, with notes on any that were passed over."""
    files: dict[Hashable, File] = {}
    below_root: set[str] = set()
    passed_over: list[str] = []
    notes: list[Note] = []
    named: list[Location] = []
    real_folder = cache(os.path.realpath)
    for location in paths:
        found = location.retrying(partial(find_matches, location))
        passed_over += found.others
        usable = list(found.tables)
        if usable == [location.path]:
            named.append(location)
        elif location.has_folders:
            usable, strays = location.retrying(partial(_committed, location, found))
            notes += [Note(f"passed over {note}") for note in strays]
        if not usable:
            raise InputError("; ".join([f"no data files match {location}", *notes[-1:]]))
        for path in usable:
            here, info = location.at(path), found.tables[path]
            is_vague = info.get("islink") or info.get("size") is None
            version = (here.version() if is_vague else None) or Version.of(info)
            folder, name = os.path.split(path)
            key = (real_folder(folder), name) if here.is_local else (here.identity, here.stored.url)
            keys = _keys_in(redact_url(here.path))  # a URL's login or query may look like a key
            files.setdefault(key, File(here.pin(version), version, keys))
            below_root.update(_keys_in(path.removeprefix(found.root)))
    if passed_over:
        notes.append(Note.info(f"passed over files that are not tables: {listing(passed_over)}"))
    return _without_outer_keys(list(files.values()), below_root), [*notes, *_notes_on_named(named)]


def find_matches(location: Location) -> Matches:
    location.fs.invalidate_cache()
    try:
        root, matches = location.path, {location.path: location.info()}
    except FileNotFoundError:
        if not location.wildcard:
            raise
        root = location.path[: location.wildcard.start()].rpartition("/")[0]
        matches = _glob_store(location, root) if _is_flat(location) else _glob(location, root)
    found: Entries = {}
    for match, info in matches.items():
        if not _is_folder(location, match, info):
            found[match] = info
        elif not _is_hidden(match.removeprefix(root)):
            found |= _find(location.at(match), root)

    tables, others = {}, []
    for path, info in sorted(found.items()):
        inner = PurePosixPath(path.removeprefix(root))
        if path == location.path:
            tables[path] = info
        elif _is_hidden(str(inner)) or inner.name.endswith(REPORT_SUFFIX):
            continue
        elif inner.suffix.lower() in _NOT_DATA | _UNFINISHED and not _BY_DASK.match(inner.name):
            others.append(inner.name)
        else:
            tables[path] = info
    return Matches(root, tables, others)


def _is_folder(location: Location, path: str, info: Mapping[str, Any]) -> bool:
    return info["type"] == "directory" or bool(info.get("islink") and location.fs.isdir(path))


def _is_hidden(inner: str) -> bool:
    parts = (part for part in inner.split("/") if part != ".")
    return any((p.startswith((".", "_")) and "=" not in p) or p == "lost+found" for p in parts)


def _find(folder: Location, root: str) -> Entries:
    """Walk a folder. fsspec's walk passes over one that it cannot list, whose rows would vanish."""
    if folder.fs.async_impl:  # an object store lists a whole tree at once, or fails
        return folder.fs.find(folder.path, detail=True)
    found: Entries = {}
    for info in folder.fs.ls(folder.path, detail=True):
        path = info["name"].rstrip("/")
        if info["type"] != "directory":
            found[path] = info
        elif path != folder.path and not _is_hidden(path.removeprefix(root)):
            found |= folder.at(path).retrying(partial(_find, folder.at(path), root))
    return found


def _is_flat(pattern: Location) -> bool:
    """Whether a glob's store can list a whole tree at once. For `**`, fsspec does so by itself."""
    return pattern.fs.async_impl and pattern.has_folders and "**" not in pattern.path


def _glob_store(pattern: Location, root: str) -> Entries:
    """Glob in a store. A pattern that enters most of a folder's subfolders gets one listing."""

    def folders(infos: Iterable[Mapping[str, Any]]) -> int:
        return sum(info["type"] == "directory" for info in infos)

    fs, first = pattern.fs, pattern.at(re.sub(r"([*?\[][^/]*)/.*", r"\1", pattern.path))
    matches = _glob(first, root)
    entered = folders(matches.values()) if root else 0
    with contextlib.suppress(PermissionError):  # keys may cover one prefix only
        if entered > _FEW_FOLDERS and 2 * entered >= folders(fs.ls(root, detail=True)):
            fs.invalidate_cache()  # so that it remembers each folder of the new listing
            is_matched = _matcher(pattern)
            return {p: info for p, info in fs.find(root, detail=True).items() if is_matched(p)}
    return matches if first == pattern else _glob(pattern, root)


def _matcher(pattern: Location) -> Callable[[str], bool]:
    """Make the test of whether a glob matches a path, or a folder above it."""
    match = re.compile(glob_translate(pattern.path)).match
    return lambda path: any(map(match, [path, *map(str, PurePosixPath(path).parents)]))


def _glob(pattern: Location, root: str) -> Entries:
    """Glob, and list each folder with no match again, as fsspec hides why it found nothing."""
    matches = pattern.fs.glob(pattern.path, detail=True)
    above, folders = pattern.at(pattern.path.rpartition("/")[0]), [root]
    if above.wildcard:
        folders = [p for p, info in _glob(above, root).items() if _is_folder(above, p, info)]
    for folder in {*folders} - {match.rpartition("/")[0] for match in matches}:
        if not _is_hidden(folder.removeprefix(root)):
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                pattern.fs.ls(folder)
    return matches


def _committed(location: Location, found: Matches) -> tuple[list[str], list[str]]:
    try:
        manifests = find_manifests(location.at(found.root), found.tables)
    except UnreadTable as error:
        raise InputError(f"{error}. {error.advice}") from None
    is_matched = None if found.root == location.path else _matcher(location)

    def is_wanted(path: str) -> bool:
        is_shown = not _is_hidden(path.removeprefix(found.root))
        return is_shown and (is_matched is None or is_matched(path))

    return committed(found.tables, manifests, is_wanted)


def _notes_on_named(named: Sequence[Location]) -> list[Note]:
    """Note named files that a log leaves out. They are read, but a shell may have named them."""
    if len(paths := [os.path.abspath(each.path) for each in named if each.is_local]) < 2:
        return []
    root = location_of(os.path.commonpath([os.path.dirname(path) for path in paths]))
    try:
        strays = committed(paths, find_manifests(root, paths), lambda path: False)[1]
    except (InputError, OSError) as error:
        return [Note(f"the files are read as named, although {error}")]
    return [Note(f"read, as they were named, {note}") for note in strays]


def _keys_in(path: str) -> dict[str, str | None]:
    """Read a file's key=value folders."""
    pairs = (part.split("=", 1) for part in path.split("/")[:-1] if "=" in part[1:])
    return {unquote(key): None if value == _HIVE_NULL else unquote(value) for key, value in pairs}


def _without_outer_keys(files: list[File], below_root: set[str]) -> list[File]:
    """Drop the keys of the folders above what the user named, unless the files differ in them."""
    above = {k: v for k, v in files[0].keys.items() if k not in below_root} if files else {}
    outer = {key for key in above if all(file.keys.get(key) == above[key] for file in files)}
    return [replace(f, keys={k: v for k, v in f.keys.items() if k not in outer}) for f in files]
