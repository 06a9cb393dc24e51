"""A linear function of each row of a table, computed in this process."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcoreset.engines.base import summarise
from dcoreset.errors import InputError
from dcoreset.maths.matrix import Floats, Ints
from dcoreset.options import ReadOptions
from dcoreset.pipelines.scan import Scan
from dcoreset.sources import open_data
from dcoreset.sources.arrays import VECTOR, is_sparse
from dcoreset.table.blocks import Block
from dcoreset.table.layout import Layout


@dataclass(frozen=True)
class _Values:
    parts: list[tuple[Ints, Floats]]  # the places of complete rows in their split, and their values

    def merge(self, other: _Values) -> _Values:
        return _Values(self.parts + other.parts)


def linear_predictions(data: Any, layout: Layout, beta: Floats) -> Floats:
    """NaN for a row with a missing value."""
    if hasattr(type(data), "dask") or hasattr(type(data), "sparkSession"):
        raise InputError("this takes data in memory or paths; apply it to each partition")
    source = open_data(_named(data, layout), ReadOptions(na_values=layout.design.na_values)).source

    def step(blocks: Iterator[Block], stream: np.random.Generator) -> _Values:
        return _Values(
            [(b.first_row + b.positions(np.arange(len(b))), b.rows.z @ beta) for b in blocks]
        )

    design, origin = layout.design, np.zeros(layout.dense_width)
    scan = Scan(step, design.schema(source), design, 0, 0, layout, origin)
    predictions = [np.zeros((0, *beta.shape[1:]))]
    for number, split in enumerate(source.splits):
        scanned = summarise(scan, number, split)
        assert scanned is not None
        predictions.append(np.full((scanned.tally.read, *beta.shape[1:]), np.nan))
        for places, values in scanned.result.parts if scanned.result else ():
            predictions[-1][places] = values
    return np.concatenate(predictions)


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
