"""The layout of Z: ones, numeric features, offset and targets, then each level or index.

Levels are not known beforehand. Each block has its own layout, and merging takes the union.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from dcoreset.errors import InputError, Note, listing
from dcoreset.maths.algebra.codes import spans
from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.matrix import Ints, Mask
from dcoreset.maths.objectives.deviances import Domain
from dcoreset.maths.objectives.losses import AnyLoss
from dcoreset.maths.objectives.penalties import Penalty
from dcoreset.maths.objectives.regression import Regression
from dcoreset.sources.columns.cells import positions_among, taken
from dcoreset.table.design import Design, Feature
from dcoreset.table.interactions import Dictionary, baseline_cells, sorted_codes
from dcoreset.table.stored_design import from_stored, to_stored

MAX_COLUMNS = 4_200  # for the methods that factor Z
_WIDEST_OFFSET = 10  # as a standard deviation: typical rows' means then differ 20,000 times


def check_width(columns_by_name: Mapping[str, int], numeric: int = 0) -> None:
    """Refuse more numeric features than any method takes, beside so many of each vector's."""
    if (total := numeric + sum(columns_by_name.values())) > MAX_COLUMNS:
        widest = max(columns_by_name, key=columns_by_name.__getitem__, default=None)
        within = f", with the entries of {widest!r}" if widest else ""
        raise InputError(
            f"there are {total:,} features{within}, and the limit is {MAX_COLUMNS:,} design "
            "columns in all; choose some with --features"
        )


@dataclass(frozen=True)
class Layout:
    """A design with its levels, which together give each of Z's columns its place."""

    design: Design
    levels: tuple[Any, ...]  # for each sparse feature: its Dictionary, or a vector's indices

    def checked(self) -> Layout:
        """Refuse a layout that is too wide to factor."""
        if not self.is_too_wide:
            return self
        self.check_numbers()
        sizes = dict(zip(self.design.sparse, self.sizes, strict=True))
        widest = max((own for own in sizes if own.kind != "vector"), key=sizes.__getitem__)
        raise InputError(
            f"the column {widest.name!r} has at least {sizes[widest]:,} levels, and a coreset, a "
            f"quantile, cross-validation or a standard error for each level needs {MAX_COLUMNS:,} "
            "design columns or fewer in all. `fit` takes millions of levels with a smooth loss "
            "(squared, huber, logistic, poisson or tweedie), no --size, and no penalty or l1, l2 "
            "or elastic-net. There, --absorb gives standard errors for the other features. Or "
            "use --by, for a model of each level"
        )

    def check_numbers(self) -> None:
        """Refuse more numbers and vectors' entries than any method takes."""
        check_width(self.vector_sizes, len(self.design.numeric))

    @property
    def vector_sizes(self) -> dict[str, int]:
        sizes = zip(self.design.sparse, self.sizes, strict=True)
        return {feature.name: size for feature, size in sizes if feature.kind == "vector"}

    @property
    def is_too_wide(self) -> bool:
        return len(self.design.numeric) + sum(self.sizes) > MAX_COLUMNS

    @property
    def is_packed(self) -> bool:
        """Whether a file holds the levels in Arrow's form, as they may be very many."""
        return self.is_too_wide or bool(self.design.absorbed)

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

    @property
    def spans(self) -> dict[str, slice]:
        """The columns of each sparse feature, by its name."""
        return dict(
            zip(self.levels_by_name, spans([self.dense_width, *self.sizes])[1:], strict=True)
        )

    @property
    def absorbed(self) -> Mask:
        """The columns of the absorbed levels."""
        marks = [False, *(name in self.design.absorbed for name in self.levels_by_name)]
        return np.repeat(marks, [self.dense_width, *self.sizes])

    @cached_property
    def level_names(self) -> dict[Feature, Sequence[Any]]:
        """The names of the levels that are not absorbed, or a vector's indices, by feature."""
        each = zip(self.design.sparse, self.levels, strict=True)
        pairs = ((f, own) for f, own in each if f.name not in self.design.absorbed)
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
        """The column of each named coefficient."""
        return dict(zip(self.coefficient_names, self.coefficient_columns.tolist(), strict=True))

    @cached_property
    def coefficient_columns(self) -> Ints:
        """The columns that have a named coefficient, in the order of the features."""
        dense = {name: [1 + place] for place, name in enumerate(self.design.numeric)}
        columns = (
            dense.get(own.name) or self.spans[own.name].start + np.flatnonzero(~self.baselines(own))
            for own in self.without_absorbed().design.features
        )
        return np.concatenate([np.zeros(0, np.intp), *columns])

    @cached_property
    def coefficient_names(self) -> list[str]:
        names = []
        for feature in self.without_absorbed().design.features:
            if feature.kind == "number":
                names.append(feature.name)
                continue
            own = compress(self.level_names[feature], (~self.baselines(feature)).tolist())
            start, end = (
                (f"{feature.name}[", "]") if feature.kind == "vector" else (f"{feature.name}=", "")
            )
            names += [f"{start}{level}{end}" for level in own]
        if len(set(names)) < len(names):
            [(twice, _)] = Counter(names).most_common(1)
            raise InputError(f"two coefficients would both be named {twice!r}; rename a column")
        return names

    def baselines(self, feature: Feature) -> Mask:
        """Mark those of a sparse feature's levels whose effect is 0, by definition."""
        if self.design.has_every_level(feature):
            return np.zeros(len(self.levels_by_name[feature.name]), bool)
        if feature.categories:
            return baseline_cells(feature, self.design, self.levels_by_name)
        has_one = self.design.intercept and feature.kind != "vector"
        return (np.arange(len(self.levels_by_name[feature.name])) == 0) & has_one

    @property
    def features(self) -> Ints:
        """The columns that have a coefficient, the intercept included, ascending."""
        return np.append(
            np.zeros(int(self.design.intercept), np.intp), np.sort(self.coefficient_columns)
        )

    @property
    def active(self) -> Ints:
        """The features, then the offset and the targets."""
        return np.append(self.features, np.arange(1 + len(self.design.numeric), self.dense_width))

    def regression(self, target: str, loss: AnyLoss, penalty: Penalty | None = None) -> Regression:
        return Regression(self.features, self.target(target), loss, penalty, offset=self.offset)

    def doubts(self) -> list[Note]:
        """Give a note for each category whose levels differ only in case or spaces."""
        notes = []
        for feature, levels in zip(self.design.sparse, self.levels, strict=True):
            if feature.kind != "vector" and (alike := _spelled_alike(levels)):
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

    def without_absorbed(self) -> Layout:
        """Leave out the absorbed levels, which are the last columns."""
        if not (count := len(self.design.absorbed)):
            return self
        design = replace(self.design, features=self.design.features[:-count], absorbed=())
        return Layout(design, self.levels[:-count])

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
        return Layout(self.design, tuple(united(*pair) for pair in pairs))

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
        """Return a sparse column's feature, and its level's name or its index in a vector."""
        feature = next(f for f in self.design.sparse if column < self.spans[f.name].stop)
        levels, code = self.levels_by_name[feature.name], column - self.spans[feature.name].start
        return feature, levels[code] if feature.kind == "vector" else levels.names[code].as_py()

    def to_dict(self) -> dict[str, Any]:
        return to_stored(self.design, self.levels, self.is_packed)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Layout:
        layout = cls(*from_stored(stored))
        is_packed = any("packed" in feature for feature in stored["features"])
        return layout if is_packed else layout.checked()


def _spelled_alike(levels: Dictionary) -> list[str]:
    """List the names that are the same as another but for case and outer spaces."""
    if all(own.spellings is None for own, _ in levels.factors):
        return []
    import pyarrow.compute as pc

    keys = pc.utf8_lower(pc.utf8_trim_whitespace(levels.names))
    firsts = positions_among(keys, keys)
    alike = np.flatnonzero(np.bincount(firsts)[firsts] > 1)
    return taken(levels.names, alike[np.argsort(firsts[alike], kind="stable")]).to_pylist()


def united(feature: Feature, left: Any, right: Any) -> Any:
    """Join two sets of a feature's levels, or of a vector's indices, in order."""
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
