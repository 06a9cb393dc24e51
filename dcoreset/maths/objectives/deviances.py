"""Losses of the target y and the linear predictor e: logistic, Poisson and Tweedie regression.

The solvers and the passes know only losses of a residual. For these, the "residual" is r = -e, and
`on` gives a loss of r that holds some rows' targets.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, TypeAlias

import numpy as np

from dcoreset.errors import InputError
from dcoreset.maths.algebra.matrix import Floats, Mask, Matrix
from dcoreset.maths.objectives.losses import AnyLoss, Loss

# What a target may be: any number, from 0 to 1, from 0 on, or above 0.
Domain: TypeAlias = Literal["real", "share", "count", "positive"]

_LARGEST_EXPONENT = 200.0  # no fit gets there, and sums of such terms stay finite


class Deviance(AnyLoss, ABC):
    """A convex loss of y and e, which is least where the mean that e stands for is y."""

    link_name: ClassVar[str]
    convex = True

    @property
    @abstractmethod
    def domain(self) -> Domain: ...

    @abstractmethod
    def link(self, mean: Floats) -> Floats: ...

    @abstractmethod
    def mean(self, e: Floats) -> Floats: ...

    @abstractmethod
    def given(self, y: Floats) -> GivenTargets: ...

    def on(self, z: Matrix, target: int | None) -> GivenTargets:
        """The target's column must not be shifted."""
        return self.given(z.dense[:, target])


@dataclass(frozen=True)
class GivenTargets(Loss, ABC):
    """A deviance as a function of r = -e, for the rows whose targets are `y`."""

    convex = True
    y: Floats

    @property
    @abstractmethod
    def at_edge(self) -> Mask:
        """The rows whose loss falls to zero only as e goes to infinity."""

    @property
    def unit(self) -> float:
        """About the loss of such a row when the fit knows nothing."""
        return 1.0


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
    """Written around the likelier class, so that a loss near zero keeps its digits."""

    @property
    def at_edge(self) -> Mask:
        return (self.y == 0) | (self.y == 1)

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
    """Of the less likely class."""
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


@dataclass(frozen=True)
class Poisson(_LogLink):
    """y log(y / m) - y + m, with the mean m = exp(e), for y from 0 on."""

    keyword = "poisson"
    p = 1.0


@dataclass(frozen=True)
class Tweedie(_LogLink):
    """Half the Tweedie deviance with the mean exp(e). Power 1 is Poisson's, and 2 is Gamma's."""

    keyword = "tweedie"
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
    def unit(self) -> float:
        positive = self.y[self.y > 0]
        return float(positive.min()) ** (2 - self.p) if len(positive) else 1.0

    @cached_property
    def _logs(self) -> Floats:
        return np.log(self.y + self.at_edge)

    def value(self, r: Floats) -> Floats:
        # In t = log(mean / y), so that a large count near its mean keeps its digits.
        t, rising, falling = -r - self._logs, 2 - self.p, 1 - self.p
        inside = _growth(rising, t) - _growth(falling, t)
        if not rising:
            return inside
        return np.where(self.at_edge, _exp(rising, t) / rising, inside * self.y**rising)

    def derivative(self, r: Floats) -> Floats:
        return self.y * _exp(self.p - 1, r) - _exp(self.p - 2, r)

    def curvature(self, r: Floats) -> Floats:
        return (self.p - 1) * self.y * _exp(self.p - 1, r) + (2 - self.p) * _exp(self.p - 2, r)


def _exp(rate: float, t: Floats) -> Floats:
    return np.exp(np.minimum(rate * t, _LARGEST_EXPONENT)) if rate else np.ones(len(t))


def _growth(rate: float, t: Floats) -> Floats:
    """(exp(rate t) - 1) / rate, which is t at the rate zero."""
    return np.expm1(np.minimum(rate * t, _LARGEST_EXPONENT)) / rate if rate else t


DEVIANCES = (Logistic, Poisson, Tweedie)
