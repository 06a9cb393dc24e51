"""The public Model, alone or for each group."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

from dcoreset.api.groups import Groups, flat, one_or_list, tidy_table
from dcoreset.api.inputs import read_result
from dcoreset.errors import InputError, Note, printable
from dcoreset.maths.objectives.losses import AnyLoss
from dcoreset.maths.objectives.spelling import CUSTOM
from dcoreset.options import PredictorOptions, as_list
from dcoreset.results import model_file
from dcoreset.results.groups import left_out, notes_of
from dcoreset.results.model import ModelRecord, by_key, with_context
from dcoreset.results.summary import Summary, summarise
from dcoreset.scoring import frames
from dcoreset.scoring.predictor import PREDICTION, predictor_of
from dcoreset.storage.location import PathLike, StorageOptions
from dcoreset.storage.urls import location_of
from dcoreset.table.grouping import Grouping


@dataclass(frozen=True, kw_only=True, repr=False)
class Model(ModelRecord):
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
        If they were asked for. The matrix has any intercept first, then `coef` in order.
    group
        With `by`: the values of its group, by column.
    cross_validation
        With ``l1:auto`` or ``l2:auto``: the held-out loss at each penalty, and the choices.
    notes
        What was guessed, left out or fell short.
    """

    def predict(self, data: Any, *, unseen: str = "error", linear: bool = False) -> Any:
        """Predict each row of a table, an array or files, as an array.

        It is NaN where a feature is missing. A Dask frame or array gives a lazy series or array.

        Parameters
        ----------
        unseen : {'error', 'baseline', 'missing'}, default 'error'
            What a level gets that the model lacks. A warning counts such rows.
        linear : bool, default False
            Give the linear predictor, and not the mean that a loss's link makes of it.
        """
        options = PredictorOptions(unseen=unseen, linear=linear)
        return frames.predicted(data, predictor_of(self._alone(), options))

    def transform(
        self, frame: Any, *, name: str = PREDICTION, unseen: str = "error", linear: bool = False
    ) -> Any:
        """Add the prediction, as one more column, to a pandas, Polars, Arrow, Dask or Spark frame.

        A lazy frame stays lazy. `unseen` and `linear` are as in `predict`.
        """
        options = PredictorOptions(unseen=unseen, linear=linear)
        return frames.transformed(frame, predictor_of(self._alone(), options, name))

    def to_dict(self) -> dict[str, Any]:
        """Return the model as its file holds it."""
        return model_file.to_dict(replace(self))  # which notices a change to `coef` in place

    def save(self, path: PathLike, storage_options: StorageOptions = None) -> None:
        """Write one line of JSON, atomically."""
        location_of(path, storage_options).write(model_file.serialise([self.to_dict()]))

    def summary(self, level: float = 0.95) -> Summary:
        """Tabulate each coefficient, with any standard error, z, p and interval."""
        return summarise(self, level)

    def __str__(self) -> str:
        return str(self.summary())

    def __repr__(self) -> str:
        penalty, exact = f", penalty {self.penalty}" * bool(self.penalty), ", exact" * self.exact
        return printable(f"<Model of {self.target!r}: {self.loss} loss{penalty}{exact}>")

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the model's file, and a loss that is the user's own."""
        return _unpickle_model, (model_file.serialise([self.to_dict()]), self._own_loss())

    def _alone(self) -> list[Model]:
        """Return the model without its group: asked directly, it applies to any rows."""
        return [with_context(self, grouping=None, key="")]

    def _own_loss(self) -> AnyLoss | None:
        return self._context.loss if self.loss.startswith(CUSTOM) else None


class ModelGroups(Groups[Any]):
    """For each group, a Model or a list of them. Get them from `fit`, `solve` or `load`.

    Attributes
    ----------
    failures
        For each group that could not be fitted, the reason.
    """

    def __init__(
        self, grouping: Grouping, models: Mapping[str, Any], failures: Mapping[str, str]
    ) -> None:
        super().__init__(grouping, models)
        self.failures = {self._name(key): reason for key, reason in failures.items()}
        self._reasons = dict(failures)  # by key

    @property
    def notes(self) -> tuple[Note, ...]:
        """Each note once, with the groups that it is about."""
        return (*notes_of(self._records()), *left_out(self._grouping, self._reasons))

    def to_pandas(self) -> Any:
        """Make a row for each group, model and coefficient, with the figures of its summary."""
        about = ("target", "loss", "penalty", "rows", "exact")
        return tidy_table(
            [
                (
                    model.group,
                    {**{name: getattr(model, name) for name in about}, "term": term, **row},
                )
                for model in flat(self)
                for term, row in model.summary().rows.items()
            ]
        )

    def predict(self, data: Any, *, unseen: str = "error", linear: bool = False) -> Any:
        """Predict each row by its own group's model. A new group counts as an unseen level."""
        predictor = predictor_of(self._records(), PredictorOptions(unseen=unseen, linear=linear))
        if len(predictor.names) > 1:
            raise InputError("each group has several models; `transform` gives a column for each")
        return frames.predicted(data, predictor)

    def transform(
        self, frame: Any, *, name: str = PREDICTION, unseen: str = "error", linear: bool = False
    ) -> Any:
        """Add each row's prediction by its own group's model, as `Model.transform` does."""
        options = PredictorOptions(unseen=unseen, linear=linear)
        return frames.transformed(frame, predictor_of(self._records(), options, name))

    def save(self, path: PathLike, storage_options: StorageOptions = None) -> None:
        """Write a line of JSON for each model, atomically."""
        location_of(path, storage_options).write(self._serialised())

    def __reduce__(self) -> tuple[Any, ...]:
        own_losses = [model._own_loss() for model in flat(self)]
        return _unpickle_model, (self._serialised(), own_losses, True, self._reasons)

    def _records(self) -> list[ModelRecord]:
        return list(map(replace, flat(self)))

    def _serialised(self) -> bytes:
        return model_file.serialise(model.to_dict() for model in flat(self))


# Whether one result comes back or a list depends on a text such as "quantile:0.1,0.9", which a type
# checker cannot read. So it is shown a type that is both: `fit(...).coef` and `fit(...)[0].coef`
# then each check, and a mistyped attribute does not.
if TYPE_CHECKING:

    class Models(Model, list[Model]): ...
else:
    Models = Model | list[Model]


def as_models(records: Sequence[ModelRecord], failures: Mapping[str, str] | None = None) -> Models:
    grouping, found = by_key(records)
    models = {key: one_or_list([Model(**vars(each)) for each in own]) for key, own in found.items()}
    return cast(Models, ModelGroups(grouping, models, failures or {}) if grouping else models[""])


def _unpickle_model(
    data: bytes, own_loss: Any, are_groups: bool = False, failures: Mapping[str, str] | None = None
) -> Any:
    """For groups, `own_loss` is a list with each model's, or None if the pickle holds none."""
    records = model_file.deserialise(data, "the pickle")
    if not are_groups:
        return Model(**vars(with_context(records[0], loss=own_loss)))
    pairs = zip(records, own_loss or [None] * len(records), strict=True)
    return as_models([with_context(record, loss=loss) for record, loss in pairs], failures)


def model_records(given: Any, options: StorageOptions, command: str) -> list[ModelRecord]:
    if isinstance(given, str | os.PathLike):
        if isinstance(records := read_result(location_of(given, options)), list):
            return records
    elif (models := flat(given) if isinstance(given, Groups) else as_list(given)) and all(
        isinstance(model, Model) for model in models
    ):
        return list(map(replace, models))
    raise InputError(f"{command} takes a model; `solve` makes one from a coreset")
