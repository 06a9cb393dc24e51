"""Pass 1, the survey, which finds the levels, the factor R and the pilot."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError, listing
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.gram import Gram, LevelGram, Moments, merged, moments_of, widened
from dcoreset.maths.algebra.level_factor import LevelFactor, with_levels_eliminated
from dcoreset.maths.algebra.matrix import Floats, Mask, Matrix, Rows
from dcoreset.maths.algebra.remainders import PartialRoot, Remainders
from dcoreset.maths.sampling.pilot import PilotDraw, PilotSize, merged_pilot
from dcoreset.maths.sampling.priority import uniforms
from dcoreset.passes.blockwise import FirstPass, Tally
from dcoreset.passes.runner import Passes
from dcoreset.table.baselines import with_chosen_baselines
from dcoreset.table.blocks import Block, typical_values
from dcoreset.table.design import BaselineChoice, Classes, Design, Feature
from dcoreset.table.layout import Layout
from dcoreset.table.records import LazyRecords
from dcoreset.threads import as_task

ORDINARY_ROWS = 64  # enough to tell what most rows are like


@dataclass(frozen=True)
class PartialSurvey:
    """The survey of some of the rows, which merges with that of others."""

    layout: Layout
    moments: Moments
    rows: int
    ordinary_rows: Matrix
    pilot_size: PilotSize | None
    pilots: tuple[PilotDraw, ...] = ()  # joined and thinned only once they have grown large

    @classmethod
    def of(cls, block: Block, pilot_size: PilotSize | None = None) -> PartialSurvey:
        moments = moments_of(block.rows.z, given_weights(block), block.origin)
        ordinary_rows = spaced_rows(block.rows.z, ORDINARY_ROWS).shifted(block.origin)
        return cls(block.layout, moments, len(block), ordinary_rows, pilot_size)

    def aligned(self, layout: Layout) -> PartialSurvey:
        if layout.levels == self.layout.levels:
            return self
        move = self.layout.positions_in(layout), layout.sizes
        return replace(
            self,
            layout=layout,
            moments=widened(self.moments, self.ordinary_rows, *move),
            ordinary_rows=self.ordinary_rows.spread(*move),
            pilots=tuple(pilot.spread(*move) for pilot in self.pilots),
        )

    def merge(self, other: PartialSurvey) -> PartialSurvey:
        layout = self.layout.union(other.layout)
        left, right, rows = self.aligned(layout), other.aligned(layout), self.rows + other.rows
        ordinary_rows = [
            spaced_rows(part.ordinary_rows, ORDINARY_ROWS * part.rows / rows)
            for part in (left, right)
        ]
        moments, pilots = merged(left.moments, right.moments), left.pilots + right.pilots
        both = PartialSurvey(
            layout, moments, rows, Matrix.concat(ordinary_rows), self.pilot_size, pilots
        )
        if not (size := self.pilot_size) or not pilots or size.keeps_all(pilots[0].rows.z, rows):
            return both
        is_large = sum(map(len, pilots)) > 4 * size.of(pilots[0].rows.z, rows)
        return replace(both, pilots=(both.pilot(size),)) if is_large else both

    def pilot(self, size: PilotSize) -> PilotDraw:
        with as_task():
            return merged_pilot(self.pilots, self.moments, size, self.rows)


def spaced_rows(z: Matrix, count: float) -> Matrix:
    """Take about so many of the rows, evenly spaced."""
    return z.take(np.linspace(0, len(z) - 1, min(round(count), len(z))).astype(np.intp))


@dataclass(frozen=True)
class Surveying:
    """The step of the survey, which summarises the blocks of one split."""

    pilot_size: PilotSize | None
    schema: pa.Schema | None = None  # of the records that the pilot keeps, if it does

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> PartialSurvey:
        found, size = None, self.pilot_size
        for block in blocks:
            own = PartialSurvey.of(block, size)
            found = own if found is None else found.merge(own)
            if size:
                rows = block.aligned(found.layout).rows
                records = None if self.schema is None else LazyRecords(block, self.schema)
                pilot = PilotDraw(rows, block.origin, uniforms(stream, len(rows)), records=records)
                pilot = merged_pilot([pilot], found.moments, size.within_split(), found.rows)
                found = replace(found, pilots=(*found.pilots, pilot))
        assert found is not None
        return found


def given_weights(block: Block) -> Floats | None:
    return None if block.layout.design.weights is None else block.rows.weights


@dataclass(frozen=True)
class Pilot(Rows):
    """A small sample by leverage, weighted to stand for the table, for the driver to plan on."""

    chances: Floats | float = 1.0  # with which its rows were drawn
    larger: Rows | None = None  # a superset, for a kinked loss, whose fit on these is too rough

    @classmethod
    def empty(cls, like: Matrix) -> Pilot:
        return cls(like.take(slice(0)), np.zeros(0))

    @property
    def largest(self) -> Rows:
        return self.larger or self


@dataclass(frozen=True)
class Survey:
    """What pass 1 learns: the layout, factor and tally of all the rows, and samples of them."""

    layout: Layout
    factor: Factor
    tally: Tally
    ordinary_rows: Matrix  # a few, evenly spaced and not shifted, that show what most are like
    pilot: Pilot  # empty if none was asked for
    reserve: PilotDraw | None = None  # with `--passes 1`, what the coreset is drawn from
    summed: Moments | None = None  # by the pass. A wide factor's totals may have fewer digits

    @property
    def origin(self) -> Floats:
        return self.factor.origin

    @property
    def pilot_is_whole(self) -> bool:
        return len(self.pilot) == self.tally.used and bool(np.all(self.pilot.chances == 1))

    @property
    def first_pass(self) -> FirstPass:
        moments = (self.summed or self.factor).shifted(self.origin)
        return _first_pass(self.layout, moments, self.factor.norms, self.tally)


def _first_pass(layout: Layout, moments: Moments, norms: Floats, tally: Tally) -> FirstPass:
    totals = moments.totals
    return FirstPass(layout, moments.origin, tally, totals, norms * np.sqrt(totals[0]))


def take_survey(
    passes: Passes,
    design: Design,
    pilot_size: PilotSize | None,
    reserve_size: PilotSize | None = None,
) -> Survey:
    schema = reserve_size and passes.schema(design)
    pilot_size, reserve_size = stratified(pilot_size, design), stratified(reserve_size, design)
    found, tally = passes.first("survey", Surveying(reserve_size or pilot_size, schema), design)
    return completed_survey(passes, found, tally, pilot_size, reserve_size)


def completed_survey(
    passes: Passes,
    found: PartialSurvey,
    tally: Tally,
    pilot_size: PilotSize | None,
    reserve_size: PilotSize | None = None,
) -> Survey:
    """Do the driver's share of the survey, on the summary of all the rows."""
    found = found.aligned(with_chosen_baselines(found.layout, found.moments.totals))
    design, layout, factor = found.layout.design, found.layout, found.moments
    passes.notes += layout.doubts()
    summed = None if isinstance(factor, Factor) else factor
    if not isinstance(factor, Factor):
        factor = _wide_factor(passes, found, tally)
    passes.notes += filter(None, [layout.offset_doubt(factor)])
    reserve = found.pilot(reserve_size) if reserve_size else None
    if reserve is not None:
        found = replace(found, pilots=(replace(reserve, records=None),))
    if pilot_size is None:
        pilot, origin = Pilot.empty(found.ordinary_rows), factor.means * design.intercept
    else:
        pilot, origin = _final_pilot(found, pilot_size, design)
    return Survey(
        layout, factor.shifted(origin), tally, found.ordinary_rows, pilot, reserve, summed
    )


def _final_pilot(found: PartialSurvey, size: PilotSize, design: Design) -> tuple[Pilot, Floats]:
    """Return the pilot and the origin that it is shifted to. A shift needs an intercept."""
    draw = large = found.pilot(size)
    usual = PilotSize(
        whole_values=size.whole_values, strata=size.strata, is_bounded=size.is_bounded
    )
    table = large.rows.z, found.rows
    if size.of(*table) > usual.of(*table) and not usual.keeps_all(*table):
        draw = replace(found, pilots=(large,)).pilot(usual)
    origin = typical_values(draw.rows.z.dense + draw.origin, design) * design.intercept
    rows, larger = draw.estimate(origin), None if large is draw else large.estimate(origin)
    return Pilot(rows.z, rows.weights, draw.probabilities, larger), origin


def stratified(size: PilotSize | None, design: Design) -> PilotSize | None:
    strata = 0 if design.domain == "real" else len(design.targets)
    return size and replace(size, strata=strata, is_bounded=design.domain == "share")


def _wide_factor(passes: Passes, found: PartialSurvey, tally: Tally) -> Factor:
    """Factor a wide table's Gram matrix. That takes a pass if some columns are nearly collinear."""
    layout, moments = found.layout, found.moments
    if isinstance(moments, LevelGram):
        bordered = moments.bordered

        def are_zero(combinations: Floats, _: Floats) -> bool:  # whole numbers do not round
            is_whole = not (combinations % 1).any() and not combinations[~_counts(layout)].any()
            return is_whole and not (bordered @ combinations).any()

        if factor := LevelFactor.checked(bordered, layout.sizes, moments.origin, are_zero):
            return factor
    gram = Gram(moments.gram, moments.origin)
    partial, remainders = partial_root(layout, gram), None
    if partial.close.any():
        first_pass = gram_first_pass(layout, gram, tally)
        remainders = passes.again(
            "close columns", _FindingRemainders(partial.contrasts), first_pass
        )
    whole = Factor(partial.completed(remainders), gram.origin)
    return with_levels_eliminated(whole, found.ordinary_rows)


def partial_root(layout: Layout, gram: Gram) -> PartialRoot:
    """Factor the columns that would be active with baselines, since they span the others."""
    with_baselines = replace(layout, design=replace(layout.design, baselines=BaselineChoice()))
    return PartialRoot.of(gram.gram, with_baselines.active, _counts(layout))


def gram_first_pass(layout: Layout, gram: Gram, tally: Tally) -> FirstPass:
    return _first_pass(layout, gram, np.sqrt(gram.gram.diagonal().clip(0)), tally)


def _counts(layout: Layout) -> Mask:
    """The columns whose products are counts of rows: the ones and the levels, with no weights."""
    kinds = [feature.kind in ("category", "ordinal") for feature in layout.design.sparse]
    levels = np.repeat(np.array(kinds, bool), [len(own) for own in layout.levels])
    return np.append(np.arange(layout.dense_width) == 0, levels) & (layout.design.weights is None)


@dataclass(frozen=True)
class _FindingRemainders:
    contrasts: Floats

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> Remainders:
        each = (Remainders.of(b.rows.z, given_weights(b), self.contrasts) for b in blocks)
        return functools.reduce(Remainders.merge, each)


@dataclass(frozen=True)
class _Levels:
    target: str
    found: frozenset[str]

    def __post_init__(self) -> None:
        if len(self.found) > 2:
            raise InputError(
                f"the target {self.target!r} has more than two classes "
                f"({listing(sorted(self.found), 5)}), and logistic loss needs two. Set one against "
                f"the rest, as in --target \"y == 'a'\", or choose two with --where"
            )

    def merge(self, other: _Levels) -> _Levels:
        return _Levels(self.target, self.found | other.found)


def _levels(blocks: Iterator[Block], stream: np.random.Generator) -> _Levels:
    each = (
        _Levels(b.layout.design.sparse[0].name, frozenset(b.layout.levels[0].names.to_pylist()))
        for b in blocks
    )
    return reduce(_Levels.merge, each)


def find_classes(passes: Passes, design: Design, target: str) -> Classes:
    """Find a text target's two classes, in a pass. The event sorts last, as "yes" does."""
    alone = replace(design, features=(Feature(target, "category"),), targets=(), offset=None)
    levels, _ = passes.first("classes", _levels, replace(alone, keep=(), classes=()))
    if len(levels.found) < 2:
        raise InputError(
            f"the target {target!r} has only the class {listing(levels.found)}, "
            "and logistic loss needs two"
        )
    return Classes(target, *sorted(levels.found, key=lambda level: (level.casefold(), level)))
