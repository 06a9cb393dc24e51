"""The public Model, alone or for each group."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import pyarrow as pa

from dcoreset.api.groups import Groups, flat, group_name, one_or_list
from dcoreset.api.inputs import read_result
from dcoreset.errors import InputError, Note, printable
from dcoreset.maths.objectives.losses import AnyLoss
from dcoreset.maths.objectives.spelling import CUSTOM
from dcoreset.options import PredictorOptions, as_list
from dcoreset.results import model_file
from dcoreset.results.coreset import AnyCoreset
from dcoreset.results.grouped_models import AnyModels, GroupedModels, collected
from dcoreset.results.model import ModelRecord, context_of, effects_table, seal_of, with_context
from dcoreset.results.summary import Summary, summarise
from dcoreset.scoring import frames
from dcoreset.scoring.groups import predictor_of
from dcoreset.scoring.predictor import PREDICTION
from dcoreset.storage.location import PathLike, StorageOptions, names_parquet
from dcoreset.storage.urls import location_of
from dcoreset.table.design import INTERCEPT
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
        unseen : {'error', 'baseline', 'average', 'missing'}, default 'error'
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

    def effects(self) -> pa.Table:
        """Tabulate the effects of the absorbed categories, by `column`, `level` and `effect`.

        A row's linear predictor is the intercept, plus its features times `coef`, plus its levels'
        effects. The table is empty if nothing was absorbed.
        """
        return effects_table(self)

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
        return str(summarise(self, is_for_show=True))

    def __repr__(self) -> str:
        penalty, exact = f", penalty {self.penalty}" * bool(self.penalty), ", exact" * self.exact
        return printable(f"<Model of {self.target!r}: {self.loss} loss{penalty}{exact}>")

    def _repr_html_(self) -> str:
        return summarise(self, is_for_show=True)._repr_html_()

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the model's file, and a loss that is the user's own."""
        return _unpickle_model, (model_file.serialise([self.to_dict()]), _own_loss(self))

    def _alone(self) -> list[Model]:
        """Return the model without its group: asked directly, it applies to any rows."""
        return [with_context(self, grouping=None, key="")]

    def _figures(self) -> dict[str, Any]:
        facts: dict[str, Any] = {
            "target": self.target,
            "loss": self.loss,
            "penalty": self.penalty,
            "rows": self.rows,
        }
        facts |= {"exact": self.exact, "objective": self.objective, INTERCEPT: self.intercept}
        named = {f"{n} (term)" if n in facts else n: value for n, value in self.coef.items()}
        return {name: value for name, value in (facts | named).items() if value is not None}


class ModelGroups(Groups[Any]):
    """For each group, a Model or a list of them. Get them from `fit`, `solve` or `load`.

    Attributes
    ----------
    failures
        For each group that could not be fitted, the reason.
    """

    def __init__(
        self,
        grouping: Grouping,
        models: GroupedModels | Mapping[str, Any],
        failures: Mapping[str, str],
    ) -> None:
        if not isinstance(models, GroupedModels):
            models = cast(GroupedModels, collected([m for v in models.values() for m in flat(v)]))
        super().__init__(models.grouping, models.groups[models.firsts[:-1]], self._models_of)
        self._columns, self._made = replace(models, failures=failures), dict[int, Any]()
        self.failures = {
            group_name([*grouping.values(key).values()]): why for key, why in failures.items()
        }

    @property
    def notes(self) -> tuple[Note, ...]:
        """Each note once, with the groups that it is about."""
        return tuple(self._records().notes())

    def to_pandas(self) -> Any:
        """Make a row for each group, model and coefficient, with the figures of its summary."""
        return self._records().to_pandas()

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
        """Write one file, atomically: Parquet if its name says so, and else a line of JSON each."""
        location = location_of(path, storage_options)
        is_parquet = names_parquet(location.path)
        location.write(model_file.parquet_of(self._records()) if is_parquet else self._serialised())

    def __reduce__(self) -> tuple[Any, ...]:
        models = self._records()
        losses = [_own_loss(each) for each in models.templates]
        own = [losses[kind] for kind in models.kinds.tolist()]
        return _unpickle_model, (self._serialised(), own, True, dict(models.failures))

    def _models_of(self, place: int) -> Any:
        if place not in self._made:
            places = range(*self._columns.firsts[place : place + 2])
            self._made[place] = one_or_list([Model(**vars(self._columns.model(n))) for n in places])
        return self._made[place]

    def _records(self) -> GroupedModels:
        """Return the models as they are now: one that was handed out may have a changed `coef`."""
        made = (model for own in self._made.values() for model in flat(own))
        if all(seal_of(vars(model)) == context_of(model).seal for model in made):
            return self._columns
        edited = cast(GroupedModels, collected(list(map(replace, flat(self)))))
        return replace(edited, failures=self._columns.failures, rows_read=self._columns.rows_read)

    def _rows(self) -> tuple[int, int]:
        models, firsts = self._columns, self._columns.firsts[:-1]
        used, dropped = int(models.rows[firsts].sum()), int(models.rows_dropped[firsts].sum())
        return used, dropped if models.rows_read is None else models.rows_read - used

    def _serialised(self) -> bytes:
        return model_file.serialise(model_file.to_dicts(self._records()))


# Whether one result comes back or a list depends on a text such as "quantile:0.1,0.9", which a type
# checker cannot read. So it is shown a type that is both: `fit(...).coef` and `fit(...)[0].coef`
# then each check, and a mistyped attribute does not.
if TYPE_CHECKING:

    class Models(Model, list[Model]): ...
else:
    Models = Model | list[Model]


def as_models(records: AnyModels) -> Models:
    if isinstance(records, GroupedModels):
        return cast(Models, ModelGroups(records.grouping, records, records.failures))
    return one_or_list([Model(**vars(each)) for each in records])


def _own_loss(model: ModelRecord) -> AnyLoss | None:
    return context_of(model).loss if model.loss.startswith(CUSTOM) else None


def _unpickle_model(
    data: bytes, own_loss: Any, are_groups: bool = False, failures: Mapping[str, str] | None = None
) -> Any:
    """For groups, `own_loss` is a list with each model's, or None if the pickle holds none."""
    models = model_file.deserialise(data, "the pickle")
    if not are_groups:
        model = models.model(0) if isinstance(models, GroupedModels) else models[0]
        return Model(**vars(with_context(model, loss=own_loss)))
    assert isinstance(models, GroupedModels)
    pairs = zip(models.templates, own_loss or [None] * len(models), strict=True)
    templates = [with_context(model, loss=loss) if loss else model for model, loss in pairs]
    return ModelGroups(models.grouping, replace(models, templates=templates), failures or {})


def model_records(given: Any, options: StorageOptions, command: str) -> AnyModels:
    """Return the models that a command was given, as objects or as a file."""
    if isinstance(given, ModelGroups):
        return given._records()
    if isinstance(given, str | os.PathLike):
        if not isinstance(records := read_result(location_of(given, options)), AnyCoreset):
            return records
    elif (models := as_list(given)) and all(isinstance(model, Model) for model in models):
        return collected(list(map(replace, models)))
    raise InputError(f"{command} takes a model; `solve` makes one from a coreset")


_unpickle_model.__module__ = "dcoreset"  # by which a pickle names it, so that it is free to move
