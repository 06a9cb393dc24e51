"""Reads many files as one table: picks each file's reader, and joins what they plan."""

from __future__ import annotations

import hashlib
import importlib
import re
import socket
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, TypeVar

import pyarrow as pa

from dcoreset.errors import InputError, NoRows, Note, data_changed, listing
from dcoreset.options.reading import ReadOptions
from dcoreset.sources.base import (
    NOTE,
    SMALL_BYTES,
    Chain,
    File,
    FilePart,
    FilePlan,
    Source,
    Split,
    damaged,
    describe,
    is_damage,
)
from dcoreset.sources.columns.marks import FROM_TEXT, LEVELS, marks
from dcoreset.sources.expressions.expression import names_in
from dcoreset.sources.files.reconciling import level_types, reconciled, retyped
from dcoreset.sources.old_arrow import append_column
from dcoreset.storage.download import Download, requests_for

if TYPE_CHECKING:
    from dcoreset.sources.files.folder_keys import KeyColumn
    from dcoreset.sources.text.inference import DraftPlan

F = TypeVar("F", bound=File)
T = TypeVar("T")

# A reader is a module of `sources` with `plan(file, options, label) -> FilePlan`.
_BY_MAGIC = {
    b"PAR1": "files.parquet",
    b"ORC": "files.orc",
    b"ARROW1": "files.ipc",
    b"\xff\xff\xff\xff": "files.ipc",
}
_BY_SUFFIX = {
    ".parquet": "files.parquet",
    ".pq": "files.parquet",
    ".arrow": "files.ipc",
    ".feather": "files.ipc",
    ".orc": "files.orc",
}
_HEAD_BYTES = 256
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\xff]")  # tells a format from a header such as ORCID
_MOST_NOTES = 12

_PIECES, _PIECE_BYTES = 16, 1 << 14  # the driver must not read all that the workers are there for
_PARTLY_COMPARED = (
    "workers read local files whose modification times are not the driver's. They were taken for "
    f"copies, as their sizes and {_PIECES} samples of their bytes agree"
)


@dataclass(frozen=True)
class FileSplit:
    """A reader's split, with the file's partition keys added and its version checked."""

    file: File
    inner: FilePart
    keys: Mapping[str, KeyColumn]
    fingerprint: bytes | None = None  # by which a worker knows its own copy of a local file
    is_text: bool = False
    stand_in: Sequence[pa.Field] = ()  # a column to count the rows by, if only keys are wanted
    level_types: Mapping[str, pa.DataType] | None = None  # for the columns in which files differ
    download: Download | None = None  # from which `inner` reads

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        is_checked = self.download is not None and self.download.found_unchanged()
        note = None if is_checked else check_unchanged(self.file, self.fingerprint)
        keyed = [field for field in schema if field.name in self.keys]
        own = self._stored(schema)
        levels = {field.name for field in own if LEVELS in marks(field)}
        types = {name: kind for name, kind in (self.level_types or {}).items() if name in levels}
        try:
            for batch in self.inner.batches(pa.schema(own or self.stand_in)):
                batch = batch if own else batch.select([])
                batch = retyped(batch, types, self.file) if types else batch
                for field in keyed:
                    key, value = self.keys[field.name], self.file.keys[field.name]
                    batch = append_column(batch, field.name, key.column(value, field, len(batch)))
                is_noted = note is None or NOTE in (batch.schema.metadata or ())
                yield batch if is_noted else batch.replace_schema_metadata({NOTE: note})
        except Exception as error:
            raise damaged(self.file, error) if is_damage(error) else error from None

    def locate(self, row: int) -> str:
        return self.inner.locate(row)

    def _stored(self, schema: pa.Schema) -> list[pa.Field]:
        return [field for field in schema if field.name not in self.keys]

    def with_download(self, schema: pa.Schema) -> FileSplit:
        """Return the split as it reads these columns from a download, which is yet to start."""
        file, location = self.file, self.file.location.pin(self.file.version)
        if location.is_local or location.within is not None:  # an archive or a cache reads its way
            return self
        download = Download(location.read_range, partial(check_unchanged, file, None))

        def fetch(wanted: Iterable[range]) -> File:
            if not location.serves_ranges():
                return file
            is_small = file.version.size <= SMALL_BYTES
            download.requests = requests_for([range(file.version.size)] if is_small else wanted)
            return replace(file, location=replace(location, download=download))

        inner = self.inner.fetched(pa.schema(self._stored(schema) or self.stand_in), fetch)
        return replace(self, inner=inner, download=download)


def file_splits(splits: Iterable[Split]) -> Iterator[FileSplit]:
    """Yield those of the splits that are in files, and the parts of any that are chains."""
    for split in splits:
        if isinstance(split, Chain):
            yield from file_splits(split.parts)
        elif isinstance(split, FileSplit):
            yield split


def with_downloads(split: Split, schema: pa.Schema) -> Split:
    if isinstance(split, Chain):
        return replace(split, parts=[with_downloads(part, schema) for part in split.parts])
    return split.with_download(schema) if isinstance(split, FileSplit) else split


def file_source(files: Sequence[File], options: ReadOptions, label: str | None) -> Source:
    """Open files as a source. `label` names the target in a format such as LIBSVM, which cannot."""
    if label is not None and len(within := names_in(label)) == 1:
        label = within[0]
    # Where all are ruled out, one file must still show whether the filter makes sense.
    wanted = wanted_files(files, options) or files[:1]
    source = _source(wanted, files, options, label)
    if options.where is None or not (skipped := len(files) - len(wanted)):
        return source
    from dcoreset.sources.files.folder_keys import trusted_keys

    if (doubled := trusted_keys(source, options.where)) is None:
        return _source(files, files, options, label)
    note = f"the filter skipped {skipped:,} files unread, by their folders' keys"
    note += f", which are taken to agree with their own {listing(doubled)}" * bool(doubled)
    return replace(source, notes=[*source.notes, Note.info(note)])


def wanted_files(files: Sequence[File], options: ReadOptions) -> Sequence[File]:
    """Leave out the files that the filter rules out by their folders' keys."""
    if options.where is None or not any(file.keys for file in files):
        return files
    from dcoreset.sources.files.folder_keys import prune_by_keys

    return prune_by_keys(files, options.where, options)


def _source(
    files: Sequence[File], listed: Sequence[File], options: ReadOptions, label: str | None
) -> Source:
    """Plan `files` as one source. The other `listed` files are skipped, but their keys count."""
    schemas: dict[bytes, pa.Schema] = {}

    def plan(file: File) -> DraftPlan | FilePlan:
        planned = _plan(file, options, label)
        if not isinstance(planned, FilePlan):
            return planned
        # Thousands of files have a handful of schemas between them. Hold each once.
        schema = schemas.setdefault(planned.schema.serialize().to_pybytes(), planned.schema)
        return replace(planned, schema=schema)

    prints = dict(zip(map(id, files), fingerprints(files, options), strict=True))
    plans = _with_types(map_files(files, plan), options)
    filled = [(file, plan) for file, plan in zip(files, plans, strict=True) if plan.splits]
    if not filled:
        raise NoRows(f"{describe(files)} has no rows")

    columns: dict[str, list[pa.Field]] = {}
    headers: dict[tuple[str, ...], str] = {}
    seen = set[int]()
    folder_keys = _folder_keys(filled, [file for file in listed if id(file) not in prints], options)
    for (file, planned), keys in zip(filled, folder_keys, strict=True):
        headers.setdefault((*planned.schema.names, *keys), str(file))
        own = () if id(planned.schema) in seen else planned.schema
        seen.add(id(planned.schema))
        for field in (*own, *(key.field for key in keys.values())):
            columns.setdefault(field.name, []).append(field)
    splits, types = [], level_types(columns)
    for (file, planned), keys in zip(filled, folder_keys, strict=True):
        stand_in = _stand_in(planned.schema) if keys else ()
        splits += [
            FileSplit(file, split, keys, prints[id(file)], planned.is_text, stand_in, types)
            for split in planned.splits
        ]
    schema = pa.schema([reconciled(fields) for fields in columns.values()])
    notes = _capped_notes((note for _, planned in filled for note in planned.notes), files)
    notes += blank_notes(files)
    return Source(schema, splits, notes, headers, listed, label=filled[0][1].label)


def blank_notes(files: Sequence[File]) -> list[Note]:
    blank = [str(file) for file in files if not file.version.size]
    return [Note(f"passed over files of zero bytes: {listing(blank, 3)}")] if blank else []


def map_files(files: Sequence[F], action: Callable[[F], T]) -> list[T]:
    """Apply `action` to each file, with retries, and to many at once where that hides latency."""

    def look(file: F) -> T:
        try:
            return action(file)
        except Exception as error:
            raise damaged(file, error) if is_damage(error) else error from None

    with ThreadPoolExecutor(2 if files and files[0].location.is_local else 32) as pool:
        return list(pool.map(lambda file: file.location.retrying(lambda: look(file)), files))


def fingerprints(files: Sequence[File], options: ReadOptions) -> list[bytes | None]:
    if options.engine in (None, "local"):
        return [None] * len(files)
    return map_files(files, lambda file: fingerprint(file) if file.location.is_local else None)


def _plan(file: File, options: ReadOptions, label: str | None) -> DraftPlan | FilePlan:
    def plan_with(reader: str) -> DraftPlan | FilePlan:
        return importlib.import_module(f"dcoreset.sources.{reader}").plan(file, options, label)

    if not file.version.size:
        return FilePlan(pa.schema([]), [])
    by_suffix = _BY_SUFFIX.get(PurePosixPath(file.location.path).suffix.lower(), "text.formats")
    if by_suffix == "files.parquet":  # its footer proves it, so a look at its start can be saved
        try:
            return plan_with(by_suffix)
        except Exception as error:
            if not is_damage(error):
                raise
    with file.location.open() as stream:
        head = stream.read(min(_HEAD_BYTES, file.version.size))
    head = head if _CONTROL.search(head) else b""
    by_magic = (name for magic, name in _BY_MAGIC.items() if head.startswith(magic))
    return plan_with(next(by_magic, by_suffix))


def _with_types(plans: Sequence[DraftPlan | FilePlan], options: ReadOptions) -> list[FilePlan]:
    """Finish the text files' plans. Text has no types, so they are inferred over all the files."""
    drafts = [plan for plan in plans if not isinstance(plan, FilePlan)]
    settled: Iterator[FilePlan] = iter(())
    if drafts:
        from dcoreset.sources.text.inference import infer_types

        settled = iter(infer_types(drafts, options))
    return [plan if isinstance(plan, FilePlan) else next(settled) for plan in plans]


def _folder_keys(
    filled: Sequence[tuple[File, FilePlan]], skipped: Sequence[File], options: ReadOptions
) -> list[dict[str, KeyColumn]]:
    """Return for each file the keys that it does not hold itself. No filter changes their types."""
    values = [{k: v for k, v in f.keys.items() if k not in plan.schema.names} for f, plan in filled]
    if not any(values):
        return [{}] * len(values)
    from dcoreset.sources.files.folder_keys import infer_keys

    keys = infer_keys([*values, *(file.keys for file in skipped)], options)
    return [{name: keys[name] for name in own} for own in values]


def _stand_in(schema: pa.Schema) -> list[pa.Field]:
    """Pick the first column to count rows by. A guessed type stays text, so no cell is refused."""
    first = islice(schema, 1)
    return [pa.field(f.name, pa.string() if FROM_TEXT in marks(f) else f.type) for f in first]


def _capped_notes(notes: Iterable[Note], files: Sequence[File]) -> list[Note]:
    """Keep each note once, and not one for each of a thousand files."""
    distinct = list(dict.fromkeys(notes))
    if len(distinct) <= _MOST_NOTES:
        return distinct
    more = Note(f"{len(distinct) - _MOST_NOTES:,} more notes on {describe(files)} are not shown")
    return [*distinct[:_MOST_NOTES], more]


def fingerprint(file: File) -> bytes:
    """Digest all of a small file, or pieces from the start to the end of a larger one."""
    last, digest = max(file.version.size - _PIECE_BYTES, 0), hashlib.sha256()
    with file.location.open() as stream:
        for start in sorted({last * piece // (_PIECES - 1) for piece in range(_PIECES)}):
            digest.update(stream.read_at(_PIECE_BYTES, start))
    return digest.digest()[:12]


def check_unchanged(file: File, listed: bytes | None) -> str | None:
    """Raise unless a task finds the file that the driver listed, or a copy, which may get a note.

    `listed` is its fingerprint. Only a local file that went to a cluster has one.
    """
    if file.location.checks_reads:
        return None
    now = file.location.version()
    if now is not None and not now.contradicts(file.version):
        return None
    if listed is None:
        raise data_changed(f"{file} was rewritten or removed")
    if now is None:
        raise InputError(
            f"{file} is on the driver, but the worker {socket.gethostname()} does not find it. "
            "Unless it was removed during the run, put the data where all workers can read it: "
            "in a store such as s3://, or under the same path on each"
        )
    if now.size != file.version.size or fingerprint(file) != listed:
        raise data_changed(
            f"{file} was rewritten, or the worker {socket.gethostname()} has another file there"
        )
    return _PARTLY_COMPARED if now.size > _PIECES * _PIECE_BYTES else None


@dataclass(frozen=True)
class Provenance:
    """Which files a source reads, in words that can be stored."""

    locations: list[str]  # of every file that was listed
    digests: list[str]  # of the location and version of each file that has rows to read

    @classmethod
    def of(cls, source: Source) -> Provenance:
        read = (split.file for split in file_splits(source.splits))
        names = dict.fromkeys(
            f"{file.location.identity} {file.version.size} {file.version.stamp}" for file in read
        )
        digests = [hashlib.sha256(ascii(name).encode()).hexdigest()[:16] for name in names]
        return cls([file.location.identity for file in source.files], digests)
