"""Penalties on the coefficients. The intercept is never passed to one."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from dcoreset.errors import InputError
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.objectives.spelling import Spelled, check_positive

_BY_HAND = (
    "Otherwise, `solve` a coreset along a path, as in --penalty l1:1,10,100, "
    "and `evaluate` those models on a holdout"
)


@dataclass(frozen=True)
class LocalPenalty:
    """A penalty near b: sum(l1 |b + step|) + gradient . step + step' hessian step / 2."""

    l1: Floats
    gradient: Floats
    hessian: Floats


class Penalty(Spelled, ABC):
    @abstractmethod
    def value(self, b: Floats) -> float: ...

    @abstractmethod
    def local(self, b: Floats, floor: Floats, force: Floats) -> LocalPenalty:
        """Build a convex model of the penalty near `b`.

        Coefficients below `floor` are as good as zero. `force` is the gradient that the last
        model predicted for this point.
        """

    def row_weight(self, p: float) -> float:
        """Return an L for which L sum(|b|^p) is within the penalty, and worth sampling by."""
        return 0.0

    @property
    def convex(self) -> bool:
        return True

    @property
    def is_own_model(self) -> bool:
        """Whether `local` is exact everywhere."""
        return False


def _check_strength(*strengths: float) -> None:
    for strength in strengths:
        check_positive("the strength of a penalty", strength, or_zero=True)


class _Power(Penalty):
    """strength * sum(|b|^p), for whichever p the subclass has."""

    p: float
    strength: float

    def __post_init__(self) -> None:
        check_positive("the power of a penalty", self.p)
        _check_strength(self.strength)

    def value(self, b: Floats) -> float:
        return self.strength * float(np.sum(np.abs(b) ** self.p))

    def local(self, b: Floats, floor: Floats, force: Floats) -> LocalPenalty:
        p, size, zero = self.p, np.maximum(np.abs(b), floor), np.zeros(len(b))
        if p <= 1:  # concave in |b|, so its tangent lies above it
            return LocalPenalty(self.strength * p * size ** (p - 1), zero, np.diag(zero))
        secant = self.strength * p * size ** (p - 2)
        gradient = self.strength * p * np.sign(b) * np.abs(b) ** (p - 1)
        curvature = safe_curvature(secant, (p - 1) * secant, gradient, force)
        return LocalPenalty(zero, gradient, np.diag(curvature))

    def row_weight(self, p: float) -> float:
        return self.strength if p == self.p else 0.0

    @property
    def convex(self) -> bool:
        return self.p >= 1

    @property
    def is_own_model(self) -> bool:
        return self.p in (1, 2)


@dataclass(frozen=True)
class L1(_Power):
    """strength * sum(|b|): the lasso."""

    keyword = "l1"
    p = 1.0
    strength: float


@dataclass(frozen=True)
class L2(_Power):
    """strength * sum(b^2): ridge."""

    keyword = "l2"
    p = 2.0
    strength: float


@dataclass(frozen=True)
class LpPenalty(_Power):
    """strength * sum(|b|^p). Not convex for p below 1."""

    keyword = "lp"
    p: float
    strength: float


@dataclass(frozen=True)
class ElasticNet(Penalty):
    """l1 * sum(|b|) + l2 * sum(b^2)."""

    keyword = "elastic-net"
    is_own_model = True
    l1: float
    l2: float

    def __post_init__(self) -> None:
        _check_strength(self.l1, self.l2)

    def value(self, b: Floats) -> float:
        return float(self.l1 * np.abs(b).sum() + self.l2 * (b @ b))

    def local(self, b: Floats, floor: Floats, force: Floats) -> LocalPenalty:
        l1 = np.full(len(b), float(self.l1))
        return LocalPenalty(l1, 2 * self.l2 * b, 2 * self.l2 * np.eye(len(b)))


@dataclass(frozen=True)
class L1Squared(Penalty):
    """strength * sum(|b|)^2: the modified lasso of "On Coresets for Regularized Regression"."""

    keyword = "l1-squared"
    strength: float

    def __post_init__(self) -> None:
        _check_strength(self.strength)

    def value(self, b: Floats) -> float:
        return self.strength * float(np.abs(b).sum()) ** 2

    def local(self, b: Floats, floor: Floats, force: Floats) -> LocalPenalty:
        # Exact while no sign changes. A zero coefficient gets the curvature it meets on leaving.
        signs = np.where(np.abs(b) > floor, np.sign(b), 0.0)
        hessian = 2 * self.strength * (np.outer(signs, signs) + np.diag(signs == 0))
        l1 = np.full(len(b), 2 * self.strength * np.abs(b).sum())
        return LocalPenalty(l1, np.zeros(len(b)), hessian)

    def row_weight(self, p: float) -> float:
        return self.strength if p == 2 else 0.0


@dataclass(frozen=True)
class Auto(Penalty):
    """A lasso or a ridge whose strength is still to be chosen, by cross-validation."""

    family: type[L1] | type[L2]
    strengths: tuple[float, ...] = ()  # to choose among. By default they come from the table

    def __post_init__(self) -> None:
        _check_strength(*self.strengths)

    def __str__(self) -> str:
        return f"{self.family.keyword}:auto"

    @staticmethod
    def is_meant(given: object) -> bool:
        is_text = isinstance(given, str) and "auto" in re.split(r"[:,\s]+", given.lower())
        return is_text or isinstance(given, Auto)

    @classmethod
    def parse(cls, text: str) -> Auto:
        for auto in (cls(L1), cls(L2)):
            if str(auto) == "".join(text.lower().split()):
                return auto
        raise InputError(f"only l1:auto and l2:auto are cross-validated, not {text!r}. {_BY_HAND}")

    def refusal(self) -> InputError:
        return InputError(f"{self} works only in `fit`, and with squared loss. {_BY_HAND}")

    def value(self, b: Floats) -> float:
        raise self.refusal()

    def local(self, b: Floats, floor: Floats, force: Floats) -> LocalPenalty:
        raise self.refusal()


def net_strengths(penalty: Penalty | None) -> tuple[float, float] | None:
    """Write a penalty as an elastic net's l1 and l2, or give None if it is no such penalty."""
    if isinstance(penalty, ElasticNet):
        return penalty.l1, penalty.l2
    if isinstance(penalty, _Power) and penalty.is_own_model:
        return penalty.row_weight(1), penalty.row_weight(2)
    return (0.0, 0.0) if penalty is None else None


def safe_curvature(secant: Floats, newton: Floats, slope: Floats, force: Floats) -> Floats:
    """Choose a curvature between Newton's and the secant's, f'(x)/x, for terms that flatten out.

    Newton's method overshoots on such terms; the secant is safe, and slow. The better the last
    model's `force` predicted the `slope`, the nearer Newton's this goes. It is the primal-dual
    linearisation of "A nonlinear primal-dual method for total variation-based image restoration".
    """
    trust = np.clip(np.divide(force, slope, out=np.zeros_like(slope), where=slope != 0), 0, 1)
    return np.maximum(newton, secant - (secant - newton) * np.minimum(trust, 1 - 1e-9))


PENALTIES = (L2, L1, L1Squared, LpPenalty, ElasticNet)
