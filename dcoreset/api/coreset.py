"""The public Coreset, and the functions that take one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from dcoreset.api.inputs import read_coreset
from dcoreset.api.model import Models, as_models
from dcoreset.api.returning import one_or_list, warn_of
from dcoreset.errors import GuaranteeWarning
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.objectives.spelling import CUSTOM
from dcoreset.methods.coreset import guarantee
from dcoreset.methods.coreset.merge import merge as merge_records
from dcoreset.methods.coreset.solve import solve as solve_record
from dcoreset.methods.covariance.estimate import check_has_covariance, with_estimated_covariances
from dcoreset.options import (
    CovarianceOptions,
    Losses,
    MergeOptions,
    Penalties,
    SolveOptions,
    as_list,
)
from dcoreset.options.signatures import takes
from dcoreset.results import coreset_file
from dcoreset.results.coreset import CoresetRecord
from dcoreset.results.display import html_table
from dcoreset.sources.files.listing import list_files
from dcoreset.storage.location import Location, PathLike, StorageOptions
from dcoreset.table.design import PROBABILITY, WEIGHT
from dcoreset.table.problem import Problem


class Coreset:
    """Real rows of a table, with weights. Get one from `reduce`, `merge` or `load`."""

    def __init__(self, record: CoresetRecord) -> None:
        self._record = record

    def __len__(self) -> int:
        return len(self._record)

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
        return self._record.header.distortion

    @property
    def notes(self) -> tuple[str, ...]:
        """What was guessed, left out or fell short."""
        return self._record.notes

    def to_arrow(self) -> pa.Table:
        return self._record.table

    def to_pandas(self) -> Any:
        return self._record.table.to_pandas()

    def to_spark(self, session: Any) -> Any:
        """A Spark DataFrame, with vector columns as ML vectors. The `weightCol` is `_weight`."""
        from dcoreset.api.spark_frames import coreset_frame

        return coreset_frame(self._record, session)

    def save(self, path: PathLike, storage_options: StorageOptions = None) -> None:
        """Write one Parquet file, atomically."""
        Location.of(path, storage_options).write(coreset_file.serialise(self._record))

    def solve(
        self,
        loss: Losses | None = None,
        penalty: Penalties | None = None,
        *,
        covariance: str | None = None,
        weight_kind: str = "sampling",
    ) -> Models:
        """Fit on these rows alone: a Model, or a list for several targets, losses or penalties.

        The loss and the penalty default to the coreset's own. `penalty="none"` removes it.
        `covariance` asks for standard errors, as far as these rows can estimate them.
        """
        record, header = self._record, self._record.header
        own = record.given_problem or header
        problem = Problem.parse(
            own.losses if loss is None else loss, own.penalties if penalty is None else penalty
        )
        errors = CovarianceOptions(covariance=covariance, weight_kind=weight_kind)
        if covariance is not None:
            check_has_covariance(problem)
        models = solve_record(record, replace(problem, scales=header.scales))
        if covariance is not None:
            models = with_estimated_covariances(record, models, errors)
        warn_of(note for model in models for note in model.notes if note not in record.notes)
        if gap := guarantee.gap(header, problem):
            warn_of([gap], GuaranteeWarning)
            models = [replace(model, notes=(*model.notes, gap)) for model in models]
        return as_models(models)

    def plot(self) -> Any:
        """A Matplotlib figure of the weights, and of where the rows lie. Needs the `plot` extra."""
        from dcoreset.results.plot import coreset_figure

        return coreset_figure(self._record)

    def info(self) -> dict[str, Any]:
        """What the coreset stands for, and how well."""
        header, weights = self._record.header, self.weights
        design = header.layout.design
        snapshots = [
            {"format": each.format, "table": each.table, "version": each.version}
            for each in header.snapshots
        ]
        return {
            "size": len(self),
            "rows": header.rows,
            "rows_dropped": header.rows_dropped,
            "passes": header.passes,
            "target": one_or_list(design.targets),
            "features": [feature.name for feature in design.features],
            "coefficients": len(header.layout.features),
            "loss": one_or_list(header.losses),
            "penalty": one_or_list(header.penalties) or None,
            "residual_scale": dict(header.scales) or None,
            "method": header.method,
            "seed": header.seed,
            "calibration": header.calibration,
            "distortion": header.distortion,
            **({"exact_for": list(header.optima)} if header.optima else {}),
            "total_weight": float(weights.sum()),
            "least_weight": float(weights.min()),
            "greatest_weight": float(weights.max()),
            "certain_rows": int((self.probabilities == 1).sum()),
            "version": coreset_file.version_for(header),
            **({"where": design.where} if design.where else {}),
            **({"snapshots": snapshots} if snapshots else {}),
        }

    def __repr__(self) -> str:
        header = self._record.header
        return f"<Coreset: {len(self):,} of {header.rows:,} rows, {', '.join(header.losses)} loss>"

    def _repr_html_(self) -> str:
        title = f"Coreset: {len(self):,} of {self._record.header.rows:,} rows"
        return html_table(title, self.info(), self.notes)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the coreset's file, its notes, and the losses that are the user's own."""
        record = self._record
        given = record.given_problem.losses if record.given_problem else ()
        losses = [loss if str(loss).startswith(CUSTOM) else str(loss) for loss in given]
        notes = list(map(str, record.input_notes))
        return _unpickle_coreset, (coreset_file.serialise(record), losses, notes)


def _unpickle_coreset(data: bytes, losses: list[Any], notes: list[str]) -> Coreset:
    record = coreset_file.deserialise(data, "the pickle")
    problem = Problem.parse(losses, record.header.penalties) if losses else None
    return Coreset(replace(record, given_problem=problem, input_notes=notes))


@takes(SolveOptions)
def solve(coreset: Coreset | PathLike, options: SolveOptions) -> Models:
    """Fit on a coreset, or on a coreset file, without reading the table again.

    Returns a Model, or a list of them for several targets, losses or penalties. The loss and the
    penalty default to the coreset's own.

    Examples
    --------
    >>> path = dcoreset.solve("core.parquet", penalty="l1:1,10,100")
    """
    return _opened(coreset, options.storage_options).solve(
        options.loss,
        options.penalty,
        covariance=options.covariance,
        weight_kind=options.weight_kind,
    )


@takes(MergeOptions)
def merge(coresets: Sequence[Coreset | PathLike], options: MergeOptions) -> Coreset:
    """One coreset of the union of several coresets' tables. A path may be a glob or a folder.

    Examples
    --------
    >>> dcoreset.merge(["january.parquet", "february.parquet"]).solve()
    """
    records, names = [], []
    for item in as_list(coresets):
        if isinstance(item, Coreset):
            records.append(item._record)
            names.append(f"coreset {len(records)}")
            continue
        for file in list_files([Location.of(item, options.storage_options)])[0]:
            records.append(read_coreset(file.location))
            names.append(str(file))
    merged = merge_records(records, names, options).with_notes(_shared_tables(records))
    warn_of(merged.notes)
    return Coreset(merged)


def _shared_tables(records: Sequence[CoresetRecord]) -> list[str]:
    """Snapshots that share a file are refused. After a compaction they share only rows."""
    snapshots = [each for record in records for each in record.header.snapshots]
    counts = Counter(each.id for each in snapshots)
    return [
        f"the table {table} was read at several versions; any row that they share counts twice"
        for table in dict.fromkeys(each.table for each in snapshots if counts[each.id] > 1)
    ]


def info(coreset: Coreset | PathLike, *, storage_options: StorageOptions = None) -> dict[str, Any]:
    """What a coreset, or a coreset file, stands for."""
    return _opened(coreset, storage_options).info()


def _opened(given: Coreset | PathLike, options: StorageOptions) -> Coreset:
    if isinstance(given, Coreset):
        return given
    return Coreset(read_coreset(Location.of(given, options)))
