"""What goes wrong in a store: whose fault it is, and how to say so without a secret."""

from __future__ import annotations

import errno
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from dcoreset.errors import InputError
from dcoreset.storage.redaction import redact

T = TypeVar("T")

_USERS_FAULT = (PermissionError, IsADirectoryError, NotADirectoryError)
_ASKING_TO_WAIT = (408, 429)  # the HTTP statuses below 500 that are worth another try


class StorageError(OSError):
    """A store failed for a reason that is not the input's fault. The message holds no secrets."""


def explained(error: BaseException, name: str, options: Mapping[str, Any] | None) -> Exception:
    """Turn a store's fault into an InputError, or into a StorageError if it may pass."""
    if isinstance(error, FileNotFoundError):
        # fsspec reports whatever a web server answers as a missing file.
        cause = error.__cause__
        if not type(cause).__module__.startswith("aiohttp") or getattr(cause, "status", 0) == 404:
            return InputError(f"{name} does not exist")
        error = cause or error
    if isinstance(status := getattr(error, "status", None), int):
        said = f"HTTP {status} {getattr(error, 'message', '')}"
        is_refusal = 400 <= status < 500 and status not in _ASKING_TO_WAIT
    else:
        said = getattr(error, "strerror", None) or str(error) or type(error).__name__
        is_refusal = isinstance(error, _USERS_FAULT) or "Credentials" in type(error).__name__
    if type(error).__name__.startswith("InvalidU"):  # aiohttp's message is the URL itself
        said, is_refusal = "the URL is not valid", True
    said = redact(said, options).strip()
    if is_refusal:
        return InputError(f"cannot access {name}: {said}")
    return StorageError(f"{name}: {said}")


def wrong_option(error: BaseException, options: Mapping[str, Any] | None) -> InputError | None:
    """Make the error for a storage option that the store's client refused, if `error` is that."""
    said = str(error.__cause__ or error)
    if said.startswith("Invalid endpoint"):
        return InputError("the store's endpoint_url is not a URL such as https://host:9000")
    nested = (key for own in (options or {}).values() if isinstance(own, Mapping) for key in own)
    found = re.search(r"unexpected keyword argument '(.+?)'", said)
    if not found or found[1] not in {*(options or {}), *nested}:
        return None
    return InputError(
        f"unknown storage option {found[1]!r}. The options are those of the store's fsspec file "
        "system; for S3 they include key, secret, token, profile, endpoint_url and anon"
    )


def with_errno(function: Callable[..., T]) -> Callable[..., T]:
    """Give an errno to a store's OSErrors, as Arrow reports bad bytes as an OSError with none."""

    def call(*arguments: Any, **keywords: Any) -> T:
        try:
            return function(*arguments, **keywords)
        except OSError as error:
            error.errno = error.errno or errno.EIO
            raise

    return call


def from_storage(error: Exception) -> bool:
    clients = ("botocore", "aiobotocore", "aiohttp", "azure", "gcsfs", "fsspec")
    return isinstance(error, OSError) or type(error).__module__.startswith(clients)
