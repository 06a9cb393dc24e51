"""A layout's design and levels as coreset and model files hold them. See docs/formats.md."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, TypeAlias

from dcoreset.options.reading import Marker
from dcoreset.sources.expressions.expression import Expression
from dcoreset.table.design import Design, Feature
from dcoreset.table.outcomes import Classes

Levels: TypeAlias = tuple[Sequence[Any], ...]  # for each sparse feature; of a vector, its indices


def oldest_version(design: Design) -> int:
    """Of the formats that hold it. Missing values by column need the second."""
    if any(each.as_written for own in design.computed.values() for each in own.operands):
        return 4
    if _later_keys(design) or any(feature.categories for feature in design.sparse):
        return 3
    return 2 if any(marker.column is not None for marker in design.na_values) else 1


def to_stored(design: Design, levels: Levels) -> dict[str, Any]:
    extents = {
        feature: {"size": len(own)} if isinstance(own, range) else {"levels": list(own)}
        for feature, own in zip(design.sparse, levels, strict=True)
    }
    return {
        "features": [_stored_feature(each) | extents.get(each, {}) for each in design.features],
        "targets": list(design.targets),
        "weights": design.weights,
        "keep": list(design.keep),
        "intercept": design.intercept,
        "na_values": [marker.to_stored() for marker in design.na_values],
        **({} if design.where is None else {"where": design.where}),
        **_later_keys(design),
    }


def from_stored(stored: Mapping[str, Any]) -> tuple[Design, Levels]:
    features = stored["features"]
    design = Design(
        tuple(map(_feature_from, features)),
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
    )
    sparse = (feature for feature in features if feature["kind"] != "number")
    return design, tuple(range(f["size"]) if "size" in f else tuple(f["levels"]) for f in sparse)


def _later_keys(design: Design) -> dict[str, Any]:
    """Those that the third version added, where they are needed."""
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
