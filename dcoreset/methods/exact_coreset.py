"""A coreset whose optimum is the table's: find that optimum, and calibrate a sample at it.

For a kinked loss, the coreset also keeps the rows nearest the fit, with their own weights. The
others are calibrated to their gradient, and so stand for the rest exactly until one of them crosses
the fit. Around the optimum, the coreset's loss is therefore the table's plus a constant.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcoreset.errors import InputError, Note
from dcoreset.maths.algebra.factor import COLLINEAR
from dcoreset.maths.algebra.matrix import Floats, Matrix
from dcoreset.maths.algebra.metric import Metric
from dcoreset.maths.objectives.losses import Absolute, Kind
from dcoreset.maths.objectives.regression import Regression
from dcoreset.maths.sampling.calibration import Anchor
from dcoreset.maths.sampling.priority import PrioritySample, Sampler
from dcoreset.maths.solvers.audit import TOLERANCE
from dcoreset.methods.coreset.drawing import Drawn, Sampled, Sampling
from dcoreset.methods.coreset.planning import Plan, plan_sample
from dcoreset.methods.coreset.reduce import assemble, sample
from dcoreset.methods.coreset.solve import optimum_name, solve
from dcoreset.methods.exact.fit import fit_exactly, precise_objective
from dcoreset.options import ReduceOptions
from dcoreset.passes.runner import Passes
from dcoreset.passes.survey import Survey
from dcoreset.results.coreset import CoresetRecord
from dcoreset.results.model import ModelRecord, beta_of, fitted_regression
from dcoreset.table.blocks import Block, encode_table
from dcoreset.table.design import Design
from dcoreset.table.problem import Problem
from dcoreset.table.records import LazyRecords, Records, coreset_rows
from dcoreset.threads import driver_algebra

_NEAREST_SHARE = 0.3  # of the coreset
_TIE = 1e-7  # of the residuals' scale
_ALIKE = 1e-5  # of a typical residual. At an optimum, a move costs about its square

_TIED = 1e150  # the nearness of every row on the fit


def reduce_exactly(
    passes: Passes, design: Design, problem: Problem, options: ReduceOptions
) -> CoresetRecord:
    if not problem.convex:
        raise InputError("--exact needs a convex problem: no other has an optimum to be sure of")
    if options.passes == 1 or options.method == "uniform" or not options.calibrate:
        raise InputError(
            "--exact does not work with --passes 1, --method uniform or --no-calibrate"
        )
    survey, problem, optima = fit_exactly(passes, design, problem)
    fits = [fitted_regression(model, survey.origin) for model in optima]
    with driver_algebra(survey.layout.width):
        plan = plan_sample(survey, problem, options, fits)
    kinks = [_kink(survey, *fit) for fit in fits if fit[0].kind is Kind.KINKED]
    if kinks and plan.anchors is not None:
        plan, drawn = _with_nearest(passes, survey, plan, kinks)
    else:
        drawn = sample(passes, survey, plan)
    coreset = assemble(passes, survey, problem, plan, drawn, options)

    known, notes = [], [note for model in optima for note in model.notes if not model.exact]
    for optimum, (regression, _), own in zip(optima, fits, solve(coreset, problem), strict=True):
        if optimum.exact and (excess := _excess(passes, survey, optimum, own)) <= TOLERANCE:
            known.append(optimum_name(survey.layout, regression) | {"objective": optimum.objective})
        elif optimum.exact:
            cause = f"{len(coreset):,} rows are too few to hold the optimum of {optimum.loss}"
            gap = f"their fit is {excess:.1g} above it"
            notes.append(Note(f"not exact: {cause}, and {gap}; give a larger --size"))
    coreset = replace(coreset, optima=known).with_header(passes=passes.count)
    return coreset.with_notes(list(dict.fromkeys(notes)))


@dataclass(frozen=True)
class _Kink:
    contrast: Floats
    tie: float  # residuals up to this are all equally near


@dataclass(frozen=True)
class _WithNearest:
    sampled: Sampled
    nearest: PrioritySample[Records]

    def merge(self, other: _WithNearest) -> _WithNearest:
        return _WithNearest(self.sampled.merge(other.sampled), self.nearest.merge(other.nearest))


@dataclass(frozen=True)
class _KeepingNearest:
    sampling: Sampling
    kinks: Sequence[_Kink]
    metric: Metric
    count: int

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> _WithNearest:
        nearest = Sampler[Records](self.count)

        def watched() -> Iterator[Block]:
            for block in blocks:
                take = LazyRecords(block, self.sampling.schema).take
                nearest.offer(self.nearness(block.rows.z), np.ones(len(block)), take)
                yield block

        return _WithNearest(self.sampling(watched(), stream), nearest.sample())

    def nearness(self, z: Matrix) -> Floats:
        """One over the shortest step of the fit that crosses each row."""
        lengths, nearness = np.sqrt(self.metric(z)), np.zeros(len(z))
        for kink in self.kinks:
            residuals = np.abs(z @ kink.contrast)
            own = np.where(residuals <= kink.tie, _TIED, lengths / np.maximum(residuals, kink.tie))
            np.maximum(nearness, own, out=nearness)
        return nearness

    def joined(self, both: _WithNearest, z: Matrix) -> tuple[Records, Floats]:
        """Join the nearest rows to the sample, whose rows are `z`, with their probabilities.

        If the rows on the fit are too many to keep, none is certain.
        """
        sample, nearest = both.sampled.sample, both.nearest
        if not len(nearest):
            return sample.rows, sample.probabilities
        cut = math.sqrt(nearest.threshold * nearest.priorities.min())  # clear of rounding
        far = np.flatnonzero(self.nearness(z) < cut)
        rest = replace(sample.take(far), size=sample.size - len(nearest)).merge()
        rows = Records.concat([nearest.rows, rest.rows])
        return rows, np.append(np.ones(len(nearest)), rest.probabilities)


def _kink(survey: Survey, regression: Regression, beta: Floats) -> _Kink:
    scale = regression.residual_scale(survey.pilot, beta, off_fit=True) or 1.0
    return _Kink(regression.contrast(beta), _TIE * scale)


def _with_nearest(
    passes: Passes, survey: Survey, plan: Plan, kinks: list[_Kink]
) -> tuple[Plan, Drawn]:
    """Sample, and keep the nearest rows. If too many lie on a fit, meet the sums on both sides."""
    assert plan.anchors is not None and plan.scores.leverage is not None
    layout, ones = survey.layout, np.eye(1, survey.layout.width)[0]
    below = [Anchor(Absolute(), kink.contrast - kink.tie * ones) for kink in kinks]
    both = replace(plan, anchors=[*plan.anchors, *below])
    sampling = Sampling(both, passes.schema(layout.design))
    count = int(_NEAREST_SHARE * plan.size)
    step = _KeepingNearest(sampling, kinks, plan.scores.leverage.metric, count)
    found = passes.again("sample", step, survey.first_pass)

    table = coreset_rows(found.sampled.sample.rows, passes.source, layout)
    z = encode_table(table, layout, layout.design.weights, survey.origin).rows.z
    plan = plan if len(found.nearest) else both
    sums = found.sampled.sums[:, : 1 + len(plan.anchors or ())]
    return plan, Drawn(*step.joined(found, z), sums)


def _excess(passes: Passes, survey: Survey, optimum: ModelRecord, own: ModelRecord) -> float:
    """Measure the excess of the coreset's fit on the table: by a pass, unless the fits agree."""
    regression, beta = fitted_regression(optimum, survey.origin)
    _, other = fitted_regression(own, survey.origin)
    factor, size = survey.factor, optimum.objective
    if regression.kind is Kind.SQUARED:
        perfect = COLLINEAR * float(factor.norms[survey.layout.target(own.target)]) ** 2
        return regression.change(factor.as_rows(), beta, other) / (size + perfect or 1.0)
    move = math.sqrt(factor.sum_of_squares(other - beta))
    pull = math.sqrt(survey.pilot.weights @ regression.row_slopes(survey.pilot.z, beta) ** 2)
    if move * pull <= _ALIKE * regression.deciding_loss(survey.pilot, beta):
        return 0.0
    found = precise_objective(passes, survey, regression, beta_of(own))
    return (found - size) / (size or 1.0)
