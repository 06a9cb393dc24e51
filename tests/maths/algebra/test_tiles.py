import numpy as np
import pytest

from dcoreset.maths.algebra import tiles
from dcoreset.maths.algebra.matrix import Matrix
from dcoreset.maths.algebra.metric import Metric


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(0, 3), (511, 1), (512, 2), (1500, 64), (60_001, 22)])
@pytest.mark.parametrize("has_small_products", [False, True])
def test_tiled_products_equal_the_plain_ones(shape, order, has_small_products, monkeypatch):
    monkeypatch.setattr(tiles, "blas_has_small_products", lambda: has_small_products)
    random = np.random.default_rng(0)
    dense = np.asarray(random.random(shape), order=order)
    transform = random.random((shape[1], 5))
    np.testing.assert_allclose(tiles.gram(dense), np.einsum("ij,ik", dense, dense), rtol=1e-12)
    expected = np.linalg.norm(dense @ transform, axis=1) ** 2
    np.testing.assert_allclose(tiles.single_squares(dense, transform), expected, rtol=1e-5)


def test_a_shifted_metric_measures_the_shifted_rows():
    random = np.random.default_rng(0)
    z, offset = np.c_[np.ones(50), random.random((50, 3))], np.array([0, 5, -2, 1e3])
    metric = Metric(random.standard_normal((4, 4)))
    np.testing.assert_allclose(metric.shifted(offset)(Matrix(z)), metric(Matrix(z + offset)))
