"""Where the URLs in a table's log lead."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field

from fsspec.implementations.local import LocalFileSystem, make_path_posix

from dcoreset.errors import InputError
from dcoreset.storage.location import Location, StorageOptions
from dcoreset.storage.redaction import redact_url
from dcoreset.storage.urls import location_of

_AUTHORITY = re.compile(r"([A-Za-z][\w+.-]+):(//[^/]*)?(?=/)")
_SPELLINGS = {"s3a": "s3", "s3n": "s3", "gcs": "gs", "abfss": "abfs", "az": "abfs", "local": "file"}


@dataclass(frozen=True)
class Places:
    """A log may name any URL. Only those in the table's own kind of store are followed."""

    table: str  # its URL
    options: Callable[[str], StorageOptions]  # for a bucket's URL
    _buckets: dict[str, Location] = field(default_factory=dict)

    def of(self, url: str) -> Location:
        (store, authority), (own, _) = split(url), split(self.table)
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


def split(url: str) -> tuple[str, str]:
    """The kind of store, as fsspec calls it, and `//` with the bucket or the host, if any."""
    if not (found := _AUTHORITY.match(url)):
        return "file", ""
    return _SPELLINGS.get(found[1].lower(), found[1].lower()), found[2] or ""
