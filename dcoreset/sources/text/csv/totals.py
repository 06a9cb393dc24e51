"""Notices a last row of totals, which would weigh on a fit like no other row."""

from __future__ import annotations

import re
from collections.abc import Sequence

from dcoreset.sources.text.csv.header import Cells, numeric_columns
from dcoreset.sources.text.values import MISSING, as_number

_LABEL = re.compile(
    r"\W*((grand |sub-?)?(totals?|totale|totaal|totalt|summe|gesamt\w*|insgesamt)\b.*"
    r"|итого|合計|合计|sum|suma|somme|all|overall|average|mean)\W*",
    re.IGNORECASE,
)
_LEAST_ROWS = 3  # 1, 2, 3 ends in its own sum
_ROUNDING = 0.005  # how far totals of rounded values may be off, as a share


def looks_like_totals(last: Cells, earlier: Sequence[Cells], are_all: bool) -> bool:
    """`earlier` are the table's first rows, and may be all that precede `last`."""
    for place, cell in enumerate(last):
        if _LABEL.fullmatch(cell):
            own = {row[place] for row in earlier if place < len(row)}
            if earlier and (cell not in own or "total" in cell.lower()):
                return True
    is_unlabelled = any(cell in MISSING for cell in last)
    if len(earlier) < _LEAST_ROWS or not (are_all or is_unlabelled):
        return False
    sums = []
    for place in numeric_columns(earlier):
        if place < len(last) and (total := as_number(last[place])):
            value = sum(as_number(row[place]) or 0 for row in earlier if place < len(row))
            is_sum = abs(total - value) <= _ROUNDING * abs(total)
            sums.append(is_sum if are_all else abs(total) > abs(value))
    return 2 * sum(sums) > len(sums) if are_all else len(sums) > 1 and all(sums)
