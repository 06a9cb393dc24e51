"""Check new partitions against the coreset that they are about to join. See docs/production.md.

A partition's coreset has its exact counts, means, spreads and levels, and rows that estimate any
loss. So no check reads the table.
"""

from __future__ import annotations

import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcoreset.errors import Drifted, Note, listing
from dcoreset.maths.algebra.matrix import Floats, Rows
from dcoreset.maths.objectives.regression import FittedRegression
from dcoreset.maths.solvers import minimise
from dcoreset.methods.coreset.merge import are_alike
from dcoreset.methods.coreset.recasting import in_design
from dcoreset.options import DriftLimits, UpdateOptions
from dcoreset.results.coreset import AnyCoreset, Check, CoresetRecord
from dcoreset.sources.base import File
from dcoreset.sources.files.readers import fingerprint, map_files, wanted_files
from dcoreset.storage.location import Location
from dcoreset.table.blocks import Cause, encode
from dcoreset.table.design import WEIGHT
from dcoreset.table.problem import Problem
from dcoreset.table.reader import ColumnReader
from dcoreset.threads import driver_algebra, map_fits
from dcoreset.updating.changes import former_partition, partition_of
from dcoreset.updating.reading import Batch
from dcoreset.updating.window import Window

_RECENT = 28  # partitions, whose median size is the usual one
_LEAST_ROWS = 30  # for a mean, a spread or a loss to say anything
_ROWS_PER_COEFFICIENT = 10  # for a model's loss on its own rows to be near that on others
_LEAST_EXPLAINED = 0.1  # a weaker model cannot tell shuffled targets from a poor day
_MOST_TOLD = 8
_LARGEST = 1e300  # JSON has no infinity


@dataclass(frozen=True)
class Checker:
    """The checks of one run, and what is done about those that fail."""

    policy: str
    checks: list[Check]
    reference: _Reference | None = None  # a first run has nothing to compare with

    @classmethod
    def of(cls, held: AnyCoreset | None, files: Sequence[File], options: UpdateOptions) -> Checker:
        """Start with the check of a window's days. `held` is the output as the run found it."""
        if options.on_drift == "ignore":
            return cls(options.on_drift, [])
        limits, checks = DriftLimits.of(options.drift_limits), []
        if (window := Window.of(options.where)) and (
            days := window.missing_days(files)
        ) is not None:
            said = f"{window.column!r} has no files for {listing(map(str, days), 5)}"
            passed = len(days) <= limits.missing_days
            checks.append(Check("days", window.column, 0, len(days), passed, said))
        problem = Problem.parse(options.loss, options.penalty)
        reference = None if held is None else _Reference(held, files, options, problem, limits)
        return cls(options.on_drift, checks, reference)

    def watching(self, batches: Iterable[Batch]) -> Iterable[Batch]:
        """Pass the batches on, and check those that have files that are new to the output."""
        return self.reference.watching(batches, self.checks) if self.reference else batches

    def verdict(self, output: Location) -> list[Note]:
        """Give a note for each of the first checks that failed, or else stop the run."""
        failed = [str(own) for own in self.checks if not own.passed]
        if len(failed) > _MOST_TOLD:
            failed[_MOST_TOLD:] = [f"{len(failed) - _MOST_TOLD:,} more checks failed"]
        if failed and self.policy == "error":
            raise Drifted(
                f"the new data is unlike the old, so {output} is left as it was: "
                f"{'; '.join(failed)}. If it is right, run once with --on-drift warn",
                [own.to_dict() for own in self.checks],
            )
        return [Note(f"drift: {finding}") for finding in failed]


@dataclass(frozen=True)
class _Reference:
    """What the output holds, as new batches are compared with it. Each fact is found once."""

    held: AnyCoreset
    files: Sequence[File]  # all that are there now
    options: UpdateOptions
    problem: Problem
    limits: DriftLimits

    def watching(self, batches: Iterable[Batch], checks: list[Check]) -> Iterator[Batch]:
        known, contents, fresh = {*self.held.header.inputs}, Counter[str](), []
        for batch in batches:
            own = batch.coreset.header.contents if batch.coreset else ()
            contents.update(own)
            if not known.issuperset(batch.inputs):
                files = [self._by_path[e.path] for e in batch.inputs if e.path in self._by_path]
                if files and (batch.coreset or batch.unusable):
                    name = _name(files)
                    checks += (replace(c, partition=name) for c in self._of(batch, files))
                    fresh.append((name, own, _copies(files)))
            yield batch
        for name, own, copies in fresh:
            copies += sum(contents[each] - 1 for each in own)
            said = "it repeats another's rows, or has a file twice"
            checks.append(Check("copies", None, 0, copies, not copies, said, name))

    def _of(self, batch: Batch, files: Sequence[File]) -> Iterator[Check]:
        new, limits = batch.coreset, self.limits
        read = batch.unusable if new is None else new.header.rows + new.header.rows_dropped
        yield from self._rows(read, files)
        if new is None:
            usual = self.held.header.rows_dropped / self._read
            passed = 1 - usual <= limits.missing
            yield Check("missing", None, usual, 1.0, passed, batch.why_empty or "no row is usable")
            return
        if not are_alike(self.held, new):  # a merge will say how, and a rebuild may change it
            return
        yield from self._missing(new, read)
        pairs = self._paired(new)
        yield from self._levels(new, pairs)
        if new.header.rows >= _LEAST_ROWS:
            yield from self._moments(new)
            yield from self._losses(pairs)

    def _rows(self, read: int, files: Sequence[File]) -> Iterator[Check]:
        """Compare the rows in a partition. Those of its other files are estimated from bytes."""
        names = {*map(partition_of, files)}
        whole = sum(file.version.size for name in names for file in self._partitions[name])
        others = whole - sum(file.version.size for file in files)
        found = round((read + others * self._rows_per_byte) / len(names))
        recent = statistics.median(self._held_sizes[-_RECENT:] or [0])
        if usual := round(recent * self._rows_per_byte):
            passed = self.limits.fewer_rows * usual <= found <= self.limits.more_rows * usual
            said = f"it has {found:,} rows, where {usual:,} are usual"
            yield Check("rows", None, usual, found, passed, said)

    def _missing(self, new: AnyCoreset, read: int) -> Iterator[Check]:
        before = self.held.header
        for name in self.held.design.columns:
            causes = [str(Cause(kind, name)) for kind in ("missing", "undefined")]
            found, lost = (
                sum(h.dropped_for.get(c, 0) for c in causes) for h in (new.header, before)
            )
            # An old file has only the total of its dropped rows.
            usual = (lost if before.dropped_for else before.rows_dropped) / self._read
            passed = found / read - usual <= self.limits.missing
            said = f"{name!r} is missing in {found / read:.0%} of its rows, against {usual:.0%}"
            yield Check("missing", name, usual, found / read, passed, said)

    def _moments(self, new: AnyCoreset) -> Iterator[Check]:
        design, limits = self.held.design, self.limits
        found = dict(zip(new.design.dense, zip(*_pooled_moments(new), strict=True), strict=True))
        for name, usual, spread in zip(design.dense, *self._held_moments, strict=True):
            mean, own = found[name]
            rounding = 1e-9 * max(abs(usual), abs(mean))
            if name in design.moments or (own <= rounding and self._may_be_a_key(name)):
                continue  # a time moves on, and so does a column such as the month
            passed = abs(mean - usual) <= limits.mean * spread + rounding
            said = f"the mean of {name!r} is {mean:.4g}, against {usual:.4g}"
            yield Check("mean", name, usual, mean, passed, said)
            passed = max(own, spread) <= limits.spread * min(own, spread) + rounding
            passed |= spread <= rounding  # from a constant, only the mean can be said to move
            said = f"the standard deviation of {name!r} is {own:.4g}, against {spread:.4g}"
            yield Check("spread", name, spread, own, passed, said)

    def _may_be_a_key(self, name: str) -> bool:
        """Whether a column has so few values that each partition may have had only one."""
        values = self.held.table[name].combine_chunks().unique()
        return len(values) <= max(len(self._held_sizes), 2)

    def _paired(self, new: AnyCoreset) -> list[tuple[str, CoresetRecord]]:
        """Pair each of the new groups' coresets with its key in the output, if it has one."""
        keys: Mapping[str, str | None] = {"": ""}
        if new.grouping and self.held.grouping:
            found = self.held.grouping.keys_of(new.grouping.levels)
            keys = dict(zip(new.grouping.codes, found, strict=True))
        pairs = ((keys[key], own) for key, own in new.members.items())
        return [(key, own) for key, own in pairs if key is not None and key in self.held.members]

    def _levels(
        self, new: AnyCoreset, pairs: Sequence[tuple[str, CoresetRecord]]
    ) -> Iterator[Check]:
        total = sum(float(own.factor.totals[0]) for own in new.members.values())
        weights = {f.name: 0.0 for f in self.held.design.categories}
        names = defaultdict[str, list[str]](list)
        for key, own in pairs:
            layout, factor = in_design(own, self.held.members[key].design)
            is_new = layout.positions_in(self.held.members[key].layout) < 0
            for name in weights:
                codes = np.flatnonzero(is_new[span := layout.spans[name]])
                weights[name] += float(factor.totals[span][codes].sum())
                names[name] += layout.levels_by_name[name].take(codes).names.to_pylist()
        if new.grouping:
            known = sum(float(own.factor.totals[0]) for _, own in pairs)
            weights[",".join(new.grouping.names)] = max(total - known, 0.0)
        for name, weight in weights.items():
            which = listing(dict.fromkeys(names[name]), 3) or "new groups"
            said = f"{weight / total:.0%} of its rows have new levels of {name!r}: {which}"
            passed = weight <= self.limits.new_levels * total
            yield Check("levels", name, 0.0, weight / total, passed, said)

    def _losses(self, pairs: Sequence[tuple[str, CoresetRecord]]) -> Iterator[Check]:
        """Score the output's model on the new rows: against its own, and against a constant."""
        each = [
            fits.losses_on(own) for key, own in pairs if (fits := self._last_fits[key]) is not None
        ]
        for place, target in enumerate(self.held.design.targets if each else ()):
            found, constant, usual, usual_constant, weight = np.sum(each, axis=0)[place].tolist()
            if not (weight and usual_constant):
                continue
            found, usual = min(found, _LARGEST), max(usual, 1e-12 * usual_constant)
            said = f"the last model's loss for {target!r} is {found / usual:.3g} times the usual"
            passed = found <= self.limits.loss * usual
            yield Check("loss", target, usual / weight, found / weight, passed, said)
            if constant and (before := 1 - usual / usual_constant) >= _LEAST_EXPLAINED:
                now = max(1 - found / min(constant, _LARGEST), -_LARGEST)
                said = f"the last model explains {now:.0%} of {target!r}, against {before:.0%}"
                yield Check("explained", target, before, now, now >= self.limits.explained, said)

    @cached_property
    def _last_fits(self) -> dict[str, _LastFits | None]:
        members = self.held.members
        return dict(zip(members, map_fits(self._fit, members.values()), strict=True))

    def _fit(self, coreset: CoresetRecord) -> _LastFits | None:
        if len(coreset) < _ROWS_PER_COEFFICIENT * len(coreset.layout.features):
            return None
        problem = Problem(self.problem.losses[:1], self.problem.penalties[:1], coreset.scales)
        return _LastFits.of(coreset, problem)

    @cached_property
    def _held_moments(self) -> tuple[list[float], list[float]]:
        return _pooled_moments(self.held)

    @cached_property
    def _by_path(self) -> dict[str, File]:
        return {file.location.identity: file for file in self.files}

    @cached_property
    def _partitions(self) -> dict[str, list[File]]:
        partitions = defaultdict(list)
        for file in self.files:
            partitions[partition_of(file)].append(file)
        return partitions

    @property
    def _read(self) -> int:
        return self.held.header.rows + self.held.header.rows_dropped

    @cached_property
    def _held_sizes(self) -> list[int]:
        """The bytes that the output has of each partition, in the order of their names."""
        before = replace(self.options, where=self.held.design.where)  # which gave its rows
        wanted, sizes = {*map(id, wanted_files(self.files, before))}, Counter[str]()
        for entry in self.held.header.inputs:
            if (file := self._by_path.get(entry.path)) is None:  # it has gone since
                sizes[former_partition(entry)] += entry.size
            elif id(file) in wanted:
                sizes[partition_of(file)] += entry.size
        return [sizes[name] for name in sorted(sizes)]

    @cached_property
    def _rows_per_byte(self) -> float:
        """The output has each file's bytes on record, but only the total of their rows."""
        return self._read / (sum(self._held_sizes) or 1)


@dataclass(frozen=True)
class _LastFits:
    """A coreset's model of each target, with its mean losses on the coreset's own rows."""

    coreset: CoresetRecord
    origin: Floats
    fits: Sequence[FittedRegression]
    usual: Floats  # targets x 2

    @classmethod
    def of(cls, coreset: CoresetRecord, problem: Problem) -> _LastFits:
        (rows, origin), layout = coreset.rows(), coreset.layout
        with driver_algebra(layout.width):
            regressions = problem.with_scales(layout, rows, origin).regressions(layout)
            fits = [(own, minimise(own, rows, origin).beta) for own in regressions]
        return cls(coreset, origin, fits, _losses(fits, rows) / rows.weights.sum())

    def losses_on(self, new: CoresetRecord) -> Floats:
        """By target: both losses on the rows of known levels, the usual two, and the weight."""
        layout, [batch] = self.coreset.layout, new.table.combine_chunks().to_batches()
        block = encode(
            batch, ColumnReader(replace(layout.design, weights=WEIGHT)), self.origin, layout
        )
        if block.unseen:
            block = block.without(np.concatenate([own.rows for own in block.unseen.values()]))
        weight = block.rows.weights.sum()
        weights = np.full((len(self.fits), 1), weight)
        return np.hstack([_losses(self.fits, block.rows), self.usual * weight, weights])


def _losses(fits: Sequence[FittedRegression], rows: Rows) -> Floats:
    """Sum each model's loss, and that of its mean prediction, which wins on shuffled targets."""
    losses = np.zeros((len(fits), 2))
    for place, (regression, beta) in enumerate(fits if len(rows) else ()):
        flat, plain = np.zeros(len(beta)), replace(regression, penalty=None)
        flat[0] = np.average(rows.z @ beta, weights=rows.weights)
        losses[place] = plain.objective(rows, beta), plain.objective(rows, flat)
    return losses


def _pooled_moments(coreset: AnyCoreset) -> tuple[list[float], list[float]]:
    """Compute the mean and the standard deviation of each dense column, over all the groups."""
    factors = [in_design(own, coreset.design)[1] for own in coreset.members.values()]
    weights, means = [own.totals[0] for own in factors], np.array([own.means for own in factors])
    mean = np.average(means, axis=0, weights=weights)
    squares = np.array([own.deviations for own in factors]) ** 2 + (means - mean) ** 2
    return mean[1:].tolist(), np.sqrt(np.average(squares, axis=0, weights=weights))[1:].tolist()


def _copies(files: Sequence[File]) -> int:
    """Count the files that have another's size and, by a sample, its bytes."""
    sizes = Counter(file.version.size for file in files)
    alike = [file for file in files if sizes[file.version.size] > 1]
    prints = map_files(
        alike, lambda file: (partition_of(file), file.version.size, fingerprint(file))
    )
    return len(prints) - len({*prints})


def _name(files: Sequence[File]) -> str:
    """Name the partition that some files are in, or the first of several."""
    first, others = files[0], len({*map(partition_of, files)}) - 1
    is_alone = partition_of(first) == first.location.identity
    name = str(first) if is_alone else str(first).rpartition("/")[0]
    return name + f" (and {others:,} more)" * bool(others)
