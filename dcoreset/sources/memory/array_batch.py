"""A dense NumPy matrix that passes for an Arrow batch, to spare two transposing copies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.maths.algebra.matrix import Floats


@dataclass(frozen=True)
class ArrayBatch:
    matrix: Any
    places: Mapping[str, int]  # of the matrix's columns
    extras: Mapping[str, Any]

    def __len__(self) -> int:
        return len(self.matrix)

    @property
    def nbytes(self) -> int:
        return self.matrix.nbytes

    def column(self, name: str) -> pa.Array:
        return pa.array(
            self.extras[name] if name in self.extras else self.matrix[:, self.places[name]]
        )

    def slice(self, start: int, length: int) -> ArrayBatch:
        return self.take(np.s_[start : start + length])

    def take(self, rows: Any) -> ArrayBatch:
        rows = rows if isinstance(rows, slice) else np.asarray(rows)
        extras = {name: values[rows] for name, values in self.extras.items()}
        return ArrayBatch(self.matrix[rows], self.places, extras)

    def whole_matrix(self, names: Sequence[str]) -> Floats | None:
        """The matrix, if its columns are the first of `names`."""
        return self.matrix if list(names[: len(self.places)]) == list(self.places) else None
