"""Infers the columns' types over all of a table's text files, as first lines only suggest them."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import pyarrow as pa

from dcoreset.errors import InputError, Note, RowError
from dcoreset.options import as_list, named_columns
from dcoreset.options.names import may_mean
from dcoreset.options.reading import ReadOptions, markers_of, na_markers
from dcoreset.sources.base import FilePlan, is_damage
from dcoreset.sources.columns.marks import ASIDE, UNLISTED, marked
from dcoreset.sources.expressions.expression import names_in
from dcoreset.sources.text.chunks import TextSplit
from dcoreset.sources.text.evidence import Evidence
from dcoreset.sources.text.values import Notation

_NOTHING = Evidence()

_UNPROVEN_DOT = "--decimal '.'"  # the one guess that no value bears out


@dataclass(frozen=True)
class GuessedSplit(TextSplit):
    """A split in a text format whose columns' types have to be guessed."""

    notations: Mapping[str, Notation]

    @abstractmethod
    def scan(self, is_open: Callable[[str], bool]) -> Iterator[Mapping[str, Evidence]]:
        """Yield, chunk by chunk, what the cells show of the columns that are still in question."""

    def with_notations(self, notations: Mapping[str, Notation], has_backslashes: bool) -> Self:
        syntax = self.text.syntax
        syntax = syntax.with_backslash() if syntax and has_backslashes else syntax
        return replace(self, text=replace(self.text, syntax=syntax), notations=notations)


@dataclass(frozen=True)
class DraftPlan:
    """A text file's plan, before the types have been inferred over all the table's files."""

    names: tuple[str, ...]
    evidence: Mapping[str, Evidence]
    splits: Sequence[GuessedSplit]
    is_complete: bool  # whether the evidence is of every row
    is_open_ended: bool = False  # whether any row may bring a new column
    aside: frozenset[str] = frozenset()  # a row index, or the fields of JSON's objects
    guesses: Sequence[str] = ()
    notes: Sequence[Note] = ()

    @property
    def delimiter(self) -> str | None:
        syntax = self.splits[0].text.syntax
        return syntax.delimiter if syntax else None

    @property
    def has_backslashes(self) -> bool:
        syntax = self.splits[0].text.syntax
        return syntax is not None and syntax.escapes[0] == "\\"


def infer_types(drafts: Sequence[DraftPlan], options: ReadOptions) -> list[FilePlan]:
    """Finish the plans: one type for each column, and for each file the notation of its columns."""
    if options.decimal and options.decimal == options.thousands:
        raise InputError("the decimal mark and the thousands separator must differ")
    drafts = _with_more_evidence(drafts, options)
    inference = _Inference(drafts, options)
    return list(map(inference.plan, drafts, inference.notations))


def _pooled(found: Iterable[Mapping[str, Evidence]]) -> dict[str, Evidence]:
    pooled: dict[str, Evidence] = {}
    for columns in found:
        for name, evidence in columns.items():
            pooled[name] = pooled[name] + evidence if name in pooled else evidence
    return pooled


def _only(choices: Iterable[str | None]) -> str | None:
    distinct = set(filter(None, choices))
    return distinct.pop() if len(distinct) == 1 else None


def _agreed(notations: Sequence[Notation]) -> Notation:
    """Make the notation that holds for a column in all of its files."""
    decimals, orders = {n.decimal for n in notations}, {n.date_order for n in notations}
    decimal, order = (own.pop() if len(own) == 1 else None for own in (decimals, orders))
    dot_by_default = all(notation.likely_decimal == "." for notation in notations)
    return Notation(decimal, dot_by_default, date_order=order)


@dataclass
class _OpenQuestions:
    """What is still unknown about the columns that the run may use."""

    options: ReadOptions
    seen: dict[str, Evidence]
    decimal_is_known: bool

    @cached_property
    def _named(self) -> tuple[list[str], bool]:
        """The names in the options, whole too: a seeming expression may name a late JSON key."""
        names, any_column = named_columns(self.options)
        parts = (part for name in names for part in name.split(",") if part.strip())
        return [*names, *parts, *self._mentioned()], any_column

    def _mentioned(self) -> list[str]:
        texts = [*named_columns(self.options)[0], *as_list(self.options.where)]
        return [name for text in texts for name in names_in(text, self.seen)]

    def is_open(self, name: str) -> bool:
        evidence, (names, any_column) = self.seen.get(name, _NOTHING), self._named
        if not evidence.shows_type or (evidence.needs_decimal and not self.decimal_is_known):
            return any_column or any(may_mean(given, name, ()) for given in names)
        if evidence.needs_date_order and not self.options.date_order:  # used only if named
            is_named = any(may_mean(given, name, ()) for given in names)
            return is_named or not named_columns(self.options)[0]
        return False

    def remain(self, draft: DraftPlan) -> bool:
        if any(map(self.is_open, self.seen if draft.is_open_ended else draft.evidence)):
            return True
        if not draft.is_open_ended:
            return False
        met = (any(may_mean(given, name, ()) for name in self.seen) for given in self._mentioned())
        return self._named[1] or not all(met)

    def add(self, found: Mapping[str, Evidence]) -> None:
        self.seen = _pooled([self.seen, found])
        self.decimal_is_known |= any(evidence.decimal for evidence in found.values())


def _with_more_evidence(drafts: Sequence[DraftPlan], options: ReadOptions) -> list[DraftPlan]:
    """Read on past the first lines, for as long as that can settle something."""
    if all(draft.is_complete for draft in drafts):
        return list(drafts)
    seen = _pooled(draft.evidence for draft in drafts)
    known = bool(options.decimal or options.thousands) or any(e.decimal for e in seen.values())
    is_comma_taken = all(draft.delimiter in (",", None) for draft in drafts)
    questions = _OpenQuestions(options, seen, known or is_comma_taken)

    def further(draft: DraftPlan) -> DraftPlan:
        if draft.is_complete or not questions.remain(draft):
            return draft
        found = [draft.evidence]
        try:
            for more in (each for split in draft.splits for each in split.scan(questions.is_open)):
                questions.add(more)
                found.append(more)
                if not questions.remain(draft):
                    break
        except Exception as error:  # the first pass meets bad data too, and can say where it is
            if not (isinstance(error, RowError) or is_damage(error)):
                raise
        return replace(draft, evidence=_pooled(found))

    return [d.splits[0].text.file.location.retrying(partial(further, d)) for d in drafts]


@dataclass
class _Inference:
    """The types and notations that the files show between them."""

    drafts: Sequence[DraftPlan]
    options: ReadOptions
    _schemas: dict[object, pa.Schema] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._evidence = _pooled(draft.evidence for draft in self.drafts)
        self._markers = na_markers(self.options)
        self._has_backslashes = any(draft.has_backslashes for draft in self.drafts)
        # JSON leaves out a key whose value is null, even if that is so in a whole file.
        keys = (name for draft in self.drafts if draft.is_open_ended for name in draft.evidence)
        self._keys = tuple(dict.fromkeys(keys))
        # Files with different delimiters come from different writers.
        self._marks: dict[str | None, dict[str, set[str]]] = {}
        for draft in self.drafts:
            by_column = self._marks.setdefault(draft.delimiter, {})
            for name, evidence in draft.evidence.items():
                if evidence.decimal:
                    by_column.setdefault(name, set()).add(evidence.decimal)
        self._has_commas = any("," in own for by in self._marks.values() for own in by.values())
        self.notations = [self._notations(draft) for draft in self.drafts]
        self._fields = {name: self._field(name) for name in self._evidence}

    def _names(self, draft: DraftPlan) -> tuple[str, ...]:
        return self._keys if draft.is_open_ended else draft.names

    def _field(self, name: str) -> pa.Field:
        notation = _agreed([own[name] for own in self.notations if name in own])
        return notation.noted_on(self._evidence[name].guess(name))

    def plan(self, draft: DraftPlan, notations: Mapping[str, Notation]) -> FilePlan:
        names = self._names(draft)
        if (names, draft.aside) not in self._schemas:
            fields = (self._fields[name] for name in names)
            marks = (ASIDE, UNLISTED) if draft.is_open_ended else (ASIDE,)
            schema = pa.schema(marked(f, *marks) if f.name in draft.aside else f for f in fields)
            self._schemas[names, draft.aside] = schema
        guesses = list(draft.guesses)
        if self._given_decimal is None and any(n.decimal == "," for n in notations.values()):
            guesses.append("--decimal ','")
        elif draft.delimiter not in (",", None) and any(
            evidence.needs_decimal and notations[name].decimal is None
            for name, evidence in draft.evidence.items()
        ):
            guesses.append(_UNPROVEN_DOT)
        orders = (n.date_order for name, n in notations.items() if self._evidence[name].ambiguous)
        if self.options.date_order is None and (order := _only(orders)):
            guesses.append(f"--date-order {order}")
        splits = [split.with_notations(notations, self._has_backslashes) for split in draft.splits]
        note = Note if _UNPROVEN_DOT in guesses else Note.info
        notes = [*[note(f"guessed {' '.join(guesses)}", "guess")] * bool(guesses), *draft.notes]
        return FilePlan(self._schemas[names, draft.aside], splits, notes, is_text=True)

    @property
    def _given_decimal(self) -> str | None:
        return self.options.decimal or {",": ".", ".": ","}.get(self.options.thousands or "")

    def _notations(self, draft: DraftPlan) -> dict[str, Notation]:
        """Choose notations by a column's values, else its file's if they agree, else others'."""
        by_column = self._marks[draft.delimiter]
        in_file = {evidence.decimal for evidence in draft.evidence.values()} - {None}
        around = in_file or {mark for marks in by_column.values() for mark in marks}
        doubts_dot = "," in around or (self._has_commas and draft.delimiter not in (",", None))
        dot_by_default = draft.delimiter != ";" and not doubts_dot

        def notation(name: str) -> Notation:
            own = draft.evidence.get(name, _NOTHING)
            decimal = own.decimal or _only(in_file or by_column.get(name) or around)
            if own.decimal is None and draft.delimiter is None:  # JSON's own numbers have dots
                decimal = None
            order = self.options.date_order or own.date_order or self._evidence[name].date_order
            missing = markers_of(self._markers, name, self._evidence)
            return Notation(self._given_decimal or decimal, dot_by_default, missing, order)

        return {name: notation(name) for name in self._names(draft)}
