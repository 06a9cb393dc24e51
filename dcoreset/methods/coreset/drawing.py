"""Draw the planned sample, and find the table's sums to calibrate it to.

Usually pass 2 does both. With `--passes 1`, the survey keeps a *reserve* instead: a pilot many
times the coreset's size, with its rows as the user has them. The sample is then drawn from the
reserve, in memory. The column totals and the gradient of squared loss are still exact, since R has
them. Any other gradient is the reserve's.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dcoreset.budgets import BUDGETS
from dcoreset.errors import Note
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.matrix import Floats, Matrix, Rows
from dcoreset.maths.sampling.calibration import multipliers, sum_errors
from dcoreset.maths.sampling.pilot import PilotSize, affordable_rows
from dcoreset.maths.sampling.priority import PrioritySample, Sampler, draw, uniform_stream, uniforms
from dcoreset.methods.coreset.planning import Plan
from dcoreset.methods.coreset.sizes import default_size
from dcoreset.passes.runner import Passes
from dcoreset.passes.survey import Survey
from dcoreset.sources.base import Source
from dcoreset.sources.files.readers import file_splits
from dcoreset.table.blocks import Block
from dcoreset.table.records import LazyRecords, Records
from dcoreset.threads import as_task

_TIMES_THE_SIZE = 10
_LEAST_TIMES = 5  # the reserve has this many times the coreset's rows, whatever the budget
_SCANT_TIMES = 1.2
_BUDGET_VALUES = 16_000_000  # 128 MB
_MARGIN = 3  # a split may be this much richer in telling rows than its share of the table


@dataclass(frozen=True)
class Sampled:
    sample: PrioritySample[Records]
    sums: Floats  # of w * multiplier * z: columns x multipliers

    def merge(self, other: Sampled) -> Sampled:
        return Sampled(self.sample.merge(other.sample), self.sums + other.sums)


@dataclass(frozen=True)
class Drawn:
    """A sample that is ready to be calibrated."""

    records: Records
    probabilities: Floats
    sums: Floats
    errors: Floats | None = None  # in the anchors' sums, as `Anchoring` has them


@dataclass(frozen=True)
class Sampling:
    """Pass 2, which draws the priority sample and finds the exact sums to calibrate it to."""

    plan: Plan
    schema: pa.Schema

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> Sampled:
        plan, scores = self.plan, self.plan.scores
        sampler = Sampler[Records](plan.size, plan.floor)
        sums = np.zeros((1, 1))
        for block in blocks:
            rows = block.rows
            draws, take = uniforms(stream, len(rows)), LazyRecords(block, self.schema).take
            sampler.offer(scores(rows, needed=sampler.threshold * draws), draws, take)
            if plan.anchors is not None:
                pulls = (rows.z.tdot(rows.weights * a.row_slopes(rows.z)) for a in plan.anchors)
                sums = sums + np.column_stack([block.all_totals, *pulls])
        return Sampled(sampler.sample(), sums)


def estimated_sums(rows: Rows, factor: Factor, plan: Plan) -> Floats:
    """Estimate pass 2's sums without it: from R where it has them, and else from a large sample."""
    anchors = plan.anchors or []
    sums = rows.z.tdot(multipliers(anchors, rows.z) * rows.weights[:, None])
    sums[:, 0] = factor.totals
    for k, anchor in enumerate(anchors, start=1):
        if anchor.is_squared:
            sums[:, k] = 2 * factor.times(anchor.contrast)
    return sums


@dataclass(frozen=True)
class ReserveSize(PilotSize):
    size: int | None = None  # of the coreset, unless it is the default
    split_share: float = 1.0  # the largest split's share of the table
    share: float = 1.0  # the part of the reserve to keep

    def of(self, z: Matrix, table_rows: int) -> int:
        size = self.size or default_size(z.width)
        wanted = max(_TIMES_THE_SIZE * size, BUDGETS.reserve_rows)
        wanted = affordable_rows(wanted, z, _BUDGET_VALUES)
        return max(int(self.share * max(wanted, _LEAST_TIMES * size)), super().of(z, table_rows))

    def within_split(self) -> ReserveSize:
        """Give a split only its share: merging whole reserves would cost as much as a pass."""
        return replace(self, share=min(_MARGIN * self.split_share, 1))


def reserve_size(passes: Passes, pilot: PilotSize | None, size: int | None) -> ReserveSize:
    share = _split_share(passes.source) if passes.has_all_rows else 1.0
    return ReserveSize(pilot.hardness if pilot else 0, size=size, split_share=share)


def _split_share(source: Source) -> float:
    # A DataFrame's partitions may have any sizes, as may what a filter leaves of each split.
    if source.engine is not None or source.where is not None:
        return 1.0
    if not source.files:
        return 2 / max(len(source.splits), 1)
    files = [[part.file for part in file_splits([split])] for split in source.splits]
    parts = Counter(id(file) for own in files for file in own)
    sizes = [sum(file.version.size / parts[id(file)] for file in own) for own in files]
    return max(sizes) / sum(sizes)


def sample_reserve(passes: Passes, survey: Survey, plan: Plan) -> Drawn:
    """Draw the sample from the reserve. Its probabilities are over both draws."""
    reserve = survey.reserve
    assert reserve is not None and isinstance(reserve.records, Records)
    rows = reserve.estimate(survey.origin)
    chances = np.broadcast_to(reserve.probabilities, len(rows))
    with as_task():
        scores = plan.scores(Rows(rows.z, reserve.rows.weights)) / chances
        sums = estimated_sums(rows, survey.factor, plan)
        errors = sum_errors(rows, chances, plan.anchors or (), uniform_stream(passes.seed, 2, 0, 0))
    kept, second = draw(scores, uniform_stream(passes.seed, 1), plan.size)
    if len(rows) < min(_SCANT_TIMES * plan.size, survey.tally.used):
        scant = f"one pass kept only {len(rows):,} rows to choose from"
        cause = "the usable rows lie in few of the splits"
        passes.notes.append(Note(f"{scant}, as {cause}; --passes 2 is more accurate here"))
    return Drawn(reserve.records.take(kept), chances[kept] * second, sums, errors)
