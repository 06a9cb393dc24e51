"""What each command does: call its function, save the result, and say what to show."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

from dcoreset import options as defined
from dcoreset.api import coreset, fitting, model, plotting, solving
from dcoreset.api.evaluate import evaluate as evaluate_models
from dcoreset.api.groups import Groups, flat
from dcoreset.api.predict import predict as write_predictions
from dcoreset.cli.request import Outcome, Request
from dcoreset.options.spec import build
from dcoreset.results import model_file
from dcoreset.results.display import rows_text, text_table
from dcoreset.results.summary import model_text


def reduce(request: Request) -> Outcome:
    return _saved(fitting.reduce(request.inputs["data"], **request.options), request)


def solve(request: Request) -> Outcome:
    models = solving.solve(request.inputs["coreset"], **request.options)
    return _of_saved_files(_fitted(models, request))


def fit(request: Request) -> Outcome:
    return _fitted(fitting.fit(request.inputs["data"], **request.options), request)


def evaluate(request: Request) -> Outcome:
    found = evaluate_models(request.inputs["model"], request.inputs["data"], **request.options)
    evaluations = flat(found)
    results = [each.to_dict() for each in evaluations]
    shown = ("group", "target", "loss", "penalty", "objective", "total_loss", "mean_loss")
    tables = (
        {name: vars(each)[name] for name in shown}
        | {"rows": rows_text(each.rows, each.rows_dropped)}
        for each in evaluations
    )
    text = "\n\n".join(map(text_table, tables))
    return _of_each(found, results, text)


def predict(request: Request) -> Outcome:
    assert request.output is not None
    done = write_predictions(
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


def merge(request: Request) -> Outcome:
    return _of_saved_files(
        _saved(solving.merge(request.inputs["coresets"], **request.options), request)
    )


def update(request: Request) -> Outcome:
    from dcoreset.api.update import updated

    options = build(defined.UpdateOptions, request.options)
    done = updated(request.inputs["data"], request.destination, options)
    changes, effort = done.changes, done.effort
    files = {
        "new_files": [str(file) for file in changes.new],
        "changed_files": [str(file) for file in changes.changed],
        "removed_files": [entry.path for entry in changes.removed],
    }
    outcome = _described(coreset.as_coreset(done.coreset), {"output": str(request.destination)})
    read = {"rows read": effort.rows, "rows dropped": effort.dropped, "passes": effort.passes}
    counts = {name.replace("_", " "): len(paths) for name, paths in files.items()}
    return replace(
        outcome,
        results=[
            {**outcome.results[0], **files, "files_read": effort.files, "rows_read": effort.rows}
        ],
        summary={"files read": effort.files, **outcome.summary, **read, **counts},
    )


def elements(request: Request) -> Outcome:
    return _fitted(fitting.core_elements(request.inputs["data"], **request.options), request)


def graph(request: Request) -> Outcome:
    from dcoreset.api.graph import sparsify_graph

    return _saved(sparsify_graph(request.inputs["data"], **request.options), request)


def info(request: Request) -> Outcome:
    options, plot = request.options.get("storage_options"), request.options.get("plot")
    result = fitting.load(request.inputs["coreset"], storage_options=options)
    if plot:
        from dcoreset.results.plot import picture

        location = request.location(plot)
        location.write(picture(plotting.plot(result), location.path.rpartition(".")[2]))
    if not isinstance(result, coreset.Reduced):
        return _of_saved_files(_fitted(result, request))
    return Outcome([result.info()], text_table(result.info()), notes=result.notes)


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
    counts = {"groups": facts.get("groups"), **_counts(facts)}
    shown = {"residual scale": facts.get("residual_scale"), **facts.get("cut_errors", {}), **extra}
    return Outcome([facts | {"notes": list(result.notes)}], "", counts | shown, result.notes)


def _fitted(result: Any, request: Request) -> Outcome:
    models: list[model.Model] = flat(result)
    results = [each.to_dict() for each in models]
    if request.output is not None:
        request.destination.write(model_file.serialise(results))
    return _of_each(result, results, "\n\n".join(map(model_text, models)))


def _of_each(result: Any, results: Sequence[Mapping[str, Any]], text: str) -> Outcome:
    """Of models or evaluations. Those of one group have the same counts."""
    if not isinstance(result, Groups):
        notes = list(dict.fromkeys(note for each in flat(result) for note in each.notes))
        return Outcome(results, text, _counts(results[0]), notes)
    counts = [_counts(each) for each in {str(own["group"]): own for own in results}.values()]
    totals = {
        name: sum(own[name] or 0 for own in counts) or value for name, value in counts[0].items()
    }
    if result._rows_read is not None:
        totals["rows dropped"] += result._rows_read - totals["rows read"]
        totals["rows read"] = result._rows_read
    summary = {"groups": len(result), **totals, "passes": results[0]["passes"]}
    return Outcome(results, text, summary, cast(Any, result).notes)


def _of_saved_files(outcome: Outcome) -> Outcome:
    """Without the counts of earlier reductions, for a command that read no table."""
    earlier = ("rows read", "rows dropped", "passes")
    return replace(outcome, summary={k: v for k, v in outcome.summary.items() if k not in earlier})
