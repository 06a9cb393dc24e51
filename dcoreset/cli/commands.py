"""The commands, and what each takes and writes. Help needs only this, so it imports little."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from dcoreset import options as defined
from dcoreset.options.spec import Options

log = logging.getLogger("dcoreset")


@dataclass(frozen=True)
class Command:
    help: str
    example: str
    options: type[Options]
    inputs: Sequence[str]  # "data" and "coresets" are lists of paths, the others one path
    output: Literal["required", "optional"] | None = None
    writes: Literal["Parquet", "JSON"] | None = "JSON"
    replaces_input: bool = False
    writes_folder: bool = False


COMMANDS = {
    "reduce": Command(
        "shrink a table to a weighted coreset, in two passes",
        "trips/ --target minutes --loss quantile:0.9 --size 5000 -o core.parquet",
        defined.ReduceOptions,
        ["data"],
        "required",
        "Parquet",
    ),
    "solve": Command(
        "fit on a coreset, without the table",
        "core.parquet --penalty l1:1,10,100 -o models.json",
        defined.SolveOptions,
        ["coreset"],
        "optional",
    ),
    "fit": Command(
        "fit a model: on a coreset, or exactly on the full table",
        "trips/ --target minutes --features distance,zone --loss huber --exact",
        defined.FitOptions,
        ["data"],
        "optional",
    ),
    "evaluate": Command(
        "measure a model's loss on a table",
        "model.json holdout.parquet",
        defined.EvaluateOptions,
        ["model", "data"],
    ),
    "predict": Command(
        "write a model's predictions for a table, as a folder of Parquet files",
        "model.json trips/ --keep trip_id -o scores/",
        defined.PredictOptions,
        ["model", "data"],
        "required",
        writes_folder=True,
    ),
    "merge": Command(
        "merge coresets into one of the union of their tables",
        "january.parquet february.parquet -o winter.parquet",
        defined.MergeOptions,
        ["coresets"],
        "required",
        "Parquet",
        replaces_input=True,
    ),
    "update": Command(
        "reduce only the new files, and merge them in",
        "trips/ --target minutes --loss quantile:0.9 -o all.parquet",
        defined.UpdateOptions,
        ["data"],
        "required",
        writes=None,  # only a new state has its name checked
        replaces_input=True,
    ),
    "elements": Command(
        "estimate least squares by core-elements, or its median-of-means",
        "trips/ --target minutes --per-column 3000 --blocks 21",
        defined.ElementsOptions,
        ["data"],
        "optional",
    ),
    "graph": Command(
        "shrink an edge list to a cut sparsifier",
        "routes.csv --from origin --to dest --size 20000 -o small.parquet",
        defined.GraphOptions,
        ["data"],
        "required",
        "Parquet",
    ),
    "info": Command(
        "describe a coreset or a model",
        "core.parquet --plot core.png",
        defined.InfoOptions,
        ["coreset"],
    ),
}
LIST_INPUTS = ("data", "coresets")
