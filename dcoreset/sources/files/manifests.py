"""Folders whose table is what a log or a manifest says, and not whatever files lie in them."""

from __future__ import annotations

import json
import os
import posixpath
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import compress, islice
from typing import TypeVar
from urllib.parse import unquote, urlsplit

import pyarrow as pa
import pyarrow.parquet as pq

from dcoreset.errors import InputError, listing
from dcoreset.storage.location import Location

T = TypeVar("T")

_SPARK_LOG, _PARQUET_SUMMARY, _ICEBERG_LOG = "_spark_metadata", "_metadata", "metadata"
DELTA, ICEBERG, HUDI = "a Delta Lake", "an Iceberg", "a Hudi"
_TABLE_LOGS = {"_delta_log": DELTA, ".hoodie": HUDI, _ICEBERG_LOG: ICEBERG}
_MARKERS = (*_TABLE_LOGS, _SPARK_LOG, _PARQUET_SUMMARY)
LOG_NAMES = {*_MARKERS} - {_ICEBERG_LOG}  # which is too common a name to tell anything alone
ICEBERG_METADATA = re.compile(
    r"(v(?P<own>\d+)|(?P<catalogs>\d+)-[\w-]+)(\.gz)?\.metadata\.json(\.gz)?"
)
_ICEBERG_FILE = re.compile(rf"{ICEBERG_METADATA.pattern}|version-hint\.text")
_ABSENT = (FileNotFoundError, NotADirectoryError, PermissionError)  # keys may cover one prefix only


class UnreadTable(InputError):
    """Raised for files that were reached past the log of the table that they belong to."""

    def __init__(self, folder: Location, kind: str) -> None:
        super().__init__(
            f"{folder} is {kind} table, whose folder also holds removed and uncommitted rows"
        )
        self.advice = (
            "Read it with its own library and pass the DataFrame, or write it out as plain Parquet"
            if kind == HUDI
            else "To read it by its log, give that folder as the only input"
        )


@dataclass(frozen=True)
class Manifest:
    location: Location
    folder: str  # what it speaks for
    paths: Collection[str]


def find_manifests(root: Location, paths: Iterable[str]) -> list[Manifest]:
    """Find the manifests that speak for any of `paths` under `root`. The innermost come first."""
    top = root.path.rstrip("/")
    below = {folder for path in {*map(_parent, paths)} for folder in _upwards(path, len(top))}
    real = os.path.realpath(root.path) if root.is_local else top
    folders = [*sorted(below, reverse=True), *_upwards(real, 0)]
    folders += [""] * (root.within is not None and not root.fs.root_marker)  # an archive's top

    def markers(folder: str) -> list[str]:
        # A store has just listed the folders below, and remembers. One above may be huge.
        if folder in below and not root.is_local:
            return _names(root.at(folder))
        return _present(root.at(folder), _MARKERS)

    marked = _together(root, markers, folders)

    manifests = []
    for folder, names in zip(folders, marked, strict=True):
        if (found := _manifest(root.at(folder), names)) and folder in below:
            manifests.append(found)
        elif found:
            inside = [top + p.removeprefix(real) for p in found.paths if _is_under(p, real)]
            is_partition = all("=" in part for part in real[len(folder) :].split("/") if part)
            if inside or is_partition:
                manifests.append(Manifest(found.location, top, inside))
    return manifests


def committed(
    paths: Collection[str], manifests: Iterable[Manifest], is_wanted: Callable[[str], bool]
) -> tuple[list[str], list[str]]:
    """Return the paths that no manifest leaves out, and notes on the others."""
    present, undecided, unlisted, notes = set(paths), set(paths), set[str](), []
    for manifest in manifests:
        if gone := [path for path in manifest.paths if path not in present and is_wanted(path)]:
            raise InputError(
                f"{manifest.location} lists files that are gone: {_listing(manifest, gone)}. "
                "Restore them or, to read the files that are there, name each one"
            )
        covered = {path for path in undecided if _is_under(path, manifest.folder)}
        undecided -= covered
        if strays := covered.difference(manifest.paths):
            unlisted |= strays
            names = _listing(manifest, strays)
            notes.append(f"files that {manifest.location} does not list: {names}")
    return [path for path in paths if path not in unlisted], notes


def table_kind(folder: Location) -> str | None:
    """Tell which table format has its root in this folder, if any."""
    folder.fs.invalidate_cache()
    try:
        if folder.info()["type"] != "directory" and not folder.is_local:  # there it may be a link
            return None
    except _ABSENT:
        return None
    return _table_kind(folder, _present(folder, list(_TABLE_LOGS)))


def _table_kind(folder: Location, names: Collection[str]) -> str | None:
    """Tell the format by its log. Iceberg is last, as the others may keep a stale copy for it."""
    for name, kind in _TABLE_LOGS.items():
        log = folder.child(name)
        if name in names and (kind != ICEBERG or any(map(_ICEBERG_FILE.fullmatch, _names(log)))):
            return kind
    return None


def _manifest(folder: Location, names: Collection[str]) -> Manifest | None:
    if kind := _table_kind(folder, names):
        raise UnreadTable(folder, kind)
    if _SPARK_LOG in names:
        source = folder.child(_SPARK_LOG)
        listed = _relocated(_spark_log(source), folder)
    elif _PARQUET_SUMMARY in names and (listed := _summarised(folder.child(_PARQUET_SUMMARY))):
        source = folder.child(_PARQUET_SUMMARY)
    else:
        return None
    return Manifest(source, folder.path, [posixpath.join(folder.path, name) for name in listed])


def _spark_log(log: Location) -> list[str]:
    """List the paths that a streaming sink committed. A compacted batch repeats those before it."""
    names = (re.fullmatch(r"(\d+)(\.compact)?", name) for name in sorted(_names(log, ())))
    batches = {int(name[1]): name for name in names if name}
    first = max((number for number, name in batches.items() if name[2]), default=0)
    paths: dict[str, None] = {}
    for number in range(first, max(batches, default=-1) + 1):
        if number not in batches:
            raise InputError(f"{log} lacks batch {number}, so its files are not known")
        batch = log.at(f"{log.path}/{batches[number][0]}")
        try:
            version, *lines = batch.fs.cat_file(batch.path).splitlines()
            if version != b"v1":
                raise ValueError("it does not start with v1")
            for entry in map(json.loads, filter(None, lines)):
                path = unquote(urlsplit(entry["path"]).path)
                if entry.get("action") == "delete":
                    paths.pop(path, None)
                elif not entry.get("isDir"):
                    paths[path] = None
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{batch} is damaged, or is not a Spark sink's log: {error}") from None
    return list(paths)


def _relocated(written: list[str], folder: Location) -> list[str]:
    """Make Spark's absolute paths relative to the folder, which may have been moved or copied."""
    roots = set[str]()  # where the folder has been

    def relative(path: str) -> str:
        root = _parent(path)
        names = {root: path[len(root) :].lstrip("/")}
        while "=" in posixpath.basename(root):  # only key=value folders lie below a sink's own
            root = _parent(root)
            names = {root: path[len(root) :].lstrip("/"), **names}
        if roots.isdisjoint(names):
            there = (r for r in names if _exists(folder.child(names[r])))
            roots.update(islice(there, 1))
        return names[next((known for known in names if known in roots), root)]

    # The newest files are the likeliest to be there, and so to show where the folder was.
    return [relative(path) for path in reversed(written)]


def _summarised(summary: Location) -> list[str]:
    """List the files in a Parquet `_metadata`. There are none if it holds only a schema."""
    if summary.info()["type"] != "file":
        return []
    if not (data := summary.fs.cat_file(summary.path)).startswith(b"PAR1"):
        return []
    try:
        footer = pq.read_metadata(pa.BufferReader(data))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{summary} is cut off or damaged: {error}") from None
    paths = {footer.row_group(i).column(0).file_path for i in range(footer.num_row_groups)}
    names = sorted(posixpath.normpath(path.replace("\\", "/")) for path in paths if path)
    if any(name.startswith(("/", "../")) or ":/" in name for name in names):
        without_schemes = [re.sub(r"^\w+:", "", name) for name in names]
        return _relocated(without_schemes, summary.at(_parent(summary.path)))
    return names


def _names(folder: Location, absent: tuple[type[OSError], ...] = _ABSENT) -> list[str]:
    try:
        return [posixpath.basename(p.rstrip("/")) for p in folder.fs.ls(folder.path, detail=False)]
    except absent:
        return []


def _present(folder: Location, names: Sequence[str]) -> list[str]:
    """Return those of the names that are in a folder, without listing it."""
    return list(compress(names, _together(folder, lambda n: _exists(folder.child(n)), names)))


def _together(where: Location, look: Callable[[str], T], paths: Sequence[str]) -> list[T]:
    """Make some look-ups: at once in a store, which is slow to answer each."""
    if not where.fs.async_impl:
        return list(map(look, paths))
    with ThreadPoolExecutor(16) as pool:
        return list(pool.map(look, paths))


def _exists(location: Location) -> bool:
    try:
        location.info()
    except _ABSENT:
        return False
    return True


def _parent(path: str) -> str:
    return path.rpartition("/")[0]


def _upwards(folder: str, length: int) -> Iterator[str]:
    """The folder and those above it, while their paths are longer than `length`."""
    while len(folder) > length:
        yield folder
        folder = _parent(folder)


def _is_under(path: str, folder: str) -> bool:
    return not folder or path.startswith(f"{folder}/")


def _listing(manifest: Manifest, paths: Iterable[str]) -> str:
    return listing(sorted(path[len(manifest.folder) :].lstrip("/") for path in paths), 3)
