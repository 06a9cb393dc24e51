import numpy as np
import pytest
from scipy.linalg import eigvalsh

from dcoreset.maths.algebra.codes import Codes
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.level_factor import LevelFactor, factor_of, with_levels_eliminated
from dcoreset.maths.algebra.matrix import Matrix
from tests.support.wide import early_elimination  # noqa: F401

ROWS, SIZES = 2000, (6, 262, 12)


def table(is_nested=False):
    """Numbers and three categories. The largest has a level with no rows."""
    random = np.random.default_rng(0)
    levels = [random.integers(size, size=ROWS) for size in SIZES]
    levels[1][levels[1] == 100] = 101
    if is_nested:
        levels[0], levels[2] = levels[1] % 6, levels[1] // 22
    pairs = list(zip(SIZES, levels, strict=True))
    dense = np.c_[np.ones(ROWS), random.standard_normal((ROWS, 2))]
    if is_nested:  # a number that describes the levels
        dense[:, 2] = 1e3 * random.standard_normal(SIZES[1])[levels[1]]
    z = Matrix(dense, Codes.of(SIZES, [(np.arange(size), own) for size, own in pairs]))
    full = np.hstack([dense, *(np.eye(size)[own] for size, own in pairs)])
    return z, full, random.uniform(0.5, 2, ROWS)


def earliest_independent(full, columns):
    """Keep each column that those before it do not explain, by Gram-Schmidt."""
    basis, kept = np.zeros((0, len(full))), []
    for column in columns:
        left = full[:, column] - (basis @ full[:, column]) @ basis
        if (norm := np.linalg.norm(left)) > 1e-6:
            basis, kept = np.vstack([basis, left / norm]), [*kept, column]
    return kept


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize("order", ["all", "baselines", "shuffled"])
def test_the_later_collinear_column_goes_whichever_category_is_eliminated(is_nested, order):
    z, full, weights = table(is_nested)
    columns = {
        "all": np.arange(z.width),
        "baselines": np.delete(np.arange(z.width), [3, 9, 271]),
        "shuffled": np.random.default_rng(0).permutation(z.width)[:-3],
    }[order]
    factor, expected = factor_of(z, weights), earliest_independent(full, columns)
    assert isinstance(factor, LevelFactor)
    triangle = factor.triangle(columns)
    assert sorted(triangle.independent) == sorted(expected)
    assert triangle.dependences().keys() == {*columns} - {*expected}
    for column, combination in triangle.dependences().items():
        assert combination[column] == 1 and np.abs(full @ combination).max() < 1e-11
    assert "matrix" not in vars(factor)


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize("shift", [0.0, 0.5, 1e7])
def test_an_eliminated_factor_describes_the_rows_as_r_does(is_nested, shift):
    z, full, weights = table(is_nested)
    origin, ridge = np.array([0, shift, shift]), np.append(0, np.ones(z.width - 1))
    factor, plain = (f(z, weights).shifted(origin) for f in (factor_of, Factor.of))
    for name in ("totals", "norms", "unshifted_norms", "means", "deviations"):
        np.testing.assert_allclose(getattr(factor, name), getattr(plain, name), 1e-7, 1e-7)
    full[:, 1:3] -= shift
    gram, scale = full.T @ (weights[:, None] * full), np.outer(plain.norms + 1, plain.norms + 1)
    for own, expected in [(factor, gram), (factor.with_ridge(ridge), gram + np.diag(ridge))]:
        assert np.abs((own.matrix.T @ own.matrix - expected) / scale).max() < 1e-12
    assert not np.tril(factor.matrix, -1).any()
    columns = np.arange(z.width)
    assert {*factor.triangle(columns).independent} == {*plain.triangle(columns).independent}
    assert factor.with_ridge(ridge).triangle(columns).rank == z.width


def test_r_keeps_its_digits_when_the_first_and_last_levels_are_very_light():
    z, full, weights = table(is_nested=True)
    weights *= np.where(full[:, [3, -1]].any(axis=1), 1e-12, 1)
    factor, gram = factor_of(z, weights), full.T @ (weights[:, None] * full)
    norms = np.sqrt(gram.diagonal()) + 1e-100
    assert np.abs((factor.matrix.T @ factor.matrix - gram) / norms / norms[:, None]).max() < 1e-9
    columns = np.delete(np.arange(z.width), 3)
    assert sorted(factor.triangle(columns).independent) == earliest_independent(full, columns)


@pytest.mark.parametrize("kind", ["close", "nearly by level", "zero", "rare"])
def test_columns_that_squaring_would_blur_are_left_to_the_rows(kind):
    z, full, weights = table(is_nested=kind == "rare")
    if kind == "rare":  # one light row is all that keeps the categories from being nested
        z = Matrix.concat([z, table()[0].take(slice(1))])
        weights = np.append(weights, 1e-14)
    else:
        close = z.dense[:, 1] + 1e-7 * z.dense[:, 2]
        nearly = full[:, 20] / 3 + 1e-10 * z.dense[:, 2]
        z.dense[:, 2] = {"close": close, "nearly by level": nearly, "zero": 0}[kind]
    factor = factor_of(z, weights)
    assert type(factor) is type(with_levels_eliminated(factor, z)) is Factor


def test_the_distortion_is_the_extreme_eigenvalue_from_either_form():
    z, full, weights = table(is_nested=True)
    tilted = weights * np.random.default_rng(1).uniform(0.2, 1.5, ROWS)
    own = full[:, earliest_independent(full, range(z.width))]
    truth = np.abs(eigvalsh(own.T * tilted @ own, own.T * weights @ own) - 1).max()
    for factor in (factor_of(z, weights), with_levels_eliminated(Factor.of(z, weights), z)):
        assert isinstance(factor, LevelFactor)
        found = factor.distortion(factor_of(z, tilted), np.arange(z.width))
        assert -1e-10 < found - truth < 2e-6
        assert factor.distortion(factor, np.arange(z.width)) < 1e-9
