"""deltalake reads a table's log with a client of its own, whose options are not fsspec's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dcoreset.sources.lakehouse.places import split
from dcoreset.storage.location import Location

# For each of fsspec's options, its names in deltalake. All may have the store's prefix there.
_NAMES: dict[str, dict[str, tuple[str, ...]]] = {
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


def for_deltalake(folder: Location) -> dict[str, str]:
    store, given = split(folder.url)[0], folder.fs.storage_options
    options = {
        _PREFIXES[store] + names[0]: "true" if value is True else value
        for name, names in _NAMES.get(store, {}).items()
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


def for_fsspec(url: str, options: Mapping[str, str]) -> dict[str, Any]:
    store = split(url)[0]
    given = {k.lower().removeprefix(_PREFIXES.get(store, "")): v for k, v in options.items()}
    own: dict[str, Any] = {
        name: given[alias].lower() == "true" if name in _SWITCHES else given[alias]
        for name, aliases in _NAMES.get(store, {}).items()
        for alias in reversed(aliases)
        if alias in given
    }
    if store == "s3" and (region := given.get("region", given.get("default_region"))):
        own["client_kwargs"] = {"region_name": region}
    return own
