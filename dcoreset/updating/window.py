"""What a filter still asks of each file's rows, once all that is known of the file has had its say.

A rolling window's filter changes every day, but for a file inside it, what is left stays the same.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from functools import cache
from typing import TypeAlias, cast

import pyarrow as pa

from dcoreset.errors import InputError, NoRows
from dcoreset.options import UpdateOptions
from dcoreset.options.reading import na_markers
from dcoreset.sources.base import File, Source
from dcoreset.sources.expressions.filter import Filter
from dcoreset.sources.expressions.syntax import COLUMN, CONSTANT, Node, parse, unparse
from dcoreset.sources.files.folder_keys import verdict_on_keys
from dcoreset.sources.lakehouse.rows import logged_cells
from dcoreset.sources.lakehouse.table import DataFile, Table
from dcoreset.sources.pruning import with_filter
from dcoreset.updating.reading import CurrentFiles

# Says whether a file's partition makes a condition true, or false. None: its rows decide.
Judge: TypeAlias = Callable[[File], bool | None]
Left: TypeAlias = list[tuple[File, list[Node]]]  # each file, with the conditions still to be tested

_DATE = re.compile(r"\d{4}[-/.]?\d\d[-/.]?\d\d")  # seconds since 1970 match too
_DAY_IN_PATH = re.compile(r"(?<![\da-f])((?:19|20)\d\d)-?([01]\d)-?([0-3]\d)(?![\da-f])")


def tree_of(where: str) -> Node:
    """Parse a filter. Text that is no expression may yet be a column's name."""
    try:
        return parse(where)
    except InputError:
        return Node(COLUMN, value=where)


def residuals(
    current: CurrentFiles, options: UpdateOptions, trusts_keys: bool
) -> list[tuple[File, str | None]]:
    """List the files that may have rows to keep, each with its own filter, or None for all."""
    if options.where is None:
        return [(file, None) for file in current.files]
    conditions = _conjuncts(tree_of(options.where))
    left: Left = [(file, []) for file in current.files]
    for condition in conditions:
        if current.table:
            judge = _by_logged_values(condition, current.table, options)
        else:
            judge = _by_keys(condition, options) if trusts_keys else lambda file: None
        left = [
            (file, own if verdict else [*own, condition])
            for file, own in left
            if (verdict := judge(file)) is not False
        ]
    for edge in filter(_is_edge, conditions):
        left = _by_statistics(edge, left, current, options)
    return [(file, options.where if own == conditions else _joined(own)) for file, own in left]


@dataclass(frozen=True)
class Window:
    """The times that a filter keeps of one column: from any `start` on, and before `end`."""

    column: str
    start: datetime | None
    end: datetime

    @classmethod
    def of(cls, where: str | None) -> Window | None:
        """Find the window in a filter, if that compares a column with a last date."""
        starts, ends = dict[str, datetime](), dict[str, datetime]()
        for edge in filter(_is_edge, _conjuncts(tree_of(where)) if where else ()):
            sides = {arg.op: arg.value for arg in edge.args}
            name, text = sides[COLUMN], str(sides[CONSTANT])
            if (time := _time_in(text)) is None:
                continue
            is_end = edge.op.startswith("<") == (edge.args[0].op == COLUMN)
            if is_end == edge.op.endswith("=") and _DATE.fullmatch(
                text
            ):  # the day itself is before
                time += timedelta(1)
            own, tighter = (ends, min) if is_end else (starts, max)
            own[name] = tighter(own.get(name, time), time)
        return next((cls(name, starts.get(name), end) for name, end in ends.items()), None)

    def missing_days(self, files: Sequence[File]) -> list[date] | None:
        """List its days that no file is for, since the table's first and before today.

        With no start, only the latest days count. Returns None unless the paths name days.
        """
        found = {_day_of(file, self.column) for file in files}
        if not (days := {day for day in found if day}) or None in found:
            return None
        end = min(self.end.date(), date.today())
        latest = max((day for day in days if day < end), default=end)
        start = latest if self.start is None else max(self.start.date(), min(days))
        wanted = (start + timedelta(n) for n in range((end - start).days))
        return [day for day in wanted if day not in days]


def _day_of(file: File, column: str) -> date | None:
    """Find the day that a file is for: in its key for the column, or its folders, or its name."""
    *folders, name = file.location.path.split("/")
    keys = [value or "" for key, value in file.keys.items() if key.casefold() == column.casefold()]
    for text in keys or ["-".join(folders[-3:]), name]:
        if found := _DAY_IN_PATH.findall(text):
            return (time := _time_in("".join(found[-1]))) and time.date()
    return None


def _time_in(text: str) -> datetime | None:
    """Read a date or a time as its clock shows it."""
    try:
        return datetime.fromisoformat(text[:10].replace("/", "-") + text[10:]).replace(tzinfo=None)
    except ValueError:
        return None


def _conjuncts(node: Node) -> list[Node]:
    return [part for arg in node.args for part in _conjuncts(arg)] if node.op == "and" else [node]


def _joined(conditions: Sequence[Node]) -> str | None:
    distinct = tuple(dict.fromkeys(conditions))
    return unparse(Node("and", distinct)) if distinct else None


def _by_keys(condition: Node, options: UpdateOptions) -> Judge:
    text, markers = unparse(condition), na_markers(options)
    verdict = cache(lambda keys: verdict_on_keys(text, dict(keys), markers))
    return lambda file: verdict(tuple(file.keys.items()))


def _by_logged_values(condition: Node, table: Table, options: UpdateOptions) -> Judge:
    where = Filter.bind(unparse(condition), table.schema, options)
    used = [column for column in table.columns if column.name in where.schema.names]

    def verdict(file: File) -> bool | None:
        cells = logged_cells(cast(DataFile, file), used)
        if not cells or len(cells) < len(where.schema):
            return None
        return bool(where.condition(pa.RecordBatch.from_pydict(cells)).holds(1)[0])

    return verdict


def _is_edge(condition: Node) -> bool:
    """Whether it compares a column with a date. No other is worth every footer in every run."""
    sides = {arg.op: arg.value for arg in condition.args}
    is_bound = condition.op in ("<", "<=", ">", ">=") and sides.keys() == {COLUMN, CONSTANT}
    return is_bound and bool(_DATE.match(str(sides[CONSTANT])))


def _by_statistics(edge: Node, left: Left, current: CurrentFiles, options: UpdateOptions) -> Left:
    """Apply a date's bound by the footers. A file inside it loses only its rows with no date."""
    files = [
        file
        for file, own in left
        if edge in own and (current.table or file.location.path.endswith((".parquet", ".pq")))
    ]
    try:
        source = current.source(files, replace(options, where=unparse(edge)))
        inside, outside = (_reached(source, n, options) for n in (edge, Node("not", (edge,))))
    except NoRows:
        inside = outside = set()
    looked_at = {file.location.identity for file in files}
    expired, whole = looked_at - inside, inside - outside
    has_date = Node("not", (Node("is", tuple(edge.columns())),))
    return [
        (file, [has_date if each == edge and name in whole else each for each in own])
        for file, own in left
        if (name := file.location.identity) not in expired
    ]


def _reached(source: Source, condition: Node, options: UpdateOptions) -> set[str]:
    """The files in which some row may meet the condition."""
    try:
        splits = with_filter(source, unparse(condition), options).splits
    except NoRows:
        return set()
    return {split.file.location.identity for split in splits}
