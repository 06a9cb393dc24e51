"""One more pass, for an objective that rounding would blur: the loss from exact residuals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.objectives.precision import sharp_product
from dcoreset.maths.objectives.regression import Regression
from dcoreset.passes.blockwise import Passes
from dcoreset.passes.survey import Survey
from dcoreset.table.blocks import Block


@dataclass(frozen=True)
class _Total:
    loss: float

    def merge(self, other: _Total) -> _Total:
        return _Total(self.loss + other.loss)


@dataclass(frozen=True)
class _Totalling:
    regression: Regression
    contrast: Floats

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> _Total:
        total = 0.0
        for rows in (block.rows for block in blocks):
            residuals = sharp_product(rows.z, self.contrast)
            total += float(rows.weights @ self.regression.loss_on(rows.z).value(residuals))
        return _Total(total)


def sharp_objective(passes: Passes, survey: Survey, regression: Regression, beta: Floats) -> float:
    """At a model's own coefficients, which are for columns that are not shifted."""
    unshifted = replace(survey, factor=survey.factor.shifted(0 * survey.origin))
    step = _Totalling(regression, regression.contrast(beta))
    return passes.again("objective", step, unshifted.baseline).loss + regression.regulariser(beta)
