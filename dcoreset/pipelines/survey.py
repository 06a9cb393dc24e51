"""Pass 1: the levels, the factor R and the pilot."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcoreset.maths.factor import Factor
from dcoreset.maths.matrix import Floats, Rows
from dcoreset.maths.pilot import Pilot, pilot_size, survivors
from dcoreset.maths.sampling import uniforms
from dcoreset.maths.threads import one_blas_thread
from dcoreset.pipelines.scan import Baseline, Passes, Tally
from dcoreset.table.blocks import Block, typical_values
from dcoreset.table.design import Design
from dcoreset.table.layout import Layout


@dataclass(frozen=True)
class Sketch:
    layout: Layout
    factor: Factor
    pilots: tuple[Pilot, ...] = ()  # joined and thinned only once they have grown large
    rows: int = 0  # counted only if the pilot is to grow with them

    def aligned(self, layout: Layout) -> Sketch:
        if layout.width == self.layout.width:
            return self
        positions = self.layout.positions_in(layout)
        pilots = tuple(pilot.spread(positions, layout.width) for pilot in self.pilots)
        return Sketch(layout, self.factor.spread(positions, layout.width), pilots, self.rows)

    def merge(self, other: Sketch) -> Sketch:
        layout = self.layout.union(other.layout)
        left, right = self.aligned(layout), other.aligned(layout)
        pilots, rows = left.pilots + right.pilots, left.rows + right.rows
        merged = Sketch(layout, left.factor.merge(right.factor), pilots, rows)
        if pilots and sum(map(len, pilots)) > 4 * pilot_size(pilots[0].rows.z, rows):
            return replace(merged, pilots=(merged.pilot(),))
        return merged

    def pilot(self) -> Pilot:
        with one_blas_thread():
            return survivors(self.pilots, self.factor, self.rows)


@dataclass(frozen=True)
class Sketching:
    with_pilot: bool
    for_band: bool

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> Sketch:
        sketch = None
        for block in blocks:
            weights = None if block.layout.design.weights is None else block.rows.weights
            factor = Factor.of(block.rows.z, weights, block.origin)
            own = Sketch(block.layout, factor, rows=len(block) * self.for_band)
            sketch = own if sketch is None else sketch.merge(own)
            if self.with_pilot:
                rows = block.aligned(sketch.layout).rows
                pilot = Pilot(rows, block.origin, uniforms(stream, len(rows)))
                pilot = survivors([pilot], sketch.factor, sketch.rows)
                sketch = replace(sketch, pilots=(*sketch.pilots, pilot))
        assert sketch is not None
        return sketch


@dataclass(frozen=True)
class Survey:
    layout: Layout
    factor: Factor
    tally: Tally
    pilot: Rows  # weighted to stand for the table; empty if none was asked for
    pilot_is_whole: bool = False
    large_pilot: Rows | None = None  # to centre a band, where the pilot is too rough for that

    @property
    def origin(self) -> Floats:
        return self.factor.origin

    @property
    def baseline(self) -> Baseline:
        totals = self.factor.totals
        magnitudes = self.factor.norms * np.sqrt(totals[0])
        return Baseline(self.layout, self.origin, self.tally, totals, magnitudes)


def take_survey(passes: Passes, design: Design, with_pilot: bool, for_band: bool = False) -> Survey:
    sketch, tally = passes.first("sketch", Sketching(with_pilot, for_band), design)
    layout, factor = sketch.layout, sketch.factor
    if not with_pilot:
        origin = factor.means * design.intercept  # only an intercept can absorb a shift
        return Survey(layout, factor.shifted(origin), tally, Rows.empty(layout.width))
    pilot = large = sketch.pilot()
    if pilot_size(large.rows.z, sketch.rows) > pilot_size(large.rows.z):
        pilot = replace(sketch, pilots=(large,), rows=0).pilot()
    origin = (pilot.origin + typical_values(pilot.rows.z.dense)) * design.intercept
    is_whole = len(pilot) == tally.used and bool(np.all(pilot.probabilities == 1))
    survey = Survey(layout, factor.shifted(origin), tally, pilot.estimate(origin), is_whole)
    return survey if large is pilot else replace(survey, large_pilot=large.estimate(origin))
