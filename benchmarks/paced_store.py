"""The benchmarks' tables as a read-only S3 bucket on loopback, as slow as one in a cloud.

`python -m benchmarks.paced_store FOLDER` prints the address, and serves until its input is closed.
"""

from __future__ import annotations

import asyncio
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from unittest import mock
from urllib.parse import parse_qs, unquote
from xml.sax.saxutils import escape

BUCKET = "tables"
FIRST_BYTE_SECONDS = 0.04
BYTES_PER_SECOND = 80_000_000  # on one connection
_BURST_BYTES = 1 << 20


@contextmanager
def paced_store(folder: Path) -> Iterator[None]:
    """Run the store, and point this process's and its children's S3 clients at it alone."""
    command = [sys.executable, "-m", __name__, str(folder)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as store:
        assert store.stdout is not None
        others = {name: own for name, own in os.environ.items() if not name.startswith("AWS_")}
        settings = {
            "AWS_ENDPOINT_URL": store.stdout.readline().decode().strip(),
            "AWS_ACCESS_KEY_ID": "benchmark",
            "AWS_SECRET_ACCESS_KEY": "benchmark",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        with mock.patch.dict(os.environ, others | settings, clear=True):
            yield


def _head(status: int, length: int, *headers: str) -> bytes:
    lines = [f"HTTP/1.1 {status} -", f"Content-Length: {length}", *headers, "", ""]
    return "\r\n".join(lines).encode()


def _listing(root: Path, prefix: str) -> bytes:
    """List the files in a folder that has no subfolders."""
    folder, _, start = prefix.rpartition("/")
    files = sorted(own for own in (root / folder).glob(f"{start}*") if own.is_file())
    entries = "".join(
        f"<Contents><Key>{escape(str(own.relative_to(root)))}</Key>"
        f'<Size>{own.stat().st_size}</Size><ETag>"1"</ETag></Contents>'
        for own in files
    )
    page = f"<ListBucketResult><KeyCount>{len(files)}</KeyCount>{entries}</ListBucketResult>"
    return page.encode()


async def _send(file: Path, wanted: range, writer: asyncio.StreamWriter) -> None:
    loop = asyncio.get_running_loop()
    started = loop.time()
    with file.open("rb") as stream:
        for start in wanted[::_BURST_BYTES]:
            stop = min(start + _BURST_BYTES, wanted.stop)
            await asyncio.sleep(started + (stop - wanted.start) / BYTES_PER_SECOND - loop.time())
            await loop.sendfile(writer.transport, stream, start, stop - start)


async def _answer(root: Path, request: str, writer: asyncio.StreamWriter) -> None:
    first, *lines = request.strip().splitlines()
    method, target, _ = first.split()
    path, _, query = target.partition("?")
    file = (root / unquote(path).removeprefix(f"/{BUCKET}").strip("/")).resolve()
    await asyncio.sleep(FIRST_BYTE_SECONDS)
    if file == root:
        page = _listing(root, parse_qs(query).get("prefix", [""])[0]) * (method == "GET")
        writer.write(_head(200, len(page)) + page)
    elif not (file.is_file() and file.is_relative_to(root)):
        writer.write(_head(404, 0))
    else:
        wanted = range(size := file.stat().st_size)
        status, headers = 200, ['ETag: "1"']
        for line in (own for own in lines if own.lower().startswith("range:")):
            start, last = map(int, line.partition("=")[2].split("-"))
            status, wanted = 206, wanted[start : last + 1]
            headers.append(f"Content-Range: bytes {start}-{wanted[-1]}/{size}")
        writer.write(_head(status, len(wanted), *headers))
        if method == "GET":
            await _send(file, wanted, writer)


async def _converse(root: Path, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with suppress(asyncio.IncompleteReadError, ConnectionError):  # the client has gone
        while True:
            await _answer(root, (await reader.readuntil(b"\r\n\r\n")).decode(), writer)
    writer.close()


async def _serve(root: Path) -> None:
    server = await asyncio.start_server(partial(_converse, root), "127.0.0.1", 0)
    print(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}", flush=True)
    await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    asyncio.run(_serve(Path(sys.argv[1]).resolve()))
