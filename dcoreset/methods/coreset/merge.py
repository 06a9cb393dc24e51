"""One coreset of the union of several tables, from their coresets alone.

The factors merge exactly. The rows together are a coreset of the union already, only too large, so
they are sampled again. The new weights are calibrated to what R knows exactly (the column totals,
and the gradient of squared loss) and, for any other loss, to the gradient of the rows together.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce as fold_left

import pyarrow as pa

from dcoreset.errors import InputError, Note, listing
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.level_factor import with_levels_eliminated
from dcoreset.maths.algebra.matrix import Ints
from dcoreset.maths.sampling.priority import draw, uniform_stream
from dcoreset.methods.coreset.baselines import Baselines, baselines, rebased, with_baselines
from dcoreset.methods.coreset.drawing import estimated_sums
from dcoreset.methods.coreset.own_error import union_anchoring
from dcoreset.methods.coreset.planning import anchors_at, pilot_fits, plan_sample
from dcoreset.methods.coreset.recasting import in_design
from dcoreset.methods.coreset.reduce import weigh, with_weights
from dcoreset.options import MergeOptions, SizedOptions
from dcoreset.passes.blockwise import Tally, all_causes
from dcoreset.passes.survey import Pilot, Survey
from dcoreset.results.coreset import (
    MOST_CONTENTS,
    MOST_FILES,
    AnyCoreset,
    CoresetRecord,
    GroupedRecords,
    Header,
)
from dcoreset.sources.columns.cells import numbers
from dcoreset.sources.expressions.values import MOMENTS
from dcoreset.sources.files.reconciling import common_type
from dcoreset.table.blocks import encode_table
from dcoreset.table.design import PROBABILITY, WEIGHT, BaselineChoice, Design
from dcoreset.table.grouping import Grouping
from dcoreset.table.layout import Layout
from dcoreset.table.records import Records, united_rows
from dcoreset.threads import map_fits


def merge(
    coresets: Sequence[AnyCoreset],
    names: Sequence[str],
    options: MergeOptions,
    earlier: AnyCoreset | None,
) -> AnyCoreset:
    """Merge coresets, group by group if they have groups.

    The baselines of `earlier` are kept, or else those of the first coreset whose were chosen.
    """
    check_mergeable(coresets, names)
    earlier = earlier or next((c for c in coresets if c.design.baselines != BaselineChoice()), None)
    header, design = _combined(coresets, options)
    notes = _filter_notes(coresets)
    if not (groupings := [own.grouping for own in coresets if own.grouping]):
        parts, kept = [own.members[""] for own in coresets], baselines(earlier, None).get("", {})
        return _resampled(parts, header, design, options, kept).with_notes(notes)

    grouping, renamed = Grouping.union(groupings)
    held = {
        *design.keep,
        *design.columns,
        *(n for e in design.computed.values() for n in e.columns),
    }
    types = {name: _type(name, coresets) for name in grouping.names if name not in held}
    by_key, kept_by_key = defaultdict(list), baselines(earlier, grouping)
    for own, keys in zip(coresets, renamed, strict=True):
        for key, member in own.members.items():
            by_key[keys[key]].append(replace(member, table=member.table.drop_columns([*types])))

    def merged(key: str) -> CoresetRecord:
        first, *others = parts = by_key[key]
        is_ready = not others and first.design.features == design.features
        if is_ready and len(first) <= (options.size or len(first)):
            return rebased(first, kept_by_key.get(key, {}))
        own_header, own = _combined(parts, options)
        own = replace(own, features=design.features)  # in one order for all the groups
        return _resampled(parts, own_header, own, options, kept_by_key.get(key, {}))

    members = dict(zip(by_key, map_fits(merged, by_key), strict=True))
    return GroupedRecords.of(grouping, members, design, header, types).with_notes(notes)


def _type(name: str, coresets: Sequence[AnyCoreset]) -> pa.DataType:
    """The type of a column of groups. Where one coreset has text, another may know better."""
    kinds = {own.table[name].type for own in coresets}
    return common_type(kinds - {pa.string()} or kinds)


def _combined(coresets: Sequence[AnyCoreset], options: MergeOptions) -> tuple[Header, Design]:
    """The first header and design, with the counts, identities and filter of all."""
    headers, first = [own.header for own in coresets], coresets[0].design
    # If any part has weights, so has the union: its standard errors depend on that.
    weighted = next((own.design for own in coresets if own.design.weights), first)
    design = replace(
        first,
        weights=weighted.weights,
        expressions={**weighted.expressions, **first.expressions},
        where=first.where if all(own.design.where == first.where for own in coresets) else None,
    )
    header = replace(
        headers[0],
        rows=sum(header.rows for header in headers),
        rows_dropped=sum(header.rows_dropped for header in headers),
        dropped_for=all_causes(header.dropped_for for header in headers),
        seed=int(options.seed),
        method="uniform" if any(h.method == "uniform" for h in headers) else headers[0].method,
        wanted_size=int(options.size or max(header.wanted_size for header in headers)),
        parts=tuple(part for header in headers for part in header.parts),
        files=[file for header in headers for file in header.files][-MOST_FILES:],
        contents=[own for header in headers for own in header.contents][-MOST_CONTENTS:],
        inputs=tuple(file for header in headers for file in header.inputs),
        snapshots=tuple(each for header in headers for each in header.snapshots),
    )
    return header, design


def _filter_notes(coresets: Sequence[AnyCoreset]) -> list[Note]:
    filters = dict.fromkeys(own.design.where or "no filter" for own in coresets)
    if len(filters) == 1 or all(own.header.files for own in coresets):  # files are checked
        return []
    return [
        Note(f"made under different filters ({listing(filters)}); a row in several counts twice")
    ]


def _resampled(
    coresets: Sequence[CoresetRecord],
    header: Header,
    design: Design,
    options: MergeOptions,
    firsts: Baselines,
) -> CoresetRecord:
    parts = header.parts
    own_layouts, factors = zip(*(in_design(own, design) for own in coresets), strict=True)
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
    quick = with_levels_eliminated(factor, union.z)
    survey = Survey(layout, quick, tally, union.z.shifted(block.origin), pilot)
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
        anchors, outcome = anchors_at(survey, pilot_fits(survey, problem), len(kept)), "full"

    known = {note for own in own_layouts for note in own.doubts()}
    earlier = numbers(table[PROBABILITY].combine_chunks(), PROBABILITY)
    return CoresetRecord(
        table=with_weights(table, weights, earlier * chances),
        header=header,
        given_problem=problem,
        input_notes=[*(note for note in whole.doubts() if note not in known), *problem.notes],
        layout=whole,
        factor=factor,
        scales=problem.scales,
        calibration=calibration,
        distortion=distortion,
        anchoring=union_anchoring(coresets, union, anchors, outcome),
    )


def _positions(own: Layout, whole: Layout) -> Ints:
    if (positions := own.positions_in(whole)).min() < 0:
        feature, level = own.level_at(int(positions.argmin()))
        raise InputError(
            f"cannot merge: the level {level!r} of {feature.name!r} is a number in one coreset, "
            "and the others spell that number in several ways. Store the column as text"
        )
    return positions


def check_mergeable(coresets: Sequence[AnyCoreset], names: Sequence[str]) -> None:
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
    _check_moments(coresets, names)
    owners: dict[str, str] = {}
    for coreset, name in zip(coresets, names, strict=True):
        identities = (*coreset.header.parts, *coreset.header.files)
        if other := next((owners[key] for key in identities if key in owners), None):
            problem = "cover some of the same rows, which a merge would count twice"
            if any(each.design.where for each in coresets):
                problem = "read the same file, and their filters may both pass a row. Reduce it "
                problem += "once, with the filters joined by `or`"
            raise InputError(f"{other} and {name} {problem}")
        owners |= dict.fromkeys(identities, name)


def are_alike(one: AnyCoreset, other: AnyCoreset) -> bool:
    """Whether two coresets are of one problem, whatever rows they stand for."""
    return _aspects(one) == _aspects(other)


def _check_moments(coresets: Sequence[AnyCoreset], names: Sequence[str]) -> None:
    """A date counts in days and a timestamp in seconds. An old file may not say which it had."""
    firsts: dict[str, tuple[str, str]] = {}
    for coreset, name in zip(coresets, names, strict=True):
        design = coreset.design
        operands = (own for each in design.computed.values() for own in each.operands)
        kinds = design.moments | {own.name: own.kind for own in operands if own.kind in MOMENTS}
        for column, kind in kinds.items():
            other, expected = firsts.setdefault(column, (name, kind))
            if kind != expected:
                raise InputError(
                    f"cannot merge: the column {column!r} is a {expected} in {other}, "
                    f"and a {kind} in {name}; give it one type"
                )


def _aspects(coreset: AnyCoreset) -> dict[str, object]:
    header, design = coreset.header, coreset.design
    kinds, expressions = {"ordinal": "category"}, [*design.computed.values()]
    expressions += coreset.grouping.design.computed.values() if coreset.grouping else ()
    return {
        "targets": sorted(design.targets),
        "features": sorted(f"{f.name} ({kinds.get(f.kind, f.kind)})" for f in design.features),
        "groups by": coreset.grouping and coreset.grouping.names,
        "offset": design.offset,
        "classes": sorted((own.target, own.other, own.event) for own in design.classes),
        "interactions": sorted([p.name for p in f.parts] for f in design.sparse if f.categories),
        "time zones": sorted({zone for each in expressions for zone in each.clocks}),
        "missing values": sorted(set(map(str, design.na_values))),
        "intercept setting": design.intercept,
        "baselines": "none" if design.baselines.rule == "none" else "one for each category",
        "loss": sorted(header.losses),
        "penalty": sorted(header.penalties),
    }
