"""`Model.transform` on Spark, and `Coreset.to_spark`."""

from datetime import UTC, date, datetime
from decimal import Decimal
from functools import partial

import numpy as np
import pyarrow as pa
import pytest
from pyspark.ml.classification import LogisticRegression
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.linalg import DenseVector, SparseVector
from pyspark.ml.regression import GeneralizedLinearRegression, LinearRegression
from scipy.sparse import csr_array

import dcoreset
from tests.support.predictions import by_hand, outcomes
from tests.support.tables import coefficients, mixed, write_parts

FRAME = mixed(300)


def test_transform_on_spark(spark, tmp_path):
    model = dcoreset.fit(FRAME[FRAME.g != "c"], target="y", features="x0,x1,g")
    frame = spark.read.parquet(str(write_parts(FRAME, tmp_path, 2))).selectExpr(
        "*",
        "if(id = 1, null, 9007199254740993 + id) as `long.id`",
        "timestamp'2026-10-25 02:30:00' as moment",
        "map('k', array(id)) as nested",
        "w",
    )
    frame = VectorAssembler(inputCols=["x0", "x2"], outputCol="v").transform(frame)
    scored = model.transform(frame, unseen="baseline")
    assert scored.schema[:-1] == frame.schema  # which holds the vector's ML attributes
    rows = scored.collect()
    assert [row[:-1] for row in rows] == [tuple(row) for row in frame.collect()]
    found = [row.prediction for row in sorted(rows, key=lambda row: row.id)]
    assert found.count(None) == FRAME.x1.isna().sum() > 0
    np.testing.assert_allclose(np.array(found, float), by_hand(model, FRAME))

    strict = model.transform(frame)  # nothing runs yet
    with pytest.raises(Exception, match=r"partition \d, row \d+: .* unseen level 'c'"):
        strict.collect()
    for action, given, cause in [
        (model.transform, frame.drop("g"), "lacks the column 'g'"),
        (model.transform, scored, "named 'prediction' already"),
        (model.predict, frame, "`transform` adds one"),
    ]:
        with pytest.raises(dcoreset.InputError, match=cause):
            action(given)


def test_transform_refuses_a_column_that_arrow_has_no_type_for(spark):
    model = dcoreset.fit({"id": [0, 1, 2], "y": [1, 2, 4]}, target="y")
    with pytest.raises(dcoreset.InputError, match="hand over 'span'"):
        model.transform(spark.range(3).selectExpr("*", "make_interval(1) as span"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "target", "mllib"),
    [
        ("squared", "tweedie", LinearRegression),
        ("logistic", "logistic", partial(LogisticRegression, tol=1e-10)),
        ("poisson", "poisson", partial(GeneralizedLinearRegression, family="poisson")),
        (
            "tweedie:1.5",
            "tweedie",
            partial(GeneralizedLinearRegression, family="tweedie", variancePower=1.5, linkPower=0),
        ),
    ],
)
def test_mllib_on_a_spark_coreset_finds_what_solve_finds(spark, loss, target, mllib):
    frame = outcomes(3000)
    table = {"features": frame[["x0", "x1"]].to_numpy(), "label": frame[target]}
    core = dcoreset.reduce(table, target="label", loss=loss, size=200)
    rows = core.to_spark(spark).coalesce(1).localCheckpoint()
    theirs = mllib(weightCol="_weight").fit(rows)
    found = [theirs.intercept, *theirs.coefficients]
    np.testing.assert_allclose(found, coefficients(core.solve()), atol=1e-5)


def test_sparse_rows_stay_sparse_on_spark(spark, tmp_path):
    x = np.vstack([np.eye(8)[:5], np.ones(8)])
    found = [row.x for row in dcoreset.reduce((csr_array(x), x[:, 0])).to_spark(spark).collect()]
    assert [type(vector) for vector in found] == [SparseVector] * 5 + [DenseVector]
    np.testing.assert_array_equal([vector.toArray() for vector in found], x)

    (tmp_path / "t.svm").write_text("1 2:5\n2 9:7\n3 2:1 4:2\n")  # which states no size
    core = dcoreset.reduce(tmp_path / "t.svm")
    model, rows = core.solve(), core.to_spark(spark).collect()
    [feature] = core.info()["features"]
    for row in rows:
        vector = row[feature]
        terms = [vector[int(name[len(feature) + 1 : -1])] * b for name, b in model.coef.items()]
        assert model.intercept + sum(terms) == pytest.approx(row[model.target])
        assert len(vector) == len(rows[0][feature])


def test_a_coresets_types_reach_spark(spark):
    kept = {
        "text": pa.array(["a", None]).dictionary_encode(),
        "large": pa.array(["a", None], pa.large_string()),
        "long": pa.array([2**53 + 1, None]),
        "unsigned": pa.array([2**64 - 1, None], pa.uint64()),
        "exact": pa.array([Decimal("1.25"), None]),
        "day": pa.array([date(2026, 1, 2), None]),
        "naive": pa.array([datetime(2026, 1, 2, 3), None], pa.timestamp("ns")),
        "tags": pa.array([[1, 2], None]),
        "none": pa.nulls(2),
    }
    moment = datetime(2026, 1, 2, 3, tzinfo=UTC)
    table = pa.table({"y": [1.0, 2.0], "zoned": [moment, None], **kept})
    core = dcoreset.reduce(table, target="y", features=[], keep=["zoned", *kept])
    first, second = core.to_spark(spark).collect()
    assert {name: [first[name], second[name]] for name in kept} == pa.table(kept).to_pydict()
    assert first.zoned.timestamp() == moment.timestamp()
    with pytest.raises(dcoreset.InputError, match="takes a SparkSession"):
        core.to_spark(None)
