"""The spelling of losses and penalties as text, such as `quantile:0.9`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

from dcoreset.errors import InputError, unknown

CUSTOM = "custom"


class Spelled:
    """A loss or a penalty. A built-in one is a dataclass of numbers with a `keyword`."""

    keyword: ClassVar[str] = CUSTOM

    def __str__(self) -> str:
        if "keyword" not in vars(type(self)) or not dataclasses.is_dataclass(self):
            return f"{CUSTOM}:{type(self).__name__}"
        numbers = [_spell(value) for value in dataclasses.astuple(self) if value is not None]
        return f"{self.keyword}:{','.join(numbers)}" if numbers else self.keyword


T = TypeVar("T", bound=Spelled)


def parse_spelled(text: str, kind: str, classes: Sequence[type[T]]) -> list[T]:
    """Read `name:numbers`. A term of one parameter takes a list, and gives one term for each."""
    keyword, _, rest = (part.strip() for part in text.partition(":"))
    by_keyword: dict[str, Any] = {cls.keyword: cls for cls in classes}
    if keyword == CUSTOM:
        raise InputError(f"the {kind} {rest!r} is a Python class; pass an instance as {kind}=")
    if (cls := by_keyword.get(keyword.lower())) is None:
        raise unknown(kind, keyword, by_keyword)
    fields = dataclasses.fields(cls)
    form = f"{cls.keyword}:{','.join(field.name.upper() for field in fields)}".rstrip(":")
    try:
        numbers = [float(part) for part in rest.split(",")] if rest else []
    except ValueError:
        raise InputError(f"the {kind} {text!r} has a bad number; write it as {form}") from None
    if len(fields) == 1 and numbers:
        return [cls(number) for number in numbers]
    required = sum(field.default is dataclasses.MISSING for field in fields)
    if not required <= len(numbers) <= len(fields):
        raise InputError(f"the {kind} {text!r} has the wrong count of numbers; write it as {form}")
    return [cls(*numbers)]


def check_positive(what: str, value: float, *, or_zero: bool = False) -> None:
    if not (math.isfinite(value) and (value > 0 or (or_zero and value == 0))):
        raise InputError(f"{what} must be {'zero or ' * or_zero}positive, not {value:g}")


def _spell(value: float) -> str:
    return repr(float(value)).removesuffix(".0")
