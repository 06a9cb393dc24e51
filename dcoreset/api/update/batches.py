"""Some files at a time, reduced so that their coresets merge with each other and with the state."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

from dcoreset import engines
from dcoreset.api.inputs import posed, reduced
from dcoreset.api.update.present import Present, entry
from dcoreset.errors import NoRows, Note
from dcoreset.options import UpdateOptions, as_list
from dcoreset.results.coreset import AnyCoreset, Input
from dcoreset.sources.base import File, Source, describe
from dcoreset.sources.files.readers import FileSplit
from dcoreset.table.design import Design
from dcoreset.table.problem import Problem

_log = logging.getLogger("dcoreset")


@dataclass(frozen=True)
class Batch:
    coreset: AnyCoreset | None  # None if no row is usable
    inputs: Sequence[Input] = ()
    unusable: int = 0  # the rows dropped, where there is no coreset to count them
    why_empty: str | None = None
    is_blank: bool = False  # its files have no rows at all


@dataclass
class Effort:
    """What this run read."""

    files: int = 0
    rows: int = 0
    dropped: int = 0
    passes: int = 0  # the most over any file


class Reader(ExitStack):
    """Holds the engine open from its first batch to its last."""

    def __init__(self, present: Present, options: UpdateOptions) -> None:
        super().__init__()
        self.present, self.options, self.effort = present, options, Effort()
        self.notes: list[Note] = []
        self._design: Design | None = None
        self._planned: Source | None = None
        self._splits: dict[str, list[FileSplit]] = {}

    def follow(self, design: Design) -> None:
        """A later column must not join the features, nor one day's values change their kinds."""
        options, self._design = self.options, design
        names = [feature.name for feature in design.features]
        labels = [
            feature.name
            for feature in design.features
            if feature.kind == "category" and not feature.categories
        ]
        self.options = replace(
            options,
            features=names if options.features is None else options.features,
            categorical=[*as_list(options.categorical), *labels],
        )

    def design_of(self, files: Sequence[File]) -> Design:
        """Of all the files together, since one partition may hold only one of two classes."""
        problem = Problem.parse(self.options.loss, self.options.penalty)
        with posed(self._source(files), self.options, problem, rereads=False) as (passes, design):
            self.notes += passes.notes
            return design

    def look_into(self, files: Sequence[File]) -> Source | None:
        """Several batches' files together, so that their text settles on one reading."""
        try:
            return self._source(files)
        except NoRows:
            return None

    def reduce(self, files: Sequence[File], seed: int, where: str | None) -> Batch:
        inputs, effort, source = list(map(entry, files)), self.effort, None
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
            batch, header = Batch(coreset, inputs), coreset.header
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
            planned = self.present.source(files, self.options)
            if self._planned is None:  # each batch then borrows this session or client
                self.enter_context(engines.connect(planned, self.options))
            self._planned, self._splits = planned, {name: [] for name in names}
            for split in planned.splits:
                self._splits[split.file.location.identity].append(split)
            return planned
        if not (splits := [split for name in names for split in self._splits[name]]):
            raise NoRows(f"{describe(files)} has no rows")
        return replace(self._planned, splits=splits, files=files)
