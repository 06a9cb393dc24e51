"""Pass 1 for a table that may have very many levels.

It starts as the survey. Once the levels are too many for a factor to pay, it keeps only an
*inventory*: the levels and their weights, and the moments of the dense columns.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np

from dcoreset.budgets import BUDGETS
from dcoreset.errors import InputError
from dcoreset.maths.algebra.gram import Gram, rough_factor
from dcoreset.maths.algebra.matrix import Floats, Matrix
from dcoreset.maths.sampling.pilot import PilotSize
from dcoreset.passes.blockwise import FirstPass
from dcoreset.passes.runner import Passes
from dcoreset.passes.survey import (
    ORDINARY_ROWS,
    PartialSurvey,
    Survey,
    Surveying,
    completed_survey,
    given_weights,
    gram_first_pass,
    spaced_rows,
    stratified,
)
from dcoreset.table.baselines import with_chosen_baselines
from dcoreset.table.blocks import Block, typical_values
from dcoreset.table.design import Design, Feature
from dcoreset.table.interactions import sorted_codes
from dcoreset.table.layout import MAX_COLUMNS, Layout, united
from dcoreset.table.levels import Levels

MAX_LEVELS = 10_000_000
_USUAL_SPLITS = 64  # of a Spark DataFrame, which does not say


@dataclass(frozen=True)
class Inventory:
    layout: Layout
    weights: Sequence[Floats]  # for each sparse feature: its columns' weighted sums of squares
    moments: Gram  # of the dense columns
    ordinary_rows: Matrix  # a few, of the dense columns, not shifted
    rows: int

    def __post_init__(self) -> None:
        self.layout.check_numbers()
        if (total := sum(self.layout.sizes)) > MAX_LEVELS:
            name, levels = max(self.layout.levels_by_name.items(), key=lambda own: len(own[1]))
            raise InputError(
                f"there are at least {total:,} levels, of which {name!r} has {len(levels):,}, and "
                f"the limit is {MAX_LEVELS:,} in all. Group its rare levels, or fit parts of the "
                "table with --where"
            )

    @classmethod
    def of(cls, part: Block | PartialSurvey | Inventory) -> Inventory:
        if isinstance(part, Inventory):
            return part
        layout, dense = part.layout, slice(part.layout.dense_width)
        if isinstance(part, PartialSurvey):
            gram, rows = part.moments.gram, part.rows
            moments = Gram(gram[dense, dense].copy(), part.moments.origin)
            squares, ordinary = gram.diagonal().copy(), Matrix(part.ordinary_rows.dense)
        else:
            z, rows = Matrix(part.rows.z.dense), len(part)
            moments = Gram(z.gram(given_weights(part)), part.origin)
            squares = part.rows.z.squares().tdot(part.rows.weights)
            ordinary = spaced_rows(z, ORDINARY_ROWS).shifted(part.origin)
        return cls(layout, [squares[own] for own in layout.spans.values()], moments, ordinary, rows)

    def merge(self, other: Inventory) -> Inventory:
        design, rows = self.layout.design, self.rows + other.rows
        sides = (zip(own.layout.levels, own.weights, strict=True) for own in (self, other))
        levels, weights = zip(*map(_joined, design.sparse, *sides), strict=True)
        some = [spaced_rows(p.ordinary_rows, ORDINARY_ROWS * p.rows / rows) for p in (self, other)]
        moments = self.moments + other.moments
        return Inventory(Layout(design, levels), weights, moments, Matrix.concat(some), rows)

    @property
    def squares(self) -> Floats:
        """The weighted sum of squares of each of Z's columns."""
        return np.concatenate([self.moments.gram.diagonal(), *self.weights])

    def finished(self) -> Inventory:
        """Sort the levels, with any chosen baselines first, and shift to a typical row."""
        design, levels, weights = self.layout.design, list(self.layout.levels), list(self.weights)
        for place, feature in enumerate(design.sparse):
            if feature.kind != "vector":
                order = sorted_codes(feature, levels[place])
                levels[place], weights[place] = levels[place].take(order), weights[place][order]
        in_order = replace(self, layout=Layout(design, tuple(levels)), weights=weights)
        layout = with_chosen_baselines(in_order.layout, in_order.squares)
        squares = in_order.squares[layout.positions_in(in_order.layout)]
        origin = typical_values(self.ordinary_rows.dense, design) * design.intercept
        weights = [squares[own] for own in layout.spans.values()]
        return replace(self, layout=layout, weights=weights, moments=self.moments.shifted(origin))


def _joined(
    feature: Feature, left: tuple[Any, Floats], right: tuple[Any, Floats]
) -> tuple[Any, Floats]:
    """Join two parts' levels and weights. Text is sorted only once, at the end."""
    (own, _), (theirs, _), weights = left, right, np.append(left[1], right[1])
    if feature.kind == "vector":
        return (indices := united(feature, own, theirs)), np.zeros(len(indices))
    if not (merged := isinstance(own, Levels) and own.sorted_union(theirs)):
        levels, codes = own.union(theirs)
        merged = levels, np.append(np.arange(len(own)), codes)
    return merged[0], np.bincount(merged[1], weights).astype(float, copy=False)


def _is_crowded(most_levels: float, *layouts: Layout) -> bool:
    """Whether these layouts together have too many levels for the survey."""
    if sum(layout.width for layout in layouts) <= most_levels:
        return False
    layout = reduce(Layout.with_levels_of, layouts)
    levels = sum(layout.sizes) - sum(layout.vector_sizes.values())
    return layout.is_too_wide or levels > max(most_levels, 0.8 * layout.width)


@dataclass(frozen=True)
class _Found:
    part: PartialSurvey | Inventory
    most_levels: float

    def merge(self, other: _Found) -> _Found:
        left, right = self.part, other.part
        are_surveys = isinstance(left, PartialSurvey) and isinstance(right, PartialSurvey)
        if are_surveys and not _is_crowded(self.most_levels, left.layout, right.layout):
            return replace(self, part=left.merge(right))  # type: ignore[arg-type]
        return replace(self, part=Inventory.of(left).merge(Inventory.of(right)))


@dataclass(frozen=True)
class _Looking:
    """The step that surveys a split's blocks while their levels are few, and then lists them."""

    surveying: Surveying
    most_levels: float

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> _Found:
        crowded: list[Block] = []

        def while_few() -> Iterator[Block]:
            seen: list[Layout] = []
            for block in blocks:
                if block.layout.design.absorbed or _is_crowded(
                    self.most_levels, *seen, block.layout
                ):
                    crowded.append(block)
                    return
                seen = [reduce(Layout.with_levels_of, seen, block.layout)]
                yield block

        head = next(few := while_few(), None)
        surveys = [] if head is None else [self.surveying(chain([head], few), stream)]
        if not crowded:
            return _Found(surveys[0], self.most_levels)
        parts: Iterator[Block | PartialSurvey] = chain(surveys, crowded, blocks)
        return _Found(reduce(Inventory.merge, map(Inventory.of, parts)), self.most_levels)


def survey_or_inventory(
    passes: Passes, design: Design, pilot_size: PilotSize | None
) -> Survey | tuple[Inventory, FirstPass]:
    """Take the survey or, if the sparse method is the cheaper one, the inventory that it needs."""
    pilot_size = stratified(pilot_size, design)
    step = _Looking(Surveying(pilot_size), _most_levels(passes))
    found, tally = passes.first("survey", step, design, takes_any_width=True)
    if isinstance(found.part, PartialSurvey):
        return completed_survey(passes, found.part, tally, pilot_size)
    inventory = found.part.finished()
    layout, moments = inventory.layout, inventory.moments
    passes.notes += filter(None, [*layout.doubts(), layout.offset_doubt(rough_factor(moments))])
    return inventory, gram_first_pass(layout, moments, tally)


def _most_levels(passes: Passes) -> float:
    """Find where the sparse method starts to pay: it takes more passes, and no cubic algebra."""
    if not passes.has_all_rows:  # a group's share of the splits is not known
        return MAX_COLUMNS
    splits = len(passes.source.splits) or _USUAL_SPLITS
    return min(BUDGETS.factored_levels * splits ** (1 / 3), MAX_COLUMNS)
