"""The commands, as the command line and job files share them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import dcoreset
from dcoreset import model as model_file
from dcoreset import options as defined
from dcoreset.display import text_table
from dcoreset.errors import GuaranteeWarning
from dcoreset.keywords import Options, build
from dcoreset.model import Model, coefficient_table
from dcoreset.opening import read_coreset
from dcoreset.options import as_list
from dcoreset.outputs import check_output
from dcoreset.paths import Format
from dcoreset.storage import Location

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
    action: Callable[[Request], Outcome]
    options: type[Options]
    inputs: Sequence[str]  # "data" and "coresets" are lists of paths, the others one path
    output: Literal["required", "optional"] | None = None
    writes: Format | None = "JSON"
    replaces_input: bool = False

    def run(self, request: Request) -> Outcome:
        build(self.options, request.options)  # refuse a bad option before anything is opened
        formats = {"output": self.writes, **dict(WRITING_OPTIONS.values())}
        taken = {"job file": request.job_file} if request.job_file else {}
        for role, path in request.paths_written.items():
            inputs = () if self.replaces_input else map(request.location, request.paths_read)
            check_output(role, location := request.location(path), formats[role], inputs, taken)
            taken[role] = location
        return self.action(request)


def _counts(facts: Mapping[str, Any]) -> dict[str, Any]:
    distortion = facts.get("distortion")
    return {
        "rows read": facts["rows"] + facts["rows_dropped"],
        "rows dropped": facts["rows_dropped"],
        "rows kept": facts.get("size"),
        "passes": facts["passes"],
        "distortion": None if distortion is None else f"{distortion:.3g} (squared loss, certified)",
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
    models: list[Model] = as_list(result)
    if request.output is not None:
        request.destination.write(model_file.serialise(models))
    results = [model.to_dict() for model in models]
    notes = list(dict.fromkeys(note for model in models for note in model.notes))
    return Outcome(results, "\n\n".join(map(_model_text, models)), _counts(results[0]), notes)


def _model_text(model: Model) -> str:
    facts = {
        "target": model.target,
        "loss": model.loss,
        "penalty": model.penalty,
        "objective": f"{model.objective:.12g}"
        + " (an estimate)" * bool(model.size and not model.exact),
        "exact": f"yes: {model.certificate}" if model.exact else "no",
        **{name.replace("_", " "): value for name, value in (model.robustness or {}).items()},
    }
    return f"{text_table(facts)}\n\n{text_table(coefficient_table(model))}"


def _reduce(request: Request) -> Outcome:
    return _saved(dcoreset.reduce(request.inputs["data"], **request.options), request)


def _solve(request: Request) -> Outcome:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GuaranteeWarning)  # it is among the notes
        outcome = _fitted(dcoreset.solve(request.inputs["coreset"], **request.options), request)
    # The other counts are of the reduction: this command read nothing but the coreset.
    return replace(outcome, summary={k: outcome.summary[k] for k in ("rows kept", "distortion")})


def _fit(request: Request) -> Outcome:
    return _fitted(dcoreset.fit(request.inputs["data"], **request.options), request)


def _evaluate(request: Request) -> Outcome:
    found = as_list(
        dcoreset.evaluate(request.inputs["model"], request.inputs["data"], **request.options)
    )
    results = [evaluation.to_dict() for evaluation in found]
    shown = ("target", "loss", "objective", "total_loss", "mean_loss")
    text = "\n\n".join(text_table({name: result[name] for name in shown}) for result in results)
    return Outcome(results, text, _counts(results[0]), found[0].notes)


def _merge(request: Request) -> Outcome:
    return _saved(dcoreset.merge(request.inputs["coresets"], **request.options), request)


def _update(request: Request) -> Outcome:
    from dcoreset.incremental import update

    options = build(defined.UpdateOptions, request.options)
    coreset, changes = update(request.inputs["data"], request.destination, options)
    files = {
        "new_files": [str(file) for file in changes.new],
        "changed_files": [str(file) for file in changes.changed],
        "removed_files": [entry.path for entry in changes.removed],
    }
    return _described(coreset, {"output": str(request.destination), **files})


def _elements(request: Request) -> Outcome:
    return _fitted(dcoreset.core_elements(request.inputs["data"], **request.options), request)


def _graph(request: Request) -> Outcome:
    return _saved(dcoreset.sparsify_graph(request.inputs["data"], **request.options), request)


def _info(request: Request) -> Outcome:
    coreset = read_coreset(request.location(request.inputs["coreset"]))
    if plot := request.options.get("plot"):
        from dcoreset.plot import picture

        location = request.location(plot)
        location.write(picture(coreset, location.path.rpartition(".")[2]))
    return Outcome([coreset.info()], text_table(coreset.info()), notes=coreset.notes)


COMMANDS = {
    "reduce": Command(
        "two passes to a weighted coreset",
        _reduce,
        defined.ReduceOptions,
        ["data"],
        "required",
        "Parquet",
    ),
    "solve": Command(
        "fit on a coreset alone", _solve, defined.SolveOptions, ["coreset"], "optional"
    ),
    "fit": Command(
        "reduce and solve, or find the exact optimum",
        _fit,
        defined.FitOptions,
        ["data"],
        "optional",
    ),
    "evaluate": Command(
        "a model's loss on a table", _evaluate, defined.EvaluateOptions, ["model", "data"]
    ),
    "merge": Command(
        "one coreset of the union",
        _merge,
        defined.MergeOptions,
        ["coresets"],
        "required",
        "Parquet",
        replaces_input=True,
    ),
    "update": Command(
        "reduce only the new files, and merge",
        _update,
        defined.UpdateOptions,
        ["data"],
        "required",
        writes=None,  # only a new state has its name checked
        replaces_input=True,
    ),
    "elements": Command(
        "core-elements and median-of-means",
        _elements,
        defined.ElementsOptions,
        ["data"],
        "optional",
    ),
    "graph": Command(
        "a cut sparsifier of an edge list",
        _graph,
        defined.GraphOptions,
        ["data"],
        "required",
        "Parquet",
    ),
    "info": Command("what a coreset stands for", _info, defined.InfoOptions, ["coreset"]),
}
LIST_INPUTS = ("data", "coresets")
