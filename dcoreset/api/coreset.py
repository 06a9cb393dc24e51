"""The public Coreset, alone or for each group."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pyarrow as pa

from dcoreset.api.groups import Groups, one_or_list
from dcoreset.api.model import Models, as_models
from dcoreset.api.remodelling import models_of
from dcoreset.errors import Note, printable, require
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.objectives.spelling import CUSTOM
from dcoreset.options import Baselines, Losses, Names, Penalties, SolveOptions
from dcoreset.passes.blockwise import stored_note
from dcoreset.results import coreset_file
from dcoreset.results.coreset import AnyCoreset, CoresetRecord, GroupedRecords, map_members
from dcoreset.results.summary import first_rows_html, grid_html, html_table
from dcoreset.storage.location import PathLike, StorageOptions
from dcoreset.storage.urls import location_of
from dcoreset.table.design import PROBABILITY, WEIGHT
from dcoreset.table.problem import Problem


class CoresetBase:
    """What one coreset, and those of several groups, have in common."""

    def __init__(self, record: AnyCoreset) -> None:
        self._record = record

    @property
    def weights(self) -> Floats:
        """What a solver should weight each row by. They include the input's own weights."""
        return self._record.column(WEIGHT)

    @property
    def probabilities(self) -> Floats:
        """Each row's probability of inclusion."""
        return self._record.column(PROBABILITY)

    @property
    def distortion(self) -> float:
        """A proved bound on the relative error of the squared loss, at every coefficient vector."""
        return self._record.distortion

    @property
    def notes(self) -> tuple[Note, ...]:
        """What was guessed, left out or fell short."""
        return self._record.notes

    @property
    def checks(self) -> list[dict[str, Any]]:
        """What `update` checked of the new data, if it returned this coreset."""
        return [own.to_dict() for own in self._record.checks]

    def to_arrow(self) -> pa.Table:
        return self._record.table

    def to_pandas(self) -> Any:
        require("pandas")
        return self._record.table.to_pandas()

    def to_spark(self, session: Any, restorable: bool = False) -> Any:
        """Make a Spark DataFrame, with vector columns as ML vectors and `_weight` as weights.

        If it is `restorable`, one more column holds the rest of the coreset. `solve`, `fit` and
        `merge` then take the DataFrame, or a table that it was saved as.
        """
        from dcoreset.results.spark import coreset_frame

        return coreset_frame(self._record, session, restorable)

    def save(self, path: PathLike, storage_options: StorageOptions = None) -> None:
        """Write one Parquet file, atomically."""
        location_of(path, storage_options).write(coreset_file.serialise(self._record))

    def solve(
        self,
        loss: Losses | None = None,
        penalty: Penalties | None = None,
        *,
        target: Names | None = None,
        features: Names | None = None,
        categorical: Names | None = None,
        offset: str | None = None,
        where: str | None = None,
        by: Names | None = None,
        baseline: Baselines | None = None,
        covariance: str | None = None,
        weight_kind: str = "sampling",
    ) -> Models:
        """Fit without the table: a Model, or a list for several targets, losses or penalties.

        Each part of the problem defaults to the coreset's own, and `penalty="none"` removes that.
        Terms may use any of its columns. Least squares among the surveyed ones is exact, and any
        other fit has its `excess` and `sampling_errors`. `covariance` asks for standard errors.
        """
        options = SolveOptions(
            loss=loss,
            penalty=penalty,
            target=target,
            features=features,
            categorical=categorical,
            offset=offset,
            where=where,
            by=by,
            baseline=baseline,
            covariance=covariance,
            weight_kind=weight_kind,
        )
        return as_models(models_of(self._record, options))

    def info(self) -> dict[str, Any]:
        """Describe what the coreset stands for, and how well."""
        header, weights = self._record.header, self.weights
        record, design = self._record, self._record.design
        snapshots = [
            {"format": each.format, "table": each.table, "version": each.version}
            for each in header.snapshots
        ]
        members = list(record.members.values())
        grouping, single = record.grouping, record if isinstance(record, CoresetRecord) else None
        return {
            **({"by": grouping.names, "groups": len(members)} if grouping else {}),
            "size": len(self._record),
            "rows": header.rows,
            "rows_dropped": header.rows_dropped,
            "passes": header.passes,
            "target": one_or_list(design.targets) or None,
            "features": [feature.name for feature in design.features],
            "coefficients": max(len(own.layout.features) for own in members),
            "loss": one_or_list(header.losses),
            "penalty": one_or_list(header.penalties) or None,
            "residual_scale": dict(single.scales if single else {}) or None,
            "method": header.method,
            "seed": header.seed,
            "calibration": one_or_list(sorted({own.calibration for own in members})),
            "distortion": record.distortion,
            **({"exact_for": list(single.optima)} if single and single.optima else {}),
            "total_weight": float(weights.sum()),
            "least_weight": float(weights.min()),
            "greatest_weight": float(weights.max()),
            "certain_rows": int((self.probabilities == 1).sum()),
            "version": coreset_file.version_for(self._record),
            **({"where": design.where} if design.where else {}),
            **({"snapshots": snapshots} if snapshots else {}),
        }

    def _repr_html_(self) -> str:
        title = f"Coreset: {len(self._record):,} of {self._record.header.rows:,} rows"
        facts, design = self.info(), self._record.design
        shown = {name: facts.get(name) for name in ("target", "features", "by", "groups", "where")}
        shown |= {"loss": facts["loss"], "penalty": facts["penalty"]} if design.targets else {}
        shown |= {"kept": design.keep or None, "rows dropped": facts["rows_dropped"]}
        shown["distortion"] = f"{self.distortion:.2g}"
        return html_table(title, shown) + first_rows_html(self._record.table, self.notes)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the coreset's file, its notes, and the losses that are the user's own."""
        record = self._record
        given = record.given_problem.losses if record.given_problem else ()
        losses = [loss if str(loss).startswith(CUSTOM) else str(loss) for loss in given]
        notes = list(map(str, record.input_notes))
        return _unpickle_coreset, (coreset_file.serialise(record), losses, notes)


class Coreset(CoresetBase):
    """Real rows of a table, with weights. Get one from `reduce`, `merge` or `load`."""

    _record: CoresetRecord

    def __len__(self) -> int:
        return len(self._record)

    def plot(self) -> Any:
        """Draw the weights, and where the rows lie, in Matplotlib. Needs the `plot` extra."""
        from dcoreset.results.plot import coreset_figure

        return coreset_figure(self._record)

    def _figures(self) -> dict[str, Any]:
        facts = self.info()
        return {name: facts[name] for name in ("size", "rows", "rows_dropped", "distortion")}

    def __repr__(self) -> str:
        header = self._record.header
        rows = f"{len(self):,} of {header.rows:,} rows ({header.rows_dropped:,} more were dropped)"
        purpose = f"{', '.join(header.losses)} loss" if self._record.design.targets else "any model"
        return printable(f"<Coreset: {rows}, {purpose}>")


class CoresetGroups(CoresetBase, Groups[Coreset]):
    """A Coreset for each group. They are saved, solved and merged together."""

    def __init__(self, record: GroupedRecords) -> None:
        CoresetBase.__init__(self, record)
        codes = np.array([record.grouping.codes[key] for key in record.members])
        Groups.__init__(
            self, record.grouping, codes, [*map(Coreset, record.members.values())].__getitem__
        )

    def _repr_html_(self) -> str:
        return CoresetBase._repr_html_(self) + grid_html(*self._grid(), ())

    def _rows(self) -> tuple[int, int]:
        return self._record.header.rows, self._record.header.rows_dropped


def as_coreset(record: AnyCoreset) -> Coreset:
    """Wrap a record for the user. A type checker cannot see `by`, so it is shown a Coreset."""
    return (
        cast(Coreset, CoresetGroups(record))
        if isinstance(record, GroupedRecords)
        else Coreset(record)
    )


def _unpickle_coreset(data: bytes, losses: list[Any], notes: list[Note]) -> Coreset:
    record = coreset_file.deserialise(data, "the pickle")
    problem = Problem.parse(losses, record.header.penalties) if losses else None
    record = map_members(record, lambda key, own: replace(own, given_problem=problem))
    record = record.with_notes(list(map(stored_note, notes)))
    return as_coreset(replace(record, given_problem=problem))


_unpickle_coreset.__module__ = "dcoreset"  # by which a pickle names it, so that it is free to move
