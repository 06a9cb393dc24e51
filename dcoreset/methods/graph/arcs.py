"""An edge list's rows as arcs between numbered vertices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcoreset.errors import InputError, RowError, data_changed, listing
from dcoreset.maths.algebra.matrix import Floats, Ints, Mask
from dcoreset.options import ArcOptions, as_list
from dcoreset.sources import open_data
from dcoreset.sources.base import Source
from dcoreset.sources.columns.cells import labels
from dcoreset.sources.columns.marks import NUMERIC, marks
from dcoreset.sources.memory.tables import is_sparse
from dcoreset.table.blocks import encode
from dcoreset.table.design import WEIGHT, Design
from dcoreset.table.reader import ColumnReader, to_read
from dcoreset.table.terms import match_column, match_markers


@dataclass(frozen=True)
class Arcs:
    """Weighted arcs between numbered vertices."""

    tails: Ints
    heads: Ints
    weights: Floats

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, which: Ints | Mask | slice) -> Arcs:
        return Arcs(self.tails[which], self.heads[which], self.weights[which])

    def renumbered(self, numbers: Ints) -> Arcs:
        return Arcs(numbers[self.tails], numbers[self.heads], self.weights)

    def degrees(self, vertices: int) -> Floats:
        """Sum the weight that leaves each vertex, and that which enters it, as 2 x vertices."""
        ends = (self.tails, self.heads)
        return np.array([np.bincount(end, self.weights, vertices) for end in ends], float)

    def adjacency(self, vertices: int) -> Any:
        from scipy.sparse import csr_array

        # Given wider indices, the graph routines of SciPy 1.11 return wrong answers.
        ends = self.tails.astype(np.int32), self.heads.astype(np.int32)
        return csr_array((self.weights, ends), (vertices, vertices))

    @staticmethod
    def concat(parts: Sequence[Arcs]) -> Arcs:
        columns = zip(*((part.tails, part.heads, part.weights) for part in parts), strict=True)
        return Arcs(*(np.concatenate(column) for column in columns))


@dataclass(frozen=True)
class EdgeList:
    """Which columns make the arcs. Vertex names are compared as text."""

    schema: pa.Schema
    source: str
    destination: str
    design: Design  # of the weights alone

    def read(self, batch: pa.RecordBatch) -> tuple[pa.Array, Arcs, Ints]:
        """Read vertices, arcs and their rows. Loops and zero weights cut nothing, so they go."""
        block = encode(batch, ColumnReader(self.design), np.zeros(1))
        rows = block.positions(np.arange(len(block)))
        tails, tail_names = self._vertices(batch, self.source)
        heads, head_names = self._vertices(batch, self.destination)
        tails, heads = tails[rows], heads[rows]
        encoded = pa.concat_arrays([tail_names, head_names]).fill_null("").dictionary_encode()
        numbers = np.append(encoded.indices.to_numpy(), 0)
        arcs = Arcs(numbers[tails], numbers[len(tail_names) + heads], block.rows.weights)
        usable = (tails >= 0) & (heads >= 0) & (arcs.tails != arcs.heads)
        arcs = arcs.take(usable)
        is_used = arcs.degrees(len(encoded.dictionary)).any(axis=0)
        renumbered = arcs.renumbered(np.cumsum(is_used, dtype=np.int32) - 1)
        return encoded.dictionary.filter(pa.array(is_used)), renumbered, rows[usable]

    def read_among(self, batch: pa.RecordBatch, vertices: pa.Array) -> tuple[Arcs, Ints]:
        """Read the arcs, numbered as in `vertices`, and their rows."""
        names, arcs, rows = self.read(batch)
        numbers = pc.index_in(names, vertices)
        if numbers.null_count:
            raise data_changed(f"the vertex {names.filter(numbers.is_null())[0].as_py()!r} is new")
        return arcs.renumbered(numbers.to_numpy()), rows

    def _vertices(self, batch: pa.RecordBatch, name: str) -> tuple[Ints, pa.Array]:
        codes, text = labels(batch.column(name), name, self.design.na_texts(name))
        if not self.design.drop_missing and (codes < 0).any():
            raise RowError(int(codes.argmin()), f"the column {name!r} has a missing value")
        return codes, text


@dataclass(frozen=True)
class ArcJob:
    """A pass over an edge list, which reads only the columns that make the arcs."""

    edges: EdgeList

    @property
    def schema(self) -> pa.Schema:
        return self.edges.schema


def open_edges(data: Any, options: ArcOptions) -> tuple[Source, EdgeList]:
    if is_sparse(data):
        data = _from_adjacency(data, options.undirected)
        options = replace(options, source="source", destination="destination", weights="weight")
    source = open_data(data, options).source
    start = match_column(options.source, source, "--from")
    end = match_column(options.destination, source, "--to")
    weights = match_column(options.weights, source, "--weights")
    if start is None or end is None or len({start, end, weights}) < 3:
        raise InputError("name two different columns for the arcs' ends, with --from and --to")
    if WEIGHT in (start, end):
        raise InputError(f"the column name {WEIGHT!r} is one that dcoreset writes; rename it")
    used = [start, end, *as_list(weights)]
    if computed := [name for name in used if name not in source.schema.names]:
        raise InputError(f"--from, --to and --weights take real columns, not {listing(computed)}")
    source.check_columns(used)

    ends = [to_read(source.column(name), False, True) for name in (start, end)]
    if not all(NUMERIC in marks(field) for field in ends):  # both must read a name alike
        ends = [field.remove_metadata() for field in ends]
    capacity = [to_read(source.column(weights), True, False)] if weights else []
    markers = match_markers(options, source)
    design = Design((), (), weights, drop_missing=options.missing == "drop", na_values=markers)
    return source, EdgeList(pa.schema([*ends, *capacity]), start, end, design)


def _from_adjacency(matrix: Any, undirected: bool) -> pa.Table:
    from scipy.sparse import triu

    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"an adjacency matrix must be square, not of shape {matrix.shape}")
    if undirected and not (matrix != matrix.T).nnz:
        matrix = triu(matrix)  # a symmetric matrix lists each edge twice
    entries = matrix.tocoo()
    weights = entries.data.astype(float)
    return pa.table({"source": entries.row, "destination": entries.col, "weight": weights})
