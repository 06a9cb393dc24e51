"""The public Model, and its evaluation."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from dcoreset.api import frames
from dcoreset.api.inputs import passes_over, read_result
from dcoreset.api.predictors import PREDICTION, predictor_of
from dcoreset.api.returning import one_or_list, warn_of
from dcoreset.errors import InputError, Remark
from dcoreset.maths.objectives.spelling import CUSTOM
from dcoreset.options import EvaluateOptions, PredictorOptions, as_list, na_markers
from dcoreset.options.signatures import takes_after_two
from dcoreset.passes.evaluate import Score, score
from dcoreset.results import model_file
from dcoreset.results.model import Fit, ModelRecord, facts
from dcoreset.results.summary import Summary, summarise
from dcoreset.sources import open_data
from dcoreset.storage.location import Location, PathLike, StorageOptions
from dcoreset.table.design import match_column, match_markers
from dcoreset.table.problem import Problem
from dcoreset.table.terms import Terms


@dataclass(frozen=True, kw_only=True, repr=False)
class Model(Fit):
    """A fitted linear model. Get one from `fit`, `solve`, `core_elements` or `load`.

    Attributes
    ----------
    intercept, coef
        The fit. `coef` maps each name to its value; a level is named like ``carrier=AA``.
    target, loss, penalty
        The problem that it solves.
    objective
        The loss plus the penalty: on the full table if `exact`, and otherwise an estimate.
    exact, certificate
        Whether it is proved to be the full table's optimum, and by which argument.
    rows, rows_dropped, passes
        The rows that were used and left out, and how often the table was read.
    size, distortion
        Of the coreset, if it was solved on one.
    excess, sampling_errors
        That coreset's estimate of how far the fit is from the table's: as a share of the least
        loss, and as each coefficient's standard error.
    standard_errors, covariance, covariance_type
        If they were asked for. The matrix has the intercept first, then `coef` in order.
    notes
        What was guessed, left out or fell short.
    """

    _fitted: ModelRecord = field(repr=False)

    def __post_init__(self) -> None:
        record = self._record()
        vars(self).update(facts(record), _fitted=record)

    def predict(self, data: Any, *, unseen: str = "error", linear: bool = False) -> Any:
        """An array with a value for each row of a table, an array or files.

        It is NaN where a feature is missing. A Dask frame or array gives a lazy series or array.

        Parameters
        ----------
        unseen : {'error', 'baseline', 'missing'}, default 'error'
            What a level gets that the model lacks. A warning counts such rows.
        linear : bool, default False
            Give the linear predictor, and not the mean that a loss's link makes of it.
        """
        options = PredictorOptions(unseen=unseen, linear=linear)
        return frames.predicted(data, predictor_of([self._record()], options))

    def transform(
        self, frame: Any, *, name: str = PREDICTION, unseen: str = "error", linear: bool = False
    ) -> Any:
        """A pandas, Polars, Arrow, Dask or Spark frame with the prediction as one more column.

        A lazy frame stays lazy. `unseen` and `linear` are as in `predict`.
        """
        options = PredictorOptions(unseen=unseen, linear=linear)
        return frames.transformed(frame, predictor_of([self._record()], options, name))

    def to_dict(self) -> dict[str, Any]:
        """The model as its file holds it."""
        return model_file.to_dict(self._record())

    def save(self, path: PathLike, storage_options: StorageOptions = None) -> None:
        """Write one line of JSON, atomically."""
        Location.of(path, storage_options).write(model_file.serialise([self.to_dict()]))

    def summary(self, level: float = 0.95) -> Summary:
        """Each coefficient, with its standard error, z, p and interval if the fit has those."""
        return summarise(self, level)

    def __str__(self) -> str:
        return str(self.summary())

    def __repr__(self) -> str:
        penalty, exact = f", penalty {self.penalty}" * bool(self.penalty), ", exact" * self.exact
        return f"<Model of {self.target!r}: {self.loss} loss{penalty}{exact}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the model's file, and a loss that is the user's own."""
        own_loss = self._fitted.fitted_loss if self.loss.startswith(CUSTOM) else None
        return _unpickle_model, (model_file.serialise([self.to_dict()]), own_loss)

    def _record(self) -> ModelRecord:
        """As the model is now: `coef` can be changed in place."""
        return replace(self._fitted, **facts(self))


def as_models(records: Sequence[ModelRecord]) -> Models:
    return one_or_list([Model(**facts(record), _fitted=record) for record in records])


def _unpickle_model(data: bytes, own_loss: Any) -> Models:
    [record] = model_file.deserialise(data, "the pickle")
    return as_models([replace(record, fitted_loss=own_loss)])


@dataclass(frozen=True)
class Evaluation(Score):
    """`objective` is `total_loss` plus the model's penalty. `mean_loss` is per unit of weight.

    `rows_unseen` have a level that the model lacks. They are among `rows` or `rows_dropped`.
    """

    passes: int = 1
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))


# Whether one result comes back or a list depends on a text such as "quantile:0.1,0.9", which a type
# checker cannot read. So it is shown a type that is both: `fit(...).coef` and `fit(...)[0].coef`
# then each check, and a mistyped attribute does not.
if TYPE_CHECKING:

    class Models(Model, list[Model]): ...

    class Evaluations(Evaluation, list[Evaluation]): ...
else:
    Models, Evaluations = Model | list[Model], Evaluation | list[Evaluation]


@takes_after_two(EvaluateOptions)
def evaluate(
    model: Model | Sequence[Model] | PathLike, data: Any, options: EvaluateOptions
) -> Evaluations:
    """A model's loss on a table, in one pass: an Evaluation, or a list for a list of models.

    The loss and the weights column default to those that the model was fitted with.

    Examples
    --------
    >>> dcoreset.evaluate(model, "holdout.parquet").mean_loss
    """
    models = model_records(model, options.storage_options, "evaluate")
    layout = models[0].layout.for_targets([each.target for each in models])
    if any(each.layout.for_targets(layout.design.targets) != layout for each in models):
        raise InputError("models with different features must be evaluated one at a time")
    stored = layout.design.na_values
    reading = replace(options, na_values=[*stored, *na_markers(options)])
    opened = open_data(data, reading, list(layout.design.targets), options.weights)
    source, own = opened.source, models[0].layout.design.weights
    notes, weights = list(source.notes), match_column(opened.weights, source, "the weights")
    expressions = {k: v for each in models for k, v in each.layout.design.expressions.items()}
    design = replace(layout.design, expressions=expressions)
    design = design.with_expressions(Terms(source), as_list(weights))
    if weights is None and own is not None:
        weights = own if {*design.stored_in(source, [own])} <= {*source.schema.names} else None
        notes.append(
            Remark(f"weighted by {own!r}") if weights else f"unweighted: there is no column {own!r}"
        )
    design = replace(design, weights=weights, drop_missing=options.missing == "drop")
    markers = (*stored, *match_markers(options, source))
    layout = replace(layout, design=replace(design, na_values=markers))

    fits = [
        (regression, each.beta(layout))
        for each in models
        for regression in each.regressions(layout, options.loss)
    ]
    layout = layout.within(Problem([regression.loss for regression, _ in fits]).domain)
    with passes_over(source, options) as passes:
        scores = score(passes, layout, fits, options.unseen)
    warn_of(notes := [*notes, *passes.notes])
    return one_or_list([Evaluation(**vars(each), notes=tuple(notes)) for each in scores])


def model_records(given: Any, options: StorageOptions, command: str) -> list[ModelRecord]:
    if isinstance(given, str | os.PathLike):
        if isinstance(records := read_result(Location.of(given, options)), list):
            return records
    elif (models := as_list(given)) and all(isinstance(model, Model) for model in models):
        return [model._record() for model in models]
    raise InputError(f"{command} takes a model; `solve` makes one from a coreset")
