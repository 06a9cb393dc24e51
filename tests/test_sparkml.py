import numpy as np
import pytest
import statsmodels.api as sm
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import LinearRegression

import dcoreset
from dcoreset.sparkml import CoresetRegression, CoresetRegressionModel
from tests.support.predictions import by_hand, outcomes
from tests.support.tables import coefficients, mixed, write_parts

FRAME = mixed(400).dropna()


@pytest.fixture(scope="module")
def frame(spark, tmp_path_factory):
    return spark.read.parquet(str(write_parts(FRAME, tmp_path_factory.mktemp("data"), 1)))


def column(frame, name):
    return np.array([row[0] for row in frame.select(name).collect()], float)


@pytest.mark.slow
def test_a_pipeline_fits_saves_and_loads(frame, tmp_path):
    assembler = VectorAssembler(inputCols=["x0", "x1", "x2"], outputCol="features")
    estimator = CoresetRegression(weightCol="w", predictionCol="ours").setLabelCol("y")
    Pipeline(stages=[assembler, estimator]).save(str(tmp_path / "unfitted"))
    fitted = Pipeline.load(str(tmp_path / "unfitted")).fit(frame)
    fitted.save(str(tmp_path / "fitted"))
    loaded = PipelineModel.load(str(tmp_path / "fitted"))
    assert loaded.stages[1].model == fitted.stages[1].model

    scored = loaded.transform(frame)
    theirs = LinearRegression(labelCol="y", weightCol="w").fit(scored)
    expected = [theirs.intercept, *theirs.coefficients]
    np.testing.assert_allclose(coefficients(loaded.stages[1].model), expected, atol=1e-9)
    expected = theirs.intercept + FRAME[["x0", "x1", "x2"]] @ theirs.coefficients.toArray()
    np.testing.assert_allclose(column(scored, "ours"), expected, atol=1e-8)


def test_named_columns_and_parameter_maps(frame):
    estimator = CoresetRegression(
        featuresCols=["x0", "g"], categoricalCols=["w"], labelCol="y", unseen="missing"
    )
    changes = {estimator.penalty: "l2:1,100", estimator.fitIntercept: False}
    fitted = estimator.fit(frame.where("g != 'c'"), changes)
    assert not estimator.isSet("penalty")
    problem = {"features": "x0,g", "categorical": "w", "penalty": "l2:1,100", "intercept": False}
    models = dcoreset.fit(FRAME[FRAME.g != "c"].astype({"w": int}), target="y", **problem)
    scored = fitted.transform(frame)
    for name, model in zip(("prediction_l2_1", "prediction_l2_100"), models, strict=True):
        expected = np.where(FRAME.g == "c", np.nan, by_hand(model, FRAME.astype({"w": int})))
        np.testing.assert_allclose(column(scored, name), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "family"),
    [
        ("logistic", sm.families.Binomial()),
        ("poisson", sm.families.Poisson()),
        ("tweedie:1.5", sm.families.Tweedie(var_power=1.5)),
    ],
)
def test_a_loss_with_a_link_and_an_offset(spark, tmp_path, loss, family):
    rows, label = outcomes(400), loss.partition(":")[0]
    frame = spark.read.parquet(str(write_parts(rows, tmp_path, 1)))
    columns = {"featuresCols": ["x0", "x1"], "labelCol": label, "offsetCol": "o"}
    fitted = CoresetRegression(**columns, loss=loss).fit(frame)
    theirs = sm.GLM(rows[label], sm.add_constant(rows[["x0", "x1"]]), family, rows.o).fit(tol=1e-12)
    both = {fitted.linear: True, fitted.predictionCol: "linear"}
    scored = fitted.transform(fitted.transform(frame), both).select("prediction", "linear")
    expected = np.c_[theirs.mu, family.link(theirs.mu)]
    np.testing.assert_allclose(scored.collect(), expected, atol=1e-5)


def test_expressions_as_features(frame):
    fitted = CoresetRegression(featuresCols=["abs(x0)", "x1:x2"], labelCol="y").fit(frame)
    x = sm.add_constant(np.c_[FRAME.x0.abs(), FRAME.x1 * FRAME.x2])
    expected = sm.OLS(FRAME.y, x).fit().fittedvalues
    np.testing.assert_allclose(column(fitted.transform(frame), "prediction"), expected)


def test_any_model_can_be_a_stage(frame):
    model = dcoreset.fit(FRAME, target="y", features="x0,g", loss="quantile:0.9")
    scored = CoresetRegressionModel(model).setPredictionCol("high").transform(frame)
    np.testing.assert_allclose(column(scored, "high"), by_hand(model, FRAME))


def test_bad_parameters_are_refused_by_name(frame):
    for params, cause in [
        ({"featuresCol": "x0", "featuresCols": ["x1"]}, "not both"),
        ({"unseen": "base"}, "did you mean 'baseline'"),
        ({"labelCol": "y"}, "unknown column 'features'"),
        ({"los": "huber"}, "did you mean 'loss'"),
    ]:
        with pytest.raises(dcoreset.InputError, match=cause):
            CoresetRegression().setParams(**params).fit(frame)
    with pytest.raises(dcoreset.InputError, match="is empty"):
        CoresetRegressionModel().transform(frame)
