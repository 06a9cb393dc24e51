"""Files on S3, where one request can both check a file's version and read or write it."""

from __future__ import annotations

import io
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from botocore.exceptions import ParamValidationError  # type: ignore[import-untyped]
from fsspec.asyn import sync

from dcoreset.errors import data_changed
from dcoreset.storage.location import Location, Version

_OVERTAKEN = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey")
_CONNECTIONS = 64  # botocore's own 10 would hold back the requests that are made ahead


@dataclass(frozen=True)
class S3Location(Location):
    def __post_init__(self) -> None:
        """Widen a client that is yet to connect. As an option, it would make another client."""
        if "max_pool_connections" not in (settings := self.fs.config_kwargs):
            self.fs.config_kwargs = {**settings, "max_pool_connections": _CONNECTIONS}

    @property
    def checks_reads(self) -> bool:
        return self.pinned is not None

    def _stream(self) -> Any:
        return super()._stream() if self.pinned is None else _Object(self, self.pinned)

    def _look_at_bucket(self, bucket: str) -> None:
        self.fs.call_s3("head_bucket", Bucket=bucket)

    def replace_if(self, seen: Version | None, data: bytes) -> bool:
        kind, _, tag = seen.stamp.partition(":") if seen else ("ETag", "", "")
        condition = {"IfMatch": f'"{tag}"'} if seen else {"IfNoneMatch": "*"}

        def put() -> bool | None:
            """Write on condition. Return None if the server, or botocore, knows no such thing."""
            try:
                self.fs.call_s3("put_object", **self._address(), Body=data, **condition)
            except ParamValidationError:
                return None
            except OSError as error:
                if _code(error) not in (*_OVERTAKEN, "NotImplemented"):
                    raise
                return False if _code(error) in _OVERTAKEN else None
            return True

        if self.version() != seen:  # some servers accept a condition and ignore it
            return False
        is_written = self.retrying(put) if kind == "ETag" else None
        self.fs.invalidate_cache(self.path)
        return super().replace_if(seen, data) if is_written is None else is_written

    def _address(self) -> dict[str, str]:
        bucket, key, version = self.fs.split_path(self.path)
        return {"Bucket": bucket, "Key": key, **({"VersionId": version} if version else {})}

    async def _get(self, wanted: range) -> bytes:
        """Fetch a range of the pinned version. s3fs would ask for the size, or hide the version."""
        assert self.pinned is not None
        changed = data_changed(f"{self} was rewritten or removed")
        request = {**self._address(), **self.fs.req_kw, "Range": f"bytes={wanted[0]}-{wanted[-1]}"}
        try:
            response = await self.fs._call_s3("get_object", **request)
        except OSError as error:
            if _code(error) not in ("NoSuchKey", "InvalidRange"):
                raise
            raise changed from None
        with closing(response["Body"]) as body:
            size = int(response["ContentRange"].rpartition("/")[2])
            stamp = {"ETag": response["ETag"]} if "ETag" in response else {}
            if Version.of({"size": size, **stamp}).contradicts(self.pinned):
                raise changed
            return await body.read()


class _Object(io.RawIOBase):
    """One version of an object. Each read is one request."""

    def __init__(self, location: S3Location, version: Version) -> None:
        self._location, self._version, self._position = location, version, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._version.size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        location, start, end = self._location, self._position, self._version.size
        stop = end if size < 0 else min(start + size, end)
        if stop <= start:
            return b""
        data = sync(location.fs.loop, location._get, range(start, stop))
        self._position = stop
        return data


def _code(error: OSError) -> str | None:
    """S3's own name for an error, which s3fs has translated."""
    return getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
