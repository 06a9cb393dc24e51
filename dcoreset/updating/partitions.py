"""--on-change replace: keep a coreset for each partition, and merge those that exist now."""

from __future__ import annotations

import hashlib
import json
import posixpath
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from dcoreset.api.outputs import check_output
from dcoreset.errors import InputError, NoRows, Note
from dcoreset.options import UpdateOptions, as_list
from dcoreset.options.reading import na_markers
from dcoreset.options.spec import specs
from dcoreset.results import coreset_file
from dcoreset.results.coreset import AnyCoreset, ReducedFile
from dcoreset.sources.base import File, Snapshot, describe
from dcoreset.sources.expressions.syntax import unparse
from dcoreset.sources.files.folder_keys import trusted_keys
from dcoreset.storage.folders import contents, remove
from dcoreset.storage.location import Location
from dcoreset.table.design import Design
from dcoreset.table.problem import Problem
from dcoreset.updating.changes import Changes, partition_of, reduced_file
from dcoreset.updating.problem import as_stored, columns_read
from dcoreset.updating.reading import Batch, BatchReducer, UpdatePlan
from dcoreset.updating.window import residuals, tree_of

_PART = re.compile(r"([\da-f]{16})-[\da-f]{16}")  # its partition's digest, and its own key

# Any other option may change a partition's coreset, and so goes into its name.
_OF_THE_RUN = "engine address engine_settings threads progress cache_gb storage_options on_change"
_OF_THE_RUN += " on_drift drift_limits history"
_SPELLED_MANY_WAYS = "target features categorical weights offset loss penalty na_values where"


@dataclass(frozen=True)
class PartitionCache:
    """The folder beside the output that holds a coreset for each partition.

    A part's name is a digest of all that it was made from, so a part never changes and is never
    wrong: it is wanted, or it is not. Losing one costs only the reading.
    """

    folder: Location
    found: Collection[str]  # the names in it when the run began

    @classmethod
    def beside(cls, output: Location) -> PartitionCache:
        """Open the cache. Listings pass over its dotted name, unless that looks like key=value."""
        above, name = posixpath.split(output.path)
        folder = output.at(posixpath.join(above, f".{name.replace('=', '%3D')}.parts"))
        check_output("partition's coreset", folder.child("part"), None, ())
        return cls(folder, contents(folder))

    def parts_of(self, partition: str) -> list[str]:
        return sorted(name for name in self.found if name.startswith(partition))

    def read(self, name: str) -> Batch | None:
        """Read a part, or return None if it is damaged or gone. Another run may remove it."""
        if name not in self.found:
            return None
        try:
            data = self.folder.child(name).read()
            if data.startswith(b"{"):
                stored = json.loads(data)
                inputs = [ReducedFile(**each) for each in stored["inputs"]]
                return Batch(None, inputs, int(stored["rows_dropped"]))
            coreset = coreset_file.deserialise(data, name)
        except (InputError, ValueError, LookupError, TypeError):
            return None
        return Batch(coreset.with_header(inputs=()), coreset.header.inputs)

    def write(self, name: str, batch: Batch) -> None:
        """Store a part. A partition with no usable row is remembered too, as JSON."""
        if (coreset := batch.coreset) is None:
            inputs = list(map(vars, batch.inputs))
            data = json.dumps({"inputs": inputs, "rows_dropped": batch.unusable}).encode()
        else:
            data = coreset_file.serialise(coreset.with_header(inputs=batch.inputs))
        folder = self.folder
        if not (folder.is_local or folder.stored.fs.async_impl):  # an object store has no folders
            folder.retrying(partial(folder.fs.makedirs, folder.path, exist_ok=True))
        folder.child(name).replace_contents(data)

    def keep_only(self, names: Collection[str], spares_others: bool) -> Sequence[Note]:
        """Remove the other parts, and what a crash left of them. Returns a note if that fails.

        With `spares_others`, only older parts of these parts' own partitions go.
        What was written since this run began belongs to a run that may know newer files.
        """
        names, partitions = {*names}, {name.partition("-")[0] for name in names}
        for name in self.found:
            part = _PART.search(name)
            if part and part[0] not in names and (part[1] in partitions or not spares_others):
                try:
                    remove(self.folder, name)
                except (InputError, OSError) as error:
                    return [Note(f"old coresets are left in {self.folder}: {error}")]
        return []


@dataclass(frozen=True)
class _Part:
    """Files of one partition that were, or will be, reduced together."""

    partition: str  # a digest of which it is, and of how it is reduced
    files: Sequence[File]
    where: str | None

    @cached_property
    def key(self) -> str:
        return _digest(self.partition, [vars(reduced_file(file)) for file in self.files])

    @property
    def name(self) -> str:
        return f"{self.partition}-{self.key}"


def by_partition(
    previous: AnyCoreset | None, reducer: BatchReducer, store: PartitionCache
) -> UpdatePlan:
    current, options = reducer.current, reducer.options
    design = previous.design if previous else reducer.design_of(current.files)
    reducer.follow(design)
    recipe, where = _recipe(design, options, current.snapshots), as_stored(options, design)

    def planned(trusts_keys: bool) -> tuple[list[_Part], list[File]]:
        partitions = defaultdict(list)
        for file, residual in residuals(current, options, trusts_keys):
            partitions[partition_of(file), residual].append(file)
        parts: list[_Part] = []
        for (partition, residual), files in sorted(partitions.items(), key=lambda p: str(p[0])):
            name = _digest(recipe, partition, residual and unparse(tree_of(residual)))
            files.sort(key=lambda file: file.location.identity)
            whole = _Part(name, files, residual)
            # A date's result must not depend on which of a day's files an earlier run had seen.
            parts += _stored_and_new(whole, store) if options.history is None else [whole]
        return parts, [f for part in parts if part.name not in store.found for f in part.files]

    parts, unread = planned(trusts_keys=True)
    if where and not current.table and (unread or not parts or _is_about_others(where, design)):
        source = reducer.look_into(unread or (parts[0].files if parts else current.files)[:1])
        if source and trusted_keys(source, options.where or "") is None:
            parts, unread = planned(trusts_keys=False)
    if where and not parts:
        raise NoRows(f"no rows pass the filter {where}, so the output is left as it was")

    files, keys = [file for part in parts for file in part.files], [part.key for part in parts]
    is_same = previous and not unread and (keys, where) == ([*previous.header.parts], design.where)
    changes = _changes(previous.header.inputs if previous else (), files)
    inputs = list(map(reduced_file, files))
    batches = None if is_same else _batches(parts, unread, reducer, store)
    return UpdatePlan(changes, batches, inputs, parts=[part.name for part in parts], unread=unread)


def _is_about_others(where: str, design: Design) -> bool:
    """Whether an earlier run has yet to see that the files agree with their keys on its columns."""
    return {*tree_of(where).names()} != {*tree_of(design.where or "True").names()}


def _stored_and_new(whole: _Part, store: PartitionCache) -> Iterator[_Part]:
    """The stored parts that still hold, and one for the other files, such as a late one."""
    files = whole.files
    for name in () if whole.name in store.found else store.parts_of(whole.partition):
        paths = {each.path for each in (store.read(name) or Batch(None)).inputs}
        held = replace(whole, files=[file for file in files if file.location.identity in paths])
        if held.name == name:
            files = [file for file in files if file.location.identity not in paths]
            yield held
    if files:
        yield replace(whole, files=files)


def _batches(
    parts: Sequence[_Part], unread: Sequence[File], reducer: BatchReducer, store: PartitionCache
) -> Iterator[Batch]:
    """Read or reduce each part. A note may hold a count, so it says which parts it is about."""
    if unread:
        reducer.look_into(unread)
    owners = defaultdict(list)
    for part in parts:
        if (batch := store.read(part.name)) is None:
            batch = reducer.reduce(part.files, int(part.key[:8], 16), part.where)
            store.write(part.name, batch)
            if reducer.options.history is not None:
                batch = _as_stored(batch)
        if batch.coreset is not None:
            for note in batch.coreset.input_notes:
                owners[note].append(describe(part.files))
            batch = replace(batch, coreset=replace(batch.coreset, input_notes=()))
        yield batch
    for note, own in owners.items():
        if note not in reducer.notes:
            place = own[0] if len(own) == 1 else f"each of {len(own):,} partitions"
            reducer.notes.append(note.reworded(f"{note} (in {place})"))


def _as_stored(batch: Batch) -> Batch:
    """Round a new part as its file does, so that a later run that reads it agrees to the bit."""
    if (coreset := batch.coreset) is None:
        return batch
    stored = coreset_file.deserialise(coreset_file.serialise(coreset), "a partition's coreset")
    kept = replace(stored, given_problem=coreset.given_problem, input_notes=coreset.input_notes)
    return replace(batch, coreset=kept)


def _recipe(design: Design, options: UpdateOptions, snapshots: Sequence[Snapshot]) -> str:
    """All that a coreset depends on, beside its files."""
    problem = Problem.parse(options.loss, options.penalty)
    known = f"{_OF_THE_RUN} {_SPELLED_MANY_WAYS}".split()
    others = {
        name: list(map(str, as_list(value)))
        for name, (_, default) in specs(UpdateOptions).items()
        if name not in known and (value := getattr(options, name)) != default
    }
    columns = [
        each.columns  # any of them may be behind a group
        if options.by
        else {n: each.columns.get(n) for n in columns_read(design, options.where, each.columns)}
        for each in snapshots
    ]
    return _digest(
        sorted((part.name, part.kind == "number") for f in design.features for part in f.parts),
        sorted(feature.name for feature in design.features),
        [sorted(design.targets), design.weights, design.offset, sorted(map(repr, design.classes))],
        [sorted(map(str, terms)) for terms in (problem.losses, problem.penalties)],
        [marker.to_stored() for marker in na_markers(options)],
        others,
        [[each.id for each in snapshots], columns],
    )


def _digest(*facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:16]


def _changes(before: Sequence[ReducedFile], files: Sequence[File]) -> Changes:
    known, now = {old.path: old for old in before}, {reduced_file(file): file for file in files}
    paths = {entry.path for entry in now}
    new = [file for entry, file in now.items() if entry.path not in known]
    rewritten = [(old, file) for e, file in now.items() if (old := known.get(e.path, e)) != e]
    return Changes(new, rewritten=rewritten, gone=[old for old in before if old.path not in paths])
