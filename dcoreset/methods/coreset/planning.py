"""Plan the sample between the passes: how many rows, by which scores, and which sums to match."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dcoreset.budgets import BUDGETS
from dcoreset.errors import InputError
from dcoreset.maths.algebra.factor import COLLINEAR
from dcoreset.maths.algebra.linalg import WIDE
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.objectives.losses import Absolute, Kind, Squared, kind_of, kink_slopes
from dcoreset.maths.objectives.regression import FittedRegression, Regression
from dcoreset.maths.sampling.calibration import Anchor
from dcoreset.maths.sampling.influence import FOR_CORESET, Influence
from dcoreset.maths.sampling.pilot import PilotSize
from dcoreset.maths.sampling.priority import likely_floor, safe_floor
from dcoreset.maths.solvers import fit_pilot, least_squares
from dcoreset.methods.coreset.scores import (
    Nearness,
    Rung,
    Scores,
    leverage,
    lewis_weights,
    multiscale_weights,
)
from dcoreset.methods.coreset.sizes import default_size, hardness, rows_needed
from dcoreset.options import SizedOptions
from dcoreset.passes.survey import Survey
from dcoreset.table.problem import Problem
from dcoreset.threads import fit_pool, map_fits

_COPIES_IN_MEMORY = 12  # of the coreset, while it is merged, calibrated and solved
_ROWS_PER_PRODUCT = 10  # that a coreset with no target is calibrated to
_MOST_PRODUCTS = 1_000


@dataclass(frozen=True)
class Plan:
    size: int
    scores: Scores
    anchors: Sequence[Anchor] | None  # None: no calibration
    floor: float  # a split need not send up the rows whose priority is below this


def plan_sample(
    survey: Survey, problem: Problem, options: SizedOptions, fits: Sequence[FittedRegression] = ()
) -> Plan:
    """Plan a coreset of the surveyed table, anchored at `fits` or else at the pilot's fits."""
    rows, active = survey.tally.used, survey.layout.active
    ridge = _penalty_rows(survey, problem, 2)
    by_leverage, dimension = leverage(survey.factor, active, ridge, survey.ordinary_rows)
    size = choose_size(survey, problem, options, dimension)
    _check_memory(min(size, rows), survey)
    if size >= rows or options.method == "uniform":
        return Plan(size, Scores(rows), None, _floor(survey, Scores(rows), size))

    powers = {loss.power for loss in problem.losses if loss.power and not problem.is_squared}
    with fit_pool() as pool:
        lewis = [pool.submit(_lewis_rung, survey, problem, p) for p in sorted(powers)]
        fits = fits or pilot_fits(survey, problem)
        ladder = [rung.result() for rung in lewis]
    ladder += (rung for fit in fits for rung in _multiscale_rungs(survey, *fit))
    scores = Scores.of(rows, by_leverage, ladder, survey.pilot)
    anchors = anchors_at(survey, fits, size)
    linked = (fit for fit in fits if fit[0].kind is Kind.LINKED)
    influences = [Influence.of(*fit, survey.pilot, survey.factor, FOR_CORESET) for fit in linked]
    scores = replace(scores, near=_nearness(survey, scores, anchors), influences=influences)
    return Plan(size, scores, anchors if options.calibrate else None, _floor(survey, scores, size))


def _floor(survey: Survey, scores: Scores, size: int) -> float:
    floor, pilot = safe_floor(scores.least, scores.rows, size), survey.pilot
    if not scores.has_own:
        return floor
    counts = np.ones(len(pilot)) / pilot.chances
    return max(floor, likely_floor(scores(pilot.reweighted(1 / counts)), counts, size))


def pilot_size(problem: Problem, whole_values: int = 0) -> PilotSize | None:
    if problem.is_squared:
        return None
    return PilotSize(max(map(hardness, problem.kinks), default=0), whole_values=whole_values)


def pilot_fits(survey: Survey, problem: Problem) -> list[FittedRegression]:
    """Fit each target and loss on the pilot. The first penalty of a path stands for all."""
    regressions = problem.regressions(survey.layout)[:: len(problem.penalties) or 1]
    return map_fits(lambda each: (each, _pilot_fit(survey, each)), regressions)


def anchors_at(survey: Survey, fits: Sequence[FittedRegression], size: int) -> list[Anchor]:
    """Anchor a sample of this size at the fits.

    With no target there are none. The anchors are then the first numeric columns themselves, as
    many as the size allows, and their sums are those columns' products with every column.
    """
    if not (layout := survey.layout).design.targets:
        most = min(size // _ROWS_PER_PRODUCT, _MOST_PRODUCTS) // len(layout.active) - 1
        columns = range(1, layout.dense_width)[: max(most, 0)]
        return [Anchor(Squared(), 1.0 * (np.arange(layout.width) == own)) for own in columns]
    return list(filter(None, (_anchor(survey, *fit) for fit in fits)))


def _pilot_fit(survey: Survey, regression: Regression) -> Floats:
    if regression.kind is Kind.SQUARED:
        return least_squares(regression, survey.factor).beta
    pilot = survey.pilot.largest if regression.kind is Kind.KINKED else survey.pilot
    return fit_pilot(regression, pilot, survey.origin).beta


def _nearness(survey: Survey, scores: Scores, anchors: Sequence[Anchor]) -> list[Nearness]:
    pilot, rank = survey.pilot.largest, len(survey.layout.features)
    kinks = [(a.contrast, kink_slopes(a.loss)) for a in anchors if kind_of(a.loss) is Kind.KINKED]
    if not kinks:
        return []
    assert scores.leverage is not None
    lengths = np.sqrt(scores.leverage.metric(pilot.z))
    return list(filter(None, (Nearness.of(*kink, pilot, lengths, rank) for kink in kinks)))


def _lewis_rung(survey: Survey, problem: Problem, p: float) -> Rung:
    return lewis_weights(survey.pilot, survey.layout.active, p, _penalty_rows(survey, problem, p))


def _multiscale_rungs(survey: Survey, regression: Regression, beta: Floats) -> list[Rung]:
    if regression.kind is Kind.LINKED or regression.loss.power is not None:
        return []
    loss, least = regression.loss_on(survey.pilot.z), regression.objective(survey.pilot, beta)
    return multiscale_weights(survey.pilot, survey.layout.active, loss, least)


def _penalty_rows(survey: Survey, problem: Problem, p: float) -> Floats:
    """Weight a unit row for each column: a penalty of the loss's own power is just more rows."""
    weights = np.zeros(survey.layout.width)
    if all(loss.power == p for loss in problem.losses):
        weights[list(survey.layout.coefficients.values())] = problem.row_weight(p)
    return weights


def _anchor(survey: Survey, regression: Regression, beta: Floats) -> Anchor | None:
    loss, contrast, factor = regression.loss, regression.contrast(beta), survey.factor
    if (kind := regression.kind) is Kind.LINKED:
        return Anchor(loss, contrast, regression.target)
    spread = math.sqrt(factor.sum_of_squares(contrast))
    if spread <= COLLINEAR * float(np.abs(contrast) @ factor.norms):
        return None  # a perfect fit, whose slopes are rounding error
    if loss.power is None or loss.power > 1:
        return Anchor(Squared() if kind is Kind.SQUARED else loss, contrast)
    # Rows lie exactly on the kink, where rounding would pick their side. Move the kink a hair.
    contrast[0] += 1e-7 * regression.residual_scale(survey.pilot, beta, off_fit=True)
    return Anchor(loss if kind is Kind.KINKED else Absolute(), contrast)


def choose_size(survey: Survey, problem: Problem, options: SizedOptions, dimension: float) -> int:
    coefficients = len(survey.layout.features)
    check_size(options.size, coefficients)
    if options.size is not None:
        return int(options.size)
    if options.epsilon is None:
        return default_size(coefficients)
    is_calibrated = (
        options.calibrate and options.method != "uniform" and survey.layout.design.targets
    )
    width = len(survey.layout.active) if is_calibrated else None
    anchors = len(problem.losses) * len(survey.layout.design.targets)
    needs = [rows_needed(own, dimension, options.epsilon, width, anchors) for own in problem.losses]
    return max(*needs, coefficients)


def check_size(size: int | None, coefficients: int) -> None:
    if size is not None and size < coefficients:
        raise InputError(f"the size {size} is below the number of coefficients, {coefficients}")


def _check_memory(rows: int, survey: Survey) -> None:
    layout = survey.layout
    per_row = survey.pilot.z.values_per_row if len(survey.pilot) else layout.dense_width
    per_row = (per_row if layout.width > WIDE else layout.width) + len(layout.design.keep) + 4
    needed, available = 8 * _COPIES_IN_MEMORY * rows * per_row, memory_limit()
    if needed > available:
        raise InputError(
            f"a coreset of {rows:,} rows needs about {needed / 1e9:.1f} GB on the driver, "
            f"which has {available / 1e9:.1f} GB; "
            f"lower --size to {int(rows * available / needed):,} or less"
        )


def memory_limit() -> float:
    """Return the least of the host's, the container's and the process's memory limits, in bytes."""
    limits = [BUDGETS.driver_bytes]
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)
