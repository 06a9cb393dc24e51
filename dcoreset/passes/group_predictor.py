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
from dcoreset.table.reader import ColumnReader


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

    def bound_to(self, source: Source) -> Predictor:
        text = ColumnReader.of(self.grouping.design, source).text
        return replace(self, text={**super().bound_to(source).text, **text})

    def with_designs(self, change: Callable[[Design], Design]) -> Predictor:
        members = {key: own.with_designs(change) for key, own in self.members.items()}
        formulas = next(iter(members.values())).formulas
        grouping = replace(self.grouping, design=change(self.grouping.design))
        return replace(self, formulas=formulas, grouping=grouping, members=members)

    def schema(self, source: Source, is_alone: bool = True) -> pa.Schema:
        return self.grouping.beside(super().schema(source, False), source)

    def __call__(self, batch: pa.RecordBatch) -> tuple[Floats, Counts]:
        values, counts = np.full((len(self.formulas), len(batch)), np.nan), Counts()
        levels, runs = self.grouping.split(batch, self.text)
        found = zip(self.grouping.keys_of(levels), levels.names.to_pylist(), runs, strict=True)
        for key, name, rows in found:
            if key is not None and key in self.members:
                try:
                    part = batch.take(from_numpy(rows))
                    values[:, rows], own = self.members[key].predict(part, self.text)
                except RowError as error:
                    raise RowError(int(rows[error.row]), error.problem) from None
            elif self.unseen == "missing":
                by = ",".join(self.grouping.names)
                own = Counts(unseen=Unseen(len(rows), Counter({by: len(rows)}), {by: name}))
            else:  # groups have no baseline
                raise RowError(int(rows[0]), no_model(self.grouping, name))
            counts = counts.merge(own)
        missing = int(np.isnan(values).any(axis=0).sum())
        return values, replace(counts, rows=len(batch), missing=missing)
