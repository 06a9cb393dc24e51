"""Keeping credentials out of messages, reports and stored paths."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

_SECRET_NAME = re.compile("key|secret|token|passw|credential|connection|auth", re.IGNORECASE)
_URL_SECRETS = re.compile(r"(?<=://)[^/@\s]+@|\?[\w.-]+=[^\s'\"]*")


def redact(text: str, options: Mapping[str, Any] | None = None) -> str:
    """Remove what may be a credential: URL users and queries, and secret options and variables."""
    environment = {k: v for k, v in os.environ.items() if k.startswith(("AWS_", "AZURE_"))}
    for secret in _secrets({**environment, **(options or {})}):
        text = text.replace(secret, "***")
    return _URL_SECRETS.sub("", text)


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and len(value) >= 8 and _SECRET_NAME.search(name):
            yield value
