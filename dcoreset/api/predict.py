"""Scoring a whole table into a folder."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dcoreset.api.inputs import match_kept, passes_over
from dcoreset.api.model import Model, model_records
from dcoreset.api.outputs import check_folder
from dcoreset.errors import Note, warn_of
from dcoreset.options import PredictOptions
from dcoreset.options.reading import na_markers
from dcoreset.options.spec import takes_after_three
from dcoreset.scoring.groups import predictor_of
from dcoreset.scoring.predictor import check_free
from dcoreset.scoring.writing import write_predictions
from dcoreset.sources import open_data
from dcoreset.storage.folders import claimed
from dcoreset.storage.location import Location, PathLike
from dcoreset.storage.urls import location_of
from dcoreset.table.terms import match_markers


@dataclass(frozen=True)
class Predictions:
    """What was written. Of the `rows`, `rows_missing` have a null for a prediction."""

    output: str
    columns: tuple[str, ...]
    files: int
    rows: int
    rows_missing: int
    rows_unseen: int
    passes: int
    notes: tuple[Note, ...]

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))


@takes_after_three(PredictOptions)
def predict(
    model: Model | Sequence[Model] | PathLike, data: Any, output: PathLike, options: PredictOptions
) -> Predictions:
    """Write a prediction for each row of a table to a folder of Parquet files, in one pass.

    The workers write in parallel. A run that fails leaves nothing that could pass for its output.
    Several models give a column each. Returns the columns' names and the counts of rows.

    Examples
    --------
    >>> dcoreset.predict(model, "trips/", "scores/", keep="trip_id").rows
    """
    predictor = predictor_of(model_records(model, options.storage_options, "predict"), options)
    location = location_of(output, options.storage_options)
    check_folder(location, _places(data, options))
    reading = replace(options, na_values=[*predictor.na_values, *na_markers(options)])
    source = open_data(data, reading).source
    predictor = predictor.reading(match_markers(options, source), options.missing == "drop")
    predictor = predictor.bound_to(source)
    keep = match_kept(options.keep, source)
    check_free(predictor, keep, "leave it out of --keep")
    predictor.schema(source)  # a column that is lacking needs no cluster to be found

    with passes_over(source, options) as passes, claimed(location) as folder:
        files, counts = write_predictions(passes, predictor, keep, folder)
    warn_of(notes := [*source.notes, *passes.notes, *counts.notes(predictor)])
    return Predictions(
        output=str(location),
        columns=(*keep, *predictor.names),
        files=len(files),
        rows=counts.rows,
        rows_missing=counts.missing,
        rows_unseen=counts.unseen.rows,
        passes=passes.count,
        notes=tuple(notes),
    )


def _places(data: Any, options: PredictOptions) -> list[Location]:
    items = data if isinstance(data, list | tuple) else [data]
    paths = (item for item in items if isinstance(item, str | os.PathLike))
    return [location_of(path, options.storage_options) for path in paths]
