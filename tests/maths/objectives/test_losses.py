import numpy as np
import pytest
from statsmodels.robust.norms import HuberT, TukeyBiweight

import dcoreset
from dcoreset.maths.objectives.losses import Kind, kind_of
from dcoreset.table.problem import Problem
from tests.support import oracles

LOSSES = [
    "squared",
    "absolute",
    "quantile:0.3",
    "lp:0.5",
    "lp:3",
    "huber:1.5",
    "gamma:1.2,2",
    "clipped:2",
    "tukey:4",
]
R = np.linspace(-7.03, 7, 200)


@pytest.mark.parametrize("spec", LOSSES)
def test_values_slopes_and_spelling(spec):
    [loss] = Problem.parse(spec, None).losses
    assert str(loss) == spec
    np.testing.assert_allclose(loss.value(R), oracles.loss(spec, R))
    slopes = (oracles.loss(spec, R + 1e-7) - oracles.loss(spec, R - 1e-7)) / 2e-7
    np.testing.assert_allclose(loss.derivative(R), slopes, atol=1e-5)


def test_huber_and_tukey_are_those_of_statsmodels():
    np.testing.assert_allclose(dcoreset.Huber(1.5).value(R), HuberT(1.5).rho(R))
    np.testing.assert_allclose(dcoreset.Tukey(4).value(R), TukeyBiweight(4).rho(R))


@pytest.mark.parametrize("spec", ["l2:3", "l1:0.5", "l1-squared:2", "lp:1.5,4", "elastic-net:1,2"])
def test_penalties(spec):
    [penalty] = Problem.parse("squared", spec).penalties
    assert str(penalty) == spec
    assert penalty.value(R) == pytest.approx(oracles.penalty(spec, R).value)


@pytest.mark.parametrize(
    ("loss", "penalty", "message"),
    [
        ("quantil:0.5", None, "did you mean 'quantile'"),
        ("quantile:1", None, "between 0 and 1"),
        ("quantile:nan", None, "between 0 and 1"),
        ("quantile", None, "quantile:TAU"),
        ("quantile:high", None, "bad number"),
        ("squared:2", None, "count of numbers"),
        ("lp:0", None, "must be positive"),
        ("huber:-1", None, "must be positive"),
        ("squared", "l1:-1", "zero or positive"),
        ("squared", "lp:2", "lp:P,STRENGTH"),
        (3, None, "must be text or a Loss"),
    ],
)
def test_a_bad_spelling_is_refused(loss, penalty, message):
    with pytest.raises(dcoreset.InputError, match=message):
        Problem.parse(loss, penalty)


@pytest.mark.parametrize(
    ("kind", "specs"),
    [
        (Kind.SQUARED, ["squared", "lp:2"]),
        (Kind.SMOOTH, ["lp:0.5,1.5,3", "huber", "gamma:2,1", "clipped:2", "tukey"]),
        (Kind.KINKED, ["absolute", "lp:1", "quantile:0.3"]),
        (Kind.LINKED, ["logistic", "poisson", "tweedie:2"]),
    ],
)
def test_each_loss_has_its_kind(kind, specs):
    assert {kind_of(loss) for loss in Problem.parse(specs, None).losses} == {kind}


def test_only_squared_loss_may_claim_the_power_two():
    class Expectile(dcoreset.Loss):
        convex, power = True, 2

        def value(self, r):
            return r**2 * np.where(r > 0, 0.9, 0.1)

    with pytest.raises(dcoreset.InputError, match="Expectile sets power = 2"):
        dcoreset.fit((R[:, None], R**2), loss=Expectile())
