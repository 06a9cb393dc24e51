"""The pilot: a sample by leverage, drawn in the same pass that finds the leverage.

Each row holds one uniform number and stays while that is below its probability. A row's leverage
among some rows is never below its leverage among more, so merging only lowers probabilities, and
what is left at the end is the sample that the final leverages would have drawn.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, cast

import numpy as np

from dcoreset.budgets import BUDGETS
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.gram import Moments
from dcoreset.maths.algebra.matrix import Floats, Ints, Matrix, Rows
from dcoreset.maths.algebra.metric import Metric, scoring_whitener
from dcoreset.maths.sampling.priority import Sampleable

_SCARCE_ROWS_PER_COLUMN = 2  # on the scarcer side of a quantile
_CHEAP_VALUES = 180_000  # a pilot this small costs next to nothing
_BUDGET_VALUES = 4_000_000  # 32 MB
_SURE = 4  # a pilot of so many times the table's rows draws each, whatever its leverage


def affordable_rows(wanted: float, z: Matrix, budget: float = _BUDGET_VALUES) -> int:
    """Cut `wanted` rows down to a budget of values, but never to too few to solve on."""
    return int(max(min(wanted, budget / z.values_per_row), 4 * z.width))


@dataclass(frozen=True)
class PilotSize:
    """The rule for how many rows a pilot keeps."""

    hardness: float = 0  # that of the hardest kinked loss, whose fit is rougher than a smooth one's
    for_band: bool = False  # large enough that one band around its fit holds the table's optimum
    strata: int = 0  # so many of the last dense columns are a deviance's targets
    is_bounded: bool = False  # whether those are shares
    whole_values: int = 0  # a table of at most so many values, with its weights, is kept whole

    def of(self, z: Matrix, table_rows: int) -> int:
        # That band has about d n / sqrt(size) rows. This size makes the two together smallest.
        for_band = self.for_band * (z.width * table_rows / 3) ** (2 / 3)
        scarce = 2 * self.hardness * _SCARCE_ROWS_PER_COLUMN * z.width
        cheap = _CHEAP_VALUES / z.values_per_row if self.hardness else 0
        usual = max(BUDGETS.pilot_rows_per_column * z.width, BUDGETS.pilot_rows)
        return affordable_rows(max(usual, for_band, scarce, cheap), z)

    def keeps_all(self, z: Matrix, table_rows: int) -> bool:
        is_small = table_rows * (z.values_per_row + 2) <= self.whole_values
        return is_small or _SURE * table_rows <= self.of(z, table_rows)

    def within_split(self) -> PilotSize:
        """Return the rule to use while only one split's rows are known."""
        return self


class Takeable(Protocol):
    def take(self, rows: Ints) -> Sampleable: ...


@dataclass(frozen=True)
class PilotDraw:
    """A pilot that is still being drawn. Each row keeps its uniform number, to be thinned by."""

    rows: Rows  # the dense columns are less `origin`
    origin: Floats
    uniforms: Floats
    probabilities: Floats | float = 1.0
    records: Takeable | None = None  # the same rows in another form

    def __len__(self) -> int:
        return len(self.rows)

    def spread(self, positions: Ints, sizes: Sequence[int]) -> PilotDraw:
        return replace(self, rows=Rows(self.rows.z.spread(positions, sizes), self.rows.weights))

    def estimate(self, origin: Floats) -> Rows:
        """Return the rows, less `origin`, and weighted to stand for the whole table."""
        z = self.rows.z.shifted(self.origin - origin)
        return Rows(z, self.rows.weights / self.probabilities)

    def whole(self) -> PilotDraw:
        """Keep every row, in a copy that no longer holds on to the block they came from."""
        if isinstance(self.probabilities, np.ndarray):  # it has left its block already
            return self
        return self._of(np.arange(len(self)), np.ones(len(self)))

    def thinned(self, shares: Floats, size: int, table_rows: int) -> PilotDraw:
        """Thin to about `size` rows, by each one's `shares` of the leverage and the weight."""
        chances = shares * self.rows.weights
        np.maximum(chances, 0.5 / table_rows, out=chances)  # or heavy rows would leave few others
        chances *= size / 2
        return self._of(np.flatnonzero(self.uniforms <= chances), chances)

    def _of(self, kept: Ints, chances: Floats) -> PilotDraw:
        earlier = np.broadcast_to(self.probabilities, len(self))[kept]
        probabilities = np.minimum(chances[kept], earlier)
        records, rows = self.records and self.records.take(kept), self.rows.take(kept)
        return PilotDraw(rows, self.origin, self.uniforms[kept], probabilities, records)


def merged_pilot(
    parts: Sequence[PilotDraw], moments: Moments, size: PilotSize, table_rows: int
) -> PilotDraw:
    """Join the parts, and thin them now that the table includes all that `moments` describe."""
    first, like = parts[0], max(parts, key=len).rows.z
    if size.keeps_all(like, table_rows):
        return _joined([part.whole() for part in parts])
    count = size.of(like, table_rows)
    leverage = _leverage_shares(moments.shifted(first.origin), first.rows.z)
    thin, total = [], moments.totals[0]
    for part in parts:
        shares = leverage(part.rows.z, part.origin - first.origin)
        shares += _outcome_shares(part.rows.z, moments, size) if size.strata else 1 / total
        thin.append(part.thinned(shares, count, table_rows))
    return _joined(thin)


def strata_of(y: Floats, is_bounded: bool) -> tuple[Floats, Floats]:
    """Give each row's part in two strata: the events, and the non-events or else all rows."""
    return y, 1 - y if is_bounded else np.ones(len(y))


def _outcome_shares(z: Matrix, moments: Moments, size: PilotSize) -> Floats:
    """Give each row its share of its strata. Like leverage, it only falls as more rows are seen."""
    shares, totals = np.zeros(len(z)), moments.totals
    for column in range(z.dense_width - size.strata, z.dense_width):
        sums = totals[column], totals[0] - size.is_bounded * totals[column]
        for part, total in zip(strata_of(z.dense[:, column], size.is_bounded), sums, strict=True):
            shares += part / max(total, 1e-14 * totals[0])
    return shares / (2 * size.strata)


def _joined(parts: Sequence[PilotDraw]) -> PilotDraw:
    """Join at the origins nearest zero: one part's may be a fill value, and erase the rest."""
    rows, origins = Rows.concat([part.rows for part in parts]), np.array([p.origin for p in parts])
    origin, start = origins[np.abs(origins).argmin(axis=0), np.arange(origins.shape[1])], 0
    for part in parts:
        if (offset := part.origin - origin).any():
            rows.z.dense[start : start + len(part)] += offset
        start += len(part)
    uniforms = np.concatenate([part.uniforms for part in parts])
    probabilities = np.hstack([part.probabilities for part in parts])
    taken = [cast(Sampleable, part.records) for part in parts if part.records]
    records = taken[0].concat(taken) if taken else None
    return PilotDraw(rows, origin, uniforms, probabilities, records)


def _leverage_shares(moments: Moments, like: Matrix) -> Callable[[Matrix, Floats], Floats]:
    """Return a function that gives rows' shares of the leverage, from the rows and their offset."""
    if not isinstance(moments, Factor):
        # Factoring a wide table at every merge costs too much. Treating its columns as
        # orthogonal still finds the rare levels and the large entries.
        squares = moments.squares
        inverse = np.divide(1, squares, out=np.zeros_like(squares), where=squares > 0)
        inverse /= np.count_nonzero(squares)
        return lambda z, offset: z.shifted(offset).squares_times(inverse)
    triangle = moments.triangle(np.arange(moments.width))
    metric = Metric.of(scoring_whitener(triangle, like) / np.sqrt(triangle.rank), like)
    return lambda z, offset: metric.shifted(offset)(z)
