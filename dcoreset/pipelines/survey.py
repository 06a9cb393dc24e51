"""Pass 1: the levels, the factor R and the pilot."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcoreset.maths.factor import Factor
from dcoreset.maths.matrix import Floats, Rows
from dcoreset.maths.pilot import Pilot, pilot_size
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

    def aligned(self, layout: Layout) -> Sketch:
        if layout.width == self.layout.width:
            return self
        positions = self.layout.positions_in(layout)
        pilots = tuple(pilot.spread(positions, layout.width) for pilot in self.pilots)
        return Sketch(layout, self.factor.spread(positions, layout.width), pilots)

    def merge(self, other: Sketch) -> Sketch:
        layout = self.layout.union(other.layout)
        left, right = self.aligned(layout), other.aligned(layout)
        merged = Sketch(layout, left.factor.merge(right.factor), left.pilots + right.pilots)
        if merged.pilots and sum(map(len, merged.pilots)) > 6 * pilot_size(merged.pilots[0].rows.z):
            return replace(merged, pilots=(merged.pilot(),))
        return merged

    def pilot(self) -> Pilot:
        with one_blas_thread():
            return Pilot.join(*self.pilots).thinned(self.factor)


@dataclass(frozen=True)
class Sketching:
    with_pilot: bool

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> Sketch:
        sketch = None
        for block in blocks:
            weights = None if block.layout.design.weights is None else block.rows.weights
            own = Sketch(block.layout, Factor.of(block.rows.z, weights, block.origin))
            sketch = own if sketch is None else sketch.merge(own)
            if self.with_pilot:
                rows = block.aligned(sketch.layout).rows
                pilot = Pilot(rows, block.origin, uniforms(stream, len(rows)))
                sketch = replace(sketch, pilots=(*sketch.pilots, pilot.thinned(sketch.factor)))
        assert sketch is not None
        return sketch


@dataclass(frozen=True)
class Survey:
    layout: Layout
    factor: Factor
    tally: Tally
    pilot: Rows  # weighted to stand for the table; empty if none was asked for
    pilot_is_whole: bool = False

    @property
    def origin(self) -> Floats:
        return self.factor.origin

    @property
    def baseline(self) -> Baseline:
        totals = self.factor.totals
        magnitudes = self.factor.norms * np.sqrt(totals[0])
        return Baseline(self.layout, self.origin, self.tally, totals, magnitudes)


def take_survey(passes: Passes, design: Design, with_pilot: bool) -> Survey:
    sketch, tally = passes.first("sketch", Sketching(with_pilot), design)
    layout, factor = sketch.layout, sketch.factor
    if not with_pilot:
        origin = factor.means * design.intercept  # only an intercept can absorb a shift
        return Survey(layout, factor.shifted(origin), tally, Rows.empty(layout.width))
    pilot = sketch.pilot()
    origin = (pilot.origin + typical_values(pilot.rows.z.dense)) * design.intercept
    is_whole = len(pilot) == tally.used and bool(np.all(pilot.probabilities == 1))
    return Survey(layout, factor.shifted(origin), tally, pilot.estimate(origin), is_whole)
