"""The model file: one line of versioned JSON for each model. See docs/formats.md."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from dcoreset.errors import InputError
from dcoreset.results.coreset_file import check_version
from dcoreset.results.exponents import current_keys
from dcoreset.results.model import FACTS, ModelRecord, facts
from dcoreset.table.grouping import Grouping
from dcoreset.table.layout import Layout

VERSION = 4
_MOST_COVARIANCES = 1_000  # coefficients: the matrix is then 23 MB of text
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)


def to_dict(model: ModelRecord) -> dict[str, Any]:
    stored = {k: v for k, v in facts(model).items() if v is not None or k == "penalty"}
    if (matrix := stored.pop("covariance", None)) is not None and len(matrix) <= _MOST_COVARIANCES:
        stored["covariance"] = [
            [None if math.isnan(v) else v for v in row] for row in matrix.tolist()
        ]
    if model.grouping is not None:
        stored |= {"grouping": model.grouping.to_stored(), "key": model.key}
    return stored | {
        "notes": list(map(str, model.notes)),
        "design": model.layout.to_dict(),
        "version": max(model.layout.version, model.grouping.version if model.grouping else 1),
        "seal": model.seal,
    }


def serialise(models: Iterable[Mapping[str, Any]]) -> bytes:
    """Of models as `to_dict` gives them."""
    return "".join(json.dumps(model) + "\n" for model in models).encode()


def deserialise(data: bytes, name: str) -> list[ModelRecord]:
    try:
        if models := [_from_dict(stored, name) for stored in _json_values(data)]:
            return _with_current_keys(models)
        raise ValueError("it is empty")
    except InputError:
        raise
    except _DAMAGE as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{name} is damaged, or is not a coreset or a model: {cause}") from None


def _with_current_keys(models: list[ModelRecord]) -> list[ModelRecord]:
    if (grouping := models[0].grouping) is None or any(m.grouping != grouping for m in models):
        return models
    keys = current_keys((model.key for model in models), grouping)
    return [m if keys[m.key] == m.key else m.of_group(grouping, keys[m.key]) for m in models]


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
        model = ModelRecord(**values, layout=layout, seal=stored.get("seal"))
    except InputError as error:
        raise ValueError(error) from None
    if not np.isfinite(model.beta(layout)).all():
        raise ValueError("a coefficient is not a finite number")
    layout.target(model.target)
    if "grouping" in stored:
        model = model.of_group(Grouping.from_stored(stored["grouping"]), stored["key"])
    return model
