"""What core-elements learns from its uniform sample: the geometry of the loss, and its own bias."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.special import ndtri, stdtrit

from dcoreset.errors import Note
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.gram import Moments, merged, rough_factor
from dcoreset.maths.algebra.matrix import Floats, Ints
from dcoreset.maths.objectives.regression import Regression
from dcoreset.maths.solvers import least_squares

MAD_TO_DEVIATION = 1.4826  # for a Gaussian
_MEDIAN_ERROR = 1.2533  # the standard error of a Gaussian sample's median, over its mean's
_FALSE_ALARMS = 0.01  # the chance of a note on bias, where the mean is linear
_LARGE_EXCESS = 0.1
_LEAST_VARIANCE = 1e-12  # of a principal axis, for columns of variance 1


def tame_half(blocks: Sequence[Moments]) -> Factor:
    """The half of the blocks whose columns are least inflated, together.

    While most blocks are clean, none of these can be wilder than a clean one.
    """
    if len(blocks) == 1:
        return rough_factor(blocks[0])
    squares = np.array([block.gram.diagonal() / max(block.totals[0], 1) for block in blocks])
    usual = np.median(squares, axis=0)
    inflation = (squares[:, usual > 0] / usual[usual > 0]).max(axis=1, initial=0)
    tame = np.argsort(inflation, kind="stable")[: len(blocks) // 2 + 1]
    return rough_factor(reduce(merged, (blocks[place] for place in np.sort(tame))))


@dataclass(frozen=True)
class Axes:
    """Coordinates for the slopes in which squared loss is round: the features' principal axes."""

    forth: Floats
    back: Floats

    @classmethod
    def of(cls, sample: Factor, columns: Ints, intercept: bool) -> Axes:
        triangle = sample.triangle(np.append([0] * intercept, columns).astype(np.intp))
        centred = triangle.r[intercept:, intercept:]
        norms = np.linalg.norm(centred, axis=0)
        norms[norms == 0] = 1
        variances, axes = np.linalg.eigh((centred / norms).T @ (centred / norms))
        lengths = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
        return cls(norms[:, None] * axes * lengths, (axes / lengths).T / norms)

    def median(self, slopes: Floats) -> Floats:
        """Of the blocks' slopes. Taken column by column, it would undo their correlations."""
        return np.median(slopes @ self.forth, axis=0) @ self.back


@dataclass(frozen=True)
class Reference:
    """Least squares on the sample, which is unbiased whatever the shape of the mean."""

    sample: Factor
    regression: Regression
    beta: Floats
    variance: float  # of its residuals

    @classmethod
    def of(cls, sample: Factor, regression: Regression) -> Reference | None:
        """None if the fit is perfect, and so leaves nothing to compare."""
        beta, spare = least_squares(regression, sample).beta, sample.totals[0] - sample.width
        contrast = regression.contrast(beta)
        squares = sample.sum_of_squares(contrast)
        if spare < 1 or squares <= (1e-6 * np.abs(contrast) @ sample.norms) ** 2:
            return None
        return cls(sample, regression, beta, squares / spare)

    def differs(self, beta: Floats, columns: Ints, errors: Floats, share: float) -> bool:
        """Hausman's test of each slope, given its standard error and the sample's share of rows."""
        whitener = self.sample.triangle(self.regression.features).whitener()[columns]
        own = self.variance * np.sum(whitener**2, axis=1)
        variances = np.maximum(errors**2 + own * (1 - 2 * share), own / 100)
        limit = ndtri(_FALSE_ALARMS / 2 / max(len(columns), 1)) ** 2
        return bool(((beta - self.beta)[columns] ** 2 > limit * variances)[own > 0].any())

    def differs_from_median(self, beta: Floats, columns: Ints, each: Floats, axes: Axes) -> bool:
        """The same along `axes`, with the median's error taken from the blocks' slopes."""
        spread = MAD_TO_DEVIATION * np.median(np.abs((each - beta[columns]) @ axes.forth), axis=0)
        variances = (_MEDIAN_ERROR * spread) ** 2 / len(each) + self.variance
        # A median deviation is as noisy as a standard deviation from 37% of the blocks.
        limit = stdtrit(max(0.37 * len(each), 1), _FALSE_ALARMS / 2 / max(len(columns), 1)) ** 2
        return bool((((beta - self.beta)[columns] @ axes.forth) ** 2 > limit * variances).any())

    def note(self, beta: Floats, is_biased: bool) -> Note | None:
        rows = self.sample.totals[0]
        squares = self.sample.sum_of_squares(self.regression.contrast(beta))
        excess = squares / self.variance / rows - 1
        gap = f"its loss is {max(excess, 0):.1%} higher"
        if is_biased:
            return Note(
                f"this fit differs from least squares on a sample by more than chance ({gap}). "
                "Core-elements is biased, and its standard errors mislead, unless the mean is "
                "linear and the noise is even; `fit` needs neither"
            )
        if excess > _LARGE_EXCESS:
            return Note(f"this fit is far from least squares ({gap}); raise --per-column")
        return None
