"""Pass 2 for a quantile's exact coreset: the usual sample, and every row that is nearest the fit.

Those rows keep their own weights. The others are calibrated to their gradient, and so stand for
the rest exactly until one of them crosses the fit. Around the optimum, the coreset's loss is
therefore the table's plus a constant.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcoreset.maths.algebra.matrix import Floats, Matrix
from dcoreset.maths.algebra.metric import Metric
from dcoreset.maths.sampling.priority import PrioritySample, Sampler
from dcoreset.methods.coreset.sampling_pass import Sampled, Sampling
from dcoreset.table.blocks import Block
from dcoreset.table.records import Records, Unread

_TIED = 1e150  # the nearness of every row on the fit


@dataclass(frozen=True)
class Kink:
    contrast: Floats
    tie: float  # residuals up to this are all equally near


@dataclass(frozen=True)
class _Both:
    sampled: Sampled
    nearest: PrioritySample[Records]

    def merge(self, other: _Both) -> _Both:
        return _Both(self.sampled.merge(other.sampled), self.nearest.merge(other.nearest))


@dataclass(frozen=True)
class KeepingNearest:
    sampling: Sampling
    kinks: Sequence[Kink]
    metric: Metric
    count: int

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> _Both:
        nearest = Sampler[Records](self.count)

        def watched() -> Iterator[Block]:
            for block in blocks:
                take = Unread(block, self.sampling.schema).take
                nearest.offer(self.nearness(block.rows.z), np.ones(len(block)), take)
                yield block

        return _Both(self.sampling(watched(), stream), nearest.sample())

    def nearness(self, z: Matrix) -> Floats:
        """One over the shortest step of the fit that crosses each row."""
        lengths, nearness = np.sqrt(self.metric(z)), np.zeros(len(z))
        for kink in self.kinks:
            residuals = np.abs(z @ kink.contrast)
            own = np.where(residuals <= kink.tie, _TIED, lengths / np.maximum(residuals, kink.tie))
            np.maximum(nearness, own, out=nearness)
        return nearness

    def joined(self, both: _Both, z: Matrix) -> tuple[Records, Floats]:
        """The rows and their probabilities. `z` is of the sampled rows.

        If the rows on the fit are too many to keep, none is certain.
        """
        sample, nearest = both.sampled.sample, both.nearest
        if not len(nearest):
            return sample.rows, sample.probabilities
        cut = math.sqrt(nearest.threshold * nearest.priorities.min())  # clear of rounding
        far = np.flatnonzero(self.nearness(z) < cut)
        rest = PrioritySample(
            sample.rows.take(far),
            sample.scores[far],
            sample.priorities[far],
            sample.size - len(nearest),
            sample.threshold,
        ).merge()
        rows = Records.concat([nearest.rows, rest.rows])
        return rows, np.append(np.ones(len(nearest)), rest.probabilities)
