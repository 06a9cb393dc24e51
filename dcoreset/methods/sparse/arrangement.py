"""The order in which the sparse method holds Z's columns: the levels, and then the border.

The *levels* are the columns of categories and of slopes by category, largest feature first. Only
their sparse Hessian is held. The *border* is every other column, and is treated as dense.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcoreset.budgets import BUDGETS
from dcoreset.maths.algebra.codes import spans
from dcoreset.maths.algebra.matrix import Floats, Ints, Mask, Matrix
from dcoreset.maths.algebra.pairs import Entries
from dcoreset.table.design import Feature
from dcoreset.table.layout import Layout

_MOST_BORDER_LEVELS = 256  # each costs a solve


@dataclass(frozen=True)
class Arrangement:
    layout: Layout
    features: tuple[Feature, ...]  # those whose columns are levels
    is_penalised: bool

    @classmethod
    def of(cls, layout: Layout, is_penalised: bool, wants_covariance: bool) -> Arrangement:
        """Arrange a layout. Beside absorbed effects, other categories join the border if they may.

        Only there can a column be found collinear with the effects, or get a standard error.
        """
        design, levels = layout.design, layout.levels_by_name
        features = [own for own in design.sparse if own.kind != "vector"]
        count = sum(len(levels[own.name]) for own in features if own.name not in design.absorbed)
        is_cheap = count <= min(_MOST_BORDER_LEVELS, BUDGETS.border_values / layout.width)
        if design.absorbed and not is_penalised and (wants_covariance or is_cheap):
            features = [own for own in features if own.name in design.absorbed]
        features.sort(key=lambda own: -len(levels[own.name]))
        return cls(layout, tuple(features), is_penalised)

    def __reduce__(self) -> tuple[type[Arrangement], tuple[Layout, tuple[Feature, ...], bool]]:
        """Leave behind what was cached."""
        return Arrangement, (self.layout, self.features, self.is_penalised)

    @cached_property
    def sizes(self) -> list[int]:
        return [len(self.layout.levels_by_name[own.name]) for own in self.features]

    @property
    def count(self) -> int:
        """The number of levels."""
        return sum(self.sizes)

    @cached_property
    def spans(self) -> dict[Feature, slice]:
        """The places of each feature's levels."""
        return dict(zip(self.features, spans(self.sizes), strict=True))

    @cached_property
    def border(self) -> Ints:
        """The border's columns in Z, ascending."""
        others = (own for own in self.layout.design.sparse if own not in self.features)
        sparse = (self.layout.spans[own.name] for own in others)
        return np.r_[(slice(self.layout.dense_width), *sparse)]

    @cached_property
    def columns(self) -> Ints:
        """The column of Z at each place."""
        return np.r_[(*(self.layout.spans[own.name] for own in self.features), self.border)]

    def in_z(self, values: Floats) -> Floats:
        """Put values, one for each place, in the order of Z's columns."""
        ordered = np.empty_like(values)
        ordered[self.columns] = values
        return ordered

    def split(self, z: Matrix) -> tuple[Entries, Floats]:
        """Split some rows of Z into their levels and their border."""
        assert z.sparse is not None
        start, own = z.dense_width, (self.layout.spans[each.name] for each in self.features)
        entries = Entries.of(z.sparse, [slice(s.start - start, s.stop - start) for s in own])
        if not len(sparse := self.border[start:] - start):
            return entries, z.dense
        return entries, np.hstack([z.dense, z.sparse.tocsr()[:, sparse].toarray()])

    def marks(self, features: list[Feature]) -> Mask:
        """Mark the levels of these features."""
        return np.repeat([own in features for own in self.features], self.sizes)

    @cached_property
    def plain(self) -> list[Feature]:
        """The features in which every row has a 1, and that no penalty holds."""
        absorbed = self.layout.design.absorbed
        categories = (own for own in self.features if own.kind != "slopes")
        return [own for own in categories if own.name in absorbed or not self.is_penalised]

    @cached_property
    def whole(self) -> list[Feature]:
        """The plain features that span the ones, and are solved for with all their levels free.

        Holding one level at zero would make the system ill-conditioned, so that is done last.
        """
        return [own for own in self.plain if self.layout.baselines(own).sum() <= 1]

    @cached_property
    def free(self) -> Mask:
        """The places whose coefficients are solved for."""
        layout, design = self.layout, self.layout.design
        free = np.arange(layout.width) <= len(design.numeric)
        free[0] = design.intercept and not self.whole
        for feature in design.sparse:
            free[layout.spans[feature.name]] = ~layout.baselines(feature) | (feature in self.whole)
        return free[self.columns]

    def with_baselines(self, beta: Floats, weights: Floats) -> Floats:
        """Shift each whole feature's effects, so that its baseline or else its mean is zero.

        The intercept takes that up, if `beta` goes beyond the levels. With none, nothing shifts.
        """
        beta = beta.copy()
        for feature in self.whole if self.layout.design.intercept else ():
            own, baseline = self.spans[feature], self.layout.baselines(feature)
            shares = baseline if baseline.any() else weights[own] / (weights[own].sum() or 1.0)
            beta[own] -= (centre := float(shares @ beta[own]))
            beta[self.count : self.count + 1] += centre
        return beta
