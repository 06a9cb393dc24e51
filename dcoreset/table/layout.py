"""The layout of Z: ones, numeric features, offset and targets, then each level or index.

Levels are not known beforehand. Each block has its own layout, and merging takes the union.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dcoreset.errors import InputError, Note, listing
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.matrix import Ints, Mask
from dcoreset.maths.objectives.deviances import Domain
from dcoreset.maths.objectives.losses import AnyLoss
from dcoreset.maths.objectives.penalties import Penalty
from dcoreset.maths.objectives.regression import Regression
from dcoreset.options.reading import Marker
from dcoreset.sources.expressions.expression import Expression
from dcoreset.table.design import Classes, Design, Feature
from dcoreset.table.interactions import baseline_cells, levels_from, sorted_codes, stored_levels

MAX_COLUMNS = 4_200
_WIDEST_OFFSET = 10  # as a standard deviation: typical rows' means then differ 20,000 times


def check_width(columns_by_name: Mapping[str, int], numeric: int = 0) -> None:
    total = numeric + sum(columns_by_name.values())
    if total <= MAX_COLUMNS:
        return
    limit = f"the limit is {MAX_COLUMNS:,} design columns in all"
    widest = max(columns_by_name, key=columns_by_name.__getitem__, default=None)
    if widest is None or columns_by_name[widest] < numeric:
        raise InputError(f"there are {total:,} features, and {limit}; choose some with --features")
    raise InputError(
        f"the column {widest!r} has at least {columns_by_name[widest]:,} levels or entries, and "
        f"{limit}. If it is an ID, leave it out of --features; --keep carries it along"
    )


@dataclass(frozen=True)
class Layout:
    """A design with its levels, which together give each of Z's columns its place."""

    design: Design
    levels: tuple[Any, ...]  # for each sparse feature: its Dictionary, or a vector's indices

    def checked(self) -> Layout:
        """Refuse a layout that is too wide to fit a model on."""
        counts = {name: len(own) for name, own in self.levels_by_name.items()}
        check_width(counts, len(self.design.numeric))
        return self

    @property
    def dense_width(self) -> int:
        return 1 + len(self.design.dense)

    @property
    def width(self) -> int:
        return self.dense_width + sum(self.sizes)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of columns of each sparse feature."""
        return tuple(map(len, self.levels))

    @property
    def levels_by_name(self) -> dict[str, Any]:
        return {f.name: own for f, own in zip(self.design.sparse, self.levels, strict=True)}

    @cached_property
    def level_names(self) -> dict[Feature, Sequence[Any]]:
        """The names of each sparse feature's levels, or a vector's indices."""
        pairs = zip(self.design.sparse, self.levels, strict=True)
        return {f: own if f.kind == "vector" else own.names.to_pylist() for f, own in pairs}

    def target(self, name: str) -> int:
        return 1 + self.design.dense.index(name)

    @property
    def offset(self) -> int | None:
        return None if self.design.offset is None else 1 + len(self.design.numeric)

    def target_name(self, column: int | None) -> str:
        assert column is not None
        return self.design.dense[column - 1]

    def __getstate__(self) -> dict[str, Any]:
        """Leave the names behind: a task needs no Python object for each level."""
        return {"design": self.design, "levels": self.levels}

    @cached_property
    def coefficients(self) -> dict[str, int]:
        """The column of each named coefficient, in the order of the features."""
        dense = {name: 1 + place for place, name in enumerate(self.design.dense)}
        start, columns = self.dense_width, []
        for feature in self.design.features:
            if feature.kind == "number":
                columns.append((feature.name, dense[feature.name]))
                continue
            own = self.level_names[feature]
            form = "{}[{}]" if feature.kind == "vector" else "{}={}"
            baselines = self._baselines(feature)
            columns += [
                (form.format(feature.name, level), start + place)
                for place, level in enumerate(own)
                if not baselines[place]
            ]
            start += len(own)
        if len(by_name := dict(columns)) < len(columns):
            twice = next(name for name, column in columns if by_name[name] != column)
            raise InputError(f"two coefficients would both be named {twice!r}; rename a column")
        return by_name

    def _baselines(self, feature: Feature) -> Mask:
        if feature.categories:
            return baseline_cells(feature, self.design, self.levels_by_name)
        has_one = self.design.intercept and feature.kind != "vector"
        return (np.arange(len(self.levels_by_name[feature.name])) == 0) & has_one

    @property
    def features(self) -> Ints:
        """The columns that have a coefficient, the intercept included, ascending."""
        return np.array([0] * self.design.intercept + sorted(self.coefficients.values()), np.intp)

    @property
    def active(self) -> Ints:
        """The features, then the offset and the targets."""
        return np.append(self.features, np.arange(1 + len(self.design.numeric), self.dense_width))

    def regression(self, target: str, loss: AnyLoss, penalty: Penalty | None = None) -> Regression:
        return Regression(self.features, self.target(target), loss, penalty, offset=self.offset)

    def doubts(self) -> list[Note]:
        """Give a note for each category whose levels differ only in case or spaces."""
        notes = []
        for feature, levels in self.level_names.items():
            spellings: dict[str, list[str]] = {}
            for level in levels if feature.kind != "vector" else ():
                spellings.setdefault(level.strip().casefold(), []).append(level)
            if alike := [level for own in spellings.values() if len(own) > 1 for level in own]:
                notes.append(
                    Note(
                        f"levels of {feature.name!r} differ only in case or outer spaces, "
                        f"and are kept apart: {listing(alike, 6)}"
                    )
                )
        return notes

    def offset_doubt(self, factor: Factor) -> Note | None:
        """Give a note if a loss with a link has an offset that is too wide to be a logarithm."""
        if self.offset is None or self.design.domain == "real":
            return None
        if (spread := factor.deviations[self.offset]) <= _WIDEST_OFFSET:
            return None
        return Note(
            f"the offset {self.design.offset!r} has a standard deviation of {spread:.3g}, and is "
            "added to the linear predictor as it is. If it is an exposure, give its logarithm"
        )

    def for_targets(self, targets: Sequence[str]) -> Layout:
        """Keep the features, beside other targets and with no weights or carried columns."""
        design = replace(self.design, targets=tuple(dict.fromkeys(targets)), weights=None, keep=())
        classes = tuple(own for own in design.classes if own.target in targets)
        return Layout(replace(design, drop_missing=True, classes=classes), self.levels)

    def within(self, domain: Domain) -> Layout:
        """Require the targets to lie in a domain, as some losses do."""
        return Layout(replace(self.design, domain=domain), self.levels)

    def union(self, other: Layout) -> Layout:
        return self.with_levels_of(other).checked()

    def with_levels_of(self, other: Layout) -> Layout:
        """Join the levels of both, however many they come to."""
        if other.levels == self.levels:
            return self
        pairs = zip(self.design.sparse, self.levels, other.levels, strict=True)
        return Layout(self.design, tuple(_union(*pair) for pair in pairs))

    def positions_in(self, other: Layout) -> Ints:
        """Return where each column is in `other`, or -1 if it is not there."""
        if other.levels == self.levels:
            return np.arange(self.width)
        positions, start = [np.arange(self.dense_width)], self.dense_width
        for feature, own, theirs in zip(self.design.sparse, self.levels, other.levels, strict=True):
            codes = _codes(feature, own, theirs)
            positions.append(np.where(codes < 0, -1, start + codes))
            start += len(theirs)
        return np.concatenate(positions)

    def level_at(self, column: int) -> tuple[Feature, Any]:
        levels = [(feature, name) for feature, own in self.level_names.items() for name in own]
        return levels[column - self.dense_width]

    def to_dict(self) -> dict[str, Any]:
        return to_stored(self.design, self.levels)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Layout:
        return cls(*from_stored(stored)).checked()


def _union(feature: Feature, left: Any, right: Any) -> Any:
    _check_sizes(feature, left, right)
    if left == right or not (left and right):
        return left or right
    if feature.kind == "vector":
        return tuple(sorted({*left, *right}))
    both, _ = left.union(right)
    return both.take(sorted_codes(feature, both))


def _codes(feature: Feature, levels: Any, known: Any) -> Ints:
    _check_sizes(feature, levels, known)
    if feature.kind != "vector":
        return known.find(levels)
    return np.where(np.isin(levels, known), np.searchsorted(known, levels), -1)


def _check_sizes(feature: Feature, left: Sequence[Any], right: Sequence[Any]) -> None:
    if isinstance(left, range) and isinstance(right, range) and left != right:
        raise InputError(
            f"the column {feature.name!r} has vectors of {len(left)} and of {len(right)} values"
        )


def oldest_version(design: Design) -> int:
    """Return the oldest format version that can hold a design. See docs/formats.md."""
    if any(each.as_written for own in design.computed.values() for each in own.operands):
        return 4
    if _later_keys(design) or any(feature.categories for feature in design.sparse):
        return 3
    return 2 if any(marker.column is not None for marker in design.na_values) else 1


def to_stored(design: Design, levels: Sequence[Any] = ()) -> dict[str, Any]:
    extents: dict[Feature, dict[str, Any]] = {feature: {"levels": []} for feature in design.sparse}
    extents |= {f: _stored_extent(f, own) for f, own in zip(design.sparse, levels, strict=False)}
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


def design_from(stored: Mapping[str, Any]) -> Design:
    return Design(
        tuple(map(_feature_from, stored["features"])),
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


def from_stored(stored: Mapping[str, Any]) -> tuple[Design, tuple[Any, ...]]:
    design = design_from(stored)
    sparse = (feature for feature in stored["features"] if feature["kind"] != "number")
    return design, tuple(map(_extent_from, sparse, design.sparse))


def _stored_extent(feature: Feature, levels: Any) -> dict[str, Any]:
    if feature.kind != "vector":
        return stored_levels(levels)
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
