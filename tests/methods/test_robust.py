import numpy as np
import pytest

import dcoreset
from tests.support.tables import coefficients

pytestmark = pytest.mark.usefixtures("bands")
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(10, 1, (20_000, 3)) @ np.array([[1, 1, 0], [0, 0.2, 0], [0, 0, 1]])
NOISE = RANDOM.standard_normal(len(X))
BETA = np.array([4, 10, -20, 5])
MEAN = BETA[0] + X @ BETA[1:]


def threshold(model):
    return float(model.loss.partition(":")[2])


@pytest.mark.parametrize(
    "options", [{"loss": "huber"}, {"loss": "tukey"}, {"loss": "huber", "exact": True}]
)
@pytest.mark.parametrize("outlier", [40, 1e30])
@pytest.mark.parametrize("slopes", [1, 0], ids=["tariff", "mostly zero"])
def test_outliers_do_not_set_the_scale_when_most_rows_lie_on_the_fit(options, outlier, slopes):
    is_off = np.arange(len(X)) % 4 == 0
    y = slopes * MEAN + is_off * (40 + NOISE)
    y[::400] = outlier
    model = dcoreset.fit((X, y), **options)
    np.testing.assert_allclose(coefficients(model), slopes * BETA, atol=1e-3)
    assert model.exact == ("exact" in options)
    assert any("exactly on" in note for note in model.notes)


@pytest.mark.parametrize("loss", ["tukey", "tukey:4.685", "clipped:3"])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: np.multiply(x[::300], 100, out=x[::300]),
        lambda x: np.add(x[::7, 2], 30, out=x[::7, 2]),
        lambda x: np.add(x[::10, :2], [2, -2], out=x[::10, :2]),  # wild only as a pair
        lambda x: x[150::300].fill(1e30),
    ],
)
def test_a_bounded_loss_withstands_wild_features(loss, spoil):
    spoil(x := X.copy())
    model = dcoreset.fit((x, MEAN + NOISE), loss=loss)
    np.testing.assert_allclose(coefficients(model)[1:], BETA[1:], atol=0.15)
    assert threshold(model) < 6


def test_a_merge_finds_the_scale_of_the_union():
    parts = [(X, MEAN + NOISE), (X[::-1], MEAN[::-1] + 30 * np.abs(NOISE))]
    cores = [dcoreset.reduce(part, loss="tukey", size=4000, seed=n) for n, part in enumerate(parts)]
    one, other = dcoreset.merge(cores).solve(), dcoreset.merge(cores[::-1]).solve()
    whole = dcoreset.fit(tuple(map(np.concatenate, zip(*parts, strict=True))), loss="tukey")
    assert threshold(one) == pytest.approx(threshold(other), rel=1e-6)
    assert threshold(one) == pytest.approx(threshold(whole), rel=0.15)
    np.testing.assert_allclose(one.predict(X[:50]), other.predict(X[:50]), atol=0.05)
