"""--on-change error, keep and rebuild: read the files that are new, and merge them in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from dcoreset.api.update.batches import Batch, Reader
from dcoreset.api.update.news import News
from dcoreset.api.update.present import entry
from dcoreset.api.update.problem import columns_read
from dcoreset.errors import InputError, Note
from dcoreset.methods.coreset.changes import Changes, as_input, compare, without_substitutes
from dcoreset.results.coreset import AnyCoreset, Input
from dcoreset.sources.base import File
from dcoreset.sources.lakehouse.table import Diverged, Table, appended
from dcoreset.storage.location import Location


def by_appending(previous: AnyCoreset | None, reader: Reader, output: Location) -> News:
    if previous is None:
        return _afresh(reader)
    if table := reader.present.table:
        return _of_table(previous, table, reader, output)
    if previous.header.snapshots:
        return _rebuilt(reader, output, "it follows a table, and these are plain files")
    return _of_files(previous, reader, output)


def _afresh(reader: Reader, notes: Sequence[Note] = (), changes: Changes | None = None) -> News:
    files = reader.present.files
    batch = reader.reduce(files, reader.options.seed, reader.options.where)
    return News(replace(changes or Changes(()), new=files), [batch], batch.inputs, notes)


def _rebuilt(reader: Reader, output: Location, cause: str, gone: Sequence[Input] = ()) -> News:
    """If the options allow it. A table's rewritten rows cannot be told from new ones."""
    if reader.options.on_change != "rebuild":
        raise InputError(
            f"{output} cannot be extended to the data as it is now: {cause}. Only --on-change "
            "rebuild or replace goes on from here: they start again from the present rows"
        )
    note = Note(f"rebuild, as {output} cannot be extended: {cause}")
    return _afresh(reader, [note], Changes((), gone=gone))


def _of_files(previous: AnyCoreset, reader: Reader, output: Location) -> News:
    changes, notes = compare(previous.header.inputs, reader.present.files), []
    if differences := changes.describe():
        if (policy := reader.options.on_change) == "error":
            raise InputError(
                f"files that are in {output} already differ now ({differences}). "
                "--on-change rebuild starts again from the present files, and replace follows "
                "them from now on; --on-change keep leaves the old rows in"
            )
        notes.append(Note(f"{policy}, as files differ ({differences})"))
        if policy == "rebuild":
            return _afresh(reader, notes, changes)
        changes, remarks = without_substitutes(changes)
        notes += remarks
    added = _added(previous, changes.new, reader)
    if any(batch.is_blank for batch in added):  # a plain file with no rows may yet be filled
        notes += [Note(f"nothing was added: {batch.why_empty}") for batch in added]
        changes, added = replace(changes, new=()), []
    inputs = [*changes.remembered(), *map(as_input, changes.new)]
    batches = [Batch(previous), *added] if added or changes.substitutes else None
    return News(changes, batches, inputs, notes)


def _of_table(previous: AnyCoreset, table: Table, reader: Reader, output: Location) -> News:
    header, design = previous.header, previous.design
    inputs = list(map(entry, table.files))
    used = columns_read(design, design.where, table.snapshot.columns)
    used += columns_read(previous.grouping.design, None, ()) if previous.grouping else []
    try:
        if len(header.snapshots) != 1:
            raise Diverged("it was not made from this table alone")
        known = {each.path: each.stamp for each in header.inputs}
        new = appended(table, header.snapshots[0], known, used)
    except Diverged as cause:
        return _rebuilt(reader, output, str(cause), sorted({*header.inputs} - {*inputs}, key=str))
    is_news = new or {*inputs} != {*header.inputs}
    batches = [Batch(previous), *_added(previous, new, reader)] if is_news else None
    return News(Changes(new), batches, inputs)


def _added(previous: AnyCoreset, new: Sequence[File], reader: Reader) -> list[Batch]:
    reader.follow(previous.design)
    seed = reader.options.seed + len(previous.header.parts)  # each batch needs numbers of its own
    return [reader.reduce(new, seed, reader.options.where)] if new else []
