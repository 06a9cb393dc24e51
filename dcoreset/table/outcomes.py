"""Targets that cannot be just any number: shares, counts, and text with two levels."""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass
from unicodedata import normalize

import numpy as np
import pyarrow as pa

from dcoreset.errors import InputError, RowError
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.maths.objectives.deviances import Domain
from dcoreset.sources.columns.cells import labels

_NEEDS = {
    "share": "logistic loss needs two classes, as 0 and 1, booleans or text, or a share from 0 "
    "to 1. A comparison makes two classes of any column, as in --target 'y > 0'",
    "count": "a count or an amount cannot be negative",
    "positive": "tweedie:2 needs values above 0; a lower power allows zeros",
}
_SIGNS = ("-1", "1")


@dataclass(frozen=True)
class Classes:
    """A target's two levels, in text or as -1 and 1. The `event` counts as 1, the `other` as 0."""

    target: str
    other: str
    event: str

    def numbers(self, column: pa.Array, na_values: Sequence[str]) -> Floats:
        """NaN where a value is missing."""
        places, text = labels(column, self.target, na_values)
        levels = [level and normalize("NFC", level) for level in text.to_pylist()]
        known = {self.other: 0.0, self.event: 1.0}
        if (self.other, self.event) == _SIGNS:
            known |= {level: (1 + sign) / 2 for level in levels if (sign := _sign(level))}
        values = np.array([*(known.get(level, -1.0) for level in levels), np.nan])[places]
        if len(strays := np.flatnonzero(values < 0)):
            raise RowError(
                int(strays[0]),
                f"the target {self.target!r} has a third class, {levels[places[strays[0]]]!r}, "
                f"beside {self.other!r} and {self.event!r}; logistic loss needs two",
            )
        return values


def _sign(level: str | None) -> int:
    """1 or -1 for a spelling of those, such as +1 or -1.0, and otherwise 0.

    A reader drops a fraction of three zeros, so those that are left may be thousands.
    """
    from dcoreset.sources.text.values import as_number

    if not level or level.endswith((".000", ",000")):
        return 0
    number = as_number(level)
    return (number == 1) - (number == -1)


def signed_classes(error: InputError) -> Classes | None:
    """The classes -1 and 1, if `error` is a logistic loss's refusal of a target of -1.

    A cluster hands back only an error's text.
    """
    found = re.search(r"the target (['\"].*['\"]) holds -1; logistic", str(error))
    return Classes(ast.literal_eval(found[1]), *_SIGNS) if found else None


def check_domain(values: Floats, domain: Domain, name: str) -> None:
    """Missing values pass."""
    outside = values <= 0 if domain == "positive" else values < 0
    if domain == "share":
        outside |= values > 1
    if outside.any():
        row = int(outside.argmax())
        raise RowError(row, f"the target {name!r} holds {values[row]:g}; {_NEEDS[domain]}")
