"""The commands, as the command line and job files share them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from dcoreset import options as defined
from dcoreset.api.outputs import check_folder, check_output
from dcoreset.cli import actions
from dcoreset.cli.request import WRITING_OPTIONS, Outcome, Request
from dcoreset.errors import ResultWarning
from dcoreset.options.spec import Options, build
from dcoreset.storage.location import Format


@dataclass(frozen=True)
class Command:
    help: str
    example: str
    action: Callable[[Request], Outcome]
    options: type[Options]
    inputs: Sequence[str]  # "data" and "coresets" are lists of paths, the others one path
    output: Literal["required", "optional"] | None = None
    writes: Format | None = "JSON"
    replaces_input: bool = False
    writes_folder: bool = False

    def run(self, request: Request) -> Outcome:
        build(self.options, request.options)  # refuse a bad option before anything is opened
        formats = {"output": self.writes, **dict(WRITING_OPTIONS.values())}
        taken = {"job file": request.job_file} if request.job_file else {}
        for role, path in request.paths_written.items():
            inputs = () if self.replaces_input else map(request.location, request.paths_read)
            location = request.location(path)
            if self.writes_folder:
                check_folder(location, inputs, taken)
            else:
                check_output(role, location, formats[role], inputs, taken)
            taken[role] = location
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResultWarning)  # the outcome has the notes
            return self.action(request)


COMMANDS = {
    "reduce": Command(
        "shrink a table to a weighted coreset, in two passes",
        "trips/ --target minutes --loss quantile:0.9 --size 5000 -o core.parquet",
        actions.reduce,
        defined.ReduceOptions,
        ["data"],
        "required",
        "Parquet",
    ),
    "solve": Command(
        "fit on a coreset, without the table",
        "core.parquet --penalty l1:1,10,100 -o models.json",
        actions.solve,
        defined.SolveOptions,
        ["coreset"],
        "optional",
    ),
    "fit": Command(
        "fit a model: on a coreset, or exactly on the full table",
        "trips/ --target minutes --features distance,zone --loss huber --exact",
        actions.fit,
        defined.FitOptions,
        ["data"],
        "optional",
    ),
    "evaluate": Command(
        "measure a model's loss on a table",
        "model.json holdout.parquet",
        actions.evaluate,
        defined.EvaluateOptions,
        ["model", "data"],
    ),
    "predict": Command(
        "write a model's predictions for a table, as a folder of Parquet files",
        "model.json trips/ --keep trip_id -o scores/",
        actions.predict,
        defined.PredictOptions,
        ["model", "data"],
        "required",
        writes_folder=True,
    ),
    "merge": Command(
        "merge coresets into one of the union of their tables",
        "january.parquet february.parquet -o winter.parquet",
        actions.merge,
        defined.MergeOptions,
        ["coresets"],
        "required",
        "Parquet",
        replaces_input=True,
    ),
    "update": Command(
        "reduce only the new files, and merge them in",
        "trips/ --target minutes --loss quantile:0.9 -o all.parquet",
        actions.update,
        defined.UpdateOptions,
        ["data"],
        "required",
        writes=None,  # only a new state has its name checked
        replaces_input=True,
    ),
    "elements": Command(
        "estimate least squares by core-elements, or its median-of-means",
        "trips/ --target minutes --per-column 3000 --blocks 21",
        actions.elements,
        defined.ElementsOptions,
        ["data"],
        "optional",
    ),
    "graph": Command(
        "shrink an edge list to a cut sparsifier",
        "routes.csv --from origin --to dest --size 20000 -o small.parquet",
        actions.graph,
        defined.GraphOptions,
        ["data"],
        "required",
        "Parquet",
    ),
    "info": Command(
        "describe a coreset or a model",
        "core.parquet --plot core.png",
        actions.info,
        defined.InfoOptions,
        ["coreset"],
    ),
}
LIST_INPUTS = ("data", "coresets")
