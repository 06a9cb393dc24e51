"""A symmetric matrix over the levels of some categories, without its zeros.

No row has two levels of one category. So of Z'WZ, that category's square is a diagonal.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, combinations, pairwise

import numpy as np

from dcoreset.maths.algebra import Floats, Ints


def spans(sizes: Sequence[int]) -> list[slice]:
    """Where each category's levels are among all the levels."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


@dataclass(frozen=True)
class Crossings:
    sizes: tuple[int, ...]  # the number of levels in each category
    diagonal: Floats
    pairs: Mapping[tuple[int, int], Floats]  # for two categories in order: levels x levels

    @classmethod
    def of(
        cls, sizes: tuple[int, ...], diagonal: Floats, part: Callable[[slice, slice], Floats]
    ) -> Crossings:
        """`part` gives the entries for two categories' levels."""
        both = combinations(enumerate(spans(sizes)), 2)
        return cls(sizes, diagonal, {(a, b): part(rows, own) for (a, rows), (b, own) in both})

    def __add__(self, other: Crossings) -> Crossings:
        pairs = {pair: table + other.pairs[pair] for pair, table in self.pairs.items()}
        return Crossings(self.sizes, self.diagonal + other.diagonal, pairs)

    def spread(self, positions: Ints, sizes: tuple[int, ...]) -> Crossings:
        """Move level j to `positions[j]`, in categories of these sizes. New levels get zeros."""
        moves = zip(spans(self.sizes), spans(sizes), strict=True)
        places = [positions[old] - new.start for old, new in moves]
        diagonal, pairs = np.zeros(sum(sizes)), {}
        diagonal[positions] = self.diagonal
        for (a, b), table in self.pairs.items():
            pairs[a, b] = np.zeros((sizes[a], sizes[b]))
            pairs[a, b][np.ix_(places[a], places[b])] = table
        return Crossings(sizes, diagonal, pairs)

    def bordered(self, corner: Floats, sums: Floats) -> Floats:
        """The whole matrix, after the dense columns' `corner` and their `sums` by level."""
        split, levels = len(corner), spans(self.sizes)
        whole = np.zeros((split + len(sums),) * 2)
        whole[:split, :split], whole[split:, :split], whole[:split, split:] = corner, sums, sums.T
        inner = whole[split:, split:]
        np.fill_diagonal(inner, self.diagonal)
        for (a, b), table in self.pairs.items():
            inner[levels[a], levels[b]], inner[levels[b], levels[a]] = table, table.T
        return whole
