"""The one guard on what a command writes: no file that it reads or writes may be replaced."""

from __future__ import annotations

import os
import posixpath
import re
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path

from fsspec.utils import glob_translate

from dcoreset.errors import InputError, listing
from dcoreset.sources.files.listing import REPORT_SUFFIX, find_matches
from dcoreset.sources.files.manifests import LOG_NAMES
from dcoreset.sources.lakehouse import folder_of
from dcoreset.storage.folders import contents, is_own
from dcoreset.storage.location import Format, Location, check_suffix


def check_output(
    role: str,
    output: Location,
    written: Format | None,
    inputs: Iterable[Location],
    others: Mapping[str, Location] | None = None,
) -> None:
    """Refuse a file to write that is taken or cannot be written, before any pass is spent.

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


def check_folder(
    output: Location, inputs: Iterable[Location], others: Mapping[str, Location] | None = None
) -> None:
    """Refuse a folder for predictions that holds, or lies in, anything but an earlier run's."""
    if output.stored.path != output.path or not output.has_folders:
        raise InputError(f"cannot write a folder at {output}")
    check_suffix(str(output), "Parquet")
    output = output.stored
    check_outside(output, others or {})
    for given in (folder_of(each.stored) for each in inputs):
        if _inside(given, output) is not None:
            raise InputError(f"the output {output} holds the input {given}, and would replace it")
        if _would_list(given, output):
            raise InputError(
                f"the output {output} lies inside the input {given}, "
                "whose readers would take the predictions for rows"
            )
    if LOG_NAMES.intersection(output.path.split("/")[-2:]):
        raise InputError(f"the output {output} would be taken for part of a table's log")
    if output.is_local:
        path = Path(output.path)
        nearest = next(each for each in (path, *path.parents) if each.exists())
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            raise InputError(f"cannot write {output}: {nearest} is not a writable folder")
    else:
        output.check_bucket()
        if output.retrying(partial(output.fs.isfile, output.path)):
            raise InputError(f"{output} is a file; name a folder to write")
    names = [name for name in contents(output) if name in LOG_NAMES or not _is_hidden(name)]
    if foreign := sorted(name for name in names if not is_own(name)):
        raise InputError(
            f"the output {output} holds files that are not dcoreset's predictions: "
            f"{listing(foreign, 3)}. Name a new folder, or empty this one"
        )


def check_unlisted(role: str, output: Location, inputs: Iterable[Location]) -> None:
    """Refuse a file to write that a later run would list among its inputs."""
    folder = output.stored.at(output.stored.path.rpartition("/")[0])
    for given in (folder_of(each.stored) for each in inputs):
        if _would_list(given, folder):
            raise InputError(f"the {role} {output} lies inside the input {given}")


def check_outside(folder: Location, others: Mapping[str, Location]) -> None:
    for role, other in others.items():
        if _inside(other, folder.stored) is not None:
            raise InputError(f"the {role} {other} would lie among the files of the output {folder}")


def _inside(inner: Location, folder: Location) -> str | None:
    """The way down from the folder, which is empty for the folder itself."""
    inner = inner.stored
    if not _same_store(inner, folder):
        return None
    below, top = (f"{_real(each).rstrip('/')}/" for each in (inner, folder))
    return below.removeprefix(top) if below.startswith(top) else None


def _would_list(given: Location, folder: Location) -> bool:
    """Whether reading `given` would come upon a Parquet file in the folder."""
    if not (wildcard := given.wildcard) or _inside(folder, given) is not None:
        root, pattern = given, "**"
    else:
        root = given.at(given.path[: wildcard.start()].rpartition("/")[0])
        pattern = given.path.removeprefix(root.path).lstrip("/")
    if (way := _inside(folder, root)) is None or any(map(_is_hidden, way.split("/"))):
        return False
    steps = f"{way}part-00000-00000000.parquet".split("/")
    return any(
        re.match(glob_translate(pattern), "/".join(steps[: n + 1])) for n in range(len(steps))
    )


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "_")) and "=" not in name


def _real(location: Location) -> str:
    return (
        Path(os.path.realpath(location.path)).as_posix() if location.is_local else _plain(location)
    )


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
