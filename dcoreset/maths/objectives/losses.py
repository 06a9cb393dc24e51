"""Losses: functions of the residual r = y - offset - intercept - x . coef."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar, cast

import numpy as np

from dcoreset.errors import InputError
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.objectives.spelling import Spelled, check_positive


class Kind(Enum):
    """The four kinds of loss. Each has its own sampling scores, exact search and covariance."""

    SQUARED = auto()  # r^2, of which the factor R knows everything
    SMOOTH = auto()  # any other curve of the residual
    KINKED = auto()  # two straight lines that meet at zero, as for a quantile
    LINKED = auto()  # a deviance: a loss of the target and the linear predictor


class AnyLoss(Spelled):
    """A `Loss` of the residual, or a `Deviance` of the target and the linear predictor."""

    _has_link: ClassVar[bool] = False

    @property
    def convex(self) -> bool:
        return False

    @property
    def power(self) -> float | None:
        """p, if scaling the residual by c > 0 scales the loss by c^p. Only r^2 may give 2."""
        return None

    @property
    def slopes(self) -> tuple[float, float] | None:
        """The slopes left and right of zero, if the loss is two straight lines."""
        return None


class Loss(AnyLoss, ABC):
    """A loss. To add one, subclass this and define `value`.

    The loss should be zero at zero and grow with the size of the residual. Define `derivative`
    for speed and precision. Set `convex = True` if it is convex and has a continuous derivative:
    exact fits need that.
    """

    @abstractmethod
    def value(self, r: Floats) -> Floats:
        """The loss of each residual."""

    def derivative(self, r: Floats) -> Floats:
        step = _difference_step(r, 1e-5)
        return (self.value(r + step) - self.value(r - step)) / (2 * step)

    def curvature(self, r: Floats) -> Floats:
        """The second derivative."""
        step = _difference_step(r, 1e-4)
        return (self.derivative(r + step) - self.derivative(r - step)) / (2 * step)


def kind_of(loss: AnyLoss) -> Kind:
    """Tell a loss's kind from what its class declares: a link, `slopes`, or the power 2."""
    if loss._has_link:
        return Kind.LINKED
    if loss.slopes is not None:
        return Kind.KINKED
    return Kind.SQUARED if loss.power == 2 else Kind.SMOOTH


def kink_slopes(loss: AnyLoss) -> tuple[float, float]:
    """Return the slopes left and right of the kink. A loss without one gets the median's."""
    return (-1.0, 1.0) if loss.slopes is None else loss.slopes


def check_power(loss: AnyLoss) -> None:
    """Refuse a false claim to the power 2, which is solved without a look at `value`."""
    if loss.power == 2 and any(cast(Loss, loss).value(np.array([-1.0, 1.0])) != 1):
        raise InputError(f"the loss {loss} sets power = 2, which is for r^2 alone; leave it unset")


def gauge(loss: Loss, lengths: Floats) -> Floats:
    """Measure the loss of residuals of these lengths, whatever their signs."""
    if loss.power is not None:
        return lengths**loss.power
    return (loss.value(lengths) + loss.value(-lengths)) / 2


def _difference_step(r: Floats, relative: float) -> Floats:
    size = np.abs(r)
    return relative * (size + (1e-2 * float(np.median(size)) or 1e-6))


class _Power(Loss):
    """|r|^p, for whichever p the subclass has."""

    p: float

    def value(self, r: Floats) -> Floats:
        return np.abs(r) ** self.p

    def derivative(self, r: Floats) -> Floats:
        size = np.abs(r) if self.p >= 1 else np.where(r == 0, 1.0, np.abs(r))
        return self.p * np.sign(r) * size ** (self.p - 1)

    def curvature(self, r: Floats) -> Floats:
        return self.p * (self.p - 1) * np.abs(r) ** (self.p - 2)

    @property
    def convex(self) -> bool:
        return self.p >= 1

    @property
    def power(self) -> float:
        return self.p

    @property
    def slopes(self) -> tuple[float, float] | None:
        return (-1.0, 1.0) if self.p == 1 else None


@dataclass(frozen=True)
class Squared(_Power):
    """r^2."""

    keyword = "squared"
    p = 2.0


@dataclass(frozen=True)
class Absolute(_Power):
    """|r|."""

    keyword = "absolute"
    p = 1.0


@dataclass(frozen=True)
class Lp(_Power):
    """|r|^p, for any p > 0. Not convex below 1."""

    keyword = "lp"
    p: float

    def __post_init__(self) -> None:
        check_positive("the power of an lp loss", self.p)


@dataclass(frozen=True)
class Quantile(Loss):
    """max(tau r, (tau - 1) r)."""

    keyword = "quantile"
    convex = True
    power = 1.0
    tau: float

    def __post_init__(self) -> None:
        if not 0 < self.tau < 1:
            raise InputError(f"a quantile must lie strictly between 0 and 1, not {self.tau:g}")

    def value(self, r: Floats) -> Floats:
        return r * self.derivative(r)

    def derivative(self, r: Floats) -> Floats:
        return self.tau - (r < 0)

    @property
    def slopes(self) -> tuple[float, float]:
        return self.tau - 1, self.tau


@dataclass(frozen=True)
class Gamma(Loss):
    """(p/2) t^(p-2) r^2 up to t, then |r|^p - (1 - p/2) t^p. Not convex for p below 1.

    Equation 3.16 of "Sparsifying generalized linear models".
    """

    keyword = "gamma"
    p: float
    t: float

    def __post_init__(self) -> None:
        check_positive("the power of a gamma loss", self.p)
        check_positive("the threshold of a gamma loss", self.t)

    def value(self, r: Floats) -> Floats:
        p, t, size = self.p, self.t, np.abs(r)
        return np.where(size <= t, p / 2 * t ** (p - 2) * r**2, size**p - (1 - p / 2) * t**p)

    def derivative(self, r: Floats) -> Floats:
        return self.p * r * np.maximum(np.abs(r), self.t) ** (self.p - 2)

    @property
    def convex(self) -> bool:
        return self.p >= 1


@dataclass(frozen=True)
class Clipped(Loss):
    """min(r^2, c^2)."""

    keyword = "clipped"
    c: float

    def __post_init__(self) -> None:
        check_positive("the threshold of a clipped loss", self.c)

    def value(self, r: Floats) -> Floats:
        return np.minimum(np.abs(r), self.c) ** 2

    def derivative(self, r: Floats) -> Floats:
        return 2 * r * (np.abs(r) < self.c)


@dataclass(frozen=True)
class Thresholded(Loss):
    """A loss whose threshold, if left out, is `tuning` times the residuals' robust scale."""

    tuning: ClassVar[float]  # gives 95% of least squares' efficiency on Gaussian noise
    threshold: float | None = None

    def __post_init__(self) -> None:
        if self.threshold is not None:
            check_positive(f"the threshold of a {self.keyword} loss", self.threshold)

    @property
    def _c(self) -> float:
        if self.threshold is None:
            raise InputError(f"{self} has no threshold until it is fitted; give one, as {self}:1.5")
        return self.threshold


@dataclass(frozen=True)
class Huber(Thresholded):
    """r^2 / 2 up to the threshold D, then D (|r| - D/2)."""

    keyword = "huber"
    convex = True
    tuning = 1.345

    def value(self, r: Floats) -> Floats:
        clipped = self.derivative(r)
        return clipped * (r - clipped / 2)

    def derivative(self, r: Floats) -> Floats:
        return np.clip(r, -self._c, self._c)

    def curvature(self, r: Floats) -> Floats:
        return (np.abs(r) <= self._c).astype(float)


@dataclass(frozen=True)
class Tukey(Thresholded):
    """Tukey's biweight: C^2/6 (1 - (1 - (r/C)^2)^3) up to the threshold C, then C^2/6."""

    keyword = "tukey"
    tuning = 4.685

    def value(self, r: Floats) -> Floats:
        share = self._share(r)
        return self._c**2 / 6 * share * (3 - share * (3 - share))

    def derivative(self, r: Floats) -> Floats:
        return r * (1 - self._share(r)) ** 2

    def _share(self, r: Floats) -> Floats:
        return np.minimum(np.abs(r) / self._c, 1) ** 2


LOSSES = (Squared, Absolute, Quantile, Lp, Huber, Gamma, Clipped, Tukey)
