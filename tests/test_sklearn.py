import numpy as np
import pytest
from sklearn import linear_model
from sklearn.base import clone
from sklearn.model_selection import KFold, RepeatedKFold, ShuffleSplit, TimeSeriesSplit
from sklearn.utils.estimator_checks import parametrize_with_checks

from dcoreset import sklearn as ours
from tests.support.tables import heavy_tailed, split_xy

QUICK = {"Lasso", "LogisticRegression", "RidgeCV"}  # one of each kind


@pytest.fixture
def array_api(monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or that check skips itself


@parametrize_with_checks([getattr(ours, name)() for name in sorted(QUICK)])
def test_scikit_learns_own_checks(estimator, check, array_api):
    check(estimator)


@pytest.mark.slow
@parametrize_with_checks([getattr(ours, name)() for name in ours.__all__ if name not in QUICK])
def test_scikit_learns_own_checks_of_the_other_estimators(estimator, check, array_api):
    check(estimator)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(
    ("name", "settings", "precision"),
    [
        ("Ridge", {"alpha": 500}, {}),
        ("Lasso", {"alpha": 0.2}, {"tol": 1e-12}),
        ("ElasticNet", {"alpha": 0.3, "l1_ratio": 0.3}, {"tol": 1e-12}),
        ("QuantileRegressor", {"alpha": 0.05, "quantile": 0.8}, {}),
        ("HuberRegressor", {"alpha": 200, "epsilon": 1.5}, {"tol": 1e-10, "max_iter": 1000}),
    ],
)
def test_alpha_means_what_it_does_in_scikit_learn(name, settings, precision, fit_intercept):
    x, y = split_xy(heavy_tailed(1000))
    weights = np.random.default_rng(0).uniform(0.5, 3, 1000)
    mine = getattr(ours, name)(**settings, fit_intercept=fit_intercept).fit(x, y, weights)
    theirs = getattr(linear_model, name)(**settings, **precision, fit_intercept=fit_intercept).fit(
        x, y, weights
    )
    assert np.abs(theirs.coef_).max() > 1
    np.testing.assert_allclose(
        [mine.intercept_, *mine.coef_], [theirs.intercept_, *theirs.coef_], atol=1e-4
    )


@pytest.mark.parametrize(
    "estimator", [ours.QuantileRegressor(alpha=0, size=2000), ours.HuberRegressor(size=2000)]
)
def test_a_coreset_fit_is_near_the_exact_one(estimator):
    x, y = split_xy(heavy_tailed(40_000))
    rough, exact = clone(estimator).fit(x, y), clone(estimator).set_params(exact=True).fit(x, y)
    assert (rough.model_.exact, exact.model_.exact) == (False, True)
    np.testing.assert_allclose(rough.coef_, exact.coef_, atol=0.03)


def test_different_indexes_are_warned_of():
    frame = heavy_tailed(50, 1)
    with pytest.warns(UserWarning, match="'X', 'y' have different indexes"):
        fitted = ours.Ridge().fit(frame[["x0"]].sort_values("x0"), frame.y)
    assert "different indexes" in fitted.model_.notes[0]
    assert ours.Ridge().fit(frame[["x0"]], frame.y).model_.notes == ()


@pytest.mark.parametrize("name", ours.__all__)
def test_an_estimator_takes_its_namesakes_arguments(name):
    x, y = split_xy(heavy_tailed(200))
    y = y > 1
    mine = getattr(ours, name)
    given = mine(**getattr(linear_model, name)().get_params()).fit(x, y)
    np.testing.assert_allclose(given.coef_, mine().fit(x, y).coef_)


def test_positive_coefficients_are_refused_by_name():
    with pytest.raises(ValueError, match="positive=True is not supported"):
        ours.Lasso(positive=True).fit(*split_xy(heavy_tailed(20)))


def test_liblinear_is_refused_where_its_objective_differs():
    x, y, _ = outcome_arrays("classes")
    settings = {"solver": "liblinear", "C": 0.05, "tol": 1e-10}
    with pytest.raises(ValueError, match="penalises the intercept"):
        ours.LogisticRegression(**settings).fit(x, y)
    mine, other = (
        own.LogisticRegression(fit_intercept=False, **settings) for own in (ours, linear_model)
    )
    np.testing.assert_allclose(mine.fit(x, y).coef_, other.fit(x, y).coef_, atol=1e-6)


def outcome_arrays(kind):
    random = np.random.default_rng(0)
    x = random.standard_normal((2000, 4))
    e = x @ [1, -0.5, 0, 0.02]
    y = {
        "classes": np.where(random.logistic(size=2000) < e, "yes", "no"),
        "counts": random.poisson(np.exp(e)),
        "amounts": random.gamma(2, np.exp(e)),
    }[kind]
    return x, y, random.uniform(0.5, 3, 2000)


@pytest.mark.parametrize(
    ("name", "kind", "settings"),
    [
        ("LogisticRegression", "classes", {"C": 0.01}),
        ("LogisticRegression", "classes", {"C": 0.01, "l1_ratio": 1, "solver": "saga"}),
        ("LogisticRegression", "classes", {"C": 0.01, "l1_ratio": 0.4, "solver": "saga"}),
        ("LogisticRegression", "classes", {"C": np.inf, "class_weight": "balanced"}),
        ("LogisticRegression", "classes", {"class_weight": {"no": 3}, "fit_intercept": False}),
        ("PoissonRegressor", "counts", {"alpha": 0.5}),
        ("TweedieRegressor", "counts", {"alpha": 0.5, "power": 1.4}),
        ("TweedieRegressor", "amounts", {"alpha": 0.5, "power": 2}),
        ("TweedieRegressor", "amounts", {"alpha": 0.5}),
    ],
)
def test_the_generalised_models_have_their_namesakes_objectives(name, kind, settings):
    x, y, weights = outcome_arrays(kind)
    mine, theirs = (
        getattr(module, name)(**settings, tol=1e-11, max_iter=5000).fit(x, y, weights)
        for module in (ours, linear_model)
    )
    np.testing.assert_allclose(mine.coef_, theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(mine.intercept_, theirs.intercept_, atol=1e-5)
    assert mine.score(x, y, weights) == pytest.approx(theirs.score(x, y, weights), abs=1e-5)
    if kind == "classes":
        np.testing.assert_allclose(mine.predict_proba(x), theirs.predict_proba(x), atol=1e-5)


SPLITS = {
    "default": None,
    "count": 3,
    "shuffled": KFold(4, shuffle=True, random_state=0),
    "repeated": RepeatedKFold(n_splits=2, n_repeats=2, random_state=0),
    "overlapping": ShuffleSplit(2, test_size=0.5, random_state=0),
    "in time": TimeSeriesSplit(3),
}


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("cv", SPLITS.values(), ids=SPLITS)
def test_lasso_cv_is_its_namesake(cv, fit_intercept):
    x, y = split_xy(heavy_tailed(200, 8))
    weights = np.random.default_rng(0).uniform(0.5, 3, 200)
    mine, theirs = (
        module.LassoCV(cv=cv, fit_intercept=fit_intercept, tol=1e-14).fit(x, y, weights)
        for module in (ours, linear_model)
    )
    for name in ("alphas_", "mse_path_", "alpha_"):
        np.testing.assert_allclose(getattr(mine, name), getattr(theirs, name), rtol=1e-8)
    np.testing.assert_allclose(mine.predict(x), theirs.predict(x), atol=1e-6)


@pytest.mark.parametrize(
    "scoring", [None, "neg_root_mean_squared_error", "neg_mean_absolute_error"]
)
@pytest.mark.parametrize("cv", ["default", "count", "in time"])
def test_ridge_cv_is_its_namesake(cv, scoring):
    x, y = split_xy(heavy_tailed(60, 12))
    mine, theirs = (
        module.RidgeCV([3, 1000, 0.01, 10, 1], cv=SPLITS[cv], scoring=scoring).fit(x, y)
        for module in (ours, linear_model)
    )
    assert mine.alpha_ == theirs.alpha_
    assert mine.best_score_ == pytest.approx(theirs.best_score_, rel=1e-8)
    np.testing.assert_allclose(mine.predict(x), theirs.predict(x), atol=1e-8)
