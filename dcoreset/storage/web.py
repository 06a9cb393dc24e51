"""Files on a web server, which may not serve byte ranges, or even tell a file's size."""

from __future__ import annotations

import hashlib
import mmap
import re
import tempfile
import threading
import uuid
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any

import aiohttp
import pyarrow as pa
from fsspec.asyn import sync

from dcoreset.storage.location import Location, Version

_KEPT_BYTES = 2 << 30  # of the temporary folder; past this, the oldest copies are fetched again
_KEPT_FILES = 200  # each holds a file descriptor
_PATIENCE = aiohttp.ClientTimeout(sock_connect=30, sock_read=300)  # no limit on the whole download


@dataclass(frozen=True)
class _Answer:
    info: dict[str, Any]
    copy: pa.Buffer | None = None  # the whole file, if the server sent it for a range


_copies: dict[WebLocation, _Answer] = {}
_copies_lock = threading.Lock()


@dataclass(frozen=True)
class WebLocation(Location):
    """A file on the web. Without ranges, each process downloads it once to a temporary file."""

    visit: uuid.UUID = field(default_factory=uuid.uuid4, repr=False)  # a later run looks afresh

    @property
    def wildcard(self) -> re.Match[str] | None:
        return re.search(r"[*\[]", self.path.partition("?")[0])

    @property
    def has_folders(self) -> bool:
        return False

    def serves_ranges(self) -> bool:
        return self.retrying(self._answer).copy is None

    def info(self) -> dict[str, Any]:
        return self._answer().info

    def _open(self) -> pa.NativeFile:
        copy = self._answer().copy
        return super()._open() if copy is None else pa.BufferReader(copy)

    def _stream(self) -> Any:
        size = (self.pinned or Version.of(self.info())).size
        return self.fs.open(self.path, "rb", cache_type="none", size=size, headers=self._headers())

    async def _get(self, wanted: range) -> bytes:
        return await self.fs._cat_file(
            self.path, wanted.start, wanted.stop, headers=self._headers()
        )

    def _headers(self) -> dict[str, str]:
        return {**self.fs.kwargs.get("headers", {}), "Accept-Encoding": "identity"}

    def _answer(self) -> _Answer:
        answer = _copies.get(self) or sync(self.fs.loop, self._ask, {"Range": "bytes=0-0"})
        if answer.copy is not None:
            with _copies_lock:
                _copies.pop(self, None)
                sizes = [kept.info["size"] for kept in _copies.values()]
                while len(sizes) >= _KEPT_FILES or sum(sizes) > _KEPT_BYTES:
                    del _copies[next(iter(_copies))], sizes[0]
                _copies[self] = answer
        return answer

    async def _ask(self, part: dict[str, str]) -> _Answer:
        """Probe the file. fsspec's `info` calls any failure a missing file, and tests no range."""
        session = await self.fs.set_session()
        settings = {"timeout": _PATIENCE, **self.fs.kwargs, "headers": self._headers() | part}
        async with session.get(self.fs.encode_url(self.path), **settings) as response:
            headers, status = response.headers, response.status
            if status in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE):
                raise FileNotFoundError
            if not part or status not in (206, 416):  # a range, or none as the file is empty
                response.raise_for_status()
                copy, digest = await _downloaded(response)
                stamp = {"ETag": headers["ETag"]} if "ETag" in headers else {"sha256": digest}
                return _Answer({"type": "file", "size": copy.size, **stamp}, copy)
        size = headers.get("Content-Range", "").rpartition("/")[2]
        if status == 416 or not size.isdigit():
            return await self._ask({})
        stamps = {name: headers[name] for name in ("ETag", "Last-Modified") if name in headers}
        return _Answer({"type": "file", "size": int(size), **stamps})


async def _downloaded(response: aiohttp.ClientResponse) -> tuple[pa.Buffer, str]:
    """Download the body into a mapped file with no name, so that not even a crash leaves it."""
    digest = hashlib.sha256()
    with tempfile.TemporaryFile() as file:
        async for piece in response.content.iter_any():
            file.write(piece)
            digest.update(piece)
        file.flush()
        body = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if file.tell() else b""
    return pa.py_buffer(body), digest.hexdigest()[:32]
