"""Predictions in which each row gets its own group's models."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dcoreset.errors import RowError
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.passes.predictor import Counts, Predictor
from dcoreset.passes.unseen import Unseen, no_model
from dcoreset.sources.base import Source
from dcoreset.sources.columns.cells import from_numpy
from dcoreset.table.design import Design, Feature
from dcoreset.table.grouping import Grouping


@dataclass(frozen=True, kw_only=True)
class GroupPredictor(Predictor):
    """Its own formulas, those of any one group, give the names and the columns to read."""

    grouping: Grouping
    members: Mapping[str, Predictor]

    @property
    def inputs(self) -> tuple[Feature, ...]:
        own, by = self.formulas[0].layout.design, self.grouping.design
        expressions = {**by.expressions, **own.expressions}
        return replace(own, features=own.features + by.features, expressions=expressions).inputs

    def with_designs(self, change: Callable[[Design], Design]) -> Predictor:
        members = {key: own.with_designs(change) for key, own in self.members.items()}
        formulas = next(iter(members.values())).formulas
        grouping = Grouping(change(self.grouping.design))
        return replace(self, formulas=formulas, grouping=grouping, members=members)

    def schema(self, source: Source, is_alone: bool = True) -> pa.Schema:
        return self.grouping.beside(super().schema(source, False), source)

    def __call__(self, batch: pa.RecordBatch) -> tuple[Floats, Counts]:
        values, counts = np.full((len(self.formulas), len(batch)), np.nan), Counts()
        for key, rows in self.grouping.split(batch).items():
            if key in self.members:
                try:
                    values[:, rows], own = self.members[key](batch.take(from_numpy(rows)))
                except RowError as error:
                    raise RowError(int(rows[error.row]), error.problem) from None
            elif self.unseen == "missing":
                name = ",".join(self.grouping.names)
                own = Counts(unseen=Unseen(len(rows), Counter({name: len(rows)}), {name: key}))
            else:  # groups have no baseline
                raise RowError(int(rows[0]), no_model(self.grouping, key))
            counts = counts.merge(own)
        missing = int(np.isnan(values).any(axis=0).sum())
        return values, replace(counts, rows=len(batch), missing=missing)
