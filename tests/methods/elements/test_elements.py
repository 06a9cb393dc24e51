import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

import dcoreset
from benchmarks import paper_data
from tests.support import oracles
from tests.support.tables import coefficients, heavy_tailed, least_squares, split_xy, write_parts


@pytest.mark.parametrize(("parts", "intercept"), [(1, False), (37, False), (5, True)])
def test_it_is_algorithm_1(engine, tmp_path, parts, intercept):
    frame = heavy_tailed(6000, 5).sort_values("x1") + 3
    x, y = split_xy(frame - intercept * frame.mean())
    model = dcoreset.core_elements(
        write_parts(frame, tmp_path, parts),
        target="y",
        per_column=90,
        intercept=intercept,
        engine=engine,
    )
    np.testing.assert_allclose(
        coefficients(model)[1:], oracles.core_elements(x, y, 90)[0], atol=1e-9
    )
    assert model.passes == 2
    assert not model.exact
    assert model.predict(frame).mean() == pytest.approx(frame.y.mean()) or not intercept


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("form", [np.ascontiguousarray, np.asfortranarray, csr_array])
def test_arrays_dense_and_sparse(form, intercept):
    random = np.random.default_rng(0)
    x = random.exponential(size=(300_000, 6)) * (random.random((300_000, 6)) < 0.1)
    y = x.sum(axis=1) + random.standard_normal(len(x))
    expected, _ = oracles.core_elements(
        x - intercept * x.mean(axis=0), y - intercept * y.mean(), 500
    )
    model = dcoreset.core_elements((form(x), y), per_column=500, intercept=intercept)
    np.testing.assert_allclose(coefficients(model)[1:], expected, atol=1e-9)


def test_standard_errors_and_saved_elements(tmp_path):
    frame = heavy_tailed(5000, 3)
    frame.loc[[0, 77], "y"] = np.nan
    saved = tmp_path / "elements.parquet"
    data = write_parts(frame, tmp_path / "data", 4)
    model = dcoreset.core_elements(
        data, target="y", per_column=50, intercept=False, save_elements=saved
    )
    x, y = split_xy(frame.dropna())
    beta, core = oracles.core_elements(x, y, 50)
    squares = np.sum((y - x @ beta) ** 2)
    errors = np.sqrt(squares / (len(y) - 3)) * np.linalg.norm(
        np.linalg.solve(core.T @ x, core.T), axis=1
    )
    assert model.objective == pytest.approx(squares)
    np.testing.assert_allclose(list(model.standard_errors.values()), errors)

    rows, columns = core.nonzero()
    expected = {
        "row": frame.dropna().index[rows],
        "column": frame.columns[columns],
        "value": core[rows, columns],
    }
    pd.testing.assert_frame_equal(pd.read_parquet(saved), pd.DataFrame(expected))


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("form", [np.asarray, csr_array])
def test_ties_rare_columns_and_constants(form, intercept):
    random = np.random.default_rng(0)
    place = np.arange(20_000)
    x = np.c_[
        place < 10_000,
        place < 19_800,
        place % 4000 == 9,
        np.zeros(20_000),
        random.normal(size=20_000),
    ]
    y = x @ [1, 2, 3, 0, 4] + 0.1 * random.standard_normal(20_000)
    model = dcoreset.core_elements(
        (form(np.c_[x, np.ones(20_000)]), y), per_column=2000, intercept=intercept
    )
    np.testing.assert_allclose(coefficients(model), [0, 1, 2, 3, 0, 4, 0], atol=0.2)
    assert "constant" in model.notes[0]
    assert np.isfinite(list(model.standard_errors.values())).all()


def test_categories_and_collinear_dummies(tmp_path):
    frame = heavy_tailed(14_000, 2).assign(day=np.repeat(list("abcdefg"), 2000))
    frame["y"] = frame.x1 + 5.0 * (frame.day == "c")
    named = dcoreset.core_elements(
        write_parts(frame, tmp_path, 9), target="y", features="x1,day", per_column=300
    )
    assert coefficients(named) == pytest.approx([0, 1, 0, 5, 0, 0, 0, 0], abs=1e-9)
    dummies = pd.get_dummies(frame)
    model = dcoreset.core_elements(dummies, target="y", per_column=300)
    np.testing.assert_allclose(model.predict(dummies), frame.y, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("sparsity", [0, 0.8])
@pytest.mark.parametrize("distribution", ["D1", "D2", "D3"])
def test_section_5_1(distribution, sparsity):
    errors = []
    for seed in range(6):
        x, y = paper_data.uncorrupted(seed, 10_000, 100, distribution, sparsity)
        random, leverage = (
            np.random.default_rng(seed),
            np.sum(np.linalg.qr(x)[0] ** 2, axis=1) / 100,
        )
        uniform, likely = random.choice(10_000, 1000), random.choice(10_000, 1000, p=leverage)
        fits = [
            coefficients(dcoreset.core_elements((x, y), per_column=1000, intercept=False)),
            least_squares(x[uniform], y[uniform]),
            least_squares(x[likely], y[likely], 1 / leverage[likely]),
            least_squares(x, y),
        ]
        errors.append(np.mean((np.array(fits)[:, 1:] - 1) ** 2, axis=1))
    core, uniform, by_leverage, full = np.mean(errors, axis=0)
    assert core < min(uniform, by_leverage)
    assert core < 1.2 * full or not sparsity


@pytest.mark.slow
@pytest.mark.parametrize("untidy", [False, True])
def test_section_5_2(tmp_path, untidy):
    errors = []
    for seed in range(5):
        x, y = paper_data.corrupted(seed)
        order = np.random.default_rng(seed).permutation(len(y))
        if untidy:  # sorted, off centre, and with an outlier in each partition
            order = np.insert(
                np.argsort(y[:-19]), np.arange(19) * 2631, np.arange(len(y) - 19, len(y))
            )
            x = x + np.arange(20) * 10
        data = write_parts(pd.DataFrame(x[order]).assign(y=y[order]), tmp_path / str(seed), 19)
        model = dcoreset.core_elements(data, target="y", per_column=1600, blocks=40, seed=seed)
        errors.append(np.mean((coefficients(model)[1:] - 1) ** 2))
        assert model.robustness["bad_rows_withstood"] == 19
        assert 6 <= len(model.robustness["disagreeing_blocks"]) <= 19
        assert np.median(y - model.predict(x)) == pytest.approx(0, abs=0.3)
    assert np.mean(errors) < 0.02


def test_singular_blocks_are_left_out_or_refused():
    frame = heavy_tailed(4000, 2).assign(rare=1.0 * (np.arange(4000) % 200 == 0))
    model = dcoreset.core_elements(frame, target="y", per_column=600, blocks=15)
    assert 0 < len(model.robustness["singular_blocks"]) < 8
    assert model.robustness["bad_rows_withstood"] < 7
    assert "singular" in model.notes[-1]
    with pytest.raises(dcoreset.InputError, match=r"'rare'.*lower --blocks"):
        dcoreset.core_elements(frame, target="y", per_column=600, blocks=100)
    with pytest.raises(dcoreset.InputError, match="--per-column 5 is less"):
        dcoreset.core_elements(frame, target="y", per_column=5, blocks=10)


def test_the_median_keeps_the_correlations_between_slopes():
    random = np.random.default_rng(0)
    x = random.standard_normal((40_000, 1)) + 0.02 * random.standard_normal((40_000, 4))
    y = x.sum(axis=1) + random.standard_normal(len(x))
    least = dcoreset.fit((x, y)).objective

    def excess(**options):
        options |= {"per_column": 3000, "blocks": 21}
        models = [dcoreset.core_elements((x, y), **options, seed=seed) for seed in range(5)]
        return np.mean([e.objective for e in dcoreset.evaluate(models, (x, y))]) / least - 1

    assert excess() < 0.05
    assert excess(median="coordinate") > 0.5


@pytest.mark.parametrize("median", ["whitened", "coordinate"])
@pytest.mark.parametrize("wild", [1e6, 1e30])
def test_wild_rows_cannot_bend_the_medians_axes(median, wild):
    x, y = split_xy(heavy_tailed(40_000, 3))
    expected, (x, y) = least_squares(x, y), (x.copy(), y.copy())
    x[:4, 0], x[4:7], y[7:10] = wild, -wild, wild
    model = dcoreset.core_elements((x, y), per_column=3000, blocks=21, median=median)
    np.testing.assert_allclose(coefficients(model), expected, atol=0.05)


@pytest.mark.parametrize("blocks", [1, 21])
def test_a_note_tells_of_bias_only_where_the_mean_is_not_linear(blocks):
    def notes(curve, seed):
        random = np.random.default_rng(seed)
        x = random.standard_normal((30_000, 3))
        y = x.sum(axis=1) + curve * x[:, 0] ** 3 + random.standard_t(5, len(x))
        return " ".join(dcoreset.core_elements((x, y), per_column=2000, blocks=blocks).notes)

    assert sum("biased" in notes(0, seed) for seed in range(10)) == 0
    assert sum("biased" in notes(0.1, seed) for seed in range(10)) == 10
