"""What each command does and gives back, for the command line and job files alike."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import dcoreset
from dcoreset import options as defined
from dcoreset.api import coreset, model
from dcoreset.api.groups import Groups, flat
from dcoreset.api.outputs import check_folder, check_output
from dcoreset.cli.commands import COMMANDS, LIST_INPUTS, log
from dcoreset.errors import Note, ResultWarning
from dcoreset.options import as_list
from dcoreset.options.spec import build
from dcoreset.results import model_file
from dcoreset.results.summary import grid_text, model_text, rows_text, text_table
from dcoreset.sources import files_to_read
from dcoreset.sources.files.listing import list_files
from dcoreset.storage.location import Format, Location, names_parquet
from dcoreset.storage.urls import location_of

_MOST_PRINTED = 100  # groups, each in full

# The options that name a file to write: what a message calls it, and its format.
WRITING_OPTIONS: dict[str, tuple[str, Format | None]] = {
    "plot": ("plot", None),
    "save_elements": ("elements file", "Parquet"),
    "history": ("history", "Parquet"),
}


@dataclass(frozen=True)
class Invocation:
    inputs: Mapping[str, Any]  # by the names in `Command.inputs`
    output: str | None
    options: Mapping[str, Any]
    job_file: Location | None = None
    save_table: Callable[[Any], str] | None = None  # writes a coreset, and returns the table's name

    @property
    def paths_read(self) -> list[str]:
        values = (own for own in self.inputs.values() if isinstance(own, str | list))
        return [path for value in values for path in as_list(value) if isinstance(path, str)]

    @property
    def paths_written(self) -> dict[str, str]:
        """The paths that the command will write, by what a message calls them."""
        paths = {role: self.options.get(key) for key, (role, _) in WRITING_OPTIONS.items()}
        return {role: p for role, p in {"output": self.output, **paths}.items() if p is not None}

    def location(self, url: str) -> Location:
        return location_of(url, self.options.get("storage_options"))

    @property
    def destination(self) -> Location:
        assert self.output is not None
        return self.location(self.output)


@dataclass(frozen=True)
class Outcome:
    results: Iterable[Mapping[str, Any]]  # one line of JSON each
    text: str = ""  # the same for a person
    summary: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[Note] = ()

    def write_log(self, seconds: float) -> None:
        for note in self.notes:
            log.log(logging.INFO if note.severity == "info" else logging.WARNING, "note: %s", note)
        if self.summary:
            for line in text_table({**self.summary, "time": f"{seconds:.2f} s"}).splitlines():
                log.info("%s", line)


def reduce(call: Invocation) -> Outcome:
    return _saved(dcoreset.reduce(call.inputs["data"], **call.options), call)


def solve(call: Invocation) -> Outcome:
    models = dcoreset.solve(call.inputs["coreset"], **call.options)
    return _without_read_counts(_fitted(models, call))


def fit(call: Invocation) -> Outcome:
    return _fitted(dcoreset.fit(call.inputs["data"], **call.options), call)


def evaluate(call: Invocation) -> Outcome:
    found = dcoreset.evaluate(call.inputs["model"], call.inputs["data"], **call.options)
    shown = ("group", "target", "loss", "penalty", "objective", "total_loss", "mean_loss")

    def text_of(each: Any) -> str:
        rows = rows_text(each.rows, each.rows_dropped)
        return text_table({name: vars(each)[name] for name in shown} | {"rows": rows})

    return _outcome_of_all(found, [each.to_dict() for each in flat(found)], text_of)


def predict(call: Invocation) -> Outcome:
    assert call.output is not None
    done = dcoreset.predict(call.inputs["model"], call.inputs["data"], call.output, **call.options)
    summary = {
        "rows written": done.rows,
        "rows with no prediction": done.rows_missing,
        "rows with an unseen level": done.rows_unseen or None,
        "columns": done.columns,
        "output": done.output,
    }
    return Outcome([done.to_dict()], "", summary, done.notes)


def merge(call: Invocation) -> Outcome:
    merged = dcoreset.merge(call.inputs["coresets"], **call.options)
    return _without_read_counts(_saved(merged, call))


def update(call: Invocation) -> Outcome:
    from dcoreset.updating import updated

    options = build(defined.UpdateOptions, call.options)
    done = updated(call.inputs["data"], call.destination, options)
    files, effort = done.changes.to_dict(), done.effort
    outcome = _described(made := coreset.as_coreset(done.coreset), {"output": str(done.place)})
    read = {"rows read": effort.rows, "rows dropped": effort.dropped, "passes": effort.passes}
    counts = {name.replace("_", " "): len(paths) for name, paths in files.items()}
    [facts] = outcome.results
    result = {**facts, **files, "files_read": effort.files, "rows_read": effort.rows}
    checks = {
        "checks": len(made.checks),
        "failed checks": sum(not c["passed"] for c in made.checks),
    }
    summary = {"files read": effort.files, **outcome.summary, **read, **counts, **checks}
    return replace(outcome, results=[result | {"checks": made.checks}], summary=summary)


def elements(call: Invocation) -> Outcome:
    return _fitted(dcoreset.core_elements(call.inputs["data"], **call.options), call)


def graph(call: Invocation) -> Outcome:
    return _saved(dcoreset.sparsify_graph(call.inputs["data"], **call.options), call)


def info(call: Invocation) -> Outcome:
    options, plot = call.options.get("storage_options"), call.options.get("plot")
    result = dcoreset.load(call.inputs["coreset"], storage_options=options)
    if plot:
        from dcoreset.results.plot import picture

        location = call.location(plot)
        location.write(picture(dcoreset.plot(result), location.path.rpartition(".")[2]))
    if not isinstance(result, coreset.CoresetBase):
        return _without_read_counts(_fitted(result, call))
    return Outcome([result.info()], text_table(result.info()), notes=result.notes)


def _counts(facts: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "rows read": facts["rows"] + facts["rows_dropped"],
        "rows dropped": facts["rows_dropped"],
        "rows with an unseen level": facts.get("rows_unseen") or None,
        "rows kept": facts.get("size"),
        "passes": facts["passes"],
    }


def _saved(result: Any, call: Invocation) -> Outcome:
    places = {}
    if call.output is not None:
        result.save(call.output, call.options.get("storage_options"))
        places["output"] = str(call.destination)
    if call.save_table:
        places["output_table"] = call.save_table(result)
    return _described(result, places)


def _described(result: Any, extra: Mapping[str, str]) -> Outcome:
    facts = result.info() | extra
    counts = {"groups": facts.get("groups"), **_counts(facts)}
    shown = {"residual scale": facts.get("residual_scale"), **facts.get("cut_errors", {}), **extra}
    return Outcome([facts | {"notes": list(result.notes)}], "", counts | shown, result.notes)


def _fitted(result: Any, call: Invocation) -> Outcome:
    records = model.model_records(result, None, "")
    if call.output is not None and isinstance(result, Groups):
        cast(Any, result).save(call.output, call.options.get("storage_options"))
    elif call.output is not None:
        call.destination.write(model_file.serialise(model_file.to_dicts(records)))
    return _outcome_of_all(result, model_file.to_dicts(records), model_text)


def _outcome_of_all(
    result: Any, results: Iterable[Mapping[str, Any]], text_of: Callable[[Any], str]
) -> Outcome:
    """Sum up models or evaluations. Many groups are shown as one table, of the first few."""
    is_many = isinstance(result, Groups) and len(result) > _MOST_PRINTED
    text = grid_text(*result._grid()) if is_many else "\n\n".join(map(text_of, flat(result)))
    if not isinstance(result, Groups):
        notes = list(dict.fromkeys(note for each in flat(result) for note in each.notes))
        return Outcome(results, text, _counts(vars(flat(result)[0])), notes)
    used, dropped = result._rows()
    is_lazy = is_many and isinstance(result, model.ModelGroups)
    firsts = [
        vars(flat(result._result(place))[0]) for place in range(1 if is_lazy else len(result))
    ]
    facts = {
        name: sum(own.get(name) or 0 for own in firsts) or None
        for name in ("size", "rows_unseen")
        if not is_lazy
    }
    counts = _counts(facts | {"rows": used, "rows_dropped": dropped, "passes": firsts[0]["passes"]})
    return Outcome(results, text, {"groups": len(result), **counts}, result.notes)


def _without_read_counts(outcome: Outcome) -> Outcome:
    """Drop the counts of earlier reductions, for a command that read no table."""
    earlier = ("rows read", "rows dropped", "passes")
    return replace(outcome, summary={k: v for k, v in outcome.summary.items() if k not in earlier})


_ACTIONS = {
    action.__name__: action
    for action in (reduce, solve, fit, evaluate, predict, merge, update, elements, graph, info)
}


def run_command(name: str, call: Invocation) -> Outcome:
    _check(name, call)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResultWarning)  # the outcome has the notes
        return _ACTIONS[name](call)


def rehearse_command(name: str, call: Invocation) -> dict[str, list[str]]:
    """List the files that a command would read and write, and do neither."""
    _check(name, call)
    options = build(COMMANDS[name].options, call.options)
    if isinstance(options, defined.UpdateOptions):
        from dcoreset.updating import rehearsed

        found = rehearsed(call.inputs["data"], call.destination, options)
        places = {"reads": [*map(str, found.reads)], "writes": [*map(str, found.writes)]}
        return places | found.changes.to_dict()
    reads = [
        place
        for role, given in call.inputs.items()
        for place in _files_in(list(map(call.location, as_list(given))), role, options)
    ]
    return {"reads": reads, "writes": [str(call.location(p)) for p in call.paths_written.values()]}


def _files_in(paths: Sequence[Location], role: str, options: Any) -> list[str]:
    """List an input's files. A single one is only named: an earlier job may yet write it."""
    if role not in LIST_INPUTS or not paths:
        return list(map(str, paths))
    return list(map(str, files_to_read(paths, options) if role == "data" else list_files(paths)[0]))


def _check(name: str, call: Invocation) -> None:
    """Check a command's options, and the paths that it will write."""
    command = COMMANDS[name]
    build(command.options, call.options)  # refuse a bad option before anything is opened
    formats = {"output": command.writes, **dict(WRITING_OPTIONS.values())}
    may_have_groups = call.options.get("by") is not None or name == "solve"
    if may_have_groups and command.writes == "JSON" and names_parquet(str(call.output)):
        formats["output"] = "Parquet"
    taken = {"job file": call.job_file} if call.job_file else {}
    for role, path in call.paths_written.items():
        inputs = () if command.replaces_input else map(call.location, call.paths_read)
        location = call.location(path)
        if command.writes_folder:
            check_folder(location, inputs, taken)
        else:
            check_output(role, location, formats[role], inputs, taken)
        taken[role] = location
