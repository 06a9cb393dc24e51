"""Standard errors against statsmodels, against their formulas, and against the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import dcoreset
from tests.support import deviances
from tests.support.tables import FLIGHTS, coefficients, write_parts

ROLES = {"target": "y", "features": "a,b,g"}
KINDS = {
    "classical": ({"covariance": "classical"}, "nonrobust"),
    "robust": ({"covariance": "robust"}, "HC1"),
    "clustered": ({"cluster": "firm"}, "cluster"),
}


def firms(spec, rows):
    frame, x = deviances.claims(spec, rows)
    frame["b"] -= 2000
    codes = np.random.default_rng(1).integers(300, size=rows)
    return frame.assign(firm=[f"firm {code}" for code in codes], code=codes), x


def errors(model):
    assert list(model.standard_errors) == ["(intercept)", *model.coef]
    return np.array(list(model.standard_errors.values()))


def theirs(model, kind, frame, **settings):
    groups = {"groups": frame.code.to_numpy()} if kind == "clustered" else None
    return model.fit(cov_type=KINDS[kind][1], cov_kwds=groups, **settings)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("kind", KINDS)
def test_least_squares(kind, weights):
    frame, x = firms("tweedie:2", 5000)
    model = dcoreset.fit(frame, **ROLES, weights=weights, **KINDS[kind][0])
    expected = theirs(sm.WLS(frame.y, x, frame.w if weights else 1), kind, frame, use_t=False)
    np.testing.assert_allclose(model.covariance, expected.cov_params(), 1e-8, 1e-14)
    assert model.passes == 1 + (kind != "classical")
    table = model.summary(0.9).to_pandas()
    np.testing.assert_allclose(table[["lower", "upper"]], expected.conf_int(0.1), 1e-8)
    np.testing.assert_allclose(table[["z", "p"]].T, [expected.tvalues, expected.pvalues], 1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("spec", "family"),
    [
        ("logistic", sm.families.Binomial()),
        ("poisson", sm.families.Poisson()),
        ("tweedie:1.5", sm.families.Tweedie(var_power=1.5)),
    ],
)
def test_generalised_models(spec, family, kind):
    frame, x = firms(spec, 40_000)
    options = {**ROLES, "loss": spec, "offset": "o", "weights": "w", "exact": True}
    model = dcoreset.fit(frame, **options, **KINDS[kind][0])
    glm = sm.GLM(frame.y, x, family, offset=frame.o, var_weights=frame.w)
    np.testing.assert_allclose(errors(model), theirs(glm, kind, frame, tol=1e-13).bse, 1e-6)
    assert model.passes == 1 + dcoreset.fit(frame, **options).passes


def test_clusters_that_span_the_splits(engine, tmp_path):
    frame, x = firms("tweedie:2", 6000)
    frame.loc[::50, ["firm", "code"]] = None
    data, kept = write_parts(frame, tmp_path, 5), frame.firm.notna().to_numpy()
    expected = theirs(
        sm.OLS(frame.y[kept], x[kept]), "clustered", frame[kept].astype({"code": int})
    )
    for name in ("firm", "code"):
        model = dcoreset.fit(data, **ROLES, cluster=name, engine=engine)
        np.testing.assert_allclose(errors(model), expected.bse, 1e-8)
        assert (model.rows_dropped, model.covariance_type[-14:]) == (120, "(300 clusters)")


def test_two_way_clusters(engine, tmp_path):
    frame, x = firms("tweedie:2", 6000)
    frame["year"] = np.random.default_rng(0).integers(0, 40, len(frame))
    groups = frame[["code", "year"]].to_numpy(int)
    expected = sm.OLS(frame.y, x).fit(cov_type="cluster", cov_kwds={"groups": groups})
    model = dcoreset.fit(
        write_parts(frame, tmp_path, 3), **ROLES, cluster="firm,year", engine=engine
    )
    np.testing.assert_allclose(errors(model), expected.bse, 1e-8)
    assert model.covariance_type.endswith("(300 clusters) and 'year' (40 clusters)")
    np.testing.assert_allclose(errors(dcoreset.fit(frame, **ROLES, cluster=groups)), expected.bse)


@pytest.mark.parametrize("loss", ["poisson", "huber:0.5", "quantile:0.7"])
def test_a_clustering_within_another_adds_nothing(loss):
    frame = firms("tweedie:2", 3000)[0].assign(region=lambda own: own.code // 6)
    options = {**ROLES, "loss": loss, "exact": True}
    one, both = (dcoreset.fit(frame, **options, cluster=own) for own in ("region", "firm,region"))
    np.testing.assert_allclose(errors(both), errors(one))


def test_a_negative_two_way_variance_gives_no_error():
    a, b = np.divmod(np.arange(64), 8)
    model = dcoreset.fit({"y": (-1.0) ** (a + b), "a": a, "b": b}, target="y", cluster="a,b")
    assert not model.standard_errors and "variance is negative" in " ".join(model.notes)


def test_two_spellings_of_an_accent_are_one_cluster():
    frame = firms("poisson", 2000)[0]
    accented = frame.firm + np.where(np.arange(len(frame)) % 2, "\u00e9", "e\u0301")
    plain, model = (
        dcoreset.fit(frame.assign(firm=names), **ROLES, cluster="firm")
        for names in (frame.firm, accented)
    )
    np.testing.assert_allclose(errors(model), errors(plain))


def test_too_many_clusters_share_their_sums(budgets, tmp_path):
    frame = firms("tweedie:2", 60_000)[0].assign(pair=np.arange(60_000) % 30_000)
    data, options = write_parts(frame, tmp_path, 6), {**ROLES, "cluster": "pair"}
    exact = dcoreset.fit(data, **options)
    budgets(cluster_values=60_000)
    folded = dcoreset.fit(data, **options)
    assert "too many to hold" in folded.notes[-1]
    np.testing.assert_allclose(errors(folded), errors(exact), 0.1)
    assert not np.allclose(errors(folded), errors(exact), 1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("loss", ["squared", "huber:0.5", "poisson", "quantile:0.7"])
def test_weights_as_repeats_are_repeated_rows(loss, kind):
    frame = firms("tweedie:2", 1500)[0]
    options = {**ROLES, "loss": loss, "exact": True, **KINDS[kind][0]}
    weighted = dcoreset.fit(frame, **options, weights="w", weight_kind="repeats")
    repeated = dcoreset.fit(frame.loc[frame.index.repeat(frame.w)], **options)
    np.testing.assert_allclose(errors(weighted), errors(repeated), 0.02 if "q" in loss[0] else 1e-6)
    assert weighted.covariance_type.endswith("with the weights as repeats")


def powell(x, y, beta, tau):
    r, z = y - x @ beta, stats.norm.ppf(tau)
    h = (1.5 * 1.959964**2 * stats.norm.pdf(z) ** 2 / (2 * z * z + 1) / len(y)) ** (1 / 3)
    c = (stats.norm.ppf(tau + h) - stats.norm.ppf(tau - h)) * min(
        r.std(ddof=1), stats.iqr(r) / 1.34
    )
    bread = np.linalg.inv(x.T * (stats.norm.pdf(r / c) / c) @ x)
    return np.sqrt(tau * (1 - tau) * np.diag(bread @ x.T @ x @ bread))


def test_quantiles_have_powells_sandwich(flights):
    frame = flights.dropna()
    x = pd.get_dummies(frame[FLIGHTS["features"].split(",")], drop_first=True).astype(float)
    x = sm.add_constant(x).to_numpy()
    models = dcoreset.fit(
        frame, **FLIGHTS, loss="quantile:0.5,0.9", exact=True, covariance="robust"
    )
    for tau, model in zip((0.5, 0.9), models, strict=True):
        expected = powell(x, frame.arr_delay.to_numpy(), coefficients(model), tau)
        np.testing.assert_allclose(errors(model), expected, 0.03)


@pytest.mark.parametrize("levels", [1, 300])
def test_close_columns_keep_their_digits(levels):
    random = np.random.default_rng(0)
    start, zone = 1.7e9 + random.integers(3e7, size=4000), random.integers(levels, size=4000)
    length = random.exponential(10, 4000).round()
    y = length / 2 + length * random.standard_normal(4000)
    frame = pd.DataFrame({"start": start, "end": start + length, "zone": zone, "y": y})
    model = dcoreset.fit(frame, target="y", categorical="zone", covariance="robust")
    easy = np.c_[length, (start - 1.7e9) / 1e7, np.eye(levels)[zone]]
    expected = sm.OLS(y, easy).fit(cov_type="HC1").bse[0]
    assert model.standard_errors["end"] == pytest.approx(expected, rel=1e-7)


def test_a_coreset_fit_adds_its_sampling_error():
    frame, x = firms("tweedie:2", 60_000)
    options = {**ROLES, "loss": "huber:0.5", "weights": "w", "covariance": "robust"}
    exact = dcoreset.fit(frame, **options, exact=True)
    rough = dcoreset.fit(frame, **options, size=3000, calibrate=False)
    sampling = np.array(list(rough.sampling_errors.values()))
    assert (sampling > errors(exact)).all()
    r, w = frame.y.to_numpy() - x @ coefficients(rough), frame.w.to_numpy()
    half = np.linalg.solve(x.T * (w * (np.abs(r) <= 0.5)) @ x, x.T * (w * r.clip(-0.5, 0.5)))
    np.testing.assert_allclose(errors(rough) ** 2, np.sum(half**2, axis=1) + sampling**2, 1e-8)
    assert rough.passes == 3
    del options["covariance"]
    alone = dcoreset.solve(dcoreset.reduce(frame, **options), covariance="robust")
    np.testing.assert_allclose(errors(alone), errors(exact), 0.1)


def test_a_coefficient_that_the_loss_does_not_hold_has_none():
    frame, x = firms("logistic", 3000)
    frame = frame.assign(y=frame.y * (frame.g != "s"), twin=2 * frame.a)
    options = {"target": "y", "features": "a,b,g,twin", "loss": "logistic", "exact": True}
    model = dcoreset.fit(frame, **options, covariance="robust")
    assert set(model.coef) - set(model.standard_errors) == {"g=s", "twin"}
    rest = (frame.g != "s").to_numpy()
    expected = sm.GLM(frame.y[rest], x[rest, :-1], sm.families.Binomial()).fit(cov_type="HC0")
    np.testing.assert_allclose(list(model.standard_errors.values()), expected.bse, 1e-5)
    restored = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(restored.covariance, model.covariance)


@pytest.mark.parametrize(
    ("change", "options", "reason"),
    [
        (lambda f: f.assign(firm="one"), {"cluster": "firm"}, "one cluster"),
        (lambda f: f[:3].assign(g="p"), {"covariance": "robust"}, "too few rows"),
        (
            lambda f: f.assign(y=f.y * (f.index % 9 == 0)),
            {"covariance": "robust", "loss": "absolute"},
            "most rows lie exactly on the fit",
        ),
    ],
)
def test_errors_that_do_not_exist_are_left_out(change, options, reason):
    model = dcoreset.fit(change(firms("tweedie:2", 500)[0]), **ROLES, **options)
    assert model.standard_errors is None
    assert reason in model.notes[-1]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"penalty": "l2:1"}, "a penalty biases"),
        ({"loss": "tukey"}, "need a convex loss"),
        ({"cluster": "firm", "covariance": "classical"}, "cannot go with classical"),
        ({"cluster": "code:w"}, "cannot be an interaction"),
    ],
)
def test_refusals(options, reason):
    with pytest.raises(dcoreset.InputError, match=reason):
        dcoreset.fit(firms("poisson", 50)[0], **ROLES, **({"covariance": "robust"} | options))


def test_the_command_line_prints_saves_and_plots_them(cli, tmp_path):
    firms("tweedie:2", 2000)[0].to_csv(data := tmp_path / "firms.csv", index=False)
    flags = ["--target=y", "--features=a,g", "--loss=quantile:0.25,0.5,0.75", "--cluster=firm"]
    shown = cli("fit", data, *flags, "-o", saved := tmp_path / "models.json").out
    assert all(word in shown for word in ("standard error", "upper", "clustered by 'firm'"))
    models = dcoreset.load(saved)
    panel = dcoreset.plot(models).axes[1]
    np.testing.assert_allclose(panel.lines[0].get_ydata(), [model.coef["a"] for model in models])
    band = panel.collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(models[2].summary().rows["a"]["upper"])
    assert cli("info", saved, "--plot", tmp_path / "models.png").code == 0
    assert (tmp_path / "models.png").read_bytes().startswith(b"\x89PNG")
