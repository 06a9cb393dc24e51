"""How an option is declared and checked."""

from __future__ import annotations

import dataclasses
import inspect
import math
import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from dcoreset.errors import InputError, unknown

# Options of other libraries, each with ours that does its job.
_ELSEWHERE = {
    **dict.fromkeys(["quantile", "quantiles", "tau", "q"], ("loss", "quantile:0.9")),
    "family": ("loss", "logistic, poisson or tweedie:2"),
    "alpha": ("penalty", "l2:1 or l1:auto"),
    "formula": ("features", "a,b,a:b, beside a target"),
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
        accepted: dict[type, tuple[Any, str]] = {
            int: (numbers.Integral, "a whole number"),
            float: (numbers.Real, "a number"),
            str: (str, "text"),
            bool: ((bool, np.bool_), "true or false"),
            dict: (Mapping, "a table of keys and values"),
        }
        types, description = accepted.get(self.kind, (object, ""))
        if not isinstance(value, types) or (isinstance(value, bool) and self.kind is not bool):
            shown = "" if self.kind is dict else f", not {value!r}"
            raise InputError(f"{name} must be {description or 'text or a list'}{shown}")
        if self.choices and value not in self.choices:
            raise unknown(f"{name} setting", value, self.choices)
        if self.least is not None and not self.least <= value < math.inf:
            raise InputError(f"{name} must be at least {self.least:g}, not {value}")


def specs(options: type[Options]) -> dict[str, tuple[Spec, Any]]:
    """Each option's spec and default, by its name in Python."""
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


O = TypeVar("O", bound=Options)  # noqa: E741


def unknown_option(name: str, known: Collection[str], kind: str = "option") -> InputError:
    """The error for a name that is no option, with our spelling of another library's."""
    bare = name.lstrip("-")
    meant, example = _ELSEWHERE.get(bare, ("", ""))
    if (meant := name.removesuffix(bare) + meant) in known:
        return InputError(f"unknown {kind} {name!r}; set {meant} instead, as in {example}")
    return unknown(kind, name, known)


def build(options: Callable[..., O], values: Mapping[str, Any]) -> O:
    """Options from keywords, refusing an unknown or absent one by name."""
    parameters = inspect.signature(options).parameters
    for name in values:
        if name not in parameters:
            raise unknown_option(name, parameters)
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in values:
            raise InputError(f"the option {name} is required")
    return options(**values)
