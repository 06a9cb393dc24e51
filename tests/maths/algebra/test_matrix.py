"""Every form of the matrix acts like the same numbers written out."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from dcoreset.maths.algebra.compressed import Compressed
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.gram import merged, moments_of, widened
from dcoreset.maths.algebra.matrix import Matrix
from dcoreset.maths.algebra.metric import Metric
from tests.support.tables import coded

ROWS = 900
FORMS = [(1,), (30,), (3, 4), (260, 5, 24, 7), (2, 70, 1, 60, 2), (2,) * 14, 0.02, 0.5]


@pytest.fixture(params=FORMS, ids=str)
def pair(request):
    random = np.random.default_rng(0)
    dense = np.c_[np.ones(ROWS), random.standard_normal((ROWS, 2))]
    if isinstance(request.param, tuple):
        sparse, written = coded(ROWS, request.param)
    else:
        written = random.standard_normal((ROWS, 40)) * (random.random((ROWS, 40)) < request.param)
        sparse = Compressed(csr_array(written))
    return Matrix(dense, sparse), np.c_[dense, written]


@pytest.mark.parametrize("step", [1, 2], ids=["whole", "some columns"])
def test_products(pair, step):
    (z, full), random = pair, np.random.default_rng(1)
    if step > 1:
        z, full = z.select(np.arange(0, z.width, step)), full[:, ::step]
    weights, transform = random.random(ROWS), random.random((z.width, 5))
    for found, expected in [
        (z.toarray(), full),
        (z @ transform, full @ transform),
        (z @ transform[:, 0], full @ transform[:, 0]),
        (z.tdot(weights), weights @ full),
        (z.tdot(full[:, :2]), full.T @ full[:, :2]),
        (z.gram(), full.T @ full),
        (z.gram(weights), full.T @ (full * weights[:, None])),
        (z.squares().toarray(), full**2),
        (z.squares_times(transform[:, 0]), full**2 @ transform[:, 0]),
        (z.absolute().toarray(), np.abs(full)),
        (Metric.of(transform, z)(z), np.sum((full @ transform) ** 2, axis=1)),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_rows_can_be_taken_and_joined_in_either_form(pair):
    z, full = pair
    other = Matrix(z.dense, Compressed(z.sparse.tocsr()))
    for second in (z, other):
        joined = Matrix.concat([z.take(np.array([5, 2])), z.take(slice(0)), second.take(slice(9))])
        np.testing.assert_array_equal(joined.toarray(), full[[5, 2, *range(9)]])
    np.testing.assert_array_equal(z.hashes(), other.hashes())


@pytest.mark.parametrize("sizes", [(4, 3), (280, 3), (50, 60)])
@pytest.mark.parametrize("more", [(1, 0), (300, 2)])
def test_moments_follow_their_levels_into_a_wider_table(sizes, more):
    random, wider = np.random.default_rng(0), tuple(np.add(sizes, more).tolist())
    first, second = (random.permutation(n)[:own] for n, own in zip(wider, sizes, strict=True))
    positions = np.r_[0, 1, 2 + first, 2 + wider[0] + second]
    dense, origin = np.c_[np.ones(ROWS), random.random(ROWS)], np.array([0, 0.5])
    (few, few_written), (many, many_written) = coded(ROWS, sizes), coded(ROWS, wider)
    narrow, full = Matrix(dense, few), np.zeros((ROWS, 2 + sum(wider)))
    full[:, positions] = np.c_[dense, few_written]
    np.testing.assert_array_equal(narrow.spread(positions, wider).toarray(), full)

    moments = merged(
        widened(moments_of(narrow), narrow, positions, wider),
        moments_of(Matrix(dense - origin, many), None, origin),
    )
    full = np.vstack([full, np.c_[dense, many_written]])
    np.testing.assert_allclose(moments.gram, full.T @ full, atol=1e-9)
    np.testing.assert_allclose(moments.totals, full.sum(axis=0), atol=1e-9)


@pytest.mark.parametrize("heavy", [1.0, 1e12])
@pytest.mark.parametrize("closeness", [1.0, 1e-8])
def test_lengths_from_codes_are_never_too_short(closeness, heavy):
    random = np.random.default_rng(0)
    dense = np.c_[np.ones(5000), random.standard_normal((5000, 2))]
    dense[:, 2] = dense[:, 1] + closeness * dense[:, 2]
    codes, written = coded(5000, (90, 6, 40))
    z, weights = Matrix(dense, codes), np.where(np.arange(5000) < 20, heavy, 1)
    features = np.delete(np.arange(z.width), [3, 93, 99])  # all but the baselines
    whitener = Factor.of(z, weights).triangle(features).whitener()
    images = np.c_[dense, written].astype(np.longdouble) @ whitener
    ratios = Metric.of(whitener, z)(z) / np.sum(images**2, axis=1)
    assert ratios.min() > 1 - 1e-3
    assert ratios[weights == 1].max() < 1 + 1e-3


def test_a_long_block_with_close_columns_and_levels_keeps_its_digits():
    random = np.random.default_rng(0)
    start, gap = random.standard_normal((2, 40_000))
    codes, _ = coded(40_000, (100, 3))
    z = Matrix(np.c_[np.ones(40_000), start, start + 1e-8 * gap], codes)
    contrast = np.r_[0, -1, 1, np.zeros(103)]
    expected = np.sum((z.dense[:, 2] - start) ** 2)
    assert Factor.of(z).sum_of_squares(contrast) == pytest.approx(expected, rel=1e-6)
