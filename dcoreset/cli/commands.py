"""The commands, as the command line and job files share them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from dcoreset import options as defined
from dcoreset.api import coreset, fitting, model, plotting
from dcoreset.api.outputs import check_folder, check_output
from dcoreset.api.predict import predict
from dcoreset.errors import ResultWarning
from dcoreset.options import as_list
from dcoreset.options.spec import Options, build
from dcoreset.results import model_file
from dcoreset.results.display import text_table
from dcoreset.results.summary import model_text
from dcoreset.storage.location import Location
from dcoreset.storage.paths import Format

# The options that name a file to write: what a message calls it, and its format.
WRITING_OPTIONS: dict[str, tuple[str, Format | None]] = {
    "plot": ("plot", None),
    "save_elements": ("elements file", "Parquet"),
}


@dataclass(frozen=True)
class Request:
    inputs: Mapping[str, Any]  # by the names in `Command.inputs`
    output: str | None
    options: Mapping[str, Any]
    job_file: Location | None = None

    @property
    def paths_read(self) -> list[str]:
        return [path for value in self.inputs.values() for path in as_list(value)]

    @property
    def paths_written(self) -> dict[str, str]:
        """By their roles."""
        paths = {role: self.options.get(key) for key, (role, _) in WRITING_OPTIONS.items()}
        return {role: p for role, p in {"output": self.output, **paths}.items() if p is not None}

    def location(self, url: str) -> Location:
        return Location.of(url, self.options.get("storage_options"))

    @property
    def destination(self) -> Location:
        assert self.output is not None
        return self.location(self.output)


@dataclass(frozen=True)
class Outcome:
    results: Sequence[Mapping[str, Any]]  # one line of JSON each
    text: str = ""  # the same for a person
    summary: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()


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


def _counts(facts: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "rows read": facts["rows"] + facts["rows_dropped"],
        "rows dropped": facts["rows_dropped"],
        "rows with an unseen level": facts.get("rows_unseen") or None,
        "rows kept": facts.get("size"),
        "passes": facts["passes"],
    }


def _saved(result: Any, request: Request) -> Outcome:
    result.save(request.output, request.options.get("storage_options"))
    return _described(result, {"output": str(request.destination)})


def _described(result: Any, extra: Mapping[str, Any]) -> Outcome:
    facts = result.info() | dict(extra)
    shown = {"residual scale": facts.get("residual_scale"), **facts.get("cut_errors", {}), **extra}
    return Outcome(
        [facts | {"notes": list(result.notes)}], "", _counts(facts) | shown, result.notes
    )


def _fitted(result: Any, request: Request) -> Outcome:
    models: list[model.Model] = as_list(result)
    results = [each.to_dict() for each in models]
    if request.output is not None:
        request.destination.write(model_file.serialise(results))
    notes = list(dict.fromkeys(note for each in models for note in each.notes))
    return Outcome(results, "\n\n".join(map(model_text, models)), _counts(results[0]), notes)


def _reduce(request: Request) -> Outcome:
    return _saved(fitting.reduce(request.inputs["data"], **request.options), request)


def _of_saved_files(outcome: Outcome) -> Outcome:
    """Without the counts of earlier reductions, for a command that read no table."""
    earlier = ("rows read", "rows dropped", "passes")
    return replace(outcome, summary={k: v for k, v in outcome.summary.items() if k not in earlier})


def _solve(request: Request) -> Outcome:
    models = coreset.solve(request.inputs["coreset"], **request.options)
    return _of_saved_files(_fitted(models, request))


def _fit(request: Request) -> Outcome:
    return _fitted(fitting.fit(request.inputs["data"], **request.options), request)


def _evaluate(request: Request) -> Outcome:
    found = as_list(
        model.evaluate(request.inputs["model"], request.inputs["data"], **request.options)
    )
    results = [evaluation.to_dict() for evaluation in found]
    shown = ("target", "loss", "penalty", "objective", "total_loss", "mean_loss")
    text = "\n\n".join(text_table({name: result[name] for name in shown}) for result in results)
    return Outcome(results, text, _counts(results[0]), found[0].notes)


def _predict(request: Request) -> Outcome:
    assert request.output is not None
    done = predict(
        request.inputs["model"], request.inputs["data"], request.output, **request.options
    )
    summary = {
        "rows written": done.rows,
        "rows with no prediction": done.rows_missing,
        "rows with an unseen level": done.rows_unseen or None,
        "columns": done.columns,
        "output": done.output,
    }
    return Outcome([done.to_dict()], "", summary, done.notes)


def _merge(request: Request) -> Outcome:
    return _of_saved_files(
        _saved(coreset.merge(request.inputs["coresets"], **request.options), request)
    )


def _update(request: Request) -> Outcome:
    from dcoreset.api.update import updated

    options = build(defined.UpdateOptions, request.options)
    done = updated(request.inputs["data"], request.destination, options)
    changes, effort = done.changes, done.effort
    files = {
        "new_files": [str(file) for file in changes.new],
        "changed_files": [str(file) for file in changes.changed],
        "removed_files": [entry.path for entry in changes.removed],
    }
    outcome = _described(coreset.Coreset(done.coreset), {"output": str(request.destination)})
    read = {"rows read": effort.rows, "rows dropped": effort.dropped, "passes": effort.passes}
    counts = {name.replace("_", " "): len(paths) for name, paths in files.items()}
    return replace(
        outcome,
        results=[
            {**outcome.results[0], **files, "files_read": effort.files, "rows_read": effort.rows}
        ],
        summary={"files read": effort.files, **outcome.summary, **read, **counts},
    )


def _elements(request: Request) -> Outcome:
    return _fitted(fitting.core_elements(request.inputs["data"], **request.options), request)


def _graph(request: Request) -> Outcome:
    from dcoreset.api.graph import sparsify_graph

    return _saved(sparsify_graph(request.inputs["data"], **request.options), request)


def _info(request: Request) -> Outcome:
    options, plot = request.options.get("storage_options"), request.options.get("plot")
    result = fitting.load(request.inputs["coreset"], storage_options=options)
    if plot:
        from dcoreset.results.plot import picture

        location = request.location(plot)
        location.write(picture(plotting.plot(result), location.path.rpartition(".")[2]))
    if not isinstance(result, coreset.Coreset):
        return _of_saved_files(_fitted(result, request))
    return Outcome([result.info()], text_table(result.info()), notes=result.notes)


COMMANDS = {
    "reduce": Command(
        "shrink a table to a weighted coreset, in two passes",
        "trips/ --target minutes --loss quantile:0.9 --size 5000 -o core.parquet",
        _reduce,
        defined.ReduceOptions,
        ["data"],
        "required",
        "Parquet",
    ),
    "solve": Command(
        "fit on a coreset, without the table",
        "core.parquet --penalty l1:1,10,100 -o models.json",
        _solve,
        defined.SolveOptions,
        ["coreset"],
        "optional",
    ),
    "fit": Command(
        "fit a model: on a coreset, or exactly on the full table",
        "trips/ --target minutes --features distance,zone --loss huber --exact",
        _fit,
        defined.FitOptions,
        ["data"],
        "optional",
    ),
    "evaluate": Command(
        "measure a model's loss on a table",
        "model.json holdout.parquet",
        _evaluate,
        defined.EvaluateOptions,
        ["model", "data"],
    ),
    "predict": Command(
        "write a model's predictions for a table, as a folder of Parquet files",
        "model.json trips/ --keep trip_id -o scores/",
        _predict,
        defined.PredictOptions,
        ["model", "data"],
        "required",
        writes_folder=True,
    ),
    "merge": Command(
        "merge coresets into one of the union of their tables",
        "january.parquet february.parquet -o winter.parquet",
        _merge,
        defined.MergeOptions,
        ["coresets"],
        "required",
        "Parquet",
        replaces_input=True,
    ),
    "update": Command(
        "reduce only the new files, and merge them in",
        "trips/ --target minutes --loss quantile:0.9 -o all.parquet",
        _update,
        defined.UpdateOptions,
        ["data"],
        "required",
        writes=None,  # only a new state has its name checked
        replaces_input=True,
    ),
    "elements": Command(
        "estimate least squares by core-elements, or its median-of-means",
        "trips/ --target minutes --per-column 3000 --blocks 21",
        _elements,
        defined.ElementsOptions,
        ["data"],
        "optional",
    ),
    "graph": Command(
        "shrink an edge list to a cut sparsifier",
        "routes.csv --from origin --to dest --size 20000 -o small.parquet",
        _graph,
        defined.GraphOptions,
        ["data"],
        "required",
        "Parquet",
    ),
    "info": Command(
        "describe a coreset or a model",
        "core.parquet --plot core.png",
        _info,
        defined.InfoOptions,
        ["coreset"],
    ),
}
LIST_INPUTS = ("data", "coresets")
