"""Tilt a sample's weights until it reproduces sums that are known for the whole table.

Each weight is multiplied by a bounded logistic function of a linear score, and Newton's method
finds the score. This is the logit method of "Calibration estimators in survey sampling".

*Replicate weights* show how a calibrated sample's weights might have come out otherwise. Each
replicate moves every weight up or down by its sampling error, and is then calibrated again, to
first order. The spread of any weighted sum over the replicates is that sum's sampling error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from dcoreset.maths.algebra.basis import Basis
from dcoreset.maths.algebra.bordered import (
    eliminated,
    gram_of,
    joined,
    principal,
)
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.gram import triangle_of
from dcoreset.maths.algebra.level_triangle import stacked_solver
from dcoreset.maths.algebra.linalg import positive_solver
from dcoreset.maths.algebra.matrix import Floats, Ints, Matrix, Rows
from dcoreset.maths.objectives.deviances import on_rows
from dcoreset.maths.objectives.losses import AnyLoss, Kind, kind_of
from dcoreset.threads import map_fits

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Calibration = Literal["full", "gradient", "partial", "none"]

MAX_TILT = 5.0
_LOW, _HIGH = 1 / MAX_TILT, MAX_TILT
_STEEPNESS = (_HIGH - _LOW) / ((1 - _LOW) * (_HIGH - 1))  # makes the tilt's slope 1 at 0
_OFFSET = np.log((1 - _LOW) / (_HIGH - 1))  # makes the tilt 1 at 0
# A certain row moves only if no other can meet a sum. One far out in a tail would otherwise take
# up much of the tilt, which bends the loss wrongly away from the anchor and shows in no replicate.
_LEAST_FREEDOM = 1e-10
_MET = 1e-12  # the squared miss of a sum that counts as met, as a share of its variance
MOST_SUMS = 4_500
_MOST_SPELLED, _MOST_SPELLED_VALUES = 200, 4_000_000

REPLICATES = 64  # a standard error is then good to 9%
_REPLICATE_PARTS = 8  # which are summed side by side
_MOST_LEVERAGE = 0.8


@dataclass(frozen=True)
class Anchor:
    """A fit at which a sample's gradient is calibrated to the table's."""

    loss: AnyLoss
    contrast: Floats
    target: int | None = None  # for a deviance

    @property
    def is_squared(self) -> bool:
        """Whether the factor R gives the table's gradient here, with no pass."""
        return kind_of(self.loss) is Kind.SQUARED

    def row_slopes(self, z: Matrix) -> Floats:
        return on_rows(self.loss, z, self.target).derivative(z @ self.contrast)


def multipliers(anchors: Sequence[Anchor], z: Matrix) -> Floats:
    """Give each row a 1, and then the slope of its loss at each anchor."""
    return np.column_stack([np.ones(len(z)), *(anchor.row_slopes(z) for anchor in anchors)])


def non_squared(anchors: Sequence[Anchor]) -> list[tuple[int, Anchor]]:
    """List, with their places, the anchors whose sums the factor R does not give."""
    return [(k, anchor) for k, anchor in enumerate(anchors) if not anchor.is_squared]


@dataclass(frozen=True)
class KnownSums:
    """The table's sum of w * multiplier_k * z, for each k. The first multiplier is 1."""

    anchors: Sequence[Anchor]  # which give the other multipliers
    sums: Floats  # columns x k
    factor: Factor  # the table's
    columns: Ints  # those whose sums are to be met


def calibrate(sample: Rows, probabilities: Floats, known: KnownSums) -> tuple[Floats, Calibration]:
    """Find the tilt of each weight, and say how much of `known` the tilted weights meet.

    "gradient" means all but the plain column totals. "partial" means that even those sums were
    out of reach, and the weights were moved part of the way.
    """
    constraints = Constraints.of(sample.z, known)
    # The less certain a row was, the more it may move: this gives the least added variance.
    freedom = sample.weights * (1 + _LEAST_FREEDOM - probabilities)

    def solve(outcome: Calibration) -> tuple[Floats, bool]:
        features, targets, slack = constraints.aim_of(outcome)
        return _tilt(features, targets, sample.weights, freedom, slack)

    for outcome, groups in constraints.attempts.items():
        if len(sample) > len(groups) * constraints.z.width:
            tilt, met = solve(outcome)
            if met:
                return tilt, outcome
    return solve("partial")[0], "partial"


@dataclass(frozen=True)
class Constraints:
    """The known sums over independent columns. A *group* is the sums of one multiplier."""

    z: Matrix
    multipliers: Floats  # groups x rows
    sums: Floats  # groups x columns
    total_weight: Floats

    @classmethod
    def of(cls, z: Matrix, known: KnownSums) -> Constraints:
        basis = Basis.independent(known.factor.triangle(known.columns), z)
        sums = np.array([basis.tdot(own) for own in known.sums.swapaxes(0, 1)])
        return cls(basis.image(z), multipliers(known.anchors, z).T, sums, known.sums[:1, 0])

    @property
    def attempts(self) -> dict[Calibration, range]:
        """The groups that each outcome meets, as far as that is affordable."""
        count = len(self.sums)
        all_of: dict[Calibration, range] = {"full": range(count), "gradient": range(1, count)}
        return {k: own for k, own in all_of.items() if 0 < len(own) * self.z.width <= MOST_SUMS}

    def aim_of(self, outcome: Calibration) -> tuple[_Features, Floats, float]:
        """Return the features, targets and slack of a calibration with this outcome."""
        groups, slack = self.attempts.get(outcome), 0.0
        if groups is None:
            groups = next(iter(self.attempts.values()), range(1))
            # With few rows for each sum, chasing the sums does more harm than good.
            crowding = 3 * len(groups) * self.z.width / len(self.z)
            slack = crowding + crowding**4
        targets = np.concatenate([self.total_weight, *self.sums[groups]])
        return _Features(self.z, self.multipliers[groups]), targets, slack


@dataclass(frozen=True)
class _Features:
    """A column for each sum: ones for the total weight, then z times each multiplier."""

    z: Matrix
    multipliers: Floats  # k x rows

    def __matmul__(self, other: Floats) -> Floats:
        parts = zip(self.multipliers, np.split(other[1:], len(self.multipliers)), strict=True)
        return other[0] + sum(((self.z @ part).T * multiplier).T for multiplier, part in parts)

    def tdot(self, values: Floats) -> Floats:
        sums = (self.z.tdot((values.T * own).T) for own in self.multipliers)
        return np.concatenate([values.sum(axis=0, keepdims=True), *sums])

    def take(self, rows: slice) -> _Features:
        return _Features(self.z.take(rows), self.multipliers[:, rows])

    def spelled_out(self) -> _Features | Matrix:
        """Form one dense matrix, if that is small: its products with many columns are quicker."""
        width = 1 + len(self.multipliers) * self.z.width
        if width > _MOST_SPELLED or width * len(self.z) > _MOST_SPELLED_VALUES:
            return self
        columns, dense = np.ascontiguousarray(self.z.toarray().T), np.ones((width, len(self.z)))
        parts = dense[1:].reshape(len(self.multipliers), *columns.shape)
        np.multiply(self.multipliers[:, None], columns, out=parts)
        return Matrix(dense.T)

    def gram(self, weights: Floats) -> Floats | csr_array:
        """Compute the Gram matrix, which is sparse if the rows have levels to eliminate."""
        count, width = len(self.multipliers), self.z.width
        if eliminated(self.z) is not None:
            return self._sparse_gram(weights)
        gram = np.zeros((1 + count * width,) * 2)
        gram[0] = gram[:, 0] = self.tdot(weights)
        places = [slice(1 + k * width, 1 + (k + 1) * width) for k in range(count)]
        for a, b in combinations_with_replacement(range(count), 2):
            signed = weights * self.multipliers[a] * self.multipliers[b]
            part = self.z.gram(np.maximum(signed, 0))
            if len(below := np.flatnonzero(signed < 0)):
                part -= self.z.take(below).gram(-signed[below])
            gram[places[a], places[b]] = gram[places[b], places[a]] = part
        return gram

    def _sparse_gram(self, weights: Floats) -> csr_array:
        blocks, groups = {}, range(len(self.multipliers))
        for a, b in combinations_with_replacement(groups, 2):
            signed = weights * self.multipliers[a] * self.multipliers[b]
            part: Any = gram_of(self.z, np.maximum(signed, 0))
            if (signed < 0).any():
                part = part + -1 * gram_of(self.z, np.maximum(-signed, 0))
            blocks[a, b] = blocks[b, a] = part.tocsr()
        first, inner = (
            self.tdot(weights)[None],
            joined([[blocks[a, b] for b in groups] for a in groups]),
        )
        return joined([[first[:, :1], first[:, 1:]], [first[:, 1:].T, inner]])

    def factored(
        self, gram: Floats | csr_array, columns: Ints | None = None
    ) -> tuple[Ints, Callable[[Floats], Floats]]:
        """Factor their Gram matrix. Returns the independent columns, and a solver on those."""
        columns = np.arange(gram.shape[0]) if columns is None else columns
        if (is_level := eliminated(self.z)) is None:
            triangle = triangle_of(gram, columns)
            return triangle.independent, triangle.divide
        starts = 1 + self.z.width * np.arange(len(self.multipliers))
        return stacked_solver(gram, starts[:, None] + np.flatnonzero(is_level), columns)


def _tilt(
    x: _Features, targets: Floats, weights: Floats, freedom: Floats, slack: float
) -> tuple[Floats, bool]:
    """Find the tilt, and say whether it meets every target. A `slack` prices a miss instead."""
    initial = x.gram(weights * freedom)
    free, ridge = x.factored(initial)[0], slack * initial

    def dual(multipliers: Floats) -> float:
        t = freedom * (x @ multipliers)
        area = _LOW * t + (_HIGH - _LOW) / _STEEPNESS * np.logaddexp(0, _STEEPNESS * t + _OFFSET)
        return float(weights / freedom @ area + (ridge @ multipliers / 2 - targets) @ multipliers)

    def is_out_of_reach(mixture: Floats) -> bool:
        """Whether every tilt within the bounds falls short of this mixture of the targets."""
        scores, allowed = x @ mixture, np.abs(mixture) @ np.sqrt(_MET * initial.diagonal())
        return bool(
            weights @ np.maximum(_LOW * scores, _HIGH * scores) + allowed < targets @ mixture
        )

    multipliers = np.zeros(len(targets))
    for _ in range(30):
        logistic = (1 + np.tanh((_STEEPNESS * freedom * (x @ multipliers) + _OFFSET) / 2)) / 2
        tilt = _LOW + (_HIGH - _LOW) * logistic
        gradient = x.tdot(weights * tilt) - targets + ridge @ multipliers
        if (gradient**2 <= 1e-20 * initial.diagonal())[free].all():
            break
        if not slack and is_out_of_reach(multipliers):
            break
        slope = (_HIGH - _LOW) * _STEEPNESS * logistic * (1 - logistic)
        step, hessian = 0 * multipliers, x.gram(weights * freedom * slope) + ridge
        if isinstance(hessian, np.ndarray):
            step[free] = -positive_solver(principal(hessian, free))(gradient[free])
        else:
            step -= x.factored(hessian, free)[1](gradient)
        value = dual(multipliers)
        ceiling = value + 1e-13 * abs(value)
        lengths = (0.5**k for k in range(12))
        length = next((t for t in lengths if dual(multipliers + t * step) <= ceiling), None)
        if length is None:
            break
        multipliers = multipliers + length * step
    miss = x.tdot(weights * tilt) - targets
    return tilt, bool((miss**2 <= _MET * initial.diagonal()).all())


def replicates(
    sample: Rows,
    probabilities: Floats,
    known: KnownSums,
    outcome: Calibration,
    stream: np.random.Generator,
) -> Floats:
    """Draw changes of the weights, rows x REPLICATES, whose squares sum to a variance.

    `known.sums` holds the replicates' errors in the known sums: columns x multipliers x REPLICATES.
    """
    spread = sample.weights * np.sqrt(1 - probabilities)
    changes = random_signs(stream, (len(sample), REPLICATES))
    changes *= spread[:, None] / np.sqrt(REPLICATES)
    if outcome == "none":
        return changes
    features, targets, slack = Constraints.of(sample.z, known).aim_of(outcome)
    x = features.spelled_out()
    _, solve = features.factored(x.gram(variances := spread**2))

    def scores(aims: Floats) -> Iterator[tuple[slice, Floats]]:
        """Yield what calibration would take from the changes, before the variances scale it.

        It comes in runs of rows, which stay in the cache.
        """
        misses = np.hstack(map_fits(x.tdot, np.hsplit(changes, _REPLICATE_PARTS))) - aims
        steps = np.ascontiguousarray(solve(misses)) / (1 + slack)
        return ((run, x.take(run) @ steps) for run in sample.z.runs(8 * REPLICATES))

    # Calibration fits a row's own error, as a regression fits its own residuals. Undo that.
    for run, fitted in scores(np.zeros(1)):
        taken = variances[run] * np.einsum("ij,ij->i", fitted, fitted)  # of the row's variance
        left = 1 - 2 * np.einsum("ij,ij->i", changes[run], fitted) + taken
        changes[run] /= (1 - np.minimum(taken / (taken + left), _MOST_LEVERAGE))[:, None]
    for run, fitted in scores(targets):
        changes[run] -= fitted * variances[run, None]
    return changes


def sum_errors(
    rows: Rows, probabilities: Floats, anchors: Sequence[Anchor], stream: np.random.Generator
) -> Floats | None:
    """Draw replicate errors of a large plain sample's sums. A row moves in one replicate only."""
    moves = rows.weights * np.sqrt(1 - probabilities) * random_signs(stream, (len(rows),))
    errors, step = np.zeros((rows.z.width, len(anchors), REPLICATES)), -(-len(rows) // REPLICATES)
    for k, anchor in non_squared(anchors):
        pulls = moves * anchor.row_slopes(rows.z)
        for replicate, start in enumerate(range(0, len(rows), step)):
            run = slice(start, start + step)
            errors[:, k, replicate] = rows.z.take(run).tdot(pulls[run])
    return errors if errors.any() else None


def random_signs(stream: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    """Draw a matrix of 1s and -1s, stored column by column."""
    return (2 * stream.integers(2, size=shape[::-1], dtype=np.int8) - 1).astype(float).T
