"""Whether coresets are of one problem, and of different rows."""

from __future__ import annotations

from collections.abc import Sequence

from dcoreset.errors import InputError
from dcoreset.results.coreset import AnyCoreset
from dcoreset.sources.expressions.values import MOMENTS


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
        "loss": sorted(header.losses),
        "penalty": sorted(header.penalties),
    }
