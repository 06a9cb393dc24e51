"""One coreset of the union of several tables, from their coresets alone.

The factors merge exactly. The rows together are a coreset of the union already, only too large, so
they are sampled again. The new weights are calibrated to what R knows exactly (the column totals,
and the gradient of squared loss) and, for any other loss, to the gradient of the rows together.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce as fold_left
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError, Note, listing
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.matrix import Ints
from dcoreset.maths.sampling.priority import draw, uniform_stream
from dcoreset.methods.coreset.baselines import Baselines, baselines, rebased, with_baselines
from dcoreset.methods.coreset.drawing import estimated_sums
from dcoreset.methods.coreset.mergeable import check_mergeable
from dcoreset.methods.coreset.own_error import union_anchoring
from dcoreset.methods.coreset.planning import anchors_at, pilot_fits, plan_sample
from dcoreset.methods.coreset.reduce import weigh, with_weights
from dcoreset.options import MergeOptions, SizedOptions
from dcoreset.passes.blockwise import Tally
from dcoreset.passes.survey import Pilot, Survey
from dcoreset.results.coreset import MOST_FILES, CoresetRecord, Header
from dcoreset.results.groups import joined
from dcoreset.sources.columns.cells import numbers
from dcoreset.sources.files.reconciling import common_type
from dcoreset.table.blocks import encode_table
from dcoreset.table.design import PROBABILITY, WEIGHT, Design
from dcoreset.table.dropped import all_causes
from dcoreset.table.grouping import Grouping
from dcoreset.table.layout import Layout
from dcoreset.table.records import Records, united_rows
from dcoreset.threads import map_fits


def merge(
    coresets: Sequence[CoresetRecord],
    names: Sequence[str],
    options: MergeOptions,
    kept: Baselines | None = None,
) -> CoresetRecord:
    """`kept` are the baselines to keep: by default, those of the first state of `update`."""
    check_mergeable(coresets, names)
    if kept is None:
        kept = next((baselines(own) for own in coresets if own.header.inputs), {})
    header, notes = _combined([own.header for own in coresets], options)
    if coresets[0].grouping is None:
        whole = _resampled(coresets, header, header.layout.design, options, kept.get("", {}))
        return whole.with_notes(notes)

    grouping, renamed = Grouping.union([own.grouping for own in coresets if own.grouping])
    design = header.layout.design
    held = {
        *design.keep,
        *design.columns,
        *(n for e in design.computed.values() for n in e.columns),
    }
    types = {name: _type(name, coresets) for name in grouping.names if name not in held}
    by_key = defaultdict(list)
    for own, keys in zip(coresets, renamed, strict=True):
        for key, member in own.groups.items():
            by_key[keys[key]].append(replace(member, table=member.table.drop_columns([*types])))

    def of_group(key: str) -> CoresetRecord:
        parts = by_key[key]
        first, features = parts[0], header.layout.design.features
        is_ready = first.header.layout.design.features == features
        if is_ready and len(parts) == 1 and len(first) <= (options.size or len(first)):
            return rebased(first, {"": kept.get(key, {})})
        own = _combined([part.header for part in parts], options)[0]
        design = replace(own.layout.design, features=features)  # in one order for all the groups
        return _resampled(parts, own, design, options, kept.get(key, {}))

    members = dict(zip(by_key, map_fits(of_group, by_key), strict=True))
    return joined(grouping, members, header, types).with_notes(notes)


def _type(name: str, coresets: Sequence[CoresetRecord]) -> pa.DataType:
    """The type of a column of groups. Where one coreset has text, another may know better."""
    kinds = {own.table[name].type for own in coresets}
    return common_type(kinds - {pa.string()} or kinds)


def _combined(headers: Sequence[Header], options: MergeOptions) -> tuple[Header, list[Note]]:
    """The first header, with the counts and identities of all; and any doubt about their rows."""
    filters, layout = list(dict.fromkeys(h.layout.design.where for h in headers)), headers[0].layout
    # If any part has weights, so has the union: its standard errors depend on that.
    weighted = next((h.layout.design for h in headers if h.layout.design.weights), layout.design)
    design = replace(
        layout.design,
        weights=weighted.weights,
        expressions={**weighted.expressions, **layout.design.expressions},
        where=filters[0] if len(filters) == 1 else None,
    )
    header = replace(
        headers[0],
        layout=replace(layout, design=design),
        rows=sum(header.rows for header in headers),
        rows_dropped=sum(header.rows_dropped for header in headers),
        dropped_for=all_causes(header.dropped_for for header in headers),
        seed=int(options.seed),
        method="uniform" if any(h.method == "uniform" for h in headers) else headers[0].method,
        wanted_size=int(options.size or max(header.wanted_size for header in headers)),
        parts=tuple(part for header in headers for part in header.parts),
        files=[file for header in headers for file in header.files][-MOST_FILES:],
        inputs=tuple(file for header in headers for file in header.inputs),
        snapshots=tuple(each for header in headers for each in header.snapshots),
        optima=(),
    )
    if len(filters) == 1 or all(header.files for header in headers):  # files are checked
        return header, []
    differing = listing(where or "no filter" for where in filters)
    return header, [
        Note(f"made under different filters ({differing}); a row in several counts twice")
    ]


def _resampled(
    coresets: Sequence[CoresetRecord],
    header: Header,
    design: Design,
    options: MergeOptions,
    firsts: Mapping[str, Any],
) -> CoresetRecord:
    headers, parts = [own.header for own in coresets], header.parts
    own_layouts, factors = zip(*(_reordered(header, design) for header in headers), strict=True)
    whole = with_baselines(fold_left(Layout.union, own_layouts), firsts)
    spread = (
        f.spread(_positions(own, whole), whole.width)
        for own, f in zip(own_layouts, factors, strict=True)
    )
    factor = fold_left(Factor.merge, spread)
    table = united_rows([own.table for own in coresets], own_layouts, whole)

    # To the planner, the rows together are both the table to sample and its pilot.
    layout = replace(whole, design=replace(design, weights=WEIGHT))
    block = encode_table(table, layout, WEIGHT, None if design.intercept else factor.origin)
    factor, union = factor.shifted(block.origin), block.rows
    tally, pilot = Tally(((0, len(table), len(table)),)), Pilot(union.z, union.weights)
    survey = Survey(layout, factor, tally, union.z.shifted(block.origin), pilot)
    problem = replace(coresets[0].problem, scales={}).with_scales(layout, union, factor.origin)
    sized = SizedOptions(size=header.wanted_size, calibrate=options.calibrate)
    plan = plan_sample(survey, problem, sized)

    # Successive merges must not reuse their random numbers, so these depend on what is merged.
    stream = uniform_stream(options.seed, len(parts), int(parts[-1], 16))
    kept, chances = draw(plan.scores(union), stream, plan.size)
    table, sums = Records(table).take(kept).table, estimated_sums(union, factor, plan)
    weights, calibration, distortion = weigh(table, chances, sums, survey, plan)
    anchors, outcome = plan.anchors or [], calibration
    if len(kept) == len(union) < header.rows:
        # The weights stay, so they are as if calibrated to the sums that they give themselves.
        anchors, outcome = anchors_at(survey, pilot_fits(survey, problem)), "full"

    header = replace(
        header,
        layout=whole,
        factor=factor,
        scales=problem.scales,
        calibration=calibration,
        distortion=distortion,
        anchoring=union_anchoring(coresets, union, anchors, outcome),
    )
    known = {note for own in own_layouts for note in own.doubts()}
    news = [note for note in whole.doubts() if note not in known]
    earlier = numbers(table[PROBABILITY].combine_chunks(), PROBABILITY)
    return CoresetRecord(
        with_weights(table, weights, earlier * chances), header, problem, [*news, *problem.notes]
    )


def _positions(own: Layout, whole: Layout) -> Ints:
    if (positions := own.positions_in(whole)).min() < 0:
        feature, level = own.level_at(int(positions.argmin()))
        raise InputError(
            f"cannot merge: the level {level!r} of {feature.name!r} is a number in one coreset, "
            "and the others spell that number in several ways. Store the column as text"
        )
    return positions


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
