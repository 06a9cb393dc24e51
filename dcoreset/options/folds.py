"""What `folds` may be: how many to draw at random, or a column or an array that gives them."""

from __future__ import annotations

import numbers
import re
from typing import Any

from dcoreset.errors import InputError

DEFAULT_FOLDS = 5
MAX_FOLDS = 200  # each has a factor of its own, and a path


def fold_count(folds: Any) -> int | None:
    """None if `folds` is not a number."""
    if isinstance(folds, list | tuple) and len(folds) == 1:  # as the command line gives it
        [folds] = folds
    if isinstance(folds, str) and re.fullmatch(r"\s*[-+]?\d+(\.\d*)?\s*", folds):
        folds = float(folds)
    if not isinstance(folds, numbers.Real):
        return None
    if (count := float(folds)) not in range(2, MAX_FOLDS + 1):
        raise InputError(
            f"folds must be a whole number from 2 to {MAX_FOLDS}, or a column, not {count:g}"
        )
    return int(count)
