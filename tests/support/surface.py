"""The public surface, a line for each thing that a program may rely on.

After adding to it: python -m tests.support.surface > tests/fixtures/surface.txt
"""

import contextlib
import dataclasses
import inspect
import io
import re

import numpy as np

import dcoreset
import dcoreset.sklearn
import dcoreset.sparkml
from dcoreset.cli import main

COMMANDS = [
    "reduce",
    "solve",
    "fit",
    "evaluate",
    "predict",
    "merge",
    "update",
    "elements",
    "graph",
    "info",
    "run",
]


def _parameters(name, function):
    for place, own in enumerate(inspect.signature(function).parameters.values()):
        if not own.name.startswith("_") and own.name != "self":
            position = "" if own.kind in (own.KEYWORD_ONLY, own.VAR_KEYWORD) else f"{place}: "
            default = "" if own.default is own.empty else f"={own.default!r}"
            yield f"{name}({position}{own.name}{default})"


def _members(name, cls, is_constructed=True):
    fields = [own.name for own in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    own_classes = [base for base in cls.__mro__ if base.__module__.startswith("dcoreset")]
    for member in {*fields, *(member for base in own_classes for member in vars(base))}:
        if not member.startswith("_"):
            yield f"{name}.{member}"
            if inspect.isfunction(method := getattr(cls, member, None)):
                yield from _parameters(f"{name}.{member}", method)
    if is_constructed and not issubclass(cls, Exception):
        yield from _parameters(name, cls)


def _results():
    """Those whose classes are not exported."""
    x, y = np.array([[0.0], [1.0], [3.0]]), np.array([1.0, 2.0, 2.0])
    yield dcoreset.evaluate(dcoreset.fit((x, y)), (x, y))
    yield dcoreset.predict(dcoreset.fit((x, y)), x, "memory://surface")
    yield dcoreset.least_norm(x, [1.0])
    yield dcoreset.sparsify_graph({"u": [0, 1], "v": [1, 0]}, source="u", destination="v", size=2)


def surface():
    for module in (dcoreset, dcoreset.sklearn, dcoreset.sparkml):
        for name in module.__all__:
            thing, name = getattr(module, name), f"{module.__name__}.{name}"
            yield name
            if inspect.isclass(thing):
                yield from _members(name, thing, thing not in (dcoreset.Coreset, dcoreset.Model))
            else:
                yield from _parameters(name, thing)
    for result in _results():
        yield from _members(type(result).__name__, type(result), is_constructed=False)
    for command in COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as page, contextlib.suppress(SystemExit):
            main([command, "--help"])
        for line in re.findall(r"^  (-\S+(?:(?: \S+)?, -\S+)?)", page.getvalue(), re.MULTILINE):
            yield from (f"{command} {flag}" for flag in re.findall(r"(?<!\S)--?[\w-]+", line))


if __name__ == "__main__":
    print(*sorted(set(surface())), sep="\n")
