"""A picture of several quantile fits: each coefficient against the quantile."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dcoreset.errors import InputError
from dcoreset.results.display import printable
from dcoreset.results.model import ModelRecord
from dcoreset.results.plot import BLUE, new_figure
from dcoreset.results.summary import summarise
from dcoreset.table.design import INTERCEPT

_MOST_PANELS = 36


def quantile_figure(models: Sequence[ModelRecord]) -> Any:
    levels = [_level(model) for model in models]
    problems = {(model.target, model.penalty, *model.coef) for model in models}
    if len(set(levels)) < max(len(models), 2) or len(problems) > 1 or math.isnan(sum(levels)):
        raise InputError(
            "a plot needs a coreset, a cross-validated model, or models of one problem at several "
            "quantiles, as from --loss quantile:0.1,0.5,0.9"
        )
    tables = [summarise(models[place]).rows for place in np.argsort(levels)]
    levels.sort()
    names = [name for name in tables[0] if name != INTERCEPT or any(m.intercept for m in models)]
    shown = names[:_MOST_PANELS]
    across = min(len(shown), max(math.ceil(math.sqrt(len(shown))), 3))
    down = -(-len(shown) // across)
    figure = new_figure(0.6 + 3 * across, 0.8 + 2.3 * down)

    for place, name in enumerate(shown, start=1):
        panel = figure.add_subplot(down, across, place)
        estimate, lower, upper = (
            [table[name].get(key, math.nan) for table in tables]
            for key in ("estimate", "lower", "upper")
        )
        panel.fill_between(levels, lower, upper, color=BLUE, alpha=0.25, linewidth=0)
        panel.plot(levels, estimate, "o-", color=BLUE, markersize=3.5)
        if math.prod(panel.get_ylim()) < 0:
            panel.axhline(0, color="0.5", linewidth=0.8)
        panel.set_title(printable(name), fontsize=10, parse_math=False)
    bands = ", with 95% intervals" * any(model.standard_errors for model in models)
    some = f" (the first {len(shown)} of {len(names):,})" * (len(shown) < len(names))
    figure.suptitle(
        printable(f"Coefficients for {models[0].target}{bands}{some}"), parse_math=False
    )
    figure.supxlabel("quantile", fontsize=10)
    return figure


def _level(model: ModelRecord) -> float:
    keyword, _, number = model.loss.partition(":")
    return float(number) if keyword == "quantile" else math.nan
