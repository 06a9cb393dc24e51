"""Sums over the rows for each level and each pair of levels, at any number of levels.

The levels' block of Z'VZ is a diagonal, and an entry for each two levels that share a row. The
categories come largest first, and that first one is kept apart, for a solver to eliminate.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import starmap
from operator import add, iadd
from typing import ClassVar, Generic, Self, TypeVar

import numpy as np
from scipy.sparse import csr_array

from dcoreset.maths.algebra import Floats, Ints
from dcoreset.maths.algebra.codes import Codes, spans
from dcoreset.maths.algebra.compressed import Compressed
from dcoreset.threads import map_fits

T = TypeVar("T")

_THREADED_PAIRS = 500_000


@dataclass(frozen=True)
class Entries:
    """Rows that have one level in each of some categories."""

    sizes: tuple[int, ...]
    codes: Ints  # categories x rows
    values: Floats | None  # what stands in those levels' columns, unless it is always 1

    @classmethod
    def of(cls, sparse: Codes | Compressed, columns: Sequence[slice]) -> Entries:
        """Take the categories that have these columns of a block's sparse part."""
        sizes = tuple(span.stop - span.start for span in columns)
        if isinstance(sparse, Codes):
            return cls(sizes, np.array([sparse.codes_in(own) for own in columns], np.int32), None)
        values = np.zeros((len(columns), sparse.csr.shape[0]))
        codes = np.zeros(values.shape, np.int32)
        for place, span in enumerate(columns):
            own = sparse.csr[:, span].tocoo()  # a slope of zero has no entry
            codes[place, own.row], values[place, own.row] = own.col, own.data
        return cls(sizes, codes, values)

    @classmethod
    def concat(cls, parts: Sequence[Entries]) -> Entries:
        if len(parts) == 1:
            return parts[0]
        values = [part.values for part in parts if part.values is not None]
        codes = np.hstack([part.codes for part in parts])
        return cls(parts[0].sizes, codes, np.hstack(values) if values else None)

    @property
    def levels(self) -> Ints:
        """The codes, as numbers among all the levels."""
        return self.codes + np.array([[own.start] for own in spans(self.sizes)], np.int32)

    def squares(self) -> Entries:
        return self if self.values is None else replace(self, values=self.values**2)

    def __matmul__(self, by_level: Floats) -> Floats:
        def of_category(place: int, span: slice) -> Floats:
            own = by_level[span].take(self.codes[place], axis=0, mode="clip")
            return own if self.values is None else own * self.values[place, :, None]

        return reduce(iadd, starmap(of_category, enumerate(spans(self.sizes))))

    def sums(self, columns: Floats) -> Floats:
        """Sum some columns by level, times the values. Both they and the sums are given as rows."""
        sums = np.empty((len(columns), sum(self.sizes)))
        for place, span in enumerate(spans(self.sizes)):
            codes = self.codes[place].astype(np.intp)
            own = columns if self.values is None else columns * self.values[place]
            for total, column in zip(sums, own, strict=True):
                total[span] = np.bincount(codes, column, self.sizes[place])
        return sums


@dataclass(frozen=True)
class Pairs:
    """What lies above the diagonal in the levels' block of Z'VZ."""

    most_steps: ClassVar[int] = 50_000  # of a solver: a chain of so many levels needs as many

    outer: csr_array  # the first category x the other levels
    inner: csr_array  # the other levels x the other levels

    @classmethod
    def of(cls, entries: Entries, curvatures: Floats) -> Pairs:
        codes, values, others = entries.codes, entries.values, sum(entries.sizes[1:])
        starts = [0, *(own.start for own in spans(entries.sizes[1:]))]

        def table(place: int, height: int) -> csr_array:
            """The pairs of one category with all the later ones. A row's lie side by side."""
            shape = len(curvatures), len(codes) - 1 - place
            rows, columns, data = (
                np.empty(shape, np.int32),
                np.empty(shape, np.int32),
                np.empty(shape),
            )
            for j, later in enumerate(range(place + 1, len(codes))):
                np.add(codes[place], starts[place], out=rows[:, j])
                np.add(codes[later], starts[later], out=columns[:, j])
                data[:, j] = (
                    curvatures if values is None else curvatures * values[place] * values[later]
                )
            return csr_array((data.ravel(), (rows.ravel(), columns.ravel())), (height, others))

        inner = [table(place, others) for place in range(1, len(codes) - 1)]
        return cls(table(0, entries.sizes[0]), reduce(add, inner or [csr_array((others, others))]))

    def __len__(self) -> int:
        return self.outer.nnz + self.inner.nnz

    def __add__(self, other: Pairs) -> Pairs:
        return Pairs(self.outer + other.outer, self.inner + other.inner)

    def to_first(self, others: Floats) -> Floats:
        return self._by_column(self.outer.dot, others)

    def to_others(self, first: Floats, others: Floats) -> Floats:
        outer, inner = self.outer, self.inner
        return self._by_column(lambda y, x: outer.T @ y + inner @ x + inner.T @ x, first, others)

    def squares_to_others(self, first: Floats) -> Floats | float:
        outer = self.outer
        squares = csr_array((outer.data**2, outer.indices, outer.indptr), outer.shape)
        return self._by_column(squares.T.dot, first)

    def _by_column(self, product: Callable[..., Floats], *factors: Floats) -> Floats:
        """SciPy is quicker with one vector at a time, and then several can have threads."""
        is_threaded = len(self) > _THREADED_PAIRS and factors[0].shape[1] > 1
        return np.array(
            list((map_fits if is_threaded else map)(product, *(own.T for own in factors)))
        ).T


@dataclass(frozen=True)
class _Deferred(ABC, Generic[T]):
    """A sum over rows that merges. Rows wait as they are until they are many, beside the levels.

    So a split costs time and memory in proportion to its rows, however many levels there are.
    """

    rows_per_level: ClassVar[float]  # at which the waiting rows are summed

    waiting: tuple[tuple[Entries, Floats], ...]  # the numbers' last axis is the rows
    summed: tuple[T, ...]  # none or one

    @abstractmethod
    def _sum(self, entries: Entries, numbers: Floats) -> T: ...

    @abstractmethod
    def _plus(self, left: T, right: T) -> T: ...

    def merge(self, other: Self) -> Self:
        summed = self.summed + other.summed
        both = (self._plus(*summed),) if len(summed) > 1 else summed
        return replace(self, waiting=self.waiting + other.waiting, summed=both).settled()

    def settled(self) -> Self:
        rows = sum(numbers.shape[-1] for _, numbers in self.waiting)
        is_due = rows and rows >= self.rows_per_level * sum(self.waiting[0][0].sizes)
        return replace(self, waiting=(), summed=(self.total(),)) if is_due else self

    def total(self) -> T:
        if not self.waiting:
            return self.summed[0]
        entries, numbers = zip(*self.waiting, strict=True)
        own = self._sum(
            Entries.concat(entries), numbers[0] if len(numbers) == 1 else np.hstack(numbers)
        )
        return self._plus(self.summed[0], own) if self.summed else own


class LevelSums(_Deferred[Floats]):
    """The sums of some columns by level, as columns x levels."""

    rows_per_level = 0.25

    @classmethod
    def of(cls, entries: Entries, columns: Floats) -> Self:
        return cls(((entries, columns),), ()).settled()

    def _sum(self, entries: Entries, numbers: Floats) -> Floats:
        return entries.sums(numbers)

    def _plus(self, left: Floats, right: Floats) -> Floats:
        return left + right


@dataclass(frozen=True)
class PairSums(_Deferred[Pairs | None]):
    """The sum of the rows' curvatures for each pair of levels, or None if there are too many."""

    rows_per_level = 1.5

    most_pairs: int

    @classmethod
    def of(cls, entries: Entries, curvatures: Floats, most_pairs: int) -> Self:
        if not most_pairs:
            return cls((), (None,), most_pairs)
        return cls(((entries, curvatures),), (), most_pairs).settled()

    def _sum(self, entries: Entries, numbers: Floats) -> Pairs | None:
        return self._if_few(Pairs.of(entries, numbers))

    def _plus(self, left: Pairs | None, right: Pairs | None) -> Pairs | None:
        return None if left is None or right is None else self._if_few(left + right)

    def _if_few(self, pairs: Pairs) -> Pairs | None:
        return pairs if len(pairs) <= self.most_pairs else None
