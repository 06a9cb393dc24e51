"""The pilot: a sample by leverage, drawn in the same pass that finds the leverage.

Each row holds one uniform number and stays while that is below its probability. A row's leverage
among some rows is never below its leverage among more, so merging only lowers probabilities, and
what is left at the end is the sample that the final leverages would have drawn.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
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

    def thinned(self, shares: Floats, size: int) -> Pilot:
        """Each row's `shares` are its part of the leverage plus its part of the weight."""
        chances = shares * self.rows.weights
        chances *= size / 2
        kept = np.flatnonzero(self.uniforms <= chances)
        earlier = np.broadcast_to(self.probabilities, len(self))[kept]
        probabilities = np.minimum(chances[kept], earlier)
        return Pilot(self.rows.take(kept), self.origin, self.uniforms[kept], probabilities)


def survivors(parts: Sequence[Pilot], factor: Factor, table_rows: int = 0) -> Pilot:
    """What is left of the parts once the table is known to include all that `factor` describes."""
    first, size = parts[0], pilot_size(max(parts, key=len).rows.z, table_rows)
    leverage = _leverage_shares(factor.shifted(first.origin))
    thin = []
    for part in parts:
        shares = leverage(part.rows.z, part.origin - first.origin)
        shares += 1 / factor.totals[0]
        thin.append(part.thinned(shares, size))
    return _joined(thin)


def _joined(parts: Sequence[Pilot]) -> Pilot:
    rows, origin = Rows.concat([part.rows for part in parts]), parts[0].origin
    start = len(parts[0])
    for part in parts[1:]:
        rows.z.dense[start : start + len(part)] += part.origin - origin
        start += len(part)
    uniforms = np.concatenate([part.uniforms for part in parts])
    return Pilot(rows, origin, uniforms, np.hstack([part.probabilities for part in parts]))


def _leverage_shares(factor: Factor) -> Callable[[Matrix, Floats], Floats]:
    """A function of some rows, and of the offset that takes them to the factor's origin."""
    if factor.squared:
        # Factoring a wide table at every merge costs too much. Treating its columns as
        # orthogonal still finds the rare levels and the large entries.
        squares = factor.norms**2
        inverse = np.divide(1, squares, out=np.zeros_like(squares), where=squares > 0)
        inverse /= np.count_nonzero(squares)
        return lambda z, offset: z.shifted(offset).squares() @ inverse
    triangle = factor.triangle(np.arange(factor.width))
    metric = Metric.approximate(triangle.sketched_whitener() / np.sqrt(triangle.rank))
    return lambda z, offset: metric.shifted(offset)(z)
