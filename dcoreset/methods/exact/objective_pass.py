"""One more pass, for an objective that rounding would blur: the loss from exact residuals."""

from __future__ import annotations

from dataclasses import replace

from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.objectives.precision import sharp_product
from dcoreset.maths.objectives.regression import Regression
from dcoreset.passes.blockwise import Passes
from dcoreset.passes.evaluate import Totalling
from dcoreset.passes.survey import Survey


def sharp_objective(passes: Passes, survey: Survey, regression: Regression, beta: Floats) -> float:
    """At a model's own coefficients, which are for columns that are not shifted."""
    unshifted = replace(survey, factor=survey.factor.shifted(0 * survey.origin))
    step = Totalling([(regression, beta)], sharp_product)
    [loss] = passes.again("objective", step, unshifted.baseline).losses.tolist()
    return loss + regression.regulariser(beta)
