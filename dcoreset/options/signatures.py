"""Options as a function's keywords, with the signature and the docstring that `help` shows."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from dcoreset.options import grouped
from dcoreset.options.spec import O, Spec, build, specs

P = ParamSpec("P")
B = TypeVar("B")
C = TypeVar("C")
D = TypeVar("D")
R = TypeVar("R")

_TYPES = {int: "int", float: "float", str: "str", bool: "bool", dict: "dict", list: "str or list"}
_ARGUMENTS = {
    "data": "A path, glob or URL, or a list of them. Or a pandas, Polars or Arrow table, a Dask or "
    "Spark DataFrame, or a pair of arrays (X, y).",
    "edges": "An edge list, as any table that `reduce` takes, or a SciPy sparse adjacency matrix.",
    "coreset": "A Coreset, or the path of one.",
    "coresets": "Coresets, or their paths, folders or globs.",
    "model": "A Model, a list of them, or the path of a model file.",
    "output": "For `update`, the coreset's file. For `predict`, a folder that is new, empty, or "
    "holds earlier predictions, which are replaced.",
    "sparsifier": "A Sparsifier, its file, or any table with its three columns.",
    "c": "A number for each column, in order or by name.",
}


def takes(
    options: Callable[P, O],
) -> Callable[[Callable[[D, O], R]], Callable[Concatenate[D, P], R]]:
    """Turn `f(data, options)` into `f(data, *, each, option)`, for callers and type checkers."""
    return lambda function: _with_keywords(function, cast(type[O], options))


def takes_after_two(
    options: Callable[P, O],
) -> Callable[[Callable[[C, D, O], R]], Callable[Concatenate[C, D, P], R]]:
    """`takes`, for a function with two arguments before its options."""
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

    names = [name for group in grouped(declared).values() for name in group]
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
