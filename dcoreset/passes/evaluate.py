"""One pass: the loss of some models on a table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.objectives.regression import Regression
from dcoreset.passes.blockwise import Passes
from dcoreset.table.blocks import Block
from dcoreset.table.layout import Layout


@dataclass(frozen=True)
class Score:
    """Of one model on a table."""

    target: str
    loss: str
    objective: float
    total_loss: float
    mean_loss: float
    rows: int
    rows_dropped: int


@dataclass(frozen=True)
class _Totals:
    weight: float
    losses: Floats

    def merge(self, other: _Totals) -> _Totals:
        return _Totals(self.weight + other.weight, self.losses + other.losses)


@dataclass(frozen=True)
class Totalling:
    fits: Sequence[tuple[Regression, Floats]]

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> _Totals:
        weight, losses = 0.0, np.zeros(len(self.fits))
        for block in blocks:
            z, weights = block.rows.z, block.rows.weights
            weight += float(block.totals[0])
            losses += [weights @ r.loss_on(z).value(r.residuals(z, b)) for r, b in self.fits]
        return _Totals(weight, losses)


def score(passes: Passes, layout: Layout, fits: Sequence[tuple[Regression, Floats]]) -> list[Score]:
    origin = np.zeros(layout.dense_width)
    totals, tally = passes.first("evaluate", Totalling(fits), layout.design, layout, origin)
    return [
        Score(
            target=layout.target_name(regression.target),
            loss=str(regression.loss),
            objective=total + regression.regulariser(beta),
            total_loss=total,
            mean_loss=total / totals.weight,
            rows=tally.used,
            rows_dropped=tally.dropped,
        )
        for (regression, beta), total in zip(fits, totals.losses.tolist(), strict=True)
    ]
