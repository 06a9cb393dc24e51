"""The graph commands as Python functions."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from dcoreset.api.inputs import passes_over
from dcoreset.errors import InputError, Note, require, warn_of
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.methods.graph.arcs import Arcs, EdgeList, open_edges
from dcoreset.methods.graph.cuts import cut_errors
from dcoreset.methods.graph.sparsify import check_sizing, sparsify
from dcoreset.methods.graph.survey import GraphSurvey, GraphSurveying
from dcoreset.options import ArcOptions, GraphOptions
from dcoreset.options.spec import takes, takes_after_two
from dcoreset.passes.blockwise import dropped_notes
from dcoreset.passes.runner import Passes
from dcoreset.results.coreset_file import parquet_bytes
from dcoreset.results.summary import html_table
from dcoreset.storage.location import PathLike, StorageOptions
from dcoreset.storage.urls import location_of
from dcoreset.table.design import WEIGHT
from dcoreset.threads import as_task


@dataclass(frozen=True)
class Sparsifier:
    """A few reweighted arcs: the two vertex columns, and `_weight`, each arc's new capacity."""

    notes: tuple[Note, ...]
    _table: pa.Table = field(repr=False)
    _facts: dict[str, Any]

    def __len__(self) -> int:
        return len(self._table)

    @property
    def weights(self) -> Floats:
        return self._table[WEIGHT].to_numpy().copy()

    def info(self) -> dict[str, Any]:
        """Return the counts of arcs and vertices, and with `check_cuts` the errors on cuts."""
        return dict(self._facts)

    def to_arrow(self) -> pa.Table:
        return self._table

    def to_pandas(self) -> Any:
        require("pandas")
        return self._table.to_pandas()

    def save(self, path: PathLike, storage_options: StorageOptions = None) -> None:
        """Write one Parquet file, atomically."""
        location_of(path, storage_options).write(parquet_bytes(self._table))

    def _repr_html_(self) -> str:
        return html_table("Graph sparsifier", self._facts, self.notes)


@takes(GraphOptions)
def sparsify_graph(edges: Any, options: GraphOptions) -> Sparsifier:
    """Shrink a directed graph to a few reweighted arcs that keep its cuts, in two passes.

    Examples
    --------
    >>> dcoreset.sparsify_graph("routes.csv", source="from", destination="to", size=20_000)
    """
    check_sizing(options)
    source, edge_list = open_edges(edges, options)
    with passes_over(source, options, options.seed, options.cache_gb) as passes, as_task():
        survey = _survey(passes, edge_list, with_pilot=True)
        table, arcs, notes = sparsify(passes, edge_list, survey, options)
        errors = (
            cut_errors(passes, edge_list, survey, arcs, options.undirected)
            if options.check_cuts
            else None
        )
    facts = {
        "size": len(table),
        "rows": survey.tally.used,
        "rows_dropped": survey.tally.dropped,
        "vertices": len(survey.vertices),
        "passes": passes.count,
        **({} if errors is None else {"cut_errors": errors}),
    }
    tally, ends = survey.tally, f"{edge_list.source!r} or {edge_list.destination!r}"
    cause = f"{ends} is missing, the two are equal, or there is no weight"
    notes += dropped_notes(tally.used, tally.dropped, {cause: tally.dropped})
    warn_of(notes := [*source.notes, *passes.notes, *notes])
    return Sparsifier(tuple(notes), table, facts)


@takes_after_two(ArcOptions)
def compare_cuts(edges: Any, sparsifier: Any, options: ArcOptions) -> dict[str, dict[str, float]]:
    """Measure a sparsifier's errors on one-vertex cuts, random halves and neighbourhoods.

    Examples
    --------
    >>> dcoreset.compare_cuts("routes.csv", "small.parquet", source="from", destination="to")
    """
    source, edge_list = open_edges(edges, options)
    own = ArcOptions(source=edge_list.source, destination=edge_list.destination, weights=WEIGHT)
    table = sparsifier.to_arrow() if isinstance(sparsifier, Sparsifier) else sparsifier
    small, small_list = open_edges(table, replace(own, storage_options=options.storage_options))
    with passes_over(source, options, options.seed, options.cache_gb) as passes:
        survey = _survey(passes, edge_list, with_pilot=False)
        batches = (batch for split in small.splits for batch in split.batches(small_list.schema))
        try:
            kept = Arcs.concat(
                [small_list.read_among(batch, survey.vertices)[0] for batch in batches]
            )
        except ValueError:
            raise InputError("the sparsifier is not a weighted part of this graph") from None
        return cut_errors(passes, edge_list, survey, kept, options.undirected)


def _survey(passes: Passes, edge_list: EdgeList, with_pilot: bool) -> GraphSurvey:
    survey = passes.run("survey", GraphSurveying(edge_list, passes.seed, with_pilot))
    if not survey.tally.used:
        raise InputError(
            f"{passes.source.name} has no rows but loops, zero weights and incomplete ones"
        )
    return survey
