"""Pass 2: the priority sample, and the exact sums to calibrate it to."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.matrix import Floats, Rows
from dcoreset.maths.sampling.anchors import multipliers
from dcoreset.maths.sampling.priority import PrioritySample, Sampler, uniforms
from dcoreset.methods.coreset.planning import Plan
from dcoreset.table.blocks import Block
from dcoreset.table.records import Records, Unread


@dataclass(frozen=True)
class Sampled:
    sample: PrioritySample[Records]
    sums: Floats  # of w * multiplier * z: columns x multipliers

    def merge(self, other: Sampled) -> Sampled:
        return Sampled(self.sample.merge(other.sample), self.sums + other.sums)


@dataclass(frozen=True)
class Drawn:
    """A sample that is ready to be calibrated."""

    records: Records
    probabilities: Floats
    sums: Floats
    errors: Floats | None = None  # in the anchors' sums, as `Anchoring` has them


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
            draws, take = uniforms(stream, len(rows)), Unread(block, self.schema).take
            sampler.offer(scores(rows, needed=sampler.threshold * draws), draws, take)
            if plan.anchors is not None:
                pulls = (rows.z.tdot(rows.weights * a.slopes(rows.z)) for a in plan.anchors)
                sums = sums + np.column_stack([block.all_totals(), *pulls])
        return Sampled(sampler.sample(), sums)


def estimated_sums(rows: Rows, factor: Factor, plan: Plan) -> Floats:
    """The pass's sums without the pass: from R where it has them, and else from a large sample."""
    anchors = plan.anchors or []
    sums = rows.z.tdot(multipliers(anchors, rows.z) * rows.weights[:, None])
    sums[:, 0] = factor.totals
    for k, anchor in enumerate(anchors, start=1):
        if anchor.loss.power == 2:
            sums[:, k] = 2 * factor.times(anchor.contrast)
    return sums
