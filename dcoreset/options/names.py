"""How a name that the user wrote is matched to a column's."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection


def matches(given: str, names: Collection[str]) -> list[str]:
    """The column of that name, or else those that differ from it in case or outer spaces."""
    if given in names:
        return [given]
    wanted = folded(given)
    return [name for name in names if folded(name) == wanted]


def means(given: str, name: str, names: Collection[str]) -> bool:
    """Whether the user, who wrote `given`, may mean the column `name`."""
    if given in names:
        return given == name
    return folded(name) in (folded(given), f"column{given.strip()}")


def folded(name: str) -> str:
    """A name without its case, its outer spaces, or the mark of a commented header."""
    return unicodedata.normalize("NFC", name).strip().removeprefix("#").lstrip().casefold()
