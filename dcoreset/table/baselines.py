"""A category's baseline is the level that has no coefficient. It is the first in the layout."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dcoreset.errors import InputError, listing
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.options import as_list
from dcoreset.options.names import matches
from dcoreset.table.design import BaselineChoice, Design, Feature
from dcoreset.table.interactions import Dictionary, baseline_cells, sorted_codes
from dcoreset.table.layout import Layout
from dcoreset.table.levels import Levels

_RULES = ("first", "frequent", "none")
_TIED = 1e-9  # total weights that are this close differ only by rounding


def parse_baselines(given: Any, design: Design) -> BaselineChoice:
    """Read the option: a rule, COLUMN=LEVEL, a mapping of columns to levels, or a list of those."""
    names = [f.name for f in design.categories if f.name not in design.absorbed]
    rules, levels = set[str](), dict[str, str]()
    for item in [given] if isinstance(given, Mapping) else as_list(given):
        if isinstance(item, Mapping):
            levels |= (_named(f"{name}={level}", names) for name, level in item.items())
            continue
        for text in re.split(r",(?=[^,=]*=)", str(item)):
            if text.strip() in _RULES:
                rules.add(text.strip())
            else:
                levels |= [_named(text, names)]
    if len(rules) > 1 or ("none" in rules and levels):
        asked = [*sorted(rules), *map("=".join, levels.items())]
        raise InputError(f"the baselines cannot be all of {listing(asked)}")
    if not design.intercept and (levels or "frequent" in rules):
        raise InputError("with --no-intercept no level is a baseline, so none can be chosen")
    return BaselineChoice(next(iter(rules), None), tuple(sorted(levels.items())))


def _named(text: str, names: Sequence[str]) -> tuple[str, str]:
    """Split COLUMN=LEVEL. Either side may hold an equals sign of its own."""
    for sign in re.finditer("=", text):
        if len(found := matches(text[: sign.start()], names)) == 1:
            return found[0], text[sign.end() :]
    raise InputError(
        f"a baseline is first, frequent, none or COLUMN=LEVEL, not {text!r}; "
        f"the categories that have one are {listing(names) or 'none'}"
    )


def with_chosen_baselines(layout: Layout, totals: Floats) -> Layout:
    """Put first the levels that the design asks for. `totals` has each column's total weight."""
    design, levels = layout.design, layout.levels_by_name
    rule, named = design.baselines.rule, dict(design.baselines.levels)
    if rule != "frequent" and not named:
        return layout
    for feature in (own for own in design.categories if own.name not in design.absorbed):
        own, weights = levels[feature.name], totals[layout.spans[feature.name]]
        first = 0
        if feature.name in named:
            if (first := int(own.find(Levels.named([level := named[feature.name]]))[0])) < 0:
                some = listing(own.names[:6].to_pylist())
                raise InputError(
                    f"the baseline {level!r} is not a level of {feature.name!r} in the rows that "
                    f"were used; its first levels are {some}"
                )
        elif rule == "frequent":
            first = int(np.argmax(weights >= (1 - _TIED) * weights.max()))
        levels[feature.name] = led_by(feature, own, first)
    # An unseen cell may get the effect of the first one, which must therefore be a baseline.
    for feature in (own for own in design.sparse if own.categories):
        first = int(baseline_cells(feature, design, levels).argmax())
        levels[feature.name] = led_by(feature, levels[feature.name], first)
    return replace(layout, levels=tuple(levels.values()))


def led_by(feature: Feature, levels: Dictionary, first: int) -> Dictionary:
    """Put the level with this code first, and the others in order."""
    order = sorted_codes(feature, levels)
    return levels.take(np.append(first, order[order != first]))
