"""Fit on a coreset what `solve` or `fit` asks for: its own model, or any other of its columns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dcoreset.api.inputs import grouping_of, passes_over, retrying_with_signs, with_classes
from dcoreset.errors import GuaranteeWarning, InputError, NoRows, Note, listing, warn_of
from dcoreset.maths.algebra.matrix import Ints
from dcoreset.maths.solvers.audit import FROM_FACTOR
from dcoreset.methods.coreset.baselines import as_chosen
from dcoreset.methods.coreset.recasting import Recasting
from dcoreset.methods.coreset.sizes import guarantee_gap
from dcoreset.methods.coreset.solve import solve
from dcoreset.methods.covariance.estimate import check_has_covariance, with_estimated_covariances
from dcoreset.options import SolveOptions, as_list
from dcoreset.options.names import matches
from dcoreset.options.reading import ReadOptions
from dcoreset.results.coreset import AnyCoreset, CoresetRecord, GroupedRecords
from dcoreset.results.grouped_models import AnyModels, GroupedModels, map_models, notes_of
from dcoreset.results.model import ModelRecord, of_coreset_rows, with_notes
from dcoreset.sources.base import Source
from dcoreset.sources.columns.cells import taken
from dcoreset.sources.expressions.expression import names_in
from dcoreset.sources.memory.tables import arrow_source
from dcoreset.table.baselines import parse_baselines
from dcoreset.table.design import (
    PROBABILITY,
    WEIGHT,
    BaselineChoice,
    Classes,
    Design,
    Feature,
    signed_classes,
)
from dcoreset.table.grouping import Grouping, rows_by_code
from dcoreset.table.problem import Problem
from dcoreset.table.records import with_column
from dcoreset.table.terms import Terms, choose_features, match_column, match_columns
from dcoreset.threads import map_fits

_FOR_ANY_MODEL = Note.info(
    "the coreset has no target, so it is far less accurate than one that is built for this model"
)


def models_of(record: AnyCoreset, options: SolveOptions) -> AnyModels:
    """Fit a coreset, and raise the warnings that `reduce` has not raised already."""
    header, built = record.header, record.given_problem or record.header
    problem = Problem.parse(
        built.losses if options.loss is None else options.loss,
        built.penalties if options.penalty is None else options.penalty,
    )
    if options.covariance is not None:
        check_has_covariance(problem)
    models = retrying_with_signs(partial(_models, record, problem, options))
    if record.design.weights == WEIGHT:  # it is a coreset of a coreset
        models = map_models(of_coreset_rows, models)
    warned = {note for own in record.members.values() for note in own.notes}
    news = map_models(
        lambda m: replace(m, notes=tuple(n for n in m.notes if n not in warned)), models
    )
    warn_of(notes_of(news))
    if not record.design.targets:
        return map_models(lambda m: m if m.exact else with_notes(m, _FOR_ANY_MODEL), models)
    gap = guarantee_gap(header, problem)
    each = models.templates if isinstance(models, GroupedModels) else models
    if gap is None or all(model.certificate == FROM_FACTOR for model in each):
        return models
    warn_of([gap], GuaranteeWarning)
    return map_models(lambda m: m if m.certificate == FROM_FACTOR else with_notes(m, gap), models)


def _models(
    record: AnyCoreset, problem: Problem, options: SolveOptions, classes: Sequence[Classes]
) -> AnyModels:
    record, notes = _with_kept_numbers(record, options)
    source = _source(record, options.where)
    design = _design(record, source, problem, options, classes, notes)
    is_own = design == record.design
    choice = None if options.baseline is None else parse_baselines(options.baseline, design)
    problem.check_baselines(replace(design, baselines=choice or design.baselines))
    fitting = _Fitting(source, design, is_own, problem, options, choice, notes)
    if isinstance(record, GroupedRecords):
        return fitting.of_members(record)
    if (grouping := grouping_of(source, design, options.by)) is None:
        return fitting.of_rows(Recasting(record), fitting.passing(record))
    return fitting.by_group(record, grouping)


@dataclass(frozen=True)
class _Fitting:
    """One model, to fit on a coreset's rows, or on those of each group."""

    source: Source
    design: Design
    is_own: bool  # whether that is the design that the coreset was built for
    problem: Problem
    options: SolveOptions
    baselines: BaselineChoice | None
    notes: Sequence[Note]

    def passing(self, coreset: CoresetRecord) -> Ints | None:
        """Find the rows that pass the filter. None stands for all of the table's."""
        if (where := self.source.where) is None:
            return None
        [batch] = coreset.table.combine_chunks().to_batches()
        if not len(rows := np.flatnonzero(where.condition(batch).holds(len(batch)))):
            raise where.no_match("the coreset")
        return rows

    def of_rows(self, recasting: Recasting, rows: Ints | None) -> list[ModelRecord]:
        own, recast = recasting.original, None
        if rows is not None or not self.is_own:
            own = (recast := recasting(self.design, rows)).coreset
        own = as_chosen(own, self.baselines) if self.baselines else own
        # An uncalibrated coreset is made to see what its rows give, so by default it shows that.
        is_named = self.options.target is not None or self.options.features is not None
        from_factor = recast.has_table_factor if recast else is_named or own.calibration != "none"
        models = solve(own, replace(self.problem, scales=own.scales), from_factor, recast)
        if self.options.covariance is not None:
            models = with_estimated_covariances(own, models, self.options)
        return [with_notes(model, *self.notes) for model in models]

    def by_group(self, coreset: CoresetRecord, grouping: Grouping) -> GroupedModels:
        """Fit each group that the rows of one coreset fall into."""
        rows, recasting = self.passing(coreset), Recasting(coreset)
        rows = np.arange(len(coreset)) if rows is None else rows
        [batch] = taken(coreset.table, rows).combine_chunks().to_batches()
        levels, codes = grouping.code_rows(batch, {})
        grouping, order = grouping.knowing(levels)
        members = rows_by_code(codes, len(levels))
        fits = (partial(self.of_rows, recasting, rows[members[code]]) for code in order)
        models = _each_group(grouping, dict(zip(grouping.codes, fits, strict=True)), InputError)
        if not (keyless := np.count_nonzero(codes < 0)):
            return models
        note = Note(f"{keyless:,} of the coreset's rows are left out, as they have no group")
        return map_models(lambda model: with_notes(model, note), models)

    def of_members(self, record: GroupedRecords) -> GroupedModels:
        """Fit each group's own coreset. A filter on the groups' columns picks whole ones."""
        names, where = record.grouping.names, self.source.where
        if self.options.by is not None and match_columns(self.options.by, self.source) != names:
            raise InputError(
                f"these coresets are by {listing(names)} already, and --by cannot group them anew. "
                "Use --where, or reduce the table with no --by"
            )
        picks_groups = where is not None and {*where.schema.names} <= {*names}

        def fit(own: CoresetRecord) -> list[ModelRecord]:
            try:
                rows = self.passing(own)
            except NoRows:
                if picks_groups:
                    return []
                raise
            return self.of_rows(Recasting(own), None if picks_groups else rows)

        fits = {key: partial(fit, own) for key, own in record.members.items()}
        return _each_group(record.grouping, fits, NoRows)


def _each_group(
    grouping: Grouping,
    fits: Mapping[str, Callable[[], list[ModelRecord]]],
    tolerated: type[InputError],
) -> GroupedModels:
    """Run the groups' fits, which come by key. A group is left out for a `tolerated` error."""

    def outcome(key: str) -> list[ModelRecord] | str:
        try:
            return fits[key]()
        except InputError as error:
            if isinstance(error, tolerated) and signed_classes(error) is None:
                return str(error)
            raise InputError(f"in the group {grouping.describe(key)}: {error}") from None

    found = dict(zip(fits, map_fits(outcome, fits), strict=True))
    failures = {key: own for key, own in found.items() if isinstance(own, str)}
    models = {grouping.codes[k]: own for k, own in found.items() if own and isinstance(own, list)}
    if not models:
        cause = next(iter(failures.values()), "no rows of the coreset are in one")
        raise InputError(f"no group could be fitted: {cause}")
    return replace(GroupedModels.of_codes(grouping, models), failures=failures)


def raw_rows(record: AnyCoreset) -> pa.Table:
    """Return a coreset's rows without their computed columns, which a model must compute itself."""
    crossed = (feature.name for feature in record.design.sparse if feature.categories)
    computed = {*record.design.expressions, *crossed} - {WEIGHT}
    return record.table.select([name for name in record.table.column_names if name not in computed])


def _source(record: AnyCoreset, where: str | None) -> Source:
    """Show a coreset as the table that it came from, with any filter bound to its columns."""
    table = raw_rows(record).drop_columns([WEIGHT, PROBABILITY])
    source = replace(arrow_source(table, {}), title="the coreset")
    if where is None:
        return source
    from dcoreset.sources.expressions.filter import Filter

    reading = ReadOptions(na_values=record.design.na_values)
    return replace(source, where=Filter.bind(where, source.schema, reading))


def _design(
    record: AnyCoreset,
    source: Source,
    problem: Problem,
    options: SolveOptions,
    classes: Sequence[Classes],
    notes: list[Note],
) -> Design:
    """Make the design that the options ask for, and add to `notes`. The defaults are its own."""
    surveyed, terms = record.design, Terms(source)
    for name in (*surveyed.expressions, *(own.name for own in surveyed.features)):
        with suppress(InputError):  # so that another spelling of a term gets this one
            terms.names(name)
    targets = match_columns(options.target, terms) or surveyed.targets
    if not targets:
        raise InputError("this coreset has no target: name the response column with --target")
    offset = match_column(options.offset, terms, "the offset")
    if offset is None and {*targets} <= {*surveyed.targets}:
        offset = surveyed.offset
    elif offset is None and surveyed.offset is not None:
        notes.append(Note.info(f"the offset {surveyed.offset!r} is left out with its target"))
    if offset in targets:
        raise InputError(f"{offset!r} cannot be the offset as well as the target")
    taken = [*targets, *as_list(offset)]
    design = replace(
        surveyed,
        features=_features(surveyed, terms, options, taken, notes),
        targets=tuple(targets),
        offset=offset,
        classes=tuple(own for own in (*surveyed.classes, *classes) if own.target in targets),
        domain=problem.domain,
        where=" and ".join(_parts(surveyed.where, source.where)) or None,
    )
    if not (design.features or design.intercept):
        raise InputError("with no features and no intercept, there is nothing to fit")
    named = (own for own in surveyed.baselines.levels if own[0] in design.labelled)
    design = replace(design, baselines=replace(surveyed.baselines, levels=tuple(named)))
    design = terms.computing(design, [n for n in design.columns if n not in surveyed.columns])
    if design.targets == surveyed.targets:
        return design
    with passes_over(source, ReadOptions(engine="local")) as passes:
        design = with_classes(passes, design)
    notes += (note for note in passes.notes if note.kind != "dropped")
    return design


def _parts(*filters: Any) -> list[str]:
    given = [str(own) for own in filters if own is not None]
    return [f"({own})" for own in given] if len(given) > 1 else given


def _features(
    surveyed: Design, terms: Terms, options: SolveOptions, taken: Sequence[str], notes: list[Note]
) -> tuple[Feature, ...]:
    """Choose the features. Those that were surveyed keep their kinds, unless made categories."""
    own = {feature.name: feature for feature in surveyed.features}
    categories = match_columns(options.categorical, terms)
    if options.features is None:
        names = _default_features(surveyed, terms, options, taken, notes)
    else:
        names = match_columns(options.features, terms)
    names = list(dict.fromkeys([*names, *categories]))
    if both := [name for name in names if name in taken]:
        raise InputError(f"{listing(both)} cannot be a feature as well as the target or the offset")
    fresh = [n for n in names if n not in own or own[n].factors & {*categories} - surveyed.labelled]
    chosen, more = choose_features(terms, fresh, None, (), (), [*surveyed.labelled, *categories])
    notes += more
    return tuple({**own, **{each.name: each for each in chosen}}[name] for name in names)


def _default_features(
    surveyed: Design, terms: Terms, options: SolveOptions, taken: Sequence[str], notes: list[Note]
) -> list[str]:
    """List the coreset's own features, but none that makes the groups or gives a target away."""
    new = [name for name in taken if name not in (*surveyed.targets, surveyed.offset)]
    known = terms.computing(surveyed, [name for name in new if name not in surveyed.columns])
    told, groups = {*known.behind(new)}, {*match_columns(options.by, terms)}
    others = [own for own in surveyed.features if own.name not in {*taken, *groups}]
    leaks = [own.name for own in others if told & {*known.behind(p.name for p in own.parts)}]
    if leaks:
        notes.append(
            Note.info(f"used in the target, so left out of the features: {listing(leaks)}")
        )
    return [own.name for own in others if own.name not in leaks]


def _with_kept_numbers(record: AnyCoreset, options: SolveOptions) -> tuple[AnyCoreset, list[Note]]:
    """Read as numbers the kept columns that a text file spelled in its own way, as in 1.50 or NA.

    A coreset holds those as they were written. Only the ones that the options name are looked at.
    """
    table, design, notes = record.table, record.design, []

    def named(*given: Any) -> set[str]:
        texts = (str(text) for own in given for text in as_list(own))
        parts = (part for text in texts for part in names_in(text, table.column_names))
        return {name for part in parts for name in matches(part, design.keep)}

    wanted = named(options.target, options.features, options.offset, options.where)
    wanted -= {*named(options.categorical, options.by), *design.real_columns}
    for name in sorted(name for name in wanted if table[name].type == pa.string()):
        from dcoreset.sources.text.evidence import written_numbers

        if (values := written_numbers(table[name], name, design.na_texts(name))) is not None:
            record = record.with_table(with_column(record.table, name, values))
            notes.append(Note.info(f"{name!r} is kept as text, and is read as numbers"))
    return record, notes
