"""Find the y of least l_q norm with A'y = c.

With 1/p + 1/q = 1, the multipliers x minimise sum(|Ax|^p) - p c . x, and y = sign(Ax) |Ax|^(p-1).
See section 4.2.2 of "Sparsifying generalized linear models".
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dcoreset.errors import InputError, unknown
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.objectives.losses import Lp
from dcoreset.maths.objectives.regression import Regression
from dcoreset.maths.sampling.pilot import PilotSize
from dcoreset.maths.solvers import minimise
from dcoreset.methods.exact.refine import refine
from dcoreset.passes.runner import Passes
from dcoreset.passes.survey import take_survey
from dcoreset.scoring.frames import linear_predictions
from dcoreset.table.design import Design
from dcoreset.table.layout import Layout

_TOLERANCE = 1e-12


@dataclass(frozen=True)
class LeastNorm:
    """y = scale * sign(Ax) |Ax|^(1 / (q - 1)), where x is `multipliers`, projected onto A'y = c."""

    multipliers: dict[str, float]
    scale: float
    q: float
    norm: float
    exact: bool
    passes: int
    _layout: Layout = field(repr=False)
    _directions: Floats = field(repr=False)  # columns x 2: the multipliers, and the projection

    def y(self, block: Any) -> Floats:
        """Compute the entries of y for any rows of A: a table, an array or files."""
        image, projection = linear_predictions(block, self._layout, self._directions).T
        return self.scale * (np.sign(image) * np.abs(image) ** (1 / (self.q - 1)) + projection)


def least_norm(passes: Passes, design: Design, given: Any, q: float) -> LeastNorm:
    survey = take_survey(passes, design, PilotSize() if q > 2 else None)
    layout, factor = survey.layout, survey.factor
    c, whitener = _constraints(given, layout), factor.triangle(layout.features).whitener()
    x: Floats = whitener @ (c @ whitener)  # the multipliers for q = 2
    if (np.abs(factor.times(x) - c) > 1e-7 * factor.norms * np.linalg.norm(c @ whitener))[1:].any():
        raise InputError("no y has A'y = c: columns of A are collinear, and c does not follow them")

    # Scale y to be about 1 in size, since x grows as its power q - 1.
    scale = float(np.sqrt(c @ x / survey.tally.used)) or 1.0
    c, x, p = c / scale, x / scale, q / (q - 1)
    projection: Floats = np.zeros_like(x)
    exact = True
    if q > 2 and c.any():
        regression = Regression(layout.features, None, Lp(p), linear=-p * c)
        start = minimise(regression, survey.pilot, start=x)
        start = start if start.converged else replace(start, beta=x)
        [result] = refine(passes, survey, [(regression, start)], _TOLERANCE)
        assert result.measured.pull is not None
        x, exact = result.measured.beta, result.certificate is not None
        projection = whitener @ ((c + result.measured.pull / p) @ whitener)
        # At the optimum, the objective is -(p - 1) times the sum of |y|^q.
        power_sum = -result.point.objective / (p - 1)
    else:
        power_sum = float(c @ x)
    multipliers = {name: float(x[column]) for name, column in layout.coefficients.items()}
    norm = scale * max(power_sum, 0) ** (1 / q)
    return LeastNorm(multipliers, scale, q, norm, exact, passes.count, layout, np.c_[x, projection])


def _constraints(given: Any, layout: Layout) -> Floats:
    columns = layout.coefficients
    if hasattr(given, "keys"):
        named: Mapping[str, float] = dict(given)
        if stray := [name for name in named if name not in columns]:
            raise unknown("column", str(stray[0]), columns)
        given = [named.get(name, np.nan) for name in columns]
    values = np.asarray(given, float)
    if values.shape != (len(columns),) or not np.isfinite(values).all():
        raise InputError(f"c needs one finite number for each of A's {len(columns)} columns")
    c = np.zeros(layout.width)
    c[list(columns.values())] = values
    return c
