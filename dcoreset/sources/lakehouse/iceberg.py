"""Reads an Iceberg table's metadata through pyiceberg."""

from __future__ import annotations

import gzip
import io
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import takewhile
from typing import Any
from urllib.parse import urlsplit

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyiceberg import table as iceberg
from pyiceberg.io.fsspec import FsspecFileIO
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
from pyiceberg.table.metadata import TableMetadataUtil
from pyiceberg.table.puffin import PuffinFile
from pyiceberg.table.snapshots import Operation, ancestors_of
from pyiceberg.transforms import IdentityTransform

from dcoreset.errors import InputError
from dcoreset.sources.base import Snapshot
from dcoreset.sources.files.manifests import ICEBERG, ICEBERG_METADATA
from dcoreset.sources.lakehouse.table import (
    Compaction,
    DataFile,
    DeletionVector,
    Table,
    TableColumn,
    UrlResolver,
    column_keys,
    library_errors,
    split_url,
    unreadable,
)
from dcoreset.storage.location import Location, StorageOptions
from dcoreset.storage.redaction import redact_url


def open_iceberg(given: Location | iceberg.Table, options: StorageOptions) -> Table:
    if isinstance(given, Location):
        if given.within is not None:
            raise unreadable(given, ICEBERG, "it is inside an archive or behind a cache")
        is_file = ICEBERG_METADATA.fullmatch(given.path.rpartition("/")[2])
        with library_errors(given, ICEBERG, options):
            text = (given if is_file else _current_metadata(given)).read()
            text = gzip.decompress(text) if text.startswith(b"\x1f\x8b") else text
            metadata = TableMetadataUtil.parse_raw(text.decode())
        urls = UrlResolver(given.url, lambda bucket: options)
        return _Log(metadata, _Store(urls), urls, options).table()
    properties = given.io.properties
    urls = UrlResolver(given.location(), lambda bucket: options or _for_fsspec(bucket, properties))
    secrets = {"fsspec": options, "pyiceberg": properties}
    return _Log(given.metadata, given.io, urls, secrets).table()


def _current_metadata(folder: Location) -> Location:
    """Find the highest `vN.metadata.json`: without a catalog, a commit is the rename to it.

    A catalog's writers name theirs `N-UUID.metadata.json`, and leave them even if the commit fails.
    """
    paths = folder.retrying(lambda: folder.fs.ls(f"{folder.path}/metadata", detail=False))
    names = filter(None, (ICEBERG_METADATA.fullmatch(path.rpartition("/")[2]) for path in paths))
    found = sorted((int(m["own"] or m["catalogs"]), bool(m["own"]), m[0]) for m in names)
    if not found:
        raise unreadable(folder, ICEBERG, "it has no metadata file")
    newest = folder.at(f"{folder.path}/metadata/{found[-1][2]}")
    if not all(is_own for _, is_own, _ in found):
        raise InputError(
            f"{folder} is an Iceberg table whose current snapshot only its catalog knows. Give the "
            f"metadata file that the catalog names, which may be {newest}; or, in Python, the "
            "catalog's table"
        )
    return newest


def _for_fsspec(bucket: str, properties: Mapping[str, str]) -> StorageOptions:
    """Translate the catalog's endpoint and keys, which may be the only ones that open the data."""
    if properties.get("s3.signer"):
        raise InputError(
            f"the catalog signs each request to {bucket}, which workers cannot ask it to do; "
            "give keys in storage_options"
        )
    if (store := split_url(bucket)[0]) not in ("s3", "gs", "abfs"):
        return None
    return FsspecFileIO(properties).get_fs(store, urlsplit(bucket).hostname).storage_options


@dataclass(frozen=True)
class _Store:
    """As much of pyiceberg's FileIO as reading manifests takes, with dcoreset's own options."""

    urls: UrlResolver
    location: str = ""

    def new_input(self, location: str) -> _Store:
        return _Store(self.urls, location)

    def open(self, seekable: bool = True) -> io.BytesIO:
        return io.BytesIO(self.urls.resolve(self.location).read())


@dataclass(frozen=True)
class _Log:
    metadata: Any
    file_io: Any
    urls: UrlResolver
    secrets: StorageOptions

    @property
    def name(self) -> str:
        return redact_url(self.metadata.location)

    def table(self) -> Table:
        metadata, current = self.metadata, self.metadata.current_snapshot()
        with library_errors(self.name, ICEBERG, self.secrets):
            names = dict(_stored_names(metadata.name_mapping() or ()))
            columns = tuple(_column(field, names) for field in metadata.schema().fields)
            files = self._files(current.snapshot_id) if current else []
        place = self.urls.resolve(metadata.location.rstrip("/")).identity
        version = str(current.snapshot_id) if current else "none"
        keys = dict(column_keys(columns))
        snapshot = Snapshot("Iceberg", place, str(metadata.table_uuid), version, keys)
        return Table(snapshot, columns, files, self._compactions)

    def _compactions(self, since: str) -> Iterator[Compaction]:
        ancestors = ancestors_of(self.metadata.current_snapshot(), self.metadata)
        later = [*takewhile(lambda snapshot: str(snapshot.snapshot_id) != since, ancestors)]
        with library_errors(self.name, ICEBERG, self.secrets):
            for snapshot in reversed(later):
                parent, summary = snapshot.parent_snapshot_id, snapshot.summary
                if parent is not None and getattr(summary, "operation", None) == Operation.REPLACE:
                    yield self._files(parent), self._files(snapshot.snapshot_id)

    def _files(self, snapshot_id: int) -> list[DataFile]:
        if self.metadata.snapshot_by_id(snapshot_id) is None:
            raise InputError(f"the snapshot {snapshot_id} has expired")
        scan = iceberg.DataScan(self.metadata, self.file_io, snapshot_id=snapshot_id)
        try:
            tasks = list(scan.plan_files())
        except ValueError as error:
            if "equality deletes" not in str(error):
                raise
            cause = "it has equality deletes. Compact it, or read it with Spark and pass the frame"
            raise unreadable(self.name, ICEBERG, cause) from None
        deleted, specs = self._deleted(tasks), self.metadata.specs()
        files = []
        for data in (task.file for task in tasks):
            self._check_format(data, "PARQUET")
            partition = {
                str(field.source_id): data.partition[place]
                for place, field in enumerate(specs[data.spec_id].fields)
                if isinstance(field.transform, IdentityTransform)
            }
            location, size = self.urls.resolve(data.file_path), data.file_size_in_bytes
            files.append(DataFile.of(location, size, partition, deleted.get(data.file_path)))
        return files

    def _deleted(self, tasks: Iterable[Any]) -> dict[str, DeletionVector | None]:
        """Find each data file's deleted rows. A delete file is read once, and counts as planned."""
        applies: dict[Any, dict[str, int]] = defaultdict(dict)
        for task in tasks:
            for deletes in task.delete_files:
                applies[deletes][task.file.file_path] = task.file.record_count
        found: dict[str, DeletionVector | None] = {}
        for deletes, rows in applies.items():
            self._check_format(deletes, "PARQUET", "PUFFIN")
            for path, positions in _positions(self.urls.resolve(deletes.file_path).read()):
                if path in rows:
                    earlier = found.get(path)
                    mask = earlier.mask(rows[path]) if earlier else np.zeros(rows[path], bool)
                    mask[positions] = True
                    found[path] = DeletionVector.of(mask)
        return found

    def _check_format(self, file: Any, *readable: str) -> None:
        path = redact_url(file.file_path)
        if file.file_format.name not in readable:
            cause = f"{path} is {file.file_format.name}, and only Parquet is read"
            raise unreadable(self.name, ICEBERG, cause)
        if file.key_metadata:
            raise unreadable(self.name, ICEBERG, f"{path} is encrypted")


def _positions(deletes: bytes) -> Iterator[tuple[str, Any]]:
    """Yield the deleted rows of each data file, from deletion vectors or from position deletes."""
    if not deletes.startswith(b"PAR1"):
        for vector in deletion_vectors_from_puffin_file(PuffinFile(deletes)):
            chunks = (chunk for chunk in vector.to_vector().chunks if len(chunk))
            yield from ((vector.referenced_data_file, chunk.to_numpy()) for chunk in chunks)
        return
    reader = pq.ParquetFile(pa.BufferReader(deletes), read_dictionary=["file_path"])
    rows = reader.read(["file_path", "pos"]).unify_dictionaries()
    by_file = rows.group_by("file_path").aggregate([("pos", "list")])
    for path, positions in zip(by_file["file_path"], by_file["pos_list"], strict=True):
        yield path.as_py(), positions.values.to_numpy()


def _column(field: Any, names: Mapping[int, tuple[str, ...]]) -> TableColumn:
    kind, number = field.field_type, field.field_id
    return TableColumn(
        name=field.name,
        key=str(number),
        type=schema_to_pyarrow(kind, include_field_ids=False),
        field_id=number,
        stored_names=names.get(number, ()),
        children=tuple(_column(child, names) for child in kind.fields) if kind.is_struct else (),
        default=None if kind.is_struct else field.initial_default,
    )


def _stored_names(mapping: Iterable[Any]) -> Iterator[tuple[int, tuple[str, ...]]]:
    """Yield what each column is called in files that were added to the table as they were."""
    for mapped in mapping:
        yield mapped.field_id, tuple(mapped.names)
        yield from _stored_names(mapped.fields)
