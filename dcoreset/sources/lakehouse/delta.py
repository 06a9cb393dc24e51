"""Reads a Delta Lake table's log through deltalake, whose client has other options than fsspec."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
from deltalake import DeltaTable

from dcoreset.errors import listing
from dcoreset.sources.base import Snapshot
from dcoreset.sources.columns.marks import marks
from dcoreset.sources.files.manifests import DELTA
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

_STORES = ("file", "s3", "gs", "abfs")
_NEWEST_READER = 3
_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview", "variantType", "variantType-preview"),
}

# For each of fsspec's options, its names in deltalake. All may have the store's prefix there.
_OPTION_NAMES: dict[str, dict[str, tuple[str, ...]]] = {
    "s3": {
        "key": ("access_key_id",),
        "secret": ("secret_access_key",),
        "token": ("session_token", "token"),
        "profile": ("profile",),
        "endpoint_url": ("endpoint_url", "endpoint"),
        "anon": ("skip_signature",),
        "requester_pays": ("request_payer",),
    },
    "abfs": {
        "account_name": ("storage_account_name", "account_name"),
        "account_key": ("storage_account_key", "account_key", "storage_access_key", "access_key"),
        "sas_token": ("storage_sas_token", "sas_token", "storage_sas_key", "sas_key"),
        "tenant_id": ("tenant_id", "storage_tenant_id"),
        "client_id": ("client_id", "storage_client_id"),
        "client_secret": ("client_secret", "storage_client_secret"),
    },
    "gs": {"token": ("application_credentials", "service_account", "service_account_path")},
}
_PREFIXES = {"s3": "aws_", "abfs": "azure_", "gs": "google_"}
_SWITCHES = ("anon", "requester_pays")
_GOOGLE_METHODS = ("google_default", "cache", "cloud", "anon", "browser")  # as opposed to a file


def open_delta(given: Location | DeltaTable, options: StorageOptions) -> Table:
    if isinstance(given, Location):
        if given.within is not None or split_url(given.url)[0] not in _STORES:
            cause = "its log is read only from a local folder, S3, GCS or Azure; pass a DeltaTable"
            raise unreadable(given, DELTA, cause)
        if unquote(given.path) != given.path:
            cause = "deltalake would decode the % in its path, and read another folder; rename it"
            raise unreadable(given, DELTA, cause)
        options = given.fs.storage_options  # with the account that the URL names
        with library_errors(given, DELTA, options):
            own = _for_deltalake(given)
            log = DeltaTable(given.url, storage_options=own)
    else:
        log, own = given, given._storage_options or {}
        options = options or _for_fsspec(log.table_uri, own)
    url, secrets = unquote(log.table_uri).rstrip("/"), {"fsspec": options, "deltalake": own}
    urls = UrlResolver(url, lambda bucket: options)
    root, version = urls.resolve(url), log.version()

    def files_at(number: int) -> list[DataFile]:
        return _files(DeltaTable(log.table_uri, number, own), root, urls)

    def compactions(since: str) -> Iterator[Compaction]:
        with library_errors(root, DELTA, secrets):
            for number in range(int(since) + 1, version + 1):
                if _is_compaction(root.at(f"{root.path}/_delta_log/{number:020}.json")):
                    yield files_at(number - 1), files_at(number)

    with library_errors(root, DELTA, secrets):
        columns, files, name = _columns(log), _files(log, root, urls), str(log.metadata().id)
    snapshot = Snapshot("Delta Lake", root.identity, name, str(version), dict(column_keys(columns)))
    return Table(snapshot, columns, files, compactions)


def _columns(log: DeltaTable) -> tuple[TableColumn, ...]:
    metadata = log.metadata()
    mode = metadata.configuration.get("delta.columnMapping.mode", "none").lower()

    def column(field: pa.Field, parent: str) -> TableColumn:
        own, kind = marks(field), field.type
        stored = field.name if mode == "none" else own[b"delta.columnMapping.physicalName"].decode()
        key = f"{parent}/{stored}"
        if not parent and field.name in metadata.partition_columns:  # the log has its values
            return TableColumn(field.name, key, kind, None, ())
        children = tuple(column(child, key) for child in kind) if pa.types.is_struct(kind) else ()
        if mode == "id":
            number = int(own[b"delta.columnMapping.id"])
            return TableColumn(field.name, key, kind, number, (), children)
        return TableColumn(field.name, key, kind, None, (stored,), children)

    return tuple(column(field, "") for field in pa.schema(log.schema().to_arrow()))


def _files(log: DeltaTable, root: Location, urls: UrlResolver) -> list[DataFile]:
    protocol = log.protocol()
    if protocol.min_reader_version > _NEWEST_READER:
        raise unreadable(root, DELTA, f"it needs reader version {protocol.min_reader_version}")
    if unknown := sorted({*(protocol.reader_features or ())} - _FEATURES):
        raise unreadable(root, DELTA, f"it needs the features {listing(unknown)}")

    def place(uri: str) -> Location:
        is_absolute = uri.startswith("/") or ":/" in uri
        return urls.resolve(unquote(uri)) if is_absolute else root.at(f"{root.path}/{unquote(uri)}")

    actions = pa.table(log.get_add_actions())
    used = {"path", "size_bytes", "partition", "deletion_vector"}.intersection(actions.column_names)
    adds: Sequence[dict[str, Any]] = actions.select(sorted(used)).to_pylist()
    vectors = {}
    if any(add.get("deletion_vector") for add in adds):
        for batch in pa.RecordBatchReader.from_stream(log.deletion_vectors()):
            for uri, live in zip(batch["filepath"], batch["selection_vector"], strict=True):
                is_live = live.values.to_numpy(zero_copy_only=False)
                vectors[place(uri.as_py()).path] = DeletionVector.of(~is_live)
    key_of, files = {column.name: column.key for column in _columns(log)}, []
    for add in adds:
        location = place(add["path"])
        deleted, expected = vectors.get(location.path), add.get("deletion_vector") or {}
        if expected.get("cardinality", 0) != (deleted.mask(deleted.length).sum() if deleted else 0):
            raise unreadable(root, DELTA, f"the deletion vector of {location} is not as logged")
        partition = {key_of[name]: value for name, value in (add.get("partition") or {}).items()}
        files.append(DataFile.of(location, add["size_bytes"], partition, deleted))
    return files


def _is_compaction(commit: Location) -> bool:
    """Whether a commit only moves rows. Its operation's name is free text, so its files decide."""
    actions = [json.loads(line) for line in commit.read().splitlines() if line.strip()]
    moves = [action[kind] for action in actions for kind in ("add", "remove") if action.get(kind)]
    return bool(moves) and all(move.get("dataChange") is False for move in moves)


def _for_deltalake(folder: Location) -> dict[str, str]:
    store, given = split_url(folder.url)[0], folder.fs.storage_options
    options = {
        _PREFIXES[store] + names[0]: "true" if value is True else value
        for name, names in _OPTION_NAMES.get(store, {}).items()
        if (value := given.get(name)) is True or (isinstance(value, str) and value)
    }
    if options.get("google_application_credentials") in _GOOGLE_METHODS:
        return {}
    if store == "s3":
        client = folder.fs.s3.meta  # which has also heard the environment and the profile
        options |= {k: v for k, v in given.get("client_kwargs", {}).items() if "aws_" in k and v}
        if client.region_name not in (None, "aws-global"):
            options["aws_region"] = client.region_name
        if not client.endpoint_url.endswith(".amazonaws.com"):
            options["aws_endpoint_url"] = client.endpoint_url
            options["aws_allow_http"] = str(client.endpoint_url.startswith("http:")).lower()
    return options


def _for_fsspec(url: str, options: Mapping[str, str]) -> dict[str, Any]:
    store = split_url(url)[0]
    given = {k.lower().removeprefix(_PREFIXES.get(store, "")): v for k, v in options.items()}
    own: dict[str, Any] = {
        name: given[alias].lower() == "true" if name in _SWITCHES else given[alias]
        for name, aliases in _OPTION_NAMES.get(store, {}).items()
        for alias in reversed(aliases)
        if alias in given
    }
    if store == "s3" and (region := given.get("region", given.get("default_region"))):
        own["client_kwargs"] = {"region_name": region}
    return own
