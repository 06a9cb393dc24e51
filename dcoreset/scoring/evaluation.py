"""One pass: the loss of some models on a table."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import repeat
from operator import matmul
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.engines.base import fold
from dcoreset.errors import NoRows, Note
from dcoreset.maths.algebra.matrix import Floats, Ints, Matrix
from dcoreset.maths.objectives.losses import Kind
from dcoreset.maths.objectives.precision import total_loss
from dcoreset.maths.objectives.regression import FittedRegression, Regression
from dcoreset.options import Losses
from dcoreset.passes.blockwise import Tally, keyless_note
from dcoreset.passes.census import Census, GroupSums, on_some_rows
from dcoreset.passes.runner import Passes
from dcoreset.results.grouped_models import GroupedModels
from dcoreset.results.model import ModelRecord, beta_of, context_of, regressions_of, unseen_effects
from dcoreset.scoring.groups import Coefficients, by_turn, rows_with_models
from dcoreset.scoring.predictor import Unseen, under_policy
from dcoreset.table.blocks import Block, usable_rows
from dcoreset.table.design import Design
from dcoreset.table.grouping import rows_by_code
from dcoreset.table.interactions import combinations_of
from dcoreset.table.layout import Layout
from dcoreset.table.problem import Problem


@dataclass(frozen=True)
class Score:
    """One model's loss on a table, with the counts of its rows."""

    target: str
    loss: str
    penalty: str | None
    objective: float
    total_loss: float
    mean_loss: float
    rows: int
    rows_dropped: int
    rows_unseen: int


@dataclass(frozen=True)
class _Totals:
    weight: float
    losses: Floats
    unseen: Unseen = field(default_factory=Unseen)

    def merge(self, other: _Totals) -> _Totals:
        unseen = self.unseen.merge(other.unseen)
        return _Totals(self.weight + other.weight, self.losses + other.losses, unseen)


@dataclass(frozen=True)
class SummingLosses:
    """The step that sums each of some fits' losses."""

    fits: Sequence[FittedRegression]
    product: Callable[[Matrix, Floats], Floats] = matmul  # of the rows and a fit's contrast
    unseen_effects: Sequence[Mapping[str, float]] = ()  # of each fit, if levels may be unseen

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> _Totals:
        weight, losses = 0.0, np.zeros(len(self.fits))
        for block in blocks:
            z, weights = block.rows.z, block.rows.weights
            weight += float(block.totals[0])
            for place, (regression, beta) in enumerate(self.fits):
                residuals = self.product(z, regression.contrast(beta))
                if block.unseen and (effects := self.unseen_effects[place]):
                    residuals -= block.unseen_shifts(beta, effects)
                losses[place] += total_loss(regression.loss_on(z), weights, residuals)
        return _Totals(weight, losses)


@dataclass(frozen=True)
class _UnderPolicy:
    """Totals blocks that may have levels that the models lack."""

    totalling: SummingLosses
    policy: str

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> _Totals:
        unseen = Unseen()

        def usable() -> Iterator[Block]:
            nonlocal unseen
            for block in blocks:
                unseen = unseen.merge(Unseen.of(block.unseen.items()))
                if len(block := under_policy(block, self.policy)):
                    yield block

        totals = self.totalling(usable(), stream)
        return replace(totals, unseen=unseen)


def score(
    passes: Passes,
    models: Sequence[ModelRecord],
    design: Design,
    losses: Losses | None,
    policy: str,
) -> list[Score]:
    """Measure some models on a table, in one pass. `policy` is what an unseen level gets."""
    layout, fits, effects = Layout(design, context_of(models[0]).layout.levels), [], []
    for model in models:
        for regression in regressions_of(model, layout, losses):
            fits.append((regression, beta_of(model, layout)))
            effects.append(unseen_effects(model, policy))
    layout = layout.within(Problem([regression.loss for regression, _ in fits]).domain)
    step = _UnderPolicy(SummingLosses(fits, unseen_effects=effects), policy)
    origin = np.zeros(layout.dense_width)
    totals, tally = passes.first("evaluate", step, layout.design, layout, origin)
    judged = [(regression, regression.regulariser(beta)) for regression, beta in fits]
    scores, notes = _scores(passes.source.name, layout, judged, totals, tally, policy)
    passes.notes += notes
    return scores


def _scores(
    name: str,
    layout: Layout,
    judged: Sequence[tuple[Regression, float]],
    totals: _Totals,
    tally: Tally,
    policy: str,
) -> tuple[list[Score], list[Note]]:
    """Put together the score of each regression, which comes with its model's penalty."""
    notes = totals.unseen.notes(policy)
    if not np.isfinite(totals.losses).all():
        notes.append(Note("the loss is infinite: some row's prediction overflows"))
    if (left_out := totals.unseen.rows * (policy == "missing")) == tally.used:
        raise NoRows(f"no rows of {name} are usable: {notes[0]}")
    return [
        Score(
            target=layout.target_name(regression.target),
            loss=str(regression.loss),
            penalty=None if regression.penalty is None else str(regression.penalty),
            objective=total + penalty,
            total_loss=total,
            mean_loss=total / totals.weight,
            rows=tally.used - left_out,
            rows_dropped=tally.dropped + left_out,
            rows_unseen=totals.unseen.rows,
        )
        for (regression, penalty), total in zip(judged, totals.losses.tolist(), strict=True)
    ], notes


@dataclass(frozen=True)
class _GroupTotals:
    sums: GroupSums  # with "weight", and each total loss under its turn and its number
    unseen: Mapping[int, Unseen]  # by the group's code
    strays: int  # the rows whose groups have no model

    def merge(self, other: _GroupTotals) -> _GroupTotals:
        both = {c: self.unseen.get(c, Unseen()).merge(own) for c, own in other.unseen.items()}
        return _GroupTotals(
            self.sums.merge(other.sums), {**self.unseen, **both}, self.strays + other.strays
        )


@dataclass(frozen=True)
class _Turn:
    """One model of each group, and the losses to judge it by."""

    table: Coefficients
    judges: Sequence[Sequence[Regression]]  # the distinct lists of them
    numbers: Ints  # of each group's list, by its code


@dataclass(frozen=True)
class _SummingByGroup:
    census: Census
    turns: Sequence[_Turn]
    policy: str

    @property
    def schema(self) -> pa.Schema:
        return self.census.schema

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> _GroupTotals | None:
        return fold(map(self._of_batch, batches))

    def _of_batch(self, batch: pa.RecordBatch) -> _GroupTotals:
        grouping, text = self.census.grouping, self.census.reader.text
        rows, codes, strays = rows_with_models(
            batch, grouping, self.turns[0].table, text, self.policy
        )
        sums, unseen = on_some_rows(batch, rows, partial(self._summed, codes))
        return _GroupTotals(replace(sums, rows=len(batch)), unseen, strays.rows)

    def _summed(self, codes: Ints, batch: pa.RecordBatch) -> tuple[GroupSums, dict[int, Unseen]]:
        known, block = self.census.grouping.levels, usable_rows(batch, self.census.reader)
        [present], places = combinations_of([codes], [len(known)])
        counts = GroupSums.counted(known.take(present), places, block, batch)
        sums, unseen, used = (
            dict(counts.sums),
            dict[int, Unseen](),
            block.positions(np.arange(len(block))),
        )
        for turn, each in enumerate(self.turns):
            own = np.flatnonzero(each.numbers[codes[used]] >= 0)
            predict = partial(
                each.table.linear,
                codes=codes[used[own]],
                text=self.census.reader.text,
                policy=self.policy,
            )
            linear, found, _ = on_some_rows(batch, used[own], predict)
            own, linear, unseen = own[~np.isnan(linear)], linear[~np.isnan(linear)], found | unseen
            rows, at = block.rows.take(own), used[own]
            sums.setdefault("weight", np.bincount(places[at], rows.weights, len(present)))
            for number, losses in enumerate(_row_losses(each, codes[at], rows.z, linear)):
                sums[turn, number] = np.bincount(places[at], rows.weights * losses, len(present))
        return replace(counts, sums=sums), unseen


def _row_losses(turn: _Turn, codes: Ints, z: Matrix, linear: Floats) -> Floats:
    """Return losses x rows. A threshold may be each group's own, so the rows go loss by loss."""
    losses = np.zeros((len(turn.judges[0]), len(z)))
    for judges, rows in zip(
        turn.judges, rows_by_code(turn.numbers[codes], len(turn.judges)), strict=True
    ):
        for out, judge in zip(losses, judges if len(rows) else (), strict=False):
            residuals = (judge.kind is not Kind.LINKED) * z.dense[rows, judge.target] - linear[rows]
            with np.errstate(over="ignore"):
                out[rows] = judge.loss_on(z.take(rows)).value(residuals)
    return losses


@dataclass(frozen=True)
class GroupScores:
    """The scores of the groups that have rows, with their notes, and why any other has none."""

    scores: Mapping[int, tuple[list[Score], list[Note]]]  # by code, in order
    failures: Mapping[str, NoRows]  # by key
    rows_read: int


def score_groups(
    passes: Passes, models: GroupedModels, design: Design, losses: Losses | None, policy: str
) -> GroupScores:
    """Measure each group's models on that group's rows, in one pass."""
    layouts = [Layout(design, context_of(own).layout.levels) for own in models.templates]
    judges = list(map(regressions_of, models.templates, layouts, repeat(losses)))
    design = replace(design, domain=Problem([r.loss for own in judges for r in own]).domain)
    census = Census.of(passes, design, models.grouping.reading(design))
    turns = [_turn(models, places, judges, design, policy) for places in by_turn(models)]
    found = passes.run("evaluate", _SummingByGroup(census, turns, policy))
    sums, scores, failures = found.sums, {}, {}
    if found.strays:
        passes.notes.append(Note(f"rows left out as their group has no model: {found.strays:,}"))
    if keyless := sums.keyless - found.strays:
        passes.notes.append(keyless_note(models.grouping.names, keyless, sums.rows))
    codes = models.grouping.levels.find(sums.levels)
    for place in codes.argsort().tolist():
        code, tally, judged, totals = int(codes[place]), sums.tally(place), [], []
        for turn, model in enumerate(range(*models.groups.searchsorted([code, code + 1]))):
            layout = layouts[kind := models.kinds[model]]
            for number, judge in enumerate(judges[kind]):
                penalty = (
                    judge.regulariser(beta_of(models.model(model), layout))
                    if judge.penalty
                    else 0.0
                )
                judged.append((judge, penalty))
                totals.append(sums.sums[turn, number][place])
        own = _Totals(
            float(sums.sums["weight"][place]), np.array(totals), found.unseen.get(code, Unseen())
        )
        try:
            if not tally.used:
                raise tally.no_rows("the group")
            each, notes = _scores("the group", layout, judged, own, tally, policy)
            scores[code] = each, [*tally.notes(), *notes]
        except NoRows as error:
            failures[sums.levels.names[place].as_py()] = error
    return GroupScores(scores, failures, sums.rows)


def _turn(
    models: GroupedModels,
    places: Ints,
    judges: Sequence[list[Regression]],
    design: Design,
    policy: str,
) -> _Turn:
    table = Coefficients.of(models, places, policy)
    own = replace(table.layout.design, na_values=design.na_values, domain=design.domain)
    distinct, numbers = dict[Any, tuple[int, list[Regression]]](), np.full(len(table.layouts), -1)
    kinds = [
        distinct.setdefault(tuple((r.target, str(r.loss)) for r in each), (len(distinct), each))[0]
        for each in judges
    ]
    numbers[models.groups[places]] = np.array(kinds)[models.kinds[places]]
    table = replace(table, layout=replace(table.layout, design=own))
    return _Turn(table, [each for _, each in distinct.values()], numbers)
