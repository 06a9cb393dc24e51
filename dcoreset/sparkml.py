"""An Estimator and its Model for `pyspark.ml`. They work in a Pipeline, and save and load."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

from dcoreset.api.fitting import fit
from dcoreset.api.model import Models, as_models, model_records
from dcoreset.errors import InputError, require, unknown
from dcoreset.options import PredictorOptions
from dcoreset.results import model_file
from dcoreset.results.grouped_models import AnyModels
from dcoreset.scoring.frames import transformed
from dcoreset.scoring.groups import predictor_of

if not TYPE_CHECKING:
    require("pyspark", "spark")

from pyspark.ml import Model, Predictor
from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.param.shared import HasFitIntercept, HasPredictionCol, HasSeed, HasWeightCol
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable

__all__ = ["CoresetRegression", "CoresetRegressionModel"]


def _param(name: str, doc: str, convert: Any = TypeConverters.toString) -> Param[Any]:
    return Param(Params._dummy(), name, doc, convert)


class _Predicting(HasPredictionCol, DefaultParamsReadable, DefaultParamsWritable):
    """What the Estimator hands on to its Model."""

    unseen = _param(
        "unseen", "what a level gets that the model lacks: error, baseline, average or missing"
    )
    linear = _param(
        "linear", "predict the linear predictor, and not the mean", TypeConverters.toBoolean
    )

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(unseen="error", linear=False)

    def setParams(self, **params: Any) -> Self:
        """Set parameters by name. None restores the default."""
        for name, value in params.items():
            if name not in (names := [param.name for param in self.params]):
                raise unknown("parameter", name, names)
            if value is None:
                self.clear(self.getParam(name))
            else:
                self._set(**{name: value})
        return self

    def _value(self, name: str) -> Any:
        return self.getOrDefault(name) if self.isDefined(name) else None

    def _options(self) -> PredictorOptions:
        return PredictorOptions(unseen=self._value("unseen"), linear=self._value("linear"))


class CoresetRegression(Predictor, _Predicting, HasWeightCol, HasFitIntercept, HasSeed):
    """`dcoreset.fit` as an Estimator. `explainParams()` describes the keywords.

    The features are the vectors in `featuresCol`, or else the columns named in `featuresCols`,
    among which text is a category. As everywhere in dcoreset, the penalty is added to the sum of
    the losses, and nothing is standardised.

    Examples
    --------
    >>> estimator = CoresetRegression(labelCol="minutes", loss="quantile:0.9")
    >>> Pipeline(stages=[assembler, estimator]).fit(trips).transform(trips)
    """

    featuresCols = _param(
        "featuresCols", "the features by name, instead of featuresCol", TypeConverters.toListString
    )
    categoricalCols = _param(
        "categoricalCols", "features to treat as categories", TypeConverters.toListString
    )
    offsetCol = _param("offsetCol", "a column that is added to the linear predictor")
    loss = _param("loss", "what to minimise, such as quantile:0.9 or logistic")
    penalty = _param("penalty", "on the coefficients, such as l1:10")
    size = _param("size", "rows in the coreset", TypeConverters.toInt)
    exact = _param("exact", "find the optimum on the full table", TypeConverters.toBoolean)

    def __init__(
        self,
        *,
        featuresCol: str | None = None,
        featuresCols: list[str] | None = None,
        categoricalCols: list[str] | None = None,
        labelCol: str | None = None,
        weightCol: str | None = None,
        offsetCol: str | None = None,
        predictionCol: str | None = None,
        loss: str | None = None,
        penalty: str | None = None,
        fitIntercept: bool | None = None,
        size: int | None = None,
        exact: bool | None = None,
        seed: int | None = None,
        unseen: str | None = None,
        linear: bool | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if hasattr(type(self), name)}
        given.pop("__class__", None)
        super().__init__()
        self._setDefault(loss="squared", exact=False, seed=0)
        self.setParams(**given)

    def _fit(self, dataset: Any) -> CoresetRegressionModel:
        if self.isSet("featuresCol") and self.isSet("featuresCols"):
            raise InputError("give featuresCol or featuresCols, not both")
        self._options()  # refuses a bad one before the passes
        named = self._value("featuresCols")
        models = fit(
            dataset,
            target=self.getLabelCol(),
            features=[self.getFeaturesCol()] if named is None else named,
            categorical=self._value("categoricalCols"),
            weights=self._value("weightCol") or None,  # in MLlib, an empty name is none
            offset=self._value("offsetCol") or None,
            loss=self._value("loss"),
            penalty=self._value("penalty") or None,
            intercept=self.getFitIntercept(),
            size=self._value("size"),
            exact=self._value("exact"),
            seed=self.getSeed(),
        )
        return self._copyValues(CoresetRegressionModel(models))


class CoresetRegressionModel(Model, _Predicting):
    """A fitted dcoreset model as a Transformer, which adds `predictionCol` lazily.

    Get one from `CoresetRegression.fit`, or wrap any `dcoreset.Model`, or a list of them.
    """

    modelJson = _param("modelJson", "the model, as its file holds it")

    def __init__(self, model: Any = None) -> None:
        super().__init__()
        if model is not None:
            records = model_records(model, None, type(self).__name__)
            self._set(modelJson=model_file.serialise(model_file.to_dicts(records)).decode())

    @property
    def model(self) -> Models:
        """The `dcoreset.Model`, or a list for several losses or penalties."""
        return as_models(self._records())

    def setPredictionCol(self, value: str) -> Self:
        return self.setParams(predictionCol=value)

    def _transform(self, dataset: Any) -> Any:
        predictor = predictor_of(self._records(), self._options(), self.getPredictionCol())
        return transformed(dataset, predictor)

    def _records(self) -> AnyModels:
        if not self.isSet("modelJson"):
            raise InputError("this Model is empty; get one from CoresetRegression.fit or load")
        return model_file.deserialise(self._value("modelJson").encode(), "the Spark model")
