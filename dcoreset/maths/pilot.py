"""The pilot: a sample by leverage, drawn in the same pass that finds the leverage.

Each row holds one uniform number and stays while that is below its probability. A row's leverage
among some rows is never below its leverage among more, so merging only lowers probabilities, and
what is left at the end is the sample that the final leverages would have drawn.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcoreset.maths.factor import Factor
from dcoreset.maths.matrix import Floats, Ints, Matrix, Rows
from dcoreset.maths.metric import Metric

_ROWS_PER_COLUMN = 200
_LEAST_ROWS = 8_000
_BUDGET_VALUES = 4_000_000  # 32 MB


def affordable_rows(wanted: float, z: Matrix, budget: float = _BUDGET_VALUES) -> int:
    """`wanted`, cut down to a budget of values, but never to a sample too small to solve on."""
    return int(max(min(wanted, budget / z.values_per_row), 4 * z.width))


def pilot_size(z: Matrix, table_rows: int = 0) -> int:
    """Given `table_rows`, large enough that one band around its fit holds the table's optimum.

    That band has about d n / sqrt(size) rows. This size makes the two together smallest.
    """
    for_band = (z.width * table_rows / 3) ** (2 / 3)
    return affordable_rows(max(_ROWS_PER_COLUMN * z.width, _LEAST_ROWS, for_band), z)


@dataclass(frozen=True)
class Pilot:
    rows: Rows  # the dense columns are less `origin`
    origin: Floats
    uniforms: Floats
    probabilities: Floats | float = 1.0

    def __len__(self) -> int:
        return len(self.rows)

    def spread(self, positions: Ints, width: int) -> Pilot:
        return replace(self, rows=Rows(self.rows.z.spread(positions, width), self.rows.weights))

    def estimate(self, origin: Floats) -> Rows:
        """The rows, weighted to stand for the whole table."""
        return Rows(
            self.rows.z.shifted(self.origin - origin), self.rows.weights / self.probabilities
        )

    def join(self, *others: Pilot) -> Pilot:
        parts = (self, *others)
        rows = Rows.concat([part.rows for part in parts])
        start = len(self)
        for part in others:
            rows.z.dense[start : start + len(part)] += part.origin - self.origin
            start += len(part)
        probabilities = [np.broadcast_to(part.probabilities, len(part)) for part in parts]
        uniforms = np.concatenate([part.uniforms for part in parts])
        return Pilot(rows, self.origin, uniforms, np.concatenate(probabilities))

    def thinned(self, factor: Factor, table_rows: int = 0) -> Pilot:
        """What survives once the table is known to include all that `factor` describes."""
        if not len(self):
            return self
        shares = _leverage_shares(self.rows.z, factor, self.origin)
        shares += 1 / factor.totals[0]
        shares *= self.rows.weights * (pilot_size(self.rows.z, table_rows) / 2)
        kept = np.flatnonzero(self.uniforms <= shares)
        probabilities = np.minimum(
            shares[kept], np.broadcast_to(self.probabilities, len(self))[kept]
        )
        return Pilot(self.rows.take(kept), self.origin, self.uniforms[kept], probabilities)


def _leverage_shares(z: Matrix, factor: Factor, origin: Floats) -> Floats:
    factor = factor.shifted(origin)
    if factor.squared:
        # Factoring a wide table at every merge costs too much. Treating its columns as
        # orthogonal still finds the rare levels and the large entries.
        squares = factor.norms**2
        inverse = np.divide(1, squares, out=np.zeros_like(squares), where=squares > 0)
        return z.squares() @ (inverse / np.count_nonzero(squares))
    triangle = factor.triangle(np.arange(factor.width))
    return Metric.approximate(triangle.sketched_whitener() / np.sqrt(triangle.rank))(z)
