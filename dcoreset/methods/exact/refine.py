"""Refine fits to their optima on the full table, in a few more passes.

Each pass measures the loss and its gradient at the current fit. Unless the last sample still
serves, it also draws the rows that bend the loss near that fit. The driver minimises their loss
plus the linear term that makes its gradient the table's. For a smooth loss, that cuts the excess by
about width / sample size each time (section 4 of "Sparsifying generalized linear models").
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcoreset.budgets import BUDGETS
from dcoreset.maths.algebra.linalg import WIDE
from dcoreset.maths.objectives.losses import Kind
from dcoreset.maths.objectives.regression import FittedRegression, Regression, Solution
from dcoreset.methods.exact.band_search import BandSearch
from dcoreset.methods.exact.deviance_search import DevianceSearch
from dcoreset.methods.exact.measuring_pass import Measuring
from dcoreset.methods.exact.search import Geometry, Refined, Search, Setting, residual_unit
from dcoreset.passes.runner import Passes
from dcoreset.passes.survey import Survey
from dcoreset.threads import map_fits

# This decides a verdict. See docs/exact.md.
SMOOTH_TOLERANCE = 1e-8  # on the last step's gain, as a share of the deciding rows' loss

_SEARCHES = {
    Kind.SQUARED: Search,  # only beside other losses: alone, it needs no more than the factor R
    Kind.SMOOTH: Search,
    Kind.KINKED: BandSearch,
    Kind.LINKED: DevianceSearch,
}


def refine(
    passes: Passes,
    survey: Survey,
    starts: Sequence[tuple[Regression, Solution]],
    tolerance: float = SMOOTH_TOLERANCE,
) -> list[Refined]:
    geometry = _geometry(survey, [(regression, start.beta) for regression, start in starts])
    metric = geometry.metric
    setting = Setting(survey, geometry, tolerance, is_shared=len(starts) > 1)
    going = searches = map_fits(lambda each: _SEARCHES[each[0].kind](setting, *each), starts)
    while going and passes.count < BUDGETS.exact_passes:
        measuring = Measuring(metric, [search.candidate() for search in going])
        measurements = passes.again("refine", measuring, survey.first_pass)
        map_fits(lambda search, own: search.advance(own), going, measurements.each)
        going = [s for s in going if s.result is None and not s.is_hopeless(passes.count)]
    return [
        replace(s.result or Refined(s.best, s.best, None), separation=s.separation)
        for s in searches
    ]


def _geometry(survey: Survey, starts: Sequence[FittedRegression]) -> Geometry:
    """Choose the lengths. A kinked loss bends least among noisy rows, so is least certain there."""
    geometry = Geometry.of(survey.factor.triangle(survey.layout.features), survey.ordinary_rows)
    if survey.layout.width > WIDE or all(each.kind is not Kind.KINKED for each, _ in starts):
        return geometry
    sample = survey.pilot.largest
    stiffness = np.zeros(len(sample))
    for regression, beta in starts:
        scale = residual_unit(regression, survey.pilot, beta)
        stiffness += scale / (scale + np.abs(regression.residuals(sample.z, beta)))
    return geometry.stiffened(sample, stiffness)
