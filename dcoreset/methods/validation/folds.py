"""The survey pass, with a factor for each fold."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcoreset.engines.base import S
from dcoreset.errors import InputError, Note
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.gram import Gram
from dcoreset.maths.algebra.linalg import qr_triangle
from dcoreset.maths.algebra.matrix import Floats, Ints, Matrix, Rows
from dcoreset.maths.algebra.remainders import Remainders
from dcoreset.options import MAX_FOLDS
from dcoreset.passes.blockwise import FirstPass
from dcoreset.passes.keyed import Keyed
from dcoreset.passes.runner import Passes
from dcoreset.passes.survey import (
    PartialSurvey,
    Pilot,
    Survey,
    given_weights,
    gram_first_pass,
    partial_root,
)
from dcoreset.table.baselines import with_chosen_baselines
from dcoreset.table.blocks import Block
from dcoreset.table.buffers import lease
from dcoreset.table.design import Design, Feature
from dcoreset.table.interactions import Dictionary, sorted_codes
from dcoreset.table.layout import Layout
from dcoreset.table.levels import Levels
from dcoreset.threads import driver_algebra

_MOST_VALUES = 200_000_000  # in all the folds' factors: ten folds of the widest table


@dataclass(frozen=True)
class Folds:
    """Each fold's name, rows and factor."""

    names: Sequence[str]
    rows: Sequence[int]
    factors: Sequence[Factor]  # at the survey's origin
    survey: Survey  # of them all together

    def training(self) -> Iterator[Factor]:
        """Yield, for each fold, the factor of all the others."""
        return _complements(self.factors, ())


def _complements(factors: Sequence[Factor], outside: Sequence[Factor]) -> Iterator[Factor]:
    """Join the other factors by halves. Taking a fold from the whole would lose digits."""
    if len(factors) == 1:
        yield from outside
        return
    left, right = factors[: len(factors) // 2], factors[len(factors) // 2 :]
    yield from _complements(left, [_joined([*outside, *right])])
    yield from _complements(right, [_joined([*outside, *left])])


def _joined(factors: Sequence[Factor]) -> Factor:
    return replace(factors[0], matrix=qr_triangle(*(factor.matrix for factor in factors)))


def survey_folds(passes: Passes, design: Design, count: int) -> Folds:
    """Survey each fold: the values of the run's column for them, or else `count` random ones."""
    dealer = _Dealer(passes.keys.folds, count)
    found, tally = passes.first("survey", functools.partial(_survey, dealer), design)
    order = sorted_codes(Feature("fold", "ordinal"), found.folds.levels)
    levels, parts = found.folds.levels.take(order), [found.folds.summaries[code] for code in order]
    names = levels.names.to_pylist()
    if len(names) < 2:
        cause = f"every row is in the fold {names[0]!r}" if dealer.column else "there is one row"
        raise InputError(f"cross-validation needs two folds or more, but {cause}")
    if dealer.column is None and len(names) < count:
        passes.notes.append(Note(f"too few rows for {count} folds, so there are {len(names)}"))
    whole = functools.reduce(PartialSurvey.merge, parts)
    whole = whole.aligned(with_chosen_baselines(whole.layout, whole.moments.totals))
    dealer.check(len(parts), layout := whole.layout)
    parts = [part.aligned(layout) for part in parts]
    passes.notes += layout.doubts()
    with driver_algebra(layout.width):
        moments = [part.moments.shifted(whole.moments.origin) for part in parts]
        factors = [own for own in moments if isinstance(own, Factor)]
        if not factors:
            grams = [Gram(own.gram, own.origin) for own in moments]
            total = Gram(whole.moments.gram, whole.moments.origin)
            first_pass = gram_first_pass(layout, total, tally)
            factors = _rooted(passes, dealer, levels, grams, first_pass)
        factor = _joined(factors)
    origin = factor.means * design.intercept  # a shift needs an intercept
    ordinary, pilot = whole.ordinary_rows, Pilot.empty(whole.ordinary_rows)
    survey = Survey(layout, factor.shifted(origin), tally, ordinary, pilot, summed=whole.moments)
    return Folds(names, [p.rows for p in parts], [f.shifted(origin) for f in factors], survey)


@dataclass(frozen=True)
class _Dealer:
    """Sends each row to its fold: by a column, or else dealt like shuffled cards, so evenly."""

    column: str | None
    count: int

    def by_fold(
        self,
        blocks: Iterator[Block],
        stream: np.random.Generator,
        step: Callable[[Dictionary, Block], S],
    ) -> Keyed[S]:
        """Summarise each fold's part of each block. Of a part, only the rows are its own."""
        turn, found = int(stream.integers(self.count)), None
        for block in blocks:
            folds: Ints
            if self.column is None:
                levels = Levels.named([str(number + 1) for number in range(self.count)])
                cards = np.roll(np.arange(self.count, dtype=np.uint8), -turn)
                folds = np.tile(cards, len(block) // self.count + 1)[stream.permutation(len(block))]
                turn = (turn + len(block)) % self.count
            else:
                levels, folds = self._from_column(block, self.column)
            self.check(len(levels), block.layout)
            rows, sizes = _in_order(block.rows, folds), np.bincount(folds)
            levels, ends = levels.take(np.flatnonzero(sizes)), sizes.cumsum()[sizes > 0]
            runs = map(slice, [0, *ends], ends)
            parts = (replace(block, rows=Rows(rows.z.take(run), rows.weights[run])) for run in runs)
            each = map(levels.take, np.arange(len(levels))[:, None])
            own = Keyed(levels, list(map(step, each, parts)))
            found = own if found is None else found.merge(own)
            self.check(len(found), block.layout)
        assert found is not None
        return found

    def _from_column(self, block: Block, column: str) -> tuple[Levels, Ints]:
        labels = block.keys[column]
        if labels.codes[block.positions(np.arange(len(block)))].min() < 0:
            raise InputError(
                f"the column {column!r} has a missing value, and every row needs a fold"
            )
        levels, table, places = labels.among(block.used)
        return levels, table.astype(np.uint8)[places]

    def check(self, folds: int, layout: Layout) -> None:
        if folds > MAX_FOLDS:
            raise InputError(
                f"the column {self.column!r} has more than {MAX_FOLDS} values, and each would "
                "be a fold. To keep groups together, give each group one of a few, as in 'id % 5'"
            )
        if folds > (most := _MOST_VALUES // layout.width**2):
            raise InputError(f"{layout.width:,} columns leave room for {most} folds; give fewer")


def _in_order(rows: Rows, folds: Ints) -> Rows:
    """Sort rows by fold. One sweep of each column costs half as much as one for each fold."""
    if (folds[:-1] <= folds[1:]).all():
        return rows
    order, dense, sparse = np.argsort(folds, kind="stable"), rows.z.dense, rows.z.sparse
    if not dense.flags.f_contiguous:
        return rows.take(order)
    moved = lease(dense.size).reshape(dense.T.shape)
    dense.T.take(order, axis=1, out=moved, mode="clip")
    z = Matrix(moved.T, None if sparse is None else sparse.take(order))
    return Rows(z, rows.weights[order])


@dataclass(frozen=True)
class _Surveys:
    """Each fold's survey. A merge refuses too many folds, before their factors fill the memory."""

    folds: Keyed[PartialSurvey]
    dealer: _Dealer

    def merge(self, other: _Surveys) -> _Surveys:
        both = self.folds.merge(other.folds)
        self.dealer.check(len(both), both.summaries[0].layout)
        return _Surveys(both, self.dealer)


def _survey(dealer: _Dealer, blocks: Iterator[Block], stream: np.random.Generator) -> _Surveys:
    return _Surveys(dealer.by_fold(blocks, stream, lambda _, part: PartialSurvey.of(part)), dealer)


def _rooted(
    passes: Passes, dealer: _Dealer, levels: Dictionary, grams: list[Gram], first_pass: FirstPass
) -> list[Factor]:
    """A wide table's factors. If columns are close in any fold, that takes one pass for all."""
    partials, origin = [partial_root(first_pass.layout, gram) for gram in grams], first_pass.origin
    if not any(own.close.any() for own in partials):
        return [Factor(own.completed(None), origin) for own in partials]
    contrasts = [own.contrasts if own.close.any() else own.contrasts[:, :0] for own in partials]
    step = functools.partial(dealer.by_fold, step=functools.partial(_remeasure, levels, contrasts))
    found = passes.again("close columns", step, first_pass, replay=True).by_name(levels)
    names = levels.names.to_pylist()
    shifts = (np.abs(found[n].totals - gram.totals) for n, gram in zip(names, grams, strict=True))
    if found.keys() != {*names} or any((own > first_pass.rounding).any() for own in shifts):
        raise InputError(
            "the rows fell into other folds in the second pass, which this wide table needs. "
            "Persist the DataFrame, or name a column in --folds"
        )
    return [
        Factor(own.completed(found[name].remainders if own.close.any() else None), origin)
        for name, own in zip(names, partials, strict=True)
    ]


@dataclass(frozen=True)
class _Remeasured:
    remainders: Remainders
    totals: Floats  # which show whether the fold has the rows that it had

    def merge(self, other: _Remeasured) -> _Remeasured:
        return _Remeasured(self.remainders.merge(other.remainders), self.totals + other.totals)


def _remeasure(
    folds: Dictionary, contrasts: list[Floats], fold: Dictionary, part: Block
) -> _Remeasured:
    """Measure one fold's part of a block. A fold without close columns has empty `contrasts`."""
    z, [code] = part.rows.z, folds.find(fold)
    remainders = Remainders.of(z, given_weights(part), contrasts[code])
    return _Remeasured(remainders, z.tdot(part.rows.weights))
