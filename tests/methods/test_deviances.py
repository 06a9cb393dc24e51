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
from tests.support.reading import written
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
    assert np.isfinite([given.derivative(1e6 * e) ** 2, given.curvature(1e6 * e) ** 2]).all()
    assert (given.value(1e6 * e) >= 0).all()  # infinite perhaps, but never NaN
    far = np.full(200, 300.0)
    np.testing.assert_allclose(given.value(-far), deviances.losses(spec, y, far), atol=1e-11)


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


def exposed(rows, scale):
    """Counts, with an offset that is the exposure itself and not its logarithm."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": random.normal(size=rows), "exposure": random.lognormal(size=rows)})
    counts = random.poisson(frame.exposure * np.exp(0.3 * frame.x))
    return frame.assign(k=counts, o=scale * frame.exposure)


@pytest.mark.parametrize("scale", [30, 300])
def test_an_offset_that_was_not_logged(scale):
    frame, options = exposed(3000, scale), {"target": "k", "features": "x", "offset": "o"}
    exact = dcoreset.fit(frame, **options, loss="poisson", exact=True)
    mean = exact.predict(frame)
    assert exact.exact
    assert [mean.sum(), mean @ frame.x] == pytest.approx([frame.k.sum(), frame.k @ frame.x], 1e-5)
    assert "If it is an exposure, give its logarithm" in exact.notes[0]
    rough = dcoreset.fit(frame, **options, loss="poisson", size=300)
    assert (rough.excess, rough.sampling_errors) == (None, None)
    with pytest.raises(dcoreset.InputError, match=r"overflows.*log\(exposure\)"):
        dcoreset.fit(frame.assign(o=10 * frame.o), **options, loss="tweedie:1.5")


def test_evaluate_never_caps_a_loss():
    model = dcoreset.fit(exposed(500, 1), target="k", features="x", loss="poisson")
    large, infinite = (
        dcoreset.evaluate(model, {"x": [(e - model.intercept) / model.coef["x"]], "k": [1]})
        for e in (500, 800)
    )
    assert (large.total_loss, large.notes) == (pytest.approx(np.exp(500)), ())
    assert (infinite.total_loss, infinite.to_dict()["total_loss"]) == (np.inf, None)
    assert "infinite" in infinite.notes[0]


@pytest.mark.parametrize("offset", ["log(exposure)", "log(exposure) + log(2)", "o"])
def test_no_exposure_predicts_no_events(offset):
    frame = exposed(500, 1).assign(o=lambda f: np.log(f.exposure))
    model = dcoreset.fit(frame, target="k", features="x", offset=offset, loss="poisson")
    rows = pd.DataFrame({"x": [1, 1, np.nan, 1, 1], "exposure": [0, 2, 0, np.nan, -1]})
    rows["o"] = [-np.inf, np.log(2), -np.inf, np.nan, np.nan]
    [usual] = model.predict(rows[1:2])
    np.testing.assert_allclose(model.predict(rows), [0, usual, np.nan, np.nan, np.nan])
    assert model.predict(rows, linear=True)[0] == -np.inf


@pytest.mark.parametrize("form", ["{:+d},{}", "{:.1f},{}", "{:+d} 0:{}"])
def test_labels_of_minus_one_and_one(engine, tmp_path, form):
    frame = exposed(600, 1).assign(y=lambda f: np.where(f.k > 0, 1, -1)).sort_values("y")[::-1]
    lines = "\n".join(map(form.format, frame.y, frame.x))
    data = written(tmp_path, "y,x\n" * ("," in form) + lines)
    options = {"target": "y", "loss": "logistic", "engine": engine}
    expected = coefficients(dcoreset.fit(frame, target="y > 0", features="x", loss="logistic"))
    dcoreset.reduce(data, **options).save(tmp_path / "core")
    for model in (dcoreset.fit(data, **options), dcoreset.solve(tmp_path / "core")):
        np.testing.assert_allclose(coefficients(model), expected)
        assert dcoreset.evaluate(model, data).objective == pytest.approx(model.objective)


@pytest.mark.parametrize("mark", ",.")
def test_a_thousand_is_no_sign(tmp_path, mark):
    data = written(tmp_path, f"x;y\n1;-1\n2;1\n3;1{mark}000\n4;-1\n")
    assert dcoreset.fit(data, target="y", loss="logistic", decimal=mark).rows == 4
    with pytest.raises(dcoreset.InputError, match="third class"):
        dcoreset.fit(data, target="y", loss="logistic", thousands=mark)


def test_signs_in_arrays_groups_and_updates(tmp_path):
    frame = exposed(600, 1).assign(y=lambda f: np.where(f.k > 0, 1, -1), g=np.arange(600) % 2)
    options = {"target": "y", "features": "x", "loss": "logistic"}
    expected = dcoreset.fit(frame, **options | {"target": "y > 0"}).intercept
    assert (
        dcoreset.fit((frame[["x"]].values, frame.y.values), loss="logistic").intercept == expected
    )
    assert list(dcoreset.fit(frame, **options, by="g")) == [0, 1]
    for day, rows in enumerate([frame[frame.y < 0], frame[frame.y > 0]]):
        write_parts(rows, tmp_path / "in" / str(day), 1)
        core = dcoreset.update(tmp_path / "in", tmp_path / "core", **options)
    assert core.solve().intercept == pytest.approx(expected)
    with pytest.raises(dcoreset.InputError, match="third class, '0'"):
        dcoreset.fit(frame.assign(y=np.sign(frame.k - 1)), **options)
