"""Reading from a store, where a request costs as much as megabytes of transfer."""

from __future__ import annotations

import io
from typing import Any

from dcoreset.storage.faults import with_errno

_FIRST_AHEAD = 256 << 10  # enough for all that is guessed from the top of a file
_MOST_AHEAD = 16 << 20
_LARGE_READ = 1 << 20  # whoever asks for this much knows what they need


class ReadAhead(io.RawIOBase):
    """A stream whose small reads come from a buffer, which grows while they follow one another."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._position = 0
        self._start, self._held = 0, b""  # `_stream` stands at the end of what is held
        self._ahead = _FIRST_AHEAD

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            self._stream.seek(0, io.SEEK_END)
            self._start, self._held = self._stream.tell(), b""
        self._position = offset + (0, self._position, self._start)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        skipped = self._position - self._start
        data = self._held[skipped : None if size < 0 else skipped + size] if skipped >= 0 else b""
        if len(data) != size:
            data += self._fetch(self._position + len(data), size - len(data) if size > 0 else -1)
        self._position += len(data)
        return data

    def _fetch(self, start: int, size: int) -> bytes:
        ahead = 0
        if start != self._start + len(self._held):
            self._stream.seek(start)
            self._ahead = _FIRST_AHEAD
        elif size < _LARGE_READ:
            ahead, self._ahead = self._ahead, min(4 * self._ahead, _MOST_AHEAD)
        self._start = start
        self._held = with_errno(self._stream.read)(size if size < 0 else max(size, ahead))
        return self._held if size < 0 else self._held[:size]

    def close(self) -> None:
        self._held = b""
        self._stream.close()
        super().close()
