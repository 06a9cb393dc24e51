"""Some files at a time, reduced so that their coresets merge with each other and with the state."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, cast

from dcoreset import engines
from dcoreset.api.inputs import open_design, open_problem, reduced
from dcoreset.api.outputs import is_same
from dcoreset.errors import InputError, NoRows, Note
from dcoreset.methods.coreset.reduce import digest_of
from dcoreset.options import UpdateOptions, as_list
from dcoreset.results.coreset import AnyCoreset, ReducedFile, identity_of
from dcoreset.sources.base import File, Snapshot, Source, describe
from dcoreset.sources.files.listing import list_files
from dcoreset.sources.files.readers import FileSplit, blank_notes, file_source
from dcoreset.sources.lakehouse import open_table
from dcoreset.sources.lakehouse.rows import table_source
from dcoreset.sources.lakehouse.table import DataFile, Table
from dcoreset.storage.location import Location, StorageOptions
from dcoreset.storage.urls import location_of
from dcoreset.table.design import Design
from dcoreset.table.problem import Problem
from dcoreset.updating.changes import Changes, reduced_file

_log = logging.getLogger("dcoreset")


@dataclass(frozen=True)
class CurrentFiles:
    """The files that are there now, whether a listing or a table's log names them."""

    files: Sequence[File]
    notes: Sequence[Note] = ()
    table: Table | None = None
    places: Sequence[Location] = ()  # the paths that the user gave

    @classmethod
    def of(cls, data: Any, output: Location, options: StorageOptions) -> CurrentFiles:
        given = [
            location_of(each, options) if isinstance(each, str | os.PathLike) else each
            for each in (data if isinstance(data, list | tuple) and data else [data])
        ]
        places = [each for each in given if isinstance(each, Location)]
        if table := open_table(given, options):
            return cls(table.files, table=table, places=places)
        if others := [each for each in given if not isinstance(each, Location)]:
            raise InputError(
                f"update follows files, or a Delta Lake or Iceberg table, not a "
                f"{type(others[0]).__name__}; reduce that, and merge"
            )
        files, notes = list_files(given)
        notes += blank_notes(files)
        files = [f for f in files if f.version.size and not is_same(output, f.location)]
        return cls(files, notes, places=places)

    @property
    def snapshots(self) -> list[Snapshot]:
        return [self.table.snapshot] if self.table else []

    def source(self, files: Sequence[File], options: UpdateOptions) -> Source:
        if self.table:
            return table_source(self.table, cast(Sequence[DataFile], files), options)
        if not files:
            raise NoRows("every input file is empty")
        return file_source(files, options, next(iter(as_list(options.target)), None))


@dataclass(frozen=True)
class Batch:
    """The coreset of some files, or why they gave none."""

    coreset: AnyCoreset | None  # None if no row is usable
    inputs: Sequence[ReducedFile] = ()
    unusable: int = 0  # the rows dropped, where there is no coreset to count them
    why_empty: str | None = None
    is_blank: bool = False  # its files have no rows at all


@dataclass
class ReadCounts:
    """What this run read."""

    files: int = 0
    rows: int = 0
    dropped: int = 0
    passes: int = 0  # the most over any file


class BatchReducer(ExitStack):
    """Reduces batches of files alike, and holds the engine open from the first to the last."""

    def __init__(self, current: CurrentFiles, options: UpdateOptions) -> None:
        super().__init__()
        self.current, self.options, self.effort = current, options, ReadCounts()
        self.notes: list[Note] = []
        self._design: Design | None = None
        self._planned: Source | None = None
        self._splits: dict[str, list[FileSplit]] = {}

    def follow(self, design: Design) -> None:
        """Keep to a design: a later column must not join the features, nor change their kinds."""
        options, self._design = self.options, design
        names = [feature.name for feature in design.features]
        labels = [f.name for f in design.features if f.kind == "category" and not f.categories]
        features = names if options.features is None else options.features
        categorical = [*as_list(options.categorical), *labels]
        self.options = replace(options, features=features, categorical=categorical)

    def design_of(self, files: Sequence[File]) -> Design:
        """Find the design from all the files: a partition may hold only one of two classes."""
        problem = Problem.parse(self.options.loss, self.options.penalty)
        source = self._source(files)
        with open_problem(source, self.options, problem, rereads=False) as (passes, design):
            self.notes += passes.notes
            return design

    def look_into(self, files: Sequence[File]) -> Source | None:
        """Open several batches' files together, so that their text settles on one reading."""
        try:
            return self._source(files)
        except NoRows:
            return None

    def reduce(self, files: Sequence[File], seed: int, where: str | None) -> Batch:
        inputs, effort, source = list(map(reduced_file, files)), self.effort, None
        classes = self._design.classes if self._design else ()
        try:
            source = self._source(files)
            self.notes += source.notes
            coreset = reduced(source, replace(self.options, seed=seed, where=where), classes)
        except NoRows as error:
            is_blank = source is None or (where is None and not error.dropped)
            batch = Batch(None, inputs, error.dropped, str(error), is_blank)
            rows, dropped, passes = 0, error.dropped, int(not is_blank)
        else:
            header, factors = coreset.header, [own.factor for own in coreset.members.values()]
            contents = identity_of(digest_of(header.rows, factor) for factor in factors)
            batch = Batch(coreset.with_header(contents=[contents]), inputs)
            rows, dropped, passes = header.rows, header.rows_dropped, header.passes
        if files:
            _log.info("read %s rows of %s", f"{rows + dropped:,}", describe(files))
        effort.files += len(files)
        effort.rows += rows + dropped
        effort.dropped += dropped
        effort.passes = max(effort.passes, passes)
        return batch

    def _source(self, files: Sequence[File]) -> Source:
        names = [file.location.identity for file in files]
        if self._planned is None or not all(name in self._splits for name in names):
            planned = self.current.source(files, self.options)
            if self._planned is None:  # each batch then borrows this session or client
                self.enter_context(engines.connect(planned, self.options))
            self._planned, self._splits = planned, {name: [] for name in names}
            for split in planned.splits:
                self._splits[split.file.location.identity].append(split)
            return planned
        if not (splits := [split for name in names for split in self._splits[name]]):
            raise NoRows(f"{describe(files)} has no rows")
        return replace(self._planned, splits=splits, files=files)


class DryReducer(BatchReducer):
    """Reads no rows and starts no engine. Its batches are empty."""

    def __init__(self, current: CurrentFiles, options: UpdateOptions) -> None:
        super().__init__(current, replace(options, engine="local", address=None))

    def design_of(self, files: Sequence[File]) -> Design:
        return open_design(self._source(files), self.options)[1]

    def reduce(self, files: Sequence[File], seed: int, where: str | None) -> Batch:
        return Batch(None, list(map(reduced_file, files)))


@dataclass(frozen=True)
class UpdatePlan:
    """What an update has to do, whichever way it follows the data."""

    changes: Changes
    batches: Iterable[Batch] | None  # to merge into the next output; None if it is up to date
    inputs: Sequence[ReducedFile]  # for the next output to remember
    notes: Sequence[Note] = ()
    parts: Sequence[str] | None = None  # the names of the stored coresets that it is made of
    unread: Sequence[File] | None = None  # those that have no stored coreset, if any are stored
