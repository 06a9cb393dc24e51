"""A design and its levels, as the files of models and coresets hold them. See docs/formats.md."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from dcoreset.options.reading import Marker
from dcoreset.sources.expressions.expression import Expression
from dcoreset.table.design import BaselineChoice, Classes, Design, Feature
from dcoreset.table.interactions import levels_from, packed_levels, stored_levels


def oldest_version(design: Design, is_packed: bool = False) -> int:
    """Return the oldest format version that can hold a design."""
    if is_packed or design.baselines.rule == "none":
        return 6
    if any(each.as_written for own in design.computed.values() for each in own.operands):
        return 4
    if _later_keys(design) or any(feature.categories for feature in design.sparse):
        return 3
    return 2 if any(marker.column is not None for marker in design.na_values) else 1


def to_stored(
    design: Design, levels: Sequence[Any] = (), is_packed: bool = False
) -> dict[str, Any]:
    extents: dict[Feature, dict[str, Any]] = {feature: {"levels": []} for feature in design.sparse}
    pairs = zip(design.sparse, levels, strict=False)
    extents |= {feature: _stored_extent(feature, own, is_packed) for feature, own in pairs}
    choice = design.baselines
    baselines = {"rule": choice.rule, "levels": dict(choice.levels)}
    return {
        "features": [_stored_feature(each) | extents.get(each, {}) for each in design.features],
        "targets": list(design.targets),
        "weights": design.weights,
        "keep": list(design.keep),
        "intercept": design.intercept,
        "na_values": [marker.to_stored() for marker in design.na_values],
        **({} if design.where is None else {"where": design.where}),
        **({} if choice == BaselineChoice() else {"baselines": baselines}),
        **({"absorbed": list(design.absorbed)} if design.absorbed else {}),
        **_later_keys(design),
    }


def design_from(stored: Mapping[str, Any]) -> Design:
    features = tuple(map(_feature_from, stored["features"]))
    baselines = stored.get("baselines", {"rule": None, "levels": {}})
    return Design(
        features,
        tuple(stored["targets"]),
        stored["weights"],
        tuple(stored["keep"]),
        stored["intercept"],
        na_values=tuple(map(Marker.from_stored, stored["na_values"])),
        offset=stored.get("offset"),
        classes=tuple(Classes(**own) for own in stored.get("classes", ())),
        domain=stored.get("domain", "real"),
        expressions={
            name: Expression.from_stored(own) for name, own in stored.get("expressions", {}).items()
        },
        where=stored.get("where"),
        baselines=BaselineChoice(baselines["rule"], tuple(baselines["levels"].items())),
        absorbed=tuple(stored.get("absorbed", ())),
    )


def from_stored(stored: Mapping[str, Any]) -> tuple[Design, tuple[Any, ...]]:
    design = design_from(stored)
    sparse = (feature for feature in stored["features"] if feature["kind"] != "number")
    return design, tuple(map(_extent_from, sparse, design.sparse))


def _stored_extent(feature: Feature, levels: Any, is_packed: bool) -> dict[str, Any]:
    if feature.kind != "vector":
        return packed_levels(levels) if is_packed else stored_levels(levels)
    return {"size": len(levels)} if isinstance(levels, range) else {"levels": list(levels)}


def _extent_from(stored: Mapping[str, Any], feature: Feature) -> Any:
    if feature.kind != "vector":
        return levels_from(stored, feature)
    return range(stored["size"]) if "size" in stored else tuple(stored["levels"])


def _later_keys(design: Design) -> dict[str, Any]:
    """The keys that the third version added, where they are needed."""
    keys = {
        "offset": design.offset,
        "classes": list(map(asdict, design.classes)) or None,
        "domain": None if design.domain == "real" else design.domain,
        "expressions": {n: own.to_stored() for n, own in design.computed.items()} or None,
    }
    return {key: value for key, value in keys.items() if value is not None}


def _stored_feature(feature: Feature) -> dict[str, Any]:
    categories = list(map(_stored_feature, feature.categories))
    extras = {"numbers": list(feature.numbers), "categories": categories, "moment": feature.moment}
    return {"name": feature.name, "kind": feature.kind} | {k: v for k, v in extras.items() if v}


def _feature_from(stored: Mapping[str, Any]) -> Feature:
    categories = tuple(map(_feature_from, stored.get("categories", ())))
    numbers = tuple(stored.get("numbers", ()))
    return Feature(stored["name"], stored["kind"], numbers, categories, stored.get("moment"))
