"""`exact` is never true of a wrong fit."""

import numpy as np
import pandas as pd
import pytest

import dcoreset
from dcoreset.maths.solvers import descent
from tests.support import hard_problems, oracles
from tests.support.tables import coefficients, heavy_tailed, split_xy, write_parts

pytestmark = pytest.mark.usefixtures("bands")
TRAPS = {
    368: "wide, with weights that blur the factor's totals",
    1102: "fill values take over a level of the pilot",
    1249: "the rounding of heavy rows' residuals would reach the objective",
    1693: "the rounding of far rows keeps the solver from its gap",
    5229: "a heavy row on the fit, whose terms cancel by 19 digits",
}


@pytest.mark.parametrize("seed", [*hard_problems.seeds(), *TRAPS])
def test_an_exact_fit_of_a_hard_problem_is_the_optimum(budgets, seed):
    problem, least, size = hard_problems.solved(seed)
    if problem.traits["small budgets"]:  # so that a small table takes the route of a large one
        budgets(pilot_rows=300, pilot_rows_per_column=40 if len(problem.names) < 100 else 4)
        budgets(curvature_rows=1500, curvature_rows_per_column=200, band_rows=1000)
    model = dcoreset.fit(problem.frame, **problem.options, exact=True)
    if model.exact:
        found = problem.objective_of(model)
        assert found - least <= 1e-7 * size
        assert model.objective == pytest.approx(found + problem.frame.w @ problem.constant, 1e-7, 0)
    else:
        assert any("not exact" in note or "stopped short" in note for note in model.notes)
        assert problem.strains_precision


def journeys(rows, seconds, seed=0):
    """Start and end times beside 300 zones, and the same table in easy coordinates."""
    random = np.random.default_rng(seed)
    start, zone = 1.7e9 + random.integers(3e7, size=rows), random.integers(300, size=rows)
    lengths = random.exponential(seconds, rows).round()
    y = lengths / 2 + zone % 7 + random.standard_normal(rows)
    frame = pd.DataFrame({"start": start, "end": start + lengths, "zone": zone, "y": y})
    return frame, np.c_[(start - 1.7e9) / 1e7, lengths, np.eye(300)[zone, 1:]]


def least_squares(x, y):
    fit, squares = np.linalg.lstsq(np.c_[np.ones(len(y)), x], y)[:2]
    return fit, squares[0]


@pytest.mark.parametrize(("seconds", "passes"), [(3, 2), (3e5, 1)])
def test_a_wide_table_takes_a_pass_more_only_for_close_columns(engine, tmp_path, seconds, passes):
    frame, easy = journeys(6000, seconds)
    frame["y"] -= (frame.end - frame.start) / 2 * (passes == 1)
    expected, least = least_squares(easy, frame.y)
    data = write_parts(frame.sort_values("zone"), tmp_path, 3)
    model = dcoreset.fit(data, target="y", categorical="zone", engine=engine)
    assert (model.exact, model.passes) == (True, passes)
    assert model.coef["end"] == pytest.approx(expected[2], rel=1e-7)
    assert model.objective == pytest.approx(least, rel=1e-9)


def test_close_columns_survive_a_wide_coreset_its_file_and_a_merge(tmp_path):
    (one, easy_one), (two, easy_two) = journeys(9000, 5), journeys(9000, 5, seed=1)
    for name, frame in (("one", one), ("two", two)):
        dcoreset.reduce(frame, target="y", categorical="zone", size=5000).save(tmp_path / name)
    merged = dcoreset.merge([tmp_path / "one", tmp_path / "two"])
    expected, _ = least_squares(np.vstack([easy_one, easy_two]), np.append(one.y, two.y))
    assert merged.solve().coef["end"] == pytest.approx(expected[2], rel=1e-6)


def test_a_target_that_the_levels_nearly_explain_keeps_its_objective():
    frame, easy = journeys(6000, 1e6)
    noise = 1e-4 * np.random.default_rng(1).standard_normal(len(frame))
    model = dcoreset.fit(frame.assign(y=frame.zone * 1e3 + noise), target="y", categorical="zone")
    assert model.objective == pytest.approx(least_squares(easy, noise)[1], rel=1e-7)


@pytest.mark.parametrize(("weights", "passes"), [(None, 1), ("w", 2)])
def test_nested_levels_in_a_wide_table(weights, passes):
    frame = journeys(6000, 1e6)[0].assign(area=lambda f: f.zone // 10, w=0.3)
    options = {"target": "y", "features": "zone", "weights": weights}
    nested = dcoreset.fit(frame, **options, categorical="zone,area")
    assert (nested.exact, nested.passes) == (True, passes)
    assert nested.objective == pytest.approx(
        dcoreset.fit(frame, **options, categorical="zone").objective, rel=1e-10
    )
    assert not any(value for name, value in nested.coef.items() if name.startswith("area"))


X, Y = split_xy(heavy_tailed(40_000, 2))


@pytest.mark.parametrize("fill", [1e30, -1e100])
@pytest.mark.parametrize("where", [np.s_[::1000], np.s_[:9000]], ids=["spread", "leading"])
@pytest.mark.parametrize("loss", ["quantile:0.5", "huber:1"])
def test_the_size_of_a_fill_value_changes_nothing(tmp_path, loss, where, fill):
    def fit(value, **options):
        frame = pd.DataFrame(X).assign(y=Y)
        frame.iloc[where, 2] = value
        return dcoreset.fit(write_parts(frame, tmp_path, 5), target="y", loss=loss, **options)

    modest, absurd = fit(np.sign(fill) * 1e4, exact=True), fit(fill, exact=True)
    assert absurd.exact
    np.testing.assert_allclose(coefficients(absurd), coefficients(modest), atol=1e-5)
    np.testing.assert_allclose(coefficients(fit(fill)), coefficients(modest), atol=0.01)


def test_a_quantile_that_lies_among_the_fill_values_is_found_there():
    y = np.where(np.arange(len(Y)) % 10, Y, 1e30)
    model = dcoreset.fit(pd.DataFrame({"y": y}), target="y", loss="quantile:0.95", exact=True)
    assert model.intercept == pytest.approx(1e30)


def test_rows_that_differ_only_beside_a_fill_value_are_not_taken_for_equal():
    x = np.round(X.clip(-1, 1))
    y = np.where(np.arange(len(Y)) % 1000, Y, 1e30)
    model = dcoreset.fit((x, y), loss="absolute", exact=True)
    assert model.exact
    assert oracles.quantile_slack(x, y, coefficients(model), 0.5) < 1e-6


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_a_row_that_dwarfs_the_rest_is_not_fitted_exactly(loss):
    x = X.copy()
    x[5000] = 1e30
    model = dcoreset.fit((x, Y), loss=loss, exact=True)
    assert not model.exact
    assert "--na-values" in model.notes[-1]


@pytest.mark.parametrize("rows", [2000, 40_000])
@pytest.mark.parametrize("penalty", [None, "l1:100"])
@pytest.mark.parametrize("loss", ["quantile:0.8", "huber:1"])
def test_a_solver_that_lies_is_caught(monkeypatch, budgets, loss, penalty, rows):
    honest = descent.Descent.run

    def lying(self, start):
        beta = honest(self, start)[0]
        return beta + 3e-3 * (np.arange(len(beta)) == 2), True

    monkeypatch.setattr(descent.Descent, "run", lying)
    budgets(exact_passes=4)
    assert not dcoreset.fit((X[:rows], Y[:rows]), loss=loss, penalty=penalty, exact=True).exact


@pytest.mark.parametrize("loss", ["squared", "absolute", "huber:1"])
@pytest.mark.parametrize("rows", [10, 200, 2000])
def test_a_table_with_no_noise_is_fitted_exactly(loss, rows):
    for random in map(np.random.default_rng, range(12)):
        x, slopes = random.random((rows, 3)) * 10.0 ** random.integers(-2, 3, 3), [1, -2, 0.3]
        model = dcoreset.fit((x, x @ slopes + 1), loss=loss)
        assert (model.exact, model.notes) == (True, ())
        assert list(model.coef.values()) == pytest.approx(slopes, rel=1e-8)
