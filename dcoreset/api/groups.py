"""Results by group: a mapping from each group's value, or its tuple of values."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from dcoreset.errors import Note, printable
from dcoreset.maths.algebra.matrix import Ints
from dcoreset.results.summary import grid_html, html_table, rows_text, spelled
from dcoreset.table.grouping import Grouping

T = TypeVar("T")

SHOWN_GROUPS, _SHOWN_COLUMNS = 25, 16


class Groups(Mapping[Any, T]):
    """A mapping from each group's value to its result."""

    def __init__(self, grouping: Grouping, codes: Ints, result: Callable[[int], T]) -> None:
        """`result` gives that of the group at a place among the `codes`, which ascend."""
        self._grouping, self._codes, self._result = grouping, codes, result

    @property
    def by(self) -> list[str]:
        """The columns that make the groups."""
        return self._grouping.names

    @cached_property
    def _places(self) -> dict[Any, int]:
        columns = self._grouping.value_columns(self._codes).values()
        return {
            group_name(values): place for place, values in enumerate(zip(*columns, strict=True))
        }

    def __getitem__(self, group: Any) -> T:
        """Look a group up by its value, in any type: True, a date, or the text of either."""
        values = group if isinstance(group, tuple) else (group,)
        if (place := self._places.get(group_name(values))) is None:
            if not len(found := np.flatnonzero(self._codes == self._grouping.code_of(values))):
                raise KeyError(group_name(values))
            place = int(found[0])
        return self._result(place)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._codes)

    def __repr__(self) -> str:
        groups, rows = f"{len(self):,} groups by {', '.join(self.by)}", rows_text(*self._rows())
        return printable(f"<{type(self).__name__}: {groups}; rows: {rows}>")

    def _repr_html_(self) -> str:
        return html_table(repr(self).strip("<>"), {}) + grid_html(*self._grid(), self.notes)

    def _grid(self) -> tuple[list[str], dict[str, list[str]]]:
        """Lay out the results of the first groups, one to a row."""
        shown, names = range(min(len(self), SHOWN_GROUPS)), self._grouping.levels.names
        keys = (names[self._codes[place]].as_py() for place in shown)
        heads, cells = grid_of(
            {self._grouping.describe(k): flat(self._result(n)) for n, k in enumerate(keys)}
        )
        rest = len(self) - len(shown)
        return heads, cells | ({f"and {rest:,} more groups": [""] * len(heads)} if rest else {})

    @property
    @abstractmethod
    def notes(self) -> tuple[Note, ...]:
        """Each note once, with the groups that it is about."""

    @abstractmethod
    def _rows(self) -> tuple[int, int]:
        """Count the rows that were used and dropped, in all the groups together."""


class Results(list[T]):
    """A list of models or evaluations, which a notebook shows as one table."""

    def _repr_html_(self) -> str:
        notes = dict.fromkeys(note for each in self for note in cast(Any, each).notes)
        return grid_html(
            *grid_of({str(place): [each] for place, each in enumerate(self)}), [*notes]
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


def grid_of(results: Mapping[str, Sequence[Any]]) -> tuple[list[str], dict[str, list[str]]]:
    """Lay out named results, one to a row, by the few figures that each gives of itself."""
    rows = {
        f"{name} [{turn}]" if len(own) > 1 else name: each._figures()
        for name, own in results.items()
        for turn, each in enumerate(own)
    }
    heads = list(dict.fromkeys(head for row in rows.values() for head in row))[:_SHOWN_COLUMNS]
    return heads, {
        name: [spelled(row.get(head, "")) for head in heads] for name, row in rows.items()
    }


def group_name(values: Sequence[Any]) -> Any:
    return values[0] if len(values) == 1 else tuple(values)


def flat(result: Any) -> list[Any]:
    """List every model or evaluation in one result, a list of them, or groups of either."""
    if isinstance(result, Groups):
        return [each for place in range(len(result)) for each in flat(result._result(place))]
    return list(result) if isinstance(result, list) else [result]


def one_or_list(results: Sequence[Any]) -> Any:
    return results[0] if len(results) == 1 else Results(results)
