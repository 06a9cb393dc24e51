"""A table's snapshot, in terms that suit both formats, and what it has gained since another."""

from __future__ import annotations

import hashlib
import re
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem, make_path_posix
from numpy.typing import NDArray

from dcoreset.errors import InputError, listing
from dcoreset.sources.base import File, Snapshot
from dcoreset.sources.columns.fields import source_schema
from dcoreset.sources.columns.kinds import plain
from dcoreset.sources.files.readers import map_files
from dcoreset.storage.faults import StorageError, explained
from dcoreset.storage.location import Location, StorageOptions, Version
from dcoreset.storage.redaction import redact, redact_url
from dcoreset.storage.urls import location_of

Partition: TypeAlias = Mapping[str, Any]  # a file's partition values, by their columns' keys

_LOGGED = "logged:"  # a table never rewrites a file, so its log has no stamp to give
_AUTHORITY = re.compile(r"([A-Za-z][\w+.-]+):(//[^/]*)?(?=/)")
_SPELLINGS = {"s3a": "s3", "s3n": "s3", "gcs": "gs", "abfss": "abfs", "az": "abfs", "local": "file"}


@dataclass(frozen=True)
class TableColumn:
    """A table's column, which a file may lack, or hold under an older name or narrower type."""

    name: str
    key: str  # stays the same when the column is renamed
    type: pa.DataType
    field_id: int | None  # how a file with field ids knows it
    stored_names: tuple[str, ...]  # how any other file does
    children: tuple[TableColumn, ...] = ()  # a struct's fields
    default: Any = None  # for the files that were written before it was added

    @property
    def field(self) -> pa.Field:
        kind = pa.struct([child.field for child in self.children]) if self.children else self.type
        return pa.field(self.name, pa.string() if kind == pa.large_string() else plain(kind))


def column_keys(columns: Sequence[TableColumn], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield each name that a run can use, with its column's key. A column wins over a field."""
    for column in columns:
        yield from column_keys(column.children, f"{prefix}{column.name}.")
    yield from ((prefix + column.name, column.key) for column in columns)


@dataclass(frozen=True)
class DeletionVector:
    """A bit for each row of a file up to its last deleted one, compressed, as tasks carry them."""

    packed: bytes
    length: int

    @classmethod
    def of(cls, is_deleted: NDArray[np.bool_]) -> DeletionVector | None:
        if not is_deleted.any():
            return None
        length = len(is_deleted) - int(is_deleted[::-1].argmax())
        return cls(zlib.compress(np.packbits(is_deleted[:length]).tobytes()), length)

    def mask(self, rows: int) -> NDArray[np.bool_]:
        """Whether each of the first `rows` rows is deleted."""
        bits = np.frombuffer(zlib.decompress(self.packed), np.uint8)
        return np.unpackbits(bits, count=rows).view(np.bool_)

    @property
    def digest(self) -> str:
        return hashlib.sha256(zlib.decompress(self.packed)).hexdigest()[:16]


@dataclass(frozen=True)
class DataFile(File):
    partition: Partition = field(default_factory=dict)
    deleted: DeletionVector | None = None

    @classmethod
    def of(
        cls, location: Location, size: int, partition: Partition, deleted: DeletionVector | None
    ) -> DataFile:
        version = Version(size, _LOGGED)
        return cls(location.pin(version), version, partition=partition, deleted=deleted)

    @property
    def stamp(self) -> str:
        """A text that tells which of the file's rows are live."""
        return _LOGGED + (self.deleted.digest if self.deleted else "")


# The live files before and after a commit that moved rows, and changed none.
Compaction: TypeAlias = tuple[Sequence[DataFile], Sequence[DataFile]]


@dataclass(frozen=True)
class Table:
    snapshot: Snapshot
    columns: Sequence[TableColumn]
    files: Sequence[DataFile]
    compactions: Callable[[str], Iterator[Compaction]]  # since a version, the oldest first

    @property
    def schema(self) -> pa.Schema:
        return source_schema(pa.schema(column.field for column in self.columns))


@contextmanager
def library_errors(name: object, kind: str, options: StorageOptions) -> Iterator[None]:
    """Turn a table library's many failures into our own errors, with no credentials in them."""
    try:
        yield
    except (InputError, StorageError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and not isinstance(error, FileNotFoundError):
            raise explained(error, str(name), options) from None
        cause = redact(" ".join(str(error).split()), options)[:400] or type(error).__name__
        raise unreadable(name, kind, cause) from None


def unreadable(name: object, kind: str, cause: str) -> InputError:
    return InputError(f"{name} is {kind} table that dcoreset cannot read: {cause}")


@dataclass(frozen=True)
class UrlResolver:
    """Follows the URLs in a log, which may name any, but only in the table's own kind of store."""

    table: str  # its URL
    options: Callable[[str], StorageOptions]  # for a bucket's URL
    _buckets: dict[str, Location] = field(default_factory=dict)

    def resolve(self, url: str) -> Location:
        (store, authority), (own, _) = split_url(url), split_url(self.table)
        if store != own:
            raise InputError(
                f"{redact_url(self.table)} lists {redact_url(url)}, which is in another kind of "
                "store. If the table was copied, its files still name the old place"
            )
        inside = _AUTHORITY.sub("", url, count=1) if _AUTHORITY.match(url) else url
        if store == "file":
            return Location(LocalFileSystem(), make_path_posix(inside))
        if (bucket := f"{store}:{authority or '//'}/") not in self._buckets:
            self._buckets[bucket] = location_of(bucket, self.options(bucket))
        top = self._buckets[bucket]
        return top.at(top.path.rstrip("/") + inside)


def split_url(url: str) -> tuple[str, str]:
    """Return the kind of store, as fsspec calls it, and `//` with any bucket or host."""
    if not (found := _AUTHORITY.match(url)):
        return "file", ""
    return _SPELLINGS.get(found[1].lower(), found[1].lower()), found[2] or ""


class Diverged(Exception):
    """The table is not the earlier one plus rows that can be read. The message says why."""


def appended(
    table: Table, earlier: Snapshot, known: Mapping[str, str], used: Iterable[str]
) -> list[DataFile]:
    """Find the files of the new rows. `known` has the stamp of each file that was live before.

    While every known file is live, with the same rows deleted, the others hold exactly the new
    rows. A compaction mixes old rows with new ones, but changes none: the new files are found just
    before it, and the files after it are then all known.
    """
    now = table.snapshot
    if now.id != earlier.id:
        raise Diverged("it is another table, or was made anew")
    if moved := [name for name in used if now.columns.get(name) != earlier.columns.get(name)]:
        raise Diverged(f"columns were renamed, dropped or replaced: {listing(moved)}")
    new: list[DataFile] = []
    if _lost(known, table.files):
        try:
            for before, after in table.compactions(earlier.version):
                new += _beyond(known, before)
                known = _stamps(after)
        except InputError as error:
            raise Diverged(f"files went, and its history does not tell why: {error}") from None
    live = _beyond(known, table.files)
    if None in map_files(new, lambda file: file.location.version()):
        raise Diverged("new rows were compacted with old ones, and their own files are gone")
    return [*new, *live]


def _beyond(known: Mapping[str, str], files: Sequence[DataFile]) -> list[DataFile]:
    if lost := _lost(known, files):
        raise Diverged(f"rows were deleted or rewritten, in {listing(lost, 3)}")
    return [file for file in files if file.location.identity not in known]


def _lost(known: Mapping[str, str], files: Sequence[DataFile]) -> list[str]:
    return sorted(path for path, _ in known.items() - _stamps(files).items())


def _stamps(files: Sequence[DataFile]) -> dict[str, str]:
    return {file.location.identity: file.stamp for file in files}
