"""An incremental reduction: read only the files that are new, in a folder or a table, and merge.

The list of reduced files is stored inside the coreset, so one atomic write commits both. No crash
and no second run can leave them disagreeing, and there is no lock to go stale.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import pyarrow as pa

from dcoreset.api.inputs import open_design, passes_over, read_coreset, reduced
from dcoreset.api.outputs import is_same
from dcoreset.errors import InputError, NoRows, listing
from dcoreset.methods.coreset.changes import Changes, as_input, compare, without_substitutes
from dcoreset.methods.coreset.merge import merge
from dcoreset.options import MergeOptions, UpdateOptions, as_list
from dcoreset.results.coreset import CoresetRecord, Input
from dcoreset.results.coreset_file import serialise
from dcoreset.sources.base import File, Snapshot, Source
from dcoreset.sources.expressions.spelling import canonical, mentioned
from dcoreset.sources.files.listing import list_files
from dcoreset.sources.files.readers import file_source
from dcoreset.sources.lakehouse import open_table
from dcoreset.sources.lakehouse.appends import Diverged, appended
from dcoreset.sources.lakehouse.rows import table_source
from dcoreset.sources.lakehouse.table import Table
from dcoreset.storage.location import Location, PathLike, StorageError
from dcoreset.table.design import match_columns
from dcoreset.table.problem import Problem

Reader: TypeAlias = Callable[[Sequence[Any], UpdateOptions], Source]  # of some of the files


@dataclass(frozen=True)
class _News:
    """What an update has to do."""

    base: CoresetRecord | None  # what the new rows are merged into
    changes: Changes
    read: Reader
    inputs: Sequence[Input]  # to store afterwards
    notes: Sequence[str]
    snapshots: Sequence[Snapshot] = ()


def update(
    data: Sequence[PathLike], output: Location, options: UpdateOptions
) -> tuple[CoresetRecord, Changes]:
    """Bring the coreset at `output` up to date with the data. Writes only if there is news."""
    output.recover()
    if (seen := output.version()) is None:
        output.check_name("Parquet")
    previous = None if seen is None else read_coreset(output)
    if previous is not None and not previous.header.inputs:
        raise InputError(f"{output} was not made by `update`, so its input files are not known")
    given = [Location.of(path, options.storage_options) for path in data]
    if table := open_table(given, options.storage_options):
        news = _table_news(table, previous, output, options)
    else:
        news = _file_news(given, previous, output, options)

    changes, inputs = news.changes, news.inputs
    if news.base is None:
        coreset = reduced(news.read(changes.new, options), options)
    else:
        _check_same_problem(news.base, output, news, options)
        coreset = _extended(news.base, changes.new, news.read, options)
        is_unchanged = coreset.header is news.base.header
        if is_unchanged and not table:  # a plain file with no rows may yet be filled
            changes, inputs = replace(changes, new=()), changes.remembered()
    is_compacted = table and previous and {*inputs} != {*previous.header.inputs}
    if changes.new or changes.substitutes or is_compacted:
        header = replace(coreset.header, inputs=inputs, snapshots=news.snapshots)
        coreset = replace(coreset, header=header)
        if not output.replace_if(seen, serialise(coreset)):
            raise StorageError(
                f"another run updated {output} meanwhile; its result stands. Run again"
            )
    return coreset.with_notes(news.notes), changes


def _file_news(
    data: Sequence[Location],
    previous: CoresetRecord | None,
    output: Location,
    options: UpdateOptions,
) -> _News:
    files, notes = list_files(data)
    if blank := [str(file) for file in files if not file.version.size]:
        notes.append(f"passed over files of zero bytes: {listing(blank, 3)}")
    files = [file for file in files if file.version.size and not is_same(output, file.location)]
    if previous is not None and previous.header.snapshots:
        notes.append(_rebuilding("it follows a table, and these are plain files", output, options))
        previous = None
    changes = compare(() if previous is None else previous.header.inputs, files)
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
        elif options.on_change == "keep":
            changes, remarks = without_substitutes(changes)
            notes += remarks
    kept = [] if previous is None else changes.remembered()
    return _News(previous, changes, _source, [*kept, *map(as_input, changes.new)], notes)


def _table_news(
    table: Table, previous: CoresetRecord | None, output: Location, options: UpdateOptions
) -> _News:
    live = [(replace(as_input(file), stamp=file.stamp), file) for file in table.files]
    inputs, read = [entry for entry, _ in live], partial(table_source, table)
    afresh = _News(None, Changes(table.files), read, inputs, [], [table.snapshot])
    if previous is None:
        return afresh
    header, design = previous.header, previous.header.layout.design
    within = [name for each in design.computed.values() for name in each.columns]
    used = [n for n in design.columns if n not in design.computed] + within
    used += mentioned(design.where) if design.where else []
    try:
        if len(header.snapshots) != 1:
            raise Diverged("it was not made from this table alone")
        known = {entry.path: entry.stamp for entry in header.inputs}
        new = appended(table, header.snapshots[0], known, used)
    except Diverged as cause:
        changes = Changes(table.files, gone=sorted({*header.inputs} - {*inputs}, key=str))
        return replace(afresh, changes=changes, notes=[_rebuilding(str(cause), output, options)])
    return replace(afresh, base=previous, changes=Changes(new, same=live))


def _rebuilding(cause: str, output: Location, options: UpdateOptions) -> str:
    """A note, if the options allow it. A table's rewritten rows cannot be told from new ones."""
    if options.on_change != "rebuild":
        raise InputError(
            f"{output} cannot be extended to the data as it is now: {cause}. Only --on-change "
            "rebuild goes on from here: it starts again from the present rows"
        )
    return f"rebuild, as {output} cannot be extended: {cause}"


def _source(files: Sequence[File], options: UpdateOptions) -> Source:
    if not files:
        raise NoRows("every input file is empty")
    return file_source(files, options, next(iter(as_list(options.target)), None))


def _extended(
    previous: CoresetRecord, new: Sequence[File], read: Reader, options: UpdateOptions
) -> CoresetRecord:
    if not new:
        return previous
    header = previous.header
    # Each batch needs random numbers of its own.
    own = replace(options, seed=options.seed + len(header.parts))
    if options.features is None:  # a column that appears later must not change the problem
        own = replace(own, features=[feature.name for feature in header.layout.design.features])
    try:
        batch = reduced(read(new, own), own)
    except NoRows as error:
        rows = _count_rows(new, read, own)
        header = replace(header, rows_dropped=header.rows_dropped + rows) if rows else header
        return replace(previous, header=header).with_notes([f"nothing was added: {error}"])
    merging = MergeOptions(size=options.size, seed=options.seed, calibrate=options.calibrate)
    return merge([previous, batch], ["the output", "this job"], merging).with_notes(
        batch.input_notes
    )


@dataclass(frozen=True)
class _Count:
    """A pass that counts rows, and its summary."""

    schema: pa.Schema
    rows: int = 0

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> _Count:
        return replace(self, rows=sum(map(len, batches)))

    def merge(self, other: _Count) -> _Count:
        return replace(self, rows=self.rows + other.rows)


def _count_rows(files: Sequence[File], read: Reader, options: UpdateOptions) -> int:
    try:
        source, design, _ = open_design(read(files, options), options, options.weights)
        with passes_over(source, options) as passes:
            return passes.run("count", _Count(design.schema(source))).rows
    except NoRows:
        return 0


def _filter(given: str | None, stored: str | None) -> str:
    """As a coreset stores it, where the columns have their own spellings."""
    return "none" if given is None else canonical(given, mentioned(stored) if stored else ())


def _check_same_problem(
    previous: CoresetRecord, output: Location, news: _News, options: UpdateOptions
) -> None:
    """Even with nothing to merge, exit status 0 says that the output is for this problem."""
    header, changes = previous.header, news.changes
    design, columns = header.layout.design, Source(previous.table.schema, ())

    def named(given: Any) -> list[str]:
        try:
            return match_columns(given, columns)
        except InputError:
            return [str(name) for name in as_list(given)]

    features = [feature.name for feature in design.features]
    categories = [f.name for f in design.features if f.kind in ("category", "ordinal")]
    listed = features if options.features is None else named(options.features)
    asked_categories = {*categories, *named(options.categorical)}
    ordinals = {f.name for f in design.features if f.kind == "ordinal"} - {
        *named(options.categorical)
    }
    if ordinals and changes.same and not changes.new:  # only the files say if these are numbers
        source = news.read([file for _, file in changes.same], options)
        plain = replace(options, features=sorted(ordinals), categorical=None)
        found = open_design(source, plain)[1].features
        asked_categories -= {feature.name for feature in found if feature.kind == "number"}

    stored, asked = (
        Problem.parse(header.losses, header.penalties),
        Problem.parse(options.loss, options.penalty),
    )
    aspects: dict[str, tuple[Any, Any]] = {
        "target": (design.targets, named(options.target) or ["label"]),  # as LIBSVM's is called
        "features": (features, [*listed, *named(options.categorical)]),
        "categorical features": (categories, asked_categories),
        "weights": (as_list(design.weights), named(options.weights)),
        "filter": ([design.where or "none"], [_filter(options.where, design.where)]),
        "intercept setting": ([design.intercept], [bool(options.intercept)]),
        "loss": (stored.losses, asked.losses),
        "penalty": (stored.penalties, asked.penalties),
    }
    for aspect, pair in aspects.items():
        had, wanted = (sorted({*map(str, values)}) for values in pair)
        if had != wanted:
            raise InputError(
                f"these are different problems: {output} has the {aspect} "
                f"{listing(had) or 'none'}, and this job has {listing(wanted) or 'none'}. "
                "Give the same options, or another --output"
            )
