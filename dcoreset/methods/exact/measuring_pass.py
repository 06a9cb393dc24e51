"""A refinement pass: the exact loss and gradient at a fit, and the rows that bend the loss."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcoreset.engines.base import fold
from dcoreset.maths.algebra.basis import Basis
from dcoreset.maths.algebra.matrix import Floats, Rows
from dcoreset.maths.algebra.metric import Metric
from dcoreset.maths.objectives.deviances import on_rows
from dcoreset.maths.objectives.losses import AnyLoss, Loss, gauge
from dcoreset.maths.objectives.precision import loss_changes, total_loss
from dcoreset.maths.sampling.influence import Influence
from dcoreset.maths.sampling.priority import PrioritySample, Sampler, uniforms
from dcoreset.methods.exact.band import Band, BandRule
from dcoreset.table.blocks import Block


def bend_scores(loss: Loss, weights: Floats, residuals: Floats, moves: Floats) -> Floats:
    """Estimate how far each row's loss leaves its tangent when its residual changes by `moves`."""
    extent = np.abs(residuals) + moves + 1e-150
    return weights * gauge(loss, extent) * (moves / extent) ** 2


@dataclass(frozen=True)
class RowRequest:
    """A search's request for the rows that a pass should bring back."""

    reach: float  # a row's residual is expected to move by this times |xT|
    size: int
    floor: float  # rows whose priority is below this are passed over
    band: BandRule | None = None
    influence: Influence | None = None  # a deviance's scores, which need no `reach`


@dataclass(frozen=True)
class Candidate:
    """A fit to measure."""

    loss: AnyLoss
    target: int | None
    contrast: Floats
    request: RowRequest | None  # None while the last sample still serves
    back: Floats | None = None  # the step to the best fit so far, if the gain on it is wanted
    basis: Basis | None = None  # in which to sum the Hessian, if that is wanted


@dataclass(frozen=True)
class Measurement:
    loss: float
    gain: float  # over the best fit so far, summed row by row
    pull: Floats  # the sum of w * slope * z outside the band
    sample: PrioritySample[Rows] | None = None  # from outside the band
    band: Band | None = None
    hessian: Floats | float = 0.0

    def merge(self, other: Measurement) -> Measurement:
        return Measurement(
            self.loss + other.loss,
            self.gain + other.gain,
            self.pull + other.pull,
            fold([self.sample, other.sample]),
            fold([self.band, other.band]),
            self.hessian + other.hessian,
        )


@dataclass(frozen=True)
class Measurements:
    each: Sequence[Measurement]

    def merge(self, other: Measurements) -> Measurements:
        return Measurements([a.merge(b) for a, b in zip(self.each, other.each, strict=True)])


@dataclass(frozen=True)
class Measuring:
    """The pass that measures several fits at once, which share the cost of the rows' lengths."""

    metric: Metric
    candidates: Sequence[Candidate]

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> Measurements:
        collectors = [_Collector(candidate) for candidate in self.candidates]
        lengths: Floats = np.zeros(0)
        draws: Floats = np.zeros(0)
        requests = [candidate.request for candidate in self.candidates if candidate.request]
        for block in blocks:
            if requests:
                draws = uniforms(stream, len(block))
            if any(request.influence is None for request in requests):
                lengths = np.sqrt(self.metric(block.rows.z))
            for collector in collectors:
                collector.add(block.rows, lengths, draws)
        return Measurements([collector.measured() for collector in collectors])


class _Collector:
    def __init__(self, candidate: Candidate) -> None:
        self._candidate, request = candidate, candidate.request
        self._loss, self._gain, self._pull = 0.0, 0.0, np.zeros(len(candidate.contrast))
        self._sampler = request and Sampler[Rows](request.size, request.floor)
        self._band: Band | None = None
        self._hessian: Floats | float = 0.0

    def add(self, rows: Rows, lengths: Floats, draws: Floats) -> None:
        loss = on_rows(self._candidate.loss, rows.z, self._candidate.target)
        request = self._candidate.request
        residuals = rows.z @ self._candidate.contrast
        pulls = rows.weights * loss.derivative(residuals)
        if request and self._sampler:
            if request.influence:
                scores: Floats = rows.weights * request.influence(rows.z)
            else:
                scores = bend_scores(loss, rows.weights, residuals, request.reach * lengths)
            if rule := request.band:
                near = np.flatnonzero(np.abs(residuals) <= rule.radius * lengths + rule.tie)
                distances = rule.distances(residuals[near], lengths[near])
                band = Band.of(rule, rows.take(near), distances)
                self._band = band if self._band is None else self._band.merge(band)
                pulls[near] = scores[near] = 0
            self._sampler.offer(scores, draws, rows.take)
        self._loss += total_loss(loss, rows.weights, residuals)
        if (back := self._candidate.back) is not None:
            self._gain += float(rows.weights @ loss_changes(loss, residuals, rows.z @ back))
        if (basis := self._candidate.basis) is not None:
            self._hessian += basis.gram(rows.z, rows.weights * loss.curvature(residuals))
        self._pull += rows.z.tdot(pulls)

    def measured(self) -> Measurement:
        sample = self._sampler.sample() if self._sampler else None
        return Measurement(self._loss, self._gain, self._pull, sample, self._band, self._hessian)
