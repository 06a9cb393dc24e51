"""One snapshot of a table, in terms that suit both formats."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from dcoreset.errors import InputError
from dcoreset.sources.base import File, Snapshot
from dcoreset.sources.lakehouse.columns import TableColumn
from dcoreset.sources.lakehouse.deleted import Deleted
from dcoreset.storage.faults import StorageError, explained
from dcoreset.storage.location import Location, StorageOptions, Version
from dcoreset.storage.redaction import redact

_LOGGED = "logged:"  # a table never rewrites a file, so its log has no stamp to give


@dataclass(frozen=True)
class DataFile(File):
    partition: Mapping[str, Any] = field(default_factory=dict)  # values, by their columns' keys
    deleted: Deleted | None = None

    @classmethod
    def of(
        cls, location: Location, size: int, partition: Mapping[str, Any], deleted: Deleted | None
    ) -> DataFile:
        version = Version(size, _LOGGED)
        return cls(location.pin(version), version, partition=partition, deleted=deleted)

    @property
    def stamp(self) -> str:
        """Tells which of its rows are live."""
        return _LOGGED + (self.deleted.digest if self.deleted else "")


# The live files before and after a commit that moved rows, and changed none.
Compaction: TypeAlias = tuple[Sequence[DataFile], Sequence[DataFile]]


@dataclass(frozen=True)
class Table:
    snapshot: Snapshot
    columns: Sequence[TableColumn]
    files: Sequence[DataFile]
    compactions: Callable[[str], Iterator[Compaction]]  # since a version, the oldest first


@contextmanager
def library_errors(name: object, kind: str, options: StorageOptions) -> Iterator[None]:
    """The libraries fail in many ways, and their messages may hold credentials."""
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
