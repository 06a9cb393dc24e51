"""Newton steps on a sparse Hessian: with no penalty, and with a ridge, a lasso or both."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcoreset.maths.algebra.matrix import Floats, Mask
from dcoreset.maths.solvers.conjugate import Hessian, reciprocal

_TIGHT = 1e-20  # of a sum of squares: a solve is taken this far, which leaves it ten digits
_CLOSE = 1e-9  # a remainder under this share of its column's sum of squares is mostly rounding
_LEAST_GAP = 1e-16  # of the loss, at which the interior-point method has shown the signs
_MOST_ROUNDS = 30  # of choosing which coefficients are zero
_LEAST_CAUTION = 1e-7


@dataclass(frozen=True)
class Strengths:
    """The penalty sum(l1 |b| + l2 b^2), with strengths for each variable."""

    l1: Floats
    l2: Floats

    def at(self, b: Floats) -> float:
        return self.change(0 * b, b)

    def change(self, b: Floats, other: Floats) -> float:
        return float(self.l1 @ (abs(other) - abs(b)) + self.l2 @ ((other - b) * (other + b)))

    def downhill(self, b: Floats, pull: Floats) -> Floats:
        """Add the penalty's pull to the loss's. A zero coefficient resists with up to `l1`."""
        pull = pull - 2 * self.l2 * b
        return pull - np.where(b == 0, pull.clip(-self.l1, self.l1), self.l1 * np.sign(b))


@dataclass(frozen=True)
class Remainders:
    """What is left of each border column, once the levels and the earlier columns explain it."""

    moves: Floats  # variables x border: the combinations that give those remainders
    squares: Floats  # the weighted sum of squares of each
    squares_before: Floats  # those of the columns themselves


@dataclass(frozen=True)
class Step:
    move: Floats
    gain: float  # that the quadratic model predicts
    is_solved: bool  # whether the model's optimum was reached
    remainders: Remainders | None = None


@dataclass(frozen=True)
class Quadratic:
    """The model of a loss near a fit: a move m changes it by m' H m / 2 - pull . m."""

    hessian: Hessian
    pull: Floats
    free: Mask  # the variables that may move
    damping: Floats  # added to each level's curvature, to shorten its move
    size: float  # the loss, of which the tolerances are shares
    may_be_rough: bool  # far from the optimum of a loss that is no quadratic, that does as well

    def plain_step(self, noise: Floats) -> Step:
        """Find the step with no penalty. A border column with only `noise` left does not move.

        The levels are taken out of each border column, as in the Frisch-Waugh-Lovell theorem.
        That separates the two parts of the step, and shows which columns are collinear.
        """
        hessian, count, damping = self.hessian, len(self.damping), self.damping
        before, by_levels = hessian.corner.diagonal(), self.pull[:count]
        added = np.zeros((count, len(before) + 1 if damping.any() else 1))
        added[:, -1] = damping
        accuracy = self._accuracy(float(reciprocal(hessian.diagonal * self.free) @ self.pull**2))
        tolerance, rhs = accuracy * np.append(before, self.size), np.c_[hessian.cross, by_levels]
        solved, is_solved = hessian.without_border().solve(rhs, self.free[:count], added, tolerance)
        explained, alone, noise = solved[:, :-1], solved[:, -1], np.maximum(noise, _CLOSE * before)
        turn, squares = _orthogonalised(hessian.corner - hessian.cross.T @ explained, noise)
        pulls = self.pull @ (moves := np.vstack([-explained @ turn, turn]))
        move = moves @ (lengths := pulls * reciprocal(squares * (squares > noise)))
        move[:count] += alone
        gain = alone @ (by_levels + damping * alone) + lengths @ pulls
        return Step(move, float(gain) / 2, is_solved, Remainders(moves, squares, before))

    def penalised_step(self, strengths: Strengths, start: Floats) -> Step:
        """Minimise the model plus the penalty, from the coefficients `start`."""
        lasso = _Lasso.of(self, strengths, start)
        tolerance = self.size * self._accuracy(lasso.left(start, self.pull))
        b, is_solved = lasso.by_signs(start, self.pull, tolerance)
        if not is_solved and strengths.l1.any():
            inside = lasso.from_inside(b, self.size)
            b, is_solved = lasso.by_signs(inside, lasso.pull_at(inside), tolerance)
        move = b - start
        gain = move @ (self.pull - self.hessian @ move / 2) - strengths.change(start, b)
        return Step(move, float(gain), is_solved)

    def _accuracy(self, left: float) -> float:
        """Choose how far to solve, as a share of the loss, if about `left` can be gained."""
        share = min(left / self.size, 1.0) if self.size and self.may_be_rough else 0.0
        return _TIGHT if share < 1e-7 else share * min(1e-4, share)


@dataclass(frozen=True)
class _Lasso:
    """A damped model plus a penalty, as a function of the coefficients b."""

    model: Quadratic
    strengths: Strengths
    start: Floats
    damping: Floats
    added: Floats  # to the Hessian's diagonal, by the ridge and the damping

    @classmethod
    def of(cls, model: Quadratic, strengths: Strengths, start: Floats) -> _Lasso:
        damping = np.pad(model.damping, (0, len(start) - len(model.damping)))
        return cls(model, strengths, start, damping, 2 * strengths.l2 + damping)

    def pull_at(self, b: Floats) -> Floats:
        return self.model.pull - self._times(b - self.start)

    def left(self, b: Floats, pull: Floats) -> float:
        """Estimate twice what can still be gained."""
        pivots = (self.model.hessian.diagonal + self.added) * self.model.free
        return float(reciprocal(pivots) @ self.strengths.downhill(b, pull) ** 2)

    def by_signs(self, b: Floats, pull: Floats, tolerance: float) -> tuple[Floats, bool]:
        """Take Newton steps within the current signs, stopping at zero what would change its sign.

        A step that gains too little makes the next more cautious. Also returns whether it is done.
        """
        hessian, free, strengths, caution = self.model.hessian, self.model.free, self.strengths, 0.0
        for _ in range(_MOST_ROUNDS):
            if (left := self.left(b, pull)) <= tolerance:
                return b, True
            downhill = strengths.downhill(b, pull) * free
            signs = np.sign(np.where(b == 0, downhill, b)) * (strengths.l1 > 0)
            moving = free & ((signs != 0) | (strengths.l1 == 0))
            added = (self.added + caution * hessian.diagonal)[:, None]
            enough = max(tolerance / 10, 1e-4 * left * signs.any())
            solved, is_solved = hessian.solve(downhill[:, None], moving, added, enough)
            trial = b + solved[:, 0]
            trial[trial * signs < 0] = 0
            image = self._times(move := trial - b)
            # With the signs fixed the penalty is a quadratic, so this is exact, and cancels little.
            if (gain := move @ (downhill - image / 2 - strengths.l2 * move)) > 0:
                b, pull = trial, pull - image
            if not is_solved:
                break
            is_good = gain > 0.1 * downhill @ solved[:, 0]
            caution = caution / 10 if is_good else max(30 * caution, _LEAST_CAUTION)
        return b, False

    def from_inside(self, b: Floats, size: float) -> Floats:
        """Find the signs by a primal-dual interior-point method. It is slower, but does not stall.

        Signs change one at a time along a direction that only a weak lasso holds. Here each held
        coefficient is a difference of two positive parts, whose slacks are l1 less and plus a dual.
        """
        hessian, free = self.model.hessian, self.model.free
        held, sides, b = (
            np.flatnonzero(free & (self.strengths.l1 > 0)),
            np.array([[1], [-1]]),
            b.copy(),
        )
        slacks = np.tile(self.strengths.l1[held], (2, 1))
        parts = np.maximum(sides * b[held], 0) + (np.abs(b[held]).mean() or 1.0)
        added = self.added.copy()
        for _ in range(_MOST_ROUNDS * 2):
            if (gap := float(np.sum(parts * slacks))) <= _LEAST_GAP * size:
                break
            aims, shares = gap / parts.size / 8 / slacks - parts, parts / slacks
            stiffness, wanted = 1 / shares.sum(axis=0), aims[0] - aims[1]
            rhs = self.pull_at(b) - 2 * self.strengths.l2 * b
            rhs[held] += stiffness * wanted - (slacks[1] - slacks[0]) / 2
            added[held] = self.added[held] + stiffness
            solved, is_solved = hessian.solve(rhs[:, None], free, added[:, None], _TIGHT * size)
            if not is_solved:
                break
            move = solved[:, 0]
            dual = sides * stiffness * (move[held] - wanted)
            growth = aims + shares * dual
            length = 1 / max(1.0, np.max(-growth / parts) / 0.99, np.max(dual / slacks) / 0.99)
            b, parts, slacks = b + length * move, parts + length * growth, slacks - length * dual
        b[added > 2 * self.added + hessian.diagonal] = 0
        return b

    def _times(self, move: Floats) -> Floats:
        return self.model.hessian @ move + self.damping * move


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
        solved, _ = hessian.solve((hessian @ flat)[:, None], free, 0.0, _TIGHT * diagonal.sum())
        flat = normalised(flat - solved[:, 0]) * free
        if not (marked := np.abs(flat) > least).any():
            break
    return marked
