"""Matches a name that the user wrote to a column's."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection


def matches(given: str, names: Collection[str]) -> list[str]:
    """Find the column of that name, or else those that differ from it in case or outer spaces."""
    if given in names:
        return [given]
    wanted = normalised(given)
    return [name for name in names if normalised(name) == wanted]


def may_mean(given: str, name: str, names: Collection[str]) -> bool:
    """Whether the user, who wrote `given`, may mean the column `name`."""
    if given in names:
        return given == name
    return normalised(name) in (normalised(given), f"column{given.strip()}")


def normalised(name: str) -> str:
    """Strip a name of its case, its outer spaces, and the mark of a commented header."""
    return unicodedata.normalize("NFC", name).strip().removeprefix("#").lstrip().casefold()
