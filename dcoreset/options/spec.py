"""How an option is declared and checked, and how it becomes a keyword with its own help."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import math
import numbers
import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

import numpy as np

from dcoreset.errors import InputError, unknown

# Options of other libraries, each with ours that does its job.
_ELSEWHERE = {
    **dict.fromkeys(["quantile", "quantiles", "tau", "q"], ("loss", "quantile:0.9")),
    "family": ("loss", "logistic, poisson or tweedie:2"),
    "alpha": ("penalty", "l2:1 or l1:auto"),
    "formula": ("features", "a,b,a:b, beside a target"),
}

_TOPICS = {
    "the problem": "target features loss penalty folds where by absorb categorical baseline "
    "weights offset intercept q",
    "the graph": "source destination undirected",
    "the method": "exact size epsilon passes per_column blocks median on_change balance check_cuts "
    "seed calibrate method",
    "checks on new data": "on_drift drift_limits",
    "standard errors": "covariance cluster weight_kind",
    "the output": "keep history linear save_elements plot",
    "where it runs": "engine address threads progress cache_gb storage_options engine_settings",
    "missing values": "missing na_values unseen",
    "reading text files": "delimiter header skip_rows decimal thousands date_order encoding quote "
    "escape comment",
}

P = ParamSpec("P")
O = TypeVar("O", bound="Options")  # noqa: E741
B = TypeVar("B")
C = TypeVar("C")
D = TypeVar("D")
R = TypeVar("R")

_ACCEPTED: dict[type, tuple[Any, str]] = {
    int: (numbers.Integral, "a whole number"),
    float: (numbers.Real, "a number"),
    str: (str, "text"),
    bool: ((bool, np.bool_), "true or false"),
    dict: (Mapping, "a table of keys and values"),
}
_TYPES = {int: "int", float: "float", str: "str", bool: "bool", dict: "dict", list: "str or list"}
_ARGUMENTS = {
    "data": "A path, glob or URL, or a list of them. Or a pandas, Polars or Arrow table, a Dask or "
    "Spark DataFrame, or a pair of arrays (X, y).",
    "edges": "An edge list, as any table that `reduce` takes, or a SciPy sparse adjacency matrix.",
    "coreset": "A Coreset, the path of one, or a Spark DataFrame that holds one.",
    "coresets": "Coresets, or their paths, folders or globs, or Spark DataFrames that hold them.",
    "model": "A Model, a list of them, or the path of a model file.",
    "output": "For `update`, the coreset's file. For `predict`, a folder that is new, empty, or "
    "holds earlier predictions, which are replaced.",
    "sparsifier": "A Sparsifier, its file, or any table with its three columns.",
    "c": "A number for each column, in order or by name.",
}


@dataclass(frozen=True)
class Spec:
    """How an option is checked, and how it looks on the command line.

    `kind` is int, float, str, bool, list (of text) or dict.
    """

    help: str
    kind: type = str
    metavar: str | None = None
    flag: str | None = None  # where the field's name cannot serve
    choices: Sequence[str] = ()
    least: float | None = None
    opposite: str | None = None  # the help of --no-NAME, for an option that is on by default

    def field(self, default: Any = None) -> Any:
        is_shown = self.kind is not dict  # settings may hold secrets
        return dataclasses.field(default=default, metadata={"spec": self}, repr=is_shown)

    def check(self, name: str, value: Any) -> None:
        types, description = _ACCEPTED.get(self.kind, (object, "text or a list"))
        if not isinstance(value, types) or (isinstance(value, bool) and self.kind is not bool):
            shown = "" if self.kind is dict else f", not {value!r}"
            raise InputError(f"{name} must be {description}{shown}")
        if self.choices and value not in self.choices:
            raise unknown(f"{name} setting", value, self.choices)
        if self.least is not None and not self.least <= value < math.inf:
            raise InputError(f"{name} must be at least {self.least:g}, not {value}")


def specs(options: type[Options]) -> dict[str, tuple[Spec, Any]]:
    """Return each option's spec and default, by its name in Python."""
    return {f.name: (f.metadata["spec"], f.default) for f in dataclasses.fields(options)}


@dataclass(frozen=True, kw_only=True)
class Options:
    def __post_init__(self) -> None:
        for name, (spec, default) in specs(type(self)).items():
            value = getattr(self, name)
            if spec.kind is int and isinstance(value, float | np.floating) and value.is_integer():
                object.__setattr__(self, name, value := int(value))  # as in size=1e4
            if value is not None or default is not None:
                spec.check(name, value)


def unknown_option(name: str, known: Collection[str], kind: str = "option") -> InputError:
    """Make the error for a name that is no option, with our spelling of another library's."""
    bare = name.lstrip("-")
    meant, example = _ELSEWHERE.get(bare, ("", ""))
    if (meant := name.removesuffix(bare) + meant) in known:
        return InputError(f"unknown {kind} {name!r}; set {meant} instead, as in {example}")
    return unknown(kind, name, known)


def build(options: Callable[..., O], values: Mapping[str, Any]) -> O:
    """Build options from keywords, refusing an unknown or absent one by name."""
    parameters = inspect.signature(options).parameters
    for name in values:
        if name not in parameters:
            raise unknown_option(name, parameters)
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in values:
            raise InputError(f"the option {name} is required")
    return options(**values)


def by_topic(names: Collection[str]) -> dict[str, list[str]]:
    """Group the options in `names` as help lists them: by topic, and the most used first."""
    groups = {title: [n for n in own.split() if n in names] for title, own in _TOPICS.items()}
    assert sum(map(len, groups.values())) == len(names), "every option needs a group"
    return {title: own for title, own in groups.items() if own}


def takes(
    options: Callable[P, O],
) -> Callable[[Callable[[D, O], R]], Callable[Concatenate[D, P], R]]:
    """Turn `f(data, options)` into `f(data, *, each, option)`, for callers and type checkers."""
    return lambda function: _with_keywords(function, cast(type[O], options))


def takes_after_two(
    options: Callable[P, O],
) -> Callable[[Callable[[C, D, O], R]], Callable[Concatenate[C, D, P], R]]:
    """Do what `takes` does, for a function with two arguments before its options."""
    return lambda function: _with_keywords(function, cast(type[O], options))


def takes_after_three(
    options: Callable[P, O],
) -> Callable[[Callable[[B, C, D, O], R]], Callable[Concatenate[B, C, D, P], R]]:
    return lambda function: _with_keywords(function, cast(type[O], options))


def _with_keywords(function: Callable[..., R], options: type[O]) -> Callable[..., R]:
    own, declared = inspect.signature(function), specs(options)
    leading = own.replace(parameters=list(own.parameters.values())[:-1])

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> R:
        named = {name: keywords.pop(name) for name in leading.parameters if name in keywords}
        return function(*leading.bind(*arguments, **named).args, build(options, keywords))

    names = [name for group in by_topic(declared).values() for name in group]
    keywords = inspect.signature(options).parameters
    parameters = [*leading.parameters.values(), *(keywords[name] for name in names)]
    # The docstring has the types. Here they would triple the length of the line.
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    vars(call)["__signature__"] = own.replace(parameters=bare)

    entries = [_entry(name, _ARGUMENTS[name]) for name in leading.parameters]
    entries += [_option_entry(name, *declared[name]) for name in names]
    summary, heading, examples = (inspect.getdoc(function) or "").partition("\n\nExamples\n")
    described = "\n".join([f"{summary}\n\nParameters\n----------", *entries])
    call.__doc__ = described + heading + examples
    return call


def _option_entry(name: str, spec: Spec, default: Any) -> str:
    choices = ", ".join(map(repr, spec.choices))
    kind = f"{{{choices}}}" if choices else _TYPES.get(spec.kind, "path")
    if default is not dataclasses.MISSING:
        kind += ", optional" if default is None else f", default {default!r}"
    return _entry(f"{name} : {kind}", f"{spec.help[0].upper()}{spec.help[1:]}.")


def _entry(head: str, text: str) -> str:
    return f"{head}\n{textwrap.indent(textwrap.fill(text, 84), '    ')}"
