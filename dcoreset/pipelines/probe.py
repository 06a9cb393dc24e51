"""A refinement pass: the exact loss and gradient at a fit, and the rows that bend the loss."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcoreset.maths.band import Band, BandRule
from dcoreset.maths.losses import Loss
from dcoreset.maths.matrix import Floats, Rows
from dcoreset.maths.metric import Metric
from dcoreset.maths.precision import loss_changes
from dcoreset.maths.sampling import PrioritySample, Sampler, uniforms
from dcoreset.maths.scores import bend_scores
from dcoreset.table.blocks import Block


@dataclass(frozen=True)
class Draw:
    """Which rows to bring back."""

    reach: float  # a row's residual is expected to move by this times |xT|
    size: int
    floor: float  # of the sample's priorities
    band: BandRule | None


@dataclass(frozen=True)
class Probe:
    loss: Loss
    contrast: Floats
    draw: Draw | None  # None while the last sample still serves
    back: Floats | None = None  # the step to the best fit so far, if the gain on it is wanted


@dataclass(frozen=True)
class Finding:
    loss: float
    gain: float  # over the best fit so far, summed row by row
    pull: Floats  # the sum of w * slope * z outside the band
    sample: PrioritySample[Rows] | None = None  # from outside the band
    band: Band | None = None

    def merge(self, other: Finding) -> Finding:
        return Finding(
            self.loss + other.loss,
            self.gain + other.gain,
            self.pull + other.pull,
            None
            if self.sample is None or other.sample is None
            else self.sample.merge(other.sample),
            None if self.band is None or other.band is None else self.band.merge(other.band),
        )


@dataclass(frozen=True)
class Findings:
    each: Sequence[Finding]

    def merge(self, other: Findings) -> Findings:
        return Findings([a.merge(b) for a, b in zip(self.each, other.each, strict=True)])


@dataclass(frozen=True)
class Probing:
    """Several fits share the pass, and the cost of the rows' lengths."""

    metric: Metric
    probes: Sequence[Probe]

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> Findings:
        collectors = [_Collector(probe) for probe in self.probes]
        lengths: Floats = np.zeros(0)
        draws: Floats = np.zeros(0)
        for block in blocks:
            if any(probe.draw for probe in self.probes):
                lengths, draws = np.sqrt(self.metric(block.rows.z)), uniforms(stream, len(block))
            for collector in collectors:
                collector.add(block.rows, lengths, draws)
        return Findings([collector.finding() for collector in collectors])


class _Collector:
    def __init__(self, probe: Probe) -> None:
        self._probe = probe
        self._loss, self._gain, self._pull = 0.0, 0.0, np.zeros(len(probe.contrast))
        self._sampler = probe.draw and Sampler[Rows](probe.draw.size, probe.draw.floor)
        self._band: Band | None = None

    def add(self, rows: Rows, lengths: Floats, draws: Floats) -> None:
        loss, draw = self._probe.loss, self._probe.draw
        residuals = rows.z @ self._probe.contrast
        pulls = rows.weights * loss.derivative(residuals)
        if draw and self._sampler:
            scores = bend_scores(loss, rows.weights, residuals, draw.reach * lengths)
            if rule := draw.band:
                near = np.flatnonzero(np.abs(residuals) <= rule.radius * lengths + rule.tie)
                band = Band.of(
                    rule, rows.take(near), rule.distances(residuals[near], lengths[near])
                )
                self._band = band if self._band is None else self._band.merge(band)
                pulls[near] = scores[near] = 0
            self._sampler.offer(scores, draws, rows.take)
        self._loss += float(rows.weights @ loss.value(residuals))
        if (back := self._probe.back) is not None:
            self._gain += float(rows.weights @ loss_changes(loss, residuals, rows.z @ back))
        self._pull += rows.z.tdot(pulls)

    def finding(self) -> Finding:
        sample = self._sampler.sample() if self._sampler else None
        return Finding(self._loss, self._gain, self._pull, sample, self._band)
