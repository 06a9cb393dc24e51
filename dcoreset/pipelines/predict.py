"""A linear function of each row of a table, computed in this process."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.engines.base import summarise
from dcoreset.errors import InputError, RowError
from dcoreset.maths.matrix import Floats
from dcoreset.options import ReadOptions
from dcoreset.sources import open_data
from dcoreset.sources.arrays import VECTOR, is_sparse
from dcoreset.table.blocks import encode, slices
from dcoreset.table.layout import Layout


@dataclass(frozen=True)
class _Values:
    parts: list[Floats]

    def merge(self, other: _Values) -> _Values:
        return _Values(self.parts + other.parts)


@dataclass(frozen=True)
class _Predicting:
    schema: pa.Schema
    layout: Layout
    beta: Floats

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> _Values:
        design, origin, parts = self.layout.design, np.zeros(self.layout.dense_width), []
        for batch in batches:
            done = 0
            for part in slices(batch, design):
                try:
                    block = encode(part, design, origin).aligned(self.layout)
                except RowError as error:
                    raise error.after(done) from None
                values = np.full((len(part), *self.beta.shape[1:]), np.nan)
                values[block.positions(np.arange(len(block)))] = block.rows.z @ self.beta
                parts.append(values)
                done += len(part)
        return _Values(parts)


def linear_predictions(data: Any, layout: Layout, beta: Floats) -> Floats:
    if hasattr(type(data), "dask") or hasattr(type(data), "sparkSession"):
        raise InputError("this takes data in memory or paths; apply it to each partition")
    source = open_data(_named(data, layout), ReadOptions(na_values=layout.design.na_values)).source
    job = _Predicting(layout.design.schema(source), layout, beta)
    results = (summarise(job, number, split) for number, split in enumerate(source.splits))
    parts = [part for result in results if result for part in result.parts]
    return np.concatenate(parts) if parts else np.zeros((0, *beta.shape[1:]))


def _named(data: Any, layout: Layout) -> Any:
    """A bare matrix has no names, so its columns are the features in order."""
    features = layout.design.features
    if not (is_sparse(data) or isinstance(data, np.ndarray)):
        return data
    if [(feature.name, feature.kind) for feature in features] == [(VECTOR, "vector")]:
        from scipy.sparse import csr_array

        return csr_array(data)
    matrix = data.toarray() if is_sparse(data) else data.reshape(len(data), -1)
    if matrix.shape[1] == len(features):
        return {feature.name: column for feature, column in zip(features, matrix.T, strict=True)}
    if any(feature.name != f"x{place}" for place, feature in enumerate(features)):
        return matrix  # the features may be some of the matrix's columns
    raise InputError(
        f"the array has {matrix.shape[1]} columns, but there are {len(features)} features"
    )
