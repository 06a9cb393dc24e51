"""--on-change error, keep and rebuild: read the files that are new, and merge them in."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

from dcoreset.errors import InputError, Note
from dcoreset.results.coreset import AnyCoreset, ReducedFile
from dcoreset.sources.base import File
from dcoreset.sources.lakehouse.table import Diverged, Table, appended
from dcoreset.storage.location import Location
from dcoreset.updating.changes import (
    Changes,
    compare,
    partition_of,
    reduced_file,
    without_substitutes,
)
from dcoreset.updating.problem import columns_read
from dcoreset.updating.reading import Batch, BatchReducer, UpdatePlan

_MOST_BATCHES = 16  # each costs its own passes


def by_appending(
    previous: AnyCoreset | None, reducer: BatchReducer, output: Location
) -> UpdatePlan:
    if previous is None:
        return _afresh(reducer)
    if table := reducer.current.table:
        return _of_table(previous, table, reducer, output)
    if previous.header.snapshots:
        return _rebuilt(reducer, output, "it follows a table, and these are plain files")
    return _of_files(previous, reducer, output)


def _afresh(
    reducer: BatchReducer, notes: Sequence[Note] = (), changes: Changes | None = None
) -> UpdatePlan:
    files = reducer.current.files
    batch = reducer.reduce(files, reducer.options.seed, reducer.options.where)
    return UpdatePlan(replace(changes or Changes(()), new=files), [batch], batch.inputs, notes)


def _rebuilt(
    reducer: BatchReducer, output: Location, cause: str, gone: Sequence[ReducedFile] = ()
) -> UpdatePlan:
    """Start again, if that is allowed. A table's rewritten rows cannot be told from new ones."""
    if reducer.options.on_change != "rebuild":
        raise InputError(
            f"{output} cannot be extended to the data as it is now: {cause}. Only --on-change "
            "rebuild or replace goes on from here: they start again from the present rows"
        )
    note = Note(f"rebuild, as {output} cannot be extended: {cause}")
    return _afresh(reducer, [note], Changes((), gone=gone))


def _of_files(previous: AnyCoreset, reducer: BatchReducer, output: Location) -> UpdatePlan:
    changes, notes = compare(previous.header.inputs, reducer.current.files), []
    if differences := changes.describe():
        if (policy := reducer.options.on_change) == "error":
            raise InputError(
                f"files that are in {output} already differ now ({differences}). "
                "--on-change rebuild starts again from the present files, and replace follows "
                "them from now on; --on-change keep leaves the old rows in"
            )
        notes.append(Note(f"{policy}, as files differ ({differences})"))
        if policy == "rebuild":
            return _afresh(reducer, notes, changes)
        changes, remarks = without_substitutes(changes)
        notes += remarks
    added = _added(previous, changes.new, reducer)
    blank = [batch for batch in added if batch.is_blank]  # a plain file may yet be filled
    notes += [Note(f"nothing was added: {batch.why_empty}") for batch in blank]
    waiting = {entry for batch in blank for entry in batch.inputs}
    changes = replace(changes, new=[f for f in changes.new if reduced_file(f) not in waiting])
    added = [batch for batch in added if not batch.is_blank]
    inputs = [*changes.remembered(), *map(reduced_file, changes.new)]
    batches = [Batch(previous), *added] if added or changes.substitutes else None
    return UpdatePlan(changes, batches, inputs, notes)


def _of_table(
    previous: AnyCoreset, table: Table, reducer: BatchReducer, output: Location
) -> UpdatePlan:
    header, design = previous.header, previous.design
    inputs = list(map(reduced_file, table.files))
    used = columns_read(design, design.where, table.snapshot.columns)
    used += columns_read(previous.grouping.design, None, ()) if previous.grouping else []
    try:
        if len(header.snapshots) != 1:
            raise Diverged("it was not made from this table alone")
        known = {each.path: each.stamp for each in header.inputs}
        new = appended(table, header.snapshots[0], known, used)
    except Diverged as cause:
        return _rebuilt(reducer, output, str(cause), sorted({*header.inputs} - {*inputs}, key=str))
    is_news = new or {*inputs} != {*header.inputs}
    batches = [Batch(previous), *_added(previous, new, reducer)] if is_news else None
    return UpdatePlan(Changes(new), batches, inputs)


def _added(previous: AnyCoreset, new: Sequence[File], reducer: BatchReducer) -> list[Batch]:
    """Reduce the new files: partition by partition if those are few, so that each is checked."""
    reducer.follow(previous.design)
    options, partitions = reducer.options, defaultdict[str, list[File]](list)
    for file in new:
        partitions[partition_of(file)].append(file)
    batches = [new] if new else []
    if options.on_drift != "ignore" and len(each := list(partitions.values())) > 1:
        reducer.look_into(new)
        step = -(-len(each) // _MOST_BATCHES)
        batches = [list(chain(*each[at : at + step])) for at in range(0, len(each), step)]
    first = options.seed + len(previous.header.parts)  # each batch needs numbers of its own
    return [reducer.reduce(own, seed, options.where) for seed, own in enumerate(batches, first)]
