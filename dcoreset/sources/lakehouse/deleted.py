"""The rows of a file that a table has deleted without rewriting it."""

from __future__ import annotations

import hashlib
import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Deleted:
    """A bit for each row up to the last deleted one, compressed, as tasks are sent their own."""

    packed: bytes
    length: int

    @classmethod
    def of(cls, is_deleted: NDArray[np.bool_]) -> Deleted | None:
        if not is_deleted.any():
            return None
        length = len(is_deleted) - int(is_deleted[::-1].argmax())
        return cls(zlib.compress(np.packbits(is_deleted[:length]).tobytes()), length)

    def mask(self, rows: int) -> NDArray[np.bool_]:
        """Whether each of the first `rows` rows is deleted."""
        bits = np.frombuffer(zlib.decompress(self.packed), np.uint8)
        return np.unpackbits(bits, count=rows).view(np.bool_)

    @property
    def digest(self) -> str:
        return hashlib.sha256(zlib.decompress(self.packed)).hexdigest()[:16]
