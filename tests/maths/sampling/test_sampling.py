from functools import reduce

import numpy as np
import pytest
from scipy.stats import binom

from dcoreset.maths.algebra.matrix import Matrix, Rows
from dcoreset.maths.sampling.priority import (
    PrioritySample,
    Sampler,
    safe_floor,
    uniform_stream,
    uniforms,
)


def draw(scores, draws, size, pieces=1):
    rows = Rows(Matrix(np.arange(len(scores), dtype=float)[:, None]), np.ones(len(scores)))
    samples = []
    for part in np.array_split(np.arange(len(scores)), pieces):
        sampler = Sampler(size)
        for block in np.array_split(part, 3):
            sampler.offer(scores[block], draws[block], rows.take(block).take)
        samples.append(sampler.sample())
    sample = reduce(PrioritySample.merge, samples)
    return sample.rows.z.dense[:, 0].astype(int), sample.probabilities


@pytest.mark.parametrize("pieces", [1, 7, 400])
@pytest.mark.parametrize("size", [1, 20, 299])
def test_the_sample_is_the_largest_priorities_however_it_is_merged(pieces, size):
    random = np.random.default_rng(0)
    scores, draws = random.pareto(1, 300), uniforms(random, 300)
    order = np.argsort(-scores / draws)
    rows, probabilities = draw(scores, draws, size, pieces)
    assert rows.tolist() == sorted(order[:size])
    threshold = (scores / draws)[order[size]]
    np.testing.assert_allclose(probabilities, np.minimum(scores[rows] / threshold, 1))


def test_with_room_for_all_every_row_is_certain():
    rows, probabilities = draw(np.arange(1.0, 6), np.full(5, 0.5), 5)
    assert rows.tolist() == [0, 1, 2, 3, 4]
    assert (probabilities == 1).all()


@pytest.mark.parametrize("size", [1, 100, 100_000])
def test_the_floor_all_but_surely_leaves_enough_rows(size):
    rows = 10**8
    assert binom.cdf(size, rows, 1 / safe_floor(1.0, rows, size)) < 1e-15


def test_a_stream_can_start_anywhere():
    whole = uniform_stream(3, 1).random(100)
    assert (uniform_stream(3, 1, skip=60).random(40) == whole[60:]).all()
    assert not (uniform_stream(3, 2).random(100) == whole).any()
