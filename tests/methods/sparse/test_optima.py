"""The sparse method finds the optimum that dense solvers find, and says so only when it has."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.sparse import random as sparse_random

import dcoreset
from dcoreset.methods.sparse import inventory
from tests.support.engines import before_pass
from tests.support.panels import TARGETS, dummies, least_loss, losses, movers, panel

FRAME = panel()
COLUMNS = {"features": "x,z", "categorical": "firm,year"}
STRENGTHS = {None: (0, 0), "l2:3": (0, 3), "l1:2": (2, 0), "elastic-net:0.5,1": (0.5, 1)}


@pytest.fixture(autouse=True)
def _few_levels_are_many(budgets):
    budgets(factored_levels=1)


def is_sparse(model):
    return model.exact and "sparse" in model.certificate


def noted(model, text):
    return any(text in note for note in model.notes)


@pytest.mark.parametrize("penalty", STRENGTHS)
@pytest.mark.parametrize("loss", TARGETS)
def test_each_loss_and_penalty_has_the_dense_optimum(loss, penalty):
    is_plain, y = penalty is None, FRAME[TARGETS[loss]]
    roles = {"target": y.name, "weights": "w", "offset": "z / 9"}
    baseline = "first" if is_plain or loss == "logistic" else "none"
    model = dcoreset.fit(FRAME, **COLUMNS, **roles, loss=loss, penalty=penalty, baseline=baseline)
    x = dummies(FRAME, ["x", "z"], ["firm", "year"], every_level=baseline == "none")
    l1, l2 = (own * (x.columns != "(intercept)") for own in STRENGTHS[penalty])
    weights, offset = FRAME.w.to_numpy(), FRAME.z.to_numpy() / 9
    b = pd.Series({"(intercept)": model.intercept, **model.coef})[x.columns].to_numpy()
    values, slopes = losses(loss, y.to_numpy(), x.to_numpy() @ b + offset)
    assert is_sparse(model)
    assert model.objective == pytest.approx(weights @ values + l1 @ abs(b) + l2 @ b**2, rel=1e-11)
    assert model.objective == pytest.approx(least_loss(x, y, loss, l1, l2, weights, offset), 1e-9)
    pull = x.T.to_numpy() @ (weights * slopes) + 2 * l2 * b
    imbalance = np.where(b == 0, (abs(pull) - l1).clip(0), pull + l1 * np.sign(b))
    assert abs(imbalance).max() < (1e-2 if "huber" in loss else 1e-5)
    assert penalty != "l1:2" or (b == 0).any()


@pytest.mark.parametrize(
    "options",
    [
        {"features": "x,firm,year:z", "categorical": "year"},
        {"features": "firm,size,firm:size,x"},
        {"features": "firm:size,x"},
        {"features": "x,firm", "intercept": False},
        {"features": "firm:x,size"},
        {"features": "firm:x"},
        {"features": "x,firm,size", "baseline": "frequent"},
        {"features": "x,firm,size", "baseline": "firm=f00007", "penalty": "l1:1"},
        {"features": "x,firm,size", "penalty": "l2:0.1,10,1000", "target": "y,cost"},
        {"features": "x,firm,size", "penalty": ["l1:30", "l1:0", "l1:0.001"]},
    ],
)
def test_every_kind_of_term_gets_the_factors_answer(budgets, options):
    options = {"target": "y"} | options
    frame = panel(firms=20).assign(z=lambda own: own.z.where(own.z > 1, 0))
    found = np.atleast_1d(dcoreset.fit(frame, **options))
    budgets(factored_levels=1000)
    for model, dense in zip(found, np.atleast_1d(dcoreset.fit(frame, **options)), strict=True):
        assert is_sparse(model) and not is_sparse(dense)
        assert model.coef == pytest.approx(dense.coef, abs=1e-7)
        assert model.intercept == pytest.approx(dense.intercept, abs=1e-7)
        assert model.objective == pytest.approx(dense.objective, rel=1e-11)


def test_a_vector_stands_beside_the_levels():
    vectors = sparse_random(len(FRAME), 5, 0.3, random_state=0).toarray()
    frame = FRAME.assign(v=list(vectors))
    model = dcoreset.fit(frame, target="y", features="v,firm")
    x = np.c_[vectors, dummies(FRAME, [], ["firm"])]
    assert is_sparse(model)
    assert [*model.coef.values(), model.intercept] == pytest.approx(
        np.linalg.lstsq(x, FRAME.y, rcond=None)[0]
    )


def test_engines_agree_to_the_bit(engine, budgets):
    budgets(split_rows=400)
    options = {"target": "count", "loss": "poisson", "features": "x", "absorb": "firm,year"}
    model, local = (
        dcoreset.fit(FRAME, **options, cluster="firm", engine=e) for e in (engine, "local")
    )
    assert is_sparse(model) and model.standard_errors
    assert model.to_dict() == local.to_dict()


def test_levels_that_come_late_turn_a_survey_into_an_inventory(budgets):
    frame = FRAME.sort_values("firm")
    dense = sm.OLS(frame.y, dummies(frame, ["x"], ["firm"])).fit().params
    for rows in (100, 3000):
        budgets(split_rows=rows, factored_levels=10, batch_bytes=4000)
        model = dcoreset.fit(frame, target="y", features="x,firm")
        assert is_sparse(model) and model.passes == 2
        assert {"(intercept)": model.intercept, **model.coef} == pytest.approx(dict(dense))


@pytest.mark.parametrize(
    ("loss", "penalty"), [("squared", None), ("poisson", None), ("squared", "l1:2")]
)
def test_pairs_past_their_budget_give_the_same_answer(budgets, loss, penalty):
    options = {"target": TARGETS[loss], "loss": loss, "penalty": penalty, **COLUMNS}
    held = dcoreset.fit(FRAME, **options)
    budgets(level_pairs=len(FRAME.groupby(["firm", "year"])) // 10, split_rows=1500)
    streamed = dcoreset.fit(FRAME, **options)
    assert is_sparse(streamed) and streamed.passes > 2 * held.passes
    assert streamed.coef == pytest.approx(held.coef, abs=1e-8)


@pytest.mark.parametrize("loss", ["squared", "tweedie:2"])
def test_a_badly_connected_panel_has_the_dense_effects(loss):
    frame = movers()
    x, y = dummies(frame, ["x"], ["worker", "firm"]), frame[TARGETS[loss]]
    family = (
        sm.families.Gaussian() if loss == "squared" else sm.families.Gamma(sm.families.links.Log())
    )
    dense = sm.GLM(y, x, family).fit(tol=1e-13, tol_criterion="params", maxiter=30).params
    model = dcoreset.fit(frame, target=y.name, features="x", categorical="worker,firm", loss=loss)
    assert is_sparse(model) and not noted(model, "not unique")
    assert {"(intercept)": model.intercept, **model.coef} == pytest.approx(dict(dense), abs=1e-6)


def test_a_solve_that_runs_out_of_passes_is_not_exact(budgets):
    budgets(newton_passes=1)
    model = dcoreset.fit(FRAME, target="count", loss="poisson", **COLUMNS)
    assert not model.exact and noted(model, "no certificate was reached")
    assert model.objective == pytest.approx(dcoreset.evaluate(model, FRAME).objective)


@pytest.mark.parametrize("penalty", [None, "l1:0.01"])
def test_a_solve_that_runs_out_of_products_is_not_exact(budgets, penalty):
    budgets(level_pairs=10, product_passes=20)
    model = dcoreset.fit(movers(), target="y", features="x", absorb="worker,firm", penalty=penalty)
    assert not model.exact and noted(model, "no certificate") and model.passes < 40


def test_a_weak_lasso_on_nested_categories():
    frame = FRAME.assign(sector=FRAME.firm.str[:5])
    model = dcoreset.fit(
        frame, target="y", features="x,firm,sector", penalty="l1:0.001", baseline="none"
    )
    x = dummies(frame, ["x"], ["firm", "sector"], every_level=True)
    b = pd.Series({"(intercept)": model.intercept, **model.coef})[x.columns]
    pull = (2 * x.T @ (frame.y - x @ b)).drop("(intercept)")
    assert is_sparse(model) and abs(pull).max() < 0.001 + 1e-7
    assert pull[b != 0].to_numpy() == pytest.approx(
        0.001 * np.sign(b[pull.index][b != 0]), abs=1e-7
    )


def test_counts_over_many_orders_of_magnitude():
    random, code = np.random.default_rng(1), FRAME.firm.str[1:].astype(int)
    frame = FRAME.assign(x=random.lognormal(0, 1.2, len(FRAME)))
    frame["count"] = random.poisson(np.exp(code / 3 + 0.05 * frame.x + (frame.year - 2000) / 3))
    model = dcoreset.fit(frame, target="count", loss="poisson", **COLUMNS)
    x = dummies(frame, ["x", "z"], ["firm", "year"])
    dense = sm.GLM(frame["count"], x, sm.families.Poisson()).fit(maxiter=25)
    assert is_sparse(model) and model.objective == pytest.approx(dense.deviance / 2, rel=1e-6)
    assert model.coef["x"] == pytest.approx(dense.params["x"], rel=1e-9)


def test_hubers_threshold_follows_the_residuals_and_a_fill_value_does_no_harm():
    frame = FRAME.assign(
        y=FRAME.x + 50 * FRAME.year % 7 + np.random.default_rng(2).normal(0, 2, 3000)
    )
    model = dcoreset.fit(frame, target="y", loss="huber", **COLUMNS)
    assert is_sparse(model) and float(model.loss[6:]) == pytest.approx(1.345 * 2, rel=0.1)
    near, far = (
        dcoreset.fit(
            frame.assign(y=frame.y.mask(frame.index % 97 == 0, fill)),
            target="y",
            loss=model.loss,
            **COLUMNS,
        )
        for fill in (1e3, 1e30)
    )
    assert is_sparse(far) and far.coef == pytest.approx(near.coef, abs=1e-4)


def test_a_perfect_fit_is_exact_and_one_lost_in_rounding_is_not():
    frame = FRAME.assign(y=2 * FRAME.x + FRAME.year % 5)
    model = dcoreset.fit(frame, target="y", **COLUMNS)
    assert is_sparse(model) and model.coef["x"] == pytest.approx(2, rel=1e-13)
    frame = FRAME.assign(y=FRAME.y + 1e18 * (FRAME.firm == "f00003"))
    model = dcoreset.fit(frame, target="y", **COLUMNS)
    assert not model.exact and noted(model, "double precision")


def test_collinear_levels_go_to_the_factor_or_are_reported():
    frame = FRAME.assign(sector=FRAME.firm.str[:5])
    model = dcoreset.fit(frame, target="y", features="x,firm,sector")
    assert model.certificate == "solved from the factor R" and noted(model, "given 0")
    frame = panel(12_000, firms=6000).assign(sector=lambda own: own.firm.str[:3])
    model = dcoreset.fit(frame, target="y", features="x,firm,sector")
    assert is_sparse(model) and noted(model, "'firm', 'sector' are not unique")
    assert model.coef["x"] == pytest.approx(
        dcoreset.fit(frame, target="y", features="x,firm").coef["x"]
    )


def test_a_named_level_with_no_events_has_no_finite_optimum():
    frame = FRAME.assign(count=FRAME["count"] * ~FRAME.firm.isin(["f00000", "f00009"]))
    model = dcoreset.fit(frame, target="count", loss="poisson", **COLUMNS)
    rest = frame[~frame.firm.isin(["f00000", "f00009"])]
    alone = dcoreset.fit(rest, target="count", loss="poisson", **COLUMNS)
    assert not model.exact and noted(model, "'firm=f00000', 'firm=f00009'")
    assert model.predict(rest) == pytest.approx(alone.predict(rest), rel=1e-9)
    assert model.objective == pytest.approx(dcoreset.evaluate(model, frame).objective)


def test_data_that_change_between_passes_are_noticed():
    table = {name: FRAME[name].to_numpy(copy=True) for name in ("x", "y", "year")}
    with (
        before_pass(2, lambda: table["x"].fill(1)),
        pytest.raises(dcoreset.InputError, match="changed"),
    ):
        dcoreset.fit(table, target="y", features="x", absorb="year")


def test_the_limits_are_refused_by_name(budgets, monkeypatch):
    wide = panel(12_000, firms=6000)
    for options in (
        {"loss": "quantile:0.5"},
        {"loss": "huber", "size": 9000},
        {"covariance": "robust"},
    ):
        with pytest.raises(
            dcoreset.InputError, match=r"'firm' has at least.*smooth loss.*--absorb.*--by"
        ):
            dcoreset.fit(wide, target="y", features="firm", **options)
    budgets(driver_bytes=1e5)
    with pytest.raises(dcoreset.InputError, match="GB on the driver"):
        dcoreset.fit(wide, target="y", features="firm")
    monkeypatch.setattr(inventory, "MAX_LEVELS", 1000)
    with pytest.raises(dcoreset.InputError, match=r"'firm' has .* the limit is 1,000 in all"):
        dcoreset.fit(wide, target="y", features="firm")


def test_each_group_may_have_more_levels_than_a_factor_holds(tmp_path):
    frame = panel(30_000, firms=6000).assign(half=lambda own: own.year % 2)
    options = {"target": "count", "features": "x,firm", "loss": "poisson", "penalty": "l2:1"}
    models = dcoreset.fit(frame, by="half", **options)
    rows = frame[frame.half == 1]
    alone = dcoreset.fit(rows, **options)
    assert len(alone.coef) > 4200 and models[1].coef == pytest.approx(alone.coef)
    for name in ("models.json", "models.parquet"):
        models.save(tmp_path / name)
        assert dcoreset.load(tmp_path / name).predict(rows) == pytest.approx(alone.predict(rows))
