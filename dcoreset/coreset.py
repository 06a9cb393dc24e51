"""The coreset: a few weighted rows that stand for a table."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from dcoreset import coreset_file, guarantee
from dcoreset.coreset_file import Header
from dcoreset.display import html_table
from dcoreset.errors import GuaranteeWarning
from dcoreset.maths.audit import Verdict, audited
from dcoreset.maths.matrix import Floats, Rows
from dcoreset.maths.solvers import minimise
from dcoreset.maths.threads import driver_threads
from dcoreset.model import Model, fitted_model, with_counts
from dcoreset.options import Losses, Penalties
from dcoreset.problem import Problem
from dcoreset.storage import Location, PathLike, StorageOptions
from dcoreset.table.blocks import encode_table
from dcoreset.table.cells import numbers
from dcoreset.table.design import PROBABILITY, WEIGHT

T = TypeVar("T")

_CALIBRATION_NOTES = {
    "gradient": "the weights match the table's gradient, but not all of its column totals",
    "partial": "the coreset is too small, or a level too rare, to match the table's sums exactly; "
    "the weights were calibrated part of the way",
}


class Coreset:
    """Real rows of a table, with weights. Get one from `reduce`, `merge` or `load`."""

    def __init__(
        self,
        table: pa.Table,
        header: Header,
        problem: Problem | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self._table, self._header, self._problem, self._notes = table, header, problem, tuple(notes)

    def __len__(self) -> int:
        return len(self._table)

    @property
    def weights(self) -> Floats:
        """What a solver should weight each row by. They include the input's own weights."""
        return np.array(numbers(self._table[WEIGHT].combine_chunks(), WEIGHT))

    @property
    def probabilities(self) -> Floats:
        """Each row's probability of inclusion."""
        return np.array(numbers(self._table[PROBABILITY].combine_chunks(), PROBABILITY))

    @property
    def distortion(self) -> float:
        """A proved bound on the relative error of the squared loss, at every coefficient vector."""
        return self._header.distortion

    @property
    def notes(self) -> tuple[str, ...]:
        """What was guessed, left out or fell short."""
        note = _CALIBRATION_NOTES.get(self._header.calibration)
        return self._notes + (() if note is None else (note,))

    def to_arrow(self) -> pa.Table:
        return self._table

    def to_pandas(self) -> Any:
        return self._table.to_pandas()

    def save(self, path: PathLike, storage_options: StorageOptions = None) -> None:
        """Write one Parquet file, atomically."""
        Location.of(path, storage_options).write(coreset_file.serialise(self._table, self._header))

    def solve(self, loss: Losses | None = None, penalty: Penalties | None = None) -> Any:
        """Fit on these rows alone: a Model, or a list for several targets, losses or penalties.

        The loss and the penalty default to the coreset's own. `penalty="none"` removes it.
        """
        own = self._problem or self._header
        problem = Problem.parse(
            own.losses if loss is None else loss, own.penalties if penalty is None else penalty
        )
        models = solve_all(self, replace(problem, scales=self._header.scales))
        if gap := guarantee.gap(self._header, problem):
            warnings.warn(gap, GuaranteeWarning, stacklevel=2)
            models = [replace(model, notes=(*model.notes, gap)) for model in models]
        return one_or_list(models)

    def info(self) -> dict[str, Any]:
        """What the coreset stands for, and how well."""
        header, design, weights = self._header, self._header.layout.design, self.weights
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
            "total_weight": float(weights.sum()),
            "least_weight": float(weights.min()),
            "greatest_weight": float(weights.max()),
            "certain_rows": int((self.probabilities == 1).sum()),
            "version": coreset_file.version_for(header.layout),
        }

    def __repr__(self) -> str:
        header = self._header
        return f"<Coreset: {len(self):,} of {header.rows:,} rows, {', '.join(header.losses)} loss>"

    def _repr_html_(self) -> str:
        return html_table(
            f"Coreset: {len(self):,} of {self._header.rows:,} rows", self.info(), self.notes
        )


# The pipelines' view of a coreset. These are not methods, so that its public surface stays small.


def header_of(coreset: Coreset) -> Header:
    return coreset._header


def own_notes(coreset: Coreset) -> Sequence[str]:
    """The notes on its input, which are not stored with it."""
    return coreset._notes


def problem_of(coreset: Coreset) -> Problem:
    header = coreset._header
    return coreset._problem or replace(
        Problem.parse(header.losses, header.penalties), scales=header.scales
    )


def amended(coreset: Coreset, notes: Sequence[str] = (), header: Header | None = None) -> Coreset:
    return Coreset(
        coreset._table, header or coreset._header, coreset._problem, [*notes, *coreset._notes]
    )


def rows_of(coreset: Coreset) -> tuple[Rows, Floats]:
    """The weighted rows of Z, and the origin that they are taken from."""
    layout = coreset._header.layout
    origin = None if layout.design.intercept else np.zeros(layout.dense_width)
    block = encode_table(coreset._table, layout, WEIGHT, origin)
    return block.rows, block.origin


def solve_all(coreset: Coreset, problem: Problem) -> list[Model]:
    header, (rows, origin) = coreset._header, rows_of(coreset)
    is_whole = len(coreset) == header.rows
    problem, models = replace(problem, notes=()).with_scales(header.layout, rows, origin), []
    for regression in problem.regressions(header.layout):
        with driver_threads(rows.z.width):
            solution = minimise(regression, rows, origin)
            verdict = Verdict()
            if is_whole:
                factor, witnesses = header.factor.shifted(origin), rows.z.shifted(origin)
                verdict = audited(
                    "solved on every row", regression, rows, solution, factor, witnesses
                )
        objective = regression.objective(rows, solution.beta)
        model = fitted_model(header.layout, origin, regression, solution, objective, verdict)
        model = with_counts(model, header.passes, header.rows, header.rows_dropped)
        shortfall = guarantee.shortfall(header, len(coreset), regression.loss)
        notes = (*coreset.notes, *problem.notes, *model.notes, *filter(None, [shortfall]))
        models.append(replace(model, size=len(coreset), distortion=header.distortion, notes=notes))
    return models


def one_or_list(items: Sequence[T]) -> Any:
    return items[0] if len(items) == 1 else list(items)
