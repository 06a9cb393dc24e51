"""A refinement pass: the exact loss and gradient at a fit, and the rows that bend the loss."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcoreset.maths.band import Band, BandRule
from dcoreset.maths.losses import Loss
from dcoreset.maths.matrix import Floats, Rows
from dcoreset.maths.metric import Metric
from dcoreset.maths.sampling import PrioritySample, Sampler, uniforms
from dcoreset.maths.scores import gauge
from dcoreset.table.blocks import Block


def bend_scores(loss: Loss, weights: Floats, residuals: Floats, moves: Floats) -> Floats:
    """About how far each row's loss leaves its tangent when its residual changes by `moves`."""
    extent = np.abs(residuals) + moves + 1e-150
    return weights * gauge(loss, extent) * (moves / extent) ** 2


@dataclass(frozen=True)
class Probe:
    loss: Loss
    contrast: Floats
    reach: float  # a row's residual is expected to move by this times |xT|
    size: int
    floor: float  # of the sample's priorities
    band: BandRule | None


@dataclass(frozen=True)
class Finding:
    loss: float
    gradient: Floats  # the sum of w * slope * z outside the band
    sample: PrioritySample[Rows]  # from outside the band
    band: Band | None

    def merge(self, other: Finding) -> Finding:
        band = self.band and other.band and self.band.merge(other.band)
        sample = self.sample.merge(other.sample)
        return Finding(self.loss + other.loss, self.gradient + other.gradient, sample, band)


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
        for block in blocks:
            lengths = np.sqrt(self.metric(block.rows.z))
            draws = uniforms(stream, len(block))
            for collector in collectors:
                collector.add(block.rows, lengths, draws)
        return Findings([collector.finding() for collector in collectors])


class _Collector:
    def __init__(self, probe: Probe) -> None:
        self._probe = probe
        self._loss, self._gradient = 0.0, np.zeros(len(probe.contrast))
        self._sampler = Sampler[Rows](probe.size, probe.floor)
        self._bands: list[Band] = []

    def add(self, rows: Rows, lengths: Floats, draws: Floats) -> None:
        probe, rule = self._probe, self._probe.band
        residuals = rows.z @ probe.contrast
        pulls = rows.weights * probe.loss.derivative(residuals)
        scores = bend_scores(probe.loss, rows.weights, residuals, probe.reach * lengths)
        if rule is not None:
            near = np.flatnonzero(np.abs(residuals) <= rule.radius * lengths + rule.tie)
            distances = rule.distances(residuals[near], lengths[near])
            self._bands.append(Band.of(rule, rows.take(near), distances))
            pulls[near] = scores[near] = 0
            if sum(len(band.rows) for band in self._bands) > 2 * rule.capacity:
                self._bands = [Band.merge(*self._bands)]
        self._loss += float(rows.weights @ probe.loss.value(residuals))
        self._gradient += rows.z.tdot(pulls)
        self._sampler.offer(scores, draws, rows.take)

    def finding(self) -> Finding:
        band = Band.merge(*self._bands) if self._bands else None
        return Finding(self._loss, self._gradient, self._sampler.sample(), band)
