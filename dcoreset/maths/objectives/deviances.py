"""Losses of the target y and the linear predictor e: logistic, Poisson and Tweedie regression.

The solvers and the passes know only losses of a residual. For these, the "residual" is r = -e, and
`on_rows` gives a loss of r that holds some rows' targets.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, TypeAlias, cast

import numpy as np

from dcoreset.errors import InputError
from dcoreset.maths.algebra.matrix import Floats, Mask, Matrix
from dcoreset.maths.objectives.losses import AnyLoss, Loss

# What a target may be: any number, from 0 to 1, from 0 on, or above 0.
Domain: TypeAlias = Literal["real", "share", "count", "positive"]

# Slopes and curvatures stop here, so that their squares stay finite. A loss's value never does.
_LARGEST_EXPONENT = 240.0  # beyond the largest target, 1e100
_BISECTIONS = 60
_TETHER = 0.01  # it leaves this share of the error of a Newton step


class Deviance(AnyLoss, ABC):
    """A convex loss of y and e, which is least where the mean that e stands for is y."""

    link_name: ClassVar[str]
    has_dispersion: ClassVar[bool] = False  # a scale of the variance, which must be estimated
    convex = True
    _has_link = True

    @property
    @abstractmethod
    def domain(self) -> Domain: ...

    @abstractmethod
    def link(self, mean: Floats) -> Floats: ...

    @abstractmethod
    def mean(self, e: Floats) -> Floats: ...

    @abstractmethod
    def given(self, y: Floats) -> GivenTargets: ...

    def common_move(self, newton: Floats) -> Floats:
        """Correct the Newton step for a move that some rows share, as a level's rows do.

        Far from its optimum that step may be huge. Unless a loss knows better, it stays under 2.
        """
        return newton / (1 + np.abs(newton) / 2)


def on_rows(loss: AnyLoss, z: Matrix, target: int | None) -> Loss:
    """Return the loss as a function of these rows' residuals. A deviance's target is unshifted."""
    return loss.given(z.dense[:, target]) if isinstance(loss, Deviance) else cast(Loss, loss)


def expected_curvature(loss: Deviance, e: Floats) -> Floats:
    """Compute the curvature that each row would have if its target were its fitted mean."""
    return loss.given(loss.mean(np.minimum(e, _LARGEST_EXPONENT))).curvature(-e)


def overflow() -> InputError:
    """Make the error for a problem that has no fit whose loss can be computed."""
    return InputError(
        "the loss overflows at every fit that was tried. An offset is added to the logarithm of "
        "the mean, so an exposure must be logged, as in --offset 'log(exposure)'"
    )


def constant_fit(loss: Deviance, y: Floats, weights: Floats, offsets: Floats) -> float:
    """Find the constant whose sum with the offsets has the least loss.

    If every row has the same outcome, a trace of the other keeps it finite.
    """
    mean = np.asarray(np.average(y, weights=weights))
    if loss.given(y).at_edge.all():
        y, mean = y + 1e-9 * (0.5 - y), mean + 1e-9 * (0.5 - mean)
    low, high = (float(loss.link(mean)) - edge for edge in (offsets.max(), offsets.min()))
    given = loss.given(y)
    for _ in range(_BISECTIONS):
        if high - low < 1e-3:
            break
        middle = (low + high) / 2
        is_low = weights @ given.derivative(-offsets - middle) > 0
        low, high = (middle, high) if is_low else (low, middle)
    return (low + high) / 2


@dataclass(frozen=True)
class GivenTargets(Loss, ABC):
    """A deviance as a function of r = -e, for the rows whose targets are `y`."""

    convex = True
    _has_link = True
    y: Floats

    @property
    @abstractmethod
    def at_edge(self) -> Mask:
        """The rows whose loss falls to zero only as e goes to infinity."""

    @property
    @abstractmethod
    def own_curvature(self) -> Floats:
        """The curvature of each row's loss at its own minimum."""

    @property
    def unit(self) -> float:
        """The rough size of the loss of a row at the edge, when the fit knows nothing."""
        return 1.0

    def overflows(self, r: Floats) -> bool:
        """Whether some row's loss is so large that its slope is no longer computed truly."""
        return False


@dataclass(frozen=True)
class Tethered(Loss):
    """A deviance with a little of its own quadratic model at the residuals `anchor` mixed in.

    A sample's gradient can be corrected by more than the sample's flat tails are able to balance,
    and then it has no minimum. This has one, and agrees to the second order at the anchor.
    """

    convex = True
    _has_link = True
    loss: GivenTargets
    anchor: Floats

    @cached_property
    def _model(self) -> tuple[Floats, Floats, Floats]:
        loss, anchor = self.loss, self.anchor
        return loss.value(anchor), loss.derivative(anchor), loss.curvature(anchor)

    def value(self, r: Floats) -> Floats:
        (value, slope, bend), move = self._model, r - self.anchor
        return _mixed(self.loss.value(r), value + move * (slope + bend * move / 2))

    def derivative(self, r: Floats) -> Floats:
        _, slope, bend = self._model
        return _mixed(self.loss.derivative(r), slope + bend * (r - self.anchor))

    def curvature(self, r: Floats) -> Floats:
        return _mixed(self.loss.curvature(r), self._model[2])


def _mixed(own: Floats, quadratic: Floats) -> Floats:
    return own + _TETHER * (quadratic - own)


@dataclass(frozen=True)
class Logistic(Deviance):
    """log(1 + exp(e)) - y e, for y from 0 to 1."""

    keyword = "logistic"
    link_name = "logit"
    domain = "share"

    def link(self, mean: Floats) -> Floats:
        return np.log(mean) - np.log1p(-mean)

    def mean(self, e: Floats) -> Floats:
        odds = np.exp(-np.abs(e))
        return np.where(e < 0, odds, 1) / (1 + odds)

    def given(self, y: Floats) -> GivenTargets:
        return _Bernoulli(y)


class _Bernoulli(GivenTargets):
    """Logistic loss, written around the likelier class so that a tiny loss keeps its digits."""

    @property
    def at_edge(self) -> Mask:
        return (self.y == 0) | (self.y == 1)

    @property
    def own_curvature(self) -> Floats:
        return self.y * (1 - self.y)

    def value(self, r: Floats) -> Floats:
        return np.log1p(_odds(r)) + r * (self.y - (r < 0))

    def derivative(self, r: Floats) -> Floats:
        odds = _odds(r)
        odds /= 1 + odds
        return self.y - np.signbit(r) - np.copysign(odds, r)

    def curvature(self, r: Floats) -> Floats:
        odds = _odds(r)
        return odds / (1 + odds) ** 2


def _odds(r: Floats) -> Floats:
    """Compute the odds of the less likely class."""
    return np.exp(np.copysign(r, -1))


class _LogLink(Deviance):
    """Half the Tweedie deviance, for whichever power p the subclass has."""

    link_name = "log"
    p: float

    @property
    def domain(self) -> Domain:
        return "count" if self.p < 2 else "positive"

    def link(self, mean: Floats) -> Floats:
        return np.log(mean)

    def mean(self, e: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(e)

    def given(self, y: Floats) -> GivenTargets:
        return _Compound(y, self.p)

    def common_move(self, newton: Floats) -> Floats:
        """Find the best move itself: the log of the sum of y m^(1 - p) over that of m^(2 - p)."""
        rising = np.maximum(1 - (self.p - 1) * newton, 1e-3)  # that last sum, over the curvature
        return np.log1p(np.maximum(newton / rising, 1e-3 - 1))


@dataclass(frozen=True)
class Poisson(_LogLink):
    """y log(y / m) - y + m, with the mean m = exp(e), for y from 0 on."""

    keyword = "poisson"
    p = 1.0


@dataclass(frozen=True)
class Tweedie(_LogLink):
    """Half the Tweedie deviance with the mean exp(e). Power 1 is Poisson's, and 2 is Gamma's."""

    keyword = "tweedie"
    has_dispersion = True
    p: float

    def __post_init__(self) -> None:
        if not 1 <= self.p <= 2:
            raise InputError(f"the power of a tweedie loss must be from 1 to 2, not {self.p:g}")


@dataclass(frozen=True)
class _Compound(GivenTargets):
    p: float

    @property
    def at_edge(self) -> Mask:
        return self.y == 0

    @property
    def own_curvature(self) -> Floats:
        return self.y ** (2 - self.p)

    @property
    def unit(self) -> float:
        positive = self.y[self.y > 0]
        return float(positive.min()) ** (2 - self.p) if len(positive) else 1.0

    @cached_property
    def _logs(self) -> Floats:
        return np.log(self.y + self.at_edge)

    def value(self, r: Floats) -> Floats:
        # In t = log(mean / y), so that a large count near its mean keeps its digits.
        t, rising, falling = -r - self._logs, 2 - self.p, 1 - self.p
        with np.errstate(over="ignore", invalid="ignore"):
            inside = _growth(rising, t) - _growth(falling, t)
            if not rising:
                return inside
            return np.where(self.at_edge, np.exp(rising * t) / rising, inside * self.y**rising)

    def derivative(self, r: Floats) -> Floats:
        falling, rising = self._terms(r)
        return falling - rising

    def curvature(self, r: Floats) -> Floats:
        falling, rising = self._terms(r)
        return (self.p - 1) * falling + (2 - self.p) * rising

    def overflows(self, r: Floats) -> bool:
        return any(np.max(term) >= np.exp(_LARGEST_EXPONENT - 1) for term in self._terms(r))

    def _terms(self, r: Floats) -> tuple[Floats, Floats]:
        """y m^(1 - p) and m^(2 - p), for the mean m."""
        rising = _exp((self.p - 2) * r) if self.p < 2 else np.ones(len(r))
        if self.p == 1:
            return self.y, rising
        return _exp(self._logs + (self.p - 1) * r) * ~self.at_edge, rising


def _exp(t: Floats) -> Floats:
    return np.exp(np.minimum(t, _LARGEST_EXPONENT))


def _growth(rate: float, t: Floats) -> Floats:
    """(exp(rate t) - 1) / rate, which is t at the rate zero."""
    return np.expm1(rate * t) / rate if rate else t


DEVIANCES = (Logistic, Poisson, Tweedie)
