"""Compare a sparsifier with its graph on sampled cuts, in one pass."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy.sparse.csgraph import breadth_first_order

from dcoreset.engines.base import fold
from dcoreset.maths.algebra.matrix import Floats, Mask
from dcoreset.maths.sampling.priority import uniform_stream
from dcoreset.methods.graph.arcs import ArcJob, Arcs, EdgeList
from dcoreset.methods.graph.survey import GraphSurvey
from dcoreset.passes.runner import Passes

_CUTS_PER_FAMILY = 50
_CHUNK = 1 << 13


@dataclass(frozen=True)
class _Capacities:
    each_way: Floats  # 2 x cuts: leaving each set, and entering it

    @classmethod
    def of(cls, arcs: Arcs, sets: Mask) -> _Capacities:
        each_way = np.zeros((2, sets.shape[1]))
        for start in range(0, len(arcs), _CHUNK):
            part = arcs.take(slice(start, start + _CHUNK))
            from_set, to_set = sets[part.tails], sets[part.heads]
            each_way += [part.weights @ (from_set > to_set), part.weights @ (to_set > from_set)]
        return cls(each_way)

    def merge(self, other: _Capacities) -> _Capacities:
        return _Capacities(self.each_way + other.each_way)


@dataclass(frozen=True)
class _Measuring(ArcJob):
    vertices: pa.Array
    sets: Mask

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> _Capacities | None:
        arcs = (self.edges.read_among(batch, self.vertices)[0] for batch in batches)
        return fold(_Capacities.of(part, self.sets) for part in arcs)


def cut_errors(
    passes: Passes, edges: EdgeList, survey: GraphSurvey, kept: Arcs, undirected: bool
) -> dict[str, dict[str, float]]:
    """Count each family's non-empty cuts, and find their median and largest errors."""
    count, random = len(survey.vertices), uniform_stream(passes.seed, 1 << 16)
    halves = random.random((count, _CUTS_PER_FAMILY)) < 0.5
    sets = np.hstack([halves, _neighbourhoods(kept, count, random)])
    true = passes.run("cuts", _Measuring(edges, survey.vertices, sets)).each_way
    found = _Capacities.of(kept, sets).each_way
    families = {
        "one_vertex": (survey.degrees, kept.degrees(count)),
        "random_halves": (true[:, :_CUTS_PER_FAMILY], found[:, :_CUTS_PER_FAMILY]),
        "neighbourhoods": (true[:, _CUTS_PER_FAMILY:], found[:, _CUTS_PER_FAMILY:]),
    }
    return {name: _errors(*pair, undirected) for name, pair in families.items()}


def _neighbourhoods(arcs: Arcs, count: int, random: np.random.Generator) -> Mask:
    """Sets grown outward from random vertices, of sizes from 2 to half the graph."""
    adjacency = arcs.adjacency(count)
    adjacency = adjacency + adjacency.T
    sets = np.zeros((count, _CUTS_PER_FAMILY), bool)
    for cut, size in enumerate(np.geomspace(2, max(count / 2, 2), _CUTS_PER_FAMILY)):
        nearest = breadth_first_order(adjacency, random.integers(count), return_predecessors=False)
        sets[nearest[: round(size)], cut] = True
    return sets


def _errors(true: Floats, found: Floats, undirected: bool) -> dict[str, float]:
    if undirected:
        true, found = true.sum(axis=0), found.sum(axis=0)
    errors = np.abs(found[true > 0] / true[true > 0] - 1)
    median = float(np.median(errors)) if len(errors) else 0.0
    return {"cuts": len(errors), "median": median, "max": float(errors.max(initial=0))}
