"""A model's loss on a table."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, cast

from dcoreset.api.groups import Groups, flat, one_or_list, tidy_table
from dcoreset.api.inputs import passes_over
from dcoreset.api.model import Model, model_records
from dcoreset.errors import InputError, NoRows, Note, listing, warn_of
from dcoreset.options import EvaluateOptions, as_list
from dcoreset.options.reading import na_markers
from dcoreset.options.spec import takes_after_two
from dcoreset.passes.blockwise import keyless_note
from dcoreset.passes.by_key import GroupBudget
from dcoreset.passes.members import Method
from dcoreset.passes.runner import Passes
from dcoreset.passes.sharing import for_each_group
from dcoreset.results.groups import gathered, left_out
from dcoreset.results.model import ModelRecord, beta_of, by_key, context_of, regressions_of
from dcoreset.scoring.evaluation import Score, score
from dcoreset.scoring.predictor import no_model
from dcoreset.sources import open_data
from dcoreset.sources.base import Source
from dcoreset.storage.location import PathLike
from dcoreset.table.design import Design
from dcoreset.table.grouping import Grouping
from dcoreset.table.layout import Layout
from dcoreset.table.problem import Problem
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


class EvaluationGroups(Groups[Any]):
    """For each group, an Evaluation or a list of them."""

    notes: tuple[Note, ...] = ()

    def to_pandas(self) -> Any:
        scores = [field.name for field in fields(Score)]
        return tidy_table([(e.group, {name: vars(e)[name] for name in scores}) for e in flat(self)])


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
    grouping, groups = by_key(model_records(model, options.storage_options, "evaluate"))
    source, design, notes = _opened(_shared_design(groups, options), data, options)

    def scores(passes: Passes, key: str) -> list[Score]:
        layout = Layout(design, context_of(groups[key][0]).layout.levels)
        fits = [
            (regression, beta_of(each, layout))
            for each in groups[key]
            for regression in regressions_of(each, layout, options.loss)
        ]
        layout = layout.within(Problem([regression.loss for regression, _ in fits]).domain)
        return score(passes, layout, fits, options.unseen)

    with passes_over(source, options) as passes:
        passes.notes += notes
        if grouping is not None:
            grouping = grouping.reading(design)
            return cast(Evaluations, _by_group(passes, grouping, scores, groups, options))
        found = scores(passes, "")
    warn_of(passes.notes)
    return one_or_list([Evaluation(**vars(each), notes=tuple(passes.notes)) for each in found])


def _shared_design(groups: Mapping[str, Sequence[ModelRecord]], options: EvaluateOptions) -> Design:
    """One reading of the table must serve every model. Only groups may differ in their levels."""
    targets = [model.target for own in groups.values() for model in own]
    by_group = [[context_of(model).layout for model in own] for own in groups.values()]
    design = by_group[0][0].for_targets(targets).design
    if any(
        each.for_targets(design.targets).design != design or each.level_names != own[0].level_names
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


def _by_group(
    passes: Passes,
    grouping: Grouping,
    scores: Method[list[Score]],
    keys: Collection[str],
    options: EvaluateOptions,
) -> EvaluationGroups:
    found = for_each_group(passes, grouping, GroupBudget(0, 0), scores, keys)
    if strays := {key: rows for key, rows in found.rows.items() if key not in keys}:
        problem = no_model(grouping, next(iter(strays)))
        if options.unseen != "missing":
            raise InputError(problem)
        passes.notes.append(
            Note(f"rows left out as their group has no model: {sum(strays.values()):,}")
        )
    if not found.results:
        raise next(iter(found.failures.values()), NoRows("no row is in a group that has a model"))
    if found.keyless:
        passes.notes.append(keyless_note(grouping.names, found.keyless, found.read))
    results = {
        key: one_or_list(
            [
                Evaluation(
                    **vars(each),
                    notes=(*passes.notes, *found.notes[key]),
                    group=grouping.values(key),
                )
                for each in own
            ]
        )
        for key, own in found.results.items()
    }
    groups = EvaluationGroups(grouping, results)
    groups._rows_read = found.read
    groups.notes = (
        *passes.notes,
        *gathered(grouping, found.notes),
        *left_out(grouping, found.reasons),
    )
    warn_of(groups.notes)
    return groups
