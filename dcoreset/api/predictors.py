"""Models as the columns of predictions that they give, and the names of those columns."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

from dcoreset.errors import InputError
from dcoreset.options import PredictorOptions
from dcoreset.passes.group_predictor import GroupPredictor
from dcoreset.passes.predictor import Formula, Predictor
from dcoreset.results.model import ModelRecord, beta_of, by_key, context_of, deviance_of

PREDICTION = "prediction"


def predictor_of(
    models: Sequence[ModelRecord], options: PredictorOptions, name: str = PREDICTION
) -> Predictor:
    if not (isinstance(name, str) and name):
        raise InputError(f"the prediction's name must be text, not {name!r}")

    def formula(model: ModelRecord, name: str) -> Formula:
        layout, link = (
            context_of(model).layout.for_targets(()),
            None if options.linear else deviance_of(model),
        )
        return Formula(name, layout, beta_of(model, layout), link.mean if link else None)

    grouping, groups = by_key(models)
    first = next(iter(groups.values()))
    if any(list(map(_kind, own)) != list(map(_kind, first)) for own in groups.values()):
        raise InputError("every group needs the same models, to fill the same columns")
    names = _names([_about(column) for column in zip(*groups.values(), strict=True)], name)
    members = {
        k: Predictor(list(map(formula, own, names)), options.unseen) for k, own in groups.items()
    }
    if grouping is None:
        return members[""]
    formulas = next(iter(members.values())).formulas
    return GroupPredictor(formulas, options.unseen, grouping=grouping, members=members)


def _kind(model: ModelRecord) -> tuple[Any, ...]:
    """A threshold or a penalty may have been found for each group."""
    loss = model.loss if model.loss.startswith("quantile") else model.loss.partition(":")[0]
    return model.target, loss, context_of(model).layout.for_targets(()).design


def check_free(predictor: Predictor, taken: Iterable[str], advice: str) -> None:
    """Spark, for one, does not tell names apart by their case."""
    names = {name.casefold() for name in predictor.names}
    if clash := next((name for name in taken if name.casefold() in names), None):
        raise InputError(f"there is a column named {clash!r} already; {advice}")


def _about(column: Sequence[ModelRecord]) -> tuple[str, str, str]:
    """The target, loss and penalty of a column's models, without a number that groups differ in."""

    def shared(spellings: Sequence[str]) -> str:
        return spellings[0] if len(set(spellings)) == 1 else spellings[0].partition(":")[0]

    losses, penalties = [m.loss for m in column], [m.penalty or "none" for m in column]
    return column[0].target, shared(losses), shared(penalties)


def _names(facts: Sequence[tuple[str, str, str]], stem: str) -> list[str]:
    """By what tells the columns apart, in characters that need no quoting in SQL."""
    telling = [place for place, own in enumerate(zip(*facts, strict=True)) if len(set(own)) > 1]
    names = [
        "_".join([stem, *(word for place in telling for word in re.findall(r"\w+", own[place]))])
        for own in facts
    ]
    if len({name.casefold() for name in names}) == len(names):
        return names
    return [f"{name}_{number}" for number, name in enumerate(names, 1)]
