"""Reduce a table to a coreset: survey it, plan a sample, draw that, and calibrate its weights."""

from __future__ import annotations

import hashlib
from dataclasses import replace

import numpy as np
import pyarrow as pa

from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.level_factor import factor_of
from dcoreset.maths.algebra.matrix import Floats, Rows
from dcoreset.maths.sampling.calibration import Calibration, KnownSums, calibrate
from dcoreset.methods.coreset.drawing import (
    Drawn,
    Sampling,
    estimated_sums,
    reserve_size,
    sample_reserve,
)
from dcoreset.methods.coreset.planning import Plan, check_size, pilot_size, plan_sample
from dcoreset.options import ReduceOptions
from dcoreset.passes.runner import Passes
from dcoreset.passes.survey import Survey, take_survey
from dcoreset.results.coreset import MOST_FILES, Anchoring, CoresetRecord, Header
from dcoreset.sources.columns.cells import from_numpy
from dcoreset.table.blocks import encode_table
from dcoreset.table.design import PROBABILITY, WEIGHT, Design
from dcoreset.table.problem import Problem
from dcoreset.table.records import coreset_rows
from dcoreset.threads import driver_algebra


def reduce(
    passes: Passes, design: Design, problem: Problem, options: ReduceOptions
) -> CoresetRecord:
    return reduce_surveyed(passes, survey_for(passes, design, problem, options), problem, options)


def survey_for(
    passes: Passes, design: Design, problem: Problem, options: ReduceOptions, whole_values: int = 0
) -> Survey:
    check_size(options.size, design.intercept + len(design.numeric))
    pilot = pilot_size(problem, whole_values)
    reserve = reserve_size(passes, pilot, options.size) if options.passes == 1 else None
    return take_survey(passes, design, pilot, reserve)


def reduce_surveyed(
    passes: Passes, survey: Survey, problem: Problem, options: ReduceOptions
) -> CoresetRecord:
    with driver_algebra(survey.factor.factored_width):
        problem = problem.with_scales(survey.layout, survey.pilot, survey.origin)
        passes.notes += problem.notes
        plan = plan_sample(survey, problem, options)
    drawn = (sample_reserve if options.passes == 1 else sample)(passes, survey, plan)
    return assemble(passes, survey, problem, plan, drawn, options)


def sample(passes: Passes, survey: Survey, plan: Plan) -> Drawn:
    design = survey.layout.design
    # With no target, R has all the sums already.
    step = Sampling(plan if design.targets else replace(plan, anchors=None), passes.schema(design))
    sampled = passes.again("sample", step, survey.first_pass)
    sums = sampled.sums if design.targets else estimated_sums(survey.pilot, survey.factor, plan)
    return Drawn(sampled.sample.rows, sampled.sample.probabilities, sums)


def assemble(
    passes: Passes,
    survey: Survey,
    problem: Problem,
    plan: Plan,
    drawn: Drawn,
    options: ReduceOptions,
) -> CoresetRecord:
    table = coreset_rows(drawn.records, passes.source, survey.layout)
    probabilities = drawn.probabilities
    if options.method == "uniform":
        probabilities = np.full(len(table), len(table) / survey.tally.used)
    with driver_algebra(survey.factor.factored_width):
        weights, calibration, distortion = weigh(table, probabilities, drawn.sums, survey, plan)
    header = Header(
        losses=tuple(map(str, problem.losses)),
        penalties=tuple(map(str, problem.penalties)),
        rows=survey.tally.used,
        rows_dropped=survey.tally.dropped,
        dropped_for=survey.tally.causes,
        passes=passes.count,
        seed=int(options.seed),
        wanted_size=plan.size,
        method=options.method,
        parts=(_identity(passes, survey),),
        files=passes.provenance.digests[:MOST_FILES],
        snapshots=passes.source.snapshots,
    )
    return CoresetRecord(
        table=with_weights(table, weights, probabilities),
        header=header,
        given_problem=problem,
        layout=survey.layout,
        factor=survey.factor,
        scales=problem.scales,
        calibration=calibration,
        distortion=distortion,
        anchoring=Anchoring(calibration, plan.anchors or (), drawn.errors),
    )


def weigh(
    table: pa.Table, probabilities: Floats, sums: Floats, survey: Survey, plan: Plan
) -> tuple[Floats, Calibration, float]:
    """Find a sample's final weights, how well they are calibrated, and their distortion."""
    layout = survey.layout
    rows = encode_table(table, layout, layout.design.weights, survey.origin).rows
    z, weights = rows.z, rows.weights / probabilities
    outcome: Calibration = "none"
    if plan.anchors is not None:
        known = KnownSums(plan.anchors, sums, survey.factor, layout.active)
        tilt, outcome = calibrate(Rows(z, weights), probabilities, known)
        weights = weights * tilt
    factor = factor_of(z, weights, survey.origin)
    return weights, outcome, survey.factor.distortion(factor, layout.active)


def with_weights(table: pa.Table, weights: Floats, probabilities: Floats) -> pa.Table:
    table = table.select([name for name in table.column_names if name not in (WEIGHT, PROBABILITY)])
    table = table.append_column(WEIGHT, from_numpy(weights))
    return table.append_column(PROBABILITY, from_numpy(probabilities))


def _identity(passes: Passes, survey: Survey) -> str:
    """Hash the table alike in two reductions of the same files, so that a merge can refuse them."""
    origin = passes.provenance.locations or [str(passes.seed)]
    return digest_of((origin, survey.tally.used), survey.factor)


def digest_of(facts: object, factor: Factor) -> str:
    """Hash some facts, and a table's means and spreads as far as its rows' order leaves them."""
    digest, centred = hashlib.sha256(repr(facts).encode()), factor.shifted(factor.means)
    with np.errstate(over="ignore"):
        digest.update(np.append(centred.origin, centred.norms).astype(np.float32).tobytes())
    return digest.hexdigest()[:16]
