"""Priority sampling: unbiased, exact in size, and mergeable.

A row's priority is its score over a uniform number. The `size` largest are kept. With t the next
largest, a kept row counts as drawn with probability min(1, score / t). See "Priority sampling for
estimation of arbitrary subset sums".
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from dcoreset.maths.algebra.matrix import Floats, Ints, Rows


class Sampleable(Protocol):
    def take(self, rows: Ints) -> Self: ...

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self: ...


R = TypeVar("R", bound=Sampleable)


@dataclass(frozen=True)
class PrioritySample(Generic[R]):
    rows: R  # in the order in which they were read
    scores: Floats
    priorities: Floats
    size: int
    threshold: float  # no row that was left out has a larger priority

    def __len__(self) -> int:
        return len(self.scores)

    @property
    def probabilities(self) -> Floats:
        return self.scores / np.maximum(self.scores, self.threshold)

    def take(self, kept: Ints) -> PrioritySample[R]:
        rows, scores, priorities = self.rows.take(kept), self.scores[kept], self.priorities[kept]
        return PrioritySample(rows, scores, priorities, self.size, self.threshold)

    def merge(self, *others: PrioritySample[R]) -> PrioritySample[R]:
        parts = (self, *others)
        rows = self.rows.concat([part.rows for part in parts])
        scores = np.concatenate([part.scores for part in parts])
        priorities = np.concatenate([part.priorities for part in parts])
        threshold = max(part.threshold for part in parts)
        if len(scores) > self.size:
            threshold = max(threshold, _runner_up(priorities, self.size))
        joined = PrioritySample(rows, scores, priorities, self.size, threshold)
        kept = np.flatnonzero(priorities > threshold)
        return joined.take(kept) if len(kept) < len(scores) else joined


class Sampler(Generic[R]):
    """Draws a priority sample from a stream of blocks. Priorities up to `floor` are passed over."""

    def __init__(self, size: int, floor: float = 0.0) -> None:
        self._size = size
        self.threshold = floor
        self._parts: list[PrioritySample[R]] = []

    def offer(self, scores: Floats, uniforms: Floats, take: Callable[[Ints], R]) -> None:
        priorities = scores / uniforms
        kept = np.flatnonzero(priorities > self.threshold)
        if len(kept) > self._size:  # spare taking the rows that cannot stay
            self.threshold = _runner_up(priorities[kept], self._size)
            kept = kept[priorities[kept] > self.threshold]
        own = PrioritySample(take(kept), scores[kept], priorities[kept], self._size, self.threshold)
        self._parts.append(own)
        if sum(map(len, self._parts)) > 2 * self._size:
            self._parts = [self.sample()]
            self.threshold = self._parts[0].threshold

    def sample(self) -> PrioritySample[R]:
        return self._parts[0].merge(*self._parts[1:])


def draw(scores: Floats, stream: np.random.Generator, size: int) -> tuple[Ints, Floats]:
    """Draw a priority sample from scores in memory. Returns its places and their probabilities."""
    priorities = scores / uniforms(stream, len(scores))
    threshold = _runner_up(priorities, size) if np.count_nonzero(priorities) > size else 0.0
    kept = np.flatnonzero(priorities > threshold)
    return kept, scores[kept] / np.maximum(scores[kept], threshold)


def _runner_up(priorities: Floats, size: int) -> float:
    return float(np.partition(priorities, -size - 1)[-size - 1])


def weighted(sample: PrioritySample[Rows]) -> Rows:
    """Return a sample's rows, weighted to stand for all that were offered."""
    return sample.rows.reweighted(1 / sample.probabilities)


def safe_floor(least_score: float, rows: int, size: int) -> float:
    """Find a priority that more than `size` rows exceed, but for a chance below 1e-15.

    Every split can pass over the rows below it, instead of sending `size` rows up the tree.
    """
    enough = size + 9 * np.sqrt(size) + 80
    return float(least_score * rows / enough) if enough < rows else 0.0


def likely_floor(scores: Floats, counts: Floats, size: int) -> float:
    """Find a priority that twice `size` rows exceed, by a pilot whose rows stand for `counts`.

    Should the pilot be that far off, the sample is smaller than asked, and still unbiased.
    """
    floors = float(counts @ scores) / (2 * size + 200) * 0.8 ** np.arange(10)
    return next((t for t in floors if counts @ np.minimum(scores / t, 1) >= 1.8 * size + 150), 0.0)


def uniform_stream(seed: int, *key: int, skip: int = 0) -> np.random.Generator:
    """Open the stream of random numbers that belongs to `key`, from position `skip` on."""
    bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key))
    return np.random.Generator(bits.advance(skip))


def uniforms(stream: np.random.Generator, count: int) -> Floats:
    """Draw uniform numbers in (0, 1], which are safe to divide by."""
    numbers = stream.random(count)
    return np.subtract(1, numbers, out=numbers)
