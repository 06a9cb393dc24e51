"""One pass: the loss of some models on a table."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from operator import matmul

import numpy as np

from dcoreset.errors import NoRows, Note
from dcoreset.maths.algebra.matrix import Floats, Matrix
from dcoreset.maths.objectives.precision import total_loss
from dcoreset.maths.objectives.regression import FittedRegression
from dcoreset.passes.runner import Passes
from dcoreset.scoring.predictor import Unseen, under_policy
from dcoreset.table.blocks import Block
from dcoreset.table.layout import Layout


@dataclass(frozen=True)
class Score:
    """One model's loss on a table, with the counts of its rows."""

    target: str
    loss: str
    penalty: str | None
    objective: float
    total_loss: float
    mean_loss: float
    rows: int
    rows_dropped: int
    rows_unseen: int


@dataclass(frozen=True)
class _Totals:
    weight: float
    losses: Floats
    unseen: Unseen = field(default_factory=Unseen)

    def merge(self, other: _Totals) -> _Totals:
        unseen = self.unseen.merge(other.unseen)
        return _Totals(self.weight + other.weight, self.losses + other.losses, unseen)


@dataclass(frozen=True)
class SummingLosses:
    """The step that sums each of some fits' losses."""

    fits: Sequence[FittedRegression]
    product: Callable[[Matrix, Floats], Floats] = matmul  # of the rows and a fit's contrast

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> _Totals:
        weight, losses = 0.0, np.zeros(len(self.fits))
        for block in blocks:
            z, weights = block.rows.z, block.rows.weights
            weight += float(block.totals[0])
            for place, (regression, beta) in enumerate(self.fits):
                residuals = self.product(z, regression.contrast(beta))
                losses[place] += total_loss(regression.loss_on(z), weights, residuals)
        return _Totals(weight, losses)


@dataclass(frozen=True)
class _UnderPolicy:
    """Totals blocks that may have levels that the models lack."""

    totalling: SummingLosses
    policy: str

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> _Totals:
        unseen = Unseen()

        def usable() -> Iterator[Block]:
            nonlocal unseen
            for block in blocks:
                unseen = unseen.merge(Unseen.of(block.unseen.items()))
                if len(block := under_policy(block, self.policy)):
                    yield block

        totals = self.totalling(usable(), stream)
        return replace(totals, unseen=unseen)


def score(
    passes: Passes, layout: Layout, fits: Sequence[FittedRegression], policy: str
) -> list[Score]:
    """Measure some fits on a table, in one pass. `policy` is what an unseen level gets."""
    step, origin = _UnderPolicy(SummingLosses(fits), policy), np.zeros(layout.dense_width)
    totals, tally = passes.first("evaluate", step, layout.design, layout, origin)
    passes.notes += (notes := totals.unseen.notes(policy))
    if not np.isfinite(totals.losses).all():
        passes.notes.append(Note("the loss is infinite: some row's prediction overflows"))
    if (left_out := totals.unseen.rows * (policy == "missing")) == tally.used:
        raise NoRows(f"no rows of {passes.source.name} are usable: {notes[0]}")
    return [
        Score(
            target=layout.target_name(regression.target),
            loss=str(regression.loss),
            penalty=None if regression.penalty is None else str(regression.penalty),
            objective=total + regression.regulariser(beta),
            total_loss=total,
            mean_loss=total / totals.weight,
            rows=tally.used - left_out,
            rows_dropped=tally.dropped + left_out,
            rows_unseen=totals.unseen.rows,
        )
        for (regression, beta), total in zip(fits, totals.losses.tolist(), strict=True)
    ]
