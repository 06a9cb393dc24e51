"""Pass 2: the priority sample, and the exact sums to calibrate it to."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from dcoreset.maths.algebra.matrix import Floats, Ints
from dcoreset.maths.sampling.priority import PrioritySample, Sampler, uniforms
from dcoreset.methods.coreset.planning import Plan
from dcoreset.table.blocks import Block
from dcoreset.table.records import Records


@dataclass(frozen=True)
class Sampled:
    sample: PrioritySample[Records]
    sums: Floats  # of w * multiplier * z: columns x multipliers

    def merge(self, other: Sampled) -> Sampled:
        return Sampled(self.sample.merge(other.sample), self.sums + other.sums)


@dataclass(frozen=True)
class Sampling:
    plan: Plan
    schema: pa.Schema

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> Sampled:
        plan, scores = self.plan, self.plan.scores
        sampler = Sampler[Records](plan.size, plan.floor)
        sums = np.zeros((1, 1))
        for block in blocks:
            rows = block.rows
            draws, take = uniforms(stream, len(rows)), partial(self._records, block)
            sampler.offer(scores(rows, needed=sampler.threshold * draws), draws, take)
            if plan.anchors is not None:
                pulls = (rows.z.tdot(rows.weights * a.slopes(rows.z)) for a in plan.anchors)
                sums = sums + np.column_stack([block.all_totals(), *pulls])
        return Sampled(sampler.sample(), sums)

    def _records(self, block: Block, rows: Ints) -> Records:
        return Records.of(block.batch, block.positions(rows), self.schema)
