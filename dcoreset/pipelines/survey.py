"""Pass 1: the levels, the factor R and the pilot."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcoreset.maths.factor import Factor
from dcoreset.maths.matrix import Floats, Rows
from dcoreset.maths.pilot import Pilot, pilot_size
from dcoreset.maths.sampling import uniforms
from dcoreset.pipelines.scan import Baseline, Passes, Tally
from dcoreset.table.blocks import Block, typical_values
from dcoreset.table.design import Design
from dcoreset.table.layout import Layout


@dataclass(frozen=True)
class Sketch:
    layout: Layout
    factor: Factor
    pilots: tuple[Pilot, ...] = ()  # joined and thinned only once they have grown large

    def moved(self, layout: Layout, origin: Floats) -> Sketch:
        positions, offset = self.layout.positions_in(layout), self.factor.origin - origin
        factor = self.factor.spread(positions, layout.width).shifted(origin)
        return Sketch(
            layout, factor, tuple(p.moved(positions, layout.width, offset) for p in self.pilots)
        )

    def merge(self, other: Sketch) -> Sketch:
        layout, origin = self.layout.union(other.layout), self.factor.origin
        left, right = self.moved(layout, origin), other.moved(layout, origin)
        merged = Sketch(layout, left.factor.merge(right.factor), left.pilots + right.pilots)
        if merged.pilots and sum(map(len, merged.pilots)) > 3 * pilot_size(merged.pilots[0].rows.z):
            return merged.thinned()
        return merged

    def thinned(self) -> Sketch:
        return replace(self, pilots=(Pilot.concat(self.pilots).thinned(self.factor),))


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
                pilot = Pilot(rows, uniforms(stream, len(rows)), np.ones(len(rows)))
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
    if not with_pilot:
        sketch = sketch.moved(sketch.layout, _working_origin(design, sketch.factor.means))
        return Survey(sketch.layout, sketch.factor, tally, Rows.empty(sketch.layout.width))
    sketch = sketch.thinned()
    middle = sketch.factor.origin + typical_values(sketch.pilots[0].rows.z.dense)
    sketch = sketch.moved(sketch.layout, _working_origin(design, middle))
    pilot = sketch.pilots[0]
    is_whole = len(pilot) == tally.used and bool((pilot.probabilities == 1).all())
    return Survey(sketch.layout, sketch.factor, tally, pilot.estimate, is_whole)


def _working_origin(design: Design, middle: Floats) -> Floats:
    """Only an intercept can absorb a shift."""
    return middle if design.intercept else np.zeros_like(middle)
