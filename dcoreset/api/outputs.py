"""The one guard on what a command writes: no file that it reads or writes may be replaced."""

from __future__ import annotations

import os
import posixpath
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path

from dcoreset.errors import InputError
from dcoreset.sources.files.listing import REPORT_SUFFIX, find_matches
from dcoreset.sources.files.manifests import LOG_NAMES
from dcoreset.sources.lakehouse import folder_of
from dcoreset.storage.location import Location
from dcoreset.storage.paths import Format


def check_output(
    role: str,
    output: Location,
    written: Format | None,
    inputs: Iterable[Location],
    others: Mapping[str, Location] | None = None,
) -> None:
    """Fail now, rather than after the passes.

    `inputs` are files, folders or globs. `others` are single files, by their roles.
    """
    output.check_name(None)  # a name that is taken matters more than its suffix
    for other_role, other in (others or {}).items():
        if is_same(output, other):
            raise InputError(f"the {role} {output} is also the {other_role}, and would replace it")
    if any(_reaches(given, output.stored) for given in inputs):
        raise InputError(f"the {role} {output} is one of the inputs, and would replace it")
    if LOG_NAMES.intersection(output.path.split("/")[-2:]):
        raise InputError(f"the {role} {output} would be taken for part of a table's log")
    output.check_name(written)
    if output.is_local:
        folder = next(parent for parent in Path(output.path).parents if parent.exists())
        if not (folder.is_dir() and (os.access(folder, os.W_OK) or _is_stream(output.path))):
            raise InputError(f"cannot write {output}: {folder} is not a writable folder")
    elif output.has_folders:
        output.check_bucket()
        if output.retrying(partial(output.fs.isdir, output.path)):
            raise InputError(f"{output} is a folder; name a file to write")


def is_same(first: Location, second: Location) -> bool:
    """Whether writing one may replace the other, through any link or spelling."""
    first, second = first.stored, second.stored
    if first.is_local and second.is_local:
        one, other = os.path.realpath(first.path), os.path.realpath(second.path)
        if os.path.exists(one) and os.path.exists(other):
            return os.path.samefile(one, other) and not _is_stream(one)
        return one == other and not _is_stream(first.path)
    return _same_store(first, second) and _plain(first) == _plain(second)


def _reaches(given: Location, output: Location) -> bool:
    given = folder_of(given.stored)
    if is_same(given, output):
        return True
    if (os.path.realpath(output.path) if output.is_local else output.path).endswith(REPORT_SUFFIX):
        return False  # no listing takes it
    if output.is_local:  # a link can lead anywhere, so only a new file is plainly safe
        may_hold = given.is_local and os.path.isfile(os.path.realpath(output.path))
    else:
        fixed = given.at(given.path[: given.wildcard.start()]) if given.wildcard else given
        may_hold = _same_store(given, output) and _plain(output).startswith(_plain(fixed))
    return may_hold and any(
        is_same(given.at(path), output) for path in given.retrying(partial(_files, given))
    )


def _files(given: Location) -> Iterable[str]:
    try:
        return find_matches(given).tables
    except FileNotFoundError:  # the command will say so
        return ()


def _same_store(first: Location, second: Location) -> bool:
    """What only one of the URLs says may be the other's default. Users may share their files."""
    theirs = dict(second.account)
    return type(first.fs) is type(second.fs) and all(
        theirs.get(key, value) == value for key, value in first.account if "user" not in key
    )


def _plain(location: Location) -> str:
    return posixpath.normpath("/" + location.path.lstrip("/"))


def _is_stream(path: str) -> bool:
    """A pipe or a device, such as /dev/null, is written to and not replaced."""
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
