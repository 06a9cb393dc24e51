"""The passes of the sparse method: a fit's loss, gradient and Hessian, and products with that."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcoreset.engines.base import fold
from dcoreset.maths.algebra.matrix import Floats, Ints, Mask, Matrix
from dcoreset.maths.algebra.pairs import Entries, LevelSums, PairSums
from dcoreset.maths.objectives import precision
from dcoreset.maths.objectives.deviances import GivenTargets, expected_curvature
from dcoreset.maths.objectives.losses import Kind, Loss
from dcoreset.maths.objectives.regression import Regression
from dcoreset.methods.sparse.arrangement import Arrangement
from dcoreset.methods.sparse.thin_levels import counted_columns
from dcoreset.passes.blockwise import FirstPass
from dcoreset.passes.runner import Passes
from dcoreset.table.blocks import Block

_SPENT = 1e-8  # a row with less curvature has no loss to speak of, whichever way it moves
_BIN_BITS = 47  # the rest of a float's bits make bins that are 2 or 3% wide


@dataclass(frozen=True)
class Vectors:
    """Some vectors over the places, laid out so that a row finds each level's values together."""

    by_border: Floats  # vectors x border
    by_level: Floats  # levels x vectors
    with_levels: Ints  # the vectors that `by_level` has. The others' levels are zero

    @classmethod
    def of(cls, count: int, vectors: Sequence[Floats | Mask]) -> Vectors:
        with_levels = np.flatnonzero([own[:count].any() for own in vectors])
        by_level = np.empty((count, len(with_levels)))
        for column, place in zip(by_level.T, with_levels.tolist(), strict=True):
            column[:] = vectors[place][:count]
        return cls(np.array([own[count:] for own in vectors], float), by_level, with_levels)

    def products(self, entries: Entries, border: Floats) -> Floats:
        """Multiply some rows by each vector. The result is vectors x rows."""
        products = self.by_border @ border.T
        for place, own in zip(self.with_levels, (entries @ self.by_level).T, strict=True):
            products[place] += own
        return products


@dataclass(frozen=True)
class _Rows:
    """Some rows at a fit."""

    z: Matrix
    origin: Floats
    entries: Entries
    border: Floats
    weights: Floats  # zero for the rows of levels that have no events
    loss: Loss
    residuals: Floats
    products: Floats  # of the rows and the vectors that were asked for


@dataclass(frozen=True)
class Position:
    """A fit, with all that a task needs to find each row's slope and curvature there."""

    arrangement: Arrangement
    regression: Regression  # with no list of features, which may be long
    contrast: Floats
    spent: Mask  # the levels that have no events, whose rows are left out
    blend: float = 0.0  # Huber's loss is flat far out. Such rows get this share of a secant
    is_classical: bool = False  # whether to use the curvature that the model expects

    def with_vectors(self, *vectors: Floats) -> Vectors:
        spent = np.pad(self.spent, (0, len(self.contrast) - len(self.spent)))
        return Vectors.of(self.arrangement.count, [self.contrast, spent, *vectors])

    def rows(self, blocks: Iterator[Block], vectors: Vectors) -> Iterator[_Rows]:
        for block in blocks:
            for run in block.rows.z.runs(len(self.arrangement.border)):
                entries, border = self.arrangement.split(z := block.rows.z.take(run))
                products, weights = vectors.products(entries, border), block.rows.weights[run]
                if not (is_live := products[1] == 0).all():
                    weights = weights * is_live
                    products *= is_live
                loss = self.regression.loss_on(z)
                yield _Rows(
                    z, block.origin, entries, border, weights, loss, products[0], products[2:]
                )

    def curvatures(self, rows: _Rows) -> Floats:
        kind, r = self.regression.kind, rows.residuals
        if kind is Kind.LINKED:
            if self.is_classical:
                return rows.weights * expected_curvature(self.regression.deviance, -r)
            return rows.weights * rows.loss.curvature(r)
        if kind is Kind.SQUARED or self.is_classical:
            return 2 * rows.weights
        return rows.weights * (rows.loss.curvature(r) + self.blend * _secants(rows))


def _secants(rows: _Rows) -> Floats:
    """The slope over the residual of each row where the loss is flat: a curvature that is safe."""
    r = rows.residuals
    is_flat = rows.loss.curvature(r) == 0
    return np.divide(rows.loss.derivative(r), r, out=np.zeros(len(r)), where=is_flat)


@dataclass(frozen=True)
class Measurement:
    """A pass's sums at a fit. Those over the border are for the directions that it was given."""

    loss: float
    deciding: float  # the part of the loss that a change of fit could remove
    pull: Floats
    corner: Floats
    reach: Floats  # the largest size of a level's entry, and of each border column
    # With no link:
    rounding: float = 0.0  # what rounding the fitted values could add to the loss
    misses: int = 0  # the rows whose residual is more than rounding
    # For Huber's loss:
    change: float = 0.0  # since the last fit, summed row by row
    residual_sizes: Any = 0.0  # a histogram
    # With a link:
    fleeing: float = 0.0  # the last step's largest move of a row whose loss falls for ever that way
    moving: float = 0.0  # its largest other move

    def merge(self, other: Measurement) -> Measurement:
        return Measurement(
            self.loss + other.loss,
            self.deciding + other.deciding,
            self.pull + other.pull,
            self.corner + other.corner,
            np.maximum(self.reach, other.reach),
            self.rounding + other.rounding,
            self.misses + other.misses,
            self.change + other.change,
            self.residual_sizes + other.residual_sizes,
            max(self.fleeing, other.fleeing),
            max(self.moving, other.moving),
        )

    @property
    def median_residual(self) -> float:
        below = np.cumsum(self.residual_sizes)
        middle = np.searchsorted(below, below[-1] / 2) << _BIN_BITS
        return float(np.int64(middle | 1 << _BIN_BITS - 1).view(float)) if middle else 0.0


@dataclass(frozen=True)
class Measured:
    """A measurement, with the sums that are as long as the levels."""

    measurement: Measurement
    by_level: LevelSums  # of the pull, the directions, and the secants of Huber's loss
    diagonal: LevelSums
    pairs: PairSums
    counts: LevelSums | None

    def merge(self, other: Measured) -> Measured:
        return Measured(
            self.measurement.merge(other.measurement),
            self.by_level.merge(other.by_level),
            self.diagonal.merge(other.diagonal),
            self.pairs.merge(other.pairs),
            fold([self.counts, other.counts]),
        )


@dataclass(frozen=True)
class Measuring:
    """The step that sums all that Newton's method needs at a fit."""

    position: Position
    vectors: Vectors
    unit: float  # the targets' typical size, unless the loss has a link
    most_pairs: int
    wants_counts: bool
    wants_sizes: bool

    @classmethod
    def of(
        cls,
        position: Position,
        last_move: Floats,
        directions: Floats,
        unit: float,
        most_pairs: int,
        wants_counts: bool,
        unsized: Mask | None,
    ) -> Measuring:
        """Make the step. Given `unsized` levels, it takes the sizes of other rows' residuals."""
        count, (terms, skipped) = position.arrangement.count, np.zeros((2, len(last_move)))
        if position.regression.kind is not Kind.LINKED:
            terms[:count] = np.abs(position.contrast[:count])
        skipped[:count] = 0 if unsized is None else unsized
        vectors = position.with_vectors(last_move, terms, skipped, *directions.T)
        return cls(position, vectors, unit, most_pairs, wants_counts, unsized is not None)

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> Measured:
        with np.errstate(over="ignore", invalid="ignore"):  # a step that overflows is taken back
            found = fold(map(self._of_rows, self.position.rows(blocks, self.vectors)))
        assert found is not None
        return found

    def _of_rows(self, rows: _Rows) -> Measured:
        entries, weights, loss, r = rows.entries, rows.weights, rows.loss, rows.residuals
        (moves, terms, is_skipped), x = rows.products[:3], rows.products[3:]
        slopes, bends = weights * loss.derivative(r), self.position.curvatures(rows)
        columns, regression = [slopes, *(bent := bends * x)], self.position.regression
        total, largest = precision.total_loss(loss, weights, r), np.abs(rows.border).max(axis=0)
        reach = np.append(1.0 if entries.values is None else np.abs(entries.values).max(), largest)
        found = Measurement(total, total, x @ slopes, bent @ x.T, reach)
        if isinstance(loss, GivenTargets):
            is_idle = ((moves > 0) == (loss.y > 0)) | (bends < _SPENT * weights)
            flees, sizes = loss.at_edge & is_idle, np.abs(moves)
            found = replace(found, fleeing=(sizes * flees).max(), moving=(sizes * ~flees).max())
        elif regression.kind is Kind.SQUARED:
            found = self._with_rounding(found, rows, terms, bends)
        else:
            columns.append(weights * _secants(rows))
            decides = np.abs(r) <= precision.horizon(self.unit, regression.targets(rows.z) - r)
            change = -float(weights @ precision.loss_changes(loss, r, -moves))
            found = replace(
                found, deciding=precision.total_loss(loss, weights, r * decides), change=change
            )
            found = self._with_rounding(found, rows, terms, bends * decides)
        if self.wants_sizes:
            bins, kept = np.abs(r).view(np.int64) >> _BIN_BITS, weights * (is_skipped == 0)
            found = replace(found, residual_sizes=np.bincount(bins, kept, 1 << 63 - _BIN_BITS))
        counted = counted_columns(entries, loss, weights > 0) if self.wants_counts else None
        return Measured(
            found,
            LevelSums.of(entries, np.array(columns)),
            LevelSums.of(entries.squares(), bends[None]),
            PairSums.of(entries, bends, self.most_pairs),
            None if counted is None else LevelSums.of(entries, counted),
        )

    def _with_rounding(
        self, found: Measurement, rows: _Rows, terms: Floats, bends: Floats
    ) -> Measurement:
        """Measure the residuals' rounding, from the sizes of all their terms before any shift."""
        sizes = np.abs(self.position.contrast[self.position.arrangement.count :])
        shifts = self.unit + np.abs(rows.origin) @ sizes[: len(rows.origin)]
        rounding = precision.ROUNDING * (np.abs(terms) + np.abs(rows.border) @ sizes + shifts)
        misses = int(np.count_nonzero(np.abs(rows.residuals) > 1e3 * rounding))
        return replace(found, rounding=float(bends @ rounding**2), misses=misses)


@dataclass(frozen=True)
class _Multiplying:
    position: Position
    vectors: Vectors

    def __call__(self, blocks: Iterator[Block], stream: np.random.Generator) -> LevelSums:
        found = fold(
            LevelSums.of(rows.entries, self.position.curvatures(rows) * rows.products)
            for rows in self.position.rows(blocks, self.vectors)
        )
        assert found is not None
        return found


@dataclass(frozen=True)
class StreamedPairs:
    """Stands in for the pairs of levels when they are too many to hold. Each product is a pass."""

    passes: Passes
    first_pass: FirstPass
    position: Position
    diagonal: Floats
    last_pass: int  # after which solves give up

    @property
    def most_steps(self) -> int:
        return max((self.last_pass - self.passes.count) // 2, 0)

    def to_first(self, others: Floats) -> Floats:
        first = np.zeros((self.position.arrangement.sizes[0], others.shape[1]))
        return self._times(np.vstack([first, others]))[: len(first)]

    def to_others(self, first: Floats, others: Floats) -> Floats:
        return self._times(np.vstack([first, others]))[len(first) :]

    def squares_to_others(self, first: Floats) -> Floats | float:
        return 0.0

    def _times(self, levels: Floats) -> Floats:
        if not levels.any():
            return levels
        vectors = np.pad(levels, ((0, len(self.position.arrangement.border)), (0, 0)))
        step = _Multiplying(self.position, self.position.with_vectors(*vectors.T))
        sums = self.passes.again("product", step, self.first_pass).total().T
        return sums - self.diagonal[:, None] * levels
