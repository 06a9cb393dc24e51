"""Absorbed effects are a dummy for each level, with fixest's conventions for their errors."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dcoreset
from tests.support.panels import TARGETS, dummies, least_loss, panel

FRAME = panel()
ABSORBED = {"features": "x,z,size", "absorb": "firm,year"}
NAMES = ["x", "z", "size=medium", "size=small"]
FAMILIES = {
    "squared": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "tweedie:1.5": sm.families.Tweedie(var_power=1.5),
}


def noted(model, text):
    return any(text in note for note in model.notes)


def with_dummies(frame, loss, **fit):
    x = dummies(frame, ["x", "z"], ["size", "firm", "year"])
    model = sm.GLM(frame[TARGETS[loss]], x, FAMILIES[loss], var_weights=frame.w)
    return model.fit(tol=1e-12, tol_criterion="params", **fit)


def clustered_meat(scores, *keys):
    sums = pd.DataFrame(scores).groupby([own.to_numpy() for own in keys]).sum().to_numpy()
    return sums.T @ sums


@pytest.mark.parametrize("loss", FAMILIES)
def test_coefficients_and_errors_are_those_of_dummies(loss):
    dense = with_dummies(FRAME, loss)
    n, k = dense.model.exog.shape
    bread = np.linalg.inv(-dense.model.hessian(dense.params.to_numpy(), scale=1, observed=True))
    scores = dense.model.score_obs(dense.params.to_numpy(), scale=1)
    firm, year, state = FRAME.firm, FRAME.year, FRAME.firm.str[:-1] + (FRAME.index % 9).astype(str)
    both = (
        clustered_meat(scores, firm)
        + clustered_meat(scores, year)
        - clustered_meat(scores, firm, year)
    )
    has_dispersion = loss in ("squared", "tweedie:1.5")
    expected = {
        ("classical", None): dense.cov_params().to_numpy()
        * (1 if has_dispersion else (n - 1) / (n - k)),
        ("robust", None): bread @ scores.T @ scores @ bread * n / (n - k),
        (None, "state"): bread
        @ clustered_meat(scores, state)
        @ bread
        * 54
        / 53
        * (n - 1)
        / (n - k),
        # Effects that are nested in the clusters are not counted.
        (None, "firm"): bread
        @ clustered_meat(scores, firm)
        @ bread
        * 60
        / 59
        * (n - 1)
        / (n - k + 59),
        (None, "firm,year"): bread @ both @ bread * 12 / 11 * (n - 1) / (n - 5),
    }
    options = {"target": TARGETS[loss], "loss": loss, "weights": "w", **ABSORBED}
    for (covariance, cluster), matrix in expected.items():
        model = dcoreset.fit(
            FRAME.assign(state=state), **options, covariance=covariance, cluster=cluster
        )
        assert model.exact and model.coef == pytest.approx(dict(dense.params[NAMES]), abs=1e-8)
        assert list(model.standard_errors) == NAMES
        assert model.covariance[1:, 1:] == pytest.approx(matrix[:4, :4], rel=1e-4, abs=1e-9)


def test_hubers_errors_are_those_of_dummies():
    options = {"target": "y", "features": "x", "loss": "huber:1", "covariance": "robust"}
    model = dcoreset.fit(FRAME, **options, absorb="firm")
    dense = dcoreset.fit(FRAME, **options, categorical="firm", exact=True)
    expected = dense.standard_errors["x"] * np.sqrt(3000 / (3000 - 61))
    assert model.standard_errors == {"x": pytest.approx(expected, rel=1e-3)}


def test_effects_give_the_predictions_and_survive_a_file(tmp_path):
    model = dcoreset.fit(FRAME, target="count", loss="poisson", weights="w", **ABSORBED)
    effects = model.effects().to_pandas()
    assert list(effects) == ["column", "level", "effect"] and len(effects) == 72
    of = {name: own.set_index("level").effect for name, own in effects.groupby("column")}
    by_firm, by_year = FRAME.firm.map(of["firm"]), FRAME.year.astype(str).map(of["year"])
    linear = dummies(FRAME, ["x", "z"], ["size"])[NAMES] @ pd.Series(model.coef) + model.intercept
    assert np.exp(linear + by_firm + by_year).to_numpy() == pytest.approx(
        with_dummies(FRAME, "poisson").mu
    )
    assert FRAME.w @ by_firm == pytest.approx(0, abs=1e-9)
    model.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 6
    for own in (dcoreset.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert own.exact and own.effects() == model.effects()
        assert np.asarray(own.predict(FRAME, linear=True)) == pytest.approx(
            linear + by_firm + by_year
        )
        assert dcoreset.evaluate(own, FRAME, weights="w").objective == pytest.approx(
            model.objective
        )
    new = FRAME.assign(firm="new")
    assert np.asarray(model.predict(new, unseen="average", linear=True)) == pytest.approx(
        linear + by_year
    )
    with pytest.raises(dcoreset.InputError, match="unseen level 'new'"):
        model.predict(new)


def test_a_penalty_spares_the_effects():
    model = dcoreset.fit(
        FRAME, target="won", loss="logistic", penalty="elastic-net:9,5", **ABSORBED
    )
    x = dummies(FRAME, ["x", "z"], ["size", "firm", "year"])
    held = x.columns.isin(NAMES)
    assert model.exact and 0 in model.coef.values()
    assert model.objective == pytest.approx(
        least_loss(x, FRAME.won, "logistic", 9 * held, 5 * held), 1e-9
    )


def test_an_interaction_and_an_expression_can_be_absorbed():
    frame = FRAME.assign(cell=FRAME["size"] + FRAME.year.astype(str), band=FRAME.z // 1)
    model = dcoreset.fit(frame, target="y", features="x", absorb="size:year,floor(z)")
    plain = dcoreset.fit(frame, target="y", features="x", absorb="cell,band")
    assert model.coef == pytest.approx(plain.coef)
    assert model.predict(frame) == pytest.approx(plain.predict(frame))
    assert "large:2000" in model.effects()["level"].to_pylist()
    assert list(dcoreset.fit(frame[["x", "y", "year"]], target="y", absorb="year").coef) == ["x"]


@pytest.mark.parametrize(
    "errors", [{"covariance": "classical"}, {"covariance": "robust"}, {"cluster": "firm"}]
)
def test_singletons_and_levels_with_no_events_are_counted_and_change_nothing(errors):
    # Without the firm that has no events, a year is a singleton, and without that, so is a firm.
    extra = FRAME[:6].assign(
        firm=["none", "none", "chain", "chain", "lone", "none"],
        year=[1990, 2001, 1990, 2003, 1991, 2002],
        count=[0, 0, 2, 1, 3, 0],
    )
    options = {"target": "count", "loss": "poisson", **ABSORBED, **errors}
    model, plain = (
        dcoreset.fit(frame := pd.concat([FRAME, extra]), **options),
        dcoreset.fit(FRAME, **options),
    )
    assert model.exact and model.rows == len(frame)
    assert noted(model, "no events, or only events: 1 of 'firm'") and noted(model, "their 3 rows")
    assert noted(model, "singletons: 3 rows")
    assert model.coef == pytest.approx(plain.coef)
    assert model.standard_errors == pytest.approx(plain.standard_errors, rel=1e-4)
    assert np.asarray(model.predict(extra)) == pytest.approx(extra["count"].to_numpy(), abs=1e-6)


@pytest.mark.parametrize("errors", [{"covariance": "robust"}, {"cluster": "firm,year"}])
def test_a_split_of_singletons_alone(budgets, errors):
    options = {"target": "y", **ABSORBED, **errors}
    plain, lone = (
        dcoreset.fit(FRAME, **options),
        FRAME[:1000].assign(firm=lambda own: own.x.astype(str)),
    )
    budgets(split_rows=500)
    model = dcoreset.fit(pd.concat([lone, FRAME]), **options)
    assert model.standard_errors == pytest.approx(plain.standard_errors)


def test_weights_as_repeats_and_no_intercept():
    frame = FRAME.assign(w=1 + FRAME.index % 3)
    options = {"target": "count", "loss": "poisson", "covariance": "classical", **ABSORBED}
    weighted = dcoreset.fit(frame, **options, weights="w", weight_kind="repeats")
    repeated = frame.loc[frame.index.repeat(frame.w)]
    assert weighted.standard_errors == pytest.approx(
        dcoreset.fit(repeated, **options).standard_errors
    )
    bare = dcoreset.fit(repeated, **options, intercept=False)
    assert bare.intercept == 0 and bare.predict(frame) == pytest.approx(weighted.predict(frame))


def test_one_outcome_in_a_level_can_hide_another():
    extra = FRAME[:4].assign(
        firm=["no", "no", "f00001", "f00002"], year=[1990, 2001, 1990, 1990], won=[0, 0, 1, 1]
    )
    model = dcoreset.fit(pd.concat([FRAME, extra]), target="won", loss="logistic", **ABSORBED)
    assert model.exact and noted(model, "1 of 'firm', 1 of 'year'")
    assert np.asarray(model.predict(extra)) == pytest.approx(extra.won.to_numpy(), abs=1e-15)


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_a_column_that_the_effects_explain_gets_zero_and_a_close_one_does_not(loss):
    code = FRAME.firm.str[1:].astype(int)
    frame = FRAME.assign(
        age=FRAME.year - np.sqrt(code), twice=2 * FRAME.x + 1, end=1e7 * code + FRAME.z
    )
    options = {"target": TARGETS[loss], "loss": loss, "absorb": "firm,year", "covariance": "robust"}
    model = dcoreset.fit(frame, features="age,x,twice,end", **options)
    plain = dcoreset.fit(frame, features="x,z", **options)
    assert model.exact and noted(model, "given 0: 'age', 'twice'")
    assert list(model.coef.values()) == pytest.approx(
        [0, plain.coef["x"], 0, plain.coef["z"]], rel=1e-6
    )
    assert list(model.standard_errors.values()) == pytest.approx(
        list(plain.standard_errors.values()), 1e-5
    )


def test_a_column_that_separates_the_outcomes_has_no_error():
    frame = FRAME.assign(rare=(FRAME.index % 11 == 0) & (FRAME["count"] == 0))
    options = {"target": "count", "loss": "poisson", "absorb": "firm,year", "covariance": "robust"}
    model = dcoreset.fit(frame, features="x,rare", **options)
    assert not model.exact and noted(model, "separated by 'rare'")
    assert model.coef["x"] == pytest.approx(
        dcoreset.fit(frame[~frame.rare], features="x", **options).coef["x"]
    )
    assert list(model.standard_errors) == ["x"]


def test_a_treatment_of_one_cluster_has_no_error():
    frame = FRAME.assign(treated=(FRAME.firm == "f00004") & (FRAME.year > 2005))
    model = dcoreset.fit(
        frame, target="y", features="x,treated", absorb="firm,year", cluster="firm"
    )
    assert list(model.standard_errors) == ["x"] and noted(model, "one cluster alone: 'treated'")


def test_effects_in_groups_that_share_no_row_are_not_unique():
    frame = FRAME.assign(year=FRAME.year + 100 * (FRAME.firm > "f00030"))
    assert noted(dcoreset.fit(frame, target="y", **ABSORBED), "'firm', 'year' are not unique")
    assert not noted(dcoreset.fit(FRAME, target="y", **ABSORBED), "not unique")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "quantile:0.5"}, "--absorb does not work with quantile:0.5"),
        ({"penalty": "l1:auto"}, "--absorb does not work with l1:auto"),
        ({"penalty": "l1-squared:1"}, "--absorb does not work with l1-squared:1"),
        ({"by": "size"}, "--absorb does not work with --by"),
        ({"size": 100}, "takes no --size"),
        ({"absorb": "y"}, "'y' cannot be absorbed"),
        ({"absorb": "frim"}, "firm"),
        ({"cluster": "firm,year,size"}, "one column or two"),
        ({"cluster": "firm", "penalty": "l2:1"}, "no penalty"),
    ],
)
def test_what_absorbing_cannot_do_is_refused_by_name(options, message):
    with pytest.raises(dcoreset.InputError, match=message):
        dcoreset.fit(FRAME, **{"target": "y", "features": "x", "absorb": "firm"} | options)


def test_the_command_line_absorbs_and_scores(cli, tmp_path):
    FRAME.to_csv(data := tmp_path / "panel.csv", index=False)
    flags = ["--target", "y", "--features", "x", "--absorb", "firm,year", "--cluster", "firm,year"]
    done = cli("fit", data, *flags, "-o", saved := tmp_path / "model.json")
    assert done.code == 0 and "f00001" not in done.out and "'firm' (60 clusters)" in done.out
    assert cli("predict", saved, data, "-o", tmp_path / "scored.parquet").code == 0
    scored = pd.read_parquet(tmp_path / "scored.parquet").prediction
    assert ((FRAME.y - scored) ** 2).sum() == pytest.approx(dcoreset.load(saved).objective)
