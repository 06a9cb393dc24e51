"""A model's loss on a table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from dcoreset.api.groups import Groups, flat, one_or_list
from dcoreset.api.inputs import passes_over
from dcoreset.api.model import Model, model_records
from dcoreset.errors import InputError, NoRows, Note, listing, require, warn_of
from dcoreset.options import EvaluateOptions, as_list
from dcoreset.options.reading import na_markers
from dcoreset.options.spec import takes_after_two
from dcoreset.results.grouped_models import AnyModels, GroupedModels, beside_groups
from dcoreset.results.groups import gathered, left_out
from dcoreset.results.model import context_of
from dcoreset.scoring.evaluation import GroupScores, Score, score, score_groups
from dcoreset.sources import open_data
from dcoreset.sources.base import Source
from dcoreset.sources.columns.cells import taken
from dcoreset.storage.location import PathLike
from dcoreset.table.design import Design
from dcoreset.table.grouping import Grouping
from dcoreset.table.layout import Layout
from dcoreset.table.terms import Terms, match_column, match_markers


@dataclass(frozen=True)
class Evaluation(Score):
    """A model's loss on a table, as `evaluate` returns it.

    `objective` is `total_loss` plus the model's penalty. `mean_loss` is per unit of weight.
    `rows_unseen` have a level that the model lacks. They are among `rows` or `rows_dropped`.
    """

    passes: int = 1
    notes: tuple[Note, ...] = ()
    group: dict[str, Any] | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as JSON can hold them, with None for an infinite loss."""
        facts = {key: value for key, value in vars(self).items() if key != "group" or value}
        return {key: None if value == math.inf else value for key, value in facts.items()}

    def _figures(self) -> dict[str, Any]:
        return {
            own.name: value for own in fields(Score) if (value := vars(self)[own.name]) is not None
        }


class EvaluationGroups(Groups[Any]):
    """For each group, an Evaluation or a list of them."""

    def __init__(self, grouping: Grouping, found: GroupScores, notes: Sequence[Note]) -> None:
        codes = np.array(list(found.scores))
        keys = taken(grouping.levels.names, codes).to_pylist()
        each = [
            one_or_list(
                [
                    Evaluation(**vars(s), notes=(*notes, *own), group=grouping.values(key))
                    for s in scores
                ]
            )
            for key, (scores, own) in zip(keys, found.scores.values(), strict=True)
        ]
        super().__init__(grouping, codes, each.__getitem__)
        by_key = {key: own for key, (_, own) in zip(keys, found.scores.values(), strict=True)}
        reasons = {key: str(error) for key, error in found.failures.items()}
        self._notes = (*notes, *gathered(grouping, by_key), *left_out(grouping, reasons))
        self._rows_read = found.rows_read

    @property
    def notes(self) -> tuple[Note, ...]:
        """Each note once, with the groups that it is about."""
        return self._notes

    def to_pandas(self) -> Any:
        """Make a row for each group and evaluation."""
        pd, each = require("pandas"), flat(self)
        figures = pd.DataFrame(
            [{own.name: vars(e)[own.name] for own in fields(Score)} for e in each]
        )
        return beside_groups(pd.DataFrame([e.group for e in each]), figures)

    def _rows(self) -> tuple[int, int]:
        used = sum(flat(self._result(place))[0].rows for place in range(len(self)))
        return used, self._rows_read - used


if TYPE_CHECKING:  # as `Models` is

    class Evaluations(Evaluation, list[Evaluation]): ...
else:
    Evaluations = Evaluation | list[Evaluation]


@takes_after_two(EvaluateOptions)
def evaluate(
    model: Model | Sequence[Model] | PathLike, data: Any, options: EvaluateOptions
) -> Evaluations:
    """Measure a model's loss on a table, in one pass. Returns an Evaluation, or a list of them.

    A list comes back for two or more models or losses. A list of one model gives one Evaluation.
    The loss and the weights column default to those that the model was fitted with. Models of
    groups are each judged on their own rows, and give a mapping by group.

    Examples
    --------
    >>> dcoreset.evaluate(model, "holdout.parquet").mean_loss
    """
    models = model_records(model, options.storage_options, "evaluate")
    source, design, notes = _opened(_shared_design(models, options), data, options)
    with passes_over(source, options) as passes:
        passes.notes += notes
        if isinstance(models, GroupedModels):
            found = score_groups(passes, models, design, options.loss, options.unseen)
            if not found.scores:
                raise next(
                    iter(found.failures.values()), NoRows("no row is in a group that has a model")
                )
            warn_of((groups := EvaluationGroups(models.grouping, found, passes.notes)).notes)
            return cast(Evaluations, groups)
        scores = score(passes, models, design, options.loss, options.unseen)
    warn_of(passes.notes)
    return one_or_list([Evaluation(**vars(each), notes=tuple(passes.notes)) for each in scores])


def _shared_design(models: AnyModels, options: EvaluateOptions) -> Design:
    """One reading of the table must serve every model. Only groups may differ in their levels."""
    groups = (
        [models]
        if not isinstance(models, GroupedModels)
        else [
            [models.templates[kind] for kind in kinds]
            for kinds in dict.fromkeys(map(tuple, np.split(models.kinds, models.firsts[1:-1])))
        ]
    )
    targets = [model.target for own in groups for model in own]
    by_group = [[context_of(model).layout for model in own] for own in groups]
    design = by_group[0][0].for_targets(targets).design
    if any(
        each.for_targets(design.targets).design != design or _names(each) != _names(own[0])
        for own in by_group
        for each in own
    ):
        raise InputError(
            "models that differ in their features, levels, intercept setting, offset, classes or "
            "--na-values must be evaluated one at a time"
        )
    designs = [each.design for own in by_group for each in own]
    weights = list(dict.fromkeys(each.weights for each in designs))
    if len(weights) > 1 and options.weights is None:
        raise InputError(
            f"the models have different weights ({listing(name or 'none' for name in weights)}); "
            "give --weights, or evaluate them one at a time"
        )
    expressions = {name: own for each in designs for name, own in each.expressions.items()}
    return replace(design, weights=weights[0], expressions=expressions)


def _names(layout: Layout) -> list[Any]:
    """Each category's names, or each vector's indices."""
    return [getattr(own, "names", own) for own in layout.levels]


def _opened(
    design: Design, data: Any, options: EvaluateOptions
) -> tuple[Source, Design, list[Note]]:
    """The table, the design with this run's weights and missing values, and notes on those."""
    stored = design.na_values
    reading = replace(options, na_values=[*stored, *na_markers(options)])
    opened = open_data(data, reading, list(design.targets), options.weights)
    source, own = opened.source, design.weights
    notes, weights = list(source.notes), match_column(opened.weights, source, "the weights")
    design = Terms(source).computing(design, as_list(weights))
    if weights is None and own is not None:
        weights = own if {*design.stored_in(source, [own])} <= {*source.schema.names} else None
        notes.append(
            Note.info(f"weighted by {own!r}")
            if weights
            else Note(f"unweighted: there is no column {own!r}")
        )
    design = replace(design, weights=weights, drop_missing=options.missing == "drop")
    markers = (*stored, *match_markers(options, source))
    return source, replace(design, na_values=markers), notes
