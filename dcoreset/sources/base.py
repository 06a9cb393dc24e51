"""A source is a schema and a frozen list of splits. A split yields Arrow batches."""

from __future__ import annotations

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeAlias

import pyarrow as pa

from dcoreset.errors import InputError, Note
from dcoreset.sources.columns.marks import CLASH, marks
from dcoreset.storage.location import Location, Version

if TYPE_CHECKING:
    from dcoreset.sources.expressions.filter import Filter

NOTE = b"dcoreset note"  # in a batch's metadata: what its reader has to tell the user
SMALL_BYTES = 4 << 20  # a store sends so much in about the time that another request would take


class Split(Protocol):
    """Some rows that one task reads. It must pickle."""

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        """Read the columns that `schema` names. Only text needs parsing to the types it gives."""

    def locate(self, row: int) -> str:
        """Say where a person can find this split's `row`."""


@dataclass(frozen=True)
class File:
    location: Location
    version: Version
    keys: Mapping[str, str | None] = field(default_factory=dict)  # from key=value folders

    def __str__(self) -> str:
        return str(self.location)


# Told which of a file's bytes will be read. It gives back the file, to be read from their download.
Fetch: TypeAlias = Callable[[Iterable[range]], File]


class FilePart(Split, Protocol):
    """A split of one file, as its format's reader cuts it."""

    def fetched(self, schema: pa.Schema, fetch: Fetch) -> Self:
        """Call `fetch` with the bytes that hold these columns, and read from what it returns."""


@dataclass(frozen=True)
class Snapshot:
    """The state of a Delta Lake or Iceberg table that was read."""

    format: str
    table: str  # where it is
    id: str  # the table's own, which stays when it moves and changes when it is made anew
    version: str  # Delta's version, or Iceberg's snapshot id
    columns: Mapping[str, str]  # for each name, what identifies its column through renames

    @property
    def note(self) -> Note:
        return Note.info(f"read the {self.format} table {self.table} at version {self.version}")


@dataclass(frozen=True)
class Source:
    schema: pa.Schema
    splits: Sequence[Any]  # of Split; for a Dask collection, its partitions' numbers
    notes: Sequence[Note] = ()
    headers: Mapping[tuple[str, ...], str] = field(default_factory=dict)  # names -> who has them
    files: Sequence[File] = ()
    engine: str | None = None  # the only engine that can read it
    frame: Any = None  # a Spark DataFrame, or a function that cuts a Dask collection
    label: str | None = None  # the target, in a format that sets one apart
    snapshots: Sequence[Snapshot] = ()
    where: Filter | None = None  # the splits still have all their rows; each pass applies it
    title: str = "the table"  # what a message calls it, unless it is in files

    @property
    def name(self) -> str:
        if self.snapshots:
            return self.snapshots[0].table
        return describe(self.files) if self.files else self.title

    def check_columns(self, used: Sequence[str]) -> None:
        """Refuse a used column that some part lacks, has twice, or holds in a clashing type."""
        for header, owner in (self.headers or {tuple(self.schema.names): self.name}).items():
            counts = Counter(header)
            for name in used:
                if counts[name] > 1:
                    raise InputError(f"{owner} has the column {name!r} twice; rename one")
                if not counts[name]:
                    raise InputError(
                        f"{owner} lacks the column {name!r}; "
                        "leave out the file, or choose other columns with --features"
                    )
        for column in self.schema:
            if (clash := marks(column).get(CLASH)) and column.name in used:
                raise InputError(
                    f"{self.name}: the files differ in the column {column.name!r}, which holds "
                    f"{clash.decode()}; write them alike, or choose other columns with --features"
                )

    def column(self, name: str) -> pa.Field:
        return self.schema.field(self.schema.get_all_field_indices(name)[0])


@dataclass(frozen=True)
class FilePlan:
    """What a reader makes of one file. A file with no rows has no splits."""

    schema: pa.Schema
    splits: Sequence[FilePart]
    notes: Sequence[Note] = ()
    label: str | None = None
    is_text: bool = False  # so that every reading has to parse it


def describe(files: Sequence[File]) -> str:
    return str(files[0]) + f" (and {len(files) - 1:,} more)" * (len(files) > 1)


def damaged(file: File, cause: object) -> InputError:
    if str(cause).startswith("Unrecognized type"):  # such as the views that Polars writes text in
        return InputError(f"{file} has a type that pyarrow {pa.__version__} lacks; upgrade pyarrow")
    return InputError(f"{file} is cut off or damaged: {str(cause).splitlines()[0]}")


def is_damage(error: Exception) -> bool:
    """Whether a decoder rejected the bytes, as opposed to the store failing to deliver them."""
    is_from_arrow = type(error) is OSError and error.errno is None
    return is_from_arrow or isinstance(error, pa.ArrowInvalid | EOFError)


@contextmanager
def readable_types(file: File) -> Iterator[None]:
    """Explain why Arrow cannot open a file at all: one column has a type that it lacks."""
    try:
        yield
    except pa.ArrowNotImplementedError as error:
        advice = "write it again with that column cast, or left out"
        raise InputError(f"{file} has a type that Arrow cannot read ({error}); {advice}") from None


@dataclass
class Chain:
    """Consecutive splits as one, for a pass whose cost lies in its summaries, not in its rows."""

    parts: Sequence[Split]
    _starts: list[int] = field(default_factory=list)  # of the parts that were last read

    def batches(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        self._starts, rows = [], 0
        for part in self.parts:
            self._starts.append(rows)
            for batch in part.batches(schema):
                yield batch
                rows += len(batch)

    def locate(self, row: int) -> str:
        place = max(bisect_right(self._starts, row) - 1, 0)
        return self.parts[place].locate(row - self._starts[place])


def chained(source: Source, length: int) -> Source:
    if length < 2:
        return source
    starts = range(0, len(source.splits), length)
    return replace(source, splits=[Chain(source.splits[i : i + length]) for i in starts])
