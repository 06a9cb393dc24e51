"""Logistic, Poisson and Tweedie regression, through every command."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse, special
from sklearn import linear_model

import dcoreset
from benchmarks import flights as flights_table
from dcoreset.table.problem import Problem
from tests.support import ROOT, deviances, oracles
from tests.support.deviances import claims
from tests.support.tables import coefficients, write_parts

SPECS = ["logistic", "poisson", "tweedie:1.5", "tweedie:2"]
ROLES = {"target": "y", "features": "a,b,g", "weights": "w", "offset": "o"}


def least(spec, frame, x):
    return deviances.optimum(spec, x, *(frame[name].to_numpy() for name in "ywo"))


@pytest.mark.parametrize("spec", [*SPECS, "tweedie:1", "tweedie:1.01"])
def test_a_deviance_and_its_derivatives(spec):
    [loss], random = Problem.parse(spec, None).losses, np.random.default_rng(0)
    e = 2 * random.standard_normal(200)
    y = deviances.draw_targets(spec, e, random)
    given, step = loss.given(y), 1e-5
    np.testing.assert_allclose(given.value(-e), deviances.losses(spec, y, e), 1e-9, 1e-11)
    for function, slope in [(given.value, given.derivative), (given.derivative, given.curvature)]:
        differences = (function(step - e) - function(-step - e)) / (2 * step)
        np.testing.assert_allclose(slope(-e), differences, 1e-6, 1e-8)
    np.testing.assert_allclose(loss.link(loss.mean(e)), e, atol=1e-12)
    assert np.isfinite(given.value(1e6 * e)).all()


def test_every_family_on_every_engine(engine, tmp_path):
    frame, x = claims("logistic", 30_000)
    options = {**ROLES, "loss": ["logistic", "poisson", "tweedie:1.5"], "engine": engine}
    data = write_parts(frame.sort_values("y"), tmp_path, 4)
    exact, rough = dcoreset.fit(data, **options, exact=True), dcoreset.fit(data, **options)
    for model, other in zip(exact, rough, strict=True):
        beta, objective = least(model.loss, frame, x)
        assert model.exact
        assert model.passes <= 5
        assert model.objective == pytest.approx(objective, rel=1e-9)
        np.testing.assert_allclose(coefficients(model)[1:], beta[1:], atol=1e-4)
        assert dcoreset.evaluate(other, frame).objective < objective * (1 + 1e-5)


@pytest.fixture(scope="module")
def outcomes():
    frame = pd.read_csv(flights_table.path())
    late = (frame.arr_delay > 15).where(frame.arr_delay.notna()).astype(float)
    return frame.assign(
        late=late, cancelled=frame.dep_time.isna(), minutes=frame.arr_delay.clip(lower=0)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "loss", "features"),
    [
        ("late", "logistic", ["dep_delay", "distance", "hour", "carrier", "origin"]),
        ("cancelled", "logistic", ["month", "distance", "hour", "origin"]),
        ("minutes", "poisson", ["distance", "hour", "carrier", "origin"]),
    ],
)
def test_flights_sorted_by_the_target(outcomes, target, loss, features):
    frame = outcomes[[target, *features]].dropna().sort_values(target, kind="stable")
    x = sm.add_constant(pd.get_dummies(frame[features], drop_first=True).astype(float))
    y, family = frame[target].astype(float), {"logistic": "Binomial", "poisson": "Poisson"}[loss]
    fitted = sm.GLM(y, x, getattr(sm.families, family)()).fit()
    theirs = deviances.losses(loss, y, x @ fitted.params).sum()
    options = {"target": target, "features": features, "loss": loss}
    exact = dcoreset.fit(frame, **options, exact=True)
    assert exact.exact
    assert exact.passes <= 5
    assert dcoreset.evaluate(exact, frame).objective == pytest.approx(theirs, rel=1e-9)
    rough = dcoreset.fit(frame, **options, size=5000)
    assert dcoreset.evaluate(rough, frame).objective < theirs * (1 + 1e-4)


@pytest.mark.parametrize("penalty", ["l1:300", "l2:300", "l1-squared:100", "lp:1.5,200"])
@pytest.mark.parametrize("spec", ["logistic", "poisson"])
def test_no_step_improves_a_penalised_fit(spec, penalty):
    frame, x = claims(spec, 20_000)
    model = dcoreset.fit(frame, **ROLES, loss=spec, penalty=penalty, exact=True)
    beta = coefficients(model) + 2000 * model.coef["b"] * np.eye(6)[0]

    def objective(b):
        losses = deviances.losses(spec, frame.y.to_numpy(), x @ b + frame.o.to_numpy())
        return frame.w.to_numpy() @ losses + oracles.penalty(penalty, b[1:]).value

    assert model.exact
    assert model.objective == pytest.approx(objective(beta), rel=1e-9)
    steps = 1e-4 * np.vstack([np.eye(6), -np.eye(6)])
    assert min(objective(beta + step) for step in steps) > objective(beta) * (1 - 1e-10)


def test_sparse_features():
    random = np.random.default_rng(0)
    x = sparse.csr_array(random.normal(size=(30_000, 30)) * (random.random((30_000, 30)) < 0.1))
    y = deviances.draw_targets("logistic", x @ random.normal(size=30), random)
    objective = deviances.optimum("logistic", np.c_[np.ones(len(y)), x.toarray()], y)[1]
    model = dcoreset.fit((x, y), loss="logistic", exact=True)
    assert model.objective == pytest.approx(objective, rel=1e-9)
    rough = dcoreset.fit((x, y), loss="logistic", size=5000)
    assert dcoreset.evaluate(rough, (x, y)).objective < objective * (1 + 1e-4)


@pytest.mark.parametrize("passes", [1, 2])
def test_scikit_learn_on_the_coreset_gives_what_solve_does(passes):
    frame = claims("logistic", 40_000)[0].assign(y=lambda f: f.y.map({0: "no", 1: "yes"}))
    options = {"target": "y", "features": "a,o", "size": 1000, "passes": passes}
    core = dcoreset.reduce(frame, **options, loss="logistic")
    rows, model = core.to_pandas(), core.solve()
    theirs = linear_model.LogisticRegression(C=np.inf, tol=1e-12, solver="newton-cholesky")
    theirs.fit(rows[["a", "o"]], rows.y, rows["_weight"])
    np.testing.assert_allclose(coefficients(model), [*theirs.intercept_, *theirs.coef_[0]], 1e-7)
    assert "the event is y = 'yes', against 'no'" in model.notes
    np.testing.assert_allclose(model.predict(rows), theirs.predict_proba(rows[["a", "o"]])[:, 1])


def test_a_share_with_weights_is_its_rows():
    frame = claims("logistic", 20_000)[0].assign(a=lambda f: f.a.round())
    shares = frame.groupby(["a", "g"]).y.agg(["mean", "size"]).reset_index()
    options = {"features": "a,g", "loss": "logistic", "exact": True}
    rows = dcoreset.fit(frame.assign(y=frame.y == 1), target="y", **options)
    grouped = dcoreset.fit(shares, target="mean", weights="size", **options)
    np.testing.assert_allclose(coefficients(grouped), coefficients(rows), atol=1e-5)
    assert grouped.objective == pytest.approx(rows.objective, rel=1e-9)


@pytest.mark.parametrize("strength", [0, 3])
def test_every_rare_event_reaches_the_coreset(strength):
    random = np.random.default_rng(0)
    x, y = random.standard_normal((1_000_000, 3)), np.zeros(1_000_000)
    events = random.choice(len(y), 100, replace=False)
    y[events], x[events, 0] = 1, x[events, 0] + strength
    core = dcoreset.reduce((x, y), loss="logistic", size=1000).to_pandas()
    assert core.y.sum() == 100


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    ("spec", "change", "names"),
    [
        ("logistic", lambda f: f.y * (f.g != "s"), "'g=s', as"),
        ("logistic", lambda f: f.y.where(f.g != "p", 1), "'g=p', as"),  # the baseline
        ("logistic", lambda f: 1.0 * (f.a > 0.3), "by 'a', as"),
        ("poisson", lambda f: f.y * (f.g != "r"), "'g=r', as"),
        ("tweedie:1.5", lambda f: f.y * (f.g != "s"), "'g=s', as"),
    ],
)
def test_separation_is_named_and_a_penalty_mends_it(spec, change, names, exact):
    frame = claims(spec, 30_000)[0].assign(y=change)
    options = {"target": "y", "features": "a,b,g", "loss": spec, "exact": exact}
    model = dcoreset.fit(frame, **options)
    [note] = [note for note in model.notes if "no finite optimum" in note]
    assert names in note
    assert "--penalty" in note
    assert not model.exact
    assert np.isfinite([*coefficients(model), *model.predict(frame)]).all()
    errors = model.sampling_errors or {}
    assert names[1:4] not in errors
    assert ("(intercept)" in errors) == (not exact and names[3] in "rs")
    mended = dcoreset.fit(frame, **options, penalty="l2:1")
    assert mended.exact == exact
    assert not any("optimum" in note for note in mended.notes)


@pytest.mark.parametrize("penalty", [None, "l2:1"])
def test_a_target_with_no_events_has_no_optimum(penalty):
    frame = claims("poisson", 500)[0].assign(y=0)
    model = dcoreset.fit(frame, **ROLES, loss="poisson", penalty=penalty, exact=True)
    assert not model.exact
    assert "every row has the same outcome" in model.notes[-1]


@pytest.mark.parametrize("rows", [2000, 40_000])
@pytest.mark.parametrize("wild", [1e4, 1e9])
def test_a_wild_feature_on_its_own_side_changes_nothing(rows, wild):
    frame = claims("logistic", rows)[0]
    plain = dcoreset.fit(frame[1:], **ROLES, loss="logistic", exact=True)
    frame.loc[0, ["a", "y"]] = wild, 1
    model = dcoreset.fit(frame, **ROLES, loss="logistic", exact=True)
    assert model.objective == pytest.approx(plain.objective, rel=1e-8)


@pytest.mark.parametrize(
    ("loss", "values", "message"),
    [
        ("logistic", [0, 1, 2], "row 3.*holds 2; logistic loss needs two classes"),
        ("logistic", ["a", "b", "c"], "more than two classes"),
        ("logistic", ["a", "a", None], "only the class 'a'"),
        ("poisson", [0, -1, 2], "row 2.*holds -1; a count or an amount cannot be negative"),
        ("tweedie:2", [0, 1, 2], "needs values above 0"),
        ("tweedie:3", [1, 1, 2], "from 1 to 2"),
    ],
)
def test_a_target_that_the_loss_cannot_take(loss, values, message):
    with pytest.raises(dcoreset.InputError, match=message):
        dcoreset.fit(pd.DataFrame({"x": [1, 3, 2], "y": values}), target="y", loss=loss)


def test_files_of_text_classes_through_reduce_merge_solve_and_evaluate(cli, tmp_path):
    frame, x = claims("logistic", 30_000)
    text = frame.assign(y=frame.y.map({0: "kept", 1: "Lost"}))
    flags = [f"--{key}={value}" for key, value in ROLES.items()] + [
        "--loss=logistic",
        "--size=3000",
    ]
    for part in (0, 1):
        text[part::2].to_csv(tmp_path / f"{part}.csv", index=False)
        reduced = cli(
            "reduce", tmp_path / f"{part}.csv", *flags, "-o", tmp_path / f"{part}.parquet"
        )
        assert "the event is y = 'Lost'" in reduced.err
    cli("merge", tmp_path / "*.parquet", "-o", tmp_path / "both")
    stored = cli("solve", tmp_path / "both", "-o", tmp_path / "model.json", "--json").result
    assert stored["version"] == 3
    found = cli("evaluate", tmp_path / "model.json", tmp_path / "*.csv", "--json").result
    beta, objective = least("logistic", frame, x)
    assert objective <= found["objective"] < objective * (1 + 2e-3)
    model = pickle.loads(pickle.dumps(dcoreset.load(tmp_path / "model.json")))
    np.testing.assert_allclose(model.predict(frame), special.expit(x @ beta + frame.o), atol=0.1)
    with pytest.raises(dcoreset.InputError, match="third class, 'gone'"):
        dcoreset.evaluate(model, text.assign(y="gone"))
    with pytest.raises(dcoreset.InputError, match="squared loss cannot judge a logistic model"):
        dcoreset.evaluate(model, text, loss="squared")


def test_a_coreset_of_another_loss_is_solved_with_a_warning():
    frame, x = claims("poisson", 300)
    core = dcoreset.reduce(frame, **ROLES)
    with pytest.warns(dcoreset.GuaranteeWarning):
        assert core.solve("poisson").objective == pytest.approx(least("poisson", frame, x)[1])
    with pytest.raises(dcoreset.InputError, match="in the coreset, the target 'y' holds"):
        core.solve("logistic")


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("loss", ["squared", "huber:1", "quantile:0.8", "tukey:3"])
def test_an_offset_is_taken_from_the_target_of_any_other_loss(loss, exact):
    frame = claims("tweedie:2", 12_000)[0]
    options = {"features": "a,b,g", "loss": loss, "exact": exact, "size": 12_000}
    given = dcoreset.fit(frame.assign(o=frame.o + 50), target="y", offset="o", **options)
    taken = dcoreset.fit(frame.assign(y=frame.y - frame.o - 50), target="y", **options)
    assert given.objective == pytest.approx(taken.objective, rel=1e-7)
    np.testing.assert_allclose(coefficients(given)[1:], coefficients(taken)[1:], atol=1e-4)


def test_the_stored_formats_open():
    frame = claims("logistic", 2000)[0].assign(y=lambda f: f.y.map({0: "no", 1: "yes"}))
    solved = dcoreset.solve(ROOT / "tests" / "fixtures" / "coreset-v3-logistic.parquet")
    stored = dcoreset.load(ROOT / "tests" / "fixtures" / "model-v3-logistic.json")
    np.testing.assert_allclose(solved.predict(frame), stored.predict(frame), atol=1e-7)
    assert solved.excess == pytest.approx(stored.excess, rel=0.5)
    assert stored.covariance.shape == (6, 6)
    best = dcoreset.fit(frame, **ROLES, loss="logistic", exact=True).objective
    assert dcoreset.evaluate(stored, frame).objective == pytest.approx(best, rel=0.01)
