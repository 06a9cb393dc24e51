"""The models of many groups, held as columns. A record is made only when one is asked for."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeAlias, TypeVar, cast

import numpy as np

from dcoreset.errors import InputError, Note, require
from dcoreset.maths.algebra.matrix import Floats, Ints
from dcoreset.results.groups import left_out, told_once
from dcoreset.results.model import ModelRecord, context_of
from dcoreset.results.summary import summarise
from dcoreset.table.grouping import Grouping, rows_by_code


@dataclass(frozen=True, kw_only=True)
class GroupedModels:
    """Each array but `coef` has an entry for each model, and a group's models are side by side.

    A model is its *template* with its own numbers put in. Least squares has a few templates for
    any number of groups, and any other fit is its own.
    """

    grouping: Grouping
    groups: Ints  # each model's group's code, ascending
    templates: Sequence[ModelRecord]
    kinds: Ints  # each model's template
    intercept: Floats
    coef: Floats  # every model's in turn, in the order of its layout's names
    objective: Floats
    rows: Ints
    rows_dropped: Ints
    failures: Mapping[str, str] = field(default_factory=dict)  # why a group has no model, by key
    rows_read: int | None = None  # by the run that made them, whether or not in a group

    @classmethod
    def of_codes(cls, grouping: Grouping, models: Mapping[int, Sequence[ModelRecord]]) -> Self:
        """Collect each group's models, which come by its code."""
        codes = sorted(models)
        each = [_ungrouped(m) for c in codes for m in models[c]]
        numbers: dict[str, Any] = {
            name: np.array([vars(m)[name] for m in each], kind) for name, kind in NUMBERS.items()
        }
        return cls(
            grouping=grouping,
            groups=np.array([code for code in codes for _ in models[code]], np.intp),
            templates=each,
            kinds=np.arange(len(each)),
            coef=np.array([m.coef[name] for m in each for name in _terms(m)], float),
            **numbers,
        )

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        """Join the models of different groups of one grouping."""
        if len(filled := [part for part in parts if len(part)]) < 2:
            return (filled or parts)[0]
        order = np.argsort(np.concatenate([part.groups for part in filled]), kind="stable")
        firsts = np.cumsum([0, *(len(part.templates) for part in filled)])
        kinds = np.concatenate(
            [part.kinds + first for part, first in zip(filled, firsts, strict=False)]
        )
        sizes = np.concatenate([np.diff(part.starts) for part in filled])
        places = _ranges((sizes.cumsum() - sizes)[order], sizes[order])
        numbers: dict[str, Any] = {
            name: np.concatenate([vars(part)[name] for part in filled])[order]
            for name in ("groups", *NUMBERS)
        }
        return cls(
            grouping=filled[0].grouping,
            templates=[own for part in filled for own in part.templates],
            kinds=kinds[order],
            coef=np.concatenate([part.coef for part in filled])[places],
            **numbers,
        )

    def __len__(self) -> int:
        return len(self.groups)

    @cached_property
    def starts(self) -> Ints:
        """Where each model's coefficients start, and where the last one's end."""
        sizes = np.array([len(own.coef) for own in self.templates], np.intp)
        return np.append(0, sizes[self.kinds].cumsum())

    @cached_property
    def firsts(self) -> Ints:
        """Where each group's models start, and where the last one's end."""
        return np.append(np.flatnonzero(np.diff(self.groups, prepend=-1)), len(self))

    def numbers(self, place: int) -> dict[str, Any]:
        """Return the facts in which a model differs from its template."""
        coef = self.coef[self.starts[place] : self.starts[place + 1]].tolist()
        terms = _terms(self.templates[self.kinds[place]])
        own = {name: vars(self)[name][place].item() for name in NUMBERS}
        return own | {"coef": dict(zip(terms, coef, strict=True))}

    def model(self, place: int) -> ModelRecord:
        template, grouping = self.templates[self.kinds[place]], self.grouping
        key = grouping.levels.names[self.groups[place]].as_py()
        context = replace(context_of(template), grouping=grouping, key=key, seal=None)
        return replace(
            template, **self.numbers(place), group=grouping.values(key), _context=context
        )

    def notes(self) -> list[Note]:
        """Tell each of the models' notes once, with its groups, and then the groups that failed."""
        members, owners = rows_by_code(self.kinds, len(self.templates)), defaultdict(list)
        for places in sorted(filter(len, members), key=lambda own: own[0]):
            for note in self.templates[self.kinds[places[0]]].notes:
                owners[note].append(self.groups[places])
        codes = {note: np.unique(np.concatenate(own)) for note, own in owners.items()}
        names = self.grouping.levels.names
        whose = {note: (names[own[0]].as_py(), len(own)) for note, own in codes.items()}
        told = told_once(self.grouping, whose, len(self.firsts) - 1)
        return told + left_out(self.grouping, self.failures)

    def to_pandas(self) -> Any:
        """Make a row for each model and coefficient, with the figures of its summary."""
        pd, sizes = require("pandas"), np.diff(self.starts) + 1
        models = np.arange(len(self)).repeat(sizes)
        kinds = self.kinds[models]
        summaries = [summarise(own).rows for own in self.templates]
        terms = pd.DataFrame([{"term": t, **row} for own in summaries for t, row in own.items()])
        firsts = np.cumsum([0, *map(len, summaries)])
        terms = terms.take(_ranges(firsts[self.kinds], sizes)).reset_index(drop=True)
        terms["estimate"] = np.insert(self.coef, self.starts[:-1], self.intercept)
        facts = ("target", "loss", "penalty", "exact")
        about = pd.DataFrame([{name: vars(own)[name] for name in facts} for own in self.templates])
        about = about.take(kinds).reset_index(drop=True)
        about.insert(3, "rows", self.rows[models])
        groups = pd.DataFrame(self.grouping.value_columns(self.groups)).take(models)
        return beside_groups(groups.reset_index(drop=True), pd.concat([about, terms], axis=1))


NUMBERS = {"intercept": float, "objective": float, "rows": np.int64, "rows_dropped": np.int64}

AnyModels: TypeAlias = Sequence[ModelRecord] | GroupedModels
M = TypeVar("M", bound=AnyModels)


def collected(models: Sequence[ModelRecord]) -> AnyModels:
    """Put models in columns, if they have groups. They may come from several fits."""
    each = [context_of(model).grouping for model in models]
    if len({own and tuple(own.names) for own in each}) > 1:
        raise InputError("these models are not all for groups of the same columns")
    if not (groupings := {id(own): own for own in each if own}):
        return models
    grouping, keys = Grouping.union(list(groupings.values()))
    renamed, found = dict(zip(groupings, keys, strict=True)), defaultdict(list)
    for model, own in zip(models, each, strict=True):
        found[grouping.codes[renamed[id(own)][context_of(model).key]]].append(model)
    return GroupedModels.of_codes(grouping, found)


def map_models(change: Callable[[ModelRecord], ModelRecord], models: M) -> M:
    """Change the facts of models, other than the numbers that groups hold as columns."""
    if isinstance(models, GroupedModels):
        return cast(
            M, replace(cast(GroupedModels, models), templates=[*map(change, models.templates)])
        )
    return cast(M, list(map(change, models)))


def notes_of(models: AnyModels) -> list[Note]:
    if isinstance(models, GroupedModels):
        return models.notes()
    return list(dict.fromkeys(note for model in models for note in model.notes))


def beside_groups(groups: Any, figures: Any) -> Any:
    """Put two frames side by side. A column of groups that has a figure's name is marked."""
    groups = groups.rename(columns={name: f"{name} (group)" for name in figures})
    return require("pandas").concat([groups, figures], axis=1)


def _ungrouped(model: ModelRecord) -> ModelRecord:
    if model.group is None:
        return model
    return replace(model, group=None, _context=replace(context_of(model), grouping=None, key=""))


def _terms(model: ModelRecord) -> Iterable[str]:
    return context_of(model).layout.coefficients


def _ranges(starts: Ints, sizes: Ints) -> Ints:
    """Return start, start + 1, ... for each start in turn, with so many numbers from each."""
    return np.arange(sizes.sum()) + (starts - (sizes.cumsum() - sizes)).repeat(sizes)
