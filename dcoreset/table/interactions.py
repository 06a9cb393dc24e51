"""Interactions with categories. A *cell* is one level of each, and is written `AA:JFK`."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from unicodedata import normalize

import numpy as np
import pyarrow as pa

from dcoreset.maths.algebra.matrix import Ints
from dcoreset.sources.columns.cells import from_numpy, from_texts
from dcoreset.sources.columns.whole import in_digits
from dcoreset.table.design import Design, Feature

_PART = re.compile(r"((?:[^:\\]|\\.)*):", re.DOTALL)
_FEW_CELLS = 1 << 16  # so many can be counted, with no sorting


def crossed(parts: Sequence[tuple[Ints, pa.Array]]) -> tuple[Ints, pa.Array]:
    """From each category as `labels` gives it, their cells in the same form."""
    if len(parts) == 1:
        return parts[0]
    is_missing = np.any([places < 0 for places, _ in parts], axis=0)
    cells: Ints = np.zeros(np.count_nonzero(~is_missing), np.intp)
    names = [""]
    for places, text in parts:
        found, cells = _distinct(cells * len(text) + places[~is_missing], len(names) * len(text))
        earlier, own = np.divmod(found, max(len(text), 1))
        levels = map(_escaped, text.take(from_numpy(own)).to_pylist())
        names = [f"{names[at]}:{level}" for at, level in zip(earlier.tolist(), levels, strict=True)]
    places = np.full(len(is_missing), -1)
    places[~is_missing] = cells
    return places, from_texts([normalize("NFC", name[1:]) for name in names])


def _distinct(codes: Ints, bound: int) -> tuple[Ints, Ints]:
    if bound > _FEW_CELLS:
        return np.unique(codes, return_inverse=True)
    is_present = np.bincount(codes, minlength=bound) > 0
    return np.flatnonzero(is_present), (np.cumsum(is_present) - 1)[codes]


def _escaped(level: str) -> str:
    return re.sub(r"[:\\]", r"\\\g<0>", level)


def cell_of(levels: Sequence[str]) -> str:
    return levels[0] if len(levels) == 1 else ":".join(map(_escaped, levels))


def levels_in(cell: str, feature: Feature) -> list[str]:
    if len(feature.categories) == 1:
        return [cell]
    return [re.sub(r"(?s)\\(.)", r"\1", part) for part in _PART.findall(cell + ":")]


def baseline_cells(
    feature: Feature, design: Design, levels: Mapping[str, Sequence[str]]
) -> set[str]:
    """The cells that get no coefficient, since the model's lower terms stand for them.

    As in R: a category loses its baseline if the interaction without it is in the model too.
    """
    terms = {each.factors for each in design.features} | (
        {frozenset[str]()} if design.intercept else set()
    )
    cells = {cell: levels_in(cell, feature) for cell in levels[feature.name]}
    first = next(iter(cells), None)
    if first is None:
        return set()
    baselines = {
        place: levels.get(category.name, cells[first][place:])[0]
        for place, category in enumerate(feature.categories)
        if feature.factors - {category.name} in terms
    }
    if not baselines:
        return {first} if frozenset(feature.numbers) in terms else set()
    return {cell for cell, own in cells.items() if any(own[j] == b for j, b in baselines.items())}


def stand_ins(
    unseen: Iterable[str], feature: Feature, levels: Mapping[str, Sequence[str]]
) -> dict[str, str]:
    """For levels or cells that a model lacks, the one whose effect each gets.

    A cell keeps those of its levels that are known, and has the first in place of the others.
    Failing that, it gets the first cell.
    """
    known = levels[feature.name]
    if len(feature.categories) < 2:
        return dict.fromkeys(unseen, known[0])
    cells = {tuple(map(in_digits, levels_in(cell, feature))): cell for cell in known}
    by_place = zip(feature.categories, zip(*cells, strict=True), strict=True)
    choices = [(in_digits(levels.get(each.name, own)[0]), set(own)) for each, own in by_place]

    def stand_in(cell: str) -> str:
        pairs = zip(map(in_digits, levels_in(cell, feature)), choices, strict=True)
        return cells.get(
            tuple(own if own in seen else first for own, (first, seen) in pairs), known[0]
        )

    return {cell: stand_in(cell) for cell in unseen}
