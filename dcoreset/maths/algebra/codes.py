"""The columns of categories, held as each row's codes, so that a row costs the same at any width.

Small categories are fused: a row's *cell* is one number that tells its level in each of them. A
product with the rows is then a lookup in a table of cells, and a sum over the rows a `bincount`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, combinations, pairwise, product
from operator import iadd
from typing import TYPE_CHECKING, Any

import numpy as np

from dcoreset.maths.algebra import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_CELLS = 2048  # a table of these stays in the first cache


def spans(sizes: Sequence[int]) -> list[slice]:
    """Give the slice that each category's levels take up among all the levels."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


@dataclass(frozen=True)
class Crossings:
    """A symmetric matrix over the levels of some categories, stored without its zeros.

    No row has two levels of one category, so that category's own block of Z'WZ is diagonal.
    """

    sizes: tuple[int, ...]  # the number of levels in each category
    diagonal: Floats
    pairs: Mapping[tuple[int, int], Floats]  # for two categories in order: levels x levels

    @classmethod
    def of(
        cls, sizes: tuple[int, ...], diagonal: Floats, part: Callable[[slice, slice], Floats]
    ) -> Crossings:
        """Build the matrix from its diagonal and `part`, which gives two categories' block."""
        both = combinations(enumerate(spans(sizes)), 2)
        return cls(sizes, diagonal, {(a, b): part(rows, own) for (a, rows), (b, own) in both})

    def bordered(self, corner: Floats, sums: Floats) -> Floats:
        """Build the full matrix, led by the dense columns' `corner` and `sums` by level."""
        split, levels = len(corner), spans(self.sizes)
        whole = np.zeros((split + len(sums),) * 2)
        whole[:split, :split], whole[split:, :split], whole[:split, split:] = corner, sums, sums.T
        inner = whole[split:, split:]
        np.fill_diagonal(inner, self.diagonal)
        for (a, b), table in self.pairs.items():
            inner[levels[a], levels[b]], inner[levels[b], levels[a]] = table, table.T
        return whole


@dataclass(frozen=True)
class _Group:
    """Some categories that are fused into one cell number for each row."""

    members: tuple[int, ...]
    sizes: tuple[int, ...]  # the number of levels in each member
    strides: tuple[int, ...]
    starts: tuple[int, ...]  # each member's first level, among all the levels

    def __len__(self) -> int:
        return math.prod(self.sizes)

    @functools.cached_property
    def codes(self) -> Ints:
        """Members x cells: the level within its category."""
        return (
            np.arange(len(self)) // np.array(self.strides)[:, None] % np.array(self.sizes)[:, None]
        )

    @functools.cached_property
    def levels(self) -> Ints:
        """Members x cells: the level among all the levels."""
        return self.codes + np.array(self.starts)[:, None]

    @property
    def span(self) -> slice | None:
        """The levels, if there is one member. It may have millions, and then needs no tables."""
        return slice(self.starts[0], self.starts[0] + len(self)) if len(self.members) == 1 else None

    def codes_of(self, place: int, cells: Ints) -> Ints:
        """Find the codes that some cells have in the member at this place."""
        return cells if self.span else _look_up(self.codes[place], cells)

    def by_cell(self, by_level: Any) -> Any:
        """Add up the values of each cell's levels."""
        return by_level[self.span] if self.span else by_level[self.levels].sum(axis=0)

    @functools.cached_property
    def inner_pairs(self) -> dict[tuple[int, int], Ints]:
        """For each two members, every cell's place in their table of pairs of levels."""
        both = combinations(zip(self.members, self.sizes, self.codes, strict=True), 2)
        return {(a, b): left * size + right for (a, _, left), (b, size, right) in both}

    def sum_by_level(self, by_cell: Floats, out: Floats) -> None:
        """Fill the members' levels in `out`, from a row of `by_cell` for each of its columns."""
        if self.span:
            out[self.span] = by_cell.T
            return
        cells, levels, starts = self._runs
        out[levels] = np.add.reduceat(by_cell.take(cells, axis=1, mode="clip"), starts, axis=1).T

    @functools.cached_property
    def _runs(self) -> tuple[Ints, Ints, Ints]:
        """The cells of each level in turn, those levels, and where each one's cells start."""
        order = np.argsort(self.levels, axis=None, kind="stable")
        levels, starts = np.unique(self.levels.ravel()[order], return_index=True)
        return order % max(len(self), 1), levels, starts


@functools.lru_cache(maxsize=64)
def _groups(sizes: tuple[int, ...]) -> tuple[_Group, ...]:
    fused: list[list[int]] = []
    for category in sorted(range(len(sizes)), key=sizes.__getitem__):
        if fused and math.prod(sizes[c] for c in (*fused[-1], category)) <= _MOST_CELLS:
            fused[-1].append(category)
        else:
            fused.append([category])

    def group(members: list[int]) -> _Group:
        counts = tuple(sizes[member] for member in members)
        strides = tuple(math.prod(counts[:place]) for place in range(len(members)))
        return _Group(tuple(members), counts, strides, tuple(sum(sizes[:own]) for own in members))

    return tuple(group(sorted(members)) for members in fused)


@dataclass(frozen=True)
class Codes:
    sizes: tuple[int, ...]  # the number of levels in each category
    cells: tuple[Ints, ...]  # for each group, each row's cell
    chosen: Ints | None = None  # the levels that have a column, unless all do

    @classmethod
    def of(cls, sizes: Sequence[int], coded: Sequence[tuple[Ints, Ints]]) -> Codes:
        """Encode categories, each given as a table of levels and each row's place in it."""

        def cells(group: _Group) -> Ints:
            own = zip((coded[member] for member in group.members), group.strides, strict=True)
            return _total(_look_up(table * stride, rows) for (table, rows), stride in own)

        return cls(tuple(sizes), tuple(map(cells, _groups(tuple(sizes)))))

    def __len__(self) -> int:
        return len(self.cells[0])

    @property
    def width(self) -> int:
        return sum(self.sizes) if self.chosen is None else len(self.chosen)

    @property
    def values_per_row(self) -> float:
        return len(self.sizes)

    def __matmul__(self, other: Any) -> Any:
        if self.chosen is not None:
            other, given = np.zeros((sum(self.sizes), *other.shape[1:]), other.dtype), other
            other[self.chosen] = given
        return _total(_look_up(g.by_cell(other), cells) for g, cells in self._each)

    def add_product(self, other: Floats, to: Floats) -> None:
        """Add the transpose of `self @ other` to `to`."""
        for column, total in zip(other.T, to, strict=True):
            total += self @ column

    def tdot(self, other: Floats) -> Floats:
        sums = self._sums(other[None])[:, 0] if other.ndim == 1 else self._sums(other.T)
        return sums if self.chosen is None else sums[self.chosen]

    def moments(self, dense: Floats, weights: Floats | None) -> tuple[Floats, Crossings]:
        """Sum the dense columns by level, and the levels by level, for every level."""
        sizes, diagonal = self.sizes, np.zeros(sum(self.sizes))
        pairs: dict[tuple[int, int], Floats] = {}

        def table(pair: tuple[int, int], places: Ints, values: Floats | None) -> Floats:
            shape = sizes[pair[0]], sizes[pair[1]]
            return _counts(places, values, math.prod(shape)).reshape(shape)

        for group, cells in self._each:
            counts = _counts(cells, weights, len(group))
            group.sum_by_level(counts[None], diagonal[:, None])
            pairs |= {pair: table(pair, at, counts) for pair, at in group.inner_pairs.items()}
        pairs |= {pair: table(pair, at, weights) for pair, at in self._outer_pairs()}
        return self._sums(dense.T, weights), Crossings(sizes, diagonal, pairs)

    def gram(self, dense: Floats, weights: Floats | None, corner: Floats) -> Floats:
        """Compute the Gram matrix of `dense` and these columns. `corner` is that of `dense`."""
        sums, crossings = self.moments(dense, weights)
        whole = crossings.bordered(corner, sums)
        if self.chosen is None:
            return whole
        kept = np.append(np.arange(len(corner)), len(corner) + self.chosen)
        return whole.take(kept, axis=0).take(kept, axis=1)

    def quadratic(self, form: Crossings) -> Floats:
        """Compute z'Mz for each row, where M has the diagonal and half the pairs of `form`."""

        def by_cell(group: _Group) -> Floats:
            inner = (form.pairs[pair].take(at) for pair, at in group.inner_pairs.items())
            return group.by_cell(form.diagonal) + sum(inner)

        total = _total(_look_up(by_cell(group), cells) for group, cells in self._each)
        for pair, at in self._outer_pairs():
            total += _look_up(form.pairs[pair].ravel(), at)
        return total

    def mapped(self, function: np.ufunc) -> Codes:
        """Take each entry's size or square, which leaves zeros and ones as they are."""
        return self

    def take(self, rows: Ints | slice) -> Codes:
        return replace(self, cells=tuple(cells[rows] for cells in self.cells))

    def select(self, columns: Ints) -> Codes:
        return replace(self, chosen=columns if self.chosen is None else self.chosen[columns])

    def spread(self, positions: Ints, sizes: Sequence[int]) -> Codes:
        """Move level j to `positions[j]`, in categories of these sizes."""
        starts = [span.start for span in spans(sizes)]
        coded = {
            member: (positions[levels] - starts[member], cells)
            for group, cells in self._each
            for member, levels in zip(group.members, group.levels, strict=True)
        }
        return Codes.of(sizes, [coded[category] for category in range(len(sizes))])

    def by_category(self) -> Iterator[Ints]:
        """Yield each row's column, among all the levels, for one category after another."""
        return (_look_up(levels, cells) for group, cells in self._each for levels in group.levels)

    def codes_in(self, span: slice) -> Ints:
        """Return each row's code in the category that has these levels."""
        group, cells = next(own for own in self._each if span.start in own[0].starts)
        return group.codes_of(group.starts.index(span.start), cells)

    def tocsr(self) -> csr_array:
        from scipy.sparse import csr_array

        count = len(self.sizes)
        levels = np.empty((len(self), count), np.int32)
        for group, cells in self._each:
            own = cells[:, None] + group.starts[0] if group.span else group.levels.T.take(cells, 0)
            levels[:, group.members] = own
        parts = np.ones(levels.size), levels.ravel(), count * np.arange(len(self) + 1)
        whole = csr_array(parts, shape=(len(self), sum(self.sizes)))
        return whole if self.chosen is None else whole[:, self.chosen]

    def toarray(self) -> Floats:
        whole, rows = np.zeros((sum(self.sizes), len(self)), bool), np.arange(len(self))
        for group, cells in self._each:
            whole[group.levels.take(cells, axis=1), rows] = True
        return (whole if self.chosen is None else whole[self.chosen]).astype(float).T

    def hashes(self, scramble: Any) -> Ints:
        return self @ scramble(np.ones(self.width), np.arange(self.width))

    @classmethod
    def concat(cls, parts: Sequence[Codes]) -> Codes:
        cells = zip(*(part.cells for part in parts), strict=True)
        return replace(parts[0], cells=tuple(map(np.concatenate, cells)))

    @property
    def _each(self) -> Iterator[tuple[_Group, Ints]]:
        return zip(_groups(self.sizes), self.cells, strict=True)

    def _sums(self, columns: Floats, weights: Floats | None = None) -> Floats:
        """Sum columns, which are given as rows, by level. The result is levels x columns."""
        sums = np.zeros((sum(self.sizes), len(columns)))
        for group, cells in self._each:
            by_cell = np.empty((len(columns), count := len(group)))
            for place, values in enumerate(columns):
                own = values if weights is None else values * weights
                by_cell[place] = np.bincount(cells, own, count)
            group.sum_by_level(by_cell, sums)
        return sums

    def _outer_pairs(self) -> Iterator[tuple[tuple[int, int], Ints]]:
        """For two categories in different groups, each row's place in their table of pairs."""
        decoded = [
            [(member, group.codes_of(place, cells)) for place, member in enumerate(group.members)]
            for group, cells in (self._each if len(self.cells) > 1 else ())
        ]
        for one, other in combinations(decoded, 2):
            for both in product(one, other):
                (a, left), (b, right) = sorted(both, key=lambda own: own[0])
                places = left * self.sizes[b]
                places += right
                yield (a, b), places


def _look_up(table: Any, places: Ints) -> Any:
    """Index a table by places known to be in range. Clipping is twice as fast as checking."""
    return table.take(places, axis=0, mode="clip")


def _counts(places: Ints, weights: Floats | None, length: int) -> Floats:
    return np.bincount(places, weights, length).astype(float, copy=False)


def _total(fresh: Iterator[Any]) -> Any:
    """Add up fresh arrays in the first one's memory."""
    return functools.reduce(iadd, fresh)
