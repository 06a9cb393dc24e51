"""Results by group: a mapping from each group's value, or its tuple of values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

from dcoreset.errors import printable, require
from dcoreset.results.summary import rows_text
from dcoreset.table.grouping import Grouping

T = TypeVar("T")


class Groups(Mapping[Any, T]):
    """A mapping from each group's value to its result."""

    _rows_read: int | None = None  # by the run that made them, whether or not in one of them

    def __init__(self, grouping: Grouping, items: Mapping[str, T]) -> None:
        self._grouping = grouping
        self._items = {self._name(key): items[key] for key in grouping.ordered(items)}

    @property
    def by(self) -> list[str]:
        """The columns that make the groups."""
        return self._grouping.names

    def __getitem__(self, group: Any) -> T:
        """Look a group up by its value, in any type: True, a date, or the text of either."""
        values = group if isinstance(group, tuple) else (group,)
        name = values[0] if len(values) == 1 else values
        if name not in self._items and (key := self._grouping.key_of(values)) is not None:
            name = self._name(key)
        return self._items[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        groups, rows = f"{len(self):,} groups by {', '.join(self.by)}", rows_text(*self._rows())
        return printable(f"<{type(self).__name__}: {groups}; rows: {rows}>")

    def _rows(self) -> tuple[int, int]:
        """How many rows were used and dropped, in all the groups together."""
        firsts = [flat(own)[0] for own in self.values()]
        used = sum(each.rows for each in firsts)
        read = self._rows_read or used + sum(each.rows_dropped for each in firsts)
        return used, read - used

    def _name(self, key: str) -> Any:
        values = tuple(self._grouping.values(key).values())
        return values[0] if len(values) == 1 else values


def flat(result: Any) -> list[Any]:
    """List every model or evaluation in one result, a list of them, or groups of either."""
    if isinstance(result, Groups):
        return [each for own in result.values() for each in flat(own)]
    return list(result) if isinstance(result, list) else [result]


def tidy_table(rows: Sequence[tuple[Mapping[str, Any], Mapping[str, Any]]]) -> Any:
    """Make a frame of each row's group and figures. A clashing column of groups is marked."""
    pd = require("pandas")
    groups, figures = (pd.DataFrame(list(part)) for part in zip(*rows, strict=True))
    groups = groups.rename(columns={name: f"{name} (group)" for name in figures})
    return pd.concat([groups, figures], axis=1)


def one_or_list(results: Sequence[Any]) -> Any:
    return results[0] if len(results) == 1 else list(results)
