"""Pass 2: sample the arcs by their Lewis weights, then match every vertex's degrees.

See section 5 of "Nearly Linear Row Sampling Algorithm for Quantile Regression".
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from scipy.sparse.csgraph import connected_components

from dcoreset.engines.base import fold
from dcoreset.errors import InputError, Note, data_changed
from dcoreset.maths.algebra.matrix import Floats, Ints
from dcoreset.maths.sampling.calibration import MAX_TILT
from dcoreset.maths.sampling.priority import PrioritySample, Sampler, uniform_stream, uniforms
from dcoreset.methods.graph.arcs import ArcJob, Arcs, EdgeList
from dcoreset.methods.graph.resistance import distances, lewis_embedding
from dcoreset.methods.graph.survey import GraphSurvey
from dcoreset.options import GraphOptions
from dcoreset.passes.blockwise import RowStream, SplitOffsets, Tally
from dcoreset.passes.runner import Passes
from dcoreset.sources.columns.marks import FROM_TEXT, marks
from dcoreset.table.design import WEIGHT
from dcoreset.table.records import Records

_DEGREE_SHARE = 0.3  # Lewis weights ignore direction; this share guards a vertex's scarcer side
_MOST_LINKS = 4_000_000
_LEAST_ARCS_TO_TILT = 8
_FITTING_ROUNDS = 40


@dataclass(frozen=True)
class _Drawn:
    sample: PrioritySample[Records]
    tally: Tally
    degrees: Floats
    spreads: Floats  # the degrees under the weights w^2 / score
    links: Ints | None  # arcs between the pilot's strong components, unless there are too many

    def merge(self, other: _Drawn) -> _Drawn:
        links = None
        if self.links is not None and other.links is not None:
            links = np.union1d(self.links, other.links)
        return _Drawn(
            self.sample.merge(other.sample),
            self.tally.merge(other.tally),
            self.degrees + other.degrees,
            self.spreads + other.spreads,
            links if links is None or len(links) <= _MOST_LINKS else None,
        )


@dataclass(frozen=True)
class _Drawing(ArcJob):
    vertices: pa.Array
    degrees: Floats
    components: Ints
    embedding: Floats | None  # None: all arcs alike
    size: int
    seed: int
    offsets: SplitOffsets

    def summarise(self, number: int, batches: Iterator[pa.RecordBatch]) -> _Drawn | None:
        numbers = RowStream(self.seed, 1, number, self.offsets)
        return fold(self._draw(number, batch, numbers) for batch in batches)

    def _draw(self, number: int, batch: pa.RecordBatch, numbers: RowStream) -> _Drawn:
        arcs, rows = self.edges.read_among(batch, self.vertices)
        sampler = Sampler[Records](self.size)
        numbers.reserve(len(arcs))
        scores, draws = self._scores(arcs), uniforms(numbers.stream, len(arcs))
        sampler.offer(scores, draws, lambda kept: Records.of(batch, rows[kept], self.schema))
        between, count = arcs.renumbered(self.components), len(self.vertices)
        between = between.take(between.tails != between.heads)
        links = np.unique(between.tails.astype(np.int64) * count + between.heads)
        tally = Tally(((number, len(batch), len(arcs)),))
        spreads = replace(arcs, weights=arcs.weights**2 / scores).degrees(count)
        return _Drawn(sampler.sample(), tally, arcs.degrees(count), spreads, links)

    def _scores(self, arcs: Arcs) -> Floats:
        if self.embedding is None:
            return np.ones(len(arcs))
        leaving = np.maximum(self.degrees[0, arcs.tails], arcs.weights)
        entering = np.maximum(self.degrees[1, arcs.heads], arcs.weights)
        by_degree = (1 / leaving + 1 / entering) / 2
        by_lewis = distances(self.embedding, arcs)
        return arcs.weights * ((1 - _DEGREE_SHARE) * by_lewis + _DEGREE_SHARE * by_degree)


def sparsify(
    passes: Passes, edges: EdgeList, survey: GraphSurvey, options: GraphOptions
) -> tuple[pa.Table, Arcs, list[Note]]:
    """Sample the arcs. Returns the kept ones as a table and as numbers, and notes on the graph."""
    count, pilot, tally = len(survey.vertices), survey.pilot(), survey.tally
    size = _choose_size(options, count)
    is_plain = options.method == "uniform" or size >= tally.used
    embedding = None if is_plain else lewis_embedding(pilot, count, uniform_stream(passes.seed, 2))
    components = connected_components(pilot.adjacency(count), not options.undirected, "strong")[1]
    degrees = np.tile(survey.degrees.sum(axis=0), (2, 1)) if options.undirected else survey.degrees
    drawing = _Drawing(
        edges, survey.vertices, degrees, components, embedding, size, passes.seed, tally.offsets()
    )
    drawn = passes.run("sample", drawing)
    tally.check_same(drawn.tally)
    if not np.allclose(drawn.degrees, survey.degrees, rtol=1e-9, atol=0):
        raise data_changed("the vertices have other degrees")

    records = drawn.sample.rows
    arcs, _ = edges.read_among(records.table.combine_chunks().to_batches()[0], survey.vertices)
    chances = np.full(len(arcs), len(arcs) / tally.used) if is_plain else drawn.sample.probabilities
    arcs = replace(arcs, weights=arcs.weights / chances)
    if options.calibrate and not is_plain:
        arcs = _with_true_degrees(arcs, drawn, options.undirected)

    ends = Records(records.table.select([edges.source, edges.destination]))
    table = ends.restored(passes.source)
    if FROM_TEXT in marks(passes.source.column(edges.source)) and len(set(table.schema.types)) > 1:
        table = ends.table
    notes = _connectivity_notes(pilot, components, drawn.links, options.undirected)
    if lost := np.count_nonzero(~arcs.degrees(count).any(axis=0)):
        loss = f"{lost:,} of the {count:,} vertices kept no arc"
        notes.append(Note(f"{loss}; raise --size to keep their cuts"))
    return table.append_column(WEIGHT, [arcs.weights]), arcs, notes


def check_sizing(options: GraphOptions) -> None:
    if options.size is None and options.epsilon is None:
        raise InputError("give --size, or --epsilon with --balance")
    if options.epsilon is not None and options.balance is None and not options.undirected:
        raise InputError("--epsilon needs --balance for a directed graph: 1 if it is Eulerian")
    if options.epsilon is None and options.balance is not None:
        raise InputError("--balance goes with --epsilon")


def _choose_size(options: GraphOptions, vertices: int) -> int:
    if options.epsilon is None:
        return int(options.size or 0)
    # Corollary 5.2 gives the form. The constant is what a Chernoff bound asks for one-vertex cuts.
    ratio = (1 + (options.balance or 1)) / (2 * options.epsilon)
    return math.ceil(2 * vertices * math.log(vertices + 1) * ratio**2)


def _with_true_degrees(arcs: Arcs, drawn: _Drawn, undirected: bool) -> Arcs:
    """Iterative proportional fitting of the arcs that were not certain, within the usual bounds."""
    is_free, count = drawn.sample.probabilities < 1, drawn.degrees.shape[1]
    free, certain = arcs.take(is_free), arcs.take(~is_free)

    def by_vertex(sides: Floats) -> Floats:
        return np.tile(sides.sum(axis=0), (2, 1)) if undirected else sides

    # A vertex that expects few arcs often gets none, and fitting only those that got some would
    # bias every large cut. So fit a degree only if its variance, whatever was drawn, is small,
    # and fit the others as one pool.
    wanted = by_vertex(drawn.degrees - certain.degrees(count))
    spreads = replace(certain, weights=certain.weights**2 / drawn.sample.scores[~is_free])
    variance = drawn.sample.threshold * by_vertex(drawn.spreads - spreads.degrees(count))
    is_fitted = (wanted**2 > _LEAST_ARCS_TO_TILT * variance) & (by_vertex(free.degrees(count)) > 0)
    low, high = free.weights / MAX_TILT, free.weights * MAX_TILT
    for _ in range(_FITTING_ROUNDS):
        found = by_vertex(free.degrees(count))
        goal, total = (np.sum(sums, axis=1, where=~is_fitted) for sums in (wanted, found))
        ratios = np.outer(np.divide(goal, total, out=np.ones(2), where=total > 0), np.ones(count))
        np.divide(wanted, found, out=ratios, where=is_fitted)
        tilts = np.sqrt(ratios[0, free.tails] * ratios[1, free.heads])
        free = replace(free, weights=np.clip(free.weights * tilts, low, high))
    weights = arcs.weights.copy()
    weights[is_free] = free.weights
    return replace(arcs, weights=weights)


def _connectivity_notes(
    pilot: Arcs, components: Ints, links: Ints | None, undirected: bool
) -> list[Note]:
    count = len(components)
    pieces = connected_components(pilot.adjacency(count), directed=False)[0]
    apart = f"the graph has {pieces:,} separate components; cuts between them stay empty"
    notes = [Note(apart)] if pieces > 1 else []
    if undirected:
        return notes
    missed = (
        "the guarantee misses every cut that has far more weight coming back than going across, "
        "and such cuts exist among its strong components"
    )
    if links is None:
        return [*notes, Note(f"the graph may not be strongly connected; if it is not, {missed}")]
    condensed = Arcs(*np.divmod(links, count), np.ones(len(links))).adjacency(components.max() + 1)
    strong = connected_components(condensed, connection="strong")[0]
    if strong > pieces:
        flaw = f"the graph is not strongly connected ({strong:,} strong components)"
        return [*notes, Note(f"{flaw}: {missed}")]
    more = "So it is not strongly connected, but each component is, and has the guarantee"
    return [Note(f"{apart}. {more}")] if pieces > 1 else []
