"""One coreset, many models: `solve` and `fit` on a coreset, and `reduce` with no target."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import Lasso, QuantileRegressor
from statsmodels.datasets import randhie

import dcoreset
from benchmarks import any_model
from tests.support import ROOT

FIXTURES = ROOT / "tests" / "fixtures"
SURVEYED = "a,b,y,g,hour"


@pytest.fixture(scope="module")
def frame():
    random, n = np.random.default_rng(0), 30_000
    a, b = random.standard_t(5, n), 1e6 + random.lognormal(size=n)
    g, hour = random.choice(list("pqr"), n, p=[0.7, 0.2, 0.1]), random.integers(4, size=n)
    y = 2 * a + (b - 1e6) + (g == "q") + hour + random.normal(size=n)
    kept = {"k": a + random.normal(size=n), "shop": random.choice(list("stuv"), n)}
    kept["late"] = np.where(random.logistic(size=n) < a, "yes", "no")
    return pd.DataFrame({"a": a, "b": b, "y": y, "g": g, "hour": hour, **kept})


@pytest.fixture(scope="module")
def core(frame):
    return dcoreset.reduce(frame, features=SURVEYED, categorical="hour", keep="*", size=2000)


def coefficients(model):
    return [model.intercept, *model.coef.values()]


def said(model, words):
    return [note for note in model.notes if words in note]


def assert_near(model, best):
    """Within four of its own sampling errors, which must be real ones."""
    assert not model.exact and 0 < model.excess < 0.2
    assert list(model.coef) == list(best.coef)
    misses = np.abs(np.subtract(coefficients(model), coefficients(best)))
    assert (misses <= 4 * np.array(list(model.sampling_errors.values())) + 1e-9).all()


def test_a_coreset_with_no_target_has_the_table_s_products(core, frame):
    rows = core.to_pandas()
    assert [*rows] == [*frame, "_weight", "_probability"]
    assert (core.info()["target"], core.info()["calibration"]) == (None, "full")
    assert "any model" in repr(core)

    def products(table, weights):
        z = np.c_[table[["a", "y"]], table.b - 1e6, pd.get_dummies(table.g)].astype(float)
        return z.T * weights @ z

    expected = products(frame, 1)
    np.testing.assert_allclose(products(rows, core.weights), expected, rtol=1e-6, atol=1e-3)


def test_least_squares_is_the_table_s_with_its_classical_errors(core, frame):
    model = core.solve(target="a", features="y,hour,b,g", covariance="classical")
    theirs = smf.ols("a ~ y + C(hour) + b + g", frame.assign(b=frame.b - 1e6)).fit()
    order = ["y", *(f"C(hour)[T.{n}]" for n in "123"), "b", "g[T.q]", "g[T.r]"]
    assert (model.exact, model.excess, model.notes, model.rows) == (True, 0, (), len(frame))
    np.testing.assert_allclose([*model.coef.values()], theirs.params[order], rtol=1e-8)
    np.testing.assert_allclose([*model.standard_errors.values()][1:], theirs.bse[order], rtol=1e-8)
    assert model.objective == pytest.approx(theirs.ssr, rel=1e-10)


def test_any_penalty_is_exact_too(core, frame):
    model = core.solve(target="y", features="a,b", penalty="l1:30000")
    theirs = Lasso(alpha=0.5, tol=1e-12).fit(frame[["a", "b"]] - [0, 1e6], frame.y)
    assert model.exact
    np.testing.assert_allclose([*model.coef.values()], theirs.coef_, rtol=1e-8)
    options = {"target": "y", "features": "a,g", "penalty": "l2:500", "baseline": "none"}
    assert core.solve(**options).coef == pytest.approx(dcoreset.fit(frame, **options).coef)


def test_a_coreset_for_one_model_is_exact_for_least_squares(frame):
    options = {"target": "y", "features": "a,log(b),g,a:g", "weights": "1 + hour"}
    core = dcoreset.reduce(frame, **options, loss="quantile:0.9", size=1000)
    for target, features in [("y", "g,a:g"), ("log( b )", "y,a"), (None, None)]:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            model = core.solve("squared", target=target, features=features)
        asked = {"target": target or "y", "features": features or options["features"]}
        best = dcoreset.fit(frame, **options | asked)
        assert model.exact
        np.testing.assert_allclose(model.predict(frame), best.predict(frame), rtol=1e-9, atol=1e-9)


OTHERS = {
    "expression": {"target": "y", "features": "a,a**2,log(b - 999999)"},
    "interaction": {"target": "y", "features": "a,g,a:g", "loss": "huber:1"},
    "filter": {"target": "y", "features": "a,g", "where": "hour > 1 and shop != 's'"},
    "kept target": {"target": "k", "features": "a,shop", "loss": "quantile:0.7"},
    "text target": {"target": "late", "features": "a,g", "loss": "logistic"},
    "signs": {"target": "2 * (y > 3) - 1", "features": "a", "loss": "logistic"},
    "offset": {"target": "hour", "features": "a", "offset": "log(b) - 13", "loss": "poisson"},
    "category": {"target": "y", "features": "a", "categorical": "a > 1"},
}


@pytest.mark.parametrize("name", OTHERS)
def test_another_model_is_within_its_errors(core, frame, name, tmp_path):
    model, best = core.solve(**OTHERS[name]), dcoreset.fit(frame, **OTHERS[name], exact=True)
    assert_near(model, best)
    assert said(model, "not built for")
    assert model.rows == pytest.approx(best.rows, rel=0.15)
    model.save(tmp_path / "model.json")
    np.testing.assert_array_equal(
        dcoreset.load(tmp_path / "model.json").predict(frame), model.predict(frame)
    )


def test_a_fit_is_the_optimum_of_the_rows_that_pass(core):
    model = core.solve("quantile:0.3", target="k", features="a,y", where="g == 'p'")
    rows = core.to_pandas().query("g == 'p'")
    theirs = QuantileRegressor(quantile=0.3, alpha=0).fit(rows[["a", "y"]], rows.k, rows._weight)
    np.testing.assert_allclose(coefficients(model), [theirs.intercept_, *theirs.coef_], atol=1e-6)
    assert (model.size, model.distortion) == (len(rows), None)


def test_only_kept_columns_and_subsets_raise_warnings(core):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not said(core.solve("huber", target="y", features="a,g"), "not built")
        assert said(core.solve(target="y", features="a**2"), "'a**2'")
    with pytest.warns(dcoreset.ResultWarning, match="not built for 'k', which it only carries"):
        core.solve(target="y", features="a,abs(k)")
    with pytest.warns(dcoreset.ResultWarning, match="this subset of the rows"):
        core.solve(target="y", features="a", where="a > -1e9")


def test_a_coreset_that_is_worse_than_a_uniform_sample_says_so():
    random = np.random.default_rng(0)
    x, k, z = random.lognormal(size=40_000), *random.normal(size=(2, 40_000))
    frame = pd.DataFrame({"x": x, "y": x + random.normal(size=len(x)), "k": k + z, "z": z})
    core = dcoreset.reduce(frame, target="y", features="x", keep="k,z", size=2000)
    assert said(core.solve(target="k", features="z"), "times the excess of a uniform sample")
    assert not said(core.solve(target="y", features="x,z"), "uniform sample")


def test_default_features_give_no_target_away(core):
    assert [*core.solve(target="a").coef][:2] == ["b", "y"]
    model = core.solve(target="abs(y) + a", by="g")["p"]
    assert [*model.coef] == ["b", "hour=1", "hour=2", "hour=3"]
    assert said(model, "left out of the features: 'a', 'y'")


def test_groups_of_one_coreset(core, frame):
    options = {"target": "y", "features": "a", "by": "shop,g", "where": "hour < 3"}
    found, best = core.solve(**options), dcoreset.fit(frame, **options)
    assert list(found) == list(best)
    for group in best:
        assert_near(found[group], best[group])
    assert not np.isnan(found.predict(frame)).any()


def test_coresets_of_groups(frame):
    cores = dcoreset.reduce(frame, features="a,b,y", by="g", keep="*", size=500)
    options = {"target": "a", "features": "y"}
    found, best = cores.solve(**options, where="g != 'q'"), dcoreset.fit(frame, **options, by="g")
    assert list(found) == ["p", "r"]
    assert all(found[g].exact and found[g].coef == pytest.approx(best[g].coef) for g in found)
    assert not any(own.exact for own in cores.solve(**options, where="k > 0", by="g").values())
    with pytest.raises(dcoreset.InputError, match="by 'g' already"):
        cores.solve(**options, by="shop")


def test_a_whole_table_is_exact_for_any_model(frame):
    core, options = dcoreset.reduce(frame[:900], keep="*"), OTHERS["filter"] | {"loss": "absolute"}
    model, best = core.solve(**options), dcoreset.fit(frame[:900], **options, exact=True)
    assert (model.exact, model.rows, said(model, "built")) == (True, best.rows, [])
    assert model.objective == pytest.approx(best.objective)


def test_rows_that_were_all_certain_do_not_pass_for_the_table(core):
    rows = core.to_pandas()
    edge = rows.b[rows._probability < 1].max()
    model = core.solve(target="y", features="a", where=f"b > {float(edge)!r}")
    assert (model.exact, model.excess) == (False, None)


def test_a_few_rows_do_not_pass_for_a_good_fit(core):
    values = np.sort(core.to_pandas().k)
    two = core.solve(target="y", features="a", where=f"k <= {float(values[1])!r}")
    assert (two.size, two.excess, two.sampling_errors) == (2, None, None)
    assert [note.severity for note in said(two, "no `excess`")] == ["warning"]
    some = core.solve(target="y", features="a", where=f"k < {float(values[30])!r}")
    assert int(said(some, "Use --size")[0].split("--size ")[1].split(",")[0]) > len(core)
    rare = f"k <= {float(values[1])!r}"
    assert said(core.solve(target="y", features="a", categorical=rare), "under 4 rows")


def test_rows_dropped_for_another_column_are_told(frame):
    gappy = frame.assign(b=frame.b.mask(frame.a > 1), k=frame.k.mask(frame.y > 5))
    core = dcoreset.reduce(gappy, features="a,b,y", keep="k", size=2000)
    assert said(core.solve(target="y", features="a"), "rows that have a value of 'b'")
    assert not said(core.solve(target="y", features="a,log(b)"), "rows that have a value of")
    model, best = core.solve(target="k"), dcoreset.fit(gappy, target="k", features="a,b,y")
    assert said(model, "'k' is missing: about")
    assert model.rows_dropped == pytest.approx(best.rows_dropped, rel=0.1)


def test_the_baseline_is_the_coreset_s_unless_given(frame):
    core = dcoreset.reduce(frame, features="a,y,g", baseline="g=r", size=500)
    assert [*core.solve(target="y", features="g").coef] == ["g=p", "g=q"]
    assert [*core.solve(target="y", features="g,a**2").coef][:2] == ["g=p", "g=q"]
    assert [*core.solve(target="y", features="g", baseline="first").coef] == ["g=q", "g=r"]
    assert [*core.solve(target="y", features="a").coef] == ["a"]


def test_numbers_that_a_text_file_kept_as_written(tmp_path, frame):
    written = frame.assign(k=frame.k.mask(frame.a > 3), code=frame.hour.map("0{}".format))
    written.to_csv(tmp_path / "t.csv", index=False, na_rep="NA", float_format="%.2f")
    core = dcoreset.reduce(tmp_path / "t.csv", features="a,y", keep="*", size=2000)
    options = {"target": "y", "features": "k,code", "where": "k < 2"}
    assert_near(
        core.solve(**options), dcoreset.fit(tmp_path / "t.csv", **options, categorical="code")
    )


@pytest.mark.parametrize("way", [{}, {"passes": 1}, {"intercept": False}, {"method": "uniform"}])
def test_it_is_the_same_on_every_engine(tmp_path, frame, engine, way):
    frame.to_parquet(path := tmp_path / "t.parquet")
    options = {"features": "a,y,g", "keep": "*", "size": 500, **way}
    here, there = (dcoreset.reduce(path, **options, engine=own) for own in ("local", engine))
    assert here.to_arrow().equals(there.to_arrow())
    best = dcoreset.fit(frame, target="y", features="a", intercept=way.get("intercept", True))
    assert there.solve(target="y", features="a").coef == pytest.approx(best.coef, rel=1e-10)


def test_it_merges_and_updates(tmp_path, frame):
    (data := tmp_path / "days").mkdir()
    options, state = {"features": "a,b,y,g", "keep": "*", "size": 2000}, tmp_path / "all.parquet"
    for day in range(3):
        frame[day::3].to_parquet(data / f"{day}.parquet", index=False)
        dcoreset.update(data, state, **options)
    merged = dcoreset.merge([dcoreset.reduce(own, **options) for own in sorted(data.iterdir())])
    exact, other = {"target": "b", "features": "y,g"}, OTHERS["kept target"]
    for core in (dcoreset.load(state), pickle.loads(pickle.dumps(merged))):
        assert core.solve(**exact).coef == pytest.approx(dcoreset.fit(frame, **exact).coef, 1e-9)
        assert_near(core.solve(**other), dcoreset.fit(frame, **other, exact=True))
    with pytest.raises(dcoreset.InputError, match="has the target none, and this job has 'k'"):
        dcoreset.update(data, state, target="k", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "has no target"),
        ({"target": "yy"}, "the coreset: unknown column 'yy'"),
        ({"target": "y", "features": "a,y"}, "as well as the target"),
        ({"target": "y", "features": "_weight"}, "unknown column"),
        ({"target": "y", "where": "a > 1e9"}, "no rows of the coreset pass"),
        ({"target": "y", "loss": "poisson"}, "in the coreset, .* cannot be negative"),
        ({"target": "shop", "loss": "logistic"}, "more than two classes"),
        ({"target": "log(-abs(a))"}, "is usable"),
        ({"target": "y", "features": "g", "by": "g"}, "same throughout a group"),
    ],
)
def test_solve_refuses(core, options, message):
    with pytest.raises(dcoreset.InputError, match=message):
        core.solve(**options)


@pytest.mark.parametrize("option", [{"loss": "huber"}, {"penalty": "l2:1"}, {"exact": True}])
def test_a_problem_with_no_target_is_taken_for_a_slip(frame, option):
    with pytest.raises(dcoreset.InputError, match="a target is required"):
        dcoreset.reduce(frame, **option)


def test_fit_on_a_coreset_reports_as_solve_does(core, frame, tmp_path, cli):
    core.save(path := tmp_path / "core.parquet")
    for options in (OTHERS["interaction"], {"target": "y", "features": "a"}):
        expected = core.solve(**options).to_dict()
        assert dcoreset.fit(core, **options).to_dict() == expected
        assert dcoreset.fit(path, **options, weights="_weight", exact=True).to_dict() == expected
        flags = [each for name, value in options.items() for each in (f"--{name}", value)]
        assert cli("fit", path, *flags, "--json").result == expected
        assert cli("solve", path, *flags, "--json").result == expected
    own = dcoreset.reduce(frame, target="y", features="a", loss="quantile:0.9", size=500)
    assert dcoreset.fit(own) == own.solve()
    assert dcoreset.fit(own, loss="squared").loss == "squared"


def test_a_fit_of_a_coreset_s_rows_never_passes_for_the_table_s(core, tmp_path):
    core.save(edited := tmp_path / "edited.parquet")
    pq.write_table(pq.read_table(edited).slice(1), edited)
    rows, options = core.to_pandas(), {"target": "k", "features": "a"}
    weighted = smf.wls("k ~ a", rows[1:], weights=rows._weight[1:]).fit().params
    assert coefficients(dcoreset.fit(edited, **options)) == pytest.approx(list(weighted))
    models = [
        dcoreset.fit(edited, **options),
        dcoreset.fit(rows, **options),
        dcoreset.fit(rows, **options, weights="1 + hour"),
        dcoreset.fit(rows.drop(columns="_probability"), **options, weights="_weight"),
        dcoreset.fit(rows, **options, by="g")["p"],
        dcoreset.fit(core, **options, cluster="shop"),
        dcoreset.fit(core, target="y", absorb="g"),
        dcoreset.fit(core, target="y", penalty="l1:auto"),
        dcoreset.reduce(rows, **options, weights="_weight", size=300).solve(),
    ]
    for model in models:
        assert (model.exact, model.certificate) == (False, None)
        assert len(said(model, "not exact")) == len(said(model, "read as a plain table")) == 1
    assert [*models[6].coef] == ["a", "b", "hour=1", "hour=2", "hour=3"]


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("coreset-v*.parquet")), ids=lambda p: p.name)
def test_a_stored_coreset_takes_the_new_options(path):
    core = dcoreset.load(path)
    design = core._record.design
    number, *_ = design.numeric
    other = [*design.numeric[1:], *(own.name for own in design.sparse), *design.targets][0]
    for where in (None, f"{number} > -1e18"):
        found = core.solve(
            "squared", "none", target=number, features=other, where=where, baseline="first"
        )
        for model in found.values() if "groups" in core.info() else [found]:
            is_whole = core.info()["size"] == core.info()["rows"]
            assert model.exact == (where is None or is_whole or model.size == model.rows)
            assert np.isfinite(coefficients(model)).all()


def test_a_stored_coreset_with_no_target():
    core = dcoreset.load(FIXTURES / "any-model-v6.parquet")
    assert (core.info()["version"], core.info()["target"], len(core)) == (6, None, 200)
    table = stored_table()
    theirs = smf.ols("x ~ y + g", table).fit().params[["Intercept", "y", "g[T.b]"]]
    assert coefficients(core.solve(target="x")) == pytest.approx(list(theirs), rel=1e-9)
    assert_near(core.solve(target="k"), dcoreset.fit(table, target="k", features="x,y,g"))


def stored_table():
    n = np.arange(2000)
    x, g = np.sin(n) ** 3, np.where(n % 3, "a", "b")
    return pd.DataFrame({"x": x, "y": x + np.cos(n**2), "g": g, "k": x + np.sin(7 * n)})


def test_a_notebook_shows_a_few_facts_and_the_first_rows(frame):
    marked = frame.assign(**{"<b>": "<script>" + "x" * 99})
    page = (core := dcoreset.reduce(marked, features="a,y", keep="*", size=99))._repr_html_()
    assert page.count("<tr>") == 4 + 1 + 5
    assert f"<td>{core.to_pandas().a[4]:.6g}</td>" in page
    assert "<script>" not in page and "<b>" not in page and "x" * 50 not in page


def test_a_plot_is_about_the_coreset_s_own_loss(core, frame):
    own = dcoreset.reduce(frame, target="y", features="a,g", loss="quantile:0.9", size=500)
    scatter = own.plot().axes[1]
    assert scatter.get_xlabel() == "prediction under quantile:0.9 loss"
    drawn = np.sort(scatter.collections[0].get_offsets()[:, 0])
    np.testing.assert_allclose(drawn, np.sort(own.solve().predict(own.to_pandas())), atol=1e-8)
    scatter = core.plot().axes[1]
    assert (scatter.get_xlabel(), scatter.get_ylabel()) == ("b", "y")


def test_keeping_every_column_beside_predictions(frame, tmp_path):
    model = dcoreset.fit(frame, target="y", features="a")
    assert dcoreset.predict(model, frame, tmp_path / "p", keep="*").columns == (
        *frame,
        "prediction",
    )


@pytest.mark.slow
def test_least_squares_on_real_tables():
    visits = randhie.load_pandas().data
    health = any_model.Case("health", visits, list(visits), [], [])
    assert any_model.least_squares_miss(health) < 1e-9
    assert any_model.least_squares_miss(any_model.flights_case()) < 1e-9


@pytest.mark.slow
def test_other_models_of_flights_know_their_errors():
    found = any_model.own_errors(any_model.flights_case(), seeds=4)
    assert found.model.nunique() >= 20
    assert 0.5 < found.ratio.median() < 2
    assert 0.9 < found.covered.sum() / found.intervals.sum() < 0.99
    assert found.excess.median() < found.uniform.median()
