"""From paths, folders and globs to a frozen, sorted list of files."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

from dcoreset.errors import InputError, listing
from dcoreset.sources.base import File
from dcoreset.storage import Location, PathLike, StorageOptions, Version

_NOT_DATA = {
    ".md",
    ".rst",
    ".html",
    ".pdf",
    ".png",
    ".crc",
    ".log",
    ".py",
    ".toml",
    ".yaml",
    ".yml",
}
_UNFINISHED = {".tmp", ".part", ".partial", ".inprogress", "._copying_"}
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def list_files(paths: Sequence[PathLike], options: StorageOptions) -> tuple[list[File], list[str]]:
    """The files, each once, and notes on any that were passed over."""
    files: dict[str, File] = {}
    below_root: set[str] = set()
    passed_over: list[str] = []
    for given in paths:
        location = Location.of(given, options)
        root, found = location.retrying(lambda: _expand(location))  # noqa: B023
        usable = 0
        for path, info in sorted(found.items()):
            inner = PurePosixPath(path.removeprefix(root).lstrip("/"))
            if path != location.path:
                if any(part.startswith((".", "_")) and "=" not in part for part in inner.parts):
                    continue
                if inner.name.endswith(".report.json"):  # a job's, beside its output
                    continue
                if inner.suffix.lower() in _NOT_DATA | _UNFINISHED:
                    passed_over.append(inner.name)
                    continue
            here = Location(location.fs, path)
            version = (here.version() if info.get("islink") else None) or Version.of(info)
            files.setdefault(str(here), File(here, version, _hive_keys(PurePosixPath(path))))
            below_root.update(_hive_keys(inner))
            usable += 1
        if not usable:
            raise InputError(f"no data files match {location}")
    notes = [f"passed over files that are not tables: {listing(passed_over)}"] * bool(passed_over)
    return _without_outer_keys(list(files.values()), below_root), notes


def _expand(location: Location) -> tuple[str, dict[str, dict[str, Any]]]:
    """The folder that the user named, and the files that `location` stands for."""
    fs, path = location.fs, location.path
    fs.invalidate_cache()
    try:
        root, matches = path, {path: fs.info(path)}
    except FileNotFoundError:
        if not (magic := re.search(r"[*?\[]", path)):
            raise
        root, matches = path[: magic.start()].rpartition("/")[0], fs.glob(path, detail=True)
    found: dict[str, dict[str, Any]] = {}
    for match, info in matches.items():
        is_folder = info["type"] == "directory" or (info.get("islink") and fs.isdir(match))
        found.update(fs.find(match, detail=True) if is_folder else {match: info})
    return root, found


def _hive_keys(path: PurePosixPath) -> dict[str, str | None]:
    pairs = (part.partition("=") for part in path.parts[:-1] if "=" in part[1:])
    return {
        unquote(key): None if value == _HIVE_NULL else unquote(value) for key, _, value in pairs
    }


def _without_outer_keys(files: list[File], below_root: set[str]) -> list[File]:
    """A key=value folder above what the user named is no column, unless the files differ in it."""
    outer = {
        key
        for key, value in (files[0].keys if files else {}).items()
        if key not in below_root and all(file.keys.get(key) == value for file in files)
    }
    return [replace(f, keys={k: v for k, v in f.keys.items() if k not in outer}) for f in files]
