"""An incremental reduction: read only the files that are new, and merge.

The list of reduced files is stored inside the coreset, so one atomic write commits both. No crash
and no second run can leave them disagreeing, and there is no lock to go stale.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from dcoreset.api.inputs import open_design, passes_over, read_coreset, reduced
from dcoreset.api.outputs import is_same
from dcoreset.errors import InputError, NoRows, listing
from dcoreset.methods.coreset.changes import Changes, as_input, compare, without_substitutes
from dcoreset.methods.coreset.merge import merge
from dcoreset.options import MergeOptions, UpdateOptions, as_list
from dcoreset.results.coreset import CoresetRecord
from dcoreset.results.coreset_file import serialise
from dcoreset.sources.base import File, Source
from dcoreset.sources.files.listing import list_files
from dcoreset.sources.files.readers import file_source
from dcoreset.storage.location import Location, PathLike, StorageError
from dcoreset.table.design import match_columns
from dcoreset.table.problem import Problem


def update(
    data: Sequence[PathLike], output: Location, options: UpdateOptions
) -> tuple[CoresetRecord, Changes]:
    """Bring the coreset at `output` up to date with the files. Writes only if there is news."""
    files, notes = list_files(data, options.storage_options)
    if blank := [str(file) for file in files if not file.version.size]:
        notes.append(f"passed over files of zero bytes: {listing(blank, 3)}")
    files = [file for file in files if file.version.size and not is_same(output, file.location)]
    if (seen := output.version()) is None:
        output.check_name("Parquet")
    previous = None if seen is None else read_coreset(output)
    if previous is not None and not previous.header.inputs:
        raise InputError(f"{output} was not made by `update`, so its input files are not known")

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

    if previous is None:
        coreset, inputs = reduced(_source(changes.new, options), options), []
    else:
        _check_same_problem(previous, output, changes, options)
        coreset, inputs = _extended(previous, changes.new, options), changes.remembered()
        if coreset.header is previous.header:  # a file with no rows may yet be filled
            changes = replace(changes, new=())
    if changes.new or changes.substitutes:
        header = replace(coreset.header, inputs=(*inputs, *map(as_input, changes.new)))
        coreset = replace(coreset, header=header)
        if output.version() != seen:
            raise StorageError(
                f"another run updated {output} meanwhile; its result stands. Run again"
            )
        output.replace_contents(serialise(coreset))
    return coreset.with_notes(notes), changes


def _source(files: Sequence[File], options: UpdateOptions) -> Source:
    if not files:
        raise NoRows("every input file is empty")
    return file_source(files, options, next(iter(as_list(options.target)), None))


def _extended(
    previous: CoresetRecord, new: Sequence[File], options: UpdateOptions
) -> CoresetRecord:
    if not new:
        return previous
    header = previous.header
    # Each batch needs random numbers of its own.
    own = replace(options, seed=options.seed + len(header.parts))
    if options.features is None:  # a column that appears later must not change the problem
        own = replace(own, features=[feature.name for feature in header.layout.design.features])
    try:
        batch = reduced(_source(new, own), own)
    except NoRows as error:
        rows = _count_rows(new, own)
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


def _count_rows(files: Sequence[File], options: UpdateOptions) -> int:
    try:
        source, design, _ = open_design(_source(files, options), options, options.weights)
        with passes_over(source, options) as passes:
            return passes.run("count", _Count(design.schema(source))).rows
    except NoRows:
        return 0


def _check_same_problem(
    previous: CoresetRecord, output: Location, changes: Changes, options: UpdateOptions
) -> None:
    """Even with nothing to merge, exit status 0 says that the output is for this problem."""
    header = previous.header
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
        source = _source([file for _, file in changes.same], options)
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
