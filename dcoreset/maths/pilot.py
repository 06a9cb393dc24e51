"""The pilot: a sample by leverage, drawn in the same pass that finds the leverage.

Each row holds one uniform number and stays while that is below its probability. A row's leverage
among some rows is never below its leverage among more, so merging only lowers probabilities, and
what is left at the end is the sample that the final leverages would have drawn.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcoreset.maths.factor import Factor
from dcoreset.maths.matrix import Floats, Ints, Matrix, Rows

_ROWS_PER_COLUMN = 200
_LEAST_ROWS = 8_000
_BUDGET_VALUES = 4_000_000  # 32 MB


def affordable_rows(wanted: float, z: Matrix, budget: float = _BUDGET_VALUES) -> int:
    """`wanted`, cut down to a budget of values, but never to a sample too small to solve on."""
    return int(max(min(wanted, budget / z.values_per_row), 4 * z.width))


def pilot_size(z: Matrix) -> int:
    return affordable_rows(max(_ROWS_PER_COLUMN * z.width, _LEAST_ROWS), z)


@dataclass(frozen=True)
class Pilot:
    rows: Rows
    uniforms: Floats
    probabilities: Floats

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def estimate(self) -> Rows:
        """The rows, weighted to stand for the whole table."""
        return self.rows.reweighted(1 / self.probabilities)

    def moved(self, positions: Ints, width: int, offset: Floats) -> Pilot:
        z = self.rows.z.spread(positions, width).shifted(offset)
        return replace(self, rows=Rows(z, self.rows.weights))

    def thinned(self, factor: Factor) -> Pilot:
        """What survives once the table is known to include all that `factor` describes."""
        if not len(self):
            return self
        z, weights = self.rows.z, self.rows.weights
        shares = weights * (_leverage_shares(z, factor) + 1 / factor.totals[0])
        probabilities = np.minimum(self.probabilities, pilot_size(z) / 2 * shares)
        kept = np.flatnonzero(self.uniforms <= probabilities)
        return Pilot(self.rows.take(kept), self.uniforms[kept], probabilities[kept])

    @staticmethod
    def concat(parts: Sequence[Pilot]) -> Pilot:
        return Pilot(
            Rows.concat([part.rows for part in parts]),
            np.concatenate([part.uniforms for part in parts]),
            np.concatenate([part.probabilities for part in parts]),
        )


def _leverage_shares(z: Matrix, factor: Factor) -> Floats:
    if factor.squared:
        # Factoring a wide table at every merge costs too much. Treating its columns as
        # orthogonal still finds the rare levels and the large entries.
        squares = factor.norms**2
        inverse = np.divide(1, squares, out=np.zeros_like(squares), where=squares > 0)
        return z.squares() @ (inverse / np.count_nonzero(squares))
    triangle = factor.triangle(np.arange(factor.width))
    return z.squared_norms(triangle.sketched_whitener() / np.sqrt(triangle.rank))
