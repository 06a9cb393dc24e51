"""The model file: one line of versioned JSON for each model. See docs/formats.md."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dcoreset.errors import InputError
from dcoreset.results.coreset_file import check_version
from dcoreset.results.groups import grouping_from, stored_grouping
from dcoreset.results.model import FACTS, FitContext, ModelRecord, beta_of, context_of, of_group
from dcoreset.table.layout import Layout, oldest_version

VERSION = 4
_MOST_COVARIANCES = 1_000  # coefficients: the matrix is then 23 MB of text
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)


def to_dict(model: ModelRecord) -> dict[str, Any]:
    facts, context = {name: getattr(model, name) for name in FACTS}, context_of(model)
    stored = {k: v for k, v in facts.items() if v is not None or k == "penalty"}
    if (matrix := stored.pop("covariance", None)) is not None and len(matrix) <= _MOST_COVARIANCES:
        stored["covariance"] = [
            [None if math.isnan(v) else v for v in row] for row in matrix.tolist()
        ]
    if context.grouping is not None:
        stored |= {"grouping": stored_grouping(context.grouping, [context.key]), "key": context.key}
    return stored | {
        "notes": list(map(str, model.notes)),
        "design": context.layout.to_dict(),
        "version": max(
            oldest_version(context.layout.design),
            oldest_version(context.grouping.design) if context.grouping else 1,
        ),
        "seal": context.seal,
    }


def serialise(models: Iterable[Mapping[str, Any]]) -> bytes:
    """Write a line for each model, in the form that `to_dict` gives."""
    return "".join(json.dumps(model) + "\n" for model in models).encode()


def deserialise(data: bytes, name: str) -> list[ModelRecord]:
    try:
        if stored := list(_json_values(data)):
            return _in_groups([_from_dict(own, name) for own in stored], stored)
        raise ValueError("it is empty")
    except InputError:
        raise
    except _DAMAGE as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{name} is damaged, or is not a coreset or a model: {cause}") from None


def _in_groups(models: list[ModelRecord], stored: Sequence[Mapping[str, Any]]) -> list[ModelRecord]:
    """Each line holds its own group. Lines whose columns and types agree share one Grouping."""
    alike: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for place, own in enumerate(stored):
        if "grouping" in own:
            alike[json.dumps(_with_values(own["grouping"], []))][own["key"]].append(place)
    for places in alike.values():
        each = [stored[first]["grouping"] for first, *_ in places.values()]
        grouping, keys = grouping_from(_with_values(each[0], each), list(places))
        for key, own_places in zip(keys, places.values(), strict=True):
            for place in own_places:
                models[place] = of_group(models[place], grouping, key)
    return models


def _with_values(grouping: Mapping[str, Any], groups: Sequence[Any]) -> dict[str, Any]:
    """A stored grouping with the values of these groups in place of its own."""
    feature = grouping["features"][0] | {"levels": []}
    if "values" in feature:
        feature["values"] = [
            own and own | {"values": [g["features"][0]["values"][j]["values"][0] for g in groups]}
            for j, own in enumerate(feature["values"])
        ]
    return {**grouping, "features": [feature]}


def _json_values(data: bytes) -> Iterator[Any]:
    """One value a line, as written, or reformatted over many."""
    text = data.decode(json.detect_encoding(data))
    while text := text.lstrip():
        value, end = json.JSONDecoder().raw_decode(text)
        yield value
        text = text[end:]


def _from_dict(stored: Mapping[str, Any], name: str) -> ModelRecord:
    check_version(stored["version"], VERSION, name)
    layout = Layout.from_dict(stored["design"])
    values = {key: stored[key] for key in FACTS if key in stored}
    if "covariance" in values:
        values["covariance"] = np.array(values["covariance"], float)
    try:
        model = ModelRecord(**values, _context=FitContext(layout, seal=stored.get("seal")))
    except InputError as error:
        raise ValueError(error) from None
    if not np.isfinite(beta_of(model, layout)).all():
        raise ValueError("a coefficient is not a finite number")
    layout.target(model.target)
    return model
