"""The survey pass, with a factor for each fold."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from dcoreset.engines.base import S
from dcoreset.errors import InputError, Note
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.gram import Gram
from dcoreset.maths.algebra.linalg import qr_triangle
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.algebra.remainders import Remainders
from dcoreset.methods.validation.dealing import check_count, dealt
from dcoreset.passes.blockwise import Baseline, Passes
from dcoreset.passes.survey import (
    PartialSurvey,
    Pilot,
    Survey,
    given_weights,
    gram_baseline,
    partial_root,
)
from dcoreset.table.blocks import Block
from dcoreset.table.design import Design, Feature
from dcoreset.table.layout import Layout, sorted_levels
from dcoreset.threads import driver_algebra


@dataclass(frozen=True)
class Folds:
    names: Sequence[str]
    rows: Sequence[int]
    factors: Sequence[Factor]  # at the survey's origin
    survey: Survey  # of them all together

    def training(self) -> Iterator[Factor]:
        """For each fold, the factor of all the others."""
        return _complements(self.factors, ())


def _complements(factors: Sequence[Factor], outside: Sequence[Factor]) -> Iterator[Factor]:
    """By halves. Taking a fold away from the whole would be quicker, and would lose digits."""
    if len(factors) == 1:
        yield from outside
        return
    left, right = factors[: len(factors) // 2], factors[len(factors) // 2 :]
    yield from _complements(left, [_joined([*outside, *right])])
    yield from _complements(right, [_joined([*outside, *left])])


def _joined(factors: Sequence[Factor]) -> Factor:
    return replace(factors[0], matrix=qr_triangle(*(factor.matrix for factor in factors)))


def survey_folds(passes: Passes, design: Design, count: int) -> Folds:
    """The folds are the values of the design's column for them, or else `count` random ones."""
    found, tally = passes.first("survey", _Surveying(count), design)
    names = sorted_levels(Feature("fold", "ordinal"), set(found.parts))
    if len(names) < 2:
        cause = f"every row is in the fold {names[0]!r}" if design.folds else "there is one row"
        raise InputError(f"cross-validation needs two folds or more, but {cause}")
    if design.folds is None and len(names) < count:
        passes.notes.append(Note(f"too few rows for {count} folds, so there are {len(names)}"))
    whole = functools.reduce(PartialSurvey.merge, (found.parts[name] for name in names))
    layout, parts = whole.layout, [found.parts[name].aligned(whole.layout) for name in names]
    passes.notes += layout.doubts()
    with driver_algebra(layout.width):
        moments = [part.moments.shifted(whole.moments.origin) for part in parts]
        factors = [own for own in moments if isinstance(own, Factor)]
        if not factors:
            grams = {n: Gram(own.gram, own.origin) for n, own in zip(names, moments, strict=True)}
            baseline = gram_baseline(layout, Gram(whole.moments.gram, whole.moments.origin), tally)
            factors = _rooted(passes, grams, count, baseline)
        factor = _joined(factors)
    origin = factor.means * design.intercept  # a shift needs an intercept
    survey = Survey(
        Layout(replace(design, folds=None), layout.levels),
        factor.shifted(origin),
        tally,
        whole.ordinary_rows,
        Pilot.empty(whole.ordinary_rows),
        summed=whole.moments,
    )
    return Folds(names, [p.rows for p in parts], [f.shifted(origin) for f in factors], survey)


@dataclass(frozen=True)
class _ByFold(Generic[S]):
    parts: Mapping[str, S]
    layout: Layout

    def merge(self, other: _ByFold[S]) -> _ByFold[S]:
        parts, layout = dict(self.parts), self.layout.union(other.layout)
        check_count(len(parts.keys() | other.parts.keys()), layout)
        for name, part in other.parts.items():
            parts[name] = parts[name].merge(part) if name in parts else part
        return _ByFold(parts, layout)


@dataclass(frozen=True)
class _Surveying:
    count: int

    def __call__(
        self, blocks: Iterator[Block], stream: np.random.Generator
    ) -> _ByFold[PartialSurvey]:
        parts = dealt(blocks, stream, self.count)
        each = (_ByFold({name: PartialSurvey.of(part)}, part.layout) for name, part in parts)
        return functools.reduce(_ByFold.merge, each)


def _rooted(
    passes: Passes, grams: Mapping[str, Gram], count: int, baseline: Baseline
) -> list[Factor]:
    """A wide table's factors. If columns are close in any fold, that takes one pass for all."""
    partials = {name: partial_root(baseline.layout, gram) for name, gram in grams.items()}
    contrasts = {name: own.contrasts for name, own in partials.items() if own.close.any()}
    remainders = {}
    if contrasts:
        step = _FindingRemainders(count, contrasts)
        found = passes.again("close columns", step, baseline, replay=True).parts
        shifts = (np.abs(found[name].totals - gram.totals) for name, gram in grams.items())
        if found.keys() != grams.keys() or any((own > baseline.rounding).any() for own in shifts):
            raise InputError(
                "the rows fell into other folds in the second pass, which this wide table needs. "
                "Persist the DataFrame, or name a column in --folds"
            )
        remainders = {name: found[name].remainders for name in contrasts}
    return [
        Factor(own.completed(remainders.get(name)), baseline.origin)
        for name, own in partials.items()
    ]


@dataclass(frozen=True)
class _Remeasured:
    remainders: Remainders
    totals: Floats  # which show whether the fold has the rows that it had

    def merge(self, other: _Remeasured) -> _Remeasured:
        return _Remeasured(self.remainders.merge(other.remainders), self.totals + other.totals)


@dataclass(frozen=True)
class _FindingRemainders:
    count: int
    contrasts: Mapping[str, Floats]  # of the folds that have close columns

    def __call__(
        self, blocks: Iterator[Block], stream: np.random.Generator
    ) -> _ByFold[_Remeasured]:
        parts = dealt(blocks, stream, self.count)
        each = (_ByFold({name: self._measure(name, part)}, part.layout) for name, part in parts)
        return functools.reduce(_ByFold.merge, each)

    def _measure(self, name: str, part: Block) -> _Remeasured:
        z = part.rows.z
        contrasts = self.contrasts.get(name, np.zeros((z.width, 0)))
        remainders = Remainders.of(z, given_weights(part), contrasts)
        return _Remeasured(remainders, z.tdot(part.rows.weights))
