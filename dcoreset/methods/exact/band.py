"""The rows nearest a quantile fit, within a fixed amount of memory.

Replacing some rows by their weighted mean can only lower a convex loss. For equal rows it changes
nothing. For rows that all lie on the fit it changes nothing *at* the fit, so a fit that is optimal
for the merged rows is optimal for the table.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcoreset.maths.algebra.matrix import Floats, Ints, Rows

_MOST_PARTS = 200


@dataclass(frozen=True)
class BandRule:
    """A row is in the band if |residual| <= radius * |xT|, or if |residual| <= tie."""

    contrast: Floats
    slopes: tuple[float, float]
    radius: float
    tie: float
    capacity: int
    fingerprint: Floats  # equal rows, and few others, have the same product with this
    planes: Floats  # columns x bits: cut the space of rows into cells

    def distances(self, residuals: Floats, lengths: Floats) -> Floats:
        """Measure how far the fit must move for each row to cross it."""
        size = np.abs(residuals)
        return np.where(size <= self.tie, 0, size) / np.maximum(lengths, 1e-150)


@dataclass(frozen=True)
class Band:
    rule: BandRule
    parts: tuple[Rows, ...]  # joined late, so that not every merge copies them
    distances: Floats
    radius: float  # every row nearer than this is here
    spilled: Floats  # the sum of w * slope * z over rows that did not fit
    lossless: bool = True  # whether only equal rows were merged
    lost: float = 0.0  # the most that merging has taken from the loss at the band's own fit

    @classmethod
    def of(cls, rule: BandRule, rows: Rows, distances: Floats) -> Band:
        return cls(rule, (rows,), distances, rule.radius, np.zeros(rows.z.width))

    def __len__(self) -> int:
        return len(self.distances)

    @property
    def rows(self) -> Rows:
        return Rows.concat(self.parts)

    def merge(self, other: Band) -> Band:
        parts = self.parts + other.parts
        band = Band(
            self.rule,
            parts if len(parts) <= _MOST_PARTS else (Rows.concat(parts),),
            np.concatenate([self.distances, other.distances]),
            min(self.radius, other.radius),
            self.spilled + other.spilled,
            self.lossless and other.lossless,
            self.lost + other.lost,
        )
        return band.compacted() if len(band) > 1.25 * self.rule.capacity else band

    def compacted(self) -> Band:
        capacity = self.rule.capacity
        band = self.deduplicated()
        if np.count_nonzero(tied := band.distances == 0) > capacity / 2:
            rows = band.rows
            sides = rows.z @ self.rule.planes > 0
            cells = sides @ (1 << np.arange(sides.shape[1]))
            band = band._collapsed(np.where(tied, cells, -1 - np.arange(len(tied))), as_means=True)
            lost = float((rows.weights * tied) @ np.abs(rows.z @ self.rule.contrast))
            band = replace(band, lossless=False, lost=band.lost + lost)
        if len(band) <= capacity:
            return band
        radius = float(np.partition(band.distances, capacity)[capacity])
        near, far = (np.flatnonzero(m) for m in (band.distances < radius, band.distances >= radius))
        rows = band.rows
        out = rows.take(far)
        slopes = np.where(out.z @ self.rule.contrast < 0, *self.rule.slopes)
        spilled = band.spilled + out.z.tdot(out.weights * slopes)
        band = replace(band, parts=(rows.take(near),), distances=band.distances[near])
        return replace(band, radius=min(radius, band.radius), spilled=spilled)

    def deduplicated(self) -> Band:
        keys = np.concatenate([part.z @ self.rule.fingerprint for part in self.parts])
        if np.diff(np.sort(keys)).all():
            return self
        # A product loses a small column beside a large one, so compare the rows' own bits.
        return self._collapsed(np.concatenate([part.z.hashes() for part in self.parts]))

    def _collapsed(self, keys: Ints, as_means: bool = False) -> Band:
        """One row for each key: the first that has it, or else the weighted mean of them all."""
        _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
        rows = self.rows
        z, weights = rows.z, np.bincount(groups, rows.weights).astype(float)
        z = z.summed(groups, rows.weights / weights[groups]) if as_means else z.take(first)
        return replace(self, parts=(Rows(z, weights),), distances=self.distances[first])
