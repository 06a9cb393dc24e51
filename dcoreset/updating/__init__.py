"""An incremental reduction: read only what is new, in a folder or a table, and merge.

The list of reduced files is stored inside the coreset, so one atomic write commits both. No crash
and no second run can leave them disagreeing, and there is no lock to go stale.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from dcoreset.api.coreset import Coreset, as_coreset
from dcoreset.api.inputs import read_coreset
from dcoreset.api.outputs import check_output
from dcoreset.budgets import BUDGETS
from dcoreset.errors import InputError, NoRows, Note, warn_of
from dcoreset.methods.coreset.baselines import baselines, lost_baselines, rebased
from dcoreset.methods.coreset.merge import merge
from dcoreset.options import MergeOptions, UpdateOptions
from dcoreset.options.spec import takes_after_two
from dcoreset.passes.blockwise import all_causes
from dcoreset.results.coreset import AnyCoreset, CoresetRecord, GroupedRecords, map_members
from dcoreset.results.coreset_file import serialise
from dcoreset.storage.faults import StorageError
from dcoreset.storage.location import Location, PathLike
from dcoreset.storage.urls import location_of
from dcoreset.updating.appending import by_appending
from dcoreset.updating.changes import Changes
from dcoreset.updating.partitions import PartitionCache, by_partition
from dcoreset.updating.problem import as_stored, difference
from dcoreset.updating.reading import Batch, BatchReducer, CurrentFiles, ReadCounts

_log = logging.getLogger("dcoreset")


@dataclass(frozen=True)
class Update:
    """An up-to-date coreset, with how the files had changed and what was read."""

    coreset: AnyCoreset
    changes: Changes
    effort: ReadCounts


@takes_after_two(UpdateOptions)
def update(data: Any, output: PathLike, options: UpdateOptions) -> Coreset:
    """Bring the coreset at `output` up to date with the data, and return it.

    Here the data must be paths, or a Delta Lake or Iceberg table. Only what the coreset has not
    seen is read, and the logger `dcoreset` is told what that was.

    Examples
    --------
    >>> dcoreset.update("trips/", "all.parquet", target="minutes", on_change="replace").solve()
    """
    check_output("output", location := location_of(output, options.storage_options), None, ())
    record = updated(data, location, options).coreset
    warn_of(record.notes)
    return as_coreset(record)


def updated(data: Any, output: Location, options: UpdateOptions) -> Update:
    """Bring the coreset at `output` up to date. It is written only if something changed."""
    output.recover()
    if (seen := output.version()) is None:
        output.check_name("Parquet")
    previous = None if seen is None else read_coreset(output)
    if previous is not None and not previous.header.inputs:
        raise InputError(f"{output} was not made by `update`, so its input files are not known")
    store = PartitionCache.beside(output) if options.on_change == "replace" else None
    current = CurrentFiles.of(data, output, options.storage_options)
    notes, earlier = [*current.notes], previous
    if previous and (cause := difference(previous, current, options)):
        if options.on_change != "rebuild":
            raise InputError(
                f"these are different problems: {output} {cause}. Give the same options, or "
                "another --output; or start again with --on-change rebuild"
            )
        notes.append(Note(f"rebuild, as the problem changed: {output} {cause}"))
        previous = None

    with BatchReducer(current, options) as reducer:
        if store:
            plan = by_partition(previous, reducer, store)
        else:
            plan = by_appending(previous, reducer, output)
        coreset = previous if plan.batches is None else _merged(plan.batches, earlier, options)
    assert coreset is not None
    if plan.batches is None:
        _log.info("%s is up to date", output)
    else:
        where = as_stored(options, (previous or coreset).design)
        coreset = _of_job(coreset, where, int(options.seed))
        parts = plan.parts or coreset.header.parts
        coreset = coreset.with_header(parts=parts, inputs=plan.inputs, snapshots=current.snapshots)
        if not output.replace_if(seen, serialise(coreset)):
            raise StorageError(
                f"another run updated {output} meanwhile; its result stands. Run again"
            )
        _log.info("wrote %s", output)
    notes += [*plan.notes, *reducer.notes, *coreset.input_notes, *lost_baselines(earlier, coreset)]
    notes += store.keep_only(plan.parts or ()) if store else ()
    coreset = replace(coreset, input_notes=[*dict.fromkeys(notes)])
    return Update(coreset, plan.changes, reducer.effort)


def _of_job(coreset: AnyCoreset, where: str | None, seed: int) -> AnyCoreset:
    """Put the job's filter and seed on record, in each group too. A batch has its own."""

    def of_job(key: str, own: CoresetRecord) -> CoresetRecord:
        layout = replace(own.layout, design=replace(own.design, where=where))
        return replace(own, layout=layout).with_header(seed=seed)

    if isinstance(coreset, GroupedRecords):
        coreset = replace(coreset, design=replace(coreset.design, where=where))
    return map_members(coreset.with_header(seed=seed), of_job)


def _merged(
    batches: Iterable[Batch], earlier: AnyCoreset | None, options: UpdateOptions
) -> AnyCoreset:
    """Merge as many batches at once as memory allows, since each round costs some accuracy."""
    merging = MergeOptions(size=options.size, seed=options.seed, calibrate=options.calibrate)
    held: dict[str, AnyCoreset] = {}
    notes: list[Note] = []
    empty: list[str] = []
    unusable = size = 0
    for batch in batches:
        unusable += batch.unusable
        if (coreset := batch.coreset) is None:
            empty += filter(None, [batch.why_empty])
            continue
        if size > BUDGETS.merged_bytes and len(held) > 1:
            held, size = {"the output": merge([*held.values()], [*held], merging, earlier)}, 0
        held[batch.inputs[0].path if batch.inputs else "the output"] = coreset
        factors = sum(own.factor.matrix.nbytes for own in coreset.members.values())
        size += coreset.table.nbytes + factors
        notes += coreset.input_notes
    if not held:
        raise NoRows(empty[0] if len(empty) == 1 else "no file has a usable row")
    if len(held) > 1:
        whole = merge([*held.values()], [*held], merging, earlier)
    else:
        [only] = held.values()
        kept = baselines(earlier, only.grouping)
        whole = map_members(only, lambda key, own: rebased(own, kept.get(key, {})))
    causes = all_causes([whole.header.dropped_for, {"the whole file is unusable": unusable}])
    dropped = whole.header.rows_dropped + unusable
    notes += [Note(f"nothing was added: {why}") for why in empty]
    return whole.with_header(rows_dropped=dropped, dropped_for=causes).with_notes(notes)
