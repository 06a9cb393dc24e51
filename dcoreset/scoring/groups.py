"""Scoring by group: each row's coefficients are looked up by its group's code."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError, RowError
from dcoreset.maths.algebra.codes import Codes
from dcoreset.maths.algebra.matrix import Floats, Ints, Mask, Matrix
from dcoreset.options import PredictorOptions, as_list
from dcoreset.passes.census import on_some_rows
from dcoreset.results.grouped_models import AnyModels, GroupedModels
from dcoreset.results.model import ModelRecord, beta_of, context_of, deviance_of, unseen_effects
from dcoreset.scoring.predictor import (
    PREDICTION,
    PredictionColumn,
    PredictionCounts,
    Predictor,
    Unseen,
    column_names,
    undefined_rows,
    with_finite_offsets,
)
from dcoreset.sources.base import Source
from dcoreset.table.blocks import encode
from dcoreset.table.design import Design, Feature
from dcoreset.table.grouping import Grouping, rows_by_code
from dcoreset.table.layout import Layout
from dcoreset.table.reader import ColumnReader, RowKeys

_MOST_ENTRIES = 1 << 24  # in the table of where each layout has each column


@dataclass(frozen=True)
class Coefficients:
    """One model for each group. Groups have their own levels, so each model has its own layout."""

    layout: Layout  # with the levels of them all
    levels: Sequence[tuple[Any, ...]]  # of each distinct layout
    columns: Ints | None  # by layout, where it has each column of `layout`, or -1
    layouts: Ints  # by the group's code, or -1 if it has no model
    starts: Ints  # likewise, in `betas`
    betas: Floats  # each model's over its own layout, and then a zero
    unseen_effects: Mapping[int, Mapping[str, float]]  # by the group's code, if it has any

    @classmethod
    def of(cls, models: GroupedModels, places: Ints, policy: str) -> Coefficients:
        """Take the models at these places, which are of different groups and of one design."""
        count, distinct = len(models.grouping.levels), dict[Any, tuple[int, Layout]]()
        layouts, starts, betas, end = np.full(count + 1, -1), np.zeros(count + 1, np.intp), [], 0
        effects = dict[int, Mapping[str, float]]()
        for rows in filter(len, rows_by_code(models.kinds[places], len(models.templates))):
            own = places[rows]
            layout = context_of(template := models.templates[models.kinds[own[0]]]).layout
            layout = layout.for_targets(())
            if shared := unseen_effects(template, policy):
                effects |= dict.fromkeys(models.groups[own].tolist(), shared)
            names = tuple(map(tuple, layout.level_names.values()))
            layouts[models.groups[own]], layout = distinct.setdefault(
                names, (len(distinct), layout)
            )
            beta, columns = np.zeros((len(own), layout.width + 1)), [*layout.coefficients.values()]
            beta[:, 0], beta[:, as_list(layout.offset)] = models.intercept[own], 1
            beta[:, columns] = models.coef[models.starts[own, None] + np.arange(len(columns))]
            starts[models.groups[own]] = end + (layout.width + 1) * np.arange(len(own))
            betas.append(beta.ravel())
            end += beta.size
        each = [layout for _, layout in distinct.values()]
        whole, table = reduce(Layout.with_levels_of, each), None
        if len(each) * whole.width <= _MOST_ENTRIES:
            is_vector = [False] * whole.dense_width
            is_vector += [f.kind == "vector" for f, own in whole.level_names.items() for _ in own]
            table = np.array([whole.positions_in(own) for own in each], np.int32)
            table = np.where((table < 0) & is_vector, [[own.width] for own in each], table)
        levels = [own.levels for own in each]
        return cls(whole, levels, table, layouts, starts, np.concatenate(betas), effects)

    def linear(
        self, batch: pa.RecordBatch, codes: Ints, text: Mapping[str, pa.Field], policy: str
    ) -> tuple[Floats, dict[int, Unseen], Counter[str]]:
        """Give rows whose groups all have a model their linear predictors, with NaN for a gap.

        Also returns the unseen levels of each group, and the undefined rows of each expression.
        """
        reader, values = ColumnReader(self.layout.design, text), np.full(len(batch), np.nan)
        finite, unexposed = with_finite_offsets(batch, reader)
        block = encode(finite, reader, np.zeros(self.layout.dense_width), self.layout)
        rows = block.positions(np.arange(len(block)))
        values[rows], is_unsure = self._looked_up(block.rows.z, codes[rows])
        if unexposed is not None:
            values[rows[unexposed[rows]]] = -np.inf
        # Where a group's model may lack a level, that model alone can say what the row gets.
        unsure = reduce(np.union1d, (own.rows for own in block.unseen.values()), rows[is_unsure])
        found, numbers = np.unique(codes[unsure], return_inverse=True)
        unseen = {}
        for code, own in zip(found.tolist(), rows_by_code(numbers, len(found)), strict=True):
            layout = replace(self.layout, levels=self.levels[self.layouts[code]])
            beta = self.betas[self.starts[code] :][: layout.width]
            column = PredictionColumn("", layout, beta, None, self.unseen_effects.get(code, {}))
            alone = Predictor([column], policy, text)
            [values[unsure[own]]], counts = on_some_rows(batch, unsure[own], alone)
            unseen[code] = counts.unseen
        return values, unseen, undefined_rows(block)

    def _looked_up(self, z: Matrix, codes: Ints) -> tuple[Floats, Mask]:
        starts, sparse = self.starts[codes], z.sparse
        values = self.betas[starts]
        for place in range(1, z.dense_width):
            values += z.dense[:, place] * self.betas[starts + place]
        is_unsure = np.full(len(z), self.columns is None)
        if sparse is None or self.columns is None:
            return values, is_unsure
        firsts = self.layouts[codes] * z.width + z.dense_width
        if isinstance(sparse, Codes):
            for levels in sparse.by_category():
                own = self.columns.take(firsts + levels)
                values += self.betas[starts + own]
                is_unsure |= own < 0
            return values, is_unsure
        entries = sparse.tocsr().tocoo()
        own = self.columns.take(firsts[entries.row] + entries.col)
        is_unsure[entries.row[own < 0]] = True
        terms = entries.data * self.betas[starts[entries.row] + own]
        return values + np.bincount(entries.row, terms, len(z)), is_unsure


def by_turn(models: GroupedModels) -> Sequence[Ints]:
    """Return the places of each group's first model, then those of its second, and so on."""
    turns = np.arange(len(models)) - models.firsts[:-1].repeat(np.diff(models.firsts))
    return rows_by_code(turns, int(turns.max()) + 1)


def rows_with_models(
    batch: pa.RecordBatch,
    grouping: Grouping,
    table: Coefficients,
    text: Mapping[str, pa.Field],
    policy: str,
) -> tuple[Ints, Ints, Unseen]:
    """Return the rows whose groups have a model, their codes, and a count of the other groups'."""
    levels, places = grouping.code_rows(batch, text)
    known = np.append(grouping.levels.find(levels), -1)
    codes = np.where(table.layouts[known] < 0, -1, known)[places]
    rows, unseen = np.flatnonzero(codes >= 0), Unseen()
    if len(rows) < len(batch) and len(strays := np.flatnonzero((codes < 0) & (places >= 0))):
        by, key = ",".join(grouping.names), levels.names[places[strays[0]]].as_py()
        if policy != "missing":  # groups have no baseline
            advice = "--unseen missing lets such rows pass"
            raise RowError(
                int(strays[0]), f"the group {grouping.describe(key)} has no model; {advice}"
            )
        unseen = Unseen(len(strays), Counter({by: len(strays)}), {by: key})
    return rows, codes if len(rows) == len(batch) else codes[rows], unseen


@dataclass(frozen=True, kw_only=True)
class GroupPredictor(Predictor):
    """Gives each row its own group's models. Its `columns` hold no coefficients."""

    grouping: Grouping
    tables: Sequence[Coefficients]  # one for each column

    @property
    def inputs(self) -> tuple[Feature, ...]:
        own, by = self.designs[0], self.grouping.design
        expressions = {**by.expressions, **own.expressions}
        return replace(own, features=own.features + by.features, expressions=expressions).inputs

    def bound_to(self, source: Source) -> Predictor:
        text = ColumnReader.of(self.grouping.design, source).text
        return replace(self, text={**super().bound_to(source).text, **text})

    def with_designs(self, change: Callable[[Design], Design]) -> Predictor:
        columns = super().with_designs(change).columns
        tables = [replace(t, layout=c.layout) for t, c in zip(self.tables, columns, strict=True)]
        grouping = replace(self.grouping, design=change(self.grouping.design))
        return replace(self, columns=columns, grouping=grouping, tables=tables)

    def schema(self, source: Source, is_alone: bool = True) -> pa.Schema:
        own = self._schema(source, False, RowKeys(groups=self.grouping.names))
        return self.grouping.beside(own, source)

    def _fill(self, values: Floats, part: pa.RecordBatch) -> PredictionCounts:
        rows, codes, unseen = rows_with_models(
            part, self.grouping, self.tables[0], self.text, self.unseen
        )
        counts = PredictionCounts()
        for out, column, table in zip(values, self.columns, self.tables, strict=True):
            predict = partial(table.linear, codes=codes, text=self.text, policy=self.unseen)
            linear, by_group, undefined = on_some_rows(part, rows, predict)
            out[rows] = linear if column.mean is None else column.mean(linear)
            own = reduce(Unseen.merge, by_group.values(), unseen)
            worst = max(counts.unseen, own, key=lambda each: each.rows)
            counts = PredictionCounts(len(part), 0, worst, counts.undefined | undefined)
        return replace(counts, missing=int(np.isnan(values).any(axis=0).sum()))


def predictor_of(models: AnyModels, options: PredictorOptions, name: str = PREDICTION) -> Predictor:
    """Make the predictor of some models, or of groups' models, with a name for each column."""
    if not (isinstance(name, str) and name):
        raise InputError(f"the prediction's name must be text, not {name!r}")

    def column(model: ModelRecord, name: str) -> PredictionColumn:
        layout = context_of(model).layout.for_targets(())
        link = None if options.linear else deviance_of(model)
        beta, effects = beta_of(model, layout), unseen_effects(model, options.unseen)
        return PredictionColumn(name, layout, beta, link.mean if link else None, effects)

    if not isinstance(models, GroupedModels):
        names = column_names([[model] for model in models], name)
        return Predictor(list(map(column, models, names)), options.unseen)
    turns = by_turn(models)
    kinds = [[models.templates[kind] for kind in np.unique(models.kinds[own])] for own in turns]
    if len(turns[-1]) < len(turns[0]) or any(len({*map(_kind, own)}) > 1 for own in kinds):
        raise InputError("every group needs the same models, to fill the same columns")
    tables = [Coefficients.of(models, places, options.unseen) for places in turns]
    firsts = map(column, (own[0] for own in kinds), column_names(kinds, name))
    columns = [replace(own, layout=table.layout) for own, table in zip(firsts, tables, strict=True)]
    return GroupPredictor(columns, options.unseen, grouping=models.grouping, tables=tables)


def _kind(model: ModelRecord) -> tuple[Any, ...]:
    """What must agree between groups: a threshold or a penalty may have been found for each."""
    loss = model.loss if model.loss.startswith("quantile") else model.loss.partition(":")[0]
    return model.target, loss, context_of(model).layout.for_targets(()).design
