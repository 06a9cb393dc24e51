"""How a coreset's file holds `update`'s list of files. A long one would burst Parquet's footer.

So it lies between the last row group and the footer, where no Parquet reader looks.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Sequence
from typing import Any

from dcoreset.budgets import BUDGETS
from dcoreset.results.coreset import Input

_ENDING_BYTES = 8  # the footer's length, then PAR1


def is_apart(inputs: Sequence[Input]) -> bool:
    return len(inputs) > BUDGETS.footer_inputs


def packed(inputs: Sequence[Input]) -> tuple[Any, bytes]:
    """What goes in the header, and what goes before the footer."""
    entries = [vars(entry) for entry in inputs]
    if not is_apart(inputs):
        return entries, b""
    block = zlib.compress(json.dumps(entries).encode(), 1)
    return {"bytes": len(block), "checksum": zlib.crc32(block)}, block


def inserted(parquet: bytes, block: bytes) -> bytes:
    start = _footer_start(parquet)
    return b"".join([parquet[:start], block, parquet[start:]])


def unpacked(stored: Any, parquet: bytes) -> list[Input]:
    if isinstance(stored, dict):
        end = _footer_start(parquet)
        if zlib.crc32(block := parquet[end - stored["bytes"] : end]) != stored["checksum"]:
            raise ValueError("its list of files is not the one that was saved")
        stored = json.loads(zlib.decompress(block))
    return [Input(**entry) for entry in stored]


def _footer_start(parquet: bytes) -> int:
    return len(parquet) - _ENDING_BYTES - int.from_bytes(parquet[-_ENDING_BYTES:-4], "little")
