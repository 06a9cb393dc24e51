"""Model files: a line of JSON for each model, or Parquet for groups. See docs/formats.md."""

from __future__ import annotations

import json
import math
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, cast

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError
from dcoreset.results.coreset_file import check_version, open_parquet, parquet_bytes
from dcoreset.results.grouped_models import NUMBERS, AnyModels, GroupedModels, collected
from dcoreset.results.groups import grouping_from, stored_grouping
from dcoreset.results.model import (
    FACTS,
    FitContext,
    ModelRecord,
    beta_of,
    context_of,
    of_group,
    seal_of,
)
from dcoreset.sources.columns.cells import from_numpy, integers, numbers, taken
from dcoreset.table.layout import Layout
from dcoreset.table.levels import pack, unpack
from dcoreset.table.stored_design import oldest_version

VERSION, PARQUET_VERSION = 6, 5

_MODELS_KEY = b"dcoreset.models"
_TEXTS = "target", "loss", "penalty"
_NOT_SPACE = re.compile(r"\S")
_MOST_COVARIANCES = 1_000  # coefficients: the matrix is then 23 MB of text
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)


def to_dict(model: ModelRecord) -> dict[str, Any]:
    facts, context = {name: getattr(model, name) for name in FACTS}, context_of(model)
    stored = {k: v for k, v in facts.items() if v is not None or k == "penalty"}
    if (matrix := stored.pop("covariance", None)) is not None and len(matrix) <= _MOST_COVARIANCES:
        stored["covariance"] = [
            [None if math.isnan(v) else v for v in row] for row in matrix.tolist()
        ]
    stored |= {"notes": list(map(str, model.notes)), "design": context.layout.to_dict()}
    stored |= {"mean_effects": dict(context.mean_effects)} if context.mean_effects else {}
    if context.effects is not None:
        stored["effects"] = pack({"effect": from_numpy(context.effects)})
    version = oldest_version(context.layout.design, context.layout.is_packed)
    stored |= {"version": version, "seal": context.seal}
    if (grouping := context.grouping) is None:
        return stored
    own = stored_grouping(grouping, np.array([grouping.codes[context.key]]))
    version = max(stored["version"], oldest_version(grouping.design))
    return stored | {"grouping": own, "key": context.key, "version": version}


def to_dicts(models: AnyModels) -> Iterator[dict[str, Any]]:
    """Yield what `to_dict` gives for each model, but without making a record of a group's."""
    if not isinstance(models, GroupedModels):
        yield from map(to_dict, models)
        return
    templates = list(map(to_dict, models.templates))
    stored = stored_grouping(models.grouping, models.groups)
    columns = models.grouping.value_columns(models.groups)
    version = oldest_version(models.grouping.design)
    for place, key in enumerate(stored["features"][0]["levels"]):
        own = templates[models.kinds[place]] | models.numbers(place)
        own |= {"group": {name: values[place] for name, values in columns.items()}, "key": key}
        seal = seal_of(own | {"_context": context_of(models.templates[models.kinds[place]])})
        own |= {"grouping": _part_of(stored, slice(place, place + 1)), "seal": seal}
        yield own | {"version": max(own["version"], version)}


def _part_of(grouping: Mapping[str, Any], some: slice) -> dict[str, Any]:
    """A stored grouping with only some of its groups."""
    [feature] = grouping["features"]
    feature = feature | {"levels": feature["levels"][some]}
    if "values" in feature:
        feature["values"] = [
            own and own | {"values": own["values"][some]} for own in feature["values"]
        ]
    return {**grouping, "features": [feature]}


def serialise(models: Iterable[Mapping[str, Any]]) -> bytes:
    """Write a line for each model, in the form that `to_dict` gives."""
    return "".join(json.dumps(model) + "\n" for model in models).encode()


def deserialise(data: bytes, name: str) -> AnyModels:
    try:
        if data.startswith(b"PAR1"):
            return _from_parquet(data, name)
        if stored := list(_json_values(data)):
            return collected(_in_groups([_from_dict(own, name) for own in stored], stored))
        raise ValueError("it is empty")
    except InputError:
        raise
    except (*_DAMAGE, pa.ArrowException, OSError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{name} is damaged, or is not a coreset or a model: {cause}") from None


def _in_groups(models: list[ModelRecord], stored: Sequence[Mapping[str, Any]]) -> list[ModelRecord]:
    """Each line holds its own group. Lines whose columns and types agree share one Grouping."""
    alike: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for place, own in enumerate(stored):
        if "grouping" in own:
            alike[json.dumps(_part_of(own["grouping"], slice(0)))][own["key"]].append(place)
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
    text, decoder, end = data.decode(json.detect_encoding(data)), json.JSONDecoder(), 0
    while start := _NOT_SPACE.search(text, end):
        value, end = decoder.raw_decode(text, start.start())
        yield value


@lru_cache(1)  # one model of a file after another tends to have the same columns
def _layout_from(design: str) -> Layout:
    return Layout.from_dict(json.loads(design))


def _from_dict(stored: Mapping[str, Any], name: str) -> ModelRecord:
    check_version(stored["version"], VERSION, name)
    layout = _layout_from(json.dumps(stored["design"]))
    values = {key: stored[key] for key in FACTS if key in stored}
    if "covariance" in values:
        values["covariance"] = np.array(values["covariance"], float)
    effects = numbers(unpack(stored["effects"])["effect"], "") if layout.design.absorbed else None
    if (means := stored.get("mean_effects")) is not None:
        means = {f.name: float(means[f.name]) for f in layout.design.sparse if f.kind != "vector"}
    context = FitContext(layout, seal=stored.get("seal"), effects=effects, mean_effects=means)
    try:
        model = ModelRecord(**values, _context=context)
    except InputError as error:
        raise ValueError(error) from None
    if not np.isfinite(beta_of(model, layout)).all():
        raise ValueError("a coefficient is not a finite number")
    layout.target(model.target)
    return model


def parquet_of(models: GroupedModels) -> bytes:
    """Write a row for each model. A template is JSON, in the first row that has it."""
    kinds, templates = models.kinds, models.templates
    used, firsts = np.unique(kinds, return_index=True)
    facts = np.full(len(models), None, object)
    facts[firsts] = [json.dumps(to_dict(templates[kind])) for kind in used]
    names = [list(context_of(own).layout.coefficients) for own in templates]
    terms = pa.array(names, pa.large_list(pa.string())).take(kinds).flatten()
    own = {
        **{n: pa.array([vars(t)[n] for t in templates], pa.string()).take(kinds) for n in _TEXTS},
        "exact": np.array([each.exact for each in templates])[kinds],
        "coef": pa.MapArray.from_arrays(
            models.starts.astype(np.int32), terms, pa.array(models.coef)
        ),
        **{name: vars(models)[name] for name in NUMBERS},
        "_template": kinds,
        "_facts": pa.array(facts, pa.large_string()),
    }
    groups = models.grouping.value_columns(models.groups)
    by = {f"{name} (group)" if name in own else name: _typed(each) for name, each in groups.items()}
    table = pa.table(by | own | {"_group": np.unique(models.groups, return_inverse=True)[1]})
    grouping = stored_grouping(models.grouping, models.groups[models.firsts[:-1]])
    header = json.dumps({"grouping": grouping, "failures": models.failures})
    stamp = json.dumps({"version": PARQUET_VERSION, "checksum": _checksum(table, header)})
    return parquet_bytes(table.replace_schema_metadata({"dcoreset": stamp}), {_MODELS_KEY: header})


def _typed(values: list[Any]) -> pa.Array:
    with suppress(pa.ArrowException, OverflowError):
        return pa.array(values)
    return pa.array(map(str, values), pa.string())


def holds_models(data: bytes) -> bool:
    """Whether a file is of models, and not a coreset. A damaged one may pass for either."""
    with suppress(pa.ArrowException, OSError):
        return not data.startswith(b"PAR1") or _MODELS_KEY in (
            open_parquet(data).metadata.metadata or ()
        )
    return False


def _from_parquet(data: bytes, name: str) -> GroupedModels:
    reader = open_parquet(data)
    metadata, table = reader.metadata.metadata, reader.read().combine_chunks()
    stamp, header = json.loads(metadata[b"dcoreset"]), metadata[_MODELS_KEY].decode()
    check_version(stamp["version"], PARQUET_VERSION, name)
    if stamp["checksum"] != _checksum(table, header):
        raise ValueError("its models are not those that were saved")
    stored = json.loads(header)
    grouping, _ = grouping_from(stored["grouping"], stored["grouping"]["features"][0]["levels"])
    kinds = integers(table["_template"].chunk(0))
    _, firsts, kinds = np.unique(kinds, return_index=True, return_inverse=True)
    facts = taken(table["_facts"].chunk(0), firsts).to_pylist()
    return GroupedModels(
        grouping=grouping,
        groups=integers(table["_group"].chunk(0)),
        templates=[_from_dict(json.loads(own), name) for own in facts],
        kinds=kinds,
        coef=numbers(table["coef"].chunk(0).items, "coef"),
        failures=stored["failures"],
        **{own: cast(Any, numbers(table[own].chunk(0), own)) for own in NUMBERS},
    )


def _checksum(table: pa.Table, header: str) -> int:
    """Of all that is read back: the columns of the groups' values are only for other tools."""
    arrays = [table[name].chunk(0) for name in (*NUMBERS, "_template", "_group")]
    checksum = zlib.crc32("".join([header, *table["_facts"].drop_null().to_pylist()]).encode())
    for array in (*arrays, table["coef"].chunk(0).items):
        checksum = zlib.crc32(numbers(array, "").astype("<f8").tobytes(), checksum)
    return checksum
