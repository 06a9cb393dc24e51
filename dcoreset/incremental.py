"""An incremental reduction: read only the files that are new, and merge.

The list of reduced files is stored inside the coreset, so one atomic write commits both. No crash
and no second run can leave them disagreeing, and there is no lock to go stale.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dcoreset import api
from dcoreset.coreset import Coreset, amended, header_of, own_notes
from dcoreset.coreset_file import Input, serialise
from dcoreset.errors import InputError, NoRows, listing
from dcoreset.keywords import specs
from dcoreset.opening import read_coreset
from dcoreset.options import MergeOptions, ReduceOptions, UpdateOptions, as_list
from dcoreset.pipelines.merge import merge
from dcoreset.sources.base import File
from dcoreset.sources.files import file_source
from dcoreset.sources.listing import list_files
from dcoreset.storage import Location, PathLike, StorageError


@dataclass(frozen=True)
class Changes:
    new: Sequence[File]
    changed: Sequence[str] = ()
    removed: Sequence[str] = ()

    def describe(self) -> str:
        kinds = {"changed": self.changed, "removed": self.removed}
        return "; ".join(f"{kind}: {listing(paths, 3)}" for kind, paths in kinds.items() if paths)


def update(
    data: Sequence[PathLike], output: Location, options: UpdateOptions
) -> tuple[Coreset, Changes]:
    """Bring the coreset at `output` up to date with the files. Writes only if there is news."""
    files, notes = list_files(data, options.storage_options)
    files = [file for file in files if file.version.size and not output.is_same(file.location)]
    seen = output.version()
    previous = None if seen is None else read_coreset(output)
    if previous is not None and not header_of(previous).inputs:
        raise InputError(f"{output} was not made by `update`, so its input files are not known")

    changes = _compare(() if previous is None else header_of(previous).inputs, files)
    if differences := changes.describe():
        if options.on_change == "error":
            raise InputError(
                f"files that are in {output} already differ now ({differences}). "
                "--on-change rebuild starts again from the present files; "
                "--on-change keep leaves the old rows in"
            )
        notes.append(f"{options.on_change}, as files differ ({differences})")
        if options.on_change == "rebuild":
            previous, changes = None, replace(changes, new=files)

    coreset = _extended(previous, changes.new, options)
    if coreset is previous:
        changes = replace(changes, new=())
    elif output.version() != seen:
        raise StorageError(f"another run updated {output} meanwhile; its result stands. Run again")
    else:
        output.write(serialise(coreset.to_arrow(), header_of(coreset)))
    return amended(coreset, notes), changes


def _compare(reduced: Sequence[Input], files: Sequence[File]) -> Changes:
    known, present = {entry.path: entry for entry in reduced}, {str(file) for file in files}
    removed = [entry for entry in reduced if entry.path not in present]
    moved = {(entry.size, entry.stamp) for entry in removed}  # a renamed file is not a new one
    unknown = (file for file in files if str(file) not in known)
    new = [file for file in unknown if (file.version.size, file.version.stamp) not in moved]
    changed = [str(f) for f in files if str(f) in known and known[str(f)] != _as_input(f)]
    return Changes(new, changed, [entry.path for entry in removed])


def _as_input(file: File) -> Input:
    return Input(str(file), file.version.size, file.version.stamp)


def _extended(previous: Coreset | None, new: Sequence[File], options: UpdateOptions) -> Coreset:
    keywords: dict[str, Any] = {name: getattr(options, name) for name in specs(ReduceOptions)}
    if previous is not None:
        if not new:
            return previous
        header = header_of(previous)
        keywords["seed"] += len(header.parts)  # each batch needs random numbers of its own
        if options.features is None:  # a column that appears later must not change the problem
            keywords["features"] = [feature.name for feature in header.layout.design.features]
    try:
        if not new:
            raise NoRows("every input file is empty")
        batch = api.reduce(
            file_source(new, options, next(iter(as_list(options.target)), None)), **keywords
        )
    except NoRows:
        if previous is None:
            raise
        return previous
    batch = amended(batch, header=replace(header_of(batch), inputs=tuple(map(_as_input, new))))
    if previous is None:
        return batch
    merging = MergeOptions(size=options.size, seed=options.seed, calibrate=options.calibrate)
    return amended(merge([previous, batch], ["the output", "this job"], merging), own_notes(batch))
