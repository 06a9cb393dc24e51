"""The fits at which a sample's gradient is calibrated to the table's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcoreset.maths.algebra.matrix import Floats, Matrix
from dcoreset.maths.objectives.deviances import on_rows
from dcoreset.maths.objectives.losses import AnyLoss


@dataclass(frozen=True)
class Anchor:
    loss: AnyLoss
    contrast: Floats
    target: int | None = None  # for a deviance

    def slopes(self, z: Matrix) -> Floats:
        return on_rows(self.loss, z, self.target).derivative(z @ self.contrast)


def multipliers(anchors: Sequence[Anchor], z: Matrix) -> Floats:
    """For each row: 1, then the slope of the loss at each anchor."""
    return np.column_stack([np.ones(len(z)), *(anchor.slopes(z) for anchor in anchors)])


def inexact(anchors: Sequence[Anchor]) -> list[tuple[int, Anchor]]:
    """By their places, those whose sums the factor R does not give."""
    return [(k, anchor) for k, anchor in enumerate(anchors) if anchor.loss.power != 2]
