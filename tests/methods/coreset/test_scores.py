import numpy as np
import pytest

from dcoreset.api.inputs import open_design, passes_over
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.matrix import Matrix, Rows
from dcoreset.maths.sampling.pilot import PilotSize
from dcoreset.methods.coreset.scores import Scores, leverage, lewis_weights
from dcoreset.options import ReduceOptions
from dcoreset.passes.survey import take_survey
from tests.support import oracles
from tests.support.tables import coded, heavy_tailed, write_parts


def implied_over_exact(data, frame, p):
    options = ReduceOptions(target="y")
    source, design, *_ = open_design(data, options)
    with passes_over(source, options) as passes:
        survey = take_survey(passes, design, PilotSize())
    assert len(survey.pilot) < len(frame) / 5
    rung = lewis_weights(survey.pilot, survey.layout.active, p, np.zeros(survey.layout.width))
    z = np.c_[np.ones(len(frame)), frame]
    implied = rung.normalised(survey.pilot)(Matrix(z - survey.origin)) * z.shape[1]
    return implied / oracles.lewis_weights(z, p)


@pytest.mark.slow
@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize("partitions", [1, 16, 2000])
def test_implied_lewis_weights_are_near_the_exact_ones(tmp_path, partitions, is_sorted):
    frame = heavy_tailed(100_000, 6)
    frame["x5"] *= np.arange(len(frame)) % 5000 == 0
    frame = frame.sort_values("x1") if is_sorted else frame
    ratios = implied_over_exact(write_parts(frame, tmp_path, partitions), frame, 1.0)
    assert 1 / 1.5 < ratios.min() <= ratios.max() < 1.5


@pytest.mark.parametrize("p", [0.5, 1.5, 3, 6])
def test_lewis_weights_for_any_power(p):
    frame = heavy_tailed(60_000)
    ratios = implied_over_exact(frame, frame, p)
    assert 1 / 1.5 < ratios.min() <= ratios.max() < 1.5


@pytest.fixture
def rows():
    return Rows(Matrix(np.c_[np.ones(2000), heavy_tailed(2000)]), np.ones(2000))


def test_ridge_leverage_and_the_statistical_dimension(rows):
    z, ridge = rows.z.dense, np.array([0, 1, 1, 1, 1, 0]) * 2e4
    rung, dimension = leverage(Factor.of(rows.z), np.arange(6), ridge, rows.z)
    expected = np.sum(z @ np.linalg.inv(z.T @ z + np.diag(ridge)) * z, axis=1)
    assert dimension == pytest.approx(expected.sum())
    np.testing.assert_allclose(rung(rows.z) * dimension, expected, rtol=1e-3)


def test_a_penalty_acts_as_extra_rows(rows):
    strengths = np.array([0, 1, 1, 1, 1, 0]) * 3e3
    found = lewis_weights(rows, np.arange(6), 1, strengths)(rows.z)
    expected = oracles.lewis_weights(np.vstack([rows.z.dense, np.diag(strengths)[1:5]]), 1)[:2000]
    np.testing.assert_allclose(found / found.sum(), expected / expected.sum(), rtol=0.05)


@pytest.mark.parametrize("sizes", [(), (40, 5)])
def test_skipping_unlikely_rows_loses_none_that_matter(rows, sizes):
    rows = Rows(Matrix(rows.z.dense, coded(2000, sizes)[0] if sizes else None), rows.weights)
    columns, none = np.arange(rows.z.width), np.zeros(rows.z.width)
    by_leverage, _ = leverage(Factor.of(rows.z), columns, none, rows.z)
    scores = Scores.of(2000, by_leverage, [lewis_weights(rows, columns, 1, none)], rows)
    needed = np.random.default_rng(0).random(2000) / 100
    full, lazy = scores(rows), scores(rows, needed)
    assert (lazy == 0).mean() > 0.5
    np.testing.assert_allclose(lazy[full >= needed], full[full >= needed], rtol=1e-5)
