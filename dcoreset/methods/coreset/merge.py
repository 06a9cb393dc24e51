"""One coreset of the union of several tables, from their coresets alone.

The factors merge exactly. The rows together are a coreset of the union already, only too large, so
they are sampled again. The new weights are calibrated to what R knows exactly (the column totals,
and the gradient of squared loss) and, for any other loss, to the gradient of the rows together.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce as fold_left
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError, listing
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.sampling.priority import draw, uniform_stream
from dcoreset.methods.coreset.baselines import baselines, with_baselines
from dcoreset.methods.coreset.own_error import union_anchoring
from dcoreset.methods.coreset.planning import anchors_at, pilot_fits, plan_sample
from dcoreset.methods.coreset.reduce import weigh, with_weights
from dcoreset.methods.coreset.sampling_pass import estimated_sums
from dcoreset.options import MergeOptions, SizedOptions
from dcoreset.passes.blockwise import Tally
from dcoreset.passes.survey import Survey
from dcoreset.results.coreset import MOST_FILES, CoresetRecord, Header
from dcoreset.sources.columns.cells import numbers
from dcoreset.sources.files.readers import common_type
from dcoreset.table.blocks import encode_table
from dcoreset.table.design import PROBABILITY, WEIGHT, Design
from dcoreset.table.layout import Layout
from dcoreset.table.records import Records


def merge(
    coresets: Sequence[CoresetRecord],
    names: Sequence[str],
    options: MergeOptions,
    firsts: Mapping[str, Any] | None = None,
) -> CoresetRecord:
    """`firsts` are the baselines to keep: by default, those of the first state of `update`."""
    _check_mergeable(coresets, names)
    headers, first = [coreset.header for coreset in coresets], coresets[0]
    filters = list(dict.fromkeys(header.layout.design.where for header in headers))
    design = replace(first.header.layout.design, where=filters[0] if len(filters) == 1 else None)
    own_layouts, factors = zip(*(_reordered(header, design) for header in headers), strict=True)
    if firsts is None:
        firsts = next((baselines(header.layout) for header in headers if header.inputs), {})
    whole = with_baselines(fold_left(Layout.union, own_layouts), firsts)
    spread = (
        f.spread(own.positions_in(whole), whole.width)
        for own, f in zip(own_layouts, factors, strict=True)
    )
    factor = fold_left(Factor.merge, spread)
    table = _concatenated(coresets)
    parts = tuple(part for header in headers for part in header.parts)

    # To the planner, the rows together are both the table to sample and its pilot.
    layout = replace(whole, design=replace(design, weights=WEIGHT))
    block = encode_table(table, layout, WEIGHT, None if design.intercept else factor.origin)
    factor, union = factor.shifted(block.origin), block.rows
    survey = Survey(
        layout, factor, Tally(((0, len(table), len(table)),)), union.z.shifted(block.origin), union
    )
    problem = replace(first.problem, scales={}).with_scales(layout, union, factor.origin)
    size = options.size or max(header.wanted_size for header in headers)
    plan = plan_sample(survey, problem, SizedOptions(size=size, calibrate=options.calibrate))

    # Successive merges must not reuse their random numbers, so these depend on what is merged.
    stream = uniform_stream(options.seed, len(parts), int(parts[-1], 16))
    kept, chances = draw(plan.scores(union), stream, plan.size)
    table, sums = Records(table).take(kept).table, estimated_sums(union, factor, plan)
    weights, calibration, distortion = weigh(table, chances, sums, survey, plan)
    anchors, outcome = plan.anchors or [], calibration
    if len(kept) == len(union) < sum(header.rows for header in headers):
        # The weights stay, so they are as if calibrated to the sums that they give themselves.
        anchors, outcome = anchors_at(survey, pilot_fits(survey, problem)), "full"

    header = replace(
        first.header,
        layout=whole,
        factor=factor,
        scales=problem.scales,
        rows=sum(header.rows for header in headers),
        rows_dropped=sum(header.rows_dropped for header in headers),
        seed=int(options.seed),
        wanted_size=int(size),
        calibration=calibration,
        distortion=distortion,
        parts=parts,
        files=[file for header in headers for file in header.files][-MOST_FILES:],
        inputs=tuple(file for header in headers for file in header.inputs),
        snapshots=tuple(each for header in headers for each in header.snapshots),
        anchoring=union_anchoring(coresets, union, anchors, outcome),
        optima=(),
    )
    known = {note for own in own_layouts for note in own.doubts()}
    news = [note for note in whole.doubts() if note not in known]
    if len(filters) > 1 and not all(header.files for header in headers):  # files are checked
        differing = listing(where or "no filter" for where in filters)
        news.append(f"made under different filters ({differing}); a row in several counts twice")
    earlier = numbers(table[PROBABILITY].combine_chunks(), PROBABILITY)
    return CoresetRecord(
        with_weights(table, weights, earlier * chances), header, problem, [*news, *problem.notes]
    )


def _reordered(header: Header, design: Design) -> tuple[Layout, Factor]:
    """A coreset's layout and factor, with its columns in the order of `design`."""
    layout, factor = header.layout, header.factor
    own = layout.design
    starts = np.cumsum([layout.dense_width, *map(len, layout.levels)])
    places = [[f.name for f in own.sparse].index(feature.name) for feature in design.sparse]
    dense = [0, *(1 + own.dense.index(name) for name in design.dense)]
    order = [*dense, *(column for i in places for column in range(starts[i], starts[i + 1]))]
    factor = Factor(factor.matrix[:, order], factor.origin[dense])
    return Layout(design, tuple(layout.levels[i] for i in places)), factor


def _concatenated(coresets: Sequence[CoresetRecord]) -> pa.Table:
    """All the rows. A carried column that one coreset lacks is null there."""
    tables = [coreset.table for coreset in coresets]
    design = coresets[0].header.layout.design
    as_given = {*design.keep, *design.labelled}
    types: dict[str, set[pa.DataType]] = {}
    for field in (field for table in tables for field in table.schema):
        types.setdefault(field.name, set()).add(field.type)

    def shared_type(name: str) -> pa.DataType:
        kinds = types[name] - {pa.null()} or types[name]
        return pa.string() if name in as_given and pa.string() in kinds else common_type(kinds)

    cast = (
        t.cast(pa.schema((n, shared_type(n)) for n in t.column_names), safe=False) for t in tables
    )
    return pa.concat_tables(cast, promote_options="default").unify_dictionaries()


def _check_mergeable(coresets: Sequence[CoresetRecord], names: Sequence[str]) -> None:
    if not coresets:
        raise InputError("there are no coresets to merge")
    expected = _aspects(coresets[0])
    for coreset, name in zip(coresets, names, strict=True):
        for aspect, value in _aspects(coreset).items():
            if value != expected[aspect]:
                raise InputError(
                    f"cannot merge coresets of different problems: {names[0]} has the {aspect} "
                    f"{expected[aspect]}, and {name} has {value}"
                )
    owners: dict[str, str] = {}
    for coreset, name in zip(coresets, names, strict=True):
        identities = (*coreset.header.parts, *coreset.header.files)
        if other := next((owners[key] for key in identities if key in owners), None):
            problem = "cover some of the same rows, which a merge would count twice"
            if any(each.header.layout.design.where for each in coresets):
                problem = "read the same file, and their filters may both pass a row. Reduce it "
                problem += "once, with the filters joined by `or`"
            raise InputError(f"{other} and {name} {problem}")
        owners |= dict.fromkeys(identities, name)


def _aspects(coreset: CoresetRecord) -> dict[str, object]:
    header, design = coreset.header, coreset.header.layout.design
    kinds = {"ordinal": "category"}
    return {
        "targets": sorted(design.targets),
        "features": sorted(f"{f.name} ({kinds.get(f.kind, f.kind)})" for f in design.features),
        "offset": design.offset,
        "classes": sorted((own.target, own.other, own.event) for own in design.classes),
        "interactions": sorted([p.name for p in f.parts] for f in design.sparse if f.categories),
        "time zones": sorted(
            {o.zone for e in design.computed.values() for o in e.operands if o.zone}
        ),
        "intercept setting": design.intercept,
        "loss": sorted(header.losses),
        "penalty": sorted(header.penalties),
    }
