"""Newton steps on a sparse Hessian: with no penalty, and with a ridge, a lasso or both.

Near a fit, a move m changes the loss by about m' H m / 2 - pull . m.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcoreset.maths.algebra.matrix import Floats, Mask
from dcoreset.maths.solvers.conjugate import Hessian, reciprocal

TIGHT = 1e-20  # of a sum of squares: a solve is taken this far, which leaves it ten digits
_CLOSE = 1e-9  # a remainder under this share of its column's sum of squares is mostly rounding
_MOST_ROUNDS = 500  # of choosing which coefficients are zero
_LEAST_DAMPING = 1e-7


@dataclass(frozen=True)
class Remainders:
    """What is left of each border column, once the levels and the earlier columns explain it."""

    moves: Floats  # variables x border: the combinations that give those remainders
    squares: Floats  # the weighted sum of squares of each


@dataclass(frozen=True)
class Step:
    move: Floats
    gain: float  # that the quadratic model predicts
    is_solved: bool  # whether the model's optimum was reached
    remainders: Remainders | None = None


def plain_step(
    hessian: Hessian, pull: Floats, free: Mask, damping: Floats, size: float, may_be_rough: bool
) -> Step:
    """Find the step with no penalty. `damping` is added to each level's curvature.

    The levels are taken out of each border column, as in the Frisch-Waugh-Lovell theorem. That
    separates the two parts of the step, and shows which columns are collinear. `size` is the loss.
    """
    count, before = len(hessian.of_levels), hessian.corner.diagonal()
    added = np.zeros((count, len(before) + 1 if damping.any() else 1))
    added[:, -1] = damping
    pivots = hessian.diagonal * free
    accuracy = _accuracy(float(reciprocal(pivots) @ pull**2), size) if may_be_rough else TIGHT
    rhs, tolerance = (
        np.column_stack([hessian.cross, pull[:count]]),
        accuracy * np.append(before, size),
    )
    solved, is_solved = hessian.without_border().solve(rhs, free[:count], added, tolerance)
    explained, by_level = solved[:, :-1], solved[:, -1]
    turn, squares = _orthogonalised(hessian.corner - hessian.cross.T @ explained, _CLOSE * before)
    moves = np.vstack([-explained @ turn, turn])
    pulls = pull @ moves
    lengths = np.divide(pulls, squares, out=np.zeros(len(pulls)), where=squares > _CLOSE * before)
    move = moves @ lengths
    move[:count] += by_level
    gain = by_level @ (pull[:count] + damping * by_level) + lengths @ pulls
    return Step(move, float(gain) / 2, is_solved, Remainders(moves, squares))


def _accuracy(left: float, size: float) -> float:
    """Choose how far to solve, as a share of the loss `size`, if about `left` can be gained.

    Far from the optimum the model is poor, so a rough step does as well as an exact one.
    """
    share = min(left / size, 1.0) if size else 0.0
    return TIGHT if share < 1e-7 else share * min(1e-4, share)


def _orthogonalised(gram: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Take from each column what the earlier ones explain, of those that are more than `noise`.

    Returns the unit triangle that does so, and the remainders' sums of squares.
    """
    turn, squares, inverses = np.eye(len(gram), order="F"), *np.zeros((2, len(gram)))
    for j in range(len(gram)):
        products = gram[j, :j] @ turn[:j, :j]
        turn[:j, j] = -turn[:j, :j] @ (products * inverses[:j])
        squares[j] = gram[j, j] - products**2 @ inverses[:j]
        inverses[j] = 1 / squares[j] if squares[j] > noise[j] else 0
    return turn, squares


@dataclass(frozen=True)
class Strengths:
    """The penalty sum(l1 |b| + l2 b^2), with strengths for each variable."""

    l1: Floats
    l2: Floats

    def change(self, b: Floats, other: Floats) -> float:
        return float(self.l1 @ (abs(other) - abs(b)) + self.l2 @ ((other - b) * (other + b)))

    def downhill(self, b: Floats, pull: Floats) -> Floats:
        """Add the penalty's pull to the loss's. A zero coefficient resists with up to `l1`."""
        pull = pull - 2 * self.l2 * b
        return pull - np.where(b == 0, pull.clip(-self.l1, self.l1), self.l1 * np.sign(b))


def penalised_step(
    hessian: Hessian,
    pull: Floats,
    free: Mask,
    damping: Floats,
    size: float,
    strengths: Strengths,
    start: Floats,
    may_be_rough: bool,
) -> Step:
    """Minimise the quadratic model plus the penalty, from the coefficients `start`.

    Each round takes a Newton step within the current signs, and stops at zero any coefficient that
    would change its sign, as in "Scalable training of L1-regularized log-linear models". If that
    gains too little, the step is damped.
    """
    damping, diagonal = np.pad(damping, (0, len(pull) - len(damping))), hessian.diagonal
    inverse = reciprocal((diagonal + 2 * strengths.l2 + damping) * free)
    b, gain, caution = start, 0.0, 0.0
    left = float(inverse @ strengths.downhill(b, pull) ** 2)
    tolerance = size * (_accuracy(left, size) if may_be_rough else TIGHT)
    for _ in range(_MOST_ROUNDS):
        downhill = strengths.downhill(b, pull) * free
        if (left := float(inverse @ downhill**2)) <= tolerance:
            break
        signs = np.sign(np.where(b == 0, downhill, b)) * (strengths.l1 > 0)
        moving = free & ((signs != 0) | (strengths.l1 == 0))
        added = (2 * strengths.l2 + damping + caution * diagonal)[:, None]
        enough = max(tolerance / 10, 1e-4 * left * signs.any())
        solved, is_solved = hessian.solve(downhill[:, None], moving, added, enough)
        trial = b + solved[:, 0]
        trial[trial * signs < 0] = 0
        image = hessian @ (move := trial - b) + damping * move
        # Within one orthant the penalty is a quadratic, so this is exact, and has no cancellation.
        gained = float(move @ (downhill - image / 2 - strengths.l2 * move))
        if gained > 0:
            b, pull, gain = trial, pull - image, gain + gained
        if not is_solved:
            break
        is_good = gained > 0.1 * float(downhill @ solved[:, 0])
        caution = caution / 10 if is_good else max(30 * caution, _LEAST_DAMPING)
    return Step(b - start, gain + float(damping @ (b - start) ** 2) / 2, left <= tolerance)


def undetermined(hessian: Hessian, free: Mask, normalised: Callable[[Floats], Floats]) -> Mask:
    """Mark the levels that can move, with others, and change no row's fit.

    A solve recovers all of a random move but its flat part. A second one, of that part alone,
    tells it from the first one's error. `normalised` removes the flat moves that are expected.
    """
    hessian, diagonal = hessian.without_border(), hessian.of_levels
    free = free[: len(diagonal)] & (diagonal > 0)
    flat: Floats = np.random.default_rng(0).standard_normal(len(diagonal))
    for least in (1e-7, 1e-3):
        flat = flat * free / np.abs(flat).max()
        solved, _ = hessian.solve((hessian @ flat)[:, None], free, 0.0, TIGHT * diagonal.sum())
        flat = normalised(flat - solved[:, 0]) * free
        if not (marked := np.abs(flat) > least).any():
            break
    return marked
