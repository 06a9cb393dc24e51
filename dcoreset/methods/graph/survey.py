"""Pass 1: the vertices, their degrees, and a pilot graph with the same components.

The pilot is a sample by degree, which merging only thins, plus two spanning forests that are kept
for certain. So a cut of few arcs is there in full, however dense its two sides are.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from dcoreset.budgets import BUDGETS
from dcoreset.engines.base import fold
from dcoreset.maths.algebra.matrix import Floats, Ints, Mask
from dcoreset.maths.sampling.priority import uniform_stream, uniforms
from dcoreset.methods.graph.arcs import ArcJob, Arcs
from dcoreset.passes.blockwise import Tally

_ARCS_PER_VERTEX = 12
_FORESTS = 2


@dataclass(frozen=True)
class GraphSurvey:
    tally: Tally
    vertices: pa.Array
    degrees: Floats  # out and in
    arcs: Arcs
    uniforms: Floats
    ranks: Floats  # the forests take the highest first; zero for an arc that they have passed over

    @property
    def _budget(self) -> int:
        return max(_ARCS_PER_VERTEX * len(self.vertices), BUDGETS.graph_pilot_arcs)

    def merge(self, other: GraphSurvey) -> GraphSurvey:
        numbers = pc.index_in(other.vertices, self.vertices).fill_null(-1).to_numpy().copy()
        is_new = numbers < 0
        numbers[is_new] = len(self.vertices) + np.arange(is_new.sum())
        degrees = np.pad(self.degrees, ((0, 0), (0, is_new.sum())))
        degrees[:, numbers] += other.degrees
        merged = GraphSurvey(
            self.tally.merge(other.tally),
            pa.concat_arrays([self.vertices, other.vertices.filter(pa.array(is_new))]),
            degrees,
            Arcs.concat([self.arcs, other.arcs.renumbered(numbers)]),
            np.append(self.uniforms, other.uniforms),
            np.append(self.ranks, other.ranks),
        )
        return merged._thinned() if len(merged.arcs) > 2 * merged._budget else merged

    def pilot(self) -> Arcs:
        """Return the pilot's arcs, weighted to stand for the graph."""
        if len(self.arcs) == self.tally.used <= self._budget:
            return self.arcs
        thin = self._thinned()
        chances = np.where(thin.ranks > 0, 1, thin._chances())
        return replace(thin.arcs, weights=thin.arcs.weights / chances)

    def _chances(self) -> Floats:
        arcs, inverse = self.arcs, 1 / self.degrees.sum(axis=0)
        shares = arcs.weights * (inverse[arcs.tails] + inverse[arcs.heads])
        return np.minimum(shares * self._budget / len(self.vertices), 1)

    def _thinned(self) -> GraphSurvey:
        certain = _forests(self.arcs, self.ranks, len(self.vertices))
        kept = certain | (self.uniforms <= self._chances())
        ranks = (self.ranks * certain)[kept]
        return replace(self, arcs=self.arcs.take(kept), uniforms=self.uniforms[kept], ranks=ranks)


def _forests(arcs: Arcs, ranks: Floats, vertices: int) -> Mask:
    """The arcs of successive maximum spanning forests."""
    chosen = np.zeros(len(arcs), bool)
    order: Ints = np.argsort(-ranks)[: np.count_nonzero(ranks)]
    for _ in range(_FORESTS):
        # The heaviest few nearly always span. Only the others that join two trees need sorting out.
        tree = _forest(arcs, order[: 3 * vertices], vertices)
        labels = connected_components(arcs.take(tree).adjacency(vertices), directed=False)[1]
        rest = order[3 * vertices :]
        joining = rest[labels[arcs.tails[rest]] != labels[arcs.heads[rest]]]
        chosen[_forest(arcs, np.append(tree, joining), vertices)] = True
        order = order[~chosen[order]]
    return chosen


def _forest(arcs: Arcs, order: Ints, vertices: int) -> Ints:
    """The spanning forest that prefers arcs early in `order`, in that order."""
    tails, heads = arcs.tails[order], arcs.heads[order]
    first = np.unique(tails.astype(np.int64) * vertices + heads, return_index=True)[1]
    tree = minimum_spanning_tree(Arcs(tails[first], heads[first], first + 1.0).adjacency(vertices))
    return order[np.sort(tree.data).astype(np.intp) - 1]


@dataclass(frozen=True)
class GraphSurveying(ArcJob):
    seed: int
    with_pilot: bool = True

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> GraphSurvey | None:
        stream = uniform_stream(self.seed, 0, number)

        def survey(batch: pa.RecordBatch) -> GraphSurvey:
            vertices, arcs, _ = self.edges.read(batch)
            tally, degrees = Tally(((number, len(batch), len(arcs)),)), arcs.degrees(len(vertices))
            arcs = arcs if self.with_pilot else arcs.take(slice(0))
            ranks = arcs.weights * (1 + 1e-6 * stream.random(len(arcs)))
            return GraphSurvey(tally, vertices, degrees, arcs, uniforms(stream, len(arcs)), ranks)

        if (whole := fold(map(survey, batches))) is None:
            return None
        return replace(whole, tally=whole.tally.as_one(number))
