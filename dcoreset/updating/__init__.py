"""An incremental reduction: read only what is new, in a folder or a table, and merge.

The list of reduced files is stored inside the coreset, so one atomic write commits both. No crash
and no second run can leave them disagreeing, and there is no lock to go stale.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dcoreset.api.coreset import Coreset, as_coreset
from dcoreset.api.inputs import read_coreset
from dcoreset.api.outputs import check_output, check_unlisted
from dcoreset.budgets import BUDGETS
from dcoreset.errors import InputError, NoRows, Note, warn_of
from dcoreset.methods.coreset.baselines import baselines, lost_baselines, rebased
from dcoreset.methods.coreset.merge import merge
from dcoreset.options import MergeOptions, UpdateOptions
from dcoreset.options.spec import takes_after_two
from dcoreset.passes.blockwise import all_causes
from dcoreset.results.coreset import AnyCoreset, CoresetRecord, GroupedRecords, map_members
from dcoreset.results.coreset_file import serialise
from dcoreset.sources.base import File
from dcoreset.sources.files.readers import wanted_files
from dcoreset.storage.faults import StorageError
from dcoreset.storage.location import Location, PathLike, Version
from dcoreset.storage.urls import location_of
from dcoreset.updating.appending import by_appending
from dcoreset.updating.changes import Changes
from dcoreset.updating.drift import Checker
from dcoreset.updating.partitions import PartitionCache, by_partition
from dcoreset.updating.problem import as_stored, difference
from dcoreset.updating.reading import (
    Batch,
    BatchReducer,
    CurrentFiles,
    DryReducer,
    ReadCounts,
    UpdatePlan,
)
from dcoreset.updating.window import Window

_log = logging.getLogger("dcoreset")


@dataclass(frozen=True)
class Update:
    """An up-to-date coreset, with how the files had changed and what was read."""

    coreset: AnyCoreset
    changes: Changes
    effort: ReadCounts
    place: Location  # where it is: the output, or for a backfill the history


@dataclass(frozen=True)
class Rehearsal:
    changes: Changes
    reads: Sequence[File]
    writes: Sequence[Location]


@takes_after_two(UpdateOptions)
def update(data: Any, output: PathLike, options: UpdateOptions) -> Coreset:
    """Bring the coreset at `output` up to date with the data, and return it.

    Here the data must be paths, or a Delta Lake or Iceberg table. Only what the coreset has not
    seen is read, and the logger `dcoreset` is told what that was. Each new partition is checked
    against the others, and the result's `checks` has the outcomes.

    Examples
    --------
    >>> dcoreset.update("trips/", "all.parquet", target="minutes", on_change="replace").solve()
    """
    check_output("output", location := location_of(output, options.storage_options), None, ())
    record = updated(data, location, options).coreset
    warn_of(record.notes)
    return as_coreset(record)


@dataclass(frozen=True)
class _Start:
    """What a run finds before it reads any rows."""

    output: Location
    options: UpdateOptions
    seen: Version | None
    earlier: AnyCoreset | None  # the output as it is
    previous: AnyCoreset | None  # the same, unless the run starts again
    current: CurrentFiles
    store: PartitionCache | None
    history: Location | None
    notes: Sequence[Note]

    @classmethod
    def of(cls, data: Any, output: Location, options: UpdateOptions) -> _Start:
        if (seen := output.version()) is None:
            output.check_name("Parquet")
        earlier = previous = None if seen is None else read_coreset(output)
        if previous is not None and not previous.header.inputs:
            raise InputError(f"{output} was not made by `update`, so its input files are not known")
        store = PartitionCache.beside(output) if options.on_change == "replace" else None
        current = CurrentFiles.of(data, output, options.storage_options)
        notes, history = [*current.notes], None
        if options.history is not None:
            history = location_of(options.history, options.storage_options)
            check_output("history", history, "Parquet", current.places, {"output": output})
            check_unlisted("history", history, current.places)
        if previous and (cause := difference(previous, current, options)):
            if options.on_change != "rebuild":
                raise InputError(
                    f"these are different problems: {output} {cause}. Give the same options, or "
                    "another --output; or start again with --on-change rebuild"
                )
            notes.append(Note(f"rebuild, as the problem changed: {output} {cause}"))
            previous = None
        return cls(output, options, seen, earlier, previous, current, store, history, notes)

    @property
    def is_earlier(self) -> bool:
        """Whether the run's window ends before the output's."""
        now = Window.of(self.options.where)
        then = Window.of(None if self.earlier is None else self.earlier.design.where)
        return bool(now and then and now.column == then.column and now.end < then.end)

    @property
    def is_backfill(self) -> bool:
        return self.is_earlier and self.history is not None

    def plan(self, reducer: BatchReducer) -> UpdatePlan:
        if self.store:
            return by_partition(self.previous, reducer, self.store)
        return by_appending(self.previous, reducer, self.output)


def updated(data: Any, output: Location, options: UpdateOptions) -> Update:
    """Bring the coreset at `output` up to date. It is written only if something changed."""
    output.recover()
    start = _Start.of(data, output, options)
    previous, current, notes = start.previous, start.current, [*start.notes]
    # A date's result must not depend on which date came first, as the kept baselines do.
    earlier = None if start.history else start.earlier
    with BatchReducer(current, options) as reducer:
        plan, checker = start.plan(reducer), Checker.of(previous, current.files, options)
        batches = plan.batches and checker.watching(plan.batches)
        coreset = previous if batches is None else _merged(batches, earlier, options)
    assert coreset is not None
    notes += checker.verdict(output)
    if plan.batches is None:
        _log.info("%s is up to date", output)
    else:
        where = as_stored(options, (previous or coreset).design)
        coreset = _of_job(coreset, where, int(options.seed))
        parts = [name.partition("-")[2] for name in plan.parts or ()] or coreset.header.parts
        coreset = coreset.with_header(parts=parts, inputs=plan.inputs, snapshots=current.snapshots)
    notes += _save(coreset, plan, start)
    notes += [*plan.notes, *reducer.notes, *coreset.input_notes, *lost_baselines(earlier, coreset)]
    coreset = replace(coreset, input_notes=[*dict.fromkeys(notes)], checks=checker.checks)
    return Update(
        coreset,
        plan.changes,
        reducer.effort,
        start.history if start.history and start.is_backfill else output,
    )


def _save(coreset: AnyCoreset, plan: UpdatePlan, start: _Start) -> Sequence[Note]:
    """Write any history, and then the output, and then tidy the cache. A backfill stops early."""
    output, notes = start.output, []
    if start.history and (plan.batches is not None or start.history.version() is None):
        start.history.write(serialise(coreset))
        _log.info("wrote %s", start.history)
    if start.is_backfill:
        return [Note.info(f"a backfill: {output} has a later window, and is left as it was")]
    if plan.batches is not None:
        if not output.replace_if(start.seen, serialise(coreset)):
            raise StorageError(
                f"another run updated {output} meanwhile; its result stands. Run again"
            )
        _log.info("wrote %s", output)
    if start.is_earlier:
        notes.append(
            Note(f"the window of {output} has moved back. --history keeps past dates apart")
        )
    if start.store:
        notes += start.store.keep_only(plan.parts or (), spares_others=start.history is not None)
    return notes


def rehearsed(data: Any, output: Location, options: UpdateOptions) -> Rehearsal:
    """Find what `updated` would read and write, and do neither."""
    start = _Start.of(data, output, options)
    with DryReducer(start.current, options) as reducer:
        plan = start.plan(reducer)
    reads = wanted_files(plan.changes.new, options) if plan.unread is None else plan.unread
    is_changed, history = plan.batches is not None, start.history
    writes = [history] if history and (is_changed or history.version() is None) else []
    writes += [output] * (is_changed and not start.is_backfill)
    writes += [start.store.folder] if start.store and reads else []
    return Rehearsal(plan.changes, reads, writes)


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
